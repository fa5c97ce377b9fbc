//! Writes to cache.log from Squid's thread. It needs no layout, so that it also works in a Squid
//! that the plugin refuses.

use std::ffi::c_int;
use std::io::{self, Write};

use super::policy::This;
use super::symbols::{find, symbols};

/// The `debug_options` section of Squid's removal policies.
const SECTION: c_int = 81;
/// The debug level that cache.log shows by default.
const IMPORTANT: c_int = 1;
/// The debug level of the measured offsets.
const DETAIL: c_int = 2;

symbols! {
    struct Debugs {
        start: unsafe extern "C" fn(c_int, c_int) -> This = c"_ZN5Debug5StartB5cxx11Eii";
        write: unsafe extern "C" fn(This, *const u8, isize) -> This = c"_ZNSo5writeEPKcl";
        finish: unsafe extern "C" fn() = c"_ZN5Debug6FinishEv";
    }
}

pub fn log(message: &str) {
    write(IMPORTANT, message);
}

/// Written only under `debug_options 81,2`.
pub fn log_detail(message: &str) {
    // SAFETY: an array with a level for each of 100 sections.
    let is_wanted = unsafe {
        find::<*const c_int>(&[c"_ZN5Debug6LevelsE"])
            .is_ok_and(|levels| *levels.add(SECTION as usize) >= DETAIL)
    };
    if is_wanted {
        write(DETAIL, message);
    }
}

fn write(level: c_int, message: &str) {
    let line = format!("evictd: {message}").replace(char::is_control, " ");
    match Debugs::find() {
        // SAFETY: this is what Squid's `debugs` macro expands to.
        Ok(debugs) => unsafe {
            let stream = (debugs.start)(SECTION, level);
            (debugs.write)(stream, line.as_ptr(), line.len() as isize);
            (debugs.finish)();
        },
        Err(_) => drop(io::stderr().write_all((line + "\n").as_bytes())),
    }
}
