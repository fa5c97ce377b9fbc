//! Each policy, straight from its definition.

use super::{Item, Model, Rule};

/// Where logarithms or rounded history stand between the definition and the real code, values this
/// close may come out in either order.
const ROUNDING: f64 = 1e-6;

pub fn weight(item: &Item) -> f64 {
    item.size.max(1) as f64
}

pub fn bit_length(item: &Item) -> u32 {
    64 - item.size.max(1).leading_zeros()
}

/// The size with all but its five leading bits cleared.
fn coarse_size(item: &Item) -> u64 {
    let dropped = bit_length(item).saturating_sub(5);
    item.size.max(1) >> dropped << dropped
}

fn least_recent<'a>(items: impl IntoIterator<Item = &'a Item>) -> Option<&'a Item> {
    items.into_iter().min_by_key(|item| item.last_used)
}

impl Model {
    pub(super) fn priced(&self, item: Item) -> Item {
        let estimate = if self.latencies.0 > 0.0 {
            self.latencies.1
        } else {
            100.0
        };
        let fetch_ms = item.latency.map_or(estimate, f64::from);
        let read = (item.size as f64 * ((1024 - item.unread) as f64 / 1024.0)).max(1.0);
        let mean_size = if self.sizes.0 > 0.0 {
            self.sizes.1.max(1.0)
        } else {
            read
        };
        let goal = match self.rule {
            Rule::Luv { goal, .. } | Rule::Gdsf { goal, .. } | Rule::GdSize { goal } => goal,
            Rule::Lrv { goal } | Rule::SwLfu { goal, .. } => goal,
            Rule::Lfuda => "bytes",
            _ => "latency",
        };
        let cost = match goal {
            "hits" => 1.0,
            "bytes" => read,
            "latency" => fetch_ms.max(1.0),
            "balanced" => 1.0 + read / mean_size,
            _ => 2.0 + read / 536.0,
        };
        let validity = match item.recent {
            (0, 2) => 1.0 / 16.0,
            (0, 3) => 1.0 / 256.0,
            (hits, invalidations) => f64::from(hits + 1) / f64::from(hits + 1 + invalidations),
        };
        let cost = cost * validity;
        let mut item = Item {
            cost,
            fetch_ms,
            lift: 1.0,
            ..item
        };
        item.weight = self.weigh(&item, validity);
        if let Rule::Luv {
            grace: grace @ 0.001..,
            ..
        } = self.rule
        {
            let (value, floor) = (self.value(&item), self.luv_floor());
            item.lift = (floor * (grace * (value / floor).min(1.0)).exp2() / value).max(1.0);
        }
        item
    }

    fn luv_floor(&self) -> f64 {
        let Rule::Luv { lambda, .. } = self.rule else {
            return 0.0;
        };
        let (value, then) = self.highest_victim;
        value * (-lambda * (self.clock - then) as f64).exp2()
    }

    /// The item as a policy ranks it after a swap, having seen none of its references.
    pub(super) fn adopted(&self, item: Item) -> Item {
        let gap = (item.last_used - item.admitted_at) as f64 / f64::from((item.refs - 1).max(1));
        self.priced(Item {
            base: self.floor
                + if matches!(self.rule, Rule::Alfu { .. }) {
                    item.refs.into()
                } else {
                    0.0
                },
            references: (0..item.refs)
                .map(|back| item.last_used as f64 - f64::from(back) * gap)
                .collect(),
            struck_at: None,
            origin: None,
            samples: (0..item.refs.into())
                .rev()
                .map(|back: u64| item.last_used - back * gap as u64)
                .collect(),
            hits: 3.min(item.refs - 1),
            in_main: item.refs > 1,
            queued_at: (item.last_used, 0),
            swaps_seen: self.swaps,
            ..item
        })
    }

    fn value(&self, item: &Item) -> f64 {
        let (n, s, c) = (f64::from(item.refs), weight(item), item.cost);
        match self.rule {
            Rule::Lppb { beta: None, .. } => n / s,
            Rule::Lppb {
                beta: Some(beta), ..
            } => beta.powf(-n) / s,
            Rule::Alfu { .. } => item.base,
            Rule::Luv { lambda, .. } => {
                item.lift * c / s
                    * item
                        .references
                        .iter()
                        .map(|at| (-lambda * (self.clock as f64 - at)).exp2())
                        .sum::<f64>()
            }
            Rule::ResponseDelay => c,
            Rule::Accumulative => c * n,
            Rule::Fifo => item.admitted_at as f64,
            Rule::Lfu { .. } | Rule::HyperG => n,
            Rule::Size => -s,
            Rule::Log2Size => -s.log2().floor(),
            Rule::SizeAdjustedLru => 1.0 / (s * (self.clock - item.last_used).max(1) as f64),
            Rule::GdSize { .. } => item.base + c / s,
            Rule::Gdsf { .. } | Rule::Lfuda => item.base + n * c / s,
            Rule::SwLfu { .. } => n * c / s,
            Rule::Hybrid { .. } => item.weight,
            Rule::Mix(_) | Rule::Lnc { .. } | Rule::Lrv { .. } => item.weight * self.fading(item),
            // These choose by position, not by a value.
            Rule::Lru | Rule::Tdif { .. } | Rule::LruMin | Rule::Sieve | Rule::S3Fifo { .. } => 0.0,
        }
    }

    /// The lowest value, then the least recently used; or `named`, if rounding could favour it.
    fn lowest(&self, among: Vec<&Item>, named: &str) -> String {
        let order = |a: &&&Item, b: &&&Item| {
            self.value(a)
                .total_cmp(&self.value(b))
                .then(a.last_used.cmp(&b.last_used))
        };
        let lowest = among.iter().min_by(order).unwrap();
        let rounds = matches!(self.rule, Rule::Luv { .. });
        let is_close = |item: &&&Item| {
            item.key == named && rounds && self.value(item) <= self.value(lowest) * (1.0 + ROUNDING)
        };
        among.iter().find(is_close).unwrap_or(lowest).key.clone()
    }

    /// The first of each class, where `class` and `order` say what that means.
    fn heads<C: PartialEq, O: Ord>(
        &self,
        class: impl Fn(&Item) -> C,
        order: impl Fn(&Item) -> O,
    ) -> Vec<&Item> {
        let is_head = |item: &&Item| {
            self.items
                .iter()
                .all(|other| class(other) != class(item) || order(item) <= order(other))
        };
        self.items.iter().filter(is_head).collect()
    }

    pub(super) fn choose(&mut self, wanted: u64, named: &str) -> String {
        match self.rule {
            Rule::Lppb { exact: false, .. } => {
                let key = self.lowest(
                    self.heads(bit_length, |item| (item.refs, item.last_used)),
                    named,
                );
                let value = self.value(&self.items[self.position(&key).unwrap()]);
                assert!(
                    self.items.iter().all(|item| value < 2.0 * self.value(item)),
                    "LPPB-R's bound fails"
                );
                key
            }
            Rule::SizeAdjustedLru => {
                self.lowest(self.heads(bit_length, |item| item.last_used), named)
            }
            Rule::Mix(_) | Rule::Lnc { .. } | Rule::Lrv { .. } => {
                let fewest = self.items.iter().map(|item| self.samples_of(item)).min();
                let is_next = |item: &&Item| Some(self.samples_of(item)) == fewest;
                let heads = self.heads(
                    |item| (self.samples_of(item), (item.weight.log2() * 4.0).floor()),
                    |item| (self.waiting_since(item), item.last_used),
                );
                let key = self.lowest(heads.into_iter().filter(is_next).collect(), named);
                let value = self.value(&self.items[self.position(&key).unwrap()]);
                assert!(
                    (self.items.iter().filter(is_next)).all(|item| value < 1.19 * self.value(item)),
                    "the bands' bound fails"
                );
                key
            }
            Rule::LruMin => {
                let heads = self.heads(coarse_size, |item| item.last_used);
                let mut thresholds = std::iter::successors(Some(wanted), |least| Some(least / 2));
                let large_enough =
                    |least| least_recent(heads.iter().copied().filter(|item| item.size >= least));
                thresholds.find_map(large_enough).unwrap().key.clone()
            }
            Rule::Tdif { threshold, p } => {
                let oldest = least_recent(&self.items).unwrap();
                let boundary = oldest.last_used as f64 + (self.clock - oldest.last_used) as f64 * p;
                let old_and_near = self
                    .items
                    .iter()
                    .filter(|item| item.fetch_ms < threshold && item.last_used as f64 <= boundary);
                least_recent(old_and_near).unwrap_or(oldest).key.clone()
            }
            Rule::Sieve => self.sieve(),
            Rule::S3Fifo { small } => self.s3_fifo(small),
            _ => self.lowest(self.items.iter().collect(), named),
        }
    }

    fn sieve(&mut self) -> String {
        loop {
            let ahead = self
                .items
                .iter_mut()
                .filter(|item| item.admitted_at >= self.hand);
            match ahead.min_by_key(|item| item.admitted_at) {
                Some(item) if item.hits == 0 => return item.key.clone(),
                Some(item) => (item.hits, self.hand) = (0, item.admitted_at + 1),
                None => self.hand = 0,
            }
        }
    }

    fn s3_fifo(&mut self, small_share: f64) -> String {
        loop {
            let bytes = |in_main| {
                self.items
                    .iter()
                    .filter(|item| item.in_main == in_main)
                    .map(|item| item.size as f64)
                    .sum::<f64>()
            };
            let from_main = bytes(false) <= small_share * (bytes(false) + bytes(true))
                && self.items.iter().any(|item| item.in_main);
            let moved = self.next_move();
            let queue = self
                .items
                .iter_mut()
                .filter(|item| item.in_main == from_main);
            let item = queue.min_by_key(|item| item.queued_at).unwrap();
            item.hits = match (from_main, item.hits) {
                (false, 0 | 1) | (true, 0) => return item.key.clone(),
                (false, _) => 0,
                (true, hits) => hits - 1,
            };
            (item.in_main, item.queued_at) = (true, moved);
        }
    }

    pub(super) fn next_move(&mut self) -> (u64, u64) {
        self.moves += 1;
        (self.clock, self.moves)
    }

    /// SIEVE's hand starts over as soon as nothing is ahead of it.
    pub(super) fn take(&mut self, at: usize) -> Item {
        let item = self.items.remove(at);
        if self.items.iter().all(|item| item.admitted_at < self.hand) {
            self.hand = 0;
        }
        item
    }

    pub(super) fn age_by(&mut self, victim: &Item) {
        self.highest_victim = (self.luv_floor().max(self.value(victim)), self.clock);
        self.small_evictions += u32::from(!victim.in_main);
        self.floor = match self.rule {
            Rule::Alfu { p, q } => {
                self.floor + p / ((self.clock - victim.admitted_at).max(1) as f64).powf(q)
            }
            _ => self.value(victim),
        };
    }
}
