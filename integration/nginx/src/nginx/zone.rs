//! A cache's keys zone: the tree and the LRU queue that nginx keeps in shared memory.

use std::ffi::{OsStr, c_void};
use std::fs::File;
use std::io::Read;
use std::iter::successors;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::time::Duration;

use evictd_plugin::{Digest, Key, Name};
use ngx::ffi::{
    ngx_fs_available, ngx_http_file_cache_header_t, ngx_http_file_cache_node_t,
    ngx_http_file_cache_sh_t, ngx_http_file_cache_t, ngx_msec_t, ngx_pagesize,
    ngx_queue_insert_after, ngx_queue_remove, ngx_queue_t, ngx_rbtree_delete, ngx_rbtree_key_t,
    ngx_rbtree_next, ngx_rbtree_node_t, ngx_shmtx_lock, ngx_shmtx_unlock, ngx_slab_free_locked,
    ngx_time, off_t, time_t,
};

use super::layout::node::{COUNT, EXISTS, UPDATING, USES};
use crate::rate_limit;

/// The leading bytes of a key that are its key in the red-black tree. The node holds the rest.
const TREE_KEY_BYTES: usize = size_of::<ngx_rbtree_key_t>();

type RawNode = NonNull<ngx_http_file_cache_node_t>;
pub type NginxManager = unsafe extern "C" fn(*mut c_void) -> ngx_msec_t;

/// A copy of what nginx knows of one key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Node {
    pub key: Digest,
    /// The size of its file, in whole blocks. A node without one counts requests for `min_uses`,
    /// remembers an error, or is being fetched.
    pub file_bytes: Option<u64>,
    /// The size of the file that it had, if [`Locked::forget_file`] has taken that.
    pub former_bytes: u64,
    /// A request holds it: one that reads or replaces the file, or waits for `proxy_cache_lock`.
    pub is_busy: bool,
    /// A request is fetching a new version, because the file has expired.
    pub is_updating: bool,
    /// Requests for it, modulo 1024.
    pub uses: u32,
    /// The Unix time at which `inactive` expires it.
    pub expires: i64,
}

impl Node {
    pub fn is_inactive(&self) -> bool {
        self.expires <= unix_time()
    }

    /// Whether this is the node `former`, at the same place in the queue. Whatever moves a node
    /// counts a use or sets its time.
    pub fn is_unmoved(&self, former: &Self) -> bool {
        (self.key, self.uses, self.expires) == (former.key, former.uses, former.expires)
    }
}

/// An end of the LRU queue.
#[derive(Clone, Copy)]
pub enum End {
    Oldest,
    Newest,
}

#[allow(clippy::useless_conversion, reason = "time_t may have 32 bits")]
pub fn unix_time() -> i64 {
    ngx_time().into()
}

/// How full a zone is.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub bytes: u64,
    pub nodes: u64,
    /// The most nodes that the keys zone is to hold.
    pub max_nodes: u64,
    /// Files from before nginx started may be missing from the zone.
    pub is_loading: bool,
}

impl Usage {
    /// Whether the keys zone is within a sixteenth of its limit.
    pub fn is_short_of_keys(&self) -> bool {
        self.nodes >= self.max_nodes - self.max_nodes / 16
    }

    /// How many nodes have to go, because the keys zone is short of memory.
    pub fn excess_nodes(&self) -> u64 {
        self.nodes.saturating_sub(self.max_nodes)
    }
}

#[derive(Clone, Copy)]
pub struct Zone {
    cache: NonNull<ngx_http_file_cache_t>,
    manager: NginxManager,
}

// SAFETY: what it points to is constant or under the zone's mutex, and outlives every request.
unsafe impl Send for Zone {}
unsafe impl Sync for Zone {}

impl Zone {
    /// `cache` is one of the running cycle, and `manager` is nginx's own.
    pub(super) unsafe fn new(cache: NonNull<ngx_http_file_cache_t>, manager: NginxManager) -> Self {
        Self { cache, manager }
    }

    pub(super) fn as_ptr(&self) -> *mut ngx_http_file_cache_t {
        self.cache.as_ptr()
    }

    fn settings(&self) -> &ngx_http_file_cache_t {
        // SAFETY: as `new` requires.
        unsafe { self.cache.as_ref() }
    }

    pub fn name(&self) -> &[u8] {
        // SAFETY: set with the directive, as is the path.
        unsafe { (*self.settings().shm_zone).shm.name.as_bytes() }
    }

    pub fn folder(&self) -> &Path {
        Path::new(OsStr::from_bytes(unsafe {
            (*self.settings().path).name.as_bytes()
        }))
    }

    /// The most bytes that `max_size` allows.
    pub fn max_bytes(&self) -> u64 {
        self.bytes(self.settings().max_size - 1)
    }

    /// The bytes that the disk has free beyond `min_free`, if that is set. Negative if it lacks some.
    pub fn spare_bytes(&self) -> Option<i64> {
        let min_free = self.settings().min_free;
        // SAFETY: a path's name ends in a zero.
        let free = || unsafe { ngx_fs_available((*self.settings().path).name.data) };
        (min_free != 0).then(|| free().saturating_sub(min_free).saturating_sub(1))
    }

    /// `inactive`, in seconds.
    pub fn inactive(&self) -> f32 {
        self.settings().inactive as f32
    }

    pub fn rate_limit(&self) -> rate_limit::Limits {
        let settings = self.settings();
        rate_limit::Limits {
            files: settings.manager_files.try_into().unwrap_or(u32::MAX),
            sleep: Duration::from_millis(settings.manager_sleep as u64),
            threshold: Duration::from_millis(settings.manager_threshold as u64),
        }
    }

    pub fn is_loader_running(&self) -> bool {
        // SAFETY: the loader sets this without the mutex.
        unsafe { (&raw const (*self.settings().sh).loading).read_volatile() != 0 }
    }

    /// Whether the file of `key` is on the disk, and has not expired.
    pub fn has_fresh_file(&self, key: &Digest) -> bool {
        let at = offset_of!(ngx_http_file_cache_header_t, valid_sec) as u64;
        let mut valid_until = [0; size_of::<time_t>()];
        let read = File::open(self.file(key)).and_then(|it| it.read_exact_at(&mut valid_until, at));
        read.is_ok() && time_t::from_ne_bytes(valid_until) >= ngx_time()
    }

    pub fn file(&self, key: &Digest) -> PathBuf {
        let (name, mut path) = (key.text(), self.folder().to_owned());
        let mut rest = name.as_ref();
        // SAFETY: as for the folder.
        for digits in unsafe { (*self.settings().path).level } {
            let level;
            (rest, level) = rest.split_at(rest.len() - digits);
            path.push(OsStr::from_bytes(level));
        }
        path.join(OsStr::from_bytes(name.as_ref()))
    }

    /// One pass of nginx's manager as it is without the module. Returns the time until the next.
    pub(super) fn run_stock_manager(&self) -> Duration {
        // SAFETY: as `new` requires.
        Duration::from_millis(unsafe { (self.manager)(self.cache.as_ptr().cast()) } as u64)
    }

    /// Takes the zone's mutex. Every request for this cache waits until the result is dropped.
    pub fn lock(&self) -> Locked<'_> {
        // SAFETY: no `Locked` is kept across a call of nginx's, so the mutex is not ours already.
        unsafe { ngx_shmtx_lock(&raw mut (*self.settings().shpool).mutex) };
        Locked {
            zone: self,
            shared: self.settings().sh,
        }
    }

    /// How many nodes fit into the keys zone.
    fn fitting_nodes(&self) -> usize {
        // SAFETY: set when the zone was made.
        let (start, end, page) = unsafe {
            let pool = self.settings().shpool;
            ((*pool).start.addr(), (*pool).end.addr(), ngx_pagesize)
        };
        // One page holds the zone's name.
        let pages = ((end - start) / page).saturating_sub(1);
        pages * page / size_of::<ngx_http_file_cache_node_t>().next_power_of_two()
    }

    fn bytes(&self, blocks: off_t) -> u64 {
        (u64::try_from(blocks).unwrap_or(0)).saturating_mul(self.settings().bsize as u64)
    }
}

/// Under the mutex, every node of the tree is live and in the queue. Each unsafe block relies on that.
pub struct Locked<'a> {
    zone: &'a Zone,
    shared: *mut ngx_http_file_cache_sh_t,
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        unsafe { ngx_shmtx_unlock(&raw mut (*self.zone.settings().shpool).mutex) };
    }
}

impl Locked<'_> {
    pub fn usage(&self) -> Usage {
        let (blocks, nodes, watermark) = unsafe {
            (
                (*self.shared).size,
                (*self.shared).count,
                (*self.shared).watermark,
            )
        };
        Usage {
            bytes: self.zone.bytes(blocks),
            nodes: nodes as u64,
            max_nodes: watermark.saturating_sub(1).min(self.zone.fitting_nodes()) as u64,
            // The loader clears this without the mutex.
            is_loading: unsafe { (&raw const (*self.shared).cold).read_volatile() } != 0,
        }
    }

    pub fn find(&self, key: &Digest) -> Option<Node> {
        self.lookup(key).map(|node| self.copy(node))
    }

    /// Sets nginx's watermark to 7/8 of the keys zone once that is 63/64 full. A worker that finds
    /// the zone full does the same, but also evicts the oldest node without an event.
    pub fn set_watermark_if_full(&mut self) {
        let fitting = self.zone.fitting_nodes();
        let shared = self.shared;
        unsafe {
            if (*shared).count >= fitting - fitting / 64 {
                (*shared).watermark = (*shared).watermark.min(fitting - fitting / 8);
            }
        }
    }

    /// The LRU queue from one end on, or the part of that which follows the node of `after`.
    pub fn queue(&self, from: End, after: Option<&Digest>) -> impl Iterator<Item = Node> {
        let start = after.map_or(Some(self.queue_head()), |key| self.lookup(key).map(link_of));
        let next = move |link: &*mut ngx_queue_t| {
            let next = match from {
                End::Oldest => unsafe { (**link).prev },
                End::Newest => unsafe { (**link).next },
            };
            (next != self.queue_head()).then_some(next)
        };
        successors(start.as_ref().and_then(next), next).map(|link| {
            let node = unsafe { link.byte_sub(offset_of!(ngx_http_file_cache_node_t, queue)) };
            self.copy(unsafe { NonNull::new_unchecked(node.cast()) })
        })
    }

    /// All nodes in key order, from `key` on and wrapping around. Keys are digests, so any run of
    /// them is a uniform sample.
    pub fn around(&self, key: &Digest) -> impl Iterator<Item = Node> {
        let tree = unsafe { &raw mut (*self.shared).rbtree };
        let first = || self.at_or_after(&Digest([0; 16]));
        let next = move |node: &RawNode| {
            let next = unsafe { ngx_rbtree_next(tree, node.as_ptr().cast()) };
            NonNull::new(next.cast()).or_else(first)
        };
        successors(self.at_or_after(key).or_else(first), next)
            .take(self.usage().nodes as usize)
            .map(|node| self.copy(node))
    }

    /// Makes a node the newest, as a request does.
    pub fn touch(&mut self, key: &Digest) {
        if let Some(node) = self.lookup(key) {
            unsafe {
                ngx_queue_remove(link_of(node));
                ngx_queue_insert_after(self.queue_head(), link_of(node));
                (*node.as_ptr()).expire = ngx_time().saturating_add(self.zone.settings().inactive);
            }
        }
    }

    /// Stops counting a node's file. The node keeps its place in the queue and its uses, so
    /// that under `min_uses` the next request stores the file again.
    pub fn forget_file(&mut self, key: &Digest) {
        let Some(mut node) = self.lookup(key) else {
            return;
        };
        let node = unsafe { node.as_mut() };
        if EXISTS.is_set(node) {
            unsafe { (*self.shared).size -= node.fs_size };
            // `valid_sec` is the expiry of a cached error, and nginx treats a negative one as past.
            // It can therefore hold the negated size, for `Node::former_bytes`.
            node.valid_sec = time_t::try_from(-node.fs_size).unwrap_or(time_t::MIN);
            node.fs_size = 0;
            EXISTS.set(node, 0);
        }
    }

    /// Takes an idle node out of the zone. Its file is the caller's to delete.
    pub fn free(&mut self, key: &Digest) {
        self.forget_file(key);
        if let Some(node) = self.idle(key) {
            unsafe {
                ngx_queue_remove(link_of(node));
                ngx_rbtree_delete(&raw mut (*self.shared).rbtree, node.as_ptr().cast());
                ngx_slab_free_locked(self.zone.settings().shpool, node.as_ptr().cast());
                (*self.shared).count -= 1;
            }
        }
    }

    pub fn free_if_empty(&mut self, key: &Digest) {
        if self.find(key).is_some_and(|node| node.file_bytes.is_none()) {
            self.free(key);
        }
    }

    fn queue_head(&self) -> *mut ngx_queue_t {
        unsafe { &raw mut (*self.shared).queue }
    }

    /// The node of `key`, unless a request points to it.
    fn idle(&self, key: &Digest) -> Option<RawNode> {
        self.lookup(key).filter(|&node| !self.copy(node).is_busy)
    }

    fn lookup(&self, key: &Digest) -> Option<RawNode> {
        self.at_or_after(key).filter(|&node| key_of(node) == *key)
    }

    fn at_or_after(&self, key: &Digest) -> Option<RawNode> {
        let wanted = tree_order(key);
        let (mut at, sentinel) =
            unsafe { ((*self.shared).rbtree.root, (*self.shared).rbtree.sentinel) };
        let mut best = None;
        while at != sentinel {
            // The tree's node is the first field of the cache's.
            let node = NonNull::new(at.cast())?;
            let ngx_rbtree_node_t { left, right, .. } = unsafe { *at };
            match tree_order(&key_of(node)).cmp(&wanted) {
                std::cmp::Ordering::Less => at = right,
                std::cmp::Ordering::Equal => return Some(node),
                std::cmp::Ordering::Greater => (best, at) = (Some(node), left),
            }
        }
        best
    }

    #[allow(clippy::useless_conversion, reason = "time_t may have 32 bits")]
    fn copy(&self, node: RawNode) -> Node {
        let fields = unsafe { node.as_ref() };
        Node {
            key: key_of(node),
            file_bytes: (EXISTS.is_set(fields)).then(|| self.zone.bytes(fields.fs_size)),
            former_bytes: self.zone.bytes(fields.valid_sec.saturating_neg().into()),
            is_busy: COUNT.is_set(fields),
            is_updating: UPDATING.is_set(fields),
            uses: USES.get(fields),
            expires: fields.expire.into(),
        }
    }
}

/// Reads the value of `proxy_cache_key` from a cache file, where it follows the header on a line.
pub fn read_name(file: &Path, _: &Digest) -> Option<Name> {
    const LABEL: &[u8] = b"\nKEY: ";
    const HEADER_BYTES: usize = size_of::<ngx_http_file_cache_header_t>();
    let (mut start, limit) = (Vec::new(), HEADER_BYTES + LABEL.len() + Name::MAX_BYTES);
    start.reserve_exact(limit);
    let file = File::open(file).ok()?;
    file.take(limit as u64).read_to_end(&mut start).ok()?;
    let field = start.get(offset_of!(ngx_http_file_cache_header_t, header_start)..)?;
    let line_end = usize::from(u16::from_ne_bytes(*field.first_chunk()?)).checked_sub(1)?;
    let line = start.get(HEADER_BYTES..line_end.min(limit))?;
    line.strip_prefix(LABEL).map(Name::new)
}

fn link_of(node: RawNode) -> *mut ngx_queue_t {
    unsafe { &raw mut (*node.as_ptr()).queue }
}

fn key_of(node: RawNode) -> Digest {
    let (node, mut key) = (unsafe { node.as_ref() }, [0; 16]);
    key[..TREE_KEY_BYTES].copy_from_slice(&node.node.key.to_ne_bytes());
    key[TREE_KEY_BYTES..].copy_from_slice(&node.key);
    Digest(key)
}

fn tree_order(Digest(key): &Digest) -> (ngx_rbtree_key_t, [u8; 16 - TREE_KEY_BYTES]) {
    (
        ngx_rbtree_key_t::from_ne_bytes(std::array::from_fn(|at| key[at])),
        std::array::from_fn(|at| key[TREE_KEY_BYTES + at]),
    )
}
