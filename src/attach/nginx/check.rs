//! Finds the settings of nginx that would conflict with the adapter, or hide events from it.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use super::config::{self, Directive};
use super::units::{self, DAY_SECONDS};
use super::{files, log};
use crate::attach::walk::{Entry, Walk};

/// Equal to the key that nginx makes up for a plain `proxy_pass http://upstream;`.
pub const DEFAULT_KEY: &str = "http://$proxy_host$request_uri";
/// The smallest acceptable keys zone, in keys per object. nginx keeps the keys of files that the
/// adapter has deleted.
const LEAST_KEYS_PER_OBJECT: u64 = 2;
/// The size of keys zone to recommend, in keys per object.
const ADVISED_KEYS_PER_OBJECT: u64 = 4;
/// nginx's documentation gives about 8,000 keys per megabyte.
const ZONE_BYTES_PER_KEY: u64 = 131;
/// The object size assumed for a cache that has no slices, and too few files to measure.
const USUAL_OBJECT_BYTES: u64 = 32 * 1024;

/// What the keys zone has to hold.
#[derive(Clone, Copy)]
struct ZoneNeed {
    capacity: u64,
    mean_file_size: Option<u64>,
    only_warn: bool,
}

/// Runs `nginx -T`, and fails with a list of the settings that must change.
pub fn check(
    nginx_conf: Option<&Path>,
    cache_dir: &Path,
    log: &Path,
    capacity: u64,
    allow_small_zone: bool,
) -> Result<()> {
    let mut command = Command::new(if Path::new("/usr/sbin/nginx").exists() {
        "/usr/sbin/nginx"
    } else {
        "nginx"
    });
    command.args(["-T", "-q"]);
    if let Some(path) = nginx_conf {
        command.arg("-c").arg(std::path::absolute(path)?);
    }
    let output = command.output().context("cannot run `nginx -T`")?;
    ensure!(
        output.status.success(),
        "`nginx -T` failed. If it needs root, run with --check as root, then with --skip-check as nginx's user:\n{}",
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    let need = ZoneNeed {
        capacity,
        mean_file_size: mean_file_size(cache_dir),
        only_warn: allow_small_zone,
    };
    let problems = review(
        &config::parse(&String::from_utf8_lossy(&output.stdout))?,
        cache_dir,
        log,
        need,
    )?;
    ensure!(
        problems.is_empty(),
        "nginx's configuration has to change:\n  {}",
        Vec::from_iter(problems).join("\n  ")
    );
    Ok(())
}

/// The mean size of about the first thousand files. `None` if there are fewer than a hundred.
fn mean_file_size(cache_dir: &Path) -> Option<u64> {
    let root = cache_dir.canonicalize().ok()?;
    let (mut walk, mut count, mut bytes) = (Walk::default(), 0, 0u64);
    walk.add(root.clone());
    while count < 1000 && !walk.is_done() {
        let measure = |entry: Entry<'_>| {
            if let Entry::File { directory, name } = entry
                && let Some(Ok(file)) =
                    files::id_of(name).map(|id| files::read(&root, directory, id))
            {
                (count, bytes) = (count + 1, bytes.saturating_add(file.size));
            }
            Ok(())
        };
        walk.step(measure).ok()?;
    }
    (count >= 100).then(|| bytes / count)
}

fn review(
    top: &[Directive],
    cache_dir: &Path,
    log: &Path,
    need: ZoneNeed,
) -> Result<BTreeSet<String>> {
    let http = &top
        .iter()
        .find(|directive| directive.name == "http")
        .context("nginx has no http block")?
        .block;
    let found = http.iter().find_map(|directive| {
        let module = directive.name.strip_suffix("_cache_path")?;
        is_same_path(directive.first(), cache_dir).then_some((module, directive))
    });
    let Some((module, cache_path)) = found else {
        bail!(
            "no proxy_cache_path of nginx's configuration names {}",
            cache_dir.display()
        );
    };
    let keys_zone = cache_path
        .option("keys_zone")
        .and_then(|value| value.split_once(':'));
    let (zone, zone_size) =
        keys_zone.with_context(|| format!("{}: no keys_zone", cache_path.place))?;
    let mut review = Review {
        http,
        module,
        zone,
        log,
        users: 0,
        smallest_file: u64::MAX,
        has_slices: false,
        problems: BTreeSet::new(),
    };
    review.descend(&mut vec![http]);
    review.limits(cache_path, zone_size, need);
    if review.users == 0 {
        review.refuse(
            cache_path,
            format!("no location uses this cache: add `{module}_cache {zone};`"),
        );
    }
    Ok(review.problems)
}

struct Review<'a> {
    http: &'a [Directive],
    /// `proxy`, `fastcgi`, `uwsgi` or `scgi`.
    module: &'a str,
    zone: &'a str,
    log: &'a Path,
    users: usize,
    /// The smallest typical file size among the locations.
    smallest_file: u64,
    has_slices: bool,
    problems: BTreeSet<String>,
}

impl<'a> Review<'a> {
    fn refuse(&mut self, at: &Directive, advice: impl std::fmt::Display) {
        self.problems.insert(format!("{}: {advice}", at.place));
    }

    fn limits(&mut self, cache_path: &Directive, zone_size: &str, need: ZoneNeed) {
        let objects = need.capacity / need.mean_file_size.unwrap_or(self.smallest_file).max(1);
        if cache_path.option("max_size").is_some() {
            self.refuse(cache_path, "remove max_size: nginx goes on counting files that evictd has deleted, and would empty the cache");
        }
        let room_for = |keys| objects.saturating_mul(keys * ZONE_BYTES_PER_KEY);
        if units::bytes(zone_size).is_some_and(|size| size < room_for(LEAST_KEYS_PER_OBJECT)) {
            let (zone, megabytes) = (
                self.zone,
                room_for(ADVISED_KEYS_PER_OBJECT).div_ceil(1 << 20),
            );
            let advice = format!(
                "set keys_zone={zone}:{megabytes}m or more: it must hold about {objects} objects and the keys of evicted ones"
            );
            if need.only_warn {
                tracing::warn!("{}: {advice}", cache_path.place);
            } else {
                self.refuse(cache_path, advice);
            }
        }
        if units::seconds(cache_path.option("inactive").unwrap_or("10m"))
            .is_some_and(|time| time < DAY_SECONDS)
        {
            self.refuse(
                cache_path,
                "set inactive=1d or more: nginx would delete objects that evictd keeps",
            );
        }
        tracing::info!(
            "{}: once keys_zone is full or `inactive` has passed, nginx logs a harmless `[crit] unlink() failed` \
             for each file that this adapter evicted; evictd's nginx module causes none",
            cache_path.place
        );
        if cache_path.option("min_free").is_none() {
            tracing::warn!(
                "{}: without min_free, nothing bounds the cache while this adapter is down",
                cache_path.place
            );
        }
    }

    /// `scopes` are the blocks from `http` down to the present one.
    fn descend(&mut self, scopes: &mut Vec<&'a [Directive]>) {
        let (block, module) = (scopes[scopes.len() - 1], self.module);
        let cache = in_force(scopes, &format!("{module}_cache"))
            .first()
            .map(|cache| cache.first());
        let may_be_ours = cache.is_some_and(|zone| zone == self.zone || zone.contains('$'));
        for directive in block {
            if may_be_ours && directive.name == format!("{module}_pass") {
                self.location(directive, scopes);
            }
            scopes.push(&directive.block);
            if !directive.block.is_empty() {
                self.descend(scopes);
            }
            scopes.pop();
        }
    }

    fn location(&mut self, pass: &Directive, scopes: &[&'a [Directive]]) {
        self.users += 1;
        let slice = in_force(scopes, "slice").first().copied();
        let slice_bytes = slice
            .and_then(|slice| units::bytes(slice.first()))
            .filter(|&bytes| bytes > 0);
        self.smallest_file = self
            .smallest_file
            .min(slice_bytes.unwrap_or(USUAL_OBJECT_BYTES));
        if let Some(slice) = slice.filter(|_| slice_bytes.is_some())
            && !std::mem::replace(&mut self.has_slices, true)
        {
            tracing::warn!(
                "{}: with slice, nginx logs a hit on a first or only slice under another key, so such hits are \
                 lost; evictd's nginx module counts them",
                slice.place
            );
        }
        if let Some(setting) = in_force(scopes, "open_file_cache")
            .iter()
            .find(|setting| setting.first() != "off")
        {
            self.refuse(setting, "set `open_file_cache off;` where the cache is used: deleted files would go on being served");
        }
        let key_name = format!("{}_cache_key", self.module);
        let Some(key) = in_force(scopes, &key_name).first().map(|key| key.first()) else {
            let advice = format!(
                "set {key_name} here, so that the log can repeat it; \"{DEFAULT_KEY}\" keeps the files of a plain proxy_pass"
            );
            return self.refuse(pass, advice);
        };
        let logs = in_force(scopes, "access_log");
        let Some(log) = logs.iter().find(|log| is_same_path(log.first(), self.log)) else {
            let path = self.log.display();
            let advice = format!(
                "add `access_log {path} evictd buffer=64k flush=20ms;` here: a block with an access_log of its own inherits none"
            );
            return self.refuse(logs.first().copied().unwrap_or(pass), advice);
        };
        if log.args.iter().skip(2).any(|arg| arg.starts_with("gzip")) {
            self.refuse(log, "remove gzip from this log");
        } else if log.option("buffer").is_some() && log.option("flush").is_none() {
            self.refuse(
                log,
                "add flush=20ms to this log: hits would wait in its buffer",
            );
        }
        let wanted = format!("{}{key}", log::FIELDS);
        let is_wanted = |format: &Directive| match format.args.as_slice() {
            [name, escape, pieces @ ..] => {
                Some(name) == log.args.get(1)
                    && escape == "escape=json"
                    && [log::FIELDS, log::FIELDS_WITHOUT_BYTES]
                        .contains(&pieces.concat().strip_suffix(key).unwrap_or_default())
            }
            _ => false,
        };
        if !self
            .http
            .iter()
            .any(|format| format.name == "log_format" && is_wanted(format))
        {
            self.refuse(
                log,
                format!(
                    "this log needs a log_format with escape=json {}",
                    config::quote(&wanted)
                ),
            );
        }
    }
}

/// The directives of this name in the innermost block that has any.
fn in_force<'a>(scopes: &[&'a [Directive]], name: &str) -> Vec<&'a Directive> {
    let named = |block: &&'a [Directive]| {
        block
            .iter()
            .filter(|directive| directive.name == name)
            .collect::<Vec<_>>()
    };
    scopes
        .iter()
        .rev()
        .map(named)
        .find(|found| !found.is_empty())
        .unwrap_or_default()
}

/// A relative path is matched as a suffix, because it starts at nginx's prefix, which the dump
/// omits.
fn is_same_path(configured: &str, given: &Path) -> bool {
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let configured = Path::new(configured);
    if configured.is_relative() {
        given.ends_with(configured)
    } else {
        real(configured) == real(given)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = "# configuration file /n.conf:\nhttp {
        proxy_cache_path /c keys_zone=z:10m inactive=1w min_free=1g;
        log_format e escape=json '$upstream_cache_status|' '$upstream_response_time|$uri';
        server {
            location / { proxy_pass http://a; }
            location /other { proxy_cache off; access_log off; proxy_pass http://b; }
            proxy_cache z;
        }
        access_log /l e buffer=64k flush=20ms;
        proxy_cache_key $uri;
    }";

    fn problems(dump: &str) -> Vec<String> {
        review(
            &config::parse(dump).unwrap(),
            Path::new("/c/"),
            Path::new("/l"),
            ZoneNeed {
                capacity: 10_000 * USUAL_OBJECT_BYTES,
                mean_file_size: None,
                only_warn: false,
            },
        )
        .unwrap()
        .into_iter()
        .collect()
    }

    #[test]
    fn a_fitting_configuration_passes() {
        assert_eq!(problems(GOOD), [""; 0]);
        assert_eq!(problems(&GOOD.replace("proxy_", "fastcgi_")), [""; 0]);
    }

    #[test]
    fn a_cache_of_slices_needs_keys_for_slices() {
        let small_zone = GOOD.replace("z:10m", "z:128k");
        assert_eq!(problems(&small_zone).len(), 1);
        let sliced = small_zone.replace("location / {", "location / { slice 1m;");
        assert_eq!(problems(&sliced), [""; 0]);
    }

    #[test]
    fn each_harmful_setting_is_named_with_its_place_and_its_remedy() {
        for (from, to, expected) in [
            ("min_free", "max_size", "/n.conf:2: remove max_size"),
            ("z:10m", "z:1024k", "/n.conf:2: set keys_zone=z:5m or more"),
            ("inactive=1w", "", "/n.conf:2: set inactive=1d"),
            ("=1w", "=23h59m", "/n.conf:2: set inactive=1d"),
            ("proxy_cache z;", "", "/n.conf:2: no location uses"),
            (
                "server {",
                "server { open_file_cache max=9;",
                "/n.conf:4: set `open_file_cache off;`",
            ),
            (
                "proxy_cache_key $uri;",
                "",
                "/n.conf:5: set proxy_cache_key",
            ),
            (
                "location / {",
                "location / { access_log /m;",
                "/n.conf:5: add `access_log /l",
            ),
            (
                "location / {",
                "location / { proxy_cache_key $host;",
                "/n.conf:9: this log needs a log_format",
            ),
            (
                "escape=json",
                "escape=none",
                "/n.conf:9: this log needs a log_format",
            ),
            ("flush=20ms", "", "/n.conf:9: add flush"),
            ("flush=20ms", "gzip", "/n.conf:9: remove gzip"),
        ] {
            let found = problems(&GOOD.replace(from, to));
            assert!(
                found.len() == 1 && found[0].starts_with(expected),
                "{expected}: {found:?}"
            );
        }
    }
}
