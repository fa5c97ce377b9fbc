//! Attaches the module while any VCL that imports it is warm. All of this runs on Varnish's CLI
//! thread.

use std::ffi::{CStr, OsStr, c_int, c_long};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::{io, mem, ptr};

use super::allocator;
use super::hooks::object_event;
use super::object::Worker;
use super::sys;
use crate::barrier::{always, guard, lock};
use crate::controller;
use crate::log::log;
use crate::shared::SHARED;
use crate::vcls::Vcl;

const MODE_FILE: &str = "evictd.mode";
/// Where the mode file lies for a VCL that was not loaded by an absolute path, such as /etc/varnish.
const DEFAULT_FOLDER: &str = env!("VARNISH_VCL_FOLDER");

/// The symbol that Varnish looks up in a module. A Rust library cannot export a symbol defined in
/// C, so the data that `vmodtool` has generated is copied here when the library is loaded.
#[unsafe(no_mangle)]
// SAFETY: numbers and pointers.
static mut Vmod_evictd_Data: sys::vmod_data = unsafe { mem::zeroed() };

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn publish() {
        unsafe extern "C" {
            static generated_vmod_data: sys::vmod_data;
        }
        // SAFETY: nobody can look the symbol up before this has run.
        unsafe { Vmod_evictd_Data = generated_vmod_data };
    }
    publish
};

static ATTACHMENT: Mutex<Option<Attachment>> = Mutex::new(None);

struct Attachment {
    subscription: usize,
    controller: Option<JoinHandle<()>>,
}

impl Attachment {
    fn new() -> io::Result<Self> {
        SHARED.is_attached.store(true, Relaxed);
        allocator::install();
        let events = sys::OEV_INSERT | sys::OEV_EXPIRE;
        let mut attachment = Self {
            // SAFETY: the library is never unloaded.
            subscription: unsafe {
                sys::ObjSubscribeEvents(Some(object_event), ptr::null_mut(), events)
            },
            controller: None,
        };
        let keep = || Worker::with_own(controller::run);
        let thread = thread::Builder::new().name("evictd-varnish".into());
        attachment.controller = Some(thread.spawn(keep)?);
        Ok(attachment)
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        SHARED.is_attached.store(false, Relaxed);
        SHARED.inbox.wake();
        // The controller never blocks, so the join is short. It must end before the subscription,
        // which keeps the registry valid.
        let _ = self.controller.take().map(JoinHandle::join);
        // SAFETY: the subscription was made in `new`.
        unsafe { sys::ObjUnsubscribeEvents(&mut self.subscription) };
        SHARED.registry.clear();
        SHARED.inbox.drain(&mut Vec::new());
        log("detached");
    }
}

/// The address of the VCL in use.
pub fn vcl_in_use() -> usize {
    // SAFETY: the pointer is read whole, and not followed.
    unsafe { (&raw const sys::vcl_active).read_volatile() }.addr()
}

/// `slot` is the VCL's private data. Its `len` holds the VCL's overdraft limit, or -1 if it sets
/// none.
#[unsafe(no_mangle)]
unsafe extern "C" fn vmod_event(
    ctx: *const sys::vrt_ctx,
    slot: *mut sys::vmod_priv,
    event: sys::vcl_event_e,
) -> c_int {
    // SAFETY: Varnish passes a slot that lasts as long as the VCL.
    unsafe {
        match event {
            sys::VCL_EVENT_LOAD => (*slot).len = -1,
            sys::VCL_EVENT_WARM => guard(|| warm_up((*ctx).vcl.addr(), slot)),
            sys::VCL_EVENT_COLD => always(|| cool_down((*ctx).vcl.addr())),
            _ => {}
        }
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmod_set_overdraft(
    ctx: *const sys::vrt_ctx,
    slot: *mut sys::vmod_priv,
    limit: i64,
) {
    // SAFETY: as in `vmod_event`.
    unsafe {
        if (*ctx).method == sys::VCL_MET_INIT {
            (*slot).len = limit.clamp(0, c_long::MAX as _) as _;
        } else {
            sys::VRT_fail(ctx, c"set_overdraft() belongs in vcl_init".as_ptr());
        }
    }
}

unsafe fn warm_up(address: usize, slot: *mut sys::vmod_priv) {
    // SAFETY: as in `vmod_event`.
    let (folder, limit) = unsafe { (folder_of_vcl(slot), (*slot).len) };
    SHARED.vcls.add(Vcl {
        address,
        mode_file: folder.unwrap_or(DEFAULT_FOLDER.into()).join(MODE_FILE),
        overdraft_bytes: limit.try_into().ok(),
    });
    let mut attachment = lock(&ATTACHMENT);
    if attachment.is_none() {
        *attachment = Attachment::new()
            .inspect_err(|error| log(&format!("WARNING: cannot start a thread: {error}")))
            .ok();
    }
}

/// `address` may be unknown: a VCL also goes cold if another module fails to warm it up before this
/// one is called.
fn cool_down(address: usize) {
    if SHARED.vcls.remove(address) {
        *lock(&ATTACHMENT) = None;
    }
}

/// The folder of the VCL's main source file. A compiled VCL is a shared library, which holds both
/// `slot` and that file's name.
unsafe fn folder_of_vcl(slot: *mut sys::vmod_priv) -> Option<PathBuf> {
    unsafe {
        let mut place: sys::Dl_info = mem::zeroed();
        if sys::dladdr(slot.cast(), &mut place) == 0 {
            return None;
        }
        let library = sys::dlopen(
            place.dli_fname,
            (sys::RTLD_LAZY | sys::RTLD_NOLOAD) as c_int,
        );
        if library.is_null() {
            return None;
        }
        let conf = sys::dlsym(library, c"VCL_conf".as_ptr()).cast::<sys::VCL_conf>();
        // Varnish has it open too, so it stays.
        sys::dlclose(library);
        let conf = conf.as_ref().filter(|conf| conf.nsrc > 0)?;
        let source = Path::new(OsStr::from_bytes(CStr::from_ptr(*conf.srcname).to_bytes()));
        source
            .parent()
            .filter(|_| source.is_absolute())
            .map(Path::to_owned)
    }
}
