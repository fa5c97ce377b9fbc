//! The space accounting of one storage. A fetch that finds the storage full gets room by the first
//! of these that works:
//!
//! 1. It deletes a victim from the [`Reserve`].
//! 2. It borrows from the overdraft: a malloc storage grows beyond its size, until later victims
//!    repay the debt. A large reply then evicts nothing before the policy has seen it.
//! 3. Varnish evicts by LRU.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use evictd_plugin::reserve_bytes;

use crate::barrier::lock;
use crate::report::Stored;
use crate::reserve::Reserve;
use crate::shared::SHARED;
use crate::varnish::object::Worker;
use crate::varnish::storage::{Storage, Usage};
use crate::varnish::walk::oldest_use;

/// Seconds by which the timestamps in Varnish's LRU list may be out of order.
pub const DISORDER_SECONDS: f64 = 1.0;

#[derive(Default)]
struct Overdraft {
    /// Whether evictd chooses the victims. Nothing is lent otherwise.
    is_open: bool,
    /// Bytes by which the storage has grown.
    lent: u64,
}

pub struct Account {
    pub storage: Storage,
    pub reserve_bytes: u64,
    reserve: Mutex<Reserve>,
    overdraft: Mutex<Overdraft>,
    /// Bytes that may be stored before the controller has to be woken.
    bytes_until_wakeup: AtomicI64,
    /// How often Varnish's LRU has been left to make room.
    pub shortages: AtomicU64,
    /// When evictd last named a victim, in whole seconds of Varnish's clock.
    pub governed_at: AtomicU64,
    /// The size of the largest object that has fitted into the storage.
    pub largest_object: AtomicU64,
    /// The bytes that would be free under Varnish's own LRU.
    pub stock_free: AtomicU64,
}

impl Account {
    pub fn new(storage: Storage) -> Self {
        Self {
            reserve_bytes: reserve_bytes(storage.usage().size, storage.can_resize()),
            storage,
            reserve: Mutex::default(),
            overdraft: Mutex::default(),
            bytes_until_wakeup: AtomicI64::new(0),
            shortages: AtomicU64::new(0),
            governed_at: AtomicU64::new(0),
            largest_object: AtomicU64::new(0),
            stock_free: AtomicU64::new(0),
        }
    }

    /// The storage's usage, with its configured size: the overdraft is left out.
    pub fn usage(&self) -> Usage {
        let overdraft = lock(&self.overdraft);
        let mut usage = self.storage.usage();
        usage.size -= overdraft.lent;
        usage
    }

    pub fn wake_after(&self, bytes: u64) {
        self.bytes_until_wakeup.store(bytes as i64, Relaxed);
    }

    /// Counts a store of `bytes`, and says whether the controller has to be woken.
    pub fn count_store(&self, bytes: u64) -> bool {
        (0..bytes as i64).contains(&self.bytes_until_wakeup.fetch_sub(bytes as i64, Relaxed))
    }

    pub fn reserve(&self) -> MutexGuard<'_, Reserve> {
        lock(&self.reserve)
    }

    /// Deletes the first victim that nobody is reading, and returns its size. To delete one under
    /// its readers would free nothing, and the next client would fetch a second copy.
    pub fn delete_victim(&self, worker: &Worker) -> Option<u64> {
        let (size, claim) =
            (self.reserve()).delete_first(|victim| SHARED.registry.claim(victim, worker))?;
        claim.free(worker);
        Some(size)
    }

    /// Deletes one victim of the reserve, and says whether it could.
    pub fn delete(&self, victim: &Stored, worker: &Worker) -> bool {
        let Some(claim) = SHARED.registry.claim(victim, worker) else {
            return false;
        };
        self.reserve().remove(&victim.key);
        claim.free(worker);
        true
    }

    /// Lets the storage grow by `bytes`, if the whole debt stays within `limit`.
    pub fn borrow(&self, bytes: u64, limit: u64) -> bool {
        let mut overdraft = lock(&self.overdraft);
        let is_granted = overdraft.is_open && bytes <= limit.saturating_sub(overdraft.lent);
        if is_granted {
            overdraft.lent += bytes;
            self.storage.resize(bytes as i64);
        }
        is_granted
    }

    pub fn allow_overdraft(&self, is_allowed: bool) {
        lock(&self.overdraft).is_open = is_allowed && self.storage.can_resize();
    }

    pub fn debt(&self) -> u64 {
        lock(&self.overdraft).lent
    }

    /// Repays the overdraft from free space, and returns the debt that is left.
    pub fn repay(&self) -> u64 {
        self.shrink(|| self.storage.usage().free())
    }

    /// Puts the storage back at its size, even if more than that is in use.
    pub fn cancel_overdraft(&self) {
        self.shrink(|| u64::MAX);
    }

    fn shrink(&self, spare: impl FnOnce() -> u64) -> u64 {
        let mut overdraft = lock(&self.overdraft);
        if overdraft.lent > 0 {
            let repaid = overdraft.lent.min(spare());
            overdraft.lent -= repaid;
            self.storage.resize(-(repaid as i64));
        }
        overdraft.lent
    }

    /// Whether a reply of `length` bytes may evict more than `nuke_limit` objects.
    ///
    /// evictd may have kept far smaller objects than LRU would, so `nuke_limit` evictions would
    /// free less room. Until LRU has replaced or moved all those objects, a reply may therefore
    /// take the most that stock Varnish could give it: `nuke_limit * largest_object + stock_free`.
    /// A longer reply fails as in stock Varnish, without emptying the cache first.
    pub fn may_exceed(&self, nuke_limit: u64, length: u64) -> bool {
        let most = (nuke_limit.saturating_mul(self.largest_object.load(Relaxed)))
            .saturating_add(self.stock_free.load(Relaxed));
        length <= most.min(self.usage().size)
            && oldest_use(&self.storage) <= self.governed_at.load(Relaxed) as f64 + DISORDER_SECONDS
    }
}
