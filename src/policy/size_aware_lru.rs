//! Policies that keep one LRU queue per size class and choose among the queues' oldest objects.
//!
//! LRU-MIN: Abrams, Standridge, Abdulla, Williams and Fox, "Caching Proxies: Limitations and
//! Potentials" (1995). Size-adjusted LRU: Aggarwal, Wolf and Yu, "Caching on the World Wide Web" (1999).

use super::order::{Queues, set_bits};
use super::{Entry, Facts, Id, Object, Policy};

pub const LRU_MIN: Entry = Entry::new(
    "lru-min",
    "LRU among objects as large as the space wanted, else half as large, and so on",
    "hit ratio, with fewer evictions than lru",
    |_| SizeQueues::boxed(Choice::LargeEnough),
);

pub const SIZE_ADJUSTED: Entry = Entry::new(
    "size-adjusted-lru",
    "the largest size * idle time goes first",
    "hit ratio, with popularity that changes fast",
    |_| SizeQueues::boxed(Choice::LargestArea),
);

/// LRU-MIN compares sizes with a threshold, so it splits each bit length in 16.
const FINE_BITS: u32 = 4;
const MAX_CLASSES: usize = 64 << FINE_BITS;

#[derive(Clone, Copy)]
enum Choice {
    LargeEnough,
    LargestArea,
}

struct SizeQueues {
    choice: Choice,
    queues: Queues,
    /// A bit for each class that holds an object.
    occupied: [u64; MAX_CLASSES / 64],
}

fn fine_class(size: u64) -> usize {
    let shift = size.max(1).ilog2().saturating_sub(FINE_BITS);
    ((shift << FINE_BITS) as u64 + (size.max(1) >> shift)) as usize
}

fn area(id: Id, facts: Facts) -> u128 {
    let object = facts.of(id);
    u128::from(object.size.max(1)) * u128::from((facts.traffic.clock - object.last_used).max(1))
}

impl SizeQueues {
    fn boxed(choice: Choice) -> Box<dyn Policy> {
        Box::new(Self {
            choice,
            queues: Queues::new(MAX_CLASSES as u16),
            occupied: Default::default(),
        })
    }

    fn class(&self, object: &Object) -> usize {
        match self.choice {
            Choice::LargeEnough => fine_class(object.size),
            Choice::LargestArea => object.size_class(),
        }
    }

    fn unlink(&mut self, id: Id, class: usize) {
        self.queues.remove(id);
        if self.queues.is_empty(class) {
            self.occupied[class / 64] &= !(1 << (class % 64));
        }
    }

    /// The oldest object of each class from `first` up.
    fn heads(&self, first: usize, facts: Facts) -> impl Iterator<Item = Id> {
        (self.occupied.iter().enumerate().skip(first / 64))
            .flat_map(|(word, &bits)| set_bits(bits).map(move |bit| word * 64 + bit))
            .filter(move |&class| class >= first)
            .filter_map(move |class| self.queues.oldest(class, facts.last_used()))
    }
}

impl Policy for SizeQueues {
    fn expect_ids(&mut self, limit: Id) {
        self.queues.expect_ids(limit);
    }

    fn adopt(&mut self, id: Id, facts: Facts) {
        let class = self.class(&facts.of(id));
        self.occupied[class / 64] |= 1 << (class % 64);
        self.queues.insert(class, id, facts.of(id).last_used);
    }

    fn hit(&mut self, id: Id, _idle: u64, facts: Facts) {
        self.queues
            .requeue(self.class(&facts.of(id)), id, facts.of(id).last_used);
    }

    fn revise(&mut self, id: Id, before: &Object, facts: Facts) {
        if self.class(before) != self.class(&facts.of(id)) {
            self.unlink(id, self.class(before));
            self.adopt(id, facts);
        }
    }

    fn remove(&mut self, id: Id, facts: Facts) {
        self.unlink(id, self.class(&facts.of(id)));
    }

    fn victim(&mut self, wanted: u64, facts: Facts) -> Option<Id> {
        match self.choice {
            Choice::LargestArea => self
                .heads(0, facts)
                .max_by_key(|&id| (area(id, facts), !facts.of(id).last_used)),
            Choice::LargeEnough => {
                let mut thresholds = (0..64).map(|halvings| wanted >> halvings).chain([0]);
                thresholds.find_map(|least| {
                    (self.heads(fine_class(least), facts))
                        .filter(|&id| facts.of(id).size >= least)
                        .min_by_key(|&id| facts.of(id).last_used)
                })
            }
        }
    }

    fn value(&self, id: Id, facts: Facts) -> f64 {
        match self.choice {
            Choice::LargeEnough => facts.of(id).last_used as f64,
            Choice::LargestArea => 1.0 / area(id, facts) as f64,
        }
    }

    fn prefetch(&self, id: Id) {
        self.queues.prefetch(id);
    }

    fn prefetch_neighbours(&self, id: Id) {
        self.queues.prefetch_neighbours(id);
    }
}
