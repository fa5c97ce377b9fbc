//! The Debian package.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use crate::{build, repository, run};

#[test]
fn the_package_passes_lintian_and_has_everything_but_nothing_in_squids_configuration() {
    let output = tempfile::tempdir().unwrap();
    let printed = run(
        Command::new(repository().join("integration/packaging/build-deb"))
            .arg(build())
            .arg(output.path()),
    );
    let package = printed.lines().find(|line| line.ends_with(".deb")).unwrap();
    let contents = run(Command::new("dpkg-deb").args(["--contents", package]));
    for path in [
        "./usr/bin/evictd",
        "./usr/lib/squid/libevictd_squid.so",
        "./usr/share/evictd/squid/evictd.conf",
        "./usr/share/evictd/monitoring/alerts.yml",
        "./usr/share/evictd/monitoring/dashboard.json",
        "/lib/systemd/system/evictd.socket",
        "./usr/share/man/man1/evictd.1.gz",
        "./usr/share/zsh/vendor-completions/_evictd",
        "./usr/share/doc/evictd/copyright",
    ] {
        assert!(contents.lines().any(|line| line.ends_with(path)), "{path}");
    }
    assert!(
        !contents.contains("./etc/squid")
            && contents.lines().all(|line| line.contains(" root/root "))
    );
    assert!(run(Command::new("dpkg-deb").args(["--field", package, "Depends"])).contains("libc6"));
    assert_eq!(
        run(Command::new("dpkg-deb").args(["--field", package, "Architecture"])),
        run(Command::new("dpkg").arg("--print-architecture"))
    );
    let conffiles = run(Command::new("dpkg-deb").args(["--info", package, "conffiles"]));
    assert_eq!(
        conffiles,
        "/etc/apparmor.d/abstractions/evictd-squid\n/etc/evictd/evictd.toml\n"
    );
    run(Command::new("lintian").args(["--fail-on", "error", package]));
}

#[test]
fn removal_takes_every_mention_of_the_plugin_out_of_squids_configuration_and_an_upgrade_none() {
    let plugin = "/usr/lib/squid/libevictd_squid.so";
    let root = tempfile::tempdir().unwrap();
    let squid = root.path().join("etc/squid");
    fs::create_dir_all(squid.join("conf.d")).unwrap();
    let link = squid.join("conf.d/evictd.conf");
    symlink("/usr/share/evictd/squid/evictd.conf", &link).unwrap();
    let before = format!(
        "http_port 3128\n\
         loadable_modules {plugin}\n\
         loadable_modules /a.so {plugin} /b.so\n\
         # loadable_modules {plugin}\n\
         include /usr/share/evictd/squid/evictd.conf\n"
    );
    fs::write(squid.join("squid.conf"), &before).unwrap();
    let prerm = |action: &str| {
        run(
            Command::new(repository().join("integration/packaging/debian/prerm"))
                .arg(action)
                .env("DPKG_ROOT", root.path()),
        );
        (
            link.is_symlink(),
            fs::read_to_string(squid.join("squid.conf")).unwrap(),
        )
    };

    assert_eq!(prerm("upgrade"), (true, before));
    let after = format!(
        "http_port 3128\n\
         # evictd was removed: loadable_modules {plugin}\n\
         loadable_modules /a.so /b.so\n\
         # loadable_modules {plugin}\n\
         # evictd was removed: include /usr/share/evictd/squid/evictd.conf\n"
    );
    assert_eq!(prerm("remove"), (false, after));
}
