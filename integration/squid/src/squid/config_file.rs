//! Locates squid.conf, because `evictd.mode` and `evictd.layout` are beside it.

use std::ffi::{CStr, OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::parent_id;
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::fork::Pause;
use super::symbols::{Symbols, find};

/// Returns an absolute path. Squid keeps a relative `-f` unchanged, but has since changed directory
/// to `coredump_dir`.
pub fn locate(symbols: &Symbols, pause: &Pause) -> Result<PathBuf, String> {
    // SAFETY: set before the configuration is read, and never again.
    let given = unsafe { CStr::from_ptr(*symbols.config_file) };
    let given = Path::new(OsStr::from_bytes(given.to_bytes()));
    if given.is_absolute() {
        return Ok(given.to_owned());
    }
    let starts = [
        folder_of_master(symbols, pause),
        env::var_os("PWD").map(PathBuf::from),
        env::current_dir().ok(),
    ];
    let mut places = starts.into_iter().flatten().map(|start| start.join(given));
    places
        .find(|place| place.is_absolute() && place.exists())
        .ok_or_else(|| {
            let given = given.display();
            format!("cannot find {given}, nor evictd.mode beside it; give -f an absolute path")
        })
}

/// The master's working directory, which is where Squid was started. Only root may read that of a
/// master started by root, so a forked copy reads it with the privileges that Squid uses for its
/// configuration.
fn folder_of_master(symbols: &Symbols, pause: &Pause) -> Option<PathBuf> {
    // SAFETY: a plain variable, which is 0 where there is no master.
    if unsafe { *symbols.kid } == 0 {
        return None;
    }
    let link = format!("/proc/{}/cwd", parent_id());
    let folder = pause.in_copy(symbols, |_, report| {
        // SAFETY: `enter_suid` takes no arguments, and the forked copy exits right after.
        unsafe {
            if let Ok(enter_suid) = find::<unsafe extern "C" fn()>(&[c"_Z10enter_suidv"]) {
                enter_suid();
            }
        }
        let _ = fs::read_link(link).and_then(|to| report.write_all(to.as_os_str().as_bytes()));
    });
    Some(OsString::from_vec(folder.ok()?).into())
}
