//! One cache zone as its governor sees it: size, limits and contents.

use evictd_plugin::{Contents, Digest, EntryState, Event, Gauge, Limits, NameSource};

use crate::nginx::log::{self, Level};
use crate::nginx::zone::{End, Node, Usage, Zone, read_name, unix_time};
use crate::walk::{BATCH_NODES, Walk};

/// The limit that `min_free` sets moves with every write to the disk. It is reported to the daemon
/// again once it has changed by `1 / ROOM_RESOLUTION`.
const ROOM_RESOLUTION: u64 = 128;
/// The protocol's largest size. A `max_size` at or above it is reported as no limit.
const UNLIMITED_BYTES: u64 = 1 << 48;

/// Entries of `Cache::lifetime_sent`. They take 32 KiB, and cover the objects of most hits.
const LIFETIME_SENT_SLOTS: usize = 4096;
/// How much older a file may be than a worker's record of a hit says: ages are in whole seconds, and
/// the record has waited in the shared-memory ring.
const AGE_ERROR_SECONDS: f32 = 2.0;

pub struct Cache {
    pub zone: Zone,
    name: String,
    /// Files a second that the operator's limits allow to be deleted.
    deletable: u32,
    listing: Walk,
    /// A direct-mapped table of the keys whose lifetime was sent since the last listing. A listing
    /// has no lifetimes, so an object's first hit after it carries one.
    lifetime_sent: Vec<u64>,
    /// The Unix time of the last step of a listing.
    listed_at: i64,
    usage: Usage,
    /// The bytes that `max_size` and `min_free` allow now.
    room: u64,
    /// `room`, as last reported to the daemon.
    reported_room: u64,
    /// A lower limit, in bytes, while the keys zone is full of empty nodes: the size of the files
    /// that stock nginx would hold. See [`crate::empty_nodes`].
    pub stock_file_bytes: Option<u64>,
    /// The least and the most `min_uses` of the locations that have used the zone.
    min_uses: Option<(u16, u16)>,
    /// Caps on the zone's size in bytes, for this tick and the next. nginx counts a new file just
    /// before its record is in the ring, and nothing may be evicted for the file until the daemon
    /// has had the chance to reject it. Growth without a record therefore counts one tick late.
    size_caps: [u64; 2],
}

impl Cache {
    pub fn new(zone: Zone, deletable: u32) -> Self {
        let usage = zone.lock().usage();
        Self {
            name: daemon_name(zone.name()),
            zone,
            deletable,
            listing: Walk::new(End::Oldest),
            lifetime_sent: vec![0; LIFETIME_SENT_SLOTS],
            listed_at: unix_time(),
            usage,
            room: zone.max_bytes(),
            reported_room: zone.max_bytes(),
            stock_file_bytes: None,
            min_uses: None,
            size_caps: [usage.bytes; 2],
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// As last measured.
    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// What `max_size` and `min_free` allow, as last measured.
    pub fn room(&self) -> u64 {
        self.room
    }

    pub fn measure(&mut self) {
        let spare_bytes = self.zone.spare_bytes();
        let mut zone = self.zone.lock();
        zone.set_watermark_if_full();
        self.usage = zone.usage();
        let on_disk = spare_bytes.map(|spare| self.usage.bytes.saturating_add_signed(spare));
        self.room = self.zone.max_bytes().min(on_disk.unwrap_or(u64::MAX));
        if self.room.abs_diff(self.reported_room) > self.reported_room / ROOM_RESOLUTION {
            self.reported_room = self.room;
        }
    }

    pub fn begin_tick(&mut self) {
        self.measure();
        self.size_caps = [self.size_caps[1], self.usage.bytes];
    }

    /// Records the `min_uses` of a request's location; 0 means unknown.
    pub fn note_min_uses(&mut self, uses: u16) {
        if uses > 0 {
            let (least, most) = self.min_uses.unwrap_or((uses, uses));
            self.min_uses = Some((least.min(uses), most.max(uses)));
        }
    }

    /// The zone's `min_uses`, if its locations have the same and that is more than 1.
    pub fn min_uses(&self) -> Option<u32> {
        let (least, most) = self.min_uses?;
        (least == most && most > 1).then_some(most.into())
    }

    /// Whether any location counts requests before it stores.
    pub fn counts_uses(&self) -> bool {
        self.min_uses.is_some_and(|(_, most)| most > 1)
    }

    /// Whether the daemon may lack the lifetime of `key`, whose file is `age` seconds old. The caller
    /// then sends it. A file that was stored after the last listing had its lifetime in its `ADMIT`.
    pub fn needs_lifetime(&mut self, key: &Digest, age: f32) -> bool {
        if age + AGE_ERROR_SECONDS < (unix_time() - self.listed_at) as f32 {
            return false;
        }
        let word = u128::from_le_bytes(key.0) as u64;
        std::mem::replace(
            &mut self.lifetime_sent[word as usize % LIFETIME_SENT_SLOTS],
            word,
        ) != word
    }

    pub fn note_stored(&mut self, bytes: u64) {
        self.size_caps = self.size_caps.map(|most| most.saturating_add(bytes));
    }

    pub fn note_deleted(&mut self, bytes: u64) {
        self.size_caps = self.size_caps.map(|most| most.saturating_sub(bytes));
    }
}

impl Contents for Cache {
    type Key = Digest;

    const HOST: &str = "nginx";
    // No hook sees the loader, a worker from before the module, or another module's purges.
    const IS_AUDITED: bool = true;
    const CAN_PURGE: bool = true;
    const CAN_FIND_NAMES: bool = true;

    fn gauge(&self) -> Gauge {
        let Usage { bytes, nodes, .. } = self.usage;
        // A full keys zone limits nodes, not bytes: convert its excess at the mean file size.
        let excess = (self.usage.excess_nodes()).saturating_mul(bytes.div_ceil(nodes.max(1)));
        let for_keys = (excess > 0).then(|| bytes.saturating_sub(excess));
        let target = (self.stock_file_bytes.or(for_keys)).map_or(self.room, |it| it.min(self.room));
        Gauge {
            used: bytes.min(self.size_caps[0]),
            target,
            capacity: target.saturating_add(target / 16),
            // As in stock nginx, the cache may be over its size by any amount, for a limited time. A
            // limit in bytes would let one large reply push out the hot set.
            wait_limit: u64::MAX,
            deletable: self.deletable,
        }
    }

    fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.bytes = Some(self.reported_room).filter(|&room| room < UNLIMITED_BYTES);
        limits.keys = Some(self.usage.max_nodes);
        // nginx counts from the start of the request's second.
        limits.inactive = Some((self.zone.inactive() - 0.5).max(0.0));
        limits.min_uses = self.min_uses();
        limits
    }

    fn entry_state(&self, key: &Digest) -> EntryState {
        let node = self.zone.lock().find(key);
        match node.and_then(|node| Some((node.file_bytes?, node.is_busy))) {
            None => EntryState::Absent,
            Some((bytes, true)) => EntryState::Busy { bytes },
            Some((bytes, false)) => EntryState::Idle { bytes },
        }
    }

    fn start_listing(&mut self) -> bool {
        self.listing = Walk::new(End::Oldest);
        true
    }

    fn list(&mut self, count: usize, events: &mut Vec<Event<Digest>>) -> bool {
        let have = |node: &Node| {
            Some(Event::Have {
                key: node.key,
                size: node.file_bytes?,
                refs: node.uses.max(1),
                lifetime: None,
            })
        };
        self.lifetime_sent.fill(0);
        self.listed_at = unix_time();
        (0..count.div_ceil(BATCH_NODES)).any(|_| {
            self.listing.advance(&self.zone);
            events.extend(self.listing.batch().iter().filter_map(have));
            self.listing.is_over()
        })
    }

    fn name_source(&self, key: &Digest) -> Option<NameSource<Digest>> {
        Some(NameSource::File(self.zone.file(key), read_name))
    }

    fn log(&self, message: &str) {
        log::write(Level::Notice, &format!("{}: {message}", self.name));
    }

    fn warn(&self, message: &str) {
        log::write(Level::Warn, &format!("{}: {message}", self.name));
    }

    fn error(&self, message: &str) {
        log::write(Level::Error, &format!("{}: {message}", self.name));
    }
}

/// `nginx:ZONE`, in the characters and the length that the protocol allows. The daemon numbers any
/// two that come out alike.
fn daemon_name(zone: &[u8]) -> String {
    let allowed = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"._:/@-".contains(&byte) {
        true => char::from(byte),
        false => '_',
    };
    let name = b"nginx:".iter().chain(zone).map(allowed);
    name.take(evictd_protocol::MAX_CACHE_NAME_BYTES).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_zone_gets_a_name_that_the_protocol_allows() {
        assert_eq!(daemon_name(b"my-cache.1"), "nginx:my-cache.1");
        assert_eq!(daemon_name("a b\n\u{e9}".as_bytes()), "nginx:a_b___");
        assert_eq!(daemon_name(&[b'z'; 300]).len(), 128);
    }
}
