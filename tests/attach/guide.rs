//! The client in the guide to writing an integration, and the adapters' systemd units.

use std::fs::{self, File};
use std::process::Command;

use anyhow::Result;
use evictd_testkit::attach::{ExternalSquid, Nginx, StockProxy, Varnish};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::run;

use crate::EVICTD;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_minimal_client_evicts_as_the_policy_says() -> Result<()> {
    let daemon = Daemon::start(EVICTD, &["--policy", "lru"])?;
    let requests = daemon.path("requests");
    fs::write(&requests, "/a 40\n/$(b)] 40\n/a 40\n/bad -1\n/c 40\n")?;
    let mut client = Command::new(format!("{ROOT}/integration/minimal-client.sh"));
    let printed = run(client
        .arg(daemon.socket())
        .arg("100")
        .stdin(File::open(requests)?))?;
    assert_eq!(
        printed,
        "store /a\nstore /$(b)]\nhit /a\nstore /c\ndelete /$(b)]\n"
    );
    assert_eq!(daemon.stat("example", "bytes")?, 80);
    Ok(())
}

#[test]
fn each_unit_is_valid_and_names_the_account_that_the_tests_use() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let accounts = [
        (Nginx::NAME, Nginx::ACCOUNT),
        (Varnish::NAME, Varnish::ACCOUNT),
        (ExternalSquid::NAME, ExternalSquid::ACCOUNT),
    ];
    for (proxy, (user, group)) in accounts {
        let name = format!("evictd-attach-{proxy}.service");
        let unit = fs::read_to_string(format!("{ROOT}/systemd/{name}"))?;
        assert!(
            unit.contains(&format!("\nUser={user}\nGroup={group}\n")),
            "{name}"
        );
        let copy = folder.path().join(name);
        fs::write(&copy, unit.replace("/usr/bin/evictd", EVICTD))?;
        run(Command::new("systemd-analyze")
            .args(["verify", "--man=no", "--recursive-errors=no"])
            .arg(&copy))?;
        run(Command::new("systemd-analyze")
            .args(["security", "--offline=true", "--threshold=20"])
            .arg(&copy))?;
    }
    Ok(())
}
