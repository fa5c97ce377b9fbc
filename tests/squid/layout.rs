//! Measuring Squid at load, and the operator's own layout.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use evictd_testkit::process::{children, run};
use evictd_testkit::squid;

use crate::*;

/// The layout that `derive` got from the source of the Squid under test.
fn derived_layout() -> Result<String> {
    let about = run(Command::new(squid::binary()).arg("-v"))?;
    let version = about.split_whitespace().nth(3).context("no version")?;
    let flavour = if about.contains("--with-openssl") {
        "-openssl"
    } else {
        ""
    };
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("integration/squid/layouts");
    let file = env::var_os("EVICTD_TEST_LAYOUT").map_or(
        folder.join(format!("{version}{flavour}.layout")),
        PathBuf::from,
    );
    fs::read_to_string(&file).with_context(|| format!("derive {}", file.display()))
}

fn offsets(layout: &str) -> impl Iterator<Item = (&str, &str)> {
    let lines = layout.lines().filter_map(|line| line.split_once(" = "));
    lines.filter(|(name, _)| !["version", "openssl"].contains(name))
}

fn load_with_layout(rig: &mut Rig, layout: &str) -> Result<Vec<String>> {
    fs::write(rig.squid.dir().join("evictd.layout"), layout)?;
    load_plugin(rig)
}

/// Loads a plugin that is patched to look up another symbol in place of `wanted`. That simulates a
/// Squid in which the symbol is missing or behaves differently.
fn load_misled(rig: &mut Rig, wanted: &str, other: &str) -> Result<Vec<String>> {
    let library = misled(rig, wanted, other)?;
    load(rig, &library)
}

fn misled(rig: &Rig, wanted: &str, other: &str) -> Result<Vec<u8>> {
    let (mut library, wanted) = (rig.library()?, format!("{wanted}\0"));
    let places: Vec<_> = memchr::memmem::find_iter(&library, &wanted).collect();
    assert!(!places.is_empty() && other.len() < wanted.len());
    for at in places {
        library[at..at + wanted.len()].fill(0);
        library[at..at + other.len()].copy_from_slice(other.as_bytes());
    }
    Ok(library)
}

#[track_caller]
fn assert_refused(lines: &[String], why: &str) {
    let is_refusal = |line: &str| line.starts_with("WARNING: Squid is left alone: ");
    assert!(
        matches!(lines, [line] if is_refusal(line) && line.contains(why)),
        "{why}: {lines:?}"
    );
}

#[test]
fn the_measured_offsets_equal_those_derived_from_the_source() -> Result<()> {
    let settings = format!("{BOTH}\ndebug_options ALL,1 81,2 rotate=0");
    let lines = load_plugin(&mut stock(&settings)?)?;
    assert!(!lines.concat().contains("WARNING"), "{lines:?}");
    let words = lines[0].strip_prefix("measured ").context("no layout")?;
    let measured: BTreeMap<_, _> = words.split(' ').flat_map(|it| it.split_once('=')).collect();
    let derived = derived_layout()?;
    assert!(offsets(&derived).count() >= 20);
    for (name, value) in offsets(&derived) {
        assert_eq!(measured.get(name), Some(&value), "{name}");
    }
    Ok(())
}

#[test]
fn a_missing_symbol_is_refused() -> Result<()> {
    let mut rig = stock(BOTH)?;
    for (wanted, other) in [
        ("_ZN8mem_node10InUseCountEv", "_ZN8mem_node10InUseCountEx"),
        ("_ZN10StoreEntryC1Ev", "_ZN10StoreEntryC1Ex"),
    ] {
        let lines = load_misled(&mut rig, wanted, other)?;
        assert_refused(&lines, &format!("does not export {other}"));
    }
    Ok(())
}

#[test]
fn a_measurement_that_its_check_contradicts_is_refused() -> Result<()> {
    // Locking raises a count, but in this Squid it is not the one that unlocking reports.
    let lines = load_misled(
        &mut stock(BOTH)?,
        "_ZN10StoreEntry6unlockEPKc",
        "_Z8UsingSmpv",
    );
    assert_refused(
        &lines?,
        "cannot be measured: entry_lock_count fails its check",
    );
    Ok(())
}

#[test]
fn a_crash_while_measuring_ends_only_the_copy() -> Result<()> {
    let mut rig = stock(BOTH)?;
    // No function at all, and two that end the process.
    for other in ["Config", "abort", "exit"] {
        let lines = load_misled(&mut rig, "_ZN10StoreEntry15createMemObjectEv", other)?;
        assert_refused(&lines, "a copy of Squid crashed");
    }
    Ok(())
}

/// The last part of the measuring hangs. It is optional, but a timeout must be retried instead of
/// disabling it.
#[test]
fn a_copy_that_stalls_is_given_up_and_each_reconfigure_tries_again() -> Result<()> {
    let mut rig = stock(MEMORY)?;
    let library = misled(&rig, "_ZN9MemObject21markEndOfReplyHeadersEv", "pause")?;
    rig.squid.add_plugin(&library)?;
    for next in ["in 3 s", "in 60 s", "in 600 s"] {
        rig.squid.reconfigure()?;
        rig.wait_for_log(&format!("within a second; the plugin tries again {next}"))?;
        fetch_small(&mut rig)?;
    }
    let (log, worker) = (rig.squid.log(), rig.squid.workers()[0]);
    assert!(!log.contains("attached to"), "{log}");
    rig.squid
        .wait_for("the copies to be reaped", || children(worker).is_empty())
}

#[test]
fn a_copy_that_cannot_be_forked_is_tried_again_unasked() -> Result<()> {
    let mut rig = stock(MEMORY)?;
    let limit = |soft| {
        format!(
            "struct rlimit it; getrlimit(RLIMIT_NPROC, &it); it.rlim_cur = {soft}; setrlimit(RLIMIT_NPROC, &it);"
        )
    };
    // Squid loads its modules in turn, so only the plugin finds that it may start no process.
    for library in [
        module_that_runs(&limit("0"))?,
        rig.library()?,
        module_that_runs(&limit("it.rlim_max"))?,
    ] {
        rig.squid.add_plugin(&library)?;
    }
    rig.squid.reconfigure()?;
    rig.wait_for_log("not attached yet: cannot fork")?;
    rig.wait_for_log("memory: attached")
}

#[test]
fn an_optional_measurement_may_fail() -> Result<()> {
    for (wanted, loss) in [
        ("_ZN10StoreEntry13timestampsSetEv", "no latencies"),
        ("_ZN11CodeContext5ResetEv", "each hit counts as the whole"),
        ("_ZN9MemObject15trimUnSwappableEv", "requests cannot be"),
        (
            "_ZN4Http7Message12parseCharBufEPKcl",
            "not stored go unheard",
        ),
        ("_ZNK10StoreEntry18describeTimestampsEv", "no lifetimes"),
    ] {
        let mut rig = stock(MEMORY)?;
        rig.daemon.launch()?;
        let lines = load_misled(&mut rig, wanted, "abort")?;
        assert!(lines[0].contains(loss), "{lines:?}");
        assert!(lines[1].contains("memory: attached"), "{lines:?}");
        agree_on(&rig, "memory", 20)?;
        let hits = rig.stat("memory", "hits")?;
        fetch_small(&mut rig)?;
        rig.wait_for_stat("memory", "hits", hits + 20)?;
    }
    Ok(())
}

#[test]
fn an_installed_layout_is_used() -> Result<()> {
    let mut rig = stock(BOTH)?;
    let lines = load_with_layout(&mut rig, "version = 5.7\nopenssl")?;
    assert_refused(&lines, "evictd.layout: line 2 is not name = value");
    // A layout file may have fields that the plugin no longer uses.
    let layout = derived_layout()? + "mem_object_sz = 216\nhier_last_read = 680\ndisk_index = 48\n";
    let lines = load_with_layout(&mut rig, &layout)?;
    assert!(
        lines.len() == 2 && lines.iter().all(|line| line.contains("attached to Squid")),
        "{lines:?}"
    );
    Ok(())
}

#[test]
fn a_layout_of_another_version_is_passed_over() -> Result<()> {
    let layout = "version = 4.13\nopenssl = 0\nentry_key = 800\n";
    let lines = load_with_layout(&mut stock(MEMORY)?, layout)?;
    assert!(lines[0].contains("memory: attached"), "{lines:?}");
    Ok(())
}

#[test]
fn the_checks_find_any_wrong_offset() -> Result<()> {
    let (mut rig, layout) = (stock(BOTH)?, derived_layout()?);
    for (name, value) in offsets(&layout) {
        let wrong = format!("{layout}{name} = {}\n", value.parse::<usize>()? + 8);
        let lines = load_with_layout(&mut rig, &wrong)?;
        let only_refines = [
            "mem_request",
            "mem_lowest",
            "request",
            "transaction",
            "record",
        ];
        if only_refines.iter().any(|start| name.starts_with(start)) {
            let has_failed = lines[0].ends_with("its check") || lines[0].contains("crashed");
            assert!(
                has_failed && !lines[0].contains("alone"),
                "{name}: {lines:?}"
            );
        } else {
            assert_refused(&lines, "the layout does not fit");
        }
    }
    Ok(())
}
