//! A test that cannot run here says so. Under CI it fails instead.

use std::io::{self, Write};

pub fn because(reason: &str) {
    assert!(
        std::env::var("CI").as_deref() != Ok("true"),
        "CI skips no test, but {reason}"
    );
    // Written past the test harness, which would swallow `eprintln!`.
    let _ = writeln!(io::stderr(), "skipped: {reason}");
}
