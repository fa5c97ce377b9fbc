//! Attaches the module while any VCL that imports it is warm. All of it runs on Varnish's one
//! thread for commands.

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
use crate::keeper;
use crate::log::log;
use crate::shared::SHARED;
use crate::vcls::Vcl;

const MODE_FILE: &str = "evictd.mode";
const DEFAULT_FOLDER: &str = "/etc/varnish";

/// What Varnish looks for in a module. A Rust library exports no symbol of C's, so the one that
/// Varnish's `vmodtool` has written is copied here as the library is loaded.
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
    keeper: Option<JoinHandle<()>>,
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
            keeper: None,
        };
        let keep = || Worker::with_own(keeper::run);
        let thread = thread::Builder::new().name("evictd-varnish".into());
        attachment.keeper = Some(thread.spawn(keep)?);
        Ok(attachment)
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        SHARED.is_attached.store(false, Relaxed);
        SHARED.inbox.wake();
        // The keeper waits for nothing. It ends first, because it relies on the subscription.
        let _ = self.keeper.take().map(JoinHandle::join);
        // SAFETY: it is from `new`.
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

/// `slot` belongs to the VCL, and has its overdraft as its length: negative if it sets none.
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

/// A VCL also goes cold if another module has failed to warm it up, before it was this one's turn.
fn cool_down(address: usize) {
    if SHARED.vcls.remove(address) {
        *lock(&ATTACHMENT) = None;
    }
}

/// A compiled VCL is a library. `slot` lies in it, and so does the name of the main source file.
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
