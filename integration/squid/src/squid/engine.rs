//! An `AsyncEngine` of the plugin's own. Squid's event loop calls it before each wait for its sockets.

use std::ffi::c_int;

use super::policy::This;
use super::symbols::symbols;

/// What an engine answers that wants no say in how long Squid waits.
pub const IDLE: c_int = -1;

type Check = extern "C" fn(*const Engine, c_int) -> c_int;

symbols! {
    pub struct EventLoop {
        running: *const This = c"_ZN9EventLoop7RunningE";
        register: unsafe extern "C" fn(This, *const Engine) = c"_ZN9EventLoop14registerEngineEP11AsyncEngine";
    }
}

#[repr(C)]
struct Vtable {
    destructors: [extern "C" fn(); 2],
    check: Check,
}

#[repr(C)]
pub struct Engine(&'static Vtable);

impl Engine {
    /// It lives for ever, as a loop never lets go of an engine.
    pub fn new(check: Check) -> &'static Self {
        extern "C" fn keep() {}
        let destructors = [keep as extern "C" fn(); 2];
        Box::leak(Box::new(Self(Box::leak(Box::new(Vtable {
            destructors,
            check,
        })))))
    }

    /// # Safety
    /// Only a timer may call it: the loop is running then, and is not going through its engines.
    pub unsafe fn register(&'static self, event_loop: &EventLoop) {
        unsafe { (event_loop.register)(*event_loop.running, self) }
    }
}
