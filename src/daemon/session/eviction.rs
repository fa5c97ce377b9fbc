//! Serves `EVICT`, one time slice of victims at a time.

use evictd_protocol::{Reply, Victims};

use super::{SLICE_EVENTS, Session};
use crate::cache::{Demand, Evicted};

/// The cost of naming a victim, in events. A victim's data is rarely in the CPU's caches.
const VICTIM_COST: usize = 8;
/// The cost of a victim in a cache with names, whose name has to be decompressed.
const NAMED_VICTIM_COST: usize = 32;
/// The capacity that the buffer of victims' keys keeps between requests.
const KEY_BUFFER_BYTES: usize = 64 * 1024;

pub struct Eviction {
    demand: Demand,
    done: Evicted,
    /// The keys named in each earlier time slice.
    pieces: Vec<Vec<u8>>,
}

impl Eviction {
    pub fn new(demand: Demand) -> Self {
        Self {
            demand,
            done: Evicted::default(),
            pieces: Vec::new(),
        }
    }
}

impl Session {
    /// Names one time slice of victims. If that completes the eviction, replies and returns true.
    pub(super) fn evict_slice(&mut self, eviction: &mut Eviction) -> bool {
        let Eviction {
            demand,
            done,
            pieces,
        } = eviction;
        let mut keys = std::mem::take(&mut self.victims);
        let slot = &self.selected().slot;
        let cost = match slot.cache.borrow().keeps_names() {
            true => NAMED_VICTIM_COST,
            false => VICTIM_COST,
        };
        let max = (demand.max - done.count).min(SLICE_EVENTS / cost);
        let slice = Demand {
            bytes: demand.bytes - done.bytes,
            max,
            ..*demand
        };
        let evicted = slot.cache.borrow_mut().evict(slice, |key, _| {
            keys.push(b' ');
            keys.extend_from_slice(key);
        });
        let purges = slot.purges.borrow();
        if purges.serial().is_some() {
            for key in keys.split(|&byte| byte == b' ').skip(1) {
                purges.note_victim(key, &slot.cache.borrow());
            }
        }
        drop(purges);
        self.daemon
            .changed
            .update(|changed| changed || evicted.count > 0);
        self.spent += evicted.count * cost;
        done.count += evicted.count;
        done.bytes = done.bytes.saturating_add(evicted.bytes);

        let is_complete =
            evicted.count < max || done.count == demand.max || done.bytes >= demand.bytes;
        if is_complete && pieces.is_empty() {
            let victims = Victims::new(
                done.count as u32,
                done.bytes,
                keys.get(1..).unwrap_or_default(),
            );
            self.outbox.reply(Reply::Victims(victims));
            keys.clear();
            keys.shrink_to(KEY_BUFFER_BYTES);
            self.victims = keys;
        } else {
            pieces.push(keys);
            if is_complete {
                self.outbox
                    .reply_in_pieces(done.count as u32, done.bytes, std::mem::take(pieces));
            }
        }
        self.answered += u32::from(is_complete);
        is_complete
    }
}
