//! Purges: the daemon searches a cache for a pattern, and the proxy deletes the matches.
//!
//! 1. The reply to `LIMITS` tells the plugin that a purge runs. It sends its queued events, gives
//!    back the victims that it still holds, lists its fetches under way, and says `READY`.
//! 2. The search queues the matching keys, a bounded number at a time. Victims that are named
//!    meanwhile are matched too, because the proxy may go on serving them.
//! 3. The plugin takes keys with `PURGES`, and confirms each with `PURGED`.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};

use evictd_protocol::escape_name;
use serde::{Deserialize, Serialize};
use tokio::task::{spawn_local, yield_now};
use tokio::time::sleep;

use super::slot::Slot;
use crate::cache::{Cache, Key, Pattern};

/// The most purges that run on one cache at a time.
pub const MAX_PURGES: usize = 64;
/// The number of keys awaiting their `PURGED` at which the search pauses.
const MAX_PENDING: usize = 4096;
/// How long a purge waits for `READY` and for names, and then for each next `PURGED`.
pub const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a purge waits for a proxy to connect, or for the next name. It spans several of a
/// plugin's attempts to connect.
const SHORT_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a waiting purge looks at its cache.
const POLL: Duration = Duration::from_millis(5);

/// The reply to `PURGE`. Add fields, never rename them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    pub done: bool,
    /// The share of the cache that has been searched, from 0 to 1.
    pub searched: f64,
    /// The objects that the proxy has deleted, and their total size.
    pub purged: u64,
    pub bytes: u64,
    /// The matches that the proxy has not deleted, fetches under way included.
    pub left: u64,
    /// The objects that have no name, and so might match.
    pub unnamed: u64,
    /// Whether the cache keeps names.
    pub names: bool,
    /// Whether the proxy was connected at the end.
    pub connected: bool,
    /// Whether the proxy has said `READY`.
    pub ready: bool,
}

pub struct Purge {
    pub pattern: Pattern,
    pub progress: Progress,
    serial: u64,
    /// The keys that await their `PURGED`, each with its size. A fetch under way has none.
    pending: HashMap<Rc<[u8]>, Option<u64>>,
    /// The pending keys that the plugin has not been given yet.
    unsent: VecDeque<Rc<[u8]>>,
    /// When the proxy last deleted a key or, before the search, asked for some.
    advanced_at: Instant,
    is_searching: bool,
}

impl Purge {
    fn queue(&mut self, key: &[u8], size: Option<u64>) {
        let key = Rc::from(key);
        if self.pending.insert(Rc::clone(&key), size).is_none() {
            self.unsent.push_back(key);
        }
    }

    fn matches(&self, name: Option<&str>) -> bool {
        name.map_or(self.pattern.is_everything(), |it| self.pattern.matches(it))
    }

    /// Queues a match that the search would miss. Any peer can cause those, so they have a limit.
    fn queue_extra(&mut self, key: &[u8], size: Option<u64>) {
        match self.pending.len() < 16 * MAX_PENDING {
            true => self.queue(key, size),
            false => self.progress.left += 1,
        }
    }
}

/// The running purges of one cache.
#[derive(Default)]
pub struct Purges {
    running: Vec<Rc<RefCell<Purge>>>,
    started: u64,
}

impl Purges {
    /// The number of the latest purge, while any runs.
    pub fn serial(&self) -> Option<u64> {
        (!self.running.is_empty()).then_some(self.started)
    }

    fn each(&self) -> impl Iterator<Item = std::cell::RefMut<'_, Purge>> {
        self.running.iter().map(|purge| purge.borrow_mut())
    }

    pub fn note_fetching(&self, key: &[u8], name: &[u8], cache: &Cache) {
        let name = escape_name(name);
        let size = cache.size_and_name(Key::new(key)).map(|(size, _)| size);
        for mut purge in self.each() {
            if !purge.progress.ready && purge.pattern.matches(&name) {
                purge.queue_extra(key, size);
            }
        }
    }

    pub fn note_ready(&self, serial: u64) {
        self.each()
            .for_each(|mut purge| purge.progress.ready |= purge.serial <= serial);
    }

    /// `key` has just been named as a victim.
    pub fn note_victim(&self, key: &[u8], cache: &Cache) {
        let Some((size, name)) = cache.size_and_name(Key::new(key)) else {
            return;
        };
        for mut purge in self.each() {
            if purge.matches(name.as_deref()) {
                purge.queue_extra(key, Some(size));
            } else if name.is_none() {
                purge.progress.unnamed += 1;
            }
        }
    }

    /// Call it before the cache hears of the deletion.
    pub fn note_purged(&self, key: &[u8], cache: &Cache) {
        for mut purge in self.each() {
            // Squid deletes an object from all its caches at once, perhaps ahead of this search.
            let size = purge.pending.remove(key).or_else(|| {
                let (size, name) = cache.size_and_name(Key::new(key))?;
                purge.matches(name.as_deref()).then_some(Some(size))
            });
            if let Some(size) = size {
                purge.advanced_at = Instant::now();
                purge.progress.purged += u64::from(size.is_some());
                purge.progress.bytes = purge.progress.bytes.saturating_add(size.unwrap_or(0));
            }
        }
    }

    /// A plugin that resyncs has lost the keys that it was given, so it gets them again.
    pub fn note_resynced(&self) {
        self.each()
            .for_each(|mut purge| purge.unsent = purge.pending.keys().cloned().collect());
    }

    /// Up to `max` keys for the plugin to delete.
    pub fn take_keys(&self, max: usize) -> Vec<Rc<[u8]>> {
        let mut keys = Vec::new();
        for mut purge in self.each() {
            if !purge.is_searching {
                purge.advanced_at = Instant::now();
            }
            while keys.len() < max
                && let Some(key) = purge.unsent.pop_front()
            {
                keys.extend(purge.pending.contains_key(&key).then_some(key));
            }
        }
        keys
    }
}

/// Starts a purge, unless [`MAX_PURGES`] are running. It stops early if the result is dropped.
pub fn start(slot: &Rc<Slot>, pattern: Pattern) -> Option<Rc<RefCell<Purge>>> {
    let mut purges = slot.purges.borrow_mut();
    if purges.running.len() >= MAX_PURGES {
        return None;
    }
    purges.started += 1;
    let purge = Rc::new(RefCell::new(Purge {
        pattern,
        progress: Progress::default(),
        serial: purges.started,
        pending: HashMap::new(),
        unsent: VecDeque::new(),
        advanced_at: Instant::now(),
        is_searching: false,
    }));
    purges.running.push(purge.clone());
    let task = Task {
        slot: slot.clone(),
        purge: purge.clone(),
    };
    spawn_local(task.run());
    Some(purge)
}

struct Task {
    slot: Rc<Slot>,
    purge: Rc<RefCell<Purge>>,
}

impl Task {
    async fn run(self) {
        let is_everything = self.purge.borrow().pattern.is_everything();
        let keeps_names = self.slot.cache.borrow().keeps_names();
        // Without names no pattern can be matched, so there is no reason to wait for the proxy.
        let lacks_names = !keeps_names && !is_everything && self.slot.cache.borrow().objects() > 0;
        if !lacks_names {
            self.await_plugin(!is_everything).await;
            self.search().await;
        }
        let running = &mut self.slot.purges.borrow_mut().running;
        running.retain(|other| !Rc::ptr_eq(other, &self.purge));
        let purge = &mut *self.purge.borrow_mut();
        let progress = &mut purge.progress;
        if lacks_names {
            progress.unnamed = self.slot.cache.borrow().unnamed() as u64;
        }
        progress.left += purge.pending.len() as u64;
        progress.connected = self.slot.connections.get() > 0;
        (progress.names, progress.done) = (keeps_names, true);
        // The pattern is as private as the names.
        let (cache, purged, left) = (&self.slot.name, progress.purged, progress.left);
        tracing::info!("cache {cache}: a purge has ended: purged={purged} left={left}");
    }

    /// Whether the client has left, so that only this task and the cache's list hold the purge.
    fn is_abandoned(&self) -> bool {
        Rc::strong_count(&self.purge) <= 2
    }

    fn has_timed_out(&self, since: Instant) -> bool {
        let is_connected = self.slot.connections.get() > 0;
        since.elapsed() > if is_connected { TIMEOUT } else { SHORT_TIMEOUT }
    }

    /// Waits for `READY`, and for missing names as long as they keep coming.
    async fn await_plugin(&self, needs_names: bool) {
        let began = Instant::now();
        let (mut fewest, mut named_at) = (usize::MAX, began);
        while !self.is_abandoned() && !self.has_timed_out(began) {
            let unnamed = self.slot.cache.borrow().unnamed();
            let is_ready = self.purge.borrow().progress.ready;
            if unnamed < fewest || !is_ready {
                (fewest, named_at) = (unnamed, Instant::now());
            }
            if is_ready && (!needs_names || unnamed == 0 || named_at.elapsed() > SHORT_TIMEOUT) {
                return;
            }
            sleep(POLL).await;
        }
    }

    /// Queues the matches and waits for their deletion. Once the proxy has stopped deleting, the
    /// rest are only counted.
    async fn search(&self) {
        // Later ids can only hold objects that were stored after the purge began.
        let (mut cursor, end) = (0, self.slot.cache.borrow().search_end());
        self.purge.borrow_mut().is_searching = true;
        while cursor < end && !self.is_abandoned() {
            let is_deleting = self.await_pending(MAX_PENDING).await;
            {
                let (cache, purge) = (self.slot.cache.borrow(), &mut *self.purge.borrow_mut());
                // A cache that was forgotten meanwhile is empty.
                if cursor >= cache.search_end() {
                    break;
                }
                if is_deleting && purge.pending.is_empty() && purge.progress.ready {
                    purge.advanced_at = Instant::now();
                }
                let (matches, unnamed) = cache.search(&purge.pattern, &mut cursor);
                purge.progress.unnamed += unnamed;
                for found in matches {
                    match is_deleting {
                        // Without names the search has matched a key, which is no name.
                        _ if !purge.matches(found.name.as_deref()) => purge.progress.unnamed += 1,
                        true => purge.queue(&found.key, Some(found.size)),
                        false => purge.progress.left += 1,
                    }
                }
                purge.progress.searched = f64::from(cursor.min(end)) / f64::from(end);
            }
            yield_now().await;
        }
        self.await_pending(1).await;
    }

    /// Waits until fewer than `limit` keys are pending. Returns false if it gave up.
    async fn await_pending(&self, limit: usize) -> bool {
        while self.purge.borrow().pending.len() >= limit {
            if self.is_abandoned() || self.has_timed_out(self.purge.borrow().advanced_at) {
                return false;
            }
            sleep(POLL).await;
        }
        true
    }
}
