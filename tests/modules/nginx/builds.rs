//! Builds of nginx that accept the module's version and signature, and that it must leave alone.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::Context;
use evictd_testkit::process::run;

use super::*;

/// The structure, its header, the field in front of which a patch puts a new one, and that new field.
/// OpenResty's patches move the fields of the second and the sixth.
const PATCHES: [(&str, &str, &str, &str); 12] = [
    ("cycle", "core/ngx_cycle.h", "open_files;", WORD),
    ("core_conf", "core/ngx_cycle.h", "timer_resolution;", WORD),
    (
        "http_core_main_conf",
        "http/ngx_http_core_module.h",
        "variables_hash;",
        WORD,
    ),
    ("http_request", REQUEST_H, "headers_in;", WORD),
    ("http_request", REQUEST_H, "cached:1;", BIT),
    ("http_upstream", UPSTREAM_H, "*caches;", WORD),
    ("http_upstream", UPSTREAM_H, "cache_status:3;", BIT),
    ("http_upstream_conf", UPSTREAM_H, "cache_min_uses;", WORD),
    ("http_upstream_state", UPSTREAM_H, "response_length;", WORD),
    ("http_cache", CACHE_H, "min_uses;", WORD),
    ("http_file_cache", CACHE_H, "min_free;", WORD),
    ("http_file_cache_node", CACHE_H, "fs_size;", WORD),
];
const WORD: &str = "ngx_uint_t patched;";
const BIT: &str = "unsigned patched:1;";
const REQUEST_H: &str = "http/ngx_http_request.h";
const UPSTREAM_H: &str = "http/ngx_http_upstream.h";
const CACHE_H: &str = "http/ngx_http_cache.h";

fn running(program: &Path) -> Result<Rig<Nginx>> {
    let mut rig = stock::<Nginx>()?;
    rig.proxy.program = program.into();
    rig.proxy.restart()?;
    Ok(rig)
}

/// nginx loads the module and serves hits, the doctor quotes `cause`, and the daemon sees no cache.
fn assert_left_alone(program: &Path, cause: &str) -> Result<()> {
    let mut rig = running(program)?;
    rig.daemon.launch()?;
    rig.load_module()?;
    let only = format!("--nginx-pid={}", rig.proxy.pid()?);
    rig.wait_until(cause, |rig| {
        (rig.daemon.run(&["doctor", &only])).is_ok_and(|it| it.contains(cause))
    })?;
    fetch_small(&mut rig)?;
    rig.wait_until("the files", |rig| {
        file_names(rig).len() as u64 == SMALL_OBJECTS
    })?;
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
    assert!(rig.daemon.caches()?.is_empty(), "{cause}");
    rig.proxy.ensure_unharmed()
}

#[test]
fn a_fork_is_left_alone_and_named() -> Result<()> {
    let (label, renamed) = (b"nginx version: nginx/", b"nginx version: other/");
    let mut program = fs::read(evictd_testkit::process::find_program("nginx"))?;
    let at = memchr::memmem::find(&program, label).context("no version")?;
    program[at..][..label.len()].copy_from_slice(renamed);
    let folder = tempfile::tempdir()?;
    let (draft, fork) = (folder.path().join("draft"), folder.path().join("nginx"));
    fs::write(&draft, program)?;
    // Another test's child may inherit a file that this process writes, which then cannot be run.
    run(Command::new("install").args([&draft, &fork]))?;
    assert_left_alone(
        &fork,
        "this is other, and the module is tested only with nginx",
    )
}

#[test]
#[ignore = "compiles nginx 13 times; `make test-nginx-patched` runs it"]
fn a_build_with_a_moved_field_is_left_alone_and_the_structure_named() -> Result<()> {
    let source = env::var("NGINX_SOURCE").context("NGINX_SOURCE names no source")?;
    let (source, mut shell) = (Path::new(&source), Command::new("sh"));
    let configure = "CFLAGS=-w ./configure --with-compat --prefix=$PWD --error-log-path=stderr";
    run(shell.args(["-c", configure]).current_dir(source))?;
    let make = || {
        run(Command::new("make")
            .args(["-j2", "-f", "objs/Makefile", "binary"])
            .current_dir(source))
    };
    let program = source.join("objs/nginx");

    make()?;
    running(&program)?.attach()?;
    for (structure, header, field, new_field) in PATCHES {
        let header = source.join("src").join(header);
        let text = fs::read_to_string(&header)?;
        let at = text.find(&format!(" {field}")).context(field)?;
        let (before, after) = text.split_at(text[..at].rfind('\n').context(field)?);
        fs::write(&header, format!("{before}\n{new_field}{after}"))?;
        let made = make();
        fs::write(&header, text)?;
        made?;
        assert_left_alone(&program, &format!("this nginx's ngx_{structure}_t differs"))?;
    }
    Ok(())
}
