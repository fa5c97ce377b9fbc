//! Translates batches to protocol lines and back, for a daemon of this release or an earlier one.

use std::time::{Duration, Instant};

use evictd_protocol::{self as protocol, Client, ClientError, Code, Event as Line, Limits, Query};

use crate::event::Event;
use crate::key::Key;
use crate::link::{Batch, Demand};
use crate::names::{Name, NameSource, Wanted};

/// How long one batch may read cache files for names. At five batches a second, that keeps the disk
/// busy for at most a tenth of the time. The daemon asks again for the names that were skipped.
const READING_TIME: Duration = Duration::from_millis(20);

pub struct Peer {
    client: Client,
    limits: Option<Limits>,
    /// Whether the daemon lacks `LIMITS`, and therefore `MISS` and `SUSPEND` too. Such a daemon
    /// answers `MISS` with an `ERR`, which would be taken for the next query's reply.
    is_old: bool,
    /// Whether the daemon's latest reply handed eviction back to the proxy.
    pub defers: bool,
    /// `None` until the daemon has answered `LIMITS`.
    pub wanted: Option<Wanted>,
}

impl Peer {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            limits: None,
            is_old: false,
            defers: false,
            wanted: None,
        }
    }

    pub fn state_limits(&mut self) -> Result<(), ClientError> {
        let Some(limits) = self.limits.filter(|_| !self.is_old) else {
            return self.client.ask(Query::Ping).map(drop);
        };
        match self.client.ask(Query::Limits(limits)) {
            Ok(fields) => {
                let field = |name| protocol::field(fields, name);
                self.defers = field("evicts") == Some("proxy");
                self.wanted = Some(Wanted {
                    names: field("names") == Some("true"),
                    has_unnamed: field("unnamed").is_some_and(|count| count != "0"),
                    purge: field("purge").and_then(|number| number.parse().ok()),
                });
            }
            Err(error) if error.is(Code::UnknownVerb) => {
                (self.is_old, self.wanted) = (true, Some(Wanted::default()));
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Sends a batch and stores the replies in it. A connection's first batch carries the limits,
    /// and the reply to those identifies an old daemon.
    pub fn deliver<K: Key>(&mut self, batch: &mut Batch<K>) -> Result<(), ClientError> {
        if let Some(limits) = batch.limits.take() {
            self.limits = Some(*limits);
            self.state_limits()?;
        }
        let client = &mut self.client;
        if let Some(reason) = batch.suspension.take().filter(|_| !self.is_old) {
            let mut reason = reason.replace(|it: char| !(' '..='~').contains(&it), "?");
            reason.truncate(protocol::MAX_REASON_BYTES);
            client.ask(Query::Suspend { reason: &reason })?;
        }
        for key in batch.keeps.drain(..) {
            client.send(Line::Keep {
                key: key.text().as_ref(),
            })?;
        }
        for event in batch.events.drain(..) {
            let Some(event) = (if self.is_old {
                for_old_daemon(event)
            } else {
                Some(event)
            }) else {
                continue;
            };
            // Skip an event with an invalid size or latency instead of reconnecting.
            send(client, &event).or_else(|error| match error.is_fatal() {
                true => Err(error),
                false => Ok(()),
            })?;
        }
        self.deliver_names(batch)?;
        let client = &mut self.client;
        if batch.fallbacks > 0 {
            client.send(Line::Fallbacks {
                count: batch.fallbacks,
            })?;
        }
        if batch.wants_count {
            let bytes = protocol::field(client.ask(Query::Stats)?, "bytes");
            batch.count = bytes.and_then(|bytes| bytes.parse().ok());
        }
        match batch.demand {
            Some(Demand { bytes, max }) => {
                let victims = client.evict(bytes, max, true)?;
                batch.victims.extend(victims.keys().filter_map(K::parse));
            }
            None => client.flush()?,
        }
        batch.warning = client.take_warning();
        Ok(())
    }

    /// Sends and asks for all that concerns names and purges. None of it reaches a daemon that has
    /// not asked for it.
    fn deliver_names<K: Key>(&mut self, batch: &mut Batch<K>) -> Result<(), ClientError> {
        let (client, began) = (&mut self.client, Instant::now());
        let are_wanted = self.wanted.is_some_and(|wanted| wanted.names);
        for (key, source) in batch.names.drain(..).filter(|_| are_wanted) {
            let name = match source {
                NameSource::Known(name) => Some(name),
                NameSource::File(path, read) if began.elapsed() < READING_TIME => read(&path, &key),
                NameSource::File(..) => None,
            };
            if let Some(name) = name {
                send_name(client, &key, &name, |key, name| Line::Name { key, name })?;
            }
        }
        if let Some(ready) = batch.ready.take() {
            for (key, name) in &ready.fetches {
                send_name(client, key, name, |key, name| Line::Fetching { key, name })?;
            }
            client.send(Line::Ready { purge: ready.purge })?;
        }
        if batch.max_unnamed > 0 {
            let keys = client.unnamed(batch.max_unnamed)?.keys();
            batch.unnamed.extend(keys.filter_map(K::parse));
        }
        if batch.max_purges > 0 {
            let keys = client.purges(batch.max_purges)?.keys();
            batch.purges.extend(keys.filter_map(K::parse));
            // The reply tells at once of the purge's end, or of another's start.
            self.state_limits()?;
        }
        Ok(())
    }
}

fn send_name<K: Key>(
    client: &mut Client,
    key: &K,
    name: &Name,
    line: impl for<'a> Fn(&'a [u8], &'a [u8]) -> Line<'a>,
) -> Result<(), ClientError> {
    // A word of the protocol cannot be empty, but nginx's cache key can.
    let name = match name.bytes() {
        [] => "-".into(),
        bytes => protocol::escape_name(bytes),
    };
    client.send(line(key.text().as_ref(), name.as_bytes()))
}

/// Rewrites an event for a daemon without `LIMITS`. That daemon would treat every refresh as a
/// changed object, and lower the object's rank.
fn for_old_daemon<K>(event: Event<K>) -> Option<Event<K>> {
    match event {
        Event::Miss { .. } | Event::InTransit { .. } => None,
        Event::Admit {
            key, size, fetch, ..
        } if fetch.background => Some(Event::Size { key, size }),
        Event::Admit { key, fetch, .. } if fetch.revalidated => Some(Event::hit(key, fetch.bytes)),
        other => Some(other),
    }
}

fn send<K: Key>(client: &mut Client, event: &Event<K>) -> Result<(), ClientError> {
    let text = event.key().map(K::text);
    let key = text.as_ref().map_or(&[][..], AsRef::as_ref);
    let mut digits = itoa::Buffer::new();
    client.send(match *event {
        Event::Admit {
            size,
            latency_ms,
            origin,
            fetch,
            ..
        } => Line::Fetched {
            key,
            size,
            latency_ms,
            origin: origin.map(|origin| digits.format(origin.0.get()).as_bytes()),
            fetch,
        },
        Event::Hit { access, .. } => Line::Served { key, access },
        Event::Miss {
            size,
            access,
            uncounted,
            ..
        } => Line::Miss {
            key,
            size,
            access,
            uncounted,
        },
        Event::Touch { .. } => Line::Touch { key },
        Event::Remove { reason, .. } => Line::Left { key, reason },
        Event::Size { size, .. } => Line::Size { key, size },
        Event::Latency { latency_ms, .. } => Line::Latency { key, latency_ms },
        Event::InTransit { bytes } => Line::InTransit { bytes },
        Event::Resync => Line::Resync,
        Event::Purged { .. } => Line::Purged { key },
        Event::Have {
            size,
            refs,
            lifetime,
            ..
        } => match (Some(refs), lifetime) {
            (refs, None) => Line::Have { key, size, refs },
            (refs, Some(lifetime)) => Line::HaveUntil {
                key,
                size,
                refs,
                lifetime,
            },
        },
        Event::Resynced => Line::Resynced,
    })
}
