//! The connection to the daemon, which may come and go.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use evictd_protocol::{Client, ClientError, Event, Mode, Query, socket};

use super::inventory::{Inventory, Key};
use crate::throttle::Throttle;

/// Nothing is evicted while the adapter waits, so a stopped daemon must be given up soon.
const TIMEOUT: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(1);
/// How often the daemon is asked for a sign of life, or an idle adapter would not notice a restart.
const PING_PERIOD: Duration = Duration::from_secs(1);

pub struct Oracle {
    socket: Option<PathBuf>,
    cache: String,
    client: Option<Client>,
    /// When to connect again or, if connected, to ping.
    due: Instant,
    unreported_fallbacks: u64,
    absent: Throttle,
    warned: Throttle,
}

impl Oracle {
    pub fn new(socket: Option<PathBuf>, cache: String) -> Self {
        let (absent, warned) = Default::default();
        Self {
            socket,
            cache,
            client: None,
            due: Instant::now(),
            unreported_fallbacks: 0,
            absent,
            warned,
        }
    }

    /// Brings the daemon up to date: by the latest events, or on a new connection by a resync.
    pub fn update<H>(&mut self, inventory: &mut Inventory<H>) {
        let events = inventory.take_events();
        let is_due = Instant::now() >= self.due;
        if self.client.is_some() {
            self.call(|client| client.send_lines(&events));
            if is_due {
                self.due = Instant::now() + PING_PERIOD;
                self.call(|client| client.ask(Query::Ping).map(drop));
            }
        } else if is_due && !inventory.is_partial() {
            match self.resync(inventory) {
                Ok(client) => (self.client, self.absent) = (Some(client), Throttle::default()),
                Err(error) => self.disconnect(error),
            }
        }
        let count = self.unreported_fallbacks;
        if count > 0
            && self
                .call(|client| client.send(Event::Fallbacks { count }))
                .is_some()
        {
            self.unreported_fallbacks = 0;
        }
    }

    /// The next victims; none if the daemon cannot be asked.
    pub fn victims(&mut self, bytes: u64, max: u32) -> Vec<Key> {
        let victims = self.call(|client| {
            Ok(client
                .evict(bytes, max, true)?
                .keys()
                .map(Key::from)
                .collect())
        });
        victims.unwrap_or_default()
    }

    /// Gives back victims that could not be deleted.
    pub fn keep(&mut self, victims: &[Key]) {
        self.call(|client| {
            victims
                .iter()
                .rev()
                .try_for_each(|key| client.send(Event::Keep { key }))
        });
    }

    /// Counts a victim that the adapter had to choose itself.
    pub fn count_fallback(&mut self) {
        self.unreported_fallbacks += 1;
    }

    fn resync<H>(&self, inventory: &Inventory<H>) -> Result<Client> {
        let mut client = Client::connect(&socket::find(self.socket.as_deref())?, TIMEOUT)?;
        client.hello(&self.cache, Mode::Govern)?;
        client.send(Event::Resync)?;
        for (key, size) in inventory.contents() {
            client.send(Event::Have {
                key,
                size,
                refs: None,
            })?;
        }
        client.send(Event::Resynced)?;
        client.ask(Query::Ping)?;
        let (objects, bytes) = (inventory.contents().len(), inventory.bytes());
        tracing::info!(
            "attached as cache {}: {objects} objects, {bytes} bytes",
            self.cache
        );
        Ok(client)
    }

    fn call<T>(&mut self, action: impl FnOnce(&mut Client) -> Result<T, ClientError>) -> Option<T> {
        let client = self.client.as_mut()?;
        let outcome = action(client);
        if let Some(warning) = client.take_warning() {
            self.warned.warn(format_args!("evictd says: {warning}"));
        }
        outcome.map_err(|error| self.disconnect(error.into())).ok()
    }

    fn disconnect(&mut self, cause: anyhow::Error) {
        self.client = None;
        self.due = Instant::now() + RETRY;
        self.absent
            .warn(format_args!("{cause:#}; evicting by LRU until it is back"));
    }
}
