//! The shared memory that the master maps for the module, and the zones that it is for.

use std::ffi::{CStr, c_void};
use std::iter::successors;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{mem, slice};

use ngx::ffi::{
    NGX_ERROR, NGX_OK, NGX_PROCESS_MASTER, ngx_conf_t, ngx_cycle_t, ngx_http_file_cache_t,
    ngx_int_t, ngx_module_t, ngx_pagesize, ngx_pool_cleanup_add, ngx_process,
    ngx_shared_memory_add, ngx_shm_alloc, ngx_shm_free, ngx_shm_t, ngx_shm_zone_t, ngx_slab_alloc,
    ngx_str_t,
};

use crate::manager::Shared;

/// The modules that have a `..._cache_path` directive.
const CACHING_MODULES: [&CStr; 4] = [
    c"ngx_http_proxy_module",
    c"ngx_http_fastcgi_module",
    c"ngx_http_uwsgi_module",
    c"ngx_http_scgi_module",
];

pub unsafe fn shared_zones(cycle: &ngx_cycle_t) -> impl Iterator<Item = &ngx_shm_zone_t> {
    successors(Some(&cycle.shared_memory.part), |part| unsafe {
        part.next.as_ref()
    })
    .flat_map(|part| unsafe { slice::from_raw_parts(part.elts.cast(), part.nelts) })
}

/// The caches of a cycle whose `http` block has been read.
pub unsafe fn caches(cycle: &ngx_cycle_t) -> Vec<NonNull<ngx_http_file_cache_t>> {
    unsafe {
        let modules = slice::from_raw_parts(cycle.modules, cycle.modules_n);
        let is_caching = |tag: *mut ngx_module_t| {
            modules.contains(&tag) && CACHING_MODULES.contains(&CStr::from_ptr((*tag).name))
        };
        shared_zones(cycle)
            .filter(|zone| is_caching(zone.tag.cast()))
            // A zone that is used and never declared has none, and nginx is about to say so.
            .filter_map(|zone| NonNull::new(zone.data.cast()))
            .collect()
    }
}

/// The name of the module's shared zone for `cache`. No zone of the operator's can have a colon in
/// its name.
unsafe fn name_for(cache: NonNull<ngx_http_file_cache_t>) -> Vec<u8> {
    let name = unsafe { (*cache.as_ref().shm_zone).shm.name.as_bytes() };
    [b"evictd:", name].concat()
}

/// Requests a cache's [`Shared`]. At a reload nginx reuses the zone with the same name and tag, so
/// the records of old workers still arrive.
pub unsafe fn reserve(
    conf: *mut ngx_conf_t,
    cache: NonNull<ngx_http_file_cache_t>,
    tag: *mut c_void,
) -> Option<()> {
    unsafe {
        let mut name = ngx_str_t::from_bytes((*conf).pool, &name_for(cache))?;
        // The slab allocator keeps its own metadata in the zone.
        let size = size_of::<Shared>() + size_of::<Shared>() / 64 + 8 * ngx_pagesize;
        ngx_shared_memory_add(conf, &mut name, size, tag)
            .as_mut()?
            .init = Some(allocate);
    }
    Some(())
}

unsafe extern "C" fn allocate(zone: *mut ngx_shm_zone_t, former: *mut c_void) -> ngx_int_t {
    unsafe {
        // A new mapping is all zeros, and takes no memory until it is written.
        (*zone).data = match former.is_null() {
            true => ngx_slab_alloc((*zone).shm.addr.cast(), size_of::<Shared>()),
            false => former,
        };
        match (*zone).data.is_null() {
            true => NGX_ERROR as ngx_int_t,
            false => NGX_OK as ngx_int_t,
        }
    }
}

/// What [`reserve`] asked for. It is mapped for the life of a child process.
pub unsafe fn find(
    cycle: &ngx_cycle_t,
    cache: NonNull<ngx_http_file_cache_t>,
) -> Option<&'static Shared> {
    unsafe {
        let name = name_for(cache);
        let zone = shared_zones(cycle).find(|zone| zone.shm.name.as_bytes() == name)?;
        zone.data.cast::<Shared>().as_ref()
    }
}

/// Flags shared by the processes of one configuration. It starts as zeros.
#[repr(C)]
pub struct Generation {
    /// The master has replaced this configuration, and is about to start the next one's processes.
    /// The signal to quit comes too late: by then two managers would be evicting.
    pub is_retired: AtomicBool,
    pub has_worker_panicked: AtomicBool,
    /// A worker has met a request whose fields contradict each other.
    pub misreads_requests: AtomicBool,
}

pub unsafe fn map_generation(conf: *mut ngx_conf_t) -> Option<NonNull<Generation>> {
    unsafe {
        let cleanup = ngx_pool_cleanup_add((*conf).pool, size_of::<ngx_shm_t>()).as_mut()?;
        let mapping = cleanup.data.cast::<ngx_shm_t>();
        mapping.write(ngx_shm_t {
            size: size_of::<Generation>(),
            log: (*conf).log,
            ..mem::zeroed()
        });
        if ngx_shm_alloc(mapping) != NGX_OK as ngx_int_t {
            return None;
        }
        (*mapping).log = &raw mut (*(*conf).cycle).new_log;
        cleanup.handler = Some(retire);
        NonNull::new((*mapping).addr.cast())
    }
}

unsafe extern "C" fn retire(mapping: *mut c_void) {
    unsafe {
        // A worker runs the same cleanups when it ends.
        if ngx_process == NGX_PROCESS_MASTER as usize {
            let mapping = mapping.cast::<ngx_shm_t>();
            (*(*mapping).addr.cast::<Generation>())
                .is_retired
                .store(true, Relaxed);
            ngx_shm_free(mapping);
        }
    }
}
