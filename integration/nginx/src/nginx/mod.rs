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
use std::sync::Mutex;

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

/// Why the module leaves this nginx alone, if it does. The master sets it, and its children inherit it.
static REFUSAL: Mutex<Option<String>> = Mutex::new(None);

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
    init_module: Some(init_module),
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
        if fit::check_cycle(&*(*conf).cycle).is_err() {
            // `init_module` reports it.
            return Some(());
        }
        let mut caches = memory::caches(&*(*conf).cycle).into_iter();
        caches.try_for_each(|cache| memory::reserve(conf, cache, tag))
    };
    match Barrier::new().run(reserve, || ()).flatten() {
        Some(()) => NGX_OK as ngx_int_t,
        None => NGX_ERROR as ngx_int_t,
    }
}

/// A refusal does not fail the configuration: nginx must still start after an upgrade that has changed
/// its layout and kept its signature.
unsafe extern "C" fn init_module(cycle: *mut ngx_cycle_t) -> ngx_int_t {
    let check = || unsafe { fit::refusal(&*cycle) };
    let failed = || Some("the module has met a bug of its own".into());
    let refusal = Barrier::new().run(check, || ()).unwrap_or_else(failed);
    if let Some(why) = &refusal {
        log_refusal(why);
    }
    if let Ok(mut inherited) = REFUSAL.lock() {
        *inherited = refusal;
    }
    NGX_OK as ngx_int_t
}

fn log_refusal(why: &str) {
    log::write(
        Level::Error,
        &format!("not attached, so nginx evicts by LRU: {why}"),
    );
}

unsafe extern "C" fn init_process(cycle: *mut ngx_cycle_t) -> ngx_int_t {
    const FAILED: &str = "the module has met a bug of its own, and leaves this process alone";
    let install = || unsafe { install(cycle) };
    Barrier::new().run(install, || log::write(Level::Error, FAILED));
    NGX_OK as ngx_int_t
}

unsafe fn install(cycle: *mut ngx_cycle_t) -> Option<()> {
    unsafe {
        let is_helper = ngx_process == NGX_PROCESS_HELPER as usize;
        if let Some(why) = &*REFUSAL.lock().ok()? {
            // `evictd doctor` looks for the cause among the cache manager's lines.
            if is_helper {
                log_refusal(why);
            }
            return None;
        }
        if is_helper {
            environment::restore(cycle)?;
        }
        let cycle = &*cycle;
        let (caches, generation) = (memory::caches(cycle), Module::main_conf(cycle)?);
        let with_memory = |&cache: &NonNull<_>| {
            let shared = memory::find(cycle, cache)?;
            Some((Zone::new(cache, (*cache.as_ref().path).manager?), shared))
        };
        let zones: Vec<_> = caches.iter().filter_map(with_memory).collect();
        match ngx_process as u32 {
            _ if zones.is_empty() => {}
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
