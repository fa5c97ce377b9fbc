//! Tests specific to Squid without the plugin.

use std::fs::{self, File};
use std::io::Write;

use anyhow::Result;
use evictd_testkit::attach::{ExternalSquid, StockProxy};
use evictd_testkit::process::{Signal, status_number};

use crate::{BUDGET, LARGE, LIMITS, attached, fetch_all, flood, settle, settle_full, started};

#[test]
fn a_squid_that_forbids_purging_is_refused() -> Result<()> {
    let mut rig = started::<ExternalSquid>()?;
    rig.proxy
        .0
        .add_setting("acl forbidden method PURGE\nhttp_access deny forbidden");
    rig.configure()?;
    let complaint = rig.refusal(&LIMITS)?;
    assert!(
        complaint.contains("status 403") && complaint.contains("--print-config"),
        "{complaint}"
    );
    Ok(())
}

#[test]
fn the_doctor_does_not_prescribe_the_plugin_on_top_of_the_adapter() -> Result<()> {
    let rig = attached::<ExternalSquid>()?;
    let master = status_number(rig.proxy.pid()?, "PPid")?.to_string();
    let said = rig.daemon.run(&["doctor", "--squid-pid", &master])?;
    assert!(
        said.contains("`evictd attach squid` is connected") && !said.contains("not loaded"),
        "{said}"
    );
    Ok(())
}

#[test]
fn victims_are_kept_while_squid_is_down_and_evicted_when_it_is_back() -> Result<()> {
    let mut rig = attached::<ExternalSquid>()?;
    rig.adapter()?.signal(Signal::STOP)?;
    fetch_all(&mut rig, 0..30, LARGE)?;
    rig.proxy.0.stop()?;
    rig.adapter()?.signal(Signal::CONT)?;
    rig.wait_for_log("cannot evict")?;
    rig.wait_until("all to be known still", |rig| {
        rig.stat("bytes") == rig.proxy.stored_bytes()
    })?;
    assert!(rig.proxy.stored_bytes() > BUDGET);

    rig.proxy.0.launch()?;
    settle_full(&rig)
}

#[test]
fn garbage_in_the_logs_and_their_truncation_lose_no_object() -> Result<()> {
    let mut rig = attached::<ExternalSquid>()?;
    let [access_log, store_log] =
        ["evictd.log", "store.log"].map(|name| rig.proxy.0.dir().join(name));
    for log in [&access_log, &store_log] {
        let lines = b"TCP_HIT - a b\rPOLICY fifo\nTCP_MISS NaN \xff\n1 SWAPOUT 99 FFFFFFFF 0\n\0\n";
        File::options()
            .append(true)
            .open(log)?
            .write_all(&[lines.as_slice(), &[b'x'; 1 << 20], b"\n"].concat())?;
    }
    rig.wait_for_log("skipping")?;
    flood(&mut rig, 0..8)?;
    settle(&rig)?;

    rig.adapter()?.signal(Signal::STOP)?;
    fetch_all(&mut rig, 100..130, LARGE)?;
    fs::write(&store_log, "")?;
    rig.adapter()?.signal(Signal::CONT)?;
    settle_full(&rig)?;
    assert_eq!(rig.stat("rejected"), 0);
    Ok(())
}
