//! The adapter's view of the proxy's contents, and the events that report changes to the daemon.

use std::borrow::Cow;
use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::SystemTime;

use evictd_plugin::{Event, Fetch, Origin};
use evictd_protocol::is_valid_key;
use lru::LruCache;

use crate::throttle::Throttle;

/// The most replies tracked. Further ones are left to the proxy's own eviction.
const MAX_PARTS: usize = 100_000_000;
/// The most fetch times held for replies whose store has not been seen yet.
const EARLY_LATENCIES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// The proxy's own name for a stored reply: a file name or a transaction number.
pub type PartId = u128;
pub type Key = Arc<[u8]>;

/// One stored reply. The variants of a URL are the parts of one object, because no proxy's log
/// identifies a variant well enough to delete it alone.
pub struct Part<H> {
    pub id: PartId,
    pub size: u64,
    pub handle: H,
}

struct Owner {
    key: Key,
    /// The number of the latest scan during which the part was seen.
    scan: u32,
}

/// An object has a `name`, which may be any bytes, and a `key` that is valid in the protocol.
pub struct Inventory<H> {
    objects: LruCache<Key, Vec<Part<H>>>,
    owners: HashMap<PartId, Owner>,
    bytes: u64,
    early_latencies: LruCache<Key, f32>,
    events: Vec<Event<Key>>,
    scan: u32,
    /// During the first scan, the objects found and when each was written.
    found: Option<Vec<(SystemTime, Key)>>,
    full: Throttle,
}

impl<H> Inventory<H> {
    pub fn new() -> Self {
        Self {
            objects: LruCache::unbounded(),
            owners: HashMap::new(),
            bytes: 0,
            early_latencies: LruCache::new(EARLY_LATENCIES),
            events: Vec::new(),
            scan: 0,
            found: None,
            full: Throttle::default(),
        }
    }

    /// The proxy stored the reply to a miss, or to a fetch in the `background`.
    pub fn stored(&mut self, name: &[u8], part: Part<H>, background: bool) {
        if let Some((key, size)) = self.insert(name, part) {
            self.objects.promote(&key);
            self.admit(
                key,
                size,
                Fetch {
                    background,
                    ..Fetch::default()
                },
            );
        }
    }

    /// A scan found a reply that was stored at `written`. For a known object this is not a
    /// reference.
    pub fn found(&mut self, name: &[u8], part: Part<H>, written: SystemTime) {
        if let Some(key) = self.refreshed(name, part)
            && let Some(found) = &mut self.found
        {
            found.push((written, key));
        }
    }

    /// The proxy stored a reply that possibly no client waited for. For a known object this is not
    /// a miss.
    pub fn refreshed(&mut self, name: &[u8], part: Part<H>) -> Option<Key> {
        let earlier = self.known(name).map(|(_, size)| size);
        let (key, size) = self.insert(name, part)?;
        match earlier {
            None => self.admit(key.clone(), size, Fetch::default()),
            Some(earlier) if earlier != size => self.events.push(Event::Size {
                key: key.clone(),
                size,
            }),
            Some(_) => {}
        }
        Some(key)
    }

    /// `bytes` is what a miss would have fetched, if that is not the whole object.
    pub fn hit(&mut self, name: &[u8], bytes: Option<u64>) {
        let key = (self.known(name)).map_or_else(|| key_of(name).into(), |(key, _)| key);
        self.objects.promote(&key);
        self.events.push(Event::hit(key, bytes));
    }

    /// Counts a hit on the object that owns `id`. False if none does.
    pub fn hit_part(&mut self, id: PartId) -> bool {
        let key = self.owners.get(&id).map(|owner| Arc::clone(&owner.key));
        key.map(|key| self.hit(&key, None)).is_some()
    }

    /// Records the latency of a miss. It may be called before or after [`stored`](Self::stored).
    pub fn fetched(&mut self, name: &[u8], latency_ms: f32) {
        if !(0.0..=evictd_protocol::MAX_LATENCY_MS).contains(&latency_ms) {
            return;
        }
        match self.known(name) {
            Some((key, _)) => self.events.push(Event::Latency { key, latency_ms }),
            None => _ = self.early_latencies.put(key_of(name).into(), latency_ms),
        }
    }

    /// A client waited for the origin, which confirmed the object if `revalidated` and otherwise
    /// sent a new version. The new version is reported by [`refreshed`](Self::refreshed).
    pub fn renewed(&mut self, name: &[u8], revalidated: bool) {
        if let Some((key, size)) = self.known(name) {
            self.objects.promote(&key);
            self.admit(
                key,
                size,
                Fetch {
                    revalidated,
                    ..Fetch::default()
                },
            );
        }
    }

    /// The proxy dropped a reply: to make room if `evicted`, else for a reason of its own.
    pub fn removed(&mut self, id: PartId, evicted: bool) {
        let Some(Owner { key, .. }) = self.owners.remove(&id) else {
            return;
        };
        let Some(parts) = self.objects.peek_mut(&key) else {
            return;
        };
        self.bytes -= parts
            .extract_if(.., |part| part.id == id)
            .map(|part| part.size)
            .sum::<u64>();
        if parts.is_empty() {
            self.objects.pop(&key);
            self.events.push(Event::remove(key, evicted));
        } else {
            let size = size_of(parts);
            self.events.push(Event::Size { key, size });
        }
    }

    /// The proxy dropped every reply for which `gone` holds.
    pub fn removed_where(&mut self, gone: impl Fn(&Part<H>) -> bool) {
        let parts = self.objects.iter().flat_map(|(_, parts)| parts);
        let ids: Vec<_> = parts
            .filter(|part| gone(part))
            .map(|part| part.id)
            .collect();
        ids.into_iter().for_each(|id| self.removed(id, false));
    }

    /// Starts a listing of the whole cache, during which events go on.
    pub fn begin_scan(&mut self) {
        if self.scan == 0 {
            self.found = Some(Vec::new());
        }
        self.scan += 1;
    }

    /// Marks `id` as seen by the scan. Returns false if it is unknown; the caller then calls
    /// [`found`](Self::found).
    pub fn confirm(&mut self, id: PartId) -> bool {
        self.owners
            .get_mut(&id)
            .map(|owner| owner.scan = self.scan)
            .is_some()
    }

    /// Removes the parts that were neither seen nor stored since the scan began.
    pub fn finish_scan(&mut self) {
        let missing = self
            .owners
            .iter()
            .filter(|(_, owner)| owner.scan != self.scan);
        let ids: Vec<_> = missing.map(|(id, _)| *id).collect();
        ids.into_iter().for_each(|id| self.removed(id, false));
        if let Some(mut found) = self.found.take() {
            found.sort_unstable_by_key(|(written, _)| std::cmp::Reverse(*written));
            for (_, key) in found {
                self.objects.demote(&key);
            }
        }
    }

    /// Whether the first scan still runs. A resync now would make the daemon forget the rest.
    pub fn is_partial(&self) -> bool {
        self.found.is_some()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The parts of the object with this name or key; none if it is unknown.
    pub fn parts(&self, name: &[u8]) -> &[Part<H>] {
        self.objects.peek(&*key_of(name)).map_or(&[], Vec::as_slice)
    }

    /// The least recently used first.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Key> + DoubleEndedIterator {
        self.objects.iter().rev().map(|(key, _)| key)
    }

    /// Removes a victim without reporting it, because the daemon has already dropped it.
    pub fn forget(&mut self, key: &[u8]) {
        for part in self.objects.pop(key).unwrap_or_default() {
            self.owners.remove(&part.id);
            self.bytes -= part.size;
        }
    }

    /// All changes since the last call.
    pub fn take_events(&mut self) -> Vec<Event<Key>> {
        std::mem::take(&mut self.events)
    }

    /// Adds or replaces a part, and returns the key and the new size of its object.
    fn insert(&mut self, name: &[u8], mut part: Part<H>) -> Option<(Key, u64)> {
        let key = key_of(name);
        if self
            .owners
            .get(&part.id)
            .is_some_and(|owner| *owner.key != *key)
        {
            self.removed(part.id, false);
        }
        if self.owners.len() >= MAX_PARTS && !self.owners.contains_key(&part.id) {
            self.full.warn(format_args!(
                "more than {MAX_PARTS} replies are cached; the rest are not governed"
            ));
            return None;
        }
        // Keeps every sum in range, whatever a log or a sparse file claims.
        part.size = part
            .size
            .min(evictd_protocol::MAX_SIZE_BYTES)
            .min(u64::MAX - self.bytes);
        let key: Key = self.known(&key).map_or_else(|| key.into(), |(key, _)| key);
        if !self.objects.contains(&key) {
            self.objects.put(Arc::clone(&key), Vec::with_capacity(1));
        }
        let parts = self.objects.peek_mut(&key)?;
        self.bytes -= parts
            .extract_if(.., |old| old.id == part.id)
            .map(|old| old.size)
            .sum::<u64>();
        self.bytes += part.size;
        self.owners.insert(
            part.id,
            Owner {
                key: Arc::clone(&key),
                scan: self.scan,
            },
        );
        parts.push(part);
        Some((key, size_of(parts)))
    }

    /// The key and size of the object with this name.
    fn known(&self, name: &[u8]) -> Option<(Key, u64)> {
        let parts = self.parts(name);
        let owner = self.owners.get(&parts.first()?.id)?;
        Some((Arc::clone(&owner.key), size_of(parts)))
    }

    fn admit(&mut self, key: Key, size: u64, fetch: Fetch) {
        let (latency_ms, origin) = (self.early_latencies.pop(&key), origin_of(&key));
        self.events.push(Event::Admit {
            key,
            size,
            latency_ms,
            origin,
            fetch,
        });
    }
}

/// The host part of a key, if the key has one.
fn origin_of(key: &[u8]) -> Option<Origin> {
    let host = memchr::memmem::find(key, b"://").filter(|&at| !key[..at].contains(&b'/'));
    let host = &key[host.map_or(0, |at| at + 3)..];
    Origin::named(super::split_once(host, b'/')?.0)
}

pub fn size_of<H>(parts: &[Part<H>]) -> u64 {
    parts
        .iter()
        .map(|part| part.size)
        .sum::<u64>()
        .min(evictd_protocol::MAX_SIZE_BYTES)
}

/// The name itself where the protocol allows, so that `evictd explain` takes a URL; else its MD5.
fn key_of(name: &[u8]) -> Cow<'_, [u8]> {
    if is_valid_key(name) {
        name.into()
    } else {
        format!("{:032x}", super::md5(name)).into_bytes().into()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn part(id: PartId, size: u64) -> Part<()> {
        Part {
            id,
            size,
            handle: (),
        }
    }

    fn events(inventory: &mut Inventory<()>) -> String {
        let line = |event: Event<Key>| {
            let key = event.key().unwrap().escape_ascii().to_string();
            match event {
                Event::Admit {
                    size,
                    latency_ms: Some(ms),
                    ..
                } => format!("ADMIT {key} {size} latency={ms}\n"),
                Event::Admit { size, .. } => format!("ADMIT {key} {size}\n"),
                Event::Size { size, .. } => format!("SIZE {key} {size}\n"),
                Event::Remove { .. } => format!("REMOVE {key}\n"),
                other => panic!("{other:?}"),
            }
        };
        inventory.take_events().into_iter().map(line).collect()
    }

    #[test]
    fn the_origin_is_the_host_where_the_key_has_one() {
        for key in ["http://site/a", "site/a?next=http://other/"] {
            assert_eq!(origin_of(key.as_bytes()), Origin::named(b"site"));
        }
        assert_eq!(origin_of(b"/a?next=http://other/"), None);
    }

    #[test]
    fn variants_are_one_object_until_the_last_is_gone() {
        let mut inventory = Inventory::new();
        inventory.fetched(b"a", 7.0);
        inventory.stored(b"a", part(1, 10), false);
        inventory.stored(b"a", part(2, 5), false);
        inventory.removed(1, false);
        inventory.removed(2, false);
        assert_eq!(
            events(&mut inventory),
            "ADMIT a 10 latency=7\nADMIT a 15\nSIZE a 5\nREMOVE a\n"
        );
        assert_eq!(inventory.bytes(), 0);
    }

    #[test]
    fn a_reused_id_leaves_its_former_object() {
        let mut inventory = Inventory::new();
        inventory.stored(b"a", part(1, 10), false);
        inventory.stored(b"b", part(1, 20), false);
        assert_eq!(events(&mut inventory), "ADMIT a 10\nREMOVE a\nADMIT b 20\n");
        assert_eq!(inventory.bytes(), 20);
    }

    #[test]
    fn a_name_cannot_add_a_line_to_the_protocol() {
        let mut inventory = Inventory::new();
        inventory.stored(b"a 1\nPOLICY fifo", part(1, 10), false);
        let events = events(&mut inventory);
        assert_eq!(
            (events.lines().count(), events.contains("POLICY")),
            (1, false)
        );
    }

    #[test]
    fn the_first_scan_orders_by_age_and_a_later_one_reports_only_differences() {
        let mut inventory = Inventory::new();
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        inventory.begin_scan();
        inventory.found(b"new", part(1, 1), at(9));
        inventory.found(b"old", part(2, 1), at(1));
        assert!(inventory.is_partial());
        inventory.finish_scan();
        assert_eq!(
            inventory.keys().map(|key| &**key).collect::<Vec<_>>(),
            [b"old", b"new"]
        );
        events(&mut inventory);

        inventory.begin_scan();
        inventory.found(b"new", part(1, 1), at(9));
        inventory.stored(b"late", part(3, 1), false);
        assert!(!inventory.is_partial());
        inventory.finish_scan();
        assert_eq!(events(&mut inventory), "ADMIT late 1\nREMOVE old\n");
    }
}
