//! Translates batches to protocol lines and back, for a daemon of this release or an earlier one.

use evictd_protocol::{self as protocol, Client, ClientError, Code, Event as Line, Limits, Query};

use crate::event::Event;
use crate::key::Key;
use crate::link::{Batch, Demand};

pub struct Peer {
    client: Client,
    limits: Option<Limits>,
    /// Whether the daemon lacks `LIMITS`, and therefore `MISS` and `SUSPEND` too. Such a daemon
    /// answers `MISS` with an `ERR`, which would be taken for the next query's reply.
    is_old: bool,
    /// Whether the daemon's latest reply handed eviction back to the proxy.
    pub defers: bool,
}

impl Peer {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            limits: None,
            is_old: false,
            defers: false,
        }
    }

    pub fn state_limits(&mut self) -> Result<(), ClientError> {
        let Some(limits) = self.limits.filter(|_| !self.is_old) else {
            return self.client.ask(Query::Ping).map(drop);
        };
        match self.client.ask(Query::Limits(limits)) {
            Ok(fields) => self.defers = protocol::field(fields, "evicts") == Some("proxy"),
            Err(error) if error.is(Code::UnknownVerb) => self.is_old = true,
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
