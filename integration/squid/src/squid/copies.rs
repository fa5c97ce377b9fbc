//! Builds the events that tell the daemon of a reply that Squid has stored. Its fetch time, lifetime
//! and body size are each left out if the plugin could not find their offsets in Squid's structures.

use std::ffi::c_int;

use evictd_plugin::{Event, Fetch, Lifetime};

use super::abi::{Abi, Key};
use super::lifetimes::Lifetimes;
use super::policy::{Entry, field};
use super::stopwatch::Stopwatch;
use crate::layout::Layout;

/// The offsets from a `MemObject` to the length of its reply's head.
pub struct Heads {
    mem_reply: usize,
    reply_head_bytes: usize,
}

impl Heads {
    pub fn new(layout: &Layout) -> Result<Self, String> {
        Ok(Self {
            mem_reply: layout.get("mem_reply")?,
            reply_head_bytes: layout.get("reply_head_bytes")?,
        })
    }
}

pub struct Copies {
    pub abi: &'static Abi,
    pub stopwatch: Option<Stopwatch>,
    pub lifetimes: Option<Lifetimes>,
    pub heads: Option<Heads>,
}

/// Every unsafe method requires a live entry.
impl Copies {
    /// `size` is the space that the entry takes in the cache that stored it.
    pub unsafe fn admission(&self, entry: Entry, key: Key, size: u64) -> Event<Key> {
        unsafe {
            // A Vary marker has no reader when Squid creates it, and costs the origin nothing.
            let is_marker = self.abi.refcount(entry) == 0;
            let fetch = Fetch {
                uncounted: is_marker,
                ..self.fetch(entry)
            };
            Event::Admit {
                key,
                size,
                latency_ms: self.stopwatch.as_ref().and_then(|it| it.latency_ms(entry)),
                origin: self.abi.origin(entry),
                fetch,
            }
        }
    }

    /// The event for an entry that the origin has revalidated with a 304.
    pub unsafe fn renewal(&self, entry: Entry, key: Key, size: u64, uncounted: bool) -> Event<Key> {
        unsafe {
            let fetch = self.fetch(entry);
            let lifetime = fetch.lifetime.map(|it| Lifetime {
                revalidate: f32::INFINITY,
                ..it
            });
            Event::Admit {
                key,
                size,
                latency_ms: None,
                origin: self.abi.origin(entry),
                fetch: Fetch {
                    revalidated: true,
                    uncounted,
                    lifetime,
                    ..fetch
                },
            }
        }
    }

    pub unsafe fn listed_lifetime(&self, entry: Entry) -> Option<Lifetime> {
        unsafe { self.lifetimes.as_ref()?.explicit(entry) }
    }

    pub unsafe fn is_stale(&self, entry: Entry) -> Option<bool> {
        unsafe { Some(self.lifetimes_for(entry)?.is_stale(entry)) }
    }

    /// The length of the reply's head, which is known only while the head is in memory.
    pub unsafe fn head_bytes(&self, entry: Entry) -> Option<u64> {
        let heads = self.heads.as_ref()?;
        unsafe {
            let reply = field(self.abi.mem_object(entry)?, heads.mem_reply);
            let bytes = u64::try_from(field::<c_int>(reply, heads.reply_head_bytes)).ok();
            bytes.filter(|&bytes| bytes > 0)
        }
    }

    /// Returns `None` for an entry in memory without a URL, because Squid's freshness check would
    /// set one.
    unsafe fn lifetimes_for(&self, entry: Entry) -> Option<&Lifetimes> {
        let has_url = |mem| unsafe { (self.abi.symbols.mem_has_url)(mem) };
        let may_ask = unsafe { self.abi.mem_object(entry) }.is_none_or(has_url);
        self.lifetimes.as_ref().filter(|_| may_ask)
    }

    unsafe fn body_bytes(&self, entry: Entry) -> Option<u64> {
        unsafe {
            let all = (self.abi.symbols.mem_expected_size)(self.abi.mem_object(entry)?);
            u64::try_from(all)
                .ok()?
                .checked_sub(self.head_bytes(entry)?)
        }
    }

    unsafe fn fetch(&self, entry: Entry) -> Fetch {
        unsafe {
            Fetch {
                bytes: self.body_bytes(entry),
                lifetime: self.lifetimes_for(entry).map(|it| it.of(entry)),
                ..Fetch::default()
            }
        }
    }
}
