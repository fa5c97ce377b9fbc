//! Checks that the running nginx lays its structures out as the headers of this build did.
//!
//! nginx refuses a module built for another version or other flags, but not one built from another
//! source: OpenResty's patches move fields under an unchanged signature. So the module compares its
//! offsets with those in nginx's tables of directives and variables, and then has nginx's own
//! functions work on a scratch request. Each check relies only on offsets that an earlier one has
//! confirmed, so that a wrong layout crashes nothing. nginx has no function that would show the layout
//! of `ngx_event_pipe_t`, from which the module learns whether a reply was stored whole.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::mem::offset_of;
use std::ptr::{self, NonNull};
use std::slice;

use ngx::ffi::*;
use ngx::http::{HttpModuleMainConf, NgxHttpCoreModule};

use super::layout::{node, request, upstream};
use super::memory;

/// The error is the name of a structure that differs.
type Checked<T = ()> = Result<T, &'static str>;

/// Bytes of the probe's pool. nginx's structures must all come from its first block, to be measured.
const POOL_BYTES: usize = 16 << 10;

/// Why the module must leave this nginx alone, if it must. `cycle` has its configuration and its
/// shared memory, and is not running yet.
pub unsafe fn refusal(cycle: &ngx_cycle_t) -> Option<String> {
    if let Some(fork) = fork_name() {
        return Some(format!(
            "this is {fork}, and the module is tested only with nginx itself"
        ));
    }
    let structure = unsafe { check_layout(cycle) }.err()?;
    Some(format!(
        "this nginx's {structure} differs from that of the module; \
         build the module against this nginx's own source"
    ))
}

/// The name that `nginx -v` prints, if it is not nginx's. A fork exports nothing that tells it apart.
fn fork_name() -> Option<String> {
    let program = BufReader::new(File::open("/proc/self/exe").ok()?);
    let mut strings = program.split(0).map_while(Result::ok);
    let release = strings.find_map(|it| Some(it.strip_prefix(b"nginx version: ")?.to_vec()))?;
    let name = release.split(|&byte| byte == b'/').next()?;
    (name != b"nginx").then(|| name.escape_ascii().to_string())
}

/// Checks the pointers between the cycle, its zones and their caches. The module follows them while
/// the configuration is still being read.
pub unsafe fn check_cycle(cycle: &ngx_cycle_t) -> Checked {
    unsafe {
        let zones = &cycle.shared_memory;
        let has_zones = (zones.size, zones.pool) == (size_of::<ngx_shm_zone_t>(), cycle.pool);
        // The name of the configuration file follows `old_cycle`.
        require(has_zones && cycle.old_cycle == ngx_cycle, "ngx_cycle_t")?;
        let has_zone = |cache: &NonNull<ngx_http_file_cache_t>| {
            memory::shared_zones(cycle).any(|zone| ptr::eq(zone, cache.as_ref().shm_zone))
        };
        require(
            memory::caches(cycle).iter().all(has_zone),
            "ngx_http_file_cache_t",
        )
    }
}

unsafe fn check_layout(cycle: &ngx_cycle_t) -> Checked {
    unsafe {
        check_cycle(cycle)?;
        let Some(http) = NgxHttpCoreModule::main_conf(cycle) else {
            return Ok(());
        };
        let core = (*cycle.conf_ctx.add(ngx_core_module.index)).cast::<ngx_core_conf_t>();
        let env = ((*core).env.size, (*core).env.pool);
        require(
            env == (size_of::<ngx_str_t>(), cycle.pool),
            "ngx_core_conf_t",
        )?;
        require(
            directive_offset(&raw const ngx_http_core_module, "variables_hash_max_size")
                == Some(offset_of!(
                    ngx_http_core_main_conf_t,
                    variables_hash_max_size
                )),
            "ngx_http_core_main_conf_t",
        )?;
        for cache in memory::caches(cycle) {
            check_settings(cache)?;
            // Without memory for the checks, nginx is about to fail anyway.
            let probe = Probe::new(cycle, http).ok_or("ngx_pool_t")?;
            probe.check_request()?;
            probe.check_upstream()?;
            probe.check_zone(cache.as_ref())?;
        }
    }
    Ok(())
}

fn require(fits: bool, structure: &'static str) -> Checked {
    fits.then_some(()).ok_or(structure)
}

/// The offset of the field that the module's directive with this ending sets.
unsafe fn directive_offset(module: *const ngx_module_t, ending: &str) -> Option<usize> {
    let mut directives = (0..)
        .map(|nth| unsafe { &*(*module).commands.add(nth) })
        .take_while(|directive| directive.name.len > 0);
    let found = directives.find(|it| it.name.as_bytes().ends_with(ending.as_bytes()))?;
    Some(found.offset)
}

/// Checks what `proxy_cache_path` and the other directives of the cache's module have filled in.
unsafe fn check_settings(cache: NonNull<ngx_http_file_cache_t>) -> Checked {
    unsafe {
        let zone = cache.as_ref().shm_zone;
        require(
            (*cache.as_ref().path).data == cache.as_ptr().cast(),
            "ngx_path_t",
        )?;
        // The configuration of the proxy module and its kin begins with the upstream's.
        type Conf = ngx_http_upstream_conf_t;
        let fields = [
            ("_cache_min_uses", offset_of!(Conf, cache_min_uses)),
            ("_cache_use_stale", offset_of!(Conf, cache_use_stale)),
            ("_cache_revalidate", offset_of!(Conf, cache_revalidate)),
            ("_cache_valid", offset_of!(Conf, cache_valid)),
        ];
        let fits = |&(ending, at): &_| directive_offset((*zone).tag.cast(), ending) == Some(at);
        require(fields.iter().all(fits), "ngx_http_upstream_conf_t")
    }
}

/// Eight pages: enough for a structure that a patch has grown, and for a keys zone.
fn scratch_bytes() -> usize {
    8 * unsafe { ngx_pagesize }
}

/// A scratch request in a pool of its own.
struct Probe<'a> {
    http: &'a ngx_http_core_main_conf_t,
    pool: *mut ngx_pool_t,
    request: *mut ngx_http_request_t,
}

impl Drop for Probe<'_> {
    fn drop(&mut self) {
        // SAFETY: the pool is the probe's own. Its cleanups are for scratch objects, and need not run.
        unsafe {
            (*self.pool).cleanup = ptr::null_mut();
            ngx_destroy_pool(self.pool);
        }
    }
}

impl<'a> Probe<'a> {
    unsafe fn new(cycle: &ngx_cycle_t, http: &'a ngx_http_core_main_conf_t) -> Option<Self> {
        unsafe {
            let mut probe = Self {
                http,
                pool: NonNull::new(ngx_create_pool(POOL_BYTES, cycle.log))?.as_ptr(),
                request: ptr::null_mut(),
            };
            probe.request = probe.scratch().ok()?;
            let connection = probe.scratch::<ngx_connection_t>().ok()?;
            (*connection).log = cycle.log;
            ((*probe.request).connection, (*probe.request).pool) = (connection, probe.pool);
            Some(probe)
        }
    }

    /// A zeroed object of [`scratch_bytes`].
    unsafe fn scratch<T>(&self) -> Checked<*mut T> {
        let memory = unsafe { ngx_pcalloc(self.pool, scratch_bytes()) };
        (!memory.is_null())
            .then_some(memory.cast())
            .ok_or("ngx_pool_t")
    }

    /// The bytes that nginx has taken from the pool since it allocated `object`, that included.
    unsafe fn allocated_from<T>(&self, object: *mut T) -> usize {
        unsafe { (*self.pool).d.last.addr().wrapping_sub(object.addr()) }
    }

    unsafe fn variable(&self, name: &str) -> Option<&ngx_http_variable_t> {
        // Neither function writes through its pointers.
        let (text, table) = (
            name.as_ptr().cast_mut(),
            &raw const self.http.variables_hash,
        );
        unsafe {
            let hash = ngx_hash_key(text, name.len());
            let found = ngx_hash_find(table.cast_mut(), hash, text, name.len());
            found.cast::<ngx_http_variable_t>().as_ref()
        }
    }

    /// Whether nginx gives the variable `name` of the scratch request this value.
    unsafe fn reads(&self, name: &str, expected: &str) -> bool {
        let read = || unsafe {
            let (variable, mut value) = (self.variable(name)?, std::mem::zeroed());
            variable.get_handler?(self.request, &mut value, variable.data);
            let text = NonNull::new(value.data)?.as_ptr();
            Some(slice::from_raw_parts(text, value.len() as usize))
        };
        read() == Some(expected.as_bytes())
    }

    /// The plain fields that the module uses lie before `limit_rate`, and the bit fields after it.
    unsafe fn check_request(&self) -> Checked {
        type Request = ngx_http_request_t;
        let fields = [
            ("server_protocol", offset_of!(Request, http_protocol)),
            ("limit_rate", offset_of!(Request, limit_rate)),
        ];
        unsafe {
            let fits = |&(name, at): &_| self.variable(name).is_some_and(|it| it.data == at);
            request::REQUEST_COMPLETE.set(&mut *self.request, 1);
            require(
                fields.iter().all(fits) && self.reads("request_completion", "OK"),
                "ngx_http_request_t",
            )
        }
    }

    unsafe fn check_upstream(&self) -> Checked {
        const UPSTREAM: &str = "ngx_http_upstream_t";
        unsafe {
            ngx_http_upstream_create(self.request);
            let created = (*self.request).upstream;
            require(
                self.allocated_from(created) == size_of::<ngx_http_upstream_t>(),
                UPSTREAM,
            )?;
            upstream::CACHE_STATUS.set(&mut *created, NGX_HTTP_CACHE_HIT);
            require(self.reads("upstream_cache_status", "HIT"), UPSTREAM)?;

            let (states, state) = (
                self.scratch::<ngx_array_t>()?,
                self.scratch::<ngx_http_upstream_state_t>()?,
            );
            ((*states).elts, (*states).nelts, (*state).bytes_received) = (state.cast(), 1, 7);
            (*self.request).upstream_states = states;
            require(
                self.reads("upstream_bytes_received", "7"),
                "ngx_http_upstream_state_t",
            )
        }
    }

    /// Has nginx set up an empty copy of `cache`, and look a key up in it twice.
    unsafe fn check_zone(&self, cache: &ngx_http_file_cache_t) -> Checked {
        const NODE: &str = "ngx_http_file_cache_node_t";
        unsafe {
            ngx_http_file_cache_new(self.request);
            let lookup = (*self.request).cache;
            // An array of four keys follows it.
            let size = size_of::<ngx_http_cache_t>() + 4 * size_of::<ngx_str_t>();
            require(self.allocated_from(lookup) == size, "ngx_http_cache_t")?;

            let copy = self.empty_copy(cache)?;
            let (shared, key) = ((*copy).sh, std::array::from_fn(|at| at as u8 + 1));
            require(
                (*shared).watermark == usize::MAX,
                "ngx_http_file_cache_sh_t",
            )?;
            ((*lookup).file_cache, (*lookup).key) = (copy, key);
            ngx_http_file_cache_create(self.request);
            let found = (*lookup).node;
            require(!found.is_null() && key.ends_with(&(*found).key), NODE)?;
            require(
                node::COUNT.get(&*found) == 1 && node::USES.get(&*found) == 1,
                NODE,
            )?;
            require(
                (*found).expire == ngx_time().wrapping_add(cache.inactive),
                NODE,
            )?;

            // nginx clears these fields of a node whose cached error has expired.
            node::ERROR.set(&mut *found, 1);
            node::EXISTS.set(&mut *found, 1);
            ((*found).valid_sec, (*found).body_start, (*found).fs_size) = (1, 1, 1);
            ngx_http_file_cache_create(self.request);
            let cleared = ((*found).valid_sec, (*found).body_start, (*found).fs_size);
            require(cleared == (0, 0, 0) && !node::EXISTS.is_set(&*found), NODE)
        }
    }

    /// A cache with the settings of `cache` and an empty keys zone, set up as nginx sets up any.
    unsafe fn empty_copy(
        &self,
        cache: &ngx_http_file_cache_t,
    ) -> Checked<*mut ngx_http_file_cache_t> {
        const SLAB: &str = "ngx_slab_pool_t";
        unsafe {
            let mut zone = *cache.shm_zone;
            let fits = (*cache.shpool).data == cache.sh.cast()
                && (*cache.shpool).addr == zone.shm.addr.cast();
            require(fits, SLAB)?;
            let (copy, slab) = (
                self.scratch::<ngx_http_file_cache_t>()?,
                self.scratch::<ngx_slab_pool_t>()?,
            );
            copy.write(*cache);
            ((*slab).addr, (*slab).end) = (slab.cast(), slab.cast::<u8>().add(scratch_bytes()));
            (*slab).min_shift = (*cache.shpool).min_shift;
            (*slab).mutex.lock = &raw mut (*slab).lock.lock;
            ngx_slab_init(slab);
            (zone.data, zone.shm.addr, zone.shm.exists) = (copy.cast(), slab.cast(), 0);
            let is_set_up = zone
                .init
                .is_some_and(|init| init(&mut zone, ptr::null_mut()) == NGX_OK as ngx_int_t);
            is_set_up.then_some(copy).ok_or(SLAB)
        }
    }
}
