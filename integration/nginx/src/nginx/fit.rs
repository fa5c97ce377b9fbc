//! Checks that the running nginx lays its structures out as the headers of this build did.
//!
//! nginx refuses a module for another version or other flags, but not one for a patched source, as
//! OpenResty's is. Its tables of variables and directives hold offsets from its own compiler, and
//! a zone's structures point back at each other. Neither check follows a pointer of a request.

use std::mem::offset_of;

use ngx::ffi::{
    ngx_command_t, ngx_cycle_t, ngx_hash_find, ngx_hash_key, ngx_http_file_cache_t,
    ngx_http_request_t, ngx_http_upstream_conf_t, ngx_http_variable_t, ngx_module_t,
};
use ngx::http::{HttpModuleMainConf, NgxHttpCoreModule};

/// Variables that are a field of the request. The plain fields that the module uses lie before the
/// second, and the bit fields right after it.
const VARIABLES: [(&str, usize); 2] = [
    (
        "server_protocol",
        offset_of!(ngx_http_request_t, http_protocol),
    ),
    ("limit_rate", offset_of!(ngx_http_request_t, limit_rate)),
];

/// The endings of directives that set a field of an upstream's configuration.
const DIRECTIVES: [(&str, usize); 4] = {
    type Conf = ngx_http_upstream_conf_t;
    [
        ("_cache_min_uses", offset_of!(Conf, cache_min_uses)),
        ("_cache_use_stale", offset_of!(Conf, cache_use_stale)),
        ("_cache_revalidate", offset_of!(Conf, cache_revalidate)),
        ("_cache_valid", offset_of!(Conf, cache_valid)),
    ]
};

/// Whether the workers can read the requests of the module that a zone belongs to.
pub unsafe fn workers_fit(cycle: &ngx_cycle_t, cache: &ngx_http_file_cache_t) -> bool {
    unsafe { requests_fit(cycle) && upstreams_fit(&*(*cache.shm_zone).tag.cast()) }
}

unsafe fn requests_fit(cycle: &ngx_cycle_t) -> bool {
    let Some(core) = NgxHttpCoreModule::main_conf(cycle) else {
        return false;
    };
    VARIABLES.iter().all(|&(name, offset)| unsafe {
        // Neither function writes through its pointers.
        let (text, table) = (name.as_ptr().cast_mut(), &raw const core.variables_hash);
        let hash = ngx_hash_key(text, name.len());
        let found = ngx_hash_find(table.cast_mut(), hash, text, name.len());
        (found.cast::<ngx_http_variable_t>().as_ref()).is_some_and(|it| it.data == offset)
    })
}

/// `module` is the proxy module or one of its kin, whose configurations begin with the upstream's.
unsafe fn upstreams_fit(module: &ngx_module_t) -> bool {
    let directives = (0..)
        .map(|nth| unsafe { &*module.commands.add(nth) })
        .take_while(|directive| directive.name.len > 0);
    DIRECTIVES.iter().all(|&(ending, offset)| {
        let is_named = |it: &&ngx_command_t| it.name.as_bytes().ends_with(ending.as_bytes());
        (directives.clone().find(is_named)).is_some_and(|directive| directive.offset == offset)
    })
}

pub unsafe fn zone_fits(cache: &ngx_http_file_cache_t) -> bool {
    unsafe {
        (*cache.shpool).data == cache.sh.cast()
            && (*cache.sh).rbtree.sentinel == &raw mut (*cache.sh).sentinel
    }
}

#[cfg(test)]
mod tests {
    use ngx::ffi::ngx_str_t;

    use super::*;

    #[test]
    fn a_field_that_a_patch_has_moved_is_noticed() {
        let fits = |moved_by: usize| {
            let directive = |(name, offset): (&'static str, usize)| ngx_command_t {
                name: ngx_str_t {
                    len: name.len(),
                    data: name.as_ptr().cast_mut(),
                },
                offset: offset + moved_by,
                ..ngx_command_t::empty()
            };
            let mut directives = DIRECTIVES.map(directive).to_vec();
            directives.push(ngx_command_t::empty());
            let module = ngx_module_t {
                commands: directives.as_mut_ptr(),
                ..ngx_module_t::default()
            };
            unsafe { upstreams_fit(&module) }
        };
        assert_eq!([0, 8].map(fits), [true, false]);
    }
}
