//! `evictd attach`.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;

use super::connect::SocketArg;
use crate::attach::nginx::{self, Nginx};
use crate::attach::squid::{self, Squid};
use crate::attach::varnish::{self, Varnish};
use crate::attach::{Proxy, Settings, govern};

/// Govern the cache of a running nginx, Varnish or Squid from outside
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  evictd attach nginx --cache-dir /var/cache/nginx --print-config
  evictd attach nginx --cache-dir /var/cache/nginx --capacity 10GiB --dry-run
  evictd attach varnish --capacity 200MiB
  evictd attach squid --cache-dir /var/spool/squid --capacity 8GiB")]
pub struct Args {
    #[command(subcommand)]
    adapter: Adapter,
}

#[derive(clap::Subcommand)]
enum Adapter {
    Nginx(NginxArgs),
    Varnish(VarnishArgs),
    Squid(SquidArgs),
}

#[derive(clap::Args)]
struct Common {
    /// The size to keep the cache within, such as 512MiB
    #[arg(long, value_name = "SIZE", value_parser = capacity)]
    #[arg(required_unless_present = "print_config")]
    capacity: Option<u64>,
    /// The share of the capacity kept free for objects that arrive before an eviction takes effect
    #[arg(long, value_name = "PERCENT", value_parser = headroom, default_value = "5%")]
    headroom: f64,
    /// The cache's name in the daemon [default: the proxy's name]
    #[arg(long, value_name = "NAME", value_parser = cache_name)]
    cache: Option<String>,
    /// Print the victims and delete nothing; the cache's default name ends in -dry-run
    #[arg(long)]
    dry_run: bool,
    /// Print what the proxy's configuration needs, and exit
    #[arg(long)]
    print_config: bool,
    #[command(flatten)]
    socket: SocketArg,
}

/// Follow nginx's log and cache directory, and evict by deleting files
#[derive(clap::Args)]
struct NginxArgs {
    /// The directory that proxy_cache_path names
    #[arg(long, value_name = "DIR")]
    cache_dir: PathBuf,
    /// The log that nginx writes for evictd
    #[arg(long, value_name = "FILE", default_value = "/var/log/nginx/evictd.log")]
    log: PathBuf,
    /// The configuration for `nginx -T` to read, if not its default
    #[arg(long, value_name = "FILE")]
    nginx_conf: Option<PathBuf>,
    /// Check nginx's configuration, and exit
    #[arg(long)]
    check: bool,
    /// Do not run `nginx -T`, which usually needs root
    #[arg(long, conflicts_with = "check")]
    skip_check: bool,
    /// Only warn of a keys_zone that is too small for the files cached now
    #[arg(long)]
    allow_small_zone: bool,
    #[command(flatten)]
    common: Common,
}

/// Follow Varnish's log, and evict by PURGE
#[derive(clap::Args)]
struct VarnishArgs {
    /// A loopback address where Varnish accepts HTTP
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:6081")]
    proxy: SocketAddr,
    /// The -n of varnishd, if it has one
    #[arg(long, value_name = "NAME")]
    instance: Option<String>,
    /// The file that holds the output of --print-config
    #[arg(long, value_name = "FILE", default_value = "/etc/varnish/evictd.vcl")]
    vcl: PathBuf,
    /// A request header besides Host that vcl_hash uses; may be repeated
    #[arg(long = "hash-header", value_name = "NAME")]
    hash_headers: Vec<String>,
    /// How long objects missing from the log may keep the cache over its capacity before they are
    /// banned
    #[arg(long, value_name = "DURATION", default_value = "10m")]
    #[arg(value_parser = humantime::parse_duration)]
    ban_after: Duration,
    #[command(flatten)]
    common: Common,
}

/// Follow the logs of a Squid that cannot load the plugin, and evict by PURGE
#[derive(clap::Args)]
struct SquidArgs {
    /// A loopback address where Squid is a forward proxy
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:3128")]
    proxy: SocketAddr,
    /// Each ufs, aufs or diskd cache_dir, in the order of squid.conf
    #[arg(
        long = "cache-dir",
        value_name = "DIR",
        default_value = "/var/spool/squid"
    )]
    cache_dirs: Vec<PathBuf>,
    /// The access log that Squid writes for evictd
    #[arg(long, value_name = "FILE", default_value = "/var/log/squid/evictd.log")]
    log: PathBuf,
    /// Squid's cache_store_log
    #[arg(long, value_name = "FILE", default_value = "/var/log/squid/store.log")]
    store_log: PathBuf,
    #[command(flatten)]
    common: Common,
}

pub fn run(args: Args) -> Result<()> {
    match args.adapter {
        Adapter::Nginx(args) => attach_nginx(args),
        Adapter::Varnish(args) => attach_varnish(args),
        Adapter::Squid(args) => attach_squid(args),
    }
}

fn attach_nginx(args: NginxArgs) -> Result<()> {
    if args.common.print_config {
        return print(&nginx::configuration(&args.cache_dir, &args.log));
    }
    if !args.skip_check {
        nginx::check(
            args.nginx_conf.as_deref(),
            &args.cache_dir,
            &args.log,
            args.common.capacity()?,
            args.allow_small_zone,
        )?;
    }
    if args.check {
        return print("nginx's configuration suits evictd\n");
    }
    args.common.govern(
        "nginx",
        &args.cache_dir,
        Nginx::attach(&args.cache_dir, &args.log)?,
    )
}

fn attach_varnish(args: VarnishArgs) -> Result<()> {
    if args.common.print_config {
        return print(&varnish::configuration()?);
    }
    let varnish = Varnish::attach(varnish::Options {
        proxy: args.proxy,
        instance: args.instance.as_deref(),
        vcl: &args.vcl,
        hash_headers: &args.hash_headers,
        capacity: args.common.capacity()?,
        ban_after: (!args.common.dry_run).then_some(args.ban_after),
    })?;
    args.common
        .govern("varnish", &args.vcl.join(args.proxy.to_string()), varnish)
}

fn attach_squid(args: SquidArgs) -> Result<()> {
    if args.common.print_config {
        return print(&squid::configuration(&args.log, &args.store_log));
    }
    let squid = Squid::attach(args.proxy, &args.cache_dirs, &args.log, &args.store_log)?;
    args.common.govern("squid", &args.store_log, squid)
}

impl Common {
    fn capacity(&self) -> Result<u64> {
        self.capacity.context("--capacity is required")
    }

    fn govern(self, proxy_name: &str, place: &Path, proxy: impl Proxy) -> Result<()> {
        let capacity = self.capacity()?;
        let budget = (capacity as f64 * (1.0 - self.headroom)) as u64;
        let suffix = if self.dry_run { "-dry-run" } else { "" };
        let cache = self
            .cache
            .unwrap_or_else(|| format!("{proxy_name}{suffix}"));
        let settings = Settings {
            socket: self.socket.socket,
            cache,
            place: place.to_owned(),
            capacity,
            budget,
            dry_run: self.dry_run,
        };
        govern(proxy, settings, &*super::stop::flag()?)
    }
}

fn print(text: &str) -> Result<()> {
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// Refuses sizes below 1 MiB, so that a forgotten unit cannot empty the cache.
fn capacity(text: &str) -> Result<u64, &'static str> {
    let bytes = text.parse::<ByteSize>().ok().map(|size| size.as_u64());
    bytes
        .filter(|&bytes| bytes >= 1 << 20)
        .ok_or("expected a size of at least 1MiB, such as 10GiB")
}

fn headroom(text: &str) -> Result<f64, &'static str> {
    let percent = text
        .strip_suffix('%')
        .and_then(|number| number.parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.0..=50.0).contains(percent));
    percent
        .map(|percent| percent / 100.0)
        .ok_or("expected 0% to 50%")
}

fn cache_name(text: &str) -> Result<String, &'static str> {
    let is_valid = evictd_protocol::is_valid_cache_name(text);
    is_valid
        .then(|| text.to_owned())
        .ok_or("expected 1 to 128 characters of A-Za-z0-9._:/@-")
}
