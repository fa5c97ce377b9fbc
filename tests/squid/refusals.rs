use std::fs;
use std::process::Command;

use anyhow::Result;
use evictd_testkit::squid;

use crate::*;

/// The shipped layout of the Squid under test.
fn own_layout() -> Result<String> {
    let about = String::from_utf8(Command::new(squid::binary()).arg("-v").output()?.stdout)?;
    let version = about.split_whitespace().nth(3).expect("a version");
    let flavour = if about.contains("--with-openssl") {
        "-openssl"
    } else {
        ""
    };
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("integration/squid/layouts");
    Ok(fs::read_to_string(
        folder.join(format!("{version}{flavour}.layout")),
    )?)
}

/// Loads the plugin and returns its new lines in cache.log, once Squid has shown that it still caches.
fn load(rig: &mut Rig, layout: Option<&str>) -> Result<Vec<String>> {
    if let Some(layout) = layout {
        fs::write(rig.squid.dir().join("evictd.layout"), layout)?;
    }
    let before = rig.squid.log().len();
    rig.load_plugin()?;
    fetch_small(rig)?;
    assert!(fetch_small(rig)? > 0);
    assert_unharmed(rig);
    let log = rig.squid.log();
    Ok(log[before..]
        .lines()
        .filter_map(|line| Some(line.split_once("| evictd: ")?.1.to_owned()))
        .collect())
}

fn stock(settings: &str) -> Result<Rig> {
    Rig::stock(evictd(), "lru", settings)
}

#[test]
fn a_derived_layout_is_used() -> Result<()> {
    let mut rig = stock(MEMORY)?;
    let lines = load(&mut rig, Some("version = 5.7\nopenssl"))?;
    assert!(
        matches!(&lines[..], [line] if line.ends_with("evictd.layout: line 2 is not name = value")),
        "{lines:?}"
    );
    assert!(load(&mut rig, Some(&own_layout()?))?[0].contains("memory: attached to Squid"));
    Ok(())
}

#[test]
fn a_second_copy_of_the_plugin_stands_back() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", MEMORY)?;
    let lines = load(&mut rig, None)?;
    assert!(
        lines[0].ends_with("another module has taken over its policy"),
        "{lines:?}"
    );
    Ok(())
}

#[test]
fn any_wrong_offset_is_found_at_load() -> Result<()> {
    let (mut rig, layout) = (stock(BOTH)?, own_layout()?);
    // The offsets of a latency can be checked only on a real request.
    let unchecked = [
        "version",
        "openssl",
        "mem_request",
        "request_hier",
        "hier_last_read",
    ];
    for (name, value) in layout.lines().filter_map(|line| line.split_once(" = ")) {
        if !unchecked.contains(&name) {
            let wrong = format!("{layout}{name} = {}\n", value.parse::<usize>()? + 8);
            let lines = load(&mut rig, Some(&wrong))?;
            let is_refusal = |line: &String| {
                line.starts_with("WARNING: Squid is left alone: the layout does not fit")
            };
            assert!(
                matches!(&lines[..], [line] if is_refusal(line)),
                "{name}: {lines:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_heap_policy_is_left_alone() -> Result<()> {
    let lines = load(
        &mut stock(&format!(
            "cache_replacement_policy heap GDSF\nmemory_replacement_policy heap LFUDA\n{BOTH}"
        ))?,
        None,
    )?;
    assert_eq!(lines.len(), 2, "{lines:?}");
    assert!(lines[0].contains("memory: WARNING: left alone: its policy is heap"));
    assert!(lines[1].contains("disk0: WARNING: left alone: its policy is heap"));
    Ok(())
}

#[test]
fn rock_and_shared_memory_are_left_alone() -> Result<()> {
    if !evictd_testkit::squid::can_run_smp() {
        return Ok(());
    }
    let lines = load(
        &mut stock("memory_cache_shared on\ncache_mem 4 MB\ncache_dir rock {dir}/rock 8")?,
        None,
    )?;
    assert_eq!(lines.len(), 2, "{lines:?}");
    assert!(lines[0].contains("memory: WARNING: left alone: a shared memory cache"));
    assert!(lines[1].contains("disk0: WARNING: left alone: a rock cache_dir"));
    Ok(())
}
