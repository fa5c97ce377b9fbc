//! A storage, and the ways in which a fetch gets room in it when it is full. In order:
//!
//! 1. a victim of the [`Reserve`] is deleted;
//! 2. a malloc storage goes over its size, by a loan that later victims pay back. So a large reply
//!    pushes nothing out before the policy has heard of it;
//! 3. Varnish evicts by LRU.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use crate::barrier::lock;
use crate::report::Stored;
use crate::reserve::{Reserve, reserve_bytes};
use crate::shared::SHARED;
use crate::varnish::object::Worker;
use crate::varnish::storage::{Storage, Usage};
use crate::varnish::walk::oldest_use;

/// The times in Varnish's LRU list are out of order by up to about this much.
pub const DISORDER_SECONDS: f64 = 1.0;

#[derive(Default)]
struct Overdraft {
    /// Whether evictd chooses the victims. No loan is made otherwise.
    is_open: bool,
    lent: u64,
}

pub struct Account {
    pub storage: Storage,
    pub reserve_bytes: u64,
    reserve: Mutex<Reserve>,
    overdraft: Mutex<Overdraft>,
    /// How many bytes may be stored before the keeper is needed.
    allowance: AtomicI64,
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
            reserve_bytes: reserve_bytes(storage.usage().size),
            storage,
            reserve: Mutex::default(),
            overdraft: Mutex::default(),
            allowance: AtomicI64::new(0),
            shortages: AtomicU64::new(0),
            governed_at: AtomicU64::new(0),
            largest_object: AtomicU64::new(0),
            stock_free: AtomicU64::new(0),
        }
    }

    /// With the size that the operator has set.
    pub fn usage(&self) -> Usage {
        let overdraft = lock(&self.overdraft);
        let mut usage = self.storage.usage();
        usage.size -= overdraft.lent;
        usage
    }

    pub fn allow(&self, bytes: u64) {
        self.allowance.store(bytes as i64, Relaxed);
    }

    /// Says whether the keeper has to be woken.
    pub fn spend(&self, bytes: u64) -> bool {
        (0..bytes as i64).contains(&self.allowance.fetch_sub(bytes as i64, Relaxed))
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

    /// Lets the storage grow by `bytes`, if all loans together stay within `limit`.
    pub fn borrow(&self, bytes: u64, limit: u64) -> bool {
        let mut overdraft = lock(&self.overdraft);
        let is_granted = overdraft.is_open && bytes <= limit.saturating_sub(overdraft.lent);
        if is_granted {
            overdraft.lent += bytes;
            self.storage.resize(bytes as i64);
        }
        is_granted
    }

    pub fn allow_loans(&self, is_allowed: bool) {
        lock(&self.overdraft).is_open = is_allowed && self.storage.can_resize();
    }

    pub fn debt(&self) -> u64 {
        lock(&self.overdraft).lent
    }

    /// Pays loans back from what is free, and returns the debt that is left.
    pub fn repay(&self) -> u64 {
        self.shrink(|| self.storage.usage().free())
    }

    /// Puts the storage back at its size, even if more than that is in use.
    pub fn cancel_loans(&self) {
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
    /// The objects that evictd has kept may be far smaller than those that LRU would have, so the
    /// same limit would free less. Until LRU has replaced or moved all of them, a reply therefore
    /// gets the most room that it could have got without evictd. A longer one fails as it would
    /// have, and does not empty the cache first.
    pub fn may_exceed(&self, nuke_limit: u64, length: u64) -> bool {
        let most = (nuke_limit.saturating_mul(self.largest_object.load(Relaxed)))
            .saturating_add(self.stock_free.load(Relaxed));
        length <= most.min(self.usage().size)
            && oldest_use(&self.storage) <= self.governed_at.load(Relaxed) as f64 + DISORDER_SECONDS
    }
}
