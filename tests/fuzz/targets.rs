//! The fuzz targets, as one program: `FUZZ_TARGET` chooses. `tests/fuzz/run` builds it for libFuzzer.
//! Built in the ordinary way, it runs the target once on each file that it is given.

#![cfg_attr(fuzzing, no_main)]

mod logs;
mod protocol;
mod snapshot;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> =
    LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
        Ok("protocol") => protocol::check,
        Ok("logs") => logs::check,
        Ok("snapshot") => snapshot::check,
        _ => panic!("set FUZZ_TARGET to protocol, logs or snapshot"),
    });

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));

#[cfg(not(fuzzing))]
fn main() -> std::io::Result<()> {
    std::env::args_os()
        .skip(1)
        .try_for_each(|path| std::fs::read(path).map(|input| TARGET(&input)))
}
