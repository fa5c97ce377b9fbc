//! The units, `make install` and the packages, as far as they go without a booted systemd.
//! `make test-boot` does the rest.

mod install;
mod need_packages;
mod package;
mod rpm;
mod units;

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

const EVICTD: &str = env!("CARGO_BIN_EXE_evictd");

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// Where the program and the plugin are, after `cargo build --workspace`.
fn build() -> &'static Path {
    Path::new(EVICTD).parent().unwrap()
}

/// Runs a command that must succeed, and returns all that it printed.
#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}: {printed}");
    printed
}

/// `make install` of the build under test.
fn make_install(destdir: &Path, prefix: &Path) -> Command {
    let mut make = Command::new("make");
    make.current_dir(repository())
        .args(["--assume-old=build", "install"]);
    for (name, path) in [
        ("RELEASE_DIR", build()),
        ("DESTDIR", destdir),
        ("PREFIX", prefix),
    ] {
        make.arg(format!("{name}={}", path.display()));
    }
    make
}

/// A folder that is the DESTDIR of an installation.
fn installed(prefix: &str) -> TempDir {
    let destdir = tempfile::tempdir().unwrap();
    run(&mut make_install(destdir.path(), Path::new(prefix)));
    destdir
}
