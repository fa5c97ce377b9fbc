//! `make install`

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::{installed, make_install, run};

#[test]
fn files_go_under_destdir_and_name_the_prefix_alone() {
    let destdir = installed("/opt/oracle");
    let root = destdir.path().join("opt/oracle");
    assert!(run(Command::new(root.join("bin/evictd")).arg("--version")).starts_with("evictd "));
    assert!(root.join("lib/squid/libevictd_squid.so").is_file());
    for (file, line) in [
        (
            "lib/systemd/system/evictd.service",
            "ExecStart=/opt/oracle/bin/evictd serve",
        ),
        (
            "lib/systemd/system/evictd-attach-nginx.service",
            "ExecStart=/opt/oracle/bin/evictd attach",
        ),
        (
            "share/evictd/squid/evictd.conf",
            "loadable_modules /opt/oracle/lib/squid/libevictd_squid.so",
        ),
        ("lib/sysusers.d/evictd.conf", "u evictd"),
        ("share/man/man1/evictd-simulate.1", "oracleGeneral"),
        ("share/bash-completion/completions/evictd", "simulate"),
        ("share/zsh/site-functions/_evictd", "simulate"),
        ("share/fish/vendor_completions.d/evictd.fish", "simulate"),
        ("share/doc/evictd/docs/install.md", "make deb"),
    ] {
        assert!(
            fs::read_to_string(root.join(file)).unwrap().contains(line),
            "{file}"
        );
    }
}

#[test]
fn installing_again_keeps_the_operators_configuration() {
    let destdir = installed("/usr/local");
    let config = destdir.path().join("etc/evictd/evictd.toml");
    assert!(config.is_file());
    fs::write(&config, "policy = \"lru\"").unwrap();
    run(&mut make_install(destdir.path(), Path::new("/usr/local")));
    assert_eq!(fs::read_to_string(config).unwrap(), "policy = \"lru\"");
}

#[test]
fn a_prefix_that_units_cannot_name_is_refused_before_anything_is_written() {
    let destdir = tempfile::tempdir().unwrap();
    for prefix in ["relative", "/two words"] {
        let output = make_install(destdir.path(), Path::new(prefix))
            .output()
            .unwrap();
        assert!(
            !output.status.success()
                && String::from_utf8_lossy(&output.stderr).contains("PREFIX must be")
        );
    }
    assert_eq!(fs::read_dir(destdir).unwrap().count(), 0);
}

#[test]
fn debians_apparmor_profile_for_squid_compiles_with_the_rules() {
    let destdir = installed("/usr");
    let base = destdir.path().join("etc/apparmor.d");
    run(Command::new("cp")
        .args(["-rn", "/etc/apparmor.d/."])
        .arg(&base));
    fs::write(
        base.join("local/usr.sbin.squid"),
        "include if exists <abstractions/evictd-squid>\n",
    )
    .unwrap();
    let parse = |action: &str| {
        let mut parser = Command::new("/sbin/apparmor_parser");
        // On standard input, since the parser passes over a file that Debian has disabled.
        parser.stdin(fs::File::open(base.join("usr.sbin.squid")).unwrap());
        run(parser.args([action, "--skip-cache", "--base"]).arg(&base))
    };
    assert!(parse("--preprocess").contains("run/evictd/evictd.sock rw"));
    parse("--skip-kernel-load");
}
