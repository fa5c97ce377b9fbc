//! What the proxy holds, as far as the adapter knows, and the events that keep the daemon in step.

use std::borrow::Cow;
use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::rc::Rc;
use std::time::SystemTime;

use evictd_protocol::{Event, is_valid_key};
use lru::LruCache;

use crate::throttle::Throttle;

/// Replies beyond this many are left to the proxy's own eviction.
const MAX_PARTS: usize = 100_000_000;
/// How many fetch times wait for the news that their reply was stored.
const EARLY_LATENCIES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// The proxy's own name for a stored reply: a file name or a transaction number.
pub type PartId = u128;
pub type Key = Rc<[u8]>;

/// One stored reply. The variants of a URL are the parts of one object: no proxy's log says which
/// of them a hit was for in a way that lets it be deleted alone.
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

/// Objects go by a `name`, which may be any bytes, and reach the daemon under a `key`.
pub struct Inventory<H> {
    objects: LruCache<Key, Vec<Part<H>>>,
    owners: HashMap<PartId, Owner>,
    bytes: u64,
    early_latencies: LruCache<Key, f32>,
    events: Vec<u8>,
    scan: u32,
    /// While the first scan runs: when each object that it found was written.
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

    /// The proxy stored the reply to a miss.
    pub fn stored(&mut self, name: &[u8], part: Part<H>) {
        if let Some((key, size)) = self.insert(name, part) {
            self.objects.promote(&key);
            self.admit(&key, size);
        }
    }

    /// A reply turned out to be there, stored at `written`. For a known object that is no reference.
    pub fn found(&mut self, name: &[u8], part: Part<H>, written: SystemTime) {
        let earlier = self
            .objects
            .peek(&*key_of(name))
            .map(|parts| size_of(parts));
        let Some((key, size)) = self.insert(name, part) else {
            return;
        };
        match earlier {
            None => self.admit(&key, size),
            Some(earlier) if earlier != size => self.tell(Event::Size { key: &key, size }),
            Some(_) => {}
        }
        if let Some(found) = &mut self.found {
            found.push((written, key));
        }
    }

    pub fn hit(&mut self, name: &[u8]) {
        let key = key_of(name);
        self.objects.promote(&*key);
        self.tell(Event::Hit { key: &key });
    }

    /// Counts a hit on the object that owns `id`. False if none does.
    pub fn hit_part(&mut self, id: PartId) -> bool {
        let key = self.owners.get(&id).map(|owner| Rc::clone(&owner.key));
        key.map(|key| self.hit(&key)).is_some()
    }

    /// A miss took this long. It may be told before or after [`stored`](Self::stored).
    pub fn fetched(&mut self, name: &[u8], latency_ms: f32) {
        let key = key_of(name);
        if self.objects.contains(&*key) {
            self.tell(Event::Latency {
                key: &key,
                latency_ms,
            });
        } else if (0.0..=evictd_protocol::MAX_LATENCY_MS).contains(&latency_ms) {
            self.early_latencies.put(key.into(), latency_ms);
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
            self.tell(Event::Remove { key: &key, evicted });
            if evicted {
                self.tell(Event::Fallbacks { count: 1 });
            }
        } else {
            let size = size_of(parts);
            self.tell(Event::Size { key: &key, size });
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

    /// Notes that the scan met `id`. False if it is unknown, and has to be [`found`](Self::found).
    pub fn confirm(&mut self, id: PartId) -> bool {
        self.owners
            .get_mut(&id)
            .map(|owner| owner.scan = self.scan)
            .is_some()
    }

    /// Drops what was neither met nor stored since the scan began.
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

    /// Each key and size, the least recently used first.
    pub fn contents(&self) -> impl ExactSizeIterator<Item = (&Key, u64)> {
        self.objects
            .iter()
            .rev()
            .map(|(key, parts)| (key, size_of(parts)))
    }

    /// Drops a victim, of which the daemon needs no word.
    pub fn forget(&mut self, key: &[u8]) {
        for part in self.objects.pop(key).unwrap_or_default() {
            self.owners.remove(&part.id);
            self.bytes -= part.size;
        }
    }

    /// The protocol lines for all changes since the last call.
    pub fn take_events(&mut self) -> Vec<u8> {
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
        let sibling = self
            .objects
            .peek(&*key)
            .and_then(|parts| self.owners.get(&parts.first()?.id));
        let key: Key = sibling.map_or_else(|| key.into(), |owner| Rc::clone(&owner.key));
        if !self.objects.contains(&key) {
            self.objects.put(Rc::clone(&key), Vec::with_capacity(1));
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
                key: Rc::clone(&key),
                scan: self.scan,
            },
        );
        parts.push(part);
        Some((key, size_of(parts)))
    }

    fn admit(&mut self, key: &[u8], size: u64) {
        let latency_ms = self.early_latencies.pop(key);
        self.tell(Event::Admit {
            key,
            size,
            latency_ms,
        });
    }

    fn tell(&mut self, event: Event<'_>) {
        // Keys and sizes are valid by now, so only an absurd latency is refused; it is not missed.
        let _ = event.write(&mut self.events);
    }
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
        String::from_utf8(inventory.take_events()).unwrap()
    }

    #[test]
    fn variants_are_one_object_until_the_last_is_gone() {
        let mut inventory = Inventory::new();
        inventory.fetched(b"a", 7.0);
        inventory.stored(b"a", part(1, 10));
        inventory.stored(b"a", part(2, 5));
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
        inventory.stored(b"a", part(1, 10));
        inventory.stored(b"b", part(1, 20));
        assert_eq!(events(&mut inventory), "ADMIT a 10\nREMOVE a\nADMIT b 20\n");
        assert_eq!(inventory.bytes(), 20);
    }

    #[test]
    fn a_name_cannot_add_a_line_to_the_protocol() {
        let mut inventory = Inventory::new();
        inventory.stored(b"a 1\nPOLICY fifo", part(1, 10));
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
            inventory
                .contents()
                .map(|(key, _)| &**key)
                .collect::<Vec<_>>(),
            [b"old", b"new"]
        );
        events(&mut inventory);

        inventory.begin_scan();
        inventory.found(b"new", part(1, 1), at(9));
        inventory.stored(b"late", part(3, 1));
        assert!(!inventory.is_partial());
        inventory.finish_scan();
        assert_eq!(events(&mut inventory), "ADMIT late 1\nREMOVE old\n");
    }
}
