use anyhow::Result;

use crate::*;

#[test]
fn a_second_copy_of_the_plugin_does_not_attach() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", MEMORY)?;
    let lines = load_plugin(&mut rig)?;
    assert!(
        lines[0].ends_with("another module has taken over its policy"),
        "{lines:?}"
    );
    Ok(())
}

/// Another module removes the callback that reports each lookup in memory.
#[test]
fn a_plugin_that_misses_the_hits_is_suspended_and_says_so() -> Result<()> {
    let mut rig = Rig::attached(evictd(), "lru", MEMORY)?;
    rig.load(&module_that_runs(
        "extern void **mem_policy; mem_policy[5] = 0;",
    )?)?;
    let reason = "Squid serves hits that the plugin does not hear";
    wait_for("the plugin to stand aside", || {
        fetch_small(&mut rig).expect("no request fails");
        rig.squid
            .log()
            .contains(&format!("suspended: {reason}"))
            .then_some(())
    })?;
    wait_for("status to say so", || {
        rig.daemon
            .run(&["status"])
            .ok()
            .filter(|it| it.contains(reason))
    })?;
    assert_unharmed(&rig);
    Ok(())
}

#[test]
fn a_heap_policy_is_left_alone() -> Result<()> {
    let lines = load_plugin(&mut stock(&format!(
        "cache_replacement_policy heap GDSF\nmemory_replacement_policy heap LFUDA\n{BOTH}"
    ))?)?;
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
    let lines = load_plugin(&mut stock(
        "memory_cache_shared on\ncache_mem 4 MB\ncache_dir rock {dir}/rock 8",
    )?)?;
    assert_eq!(lines.len(), 2, "{lines:?}");
    assert!(lines[0].contains("memory: WARNING: left alone: a shared memory cache"));
    assert!(lines[0].ends_with("(set memory_cache_shared off and restart Squid)"));
    assert!(lines[1].contains("disk0: WARNING: left alone: a rock cache_dir"));
    Ok(())
}
