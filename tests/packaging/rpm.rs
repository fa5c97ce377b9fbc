//! The package for RHEL, as far as it can be looked at without one.

use std::fs;
use std::process::Command;

use crate::{build, repository, run};

#[test]
fn the_rpm_has_rhels_paths_and_users_and_its_removal_detaches_squid() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path();
    let printed = run(
        Command::new(repository().join("integration/packaging/build-rpm"))
            .arg(build())
            .arg(root),
    );
    let package = printed.lines().find(|line| line.ends_with(".rpm")).unwrap();
    let query = |format: &str| {
        run(Command::new("rpm")
            .arg("--dbpath")
            .arg(root.join("db"))
            .args(["--query", "--package", package, "--queryformat", format]))
    };
    assert_eq!(query("%{ARCH}"), std::env::consts::ARCH);
    assert!(query("[%{REQUIRES} ]").contains("libc.so.6"));

    run(Command::new("sh").current_dir(root).args([
        "-c",
        r#"rpm2archive - <"$0" | tar --extract --gzip"#,
        package,
    ]));
    let plugin = "/usr/lib64/squid/libevictd_squid.so";
    assert!(root.join(&plugin[1..]).is_file() && !root.join("etc/apparmor.d").exists());
    let read = |file: &str| fs::read_to_string(root.join(file)).unwrap();
    for (file, line) in [
        ("usr/share/evictd/squid/evictd.conf", plugin),
        ("usr/lib/sysusers.d/evictd.conf", "\nm squid evictd\n"),
        (
            "usr/lib/systemd/system/evictd-attach-squid.service",
            "\nUser=squid\nGroup=squid\n",
        ),
        (
            "usr/lib/systemd/system/evictd-attach-nginx.service",
            "\nUser=nginx\nGroup=nginx\n",
        ),
    ] {
        assert!(read(file).contains(line), "{file}");
    }

    let before = format!("loadable_modules {plugin}\n");
    fs::create_dir(root.join("etc/squid")).unwrap();
    fs::write(root.join("etc/squid/squid.conf"), &before).unwrap();
    let remove = |versions_left: &str| {
        run(Command::new("sh")
            .args(["-c", &query("%{PREUN}"), "preun", versions_left])
            .env("DPKG_ROOT", root));
        read("etc/squid/squid.conf")
    };
    assert_eq!(remove("1"), before);
    assert_eq!(remove("0"), format!("# evictd was removed: {before}"));
}
