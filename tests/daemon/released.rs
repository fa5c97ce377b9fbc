//! The Squid plugin of release 0.1.0 (commit 4fdd4c2), which a Squid keeps until it restarts.
//!
//! The fixture records the traffic between that plugin, in Debian 12's Squid, and that release's
//! daemon under `lru`: both caches, before and after an outage. A blank line separates the
//! connections.

use std::collections::HashSet;

use anyhow::Result;
use evictd_testkit::daemon::Daemon;

use crate::serve;
use crate::wire::Wire;

const SESSION: &str = include_str!("fixtures/v1-squid.session");

/// Replays the plugin's lines. Returns each recorded reply, paired with this daemon's.
fn replay(daemon: &Daemon) -> Vec<(&'static str, String)> {
    let mut replies = Vec::new();
    for connection in SESSION.split("\n\n") {
        let mut wire = Wire::to(daemon);
        for line in connection.lines() {
            match line.split_at(2) {
                ("> ", said) => wire.send(format!("{said}\n")),
                (_, recorded) => replies.push((recorded, wire.line())),
            }
        }
        assert_eq!(wire.finish(), [""; 0], "no warning is left over");
    }
    replies
}

#[test]
fn under_lru_the_old_plugin_gets_the_very_same_replies() -> Result<()> {
    for (recorded, reply) in replay(&serve(&["--policy", "lru"])?) {
        assert_eq!(reply, recorded);
    }
    Ok(())
}

#[test]
fn under_the_default_policy_it_gets_victims_as_it_spells_them() -> Result<()> {
    let daemon = serve(&[])?;
    let keys: HashSet<_> = (SESSION.lines())
        .filter_map(|line| {
            line.strip_prefix("> ADMIT ")
                .or(line.strip_prefix("> HAVE "))
        })
        .filter_map(|arguments| arguments.split(' ').next())
        .collect();
    for (recorded, reply) in replay(&daemon) {
        if recorded.starts_with("VICTIMS") {
            let victims: Vec<_> = reply.split(' ').skip(3).collect();
            assert!(
                reply.starts_with("VICTIMS") && !victims.is_empty(),
                "{reply}"
            );
            assert!(victims.iter().all(|key| keys.contains(key)), "{reply}");
        } else {
            assert_eq!(reply, recorded);
        }
    }
    assert_eq!(daemon.caches()?, ["squid:disk0", "squid:memory"]);
    for cache in daemon.caches()? {
        assert_eq!(daemon.stat(&cache, "rejected")?, 0);
        assert!(daemon.stat(&cache, "fallbacks")? > 0);
    }
    Ok(())
}
