# integration/packaging/build-rpm defines the macros, and has already installed the files into %%{staged}.
%global debug_package %{nil}
%global __os_install_post %{nil}
%global _build_id_links none

Name: evictd
Version: %{evictd_version}
Release: 1%{?dist}
Summary: Eviction oracle for running caching proxies
License: MIT OR Apache-2.0
Requires: systemd
# /bin/kill, with which the unit reloads.
Requires: util-linux
Requires(preun): findutils, grep, sed
Suggests: squid

%description
evictd decides which objects a caching proxy evicts. The proxy keeps its storage
and its request path, and evicts by its own rule whenever evictd is away. The
package has the daemon, a plugin for Squid, adapters for nginx and Varnish, and
a simulator that tells from an access log what each policy would save.

Installing it changes nothing in a proxy.

%install
cp -a '%{staged}/.' '%{buildroot}'

# As is the custom here, the operator enables the service.
%post
systemd-sysusers evictd.conf
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
    systemctl try-restart evictd.service 'evictd-attach-*.service' || :
fi

%preun -f %{preun_file}

%postun
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
fi

%files
%dir /etc/evictd
%config(noreplace) /etc/evictd/evictd.toml
/usr/bin/evictd
%dir /usr/lib64/squid
/usr/lib64/squid/libevictd_squid.so
/usr/lib/systemd/system/*
/usr/lib/sysusers.d/evictd.conf
/usr/share/evictd
/usr/share/bash-completion/completions/evictd
/usr/share/fish/vendor_completions.d/evictd.fish
/usr/share/zsh/site-functions/_evictd
%doc /usr/share/man/man1/*
%doc /usr/share/doc/evictd
%license /usr/share/licenses/evictd
