//! A test that cannot run here says so. With `EVICTD_SKIP_NOTHING` set, it fails instead.

use std::io::{self, Write};

pub fn because(reason: &str) {
    assert!(
        std::env::var_os("EVICTD_SKIP_NOTHING").is_none(),
        "EVICTD_SKIP_NOTHING is set, but {reason}"
    );
    // Written past the test harness, which would swallow `eprintln!`.
    let _ = writeln!(io::stderr(), "skipped: {reason}");
}
