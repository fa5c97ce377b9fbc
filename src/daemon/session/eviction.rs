//! `EVICT`, a turn's worth of victims at a time.

use evictd_protocol::{Reply, Victims};

use super::{Session, TURN};
use crate::cache::{Demand, Evicted};

/// In events: a victim comes from the cold end of every table.
const VICTIM_COST: usize = 8;
const KEPT_ROOM_BYTES: usize = 64 * 1024;

pub struct Eviction {
    demand: Demand,
    done: Evicted,
    /// The keys of each earlier turn.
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
    /// Names a turn's worth of victims. If that completes the eviction, replies and returns true.
    pub(super) fn evict_slice(&mut self, eviction: &mut Eviction) -> bool {
        let Eviction {
            demand,
            done,
            pieces,
        } = eviction;
        let mut keys = std::mem::take(&mut self.victims);
        let max = (demand.max - done.count).min(TURN / VICTIM_COST);
        let slice = Demand {
            bytes: demand.bytes - done.bytes,
            max,
            ..*demand
        };
        let evicted = self
            .selected()
            .slot
            .cache
            .borrow_mut()
            .evict(slice, |key, _| {
                keys.push(b' ');
                keys.extend_from_slice(key);
            });
        self.daemon
            .changed
            .update(|changed| changed || evicted.count > 0);
        self.spent += evicted.count * VICTIM_COST;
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
            keys.shrink_to(KEPT_ROOM_BYTES);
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
