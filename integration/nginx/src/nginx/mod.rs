//! All code that touches nginx's memory. This file has the module's definition and entry points.
//!
//! Hooks are installed in child processes only. A reload that fails, or that drops the module,
//! therefore leaves no pointer into the library in the master.

mod environment;
mod fit;
mod helper;
mod layout;
pub mod log;
mod memory;
mod request;
mod worker;
pub mod zone;

use std::ffi::{OsStr, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::Relaxed;

use evictd_plugin::Barrier;
use ngx::ffi::{
    NGX_ERROR, NGX_HTTP_MODULE, NGX_OK, NGX_PROCESS_HELPER, NGX_PROCESS_WORKER, ngx_conf_t,
    ngx_cycle_t, ngx_http_module_t, ngx_int_t, ngx_module_t, ngx_process,
};
use ngx::http::{HttpModule, HttpModuleMainConf};

use self::log::Level;
use self::memory::Generation;
use self::zone::Zone;

/// The file beside nginx.conf that sets the mode: govern, watch or off.
const MODE_FILE: &str = "evictd.mode";
const UNFIT: &str = "zone structures differ from those of the headers that the module was built \
                     with, so it leaves this nginx alone; build it against this nginx's own source";

static CONTEXT: ngx_http_module_t = ngx_http_module_t {
    preconfiguration: None,
    postconfiguration: Some(postconfiguration),
    create_main_conf: Some(create_main_conf),
    init_main_conf: None,
    create_srv_conf: None,
    merge_srv_conf: None,
    create_loc_conf: None,
    merge_loc_conf: None,
};

/// It has no directives, so that a configuration stays valid when `load_module` is taken out.
#[allow(non_upper_case_globals)]
static mut ngx_http_evictd_module: ngx_module_t = ngx_module_t {
    ctx: (&raw const CONTEXT).cast_mut().cast(),
    type_: NGX_HTTP_MODULE as usize,
    init_process: Some(init_process),
    ..ngx_module_t::default()
};

ngx::ngx_modules!(ngx_http_evictd_module);

struct Module;

impl HttpModule for Module {
    fn module() -> &'static ngx_module_t {
        // SAFETY: nginx writes to it only while it loads the library.
        unsafe { &*ptr::addr_of!(ngx_http_evictd_module) }
    }
}

// SAFETY: this is what `create_main_conf` returns.
unsafe impl HttpModuleMainConf for Module {
    type MainConf = Generation;
}

unsafe extern "C" fn create_main_conf(conf: *mut ngx_conf_t) -> *mut c_void {
    unsafe { memory::map_generation(conf) }.map_or(ptr::null_mut(), |it| it.as_ptr().cast())
}

unsafe extern "C" fn postconfiguration(conf: *mut ngx_conf_t) -> ngx_int_t {
    let tag = (&raw mut ngx_http_evictd_module).cast();
    let reserve = || unsafe {
        let mut caches = memory::caches(&*(*conf).cycle).into_iter();
        caches.try_for_each(|cache| memory::reserve(conf, cache, tag))
    };
    match Barrier::new().run(reserve, || ()).flatten() {
        Some(()) => NGX_OK as ngx_int_t,
        None => NGX_ERROR as ngx_int_t,
    }
}

unsafe extern "C" fn init_process(cycle: *mut ngx_cycle_t) -> ngx_int_t {
    const FAILED: &str = "the module has met a bug of its own, and leaves this process alone";
    let install = || unsafe { install(cycle) };
    Barrier::new().run(install, || log::write(Level::Error, FAILED));
    NGX_OK as ngx_int_t
}

unsafe fn install(cycle: *mut ngx_cycle_t) -> Option<()> {
    unsafe {
        if ngx_process == NGX_PROCESS_HELPER as usize {
            environment::restore(cycle)?;
        }
        let cycle = &*cycle;
        let (caches, generation) = (memory::caches(cycle), Module::main_conf(cycle)?);
        let all_fit = |fits: &dyn Fn(_) -> bool| caches.iter().all(|it| fits(it.as_ref()));
        if !all_fit(&|cache| fit::zone_fits(cache)) {
            log::write(Level::Error, UNFIT);
            return None;
        }
        let workers_fit = all_fit(&|cache| fit::workers_fit(cycle, cache));
        generation.misreads_requests.fetch_or(!workers_fit, Relaxed);
        let with_memory = |&cache: &NonNull<_>| {
            let shared = memory::find(cycle, cache)?;
            Some((Zone::new(cache, (*cache.as_ref().path).manager?), shared))
        };
        let zones: Vec<_> = caches.iter().filter_map(with_memory).collect();
        match ngx_process as u32 {
            _ if zones.is_empty() => {}
            NGX_PROCESS_WORKER if !workers_fit => {}
            NGX_PROCESS_WORKER => {
                let rings = zones.into_iter().map(|(zone, shared)| (zone, &shared.ring));
                worker::install(rings.collect(), generation);
            }
            NGX_PROCESS_HELPER => {
                let conf_file = Path::new(OsStr::from_bytes(cycle.conf_file.as_bytes()));
                helper::install(zones, conf_file.with_file_name(MODE_FILE), generation);
            }
            _ => log::write(
                Level::Warn,
                "with master_process off nginx has no cache manager, so nothing is evicted",
            ),
        }
    }
    Some(())
}
