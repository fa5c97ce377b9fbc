//! Varnish's manager passes what its child prints on to syslog.

use std::io::{self, Write};

pub fn log(message: &str) {
    // Some of it may be the daemon's words.
    let message = message.replace(char::is_control, " ");
    // One write, so that the line stays whole.
    let _ = io::stderr().write_all(format!("evictd: {message}\n").as_bytes());
}
