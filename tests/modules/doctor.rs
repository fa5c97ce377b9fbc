//! `evictd doctor` beside a real nginx and a real Varnish.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::process::Command;

use evictd_testkit::attach::{Nginx, StockProxy, Varnish};
use evictd_testkit::process::run;

use crate::*;

/// The doctor's output for this daemon and this proxy alone, and whether it succeeded.
fn examine<P: ModuleHost>(rig: &Rig<P>) -> Result<(String, bool)> {
    let only = format!("--{}-pid={}", P::NAME, rig.proxy.processes()?[0]);
    let output = rig.daemon.command().args(["doctor", &only]).output()?;
    Ok((String::from_utf8(output.stdout)?, output.status.success()))
}

#[track_caller]
fn assert_says<P: ModuleHost>(rig: &Rig<P>, words: &str, is_content: bool) -> Result<()> {
    let verdict = examine(rig)?;
    assert!(verdict.0.contains(words), "no {words:?} in:\n{}", verdict.0);
    assert_eq!(verdict.1, is_content, "{}", verdict.0);
    Ok(())
}

fn leads_from_a_stock_proxy_to_an_attached_one<P: ModuleHost>(user: &str) -> Result<()> {
    let mut rig = stock::<P>()?;
    rig.daemon.launch()?;
    assert_says(&rig, "has not loaded the module", false)?;

    // Only a proxy that root started changes to another user.
    if rustix::process::geteuid().is_root() {
        let socket = rig.daemon.socket();
        fs::set_permissions(&socket, Permissions::from_mode(0o660))?;
        assert_says(&rig, "start evictd with --socket-group", false)?;
        chown(&socket, None, Some(1))?;
        rig.load_module()?;
        rig.wait_for_log("Permission denied")?;
        // nginx leaves out warnings by default.
        let is_shown = |line: &str| line.contains("[error]") || line.contains("WARNING");
        let log = rig.proxy.log();
        assert!(
            log.lines()
                .any(|line| line.contains("Permission denied") && is_shown(line)),
            "{log}"
        );
        assert_says(&rig, &format!("user {user} may not open"), false)?;
        let entry = format!("user:{user}:rw");
        run(Command::new("setfacl").args(["-m", &entry]).arg(&socket))?;
    } else {
        rig.load_module()?;
    }
    rig.wait_for_mode("govern")?;
    assert_says(&rig, "ok    the module is loaded and connected", true)?;

    rig.set_mode("off")?;
    assert_says(&rig, "warn  the module is switched off by", true)?;
    rig.set_mode("wacth")?;
    assert_says(&rig, "evictd.mode is not understood", false)
}

#[test]
fn it_leads_from_a_stock_nginx_to_an_attached_one() -> Result<()> {
    leads_from_a_stock_proxy_to_an_attached_one::<Nginx>("www-data")
}

#[test]
fn it_leads_from_a_stock_varnish_to_an_attached_one() -> Result<()> {
    leads_from_a_stock_proxy_to_an_attached_one::<Varnish>("vcache")
}

#[test]
fn it_quotes_why_nginx_is_not_connected_and_notices_an_upgraded_module() -> Result<()> {
    let mut rig = stock::<Nginx>()?;
    rig.daemon.launch()?;
    let library = rig.proxy.path(Nginx::LIBRARY);
    fs::copy(
        std::path::Path::new(EVICTD).with_file_name(Nginx::LIBRARY),
        &library,
    )?;
    let elsewhere = rig.proxy.path("elsewhere.sock");
    rig.proxy.main = format!("env EVICTD_SOCKET={};", elsewhere.display());
    rig.proxy.load_module(&library)?;
    rig.wait_for_log("cannot connect")?;
    assert_says(
        &rig,
        "its error log says: nginx:main: cannot connect",
        false,
    )?;
    fs::remove_file(&library)?;
    assert_says(&rig, "has been replaced since it was loaded", false)?;

    let not_nginx = format!("--nginx-pid={}", rig.proxy.pid()? + 1);
    assert!(rig.daemon.run(&["doctor", &not_nginx]).is_err());
    Ok(())
}
