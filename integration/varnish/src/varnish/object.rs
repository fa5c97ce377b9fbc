//! One cached object.
//!
//! Other threads write to it all the time, so it is never borrowed: each field is read by itself.

use std::ffi::c_void;
use std::{iter, mem, slice};

use super::sys::{self, Held};
use crate::report::{Handle, Key, Lifetime, Stored, key_of};

/// The calling thread's `struct worker`, which most of Varnish's functions take.
pub struct Worker(pub(super) *mut sys::worker);

impl Worker {
    /// Runs `work` with a worker made for the calling thread. The module cannot use a background
    /// thread of Varnish's, since in 7.1 those must never end.
    pub(super) fn with_own(work: impl FnOnce(&Self)) {
        // No installed header gives the size of a worker's counters. This is several times their
        // size.
        let mut counters = [0u64; 1024];
        let mut records = [0u32; 1024];
        // SAFETY: both are numbers and pointers, and the buffer outlasts the log.
        let (mut worker, mut log): (sys::worker, sys::vsl_log) = unsafe { mem::zeroed() };
        // SAFETY: the buffer outlasts the log.
        unsafe { sys::VSL_Init(&mut log, records.as_mut_ptr().cast(), size_of_val(&records)) };
        worker.magic = sys::WORKER_MAGIC;
        worker.stats = counters.as_mut_ptr().cast();
        worker.vsl = &raw mut log;
        work(&Self(&raw mut worker));
    }

    /// Passes its log records and counters on, as Varnish's own threads do between tasks.
    pub fn flush(&self) {
        // SAFETY: the worker is this thread's.
        unsafe {
            sys::VSL_Flush((*self.0).vsl, 0);
            sys::Pool_Sumstat(self.0);
        }
    }
}

/// A reference to an object that no lookup finds any more. The only other one is the expiry
/// thread's.
#[must_use]
pub struct Claim(*mut sys::objcore);

impl Claim {
    /// Frees the body at once. The headers are freed when the expiry thread drops its reference. No
    /// lock may be held.
    pub fn free(mut self, worker: &Worker) {
        // SAFETY: this is what `LRU_NukeOne` does with its victim.
        unsafe {
            sys::ObjSlim(worker.0, self.0);
            sys::HSH_DerefObjCore(worker.0, &mut self.0, 0);
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Object(*mut sys::objcore);

impl Object {
    /// # Safety
    ///
    /// Varnish must not free `core` while the object is used.
    pub unsafe fn new(core: *mut sys::objcore) -> Option<Self> {
        (!core.is_null()).then_some(Self(core))
    }

    pub fn handle(self) -> Handle {
        Handle::new(self.0.expose_provenance())
    }

    pub fn stevedore(self) -> *const sys::stevedore {
        // SAFETY: as for all reads of the core, by the terms of `new`.
        unsafe { (*self.0).stobj[0].stevedore }
    }

    pub fn hits(self) -> u64 {
        // SAFETY: see `stevedore`.
        unsafe { (&raw const (*self.0).hits).read_volatile() as u64 }
    }

    /// Whether the object can be served, and Varnish has not yet sent its `OEV_EXPIRE`.
    pub fn is_cached(self) -> bool {
        const UNUSABLE: u32 = sys::OC_F_BUSY
            | sys::OC_F_DYING
            | sys::OC_F_FAILED
            | sys::OC_F_HFM
            | sys::OC_F_HFP
            | sys::OC_F_PRIVATE;
        // SAFETY: see `stevedore`.
        let (flags, expiry) = unsafe {
            (
                (&raw const (*self.0).flags).read_volatile(),
                (&raw const (*self.0).exp_flags).read_volatile(),
            )
        };
        u32::from(flags) & UNUSABLE == 0 && u32::from(expiry) & sys::OC_EF_REFD != 0
    }

    /// Whether it is the reply to a pass.
    pub fn is_private(self) -> bool {
        // SAFETY: see `stevedore`.
        u32::from(unsafe { (&raw const (*self.0).flags).read_volatile() }) & sys::OC_F_PRIVATE != 0
    }

    /// Whether anything but expiry has a reference to it, such as a client or a fetch.
    pub fn is_in_use(self) -> bool {
        // SAFETY: see `stevedore`.
        unsafe { (&raw const (*self.0).refcnt).read_volatile() > 1 }
    }

    /// The current lifetime. A soft purge can shorten it at any time.
    pub fn lifetime(self) -> Lifetime {
        // SAFETY: see `stevedore`.
        unsafe {
            Lifetime {
                born_at: (*self.0).t_origin,
                ttl: (&raw const (*self.0).ttl).read_volatile(),
                grace: (&raw const (*self.0).grace).read_volatile(),
                keep: (&raw const (*self.0).keep).read_volatile(),
            }
        }
    }

    /// When it last moved in the LRU list; NaN if it is not there.
    pub fn moved_at(self) -> f64 {
        // SAFETY: see `stevedore`.
        unsafe { (&raw const (*self.0).last_lru).read_volatile() }
    }

    /// # Safety
    ///
    /// It must be in the LRU list, whose lock must be held while the result is used.
    pub unsafe fn next_in_lru(self) -> Option<Self> {
        unsafe { Self::new((*self.0).lru_list.vtqe_next) }
    }

    /// The object before it in the LRU list.
    ///
    /// # Safety
    ///
    /// As for [`Self::next_in_lru`].
    pub unsafe fn previous_in_lru(self, lru: *mut sys::lru) -> Option<Self> {
        unsafe { Self::with_link((*self.0).lru_list.vtqe_prev.cast(), lru) }
    }

    /// The object whose link to the next lies at `link`; `None` if that is the list's own.
    ///
    /// # Safety
    ///
    /// The link must be of `lru`, whose lock must be held while the result is used.
    pub unsafe fn with_link(link: *mut c_void, lru: *mut sys::lru) -> Option<Self> {
        unsafe {
            (link != (&raw mut (*lru).oldest).cast()).then(|| {
                Self(
                    link.byte_sub(mem::offset_of!(sys::objcore, lru_list))
                        .cast(),
                )
            })
        }
    }

    /// # Safety
    ///
    /// It must lie in a malloc or file storage, and the caller or expiry must have a reference to it.
    pub unsafe fn key(self) -> Key {
        unsafe { key_of(self.hash(), self.vary()) }
    }

    /// Varnish's hash of the request.
    ///
    /// # Safety
    ///
    /// As for [`Self::key`], while the result is used.
    pub unsafe fn hash<'a>(self) -> &'a [u8; 32] {
        unsafe {
            let head = (*self.0).objhead;
            assert_eq!((*head).magic, sys::OBJHEAD_MAGIC);
            &(*head).digest
        }
    }

    /// The request headers that it varies by. They lie in the storage, which may have to page them in.
    ///
    /// # Safety
    ///
    /// As for [`Self::hash`].
    pub unsafe fn vary<'a>(self) -> &'a [u8] {
        unsafe {
            let stored = self.stored();
            match (*stored).variable_vary.cast::<u8>() {
                vary if vary.is_null() => &[],
                vary => slice::from_raw_parts(vary, (*stored).length_vary as usize),
            }
        }
    }

    /// The body's length; `None` while it is still being fetched or streamed.
    ///
    /// # Safety
    ///
    /// As for [`Self::key`].
    pub unsafe fn body_length(self, worker: &Worker) -> Option<u64> {
        unsafe {
            let is_whole = (&raw const (*self.0).boc).read_volatile().is_null();
            is_whole.then(|| sys::ObjGetLen(worker.0, self.0))
        }
    }

    /// # Safety
    ///
    /// It must lie in a malloc or file storage, and nobody may add to its body or free it meanwhile.
    pub unsafe fn describe(self, worker: &Worker) -> Stored {
        unsafe {
            let stored = self.stored();
            let present = |chunk: *mut sys::chunk| (!chunk.is_null()).then_some(chunk);
            let body = iter::successors(present((*stored).body), |&chunk| present((*chunk).next));
            let others = [(*stored).head, (*stored).esi]
                .into_iter()
                .filter_map(present);
            let sizes = others.chain(body).map(|chunk| {
                assert_eq!((*chunk).magic, sys::CHUNK_MAGIC);
                u64::from((*chunk).size)
            });
            Stored {
                key: self.key(),
                handle: self.handle(),
                size: sizes.sum(),
                origin_bytes: sys::ObjGetLen(worker.0, self.0),
                has_validator: sys::ObjCheckFlag(worker.0, self.0, sys::OF_IMSCAND) != 0,
                kept_until: self.lifetime().kept_until(),
            }
        }
    }

    /// Whether the object is in the state of a victim of LRU, which holds a reference until it has
    /// freed the body.
    ///
    /// # Safety
    ///
    /// It must lie in a malloc or file storage, and expiry must still have its reference.
    pub unsafe fn looks_evicted(self) -> bool {
        self.is_in_use() || unsafe { (&raw const (*self.stored()).body).read_volatile().is_null() }
    }

    /// Locks the object's hash head. While the guard lives, an object that
    /// [is cached](Self::is_cached) stays cached, with its body.
    ///
    /// # Safety
    ///
    /// Varnish's expiry thread must still hold its reference.
    pub unsafe fn lock_hash(self) -> Held {
        unsafe {
            let head = (*self.0).objhead;
            assert_eq!((*head).magic, sys::OBJHEAD_MAGIC);
            Held::new(&raw mut (*head).lock)
        }
    }

    /// The objects of the same hash that a lookup comes to after this one.
    ///
    /// # Safety
    ///
    /// [`Self::lock_hash`] must be held meanwhile.
    pub unsafe fn older(self) -> impl Iterator<Item = Handle> {
        let next = |object: &Self| unsafe { Self::new((*object.0).hsh_list.vtqe_next) };
        iter::successors(next(&self), next).map(Self::handle)
    }

    /// Hides the object from lookups. Varnish frees it when its last user is done.
    ///
    /// # Safety
    ///
    /// Expiry must still have its reference, and [`Self::lock_hash`] must not be held.
    pub unsafe fn kill(self) {
        unsafe { sys::HSH_Kill(self.0) }
    }

    /// Takes it out of the cache, unless it is in use or on its way out.
    ///
    /// # Safety
    ///
    /// As for [`Self::kill`].
    pub unsafe fn claim(self, worker: &Worker) -> Option<Claim> {
        unsafe { (sys::HSH_Snipe(worker.0, self.0) != 0).then_some(Claim(self.0)) }
    }

    unsafe fn stored(self) -> *mut sys::object {
        unsafe {
            let stored = (*self.0).stobj[0].priv_.cast::<sys::object>();
            assert_eq!((*stored).magic, sys::OBJECT_MAGIC);
            stored
        }
    }
}
