//! Varnish: events from its shared-memory log, eviction by PURGE, and bans for what the log missed.

mod assembler;
mod drift;
mod records;
mod sweep;
mod tools;
mod transaction;

use std::fs::{self, File};
use std::io::Read;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use lru::LruCache;

use super::inventory::PartId;
use super::purge::{Dialect, Purge, Purger, is_header_name};
use super::{Inventory, Part, Proxy, hex};
use crate::throttle::Throttle;
use assembler::{Assembler, LogEvent};
use drift::Drift;
use sweep::Sweeper;
use tools::{Output, Varnishlog};
use transaction::Reply;

const SNIPPET: &str = include_str!("../../../integration/outside/varnish.vcl.in");
const TOKEN_MARK: &str = "Evictd-Token != \"";
/// The number of removed objects remembered, because a slow client's hit is logged long after it
/// began.
const DEPARTED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

/// The VCL to include, with a new token.
pub fn configuration() -> Result<String> {
    let mut token = [0; 16];
    File::open("/dev/urandom")
        .and_then(|mut random| random.read_exact(&mut token))
        .context("cannot make a token")?;
    Ok(SNIPPET.replace("@TOKEN@", &format!("{:032x}", u128::from_be_bytes(token))))
}

pub struct Options<'a> {
    pub proxy: SocketAddr,
    /// The `-n` of varnishd.
    pub instance: Option<&'a str>,
    /// The file that holds the output of [`configuration`].
    pub vcl: &'a Path,
    /// The request headers besides Host that `vcl_hash` uses.
    pub hash_headers: &'a [String],
    pub capacity: u64,
    /// How long objects missing from the log may keep the cache over its capacity; `None` to ban
    /// nothing.
    pub ban_after: Option<Duration>,
}

pub struct Handle {
    purge: Purge,
    /// A hash of the request headers that Vary names; `None` if they were not seen.
    variant: Option<u128>,
    /// The Unix time from which Varnish counts the age.
    born: f64,
}

pub struct Varnish {
    log: Varnishlog,
    assembler: Assembler,
    purger: Purger,
    sweeper: Sweeper,
    drift: Drift,
    departed: LruCache<PartId, ()>,
    /// The Unix time of the latest fetch in the log, by Varnish's timestamp, because reading may
    /// lag.
    seen_until: f64,
    /// Whether records have been lost since that fetch.
    has_gap: bool,
    failed_sweep: Throttle,
}

impl Varnish {
    pub fn attach(options: Options<'_>) -> Result<Self> {
        for name in options.hash_headers {
            ensure!(
                is_header_name(name.as_bytes()),
                "--hash-header {name:?} is not the name of a header"
            );
        }
        let dialect = Dialect {
            credentials: format!("Evictd-Token: {:032x}\r\n", read_token(options.vcl)?),
            signature: Some("Evictd"),
            if_refused: "include the --vcl file at the top of your VCL, and reload that",
            if_missing: "give each header that vcl_hash uses as --hash-header, and raise vsl_reclen; a hash of single cookies needs evictd's Varnish module",
        };
        let instance = options.instance.map(str::to_owned);
        let counters = tools::counters(instance.as_deref())?;
        let mut sweeper = Sweeper::new(instance.clone(), options.capacity, options.ban_after);
        sweeper.missed_all_before(now(), counters.uptime);
        Ok(Self {
            purger: Purger::connect(options.proxy, dialect)?,
            drift: Drift::new(instance.clone(), options.capacity, counters.stored_bytes),
            log: Varnishlog::start(instance, records::filter(options.hash_headers))?,
            assembler: Assembler::new(options.hash_headers),
            sweeper,
            departed: LruCache::new(DEPARTED),
            seen_until: now(),
            has_gap: true,
            failed_sweep: Throttle::default(),
        })
    }
}

impl Proxy for Varnish {
    type Handle = Handle;

    fn observe(&mut self, inventory: &mut Inventory<Handle>) -> Result<usize> {
        let seen_before = self.seen_until;
        let count = self.log.read(|output| match output {
            Output::Record(record) => {
                if std::mem::take(&mut self.has_gap) {
                    self.sweeper.missed(self.seen_until, now());
                }
                if let Some(event) = self.assembler.push(record) {
                    if let LogEvent::Stored { finished, .. } = event {
                        self.seen_until = finished;
                    }
                    apply(event, inventory, &mut self.departed);
                }
            }
            Output::Gap { emptied } => {
                self.has_gap = true;
                self.sweeper.missed(self.seen_until, now());
                if emptied {
                    inventory.removed_where(|_| true);
                    // A new child process numbers its transactions from 1 again.
                    self.departed.clear();
                    self.assembler.forget_unfinished();
                }
            }
        })?;
        if self.seen_until != seen_before {
            self.drift.look(inventory.bytes());
        }
        if let Err(error) = self.sweeper.sweep(inventory, &mut self.purger) {
            self.failed_sweep.warn(format_args!(
                "cannot clear objects that the log missed: {error:#}"
            ));
        }
        Ok(count)
    }

    fn delete(&mut self, parts: &[Part<Handle>]) -> Result<()> {
        // One purge takes all variants.
        self.purger
            .purge(parts.first().map(|part| &part.handle.purge))?;
        for part in parts {
            self.departed.put(part.id, ());
        }
        Ok(())
    }
}

fn apply(event: LogEvent, inventory: &mut Inventory<Handle>, departed: &mut LruCache<PartId, ()>) {
    let into_part = |id, reply: Reply| {
        let handle = Handle {
            purge: reply.purge,
            variant: reply.variant,
            born: reply.born,
        };
        (
            reply.name,
            Part {
                id,
                size: reply.size,
                handle,
            },
        )
    };
    match event {
        LogEvent::Stored {
            id,
            reply,
            varies,
            in_background,
            latency_ms,
            ..
        } => {
            // Varnish logs nothing for the stale copy that a fetch replaces.
            let is_replaced = |old: &&Part<Handle>| {
                old.id != id && (!varies || old.handle.variant == reply.variant)
            };
            let replaced: Vec<_> = inventory
                .parts(&reply.name)
                .iter()
                .filter(is_replaced)
                .map(|old| old.id)
                .collect();
            let (name, part) = into_part(id, reply);
            inventory.fetched(&name, latency_ms);
            inventory.stored(&name, part, in_background);
            for id in replaced {
                inventory.removed(id, false);
                departed.put(id, ());
            }
        }
        LogEvent::Hit { id, request } => {
            if inventory.hit_part(id) {
                return;
            }
            match request.into_reply(now()) {
                Some(reply) if departed.contains(&id) => inventory.hit(&reply.name, None),
                Some(reply) => {
                    let (name, part) = into_part(id, reply);
                    inventory.stored(&name, part, false);
                }
                None => {}
            }
        }
        LogEvent::Gone { id, evicted } => {
            inventory.removed(id, evicted);
            departed.put(id, ());
        }
    }
}

fn read_token(vcl: &Path) -> Result<u128> {
    let advice = || format!("{} has to hold the output of --print-config", vcl.display());
    let text = fs::read_to_string(vcl).with_context(advice)?;
    text.split_once(TOKEN_MARK)
        .and_then(|(_, rest)| hex(rest.split('"').next()?.as_bytes(), 32))
        .with_context(advice)
}

/// The current Unix time in seconds, as Varnish logs it.
fn now() -> f64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs_f64()
}
