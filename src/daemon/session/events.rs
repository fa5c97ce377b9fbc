//! Applies events to the cache. An event gets a reply only if it is refused.

use evictd_protocol::{Code, Event, Fetch};

use super::jobs::Job;
use super::{FORGOTTEN, Pause, Selected, Session};
use crate::cache::{Admission, Cache, Full, Key, Reason};

enum Refusal {
    Full(Full),
    NoResync,
    Unknown,
}

impl From<Full> for Refusal {
    fn from(full: Full) -> Self {
        Self::Full(full)
    }
}

impl Session {
    /// `key` is the event's key, already hashed.
    #[inline]
    pub(super) fn event(&mut self, event: Event<'_>, key: Option<Key<'_>>) -> Option<Pause> {
        if self.is_cache_forgotten() {
            self.reject(Code::NoCache, &FORGOTTEN);
            return None;
        }
        self.daemon.changed.set(true);
        match self.selected().apply(event, key) {
            Ok(()) if event == Event::Resynced => return Some(Pause::Job(Job::Sweep)),
            Ok(()) => {}
            Err(Refusal::Full(full)) => {
                self.reject(Code::Limit, &format_args!("{full} (limits.objects)"))
            }
            Err(Refusal::NoResync) => {
                self.reject(
                    Code::NoResync,
                    &"no RESYNC is open, or a later one took its place",
                );
            }
            Err(Refusal::Unknown) => {
                self.reject(Code::UnknownVerb, &"this evictd lacks that event")
            }
        }
        None
    }
}

impl Selected {
    #[inline]
    fn apply(&mut self, event: Event<'_>, key: Option<Key<'_>>) -> Result<(), Refusal> {
        let mut cache = self.slot.cache.borrow_mut();
        match (event, key) {
            (Event::Hit { .. }, Some(key)) => _ = cache.hit(key, None),
            (Event::MeasuredHit { bytes, .. }, Some(key)) => _ = cache.hit(key, Some(bytes)),
            (Event::Served { access, .. }, Some(key)) => _ = cache.serve(key, access),
            (
                Event::Miss {
                    size,
                    access,
                    uncounted,
                    ..
                },
                Some(key),
            ) => cache.miss(key, size, access, uncounted),
            (
                Event::Admit {
                    size, latency_ms, ..
                },
                Some(key),
            ) => cache.admit(key, size, latency_ms)?,
            (
                Event::AdmitFrom {
                    size,
                    latency_ms,
                    origin,
                    ..
                },
                Some(key),
            ) => admit(
                &mut cache,
                key,
                size,
                latency_ms,
                Some(origin),
                Fetch::default(),
            )?,
            (
                Event::Fetched {
                    size,
                    latency_ms,
                    origin,
                    fetch,
                    ..
                },
                Some(key),
            ) => admit(&mut cache, key, size, latency_ms, origin, fetch)?,
            (Event::Touch { .. }, Some(key)) => cache.touch(key),
            (Event::Size { size, .. }, Some(key)) => cache.resize(key, size),
            (Event::Latency { latency_ms, .. }, Some(key)) => cache.set_latency(key, latency_ms),
            (Event::Remove { evicted: true, .. }, Some(key)) => cache.remove(key, Reason::Evicted),
            (Event::Remove { .. }, Some(key)) => cache.remove(key, Reason::Other),
            (Event::Left { reason, .. }, Some(key)) => cache.remove(key, reason),
            (Event::Keep { .. }, Some(key)) => _ = cache.keep(key),
            (Event::Name { name, .. }, Some(key)) => cache.name(key, name),
            (Event::Fetching { key, name }, _) => {
                self.slot.purges.borrow().note_fetching(key, name, &cache);
            }
            (Event::Ready { purge }, _) => self.slot.purges.borrow().note_ready(purge),
            (Event::Purged { key: word }, Some(key)) => {
                self.slot.purges.borrow().note_purged(word, &cache);
                cache.purged(key);
            }
            (Event::Fallbacks { count }, _) => cache.count_fallbacks(count),
            (Event::InTransit { bytes }, _) => cache.set_in_transit(bytes),
            (Event::Resync, _) => self.resync = Some(cache.begin_resync()),
            (Event::Have { .. } | Event::HaveUntil { .. }, _) if self.resync.is_none() => {
                return Err(Refusal::NoResync);
            }
            (Event::Have { size, refs, .. }, Some(key)) => cache.have(key, size, refs)?,
            (
                Event::HaveUntil {
                    size,
                    refs,
                    lifetime,
                    ..
                },
                Some(key),
            ) => cache.have_until(key, size, refs, Some(lifetime))?,
            (Event::Resynced, _) => {
                self.slot.purges.borrow().note_resynced();
                if !self
                    .resync
                    .take()
                    .is_some_and(|resync| cache.finish_resync(resync))
                {
                    return Err(Refusal::NoResync);
                }
            }
            _ => return Err(Refusal::Unknown),
        }
        Ok(())
    }
}

#[inline]
fn admit(
    cache: &mut Cache,
    key: Key,
    size: u64,
    latency_ms: Option<f32>,
    origin: Option<&[u8]>,
    fetch: Fetch,
) -> Result<(), Full> {
    let origin = origin.and_then(|name| cache.origin(name));
    cache.admit_fetched(
        key,
        Admission {
            size,
            latency_ms,
            origin,
            fetch,
        },
    )
}
