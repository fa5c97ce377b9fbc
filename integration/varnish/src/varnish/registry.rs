//! The objects whose pointers the module may follow.
//!
//! Varnish's expiry thread holds a reference to each cached object, and sends `OEV_EXPIRE` before
//! dropping it. That event removes the object from the registry, under its shard's lock. While that
//! lock is held, a registered object therefore cannot be freed. Only complete objects of malloc and
//! file storages are registered.

use std::ptr;
use std::sync::{Mutex, MutexGuard};

use evictd_plugin::failpoint;
use foldhash::HashMap;

use super::object::{Claim, Object, Worker};
use super::storage::Storage;
use crate::barrier::lock;
use crate::report::{Handle, Key, Lifetime, Stored, key_of};

/// The registry has `2^SHARD_BITS` shards, so that no table's growth delays a fetch for long.
const SHARD_BITS: u32 = 10;

/// What the registry knows of an object's key. The key itself is computed from the object when it is
/// needed, which keeps an entry to 9 bytes.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Identity {
    /// The object has not been identified yet, or the module has evicted it.
    #[default]
    Unknown,
    /// The key follows from the hash alone, so a file storage need not page the object in for it.
    Plain,
    Variant,
}

impl Identity {
    /// # Safety
    ///
    /// As for [`Object::key`].
    unsafe fn of(object: Object) -> Self {
        match unsafe { object.vary() } {
            [] => Self::Plain,
            _ => Self::Variant,
        }
    }

    /// `object` must be registered with this identity, and its shard locked.
    fn key(self, object: Object) -> Option<Key> {
        // SAFETY: expiry has its reference to a registered object.
        match self {
            Self::Unknown => None,
            Self::Plain => Some(key_of(unsafe { object.hash() }, &[])),
            Self::Variant => Some(unsafe { object.key() }),
        }
    }
}

type Shard = HashMap<Handle, Identity>;

pub struct Registry {
    shards: Vec<Mutex<Shard>>,
}

impl Registry {
    pub fn new() -> Self {
        Self {
            shards: (0..1 << SHARD_BITS).map(|_| Mutex::default()).collect(),
        }
    }

    pub fn clear(&self) {
        for shard in &self.shards {
            *lock(shard) = Shard::default();
        }
    }

    /// Learns the key and size of an object, if it is still cached in `storage`.
    pub fn identify(&self, handle: Handle, storage: &Storage, worker: &Worker) -> Option<Stored> {
        self.with(handle, |object, identity| {
            // SAFETY: it is in the registry, and the hash's lock keeps LRU from freeing its body.
            let stored = unsafe {
                let _held = object.lock_hash();
                failpoint("listing");
                (object.is_cached() && storage.holds(object)).then(|| object.describe(worker))?
            };
            // SAFETY: it is in the registry.
            *identity = unsafe { Identity::of(object) };
            Some(stored)
        })?
    }

    /// The key of an object that has been identified.
    pub fn key(&self, handle: Handle) -> Option<Key> {
        self.with(handle, |object, identity| identity.key(object))?
    }

    /// Whether lookups find `front` before `back`.
    pub fn hides(&self, front: Handle, back: Handle) -> bool {
        // SAFETY: it is in the registry.
        let hides = self.with(front, |object, _| unsafe {
            let _held = object.lock_hash();
            object.is_cached() && object.older().any(|older| older == back)
        });
        hides == Some(true)
    }

    /// `None` if the copy is no longer cached.
    pub fn lifetime(&self, copy: &Stored) -> Option<Lifetime> {
        self.with(copy.handle, |object, identity| {
            (identity.key(object) == Some(copy.key) && object.is_cached())
                .then(|| object.lifetime())
        })?
    }

    pub fn is_in_use(&self, handle: Handle) -> bool {
        self.with(handle, |object, _| object.is_in_use()) == Some(true)
    }

    /// Evicts a copy that is not in use. No departure is reported for it.
    pub fn claim(&self, copy: &Stored, worker: &Worker) -> Option<Claim> {
        self.with(copy.handle, |object, identity| {
            let is_same = identity.key(object) == Some(copy.key);
            // SAFETY: it is in the registry.
            let claim = is_same.then(|| unsafe { object.claim(worker) })??;
            *identity = Identity::Unknown;
            Some(claim)
        })?
    }

    /// Evicts an object even under its readers, unless another has taken its address. No departure
    /// is reported for it.
    pub fn kill(&self, handle: Handle, key: Key) {
        self.with(handle, |object, identity| {
            if identity.key(object) == Some(key) {
                *identity = Identity::Unknown;
                // SAFETY: it is in the registry.
                unsafe { object.kill() };
            }
        });
    }

    /// Registers an object that was just stored, if it is still cached and `report` succeeds, and says
    /// whether it did. `report` runs before the object's departure can.
    ///
    /// # Safety
    ///
    /// The object must be whole, in a malloc or file storage, and Varnish's events subscribed to.
    pub(super) unsafe fn register(&self, object: Object, report: impl FnOnce() -> bool) -> bool {
        let mut shard = self.shard(object.handle());
        let is_registered = object.is_cached() && report();
        if is_registered {
            shard.insert(object.handle(), unsafe { Identity::of(object) });
        }
        is_registered
    }

    /// Registers an object that may be there already, and says whether it is identified. `None` if
    /// it is on its way out.
    ///
    /// # Safety
    ///
    /// As for [`Self::register`].
    pub(super) unsafe fn register_found(&self, object: Object) -> Option<bool> {
        let mut shard = self.shard(object.handle());
        (object.is_cached())
            .then(|| *shard.entry(object.handle()).or_default() != Identity::Unknown)
    }

    /// Returns the key, if the object was in the registry and identified.
    pub(super) fn unregister(&self, object: Object) -> Option<Key> {
        let mut shard = self.shard(object.handle());
        shard.remove(&object.handle())?.key(object)
    }

    /// Runs `work` on an object that is in the registry, which must not outlast the call.
    pub(super) fn with<T>(
        &self,
        handle: Handle,
        work: impl FnOnce(Object, &mut Identity) -> T,
    ) -> Option<T> {
        let mut shard = self.shard(handle);
        let identity = shard.get_mut(&handle)?;
        // SAFETY: it is in the registry, and the shard is locked.
        let object = unsafe { Object::new(ptr::with_exposed_provenance_mut(handle.address())) }?;
        Some(work(object, identity))
    }

    fn shard(&self, handle: Handle) -> MutexGuard<'_, Shard> {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        let index = (handle.address() as u64).wrapping_mul(GOLDEN_RATIO) >> (64 - SHARD_BITS);
        lock(&self.shards[index as usize])
    }
}
