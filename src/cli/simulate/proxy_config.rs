//! Takes the settings that a log cannot show from the configuration of nginx, Squid or Varnish.

use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::attach::nginx::config::{self, Directive};
use crate::attach::nginx::units;
use crate::cli::squid_config::SquidConfig;
use crate::simulate::{Kind, NGINX_INACTIVE_S, Settings};

/// Bytes of nginx's keys zone per key: one slab chunk.
const BYTES_PER_KEY: u64 = 128;
/// Squid's default for `cache_mem`.
const SQUID_MEMORY_BYTES: u64 = 256 << 20;
/// Squid's default for `maximum_object_size`.
const SQUID_MAX_OBJECT_BYTES: u64 = 4 << 20;
/// Squid's default for `maximum_object_size_in_memory`.
const SQUID_MAX_IN_MEMORY_BYTES: u64 = 512 << 10;
/// Typical bytes of a reply's headers, which Squid logs with the size but does not count towards
/// `minimum_object_size`.
const SQUID_HEADER_BYTES: u64 = 300;

/// The settings, and the capacity if the file has one. `zone` chooses among nginx's caches.
pub fn read(path: &Path, zone: Option<&str>) -> Result<(Settings, Option<u64>)> {
    let read = || {
        let text = config::read_file(path)?;
        let squid = SquidConfig::new(&text, path.parent().unwrap_or(Path::new("")));
        let squid_names = ["http_port", "https_port", "cache_mem", "cache_dir"];
        if squid_names.iter().any(|name| squid.last(name).is_some()) {
            from_squid(&squid)
        } else if squid.last("vcl").is_some() {
            Ok((from_vcl(&text), None))
        } else {
            from_nginx(&config::parse_file(path, &text)?, zone)
        }
    };
    read().with_context(|| format!("--proxy-config {}", path.display()))
}

/// Collects every directive in `all`. For each block with a `*_pass`, collects the directives in
/// force there in `locations`.
fn flatten<'a>(
    block: &'a [Directive],
    outer: &[&'a Directive],
    all: &mut Vec<&'a Directive>,
    locations: &mut Vec<Vec<&'a Directive>>,
) {
    let is_inherited = |outer: &&Directive| block.iter().all(|own| own.name != outer.name);
    let in_force: Vec<_> = outer
        .iter()
        .copied()
        .filter(is_inherited)
        .chain(block)
        .collect();
    all.extend(block);
    if block
        .iter()
        .any(|directive| directive.name.ends_with("_pass"))
    {
        locations.push(in_force.clone());
    }
    for directive in block.iter().filter(|directive| !directive.block.is_empty()) {
        flatten(&directive.block, &in_force, all, locations);
    }
}

/// nginx has each cache directive with the prefixes proxy, fastcgi, uwsgi and scgi, so directives are
/// matched by the ends of their names.
fn from_nginx(top: &[Directive], wanted: Option<&str>) -> Result<(Settings, Option<u64>)> {
    let (mut all, mut locations) = (Vec::new(), Vec::new());
    flatten(top, &[], &mut all, &mut locations);
    let zones = all.iter().filter(|it| it.name.ends_with("_cache_path"));
    let zones = zones.filter_map(|it| Some((*it, it.option("keys_zone")?.split_once(':')?)));
    let names: Vec<_> = zones.clone().map(|(_, (name, _))| name).collect();
    let mut chosen = zones.filter(|(_, (name, _))| wanted.is_none_or(|wanted| wanted == *name));
    let (zone, (name, zone_size)) = match (chosen.next(), chosen.next()) {
        (Some(zone), None) => zone,
        _ if names.is_empty() => {
            bail!("this has no proxy_cache_path of nginx, no http_port of Squid, and is no VCL")
        }
        _ => bail!(
            "name the zone that the log is of with --zone: {:?}",
            names.join(" ")
        ),
    };
    let uses_zone = |it: &&Directive| it.name.ends_with("_cache") && it.first() == name;
    let in_zone = locations
        .iter()
        .filter(|it| it.iter().any(uses_zone))
        .flatten();
    let named = |ending: &'static str| {
        (in_zone.clone().copied()).filter(move |directive| directive.name.ends_with(ending))
    };
    let number = |directive: &Directive, text: &str, unit: fn(&str) -> Option<u64>| {
        unit(text).with_context(|| format!("{}: cannot read {text:?}", directive.place))
    };
    let option = |name, unit| {
        zone.option(name)
            .map(|text| number(zone, text, unit))
            .transpose()
    };
    let min_uses = named("_cache_min_uses").map(|it| number(it, it.first(), |it| it.parse().ok()));
    let min_uses = min_uses.collect::<Result<Vec<_>>>()?;
    let covers_200 = |it: &&Directive| {
        it.args.len() == 1 || it.args.iter().any(|code| matches!(&**code, "200" | "any"))
    };
    let lifetimes = (named("_cache_valid").filter(covers_200)).map(|it| {
        number(
            it,
            it.args.last().map_or("", String::as_str),
            units::seconds,
        )
    });
    let lifetimes = lifetimes.collect::<Result<Vec<_>>>()?;
    let slices = named("slice").map(|it| number(it, it.first(), units::bytes));
    let slices = slices.collect::<Result<Vec<_>>>()?;

    let unsupported = (min_uses.iter().min() != min_uses.iter().max())
        .then_some("several values of min_uses, and the log does not show which applies");
    let settings = Settings {
        kind: Some(Kind::Nginx),
        inactive_s: Some(
            option("inactive", units::seconds)?.map_or(NGINX_INACTIVE_S, |s| s as f32),
        ),
        min_uses: (min_uses.first()).map(|uses| (*uses).try_into().unwrap_or(u32::MAX)),
        lifetime_s: lifetimes.iter().max().map(|seconds| *seconds as f32),
        keys: Some((number(zone, zone_size, units::bytes)? / BYTES_PER_KEY).max(1)),
        slice_bytes: slices.into_iter().filter(|bytes| *bytes > 0).min(),
        serves_stale: named("_cache_use_stale").any(|it| it.first() != "off"),
        unsupported: unsupported.map(String::from),
        ..Settings::default()
    };
    Ok((settings, option("max_size", units::bytes)?))
}

fn from_squid(config: &SquidConfig) -> Result<(Settings, Option<u64>)> {
    let bytes = |name: &str, default| match config.last(name) {
        Some(text) => squid_bytes(text).with_context(|| format!("cannot read {name} {text:?}")),
        None => Ok(default),
    };
    let megabytes = |directory: &str| {
        let size = directory
            .split_whitespace()
            .nth(2)
            .and_then(|it| it.parse::<u32>().ok());
        size.map(u64::from)
            .with_context(|| format!("cannot read cache_dir {directory:?}"))
    };
    let directories = config
        .all("cache_dir")
        .map(megabytes)
        .collect::<Result<Vec<_>>>()?;
    let max_object_size = bytes("maximum_object_size", SQUID_MAX_OBJECT_BYTES)?;
    let (kind, capacity, max_object_size, policy) = if directories.is_empty() {
        let in_memory = bytes("maximum_object_size_in_memory", SQUID_MAX_IN_MEMORY_BYTES)?;
        let capacity = bytes("cache_mem", SQUID_MEMORY_BYTES)?;
        (
            Kind::SquidMemory,
            capacity,
            in_memory,
            "memory_replacement_policy",
        )
    } else {
        let capacity = directories.iter().sum::<u64>() << 20;
        (
            Kind::Squid,
            capacity,
            max_object_size,
            "cache_replacement_policy",
        )
    };
    let unsupported = if config.all("cache_dir").any(|it| it.starts_with("rock")) {
        Some("a rock directory, which evictd cannot govern")
    } else if config.last(policy).is_some_and(|it| it != "lru") {
        Some("a heap policy, which evictd cannot govern")
    } else if config.last("workers").is_some_and(|it| it != "1") {
        Some("several workers, and the log does not show which served a request")
    } else {
        None
    };
    let low_percent = config
        .last("cache_swap_low")
        .filter(|_| kind == Kind::Squid);
    let fill = low_percent.map(|text| {
        let percent = text.parse::<u8>().ok().filter(|it| (1..=100).contains(it));
        percent.with_context(|| format!("cannot read cache_swap_low {text:?}"))
    });
    // A line that names ACLs applies to requests that the log does not identify, and is ignored.
    let range_offset_limit = config
        .all("range_offset_limit")
        .find_map(|text| match text {
            "none" | "-1" => Some(u64::MAX),
            _ => squid_bytes(text),
        });
    let min_object_size = Some(bytes("minimum_object_size", 0)?).filter(|bytes| *bytes > 0);
    let settings = Settings {
        kind: Some(kind),
        min_object_size: min_object_size.map(|bytes| bytes.saturating_add(SQUID_HEADER_BYTES)),
        range_offset_limit: range_offset_limit.unwrap_or(0),
        max_object_size: Some(max_object_size),
        fill: fill.transpose()?.map(|percent| f64::from(percent) / 100.0),
        unsupported: unsupported.map(String::from),
        ..Settings::default()
    };
    Ok((settings, Some(capacity)))
}

/// Takes the longest time that the code sets each variable to, whatever the conditions around it.
fn from_vcl(text: &str) -> Settings {
    let mut parts = text.split("/*");
    let start = parts.next().unwrap_or_default();
    // A `/*` without an end is part of a string, such as a URL pattern.
    let text: String = parts.fold(start.into(), |text, part| {
        text + part.split_once("*/").map_or(part, |(_, code)| code)
    });
    let code = text
        .split(['\n', '\r'])
        .filter_map(|line| line.split('#').next()?.split("//").next());
    let statements = code.flat_map(|line| line.split([';', '{', '}']));
    let statements: Vec<String> = statements
        .map(|it| it.split_whitespace().collect())
        .collect();
    let times = |variable: &str| {
        let start = format!("setberesp.{variable}=");
        let values = (statements.iter()).filter_map(move |it| it.strip_prefix(&start));
        values.filter_map(|it| Some(humantime::parse_duration(it).ok()?.as_secs_f32()))
    };
    Settings {
        kind: Some(Kind::Varnish),
        lifetime_s: times("ttl").reduce(f32::max),
        grace_s: times("grace").reduce(f32::max),
        keep_s: times("keep").reduce(f32::max),
        has_esi: statements.iter().any(|it| it == "setberesp.do_esi=true"),
        ..Settings::default()
    }
}

/// `512 KB`, `1.5GB` or `100 bytes`.
fn squid_bytes(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let units = ["bytes", "KB", "MB", "GB"];
    let power = (units.iter()).position(|it| unit.is_empty() || it.eq_ignore_ascii_case(unit))?;
    let number = number.trim().parse::<f64>().ok().filter(|it| *it >= 0.0)?;
    Some((number * 1024f64.powi(power as i32)) as u64)
}
