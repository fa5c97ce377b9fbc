//! One zone as its governor sees it.

use evictd_plugin::{Contents, Digest, Event, Gauge, Limits, Standing};

use crate::nginx::log::{self, Level};
use crate::nginx::zone::{End, Node, Usage, Zone};
use crate::walk::{STRETCH, Walk};

/// The room that `min_free` leaves changes with every write to the disk. The daemon is told again once it
/// has changed by `room / ROOM_RESOLUTION`.
const ROOM_RESOLUTION: u64 = 128;
/// The protocol's sizes are below this, and so is any `max_size` that is meant as a limit.
const UNLIMITED_BYTES: u64 = 1 << 48;

/// Keys whose lifetime the daemon is known to have: 32 KiB, and enough for the objects of most hits.
const DATED_SLOTS: usize = 4096;

pub struct Cache {
    pub zone: Zone,
    name: String,
    deletable: u32,
    listing: Walk,
    /// A listing has no lifetimes, so hits bring them. This is a direct-mapped table of the keys for
    /// which one has since the last listing.
    dated: Vec<u64>,
    usage: Usage,
    /// What `max_size` and `min_free` allow now, and as the daemon was last told.
    room: u64,
    stated_room: u64,
    /// What the files are held to in a full keys zone whose empty nodes make the room for new keys.
    pub room_among_counts: Option<u64>,
    /// The least and the most `min_uses` of the locations that have used the zone.
    min_uses: Option<(u16, u16)>,
    /// A file counts in the zone an instant before its record is in the ring, and room must not be
    /// made for it before the daemon can turn it away. So growth that no record explains is
    /// believed a tick later: these are the most that the cache can hold now, and at the next tick.
    believable: [u64; 2],
}

impl Cache {
    pub fn new(zone: Zone, deletable: u32) -> Self {
        let usage = zone.lock().usage();
        Self {
            name: daemon_name(zone.name()),
            zone,
            deletable,
            listing: Walk::new(End::Oldest),
            dated: vec![0; DATED_SLOTS],
            usage,
            room: zone.max_bytes(),
            stated_room: zone.max_bytes(),
            room_among_counts: None,
            min_uses: None,
            believable: [usage.bytes; 2],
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
        if self.room.abs_diff(self.stated_room) > self.stated_room / ROOM_RESOLUTION {
            self.stated_room = self.room;
        }
    }

    pub fn begin_tick(&mut self) {
        self.measure();
        self.believable = [self.believable[1], self.usage.bytes];
    }

    /// Takes in the `min_uses` of a request's location, where 0 is unknown.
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

    /// Whether the daemon may lack the lifetime of `key`, which the caller then tells it.
    pub fn needs_lifetime(&mut self, key: &Digest) -> bool {
        let word = u128::from_le_bytes(key.0) as u64;
        std::mem::replace(&mut self.dated[word as usize % DATED_SLOTS], word) != word
    }

    pub fn note_stored(&mut self, bytes: u64) {
        self.believable = self.believable.map(|most| most.saturating_add(bytes));
    }

    pub fn note_deleted(&mut self, bytes: u64) {
        self.believable = self.believable.map(|most| most.saturating_sub(bytes));
    }
}

impl Contents for Cache {
    type Key = Digest;

    const HOST: &str = "nginx";
    // No hook sees the loader, a worker from before the module, or another module's purges.
    const IS_AUDITED: bool = true;

    fn gauge(&self) -> Gauge {
        let Usage { bytes, nodes, .. } = self.usage;
        // A full keys zone says how much has to go, not how much may stay.
        let excess = (self.usage.excess_nodes()).saturating_mul(bytes.div_ceil(nodes.max(1)));
        let for_keys = (excess > 0).then(|| bytes.saturating_sub(excess));
        let target =
            (self.room_among_counts.or(for_keys)).map_or(self.room, |it| it.min(self.room));
        Gauge {
            used: bytes.min(self.believable[0]),
            target,
            capacity: target.saturating_add(target / 16),
            // nginx bounds an excess in time only, or one large reply would cost the hot set.
            wait_limit: u64::MAX,
            deletable: self.deletable,
        }
    }

    fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.bytes = Some(self.stated_room).filter(|&room| room < UNLIMITED_BYTES);
        limits.keys = Some(self.usage.most_nodes);
        // nginx counts from the start of the request's second.
        limits.inactive = Some((self.zone.inactive() - 0.5).max(0.0));
        limits.min_uses = self.min_uses();
        limits
    }

    fn standing(&self, key: &Digest) -> Standing {
        let node = self.zone.lock().find(key);
        match node.and_then(|node| Some((node.file_bytes?, node.is_busy))) {
            None => Standing::Absent,
            Some((bytes, true)) => Standing::Busy { bytes },
            Some((bytes, false)) => Standing::Idle { bytes },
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
        self.dated.fill(0);
        (0..count.div_ceil(STRETCH)).any(|_| {
            self.listing.advance(&self.zone);
            events.extend(self.listing.stretch().iter().filter_map(have));
            self.listing.is_over()
        })
    }

    fn log(&self, message: &str) {
        log::write(Level::Notice, &format!("{}: {message}", self.name));
    }

    fn warn(&self, message: &str) {
        log::write(Level::Warn, &format!("{}: {message}", self.name));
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
