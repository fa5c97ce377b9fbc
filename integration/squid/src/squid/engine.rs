//! The plugin's own `AsyncEngine`. Squid's event loop calls it before each wait for its sockets.

use std::ffi::c_int;

use super::policy::This;
use super::symbols::symbols;

/// An engine's return value for leaving Squid's wait time unchanged.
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
    /// The engine is leaked, because Squid's event loop never unregisters one.
    pub fn new(check: Check) -> &'static Self {
        extern "C" fn keep() {}
        let destructors = [keep as extern "C" fn(); 2];
        Box::leak(Box::new(Self(Box::leak(Box::new(Vtable {
            destructors,
            check,
        })))))
    }

    /// # Safety
    /// Call it only from a timer, when the loop is running but is not iterating over its engines.
    pub unsafe fn register(&'static self, event_loop: &EventLoop) {
        unsafe { (event_loop.register)(*event_loop.running, self) }
    }
}
