//! The modules' Debian packages.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use evictd_testkit::attach::Varnish;
use evictd_testkit::process::run;

use crate::EVICTD;

fn script(name: &str) -> Command {
    Command::new(
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("integration/packaging/modules/{name}")),
    )
}

fn pack(proxy: &str, build: &Path, output: &Path) -> Result<PathBuf> {
    let printed = run(script("build-deb").arg(proxy).args([build, output]))?;
    Ok(printed.trim().into())
}

/// The package has `files`, changes no configuration, depends on what the proxy provides, and passes
/// lintian.
fn assert_packed(proxy: &str, proxy_package: &str, abi: &str, files: &[&str]) -> Result<()> {
    let output = tempfile::tempdir()?;
    let package = pack(proxy, Path::new(EVICTD).parent().unwrap(), output.path())?;
    let contents = run(Command::new("dpkg-deb").arg("--contents").arg(&package))?;
    for file in files {
        assert!(contents.lines().any(|line| line.ends_with(file)), "{file}");
    }
    assert!(!contents.contains("./etc/"), "{contents}");

    let depends = run(Command::new("dpkg-deb")
        .arg("-f")
        .arg(&package)
        .arg("Depends"))?;
    let provides =
        run(Command::new("dpkg-query").args(["-W", "-f", "${Provides}", proxy_package]))?;
    let provided = provides.split(", ").find(|name| name.starts_with(abi));
    let provided = provided.and_then(|name| name.split(' ').next());
    let depends: Vec<_> = depends.trim().split(", ").collect();
    assert!(depends.contains(&provided.expect(abi)), "{depends:?}");
    run(Command::new("lintian").arg("--fail-on=error").arg(&package))?;
    Ok(())
}

#[test]
fn the_nginx_package_is_tied_to_the_abi_of_nginx() -> Result<()> {
    let files = [
        "./usr/lib/nginx/modules/libevictd_nginx.so",
        "./usr/share/nginx/modules-available/mod-evictd.conf",
        "./usr/lib/sysusers.d/libnginx-mod-evictd.conf",
    ];
    assert_packed("nginx", "nginx", "nginx-abi-", &files)
}

#[test]
fn the_varnish_package_is_tied_to_the_abi_of_varnish() -> Result<()> {
    let (package, abi) = match Varnish::is_vinyl() {
        true => ("vinyl-cache", "vinylabi-strict-"),
        false => ("varnish", "varnishabi-strict-"),
    };
    let files = [
        &format!("/{package}/vmods/libvmod_evictd.so"),
        &format!("./usr/share/{package}/vcl/evictd-vmod.vcl"),
        "/lib/systemd/system/evictd.socket.d/varnish.conf",
    ];
    assert_packed("varnish", package, abi, &files)
}

#[test]
fn a_module_that_the_proxy_does_not_load_is_not_packed() -> Result<()> {
    let build = tempfile::tempdir()?;
    for (proxy, file) in [
        ("nginx", "libevictd_nginx.so"),
        ("varnish", "libvmod_evictd.so"),
    ] {
        fs::write(build.path().join(file), "of another build")?;
        let error = pack(proxy, build.path(), build.path()).unwrap_err();
        assert!(
            error.to_string().contains("does not load the module"),
            "{error}"
        );
    }
    Ok(())
}

/// A proxy's configuration file after `prerm` has edited it. An upgrade must leave the file alone.
fn after_removal(root: &Path, proxy: &str, before: &str) -> Result<String> {
    let file = root.join(format!("etc/{proxy}/main"));
    fs::create_dir_all(file.with_file_name(""))?;
    fs::write(&file, before)?;
    let prerm = |action| -> Result<String> {
        run(script(&format!("{proxy}.prerm"))
            .arg(action)
            .env("DPKG_ROOT", root))?;
        Ok(fs::read_to_string(&file)?)
    };
    assert_eq!(prerm("upgrade")?, before);
    prerm("remove")
}

#[test]
fn removal_takes_every_mention_of_the_module_out_of_nginxs_configuration() -> Result<()> {
    let root = tempfile::tempdir()?;
    let link = root.path().join("etc/nginx/modules-enabled/50-evictd.conf");
    fs::create_dir_all(link.with_file_name(""))?;
    symlink("/usr/share/nginx/modules-available/mod-evictd.conf", &link)?;
    let before = "load_module modules/libevictd_nginx.so; # why\n\
        user www-data; load_module \"/usr/lib/nginx/modules/libevictd_nginx.so\"; events {}\n\
        # load_module modules/libevictd_nginx.so;\n\
        load_module modules/other.so;\n\
        include /usr/share/nginx/modules-available/mod-evictd.conf;\n";
    let after = "# evictd was removed: load_module modules/libevictd_nginx.so; # why\n\
        user www-data;  events {}\n\
        # load_module modules/libevictd_nginx.so;\n\
        load_module modules/other.so;\n\
        # evictd was removed: include /usr/share/nginx/modules-available/mod-evictd.conf;\n";
    assert_eq!(after_removal(root.path(), "nginx", before)?, after);
    assert!(!link.is_symlink());
    Ok(())
}

#[test]
fn removal_takes_the_include_out_of_the_vcl() -> Result<()> {
    let root = tempfile::tempdir()?;
    let before = "vcl 4.1; include \"evictd-vmod.vcl\";\n\
        include \"/usr/share/varnish/vcl/evictd-vmod.vcl\";\n\
        include \"other.vcl\";\n";
    let after = "vcl 4.1; \n\
        # evictd was removed: include \"/usr/share/varnish/vcl/evictd-vmod.vcl\";\n\
        include \"other.vcl\";\n";
    assert_eq!(after_removal(root.path(), "varnish", before)?, after);
    Ok(())
}
