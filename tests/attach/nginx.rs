//! Tests specific to nginx.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use evictd_testkit::attach::{Nginx, StockProxy, cache_files};
use evictd_testkit::origin::Object;
use evictd_testkit::process::{Signal, run, wait_until};
use evictd_testkit::skip;

use crate::{
    LARGE, LIMITS, attached, attached_with, fetch_all, flood, settle, settle_full, started,
};

#[test]
fn conflicting_settings_are_refused_with_their_remedy() -> Result<()> {
    let mut rig = started::<Nginx>()?;
    let complaint = rig.refusal(&["--capacity", "100GiB"])?;
    let conf = fs::read_to_string(rig.proxy.path("nginx.conf"))?;
    let line = 1 + conf
        .lines()
        .take_while(|line| !line.contains("max_size"))
        .count();
    for remedy in [
        &format!("nginx.conf:{line}: remove max_size"),
        "set keys_zone=main:",
        "set proxy_cache_key",
    ] {
        assert!(complaint.contains(remedy), "{complaint}");
    }

    rig.configure()?;
    let large = ["--capacity", "100GiB", "--check"];
    assert!(rig.refusal(&large)?.contains("set keys_zone=main:"));
    run(rig.adapter_command(&large).arg("--allow-small-zone"))?;

    rig.proxy.server = "access_log off;".into();
    rig.proxy.reload()?;
    let complaint = rig.refusal(&["--capacity", "2MiB", "--check"])?;
    assert!(complaint.contains("add `access_log "), "{complaint}");
    Ok(())
}

#[test]
fn a_new_adapter_adopts_the_cache_and_leaves_the_daemon_its_history() -> Result<()> {
    let mut rig = attached::<Nginx>()?;
    rig.daemon.run(&["policy", "lppb-r2", "--cache", "nginx"])?;
    let hits = rig.stat("hits");
    for _ in 0..21 {
        fetch_all(&mut rig, 0..5, LARGE)?;
    }
    rig.wait_until("the hits", |rig| rig.stat("hits") >= hits + 100)?;
    rig.detach();
    fetch_all(&mut rig, 100..130, LARGE)?;
    rig.attach(&LIMITS)?;
    settle_full(&rig)?;
    assert_eq!(
        fetch_all(&mut rig, 0..5, LARGE)?,
        5,
        "the oldest files are the popular ones"
    );
    Ok(())
}

#[test]
fn an_inotify_overflow_is_repaired_by_a_rescan() -> Result<()> {
    let mut rig = attached::<Nginx>()?;
    let cache = rig.proxy.path("cache");
    fetch_all(&mut rig, 0..5, LARGE)?;
    settle(&rig)?;

    rig.adapter()?.signal(Signal::STOP)?;
    let queue: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events")?
        .trim()
        .parse()?;
    let (here, there) = (cache.join("here"), cache.join("there"));
    fs::write(&here, "")?;
    // The adapter may read one more buffer before the signal takes effect.
    for _ in 0..queue / 4 + 1000 {
        fs::rename(&here, &there)?;
        fs::rename(&there, &here)?;
    }
    cache_files(&cache).iter().try_for_each(fs::remove_file)?;
    fetch_all(&mut rig, 100..130, LARGE)?;
    rig.adapter()?.signal(Signal::CONT)?;

    rig.wait_for_log("overflowed")?;
    settle_full(&rig)?;
    flood(&mut rig, 200..220)?;
    settle_full(&rig)
}

#[test]
fn nothing_but_nginxs_own_files_is_deleted() -> Result<()> {
    let mut rig = attached::<Nginx>()?;
    let (cache, outside) = (rig.proxy.path("cache"), rig.proxy.path("outside"));
    fetch_all(&mut rig, 0..8, LARGE)?;
    settle(&rig)?;
    let branch = |file: &PathBuf| {
        file.parent()
            .and_then(|leaf| leaf.parent())
            .map(PathBuf::from)
    };
    let mut files = cache_files(&cache);
    files.sort();
    files.dedup_by_key(|file| branch(file));
    let [overwritten, linked, moved, ..] = files.as_slice() else {
        panic!("{files:?}")
    };

    // A known file loses its header, another becomes a link, and a third's directory does.
    fs::write(overwritten, "not nginx's")?;
    let target = rig.proxy.path("target");
    fs::copy(linked, &target)?;
    symlink(&target, rig.proxy.path("link"))?;
    fs::rename(rig.proxy.path("link"), linked)?;
    let leaf = moved.parent().unwrap();
    fs::rename(leaf, &outside)?;
    symlink(&outside, leaf)?;
    let escaped = outside.join(moved.file_name().unwrap());
    // A true cache file under a name that is not its own, and under a temporary one.
    let strays = [
        "0".repeat(32),
        format!("{}.0000000001", linked.file_name().unwrap().display()),
    ]
    .map(|name| cache.join(name));
    // The adapter must be able to read these files, or it would skip them for that reason alone.
    let owner = fs::metadata(&escaped)?.uid();
    for stray in &strays {
        fs::copy(&target, stray)?;
        chown(stray, Some(owner), None)?;
    }

    for restart in [false, true] {
        if restart {
            rig.attach(&LIMITS)?;
        }
        let (evictions, first) = (rig.stat("evictions"), 100 * (1 + u64::from(restart)));
        fetch_all(&mut rig, first..first + 50, LARGE)?;
        rig.wait_until("all old objects to be evicted", |rig| {
            rig.stat("evictions") >= evictions + 30
        })?;
        for path in [overwritten, linked, &target, &escaped]
            .into_iter()
            .chain(&strays)
        {
            assert!(path.exists(), "{path:?}");
        }
    }
    Ok(())
}

/// A small file system of its own, so that nothing else moves its free space.
struct Tmpfs(PathBuf);

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = run(Command::new("umount").arg("--lazy").arg(&self.0));
    }
}

#[test]
fn min_free_bounds_the_cache_while_evictd_is_down() -> Result<()> {
    const MIB: u64 = 1 << 20;
    let mut rig = started::<Nginx>()?;
    let cache = rig.proxy.path("cache");
    let options = "size=16m,mode=0777";
    if let Err(error) = run(Command::new("mount")
        .args(["-t", "tmpfs", "-o", options, "tmpfs"])
        .arg(&cache))
    {
        skip::because(&format!("a tmpfs cannot be mounted: {error}"));
        return Ok(());
    }
    let _mounted = Tmpfs(cache);
    rig.configure()?;
    rig.attach(&LIMITS)?;
    // nginx goes on counting the files that evictd deletes here, so a `max_size` would make it evict
    // everything. `min_free` must not.
    flood(&mut rig, 0..100)?;
    settle_full(&rig)?;
    rig.detach();
    rig.daemon.kill();

    fetch_all(&mut rig, 100..200, LARGE)?;
    assert!(rig.proxy.stored_bytes() > 10 * MIB);
    // The reload also wakes the cache manager, which would otherwise look within ten seconds.
    rig.proxy.limits = "inactive=30d min_free=12m".into();
    rig.proxy.reload()?;
    rig.wait_until("nginx to free space", |rig| {
        rig.proxy.stored_bytes() <= 4 * MIB
    })?;
    assert_eq!(
        fetch_all(&mut rig, 170..200, LARGE)?,
        30,
        "the newest objects stay"
    );
    Ok(())
}

#[test]
fn clients_behind_the_cache_lock_get_a_reply_that_the_policy_would_refuse() -> Result<()> {
    let server = "proxy_cache_lock on;";
    let mut rig = attached_with::<Nginx>(|proxy| proxy.server = server.into())?;
    flood(&mut rig, 0..20)?;
    settle_full(&rig)?;
    rig.daemon
        .run(&["policy", "size:admission=true", "--cache", "nginx"])?;
    let (awaited, fetches) = (
        Object::new(99, 2 * LARGE).delay_ms(600),
        rig.origin.fetches(),
    );
    std::thread::scope(|scope| {
        for _ in 0..5 {
            let (mut client, origin, awaited) = (rig.proxy.client(), &rig.origin, &awaited);
            scope.spawn(move || client.fetch(origin, awaited).unwrap());
        }
    });
    assert_eq!(rig.origin.fetches(), fetches + 1);
    settle(&rig)?;
    assert!(!rig.fetch(&awaited)?, "it was the victim");
    Ok(())
}

#[test]
fn an_update_in_the_background_is_no_miss() -> Result<()> {
    let server = "proxy_cache_background_update on; proxy_cache_use_stale updating;";
    let mut rig = attached_with::<Nginx>(|proxy| proxy.server = server.into())?;
    let (object, admits) = (Object::new(1, LARGE).max_age(1), rig.stat("admits"));
    let fetches = rig.origin.fetches();
    wait_until("two updates", || {
        rig.fetch(&object).is_ok() && rig.origin.fetches() >= fetches + 3
    })?;
    rig.wait_for_a_hit("nginx")?;
    assert_eq!(rig.stat("admits"), admits + 1);
    Ok(())
}

#[test]
fn the_adapter_warns_of_its_limits_when_it_starts() -> Result<()> {
    let rig = attached_with::<Nginx>(|proxy| proxy.server = "slice 1m;".into())?;
    rig.wait_for_log("a hit on a first or only slice")?;
    rig.wait_for_log("[crit] unlink() failed")
}
