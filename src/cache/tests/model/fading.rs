//! HYBRID, MIX, LNC-R-W3 and LRV, worked out from all that has been seen.

use super::choice::{bit_length, weight};
use super::{Item, Model, Rule};

impl Model {
    pub(super) fn weigh(&self, item: &Item, trust: f64) -> f64 {
        let (n, s, c) = (f64::from(item.refs), weight(item), item.cost);
        match self.rule {
            Rule::Hybrid { wb, wn } => self.origin_delay(item, wb) * n.powf(wn) / s * trust,
            Rule::Mix([r1, r2, _, r4]) => {
                item.fetch_ms.max(1.0).powf(r1) * n.powf(r2) / s.powf(r4) * trust
            }
            Rule::Lnc { b, .. } => f64::from(self.samples_of(item)) * c / s.powf(b + 1.0),
            Rule::Lrv { .. } => self.chance_of_another(item) * c / s,
            _ => 0.0,
        }
    }

    pub(super) fn fading(&self, item: &Item) -> f64 {
        let wait = (self.clock - self.waiting_since(item)).max(1) as f64;
        match self.rule {
            Rule::Mix([_, _, r3, _]) => wait.powf(-r3),
            Rule::Lrv { .. } => {
                let gaps_from = |least: f64| {
                    let gaps = self.seen.iter().filter_map(|&(_, _, gap)| gap);
                    gaps.filter(|&gap| gap as f64 >= least).count() as f64
                };
                // Exact at the powers of two, and straight between them.
                let low = wait.log2().floor().exp2();
                let (from, beyond) = (gaps_from(low), gaps_from(2.0 * low));
                (from - (from - beyond) * (wait / low - 1.0) + 1.0) / (gaps_from(0.0) + 1.0)
            }
            _ => 1.0 / wait,
        }
    }

    pub(super) fn samples_of(&self, item: &Item) -> u32 {
        match self.rule {
            Rule::Lnc { samples, .. } => item.refs.min(samples),
            _ => 1,
        }
    }

    pub(super) fn waiting_since(&self, item: &Item) -> u64 {
        item.samples[item.samples.len() - self.samples_of(item) as usize]
    }

    fn origin_delay(&self, item: &Item, bytes: f64) -> f64 {
        let own = vec![(weight(item), item.fetch_ms)];
        let site = item.origin.and_then(|origin| self.sites.get(&origin));
        let known = site.map(|site| &site.fetches).filter(|it| !it.is_empty());
        let smooth = |old: Option<f64>, new| Some(old.map_or(new, |old| old + (new - old) / 8.0));
        let (mut connect, mut per_byte) = (None, None);
        for &(size, ms) in known.unwrap_or(&own) {
            if size <= 2048.0 {
                connect = smooth(connect, ms);
            } else {
                per_byte = smooth(per_byte, (ms - connect.unwrap_or(0.0)).max(0.0) / size);
            }
        }
        (connect.unwrap_or(0.0) + bytes * per_byte.unwrap_or(0.0)).max(1.0)
    }

    fn chance_of_another(&self, item: &Item) -> f64 {
        let is_alike = |refs: u32, size: u64| match item.refs {
            1 => {
                refs == 1
                    && bit_length(&Item {
                        size,
                        ..Item::default()
                    }) == bit_length(item)
            }
            _ => refs.min(10) == item.refs.min(10),
        };
        let seen = self.seen.iter();
        let requests = seen
            .clone()
            .filter(|&&(refs, size, _)| is_alike(refs, size));
        let followed = seen.filter(|&&(refs, size, gap)| gap.is_some() && is_alike(refs - 1, size));
        ((followed.count() + 1) as f64 / (requests.count() + 2) as f64).min(1.0)
    }
}
