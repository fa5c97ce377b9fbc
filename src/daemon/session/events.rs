//! Events: applied to the cache, and answered only when refused.

use evictd_protocol::{Code, Event};

use super::jobs::Job;
use super::{FORGOTTEN, Pause, Selected, Session};
use crate::cache::{Full, Key, Removal};

enum Refusal {
    Full(Full),
    NoResync,
    Unknown,
}

impl Session {
    /// `key` is the event's, already hashed.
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
            (
                Event::Admit {
                    size, latency_ms, ..
                },
                Some(key),
            ) => {
                cache.admit(key, size, latency_ms).map_err(Refusal::Full)?;
            }
            (
                Event::AdmitFrom {
                    size,
                    latency_ms,
                    origin,
                    ..
                },
                Some(key),
            ) => {
                (cache.admit_from(key, size, latency_ms, origin)).map_err(Refusal::Full)?;
            }
            (
                Event::Fetched {
                    size,
                    latency_ms,
                    origin,
                    ..
                },
                Some(key),
            ) => match origin {
                Some(origin) => cache.admit_from(key, size, latency_ms, origin),
                None => cache.admit(key, size, latency_ms),
            }
            .map_err(Refusal::Full)?,
            (Event::Served { access, .. }, Some(key)) => _ = cache.hit(key, access.bytes),
            (Event::Left { .. }, Some(key)) => cache.remove(key, Removal::Dropped),
            (Event::Touch { .. }, Some(key)) => cache.touch(key),
            (Event::Size { size, .. }, Some(key)) => cache.resize(key, size),
            (Event::Latency { latency_ms, .. }, Some(key)) => cache.set_latency(key, latency_ms),
            (Event::Remove { evicted, .. }, Some(key)) => {
                cache.remove(
                    key,
                    if evicted {
                        Removal::Evicted
                    } else {
                        Removal::Dropped
                    },
                );
            }
            (Event::Keep { .. }, Some(key)) => _ = cache.keep(key),
            (Event::Fallbacks { count }, _) => cache.count_fallbacks(count),
            (Event::Resync, _) => self.resync = Some(cache.begin_resync()),
            (Event::Have { size, refs, .. } | Event::HaveUntil { size, refs, .. }, Some(key)) => {
                self.resync.ok_or(Refusal::NoResync)?;
                cache.have(key, size, refs).map_err(Refusal::Full)?;
            }
            (Event::Resynced, _) => {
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
