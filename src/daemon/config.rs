//! The configuration: a TOML file, overridden by the flags of `serve`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use evictd_protocol::{is_valid_cache_name, socket};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::listen::group_id;
use super::period::Period;
use super::tuning::{Change, Shadows, Tuning};
use crate::policy::Spec;

/// The largest configuration file accepted.
const MAX_FILE_BYTES: u64 = 1 << 20;

// The flags of `serve` and `run`. Each wins over the file's top-level key of the same name. clap
// would show a doc comment here as the subcommand's description.
#[derive(Clone, Default, clap::Args)]
pub struct Flags {
    /// Where to listen [default: $EVICTD_SOCKET, the configuration, then /run/evictd/evictd.sock for
    /// root and a socket of their own for other users]
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,

    /// Give the socket to this group, by name or number, whose members can then use it
    #[arg(long, value_name = "GROUP")]
    pub socket_group: Option<String>,

    /// The configuration file [default: $EVICTD_CONFIG, then /etc/evictd/evictd.toml if it exists]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// The policy of caches that the configuration does not name [default: auto:goal=balanced]
    #[arg(long, value_name = "SPEC")]
    pub policy: Option<Spec>,

    /// How often idle objects are aged [default: 10s]
    #[arg(long, value_name = "PERIOD")]
    pub aging_period: Option<Period>,

    /// Keep snapshots here, so that a restart forgets nothing [default: $STATE_DIRECTORY, else none]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// Serve Prometheus metrics at http://ADDR/metrics [default: none]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub metrics: Option<SocketAddr>,

    /// Keep each object's name, for `evictd ls` and `evictd purge`
    #[arg(long)]
    pub names: bool,

    /// Let this group, by name or number, list and purge [default: only root and the daemon's user]
    #[arg(long, value_name = "GROUP")]
    pub names_group: Option<String>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The file that was read, if there was one.
    #[serde(skip)]
    pub file: Option<PathBuf>,
    #[serde(deserialize_with = "absolute_path")]
    pub socket: Option<PathBuf>,
    pub socket_group: Option<String>,
    #[serde(deserialize_with = "absolute_path")]
    pub state_dir: Option<PathBuf>,
    #[serde(deserialize_with = "address")]
    pub metrics: Option<SocketAddr>,
    pub aging_period: Period,
    pub snapshot_period: Period,
    pub limits: Limits,
    policy: Spec,
    shadows: Shadows,
    names: bool,
    names_group: Option<String>,
    /// The id of `names_group`.
    #[serde(skip)]
    pub names_gid: Option<u32>,
    cache: BTreeMap<CachePattern, Section>,
}

/// The settings of the caches that a pattern matches.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Section {
    policy: Option<Spec>,
    shadows: Option<Shadows>,
    names: Option<bool>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            file: None,
            socket: None,
            socket_group: None,
            state_dir: None,
            metrics: None,
            aging_period: Period(Duration::from_secs(10)),
            snapshot_period: Period(Duration::from_secs(300)),
            limits: Limits::default(),
            policy: Spec::default(),
            shadows: Shadows::default(),
            names: false,
            names_group: None,
            names_gid: None,
            cache: BTreeMap::new(),
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The most objects in one cache.
    pub objects: NonZeroU32,
    pub caches: NonZeroU32,
    pub connections: NonZeroU32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            objects: const { NonZeroU32::new(100_000_000).unwrap() },
            caches: const { NonZeroU32::new(1024).unwrap() },
            connections: const { NonZeroU32::new(4096).unwrap() },
        }
    }
}

impl Config {
    /// Reads the file and applies the flags and the environment. Only the default file may be absent.
    pub fn load(flags: &Flags) -> Result<Self> {
        let path = flags.config.clone().unwrap_or_else(socket::config_path);
        let is_optional = flags.config.is_none() && path == Path::new(socket::DEFAULT_CONFIG);
        let config = match File::open(&path) {
            Err(error) if is_optional && error.kind() == ErrorKind::NotFound => Self::default(),
            file => {
                let text = file.map_err(Into::into).and_then(read_text);
                let text = text.with_context(|| format!("cannot read {}", path.display()))?;
                Self::parse(&text, path)?
            }
        };
        let mut config = config.with(flags.clone());
        let group = config.names_group.as_deref().map(group_id);
        config.names_gid = group.transpose().context("names_group")?;
        Ok(config)
    }

    fn parse(text: &str, path: PathBuf) -> Result<Self> {
        let config: Self = toml::from_str(text).map_err(|error| {
            let before = error
                .span()
                .and_then(|span| text.get(..span.start))
                .unwrap_or_default();
            anyhow!(
                "{}, line {}: {}",
                path.display(),
                line_after(before.as_bytes()),
                error.message()
            )
        })?;
        Ok(Self {
            file: Some(path),
            ..config
        })
    }

    /// Applies the flags and the environment.
    pub fn with(mut self, flags: Flags) -> Self {
        self.socket = flags
            .socket
            .or_else(socket::from_environment)
            .or(self.socket.take());
        self.socket_group = flags.socket_group.or(self.socket_group.take());
        self.state_dir = flags
            .state_dir
            .or(self.state_dir.take())
            .or_else(state_dir_from_systemd);
        self.names |= flags.names;
        self.names_group = flags.names_group.or(self.names_group.take());
        self.metrics = flags.metrics.or(self.metrics);
        self.aging_period = flags.aging_period.unwrap_or(self.aging_period);
        if let Some(policy) = flags.policy {
            self.policy = policy;
        }
        self
    }

    /// Copies the settings that need a restart from `running`, and returns the keys that differed.
    pub fn keep_fixed_settings_of(&mut self, running: &Self) -> Vec<&'static str> {
        fn keep<T: Clone + PartialEq>(new: &mut T, running: &T) -> bool {
            std::mem::replace(new, running.clone()) != *running
        }
        let keys = [
            ("socket", keep(&mut self.socket, &running.socket)),
            (
                "socket_group",
                keep(&mut self.socket_group, &running.socket_group),
            ),
            ("state_dir", keep(&mut self.state_dir, &running.state_dir)),
        ];
        keys.into_iter()
            .filter_map(|(key, differs)| differs.then_some(key))
            .collect()
    }

    /// The settings of a cache that no section matches.
    pub fn default_tuning(&self) -> Tuning {
        Tuning {
            policy: self.policy.clone(),
            shadows: self.shadows.clone(),
        }
    }

    /// The settings of the cache `name`. Each comes from the most specific section that has it.
    pub fn tuning(&self, name: &str) -> Tuning {
        self.sections(name)
            .fold(self.default_tuning(), |tuning, section| {
                tuning.with(&Change {
                    policy: section.policy.clone(),
                    shadows: section.shadows.clone(),
                })
            })
    }

    pub fn keeps_names(&self, name: &str) -> bool {
        let stated = self.sections(name).filter_map(|section| section.names);
        stated.last().unwrap_or(self.names)
    }

    /// The sections for a cache, the most specific last. Patterns that match one name are prefixes
    /// of each other, so they sort by specificity.
    fn sections(&self, name: &str) -> impl Iterator<Item = &Section> {
        let all = self.cache.iter();
        all.filter_map(move |(pattern, section)| pattern.matches(name).then_some(section))
    }
}

fn read_text(file: File) -> Result<String> {
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "it is larger than 1 MiB"
    );
    String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        anyhow!("line {} is not UTF-8", line_after(valid))
    })
}

fn line_after(before: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', before).count() + 1
}

fn state_dir_from_systemd() -> Option<PathBuf> {
    let directories = std::env::var_os("STATE_DIRECTORY")?;
    std::env::split_paths(&directories).find(|path| path.is_absolute())
}

/// A cache's name, or a prefix followed by `*`.
#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
struct CachePattern {
    text: String,
    is_whole: bool,
}

impl CachePattern {
    fn matches(&self, name: &str) -> bool {
        if self.is_whole {
            name == self.text
        } else {
            name.starts_with(&self.text)
        }
    }
}

impl TryFrom<String> for CachePattern {
    type Error = String;

    fn try_from(pattern: String) -> Result<Self, String> {
        let prefix = pattern.strip_suffix('*');
        let text = prefix.unwrap_or(&pattern);
        if !is_valid_cache_name(text) {
            return Err(format!(
                "{pattern:?} is not a cache name (1 to 128 of A-Z a-z 0-9 . _ : / @ -), \
                 or the beginning of one followed by *"
            ));
        }
        Ok(Self {
            text: text.to_owned(),
            is_whole: prefix.is_none(),
        })
    }
}

fn address<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SocketAddr>, D::Error> {
    parse_address(&String::deserialize(from)?)
        .map(Some)
        .map_err(D::Error::custom)
}

/// Parses an IP address or `localhost`, and a port. There is no DNS lookup.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let numeric = text
        .strip_prefix("localhost:")
        .map(|port| format!("127.0.0.1:{port}"));
    let address = numeric.as_deref().unwrap_or(text).parse();
    address.map_err(|_| format!("{text:?} is not an address and a port, such as 127.0.0.1:9537"))
}

/// Paths must be absolute, because the daemon and its clients read the file from different working
/// directories.
fn absolute_path<'de, D: Deserializer<'de>>(from: D) -> Result<Option<PathBuf>, D::Error> {
    let path = PathBuf::deserialize(from)?;
    if path.is_absolute() {
        Ok(Some(path))
    } else {
        Err(D::Error::custom(format!(
            "{path:?} is not an absolute path"
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Config> {
        Config::parse(text, "evictd.toml".into())
    }

    #[test]
    fn the_most_specific_section_wins() {
        let text = "policy = 'lru'\n[cache.'a*']\npolicy = 'fifo'\nshadows = []\n\
                    [cache.ab]\npolicy = 'size'\n[cache.'ab*']\npolicy = 'sieve'";
        let config = parse(text).unwrap();
        for (name, policy) in [
            ("b", "lru"),
            ("a", "fifo"),
            ("ab", "size"),
            ("abc", "sieve"),
        ] {
            assert_eq!(config.tuning(name).policy.name(), policy, "{name}");
            assert_eq!(
                config.tuning(name).shadows.specs().is_empty(),
                name != "b",
                "{name}"
            );
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (line, cause) in [
            ("polcy = 'lru'", "unknown field `polcy`"),
            ("policy = 'lur'", "lur"),
            ("policy = lru", "quoted"),
            ("shadows = ['lru', 'lur']", "lur"),
            ("aging_period = '0s'", "not a period"),
            ("metrics = '9537'", "not an address"),
            ("socket = 'evictd.sock'", "not an absolute path"),
            ("limits.caches = 0", "nonzero"),
            ("[cache.'a b']", "not a cache name"),
        ] {
            let error = parse(&format!("# one\r\n\n{line}\n"))
                .err()
                .unwrap()
                .to_string();
            assert!(
                error.starts_with("evictd.toml, line 3: ") && error.contains(cause),
                "{error}"
            );
        }
    }

    #[test]
    fn the_shipped_file_states_the_defaults_and_its_examples_are_valid() {
        let shipped = include_str!("../../systemd/evictd.toml");
        let is_setting = |line: &&str| !line.is_empty() && !line.starts_with(' ');
        let settings = shipped
            .lines()
            .filter_map(|line| line.strip_prefix('#'))
            .filter(is_setting);
        let stated = parse(&settings.collect::<Vec<_>>().join("\n")).unwrap();
        let essence = |config: Config| {
            let Limits {
                objects,
                caches,
                connections,
            } = config.limits;
            let periods = (config.aging_period, config.snapshot_period);
            (
                config.default_tuning(),
                periods,
                objects,
                caches,
                connections,
            )
        };
        assert!(!stated.cache.is_empty());
        assert!(essence(stated) == essence(parse(shipped).unwrap()));
    }
}
