//! What all connections and timers share. It lives on one thread, so nothing is locked.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use evictd_protocol::{DEFAULT_CACHE, MAX_CACHE_NAME_BYTES};
use tokio::sync::Notify;
use tokio::task::yield_now;

use super::config::Config;
use super::latency::Histogram;
use super::slot::Slot;
use super::snapshot::{Contents, Saver};
use super::tuning::{Change, Tuning};
use crate::cache::Cache;

/// The number of caches visited in one time slice.
const CACHES_PER_SLICE: usize = 32;

/// The most proxies that may ask for the same cache name.
const MAX_FEEDERS: usize = 99;

pub struct Daemon {
    config: RefCell<Config>,
    slots: RefCell<BTreeMap<String, Rc<Slot>>>,
    /// The settings made at run time for all caches. They also apply to new caches.
    pub for_all: RefCell<Change>,
    /// Whether anything has changed since the last snapshot.
    pub changed: Cell<bool>,
    pub saver: Option<Saver>,
    pub reconfigured: Notify,
    /// Why the last reload was refused.
    pub config_error: RefCell<Option<String>>,
    pub connections: Cell<u32>,
    pub query_latency: RefCell<Histogram>,
    pub socket: PathBuf,
    pub started: Instant,
    started_unix: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum NoRoom {
    #[error("evictd holds at most {0} caches (limits.caches)")]
    Caches(u32),
    #[error("{MAX_FEEDERS} other proxies feed caches called {0}; give this one another name")]
    Feeders(String),
}

#[derive(Debug, thiserror::Error)]
pub enum ForgetError {
    #[error("there is no cache {0}")]
    NoCache(String),
    #[error("a proxy still feeds {0}; detach or stop it first")]
    InUse(String),
    #[error("{cache} is forgotten, but a restart would bring it back: {why}")]
    NotSaved { cache: String, why: String },
}

impl Daemon {
    pub fn new(config: Config, socket: PathBuf, saver: Option<Saver>) -> Self {
        Self {
            config: RefCell::new(config),
            slots: RefCell::default(),
            for_all: RefCell::default(),
            changed: Cell::new(false),
            saver,
            reconfigured: Notify::new(),
            config_error: RefCell::default(),
            connections: Cell::new(0),
            query_latency: RefCell::default(),
            socket,
            started: Instant::now(),
            started_unix: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        }
    }

    pub fn config(&self) -> Ref<'_, Config> {
        self.config.borrow()
    }

    /// Unix time, advanced by the monotonic clock, so that a step of the system clock ages nothing.
    pub fn unix_ms(&self, now: Instant) -> u64 {
        (self.started_unix + (now - self.started)).as_millis() as u64
    }

    /// All caches, sorted by name.
    pub fn slots(&self) -> Vec<Rc<Slot>> {
        self.slots.borrow().values().cloned().collect()
    }

    /// Calls `visit` on every cache, yielding between time slices.
    pub async fn each_slot(&self, mut visit: impl AsyncFnMut(&Slot)) {
        for (index, slot) in self.slots().iter().enumerate() {
            visit(slot).await;
            if (index + 1) % CACHES_PER_SLICE == 0 {
                yield_now().await;
            }
        }
    }

    pub fn find(&self, name: &str) -> Option<Rc<Slot>> {
        self.slots.borrow().get(name).cloned()
    }

    pub fn find_or_create(&self, name: &str) -> Result<Rc<Slot>, NoRoom> {
        let limit = self.config().limits.caches.get();
        match self.find(name) {
            Some(slot) => Ok(slot),
            None if self.slots.borrow().len() < limit as usize => Ok(self.create(name)),
            None => Err(NoRoom::Caches(limit)),
        }
    }

    /// Among `name`, `name@2` and so on, the cache that `feeder` had before, else the first that no
    /// other proxy is feeding.
    pub fn claim(&self, name: &str, feeder: &str) -> Result<Rc<Slot>, NoRoom> {
        let stem = &name[..name.len().min(MAX_CACHE_NAME_BYTES - "@99".len())];
        let numbered = (2..=MAX_FEEDERS).map(|number| format!("{stem}@{number}"));
        let mut names = std::iter::once(name.to_owned()).chain(numbered);
        let is_own = |slot: &Rc<Slot>| slot.feeder.borrow().as_deref() == Some(feeder);
        if let Some(own) = names
            .clone()
            .filter_map(|name| self.find(&name))
            .find(is_own)
        {
            return Ok(own);
        }
        let vacant = names.find(|name| self.find(name).is_none_or(|slot| !slot.is_taken()));
        let slot = self.find_or_create(&vacant.ok_or_else(|| NoRoom::Feeders(name.into()))?)?;
        if slot.name != name {
            tracing::info!(
                "a second proxy calls its cache {name}, and is given {}",
                slot.name
            );
        }
        slot.feeder.replace(Some(feeder.to_owned()));
        Ok(slot)
    }

    /// The default cache. It is exempt from the limit on caches, because an event that needs it
    /// gets no reply that could report the limit.
    pub fn default_slot(&self) -> Rc<Slot> {
        self.find(DEFAULT_CACHE)
            .unwrap_or_else(|| self.create(DEFAULT_CACHE))
    }

    fn create(&self, name: &str) -> Rc<Slot> {
        let configured = self.config().tuning(name);
        let tuning = configured.clone().with(&self.for_all.borrow());
        let mut cache = Cache::new(&tuning.policy, self.config().limits.objects.get() as usize);
        cache.set_shadows(tuning.shadows.specs());
        cache.set_keeps_names(self.config().keeps_names(name));
        let slot = Rc::new(Slot::new(name.to_owned(), cache, configured));
        self.slots
            .borrow_mut()
            .insert(name.to_owned(), slot.clone());
        self.changed.set(true);
        slot
    }

    /// Removes a cache that nobody feeds, and returns once it is gone from the snapshot too.
    pub async fn forget(&self, name: &str) -> Result<(), ForgetError> {
        let cache = name.to_owned();
        let slot = match self.find(name) {
            None => return Err(ForgetError::NoCache(cache)),
            Some(slot) if slot.connections.get() > 0 => return Err(ForgetError::InUse(cache)),
            Some(slot) => slot,
        };
        self.slots.borrow_mut().remove(name);
        slot.is_forgotten.set(true);
        self.changed.set(true);
        tracing::info!("cache {name} is forgotten");
        let saved = self.save().await;
        // Only after the save is it certain that no earlier snapshot is still copying this cache.
        slot.discard();
        saved.map_err(|why| ForgetError::NotSaved { cache, why })
    }

    /// The settings of a new cache that no section of the configuration matches.
    pub fn default_tuning(&self) -> Tuning {
        self.config().default_tuning().with(&self.for_all.borrow())
    }

    pub async fn change_all(&self, change: &Change) {
        self.for_all.borrow_mut().extend(change);
        self.each_slot(async |slot| slot.change(change).await).await;
        self.changed.set(true);
    }

    /// Returns when all that has happened so far is on disk, if there is a state directory.
    pub async fn save(&self) -> Result<(), String> {
        let Some(saver) = &self.saver else {
            return Ok(());
        };
        let contents = || {
            self.changed.set(false);
            Contents {
                configured: self.config().default_tuning(),
                for_all: self.for_all.borrow().clone(),
                slots: self.slots.borrow().clone(),
            }
        };
        let saved = saver.save(contents).await;
        saved.inspect_err(|_| self.changed.set(true))
    }

    /// Installs a snapshot's caches. The configuration may have changed since the snapshot was
    /// written.
    pub async fn restore(&self, contents: Contents) {
        self.for_all.replace(contents.for_all);
        self.slots.replace(contents.slots);
        self.follow_config(&contents.configured).await;
    }

    pub async fn reconfigure(&self, config: Config) {
        let before = self.config.replace(config).default_tuning();
        self.reconfigured.notify_waiters();
        self.follow_config(&before).await;
    }

    /// The latest change wins: a setting made at run time stays until the configuration changes it.
    async fn follow_config(&self, default_before: &Tuning) {
        let change = default_before.change_to(&self.config().default_tuning());
        self.for_all.borrow_mut().clear_overridden(&change);
        self.mark_changed(&change);
        self.each_slot(async |slot| {
            slot.cache
                .borrow_mut()
                .set_max_objects(self.config().limits.objects.get() as usize);
            if slot.set_keeps_names(self.config().keeps_names(&slot.name)) {
                self.changed.set(true);
            }
            let configured = self.config().tuning(&slot.name);
            let change = slot.configured.borrow().change_to(&configured);
            slot.change(&change).await;
            slot.configured.replace(configured);
            self.mark_changed(&change);
        })
        .await;
    }

    fn mark_changed(&self, change: &Change) {
        if *change != Change::default() {
            self.changed.set(true);
        }
    }

    /// One aging pass over every cache.
    pub async fn age(&self) {
        self.each_slot(async |slot| {
            let aged = || slot.cache.borrow().counters().aged;
            let before = aged();
            slot.cache
                .borrow_mut()
                .set_time(self.unix_ms(Instant::now()));
            slot.cache.borrow_mut().age();
            slot.finish_work().await;
            if aged() != before {
                self.changed.set(true);
            }
        })
        .await;
    }
}
