//! The reference model: the simplest possible cache, with one vector and a scan of every object for
//! every victim. It shares no code with the real one. This file has the events; `choice.rs` has the
//! policies.

mod choice;
mod fading;
mod origins;
mod rule;
mod size_admission;

pub use rule::Rule;

use std::collections::HashMap;

#[derive(Clone, Debug, Default)]
pub struct Item {
    pub key: String,
    pub size: u64,
    pub refs: u32,
    latency: Option<f32>,
    /// The share of the object that a request leaves unread, in 1,024ths.
    unread: u64,
    /// Recent hits, up to 7, and invalidations, up to 3.
    recent: (u32, u32),
    last_used: u64,
    admitted_at: u64,
    /// The miss cost and fetch time as they stood at its latest event.
    cost: f64,
    fetch_ms: f64,
    /// GreedyDual's L at its latest reference, or ALFU's f.
    base: f64,
    /// When LUV takes it to have been referenced.
    references: Vec<f64>,
    /// The factor by which LUV's grace raised its value at its latest event.
    lift: f64,
    struck_at: Option<u64>,
    /// SIEVE's visited bit, or S3-FIFO's hits.
    hits: u32,
    in_main: bool,
    queued_at: (u64, u64),
    /// Its number among the evictions from S3-FIFO's small queue.
    ghost_number: u32,
    swaps_seen: u32,
    origin: Option<u8>,
    /// The weight that HYBRID, MIX, LNC-R-W3 or LRV gave it at its latest event.
    weight: f64,
    /// When LNC-R-W3 takes it to have been referenced.
    samples: Vec<u64>,
}

impl Item {
    /// Counts an invalidation, and returns whether the object seems to change on every request.
    fn outdate(&mut self) -> bool {
        match &mut self.recent {
            (hits, 3) => *hits /= 2,
            (_, invalidations) => *invalidations += 1,
        }
        matches!(self.recent, (0, 2..))
    }
}

pub struct Model {
    pub items: Vec<Item>,
    rule: Rule,
    admission: bool,
    clock: u64,
    floor: f64,
    /// The value of LUV's highest victim, and when it had that.
    highest_victim: (f64, u64),
    hand: u64,
    moves: u64,
    small_evictions: u32,
    newest: String,
    /// Large objects that no trimming has looked at, the latest last.
    arrivals: Vec<String>,
    /// When a large object was last evicted on arrival, and how often in a row.
    refusals: HashMap<String, (u64, u32)>,
    sizes: (f64, f64),
    latencies: (f64, f64),
    victims: HashMap<String, Item>,
    ghosts: HashMap<String, Item>,
    sites: HashMap<u8, origins::Site>,
    /// Every reference since the latest swap: the count and size after it, and the gap before it.
    seen: Vec<(u32, u64, Option<u64>)>,
    swaps: u32,
    swapped_at: Option<u64>,
}

fn add_to_mean((count, mean): &mut (f64, f64), sample: f64) {
    *count += 1.0;
    *mean += (sample - *mean) * (1.0 / *count);
}

impl Model {
    pub fn new(rule: Rule, admission: bool) -> Self {
        Self {
            items: Vec::new(),
            rule,
            admission,
            clock: 0,
            floor: 0.0,
            highest_victim: (0.0, 0),
            hand: 0,
            moves: 0,
            small_evictions: 0,
            newest: String::new(),
            arrivals: Vec::new(),
            refusals: HashMap::new(),
            sizes: (0.0, 0.0),
            latencies: (0.0, 0.0),
            victims: HashMap::new(),
            ghosts: HashMap::new(),
            sites: HashMap::new(),
            seen: Vec::new(),
            swaps: 0,
            swapped_at: None,
        }
    }

    fn position(&self, key: &str) -> Option<usize> {
        self.items.iter().position(|item| item.key == key)
    }

    fn fresh(&self, key: &str, size: u64, refs: u32) -> Item {
        Item {
            key: key.into(),
            size,
            refs,
            last_used: self.clock,
            admitted_at: self.clock,
            ..Item::default()
        }
    }

    pub fn admit(&mut self, key: &str, size: u64, latency: Option<f32>) {
        self.clock += 1;
        self.newest = key.into();
        add_to_mean(&mut self.sizes, size as f64);
        latency.inspect(|&ms| add_to_mean(&mut self.latencies, ms.into()));
        if let Some(at) = self.position(key) {
            if size > std::mem::replace(&mut self.items[at].size, size) {
                self.arrived(key);
            }
            let was_timed = self.items[at].latency.is_some();
            self.items[at].latency = latency.or(self.items[at].latency);
            if !was_timed {
                self.time_origin_of(at);
            }
            if !self.items[at].outdate() {
                return self.reference(at);
            }
            let mut item = self.take(at);
            (item.refs, item.last_used) = (item.refs.div_ceil(2), self.clock);
            return self.items.push(self.adopted(item));
        }
        let mut item = Item {
            latency,
            ..self.fresh(key, size, 1)
        };
        let ghost = self.ghosts.remove(key);
        if let Some(ghost) = &ghost {
            (item.refs, item.admitted_at) = (ghost.refs + 1, ghost.admitted_at);
            (item.unread, item.recent) = (ghost.unread, ghost.recent);
        }
        let gap = ghost.as_ref().map(|ghost| self.clock - ghost.last_used);
        self.seen.push((item.refs, size, gap));
        let mut item = self.adopted(item);
        (item.hits, item.in_main, item.queued_at) = (0, false, self.next_move());
        let residents = self.items.len() as u32;
        match ghost {
            Some(ghost) if self.swapped_at.is_none_or(|at| ghost.last_used > at) => {
                item.samples = [ghost.samples, vec![self.clock]].concat();
                item.references = [ghost.references, vec![self.clock as f64]].concat();
                item.in_main =
                    ghost.ghost_number > 0 && self.small_evictions - ghost.ghost_number < residents;
            }
            Some(ghost) => item.in_main = self.clock - ghost.last_used < 2 * u64::from(residents),
            None => (),
        }
        self.items.push(self.priced(item));
        self.arrived(key);
    }

    pub fn hit(&mut self, key: &str, bytes: Option<u64>) {
        self.clock += 1;
        if let Some(at) = self.position(key) {
            let item = &mut self.items[at];
            let bytes = bytes.unwrap_or(item.size);
            add_to_mean(&mut self.sizes, bytes as f64);
            let unread = 1023.min(item.size.saturating_sub(bytes) * 1024 / item.size.max(1));
            let step = (unread as f64 - item.unread as f64) / f64::from(16.min(item.refs + 1));
            item.unread = (item.unread as f64 + step.abs().ceil().copysign(step)) as u64;
            match &mut item.recent {
                (7, invalidations) => *invalidations /= 2,
                (hits, _) => *hits += 1,
            }
            self.reference(at);
        }
    }

    fn reference(&mut self, at: usize) {
        let mut item = self.items[at].clone();
        self.ask_of(item.origin);
        item.refs += 1;
        self.seen
            .push((item.refs, item.size, Some(self.clock - item.last_used)));
        item.samples.push(self.clock);
        item.last_used = self.clock;
        item.references.push(self.clock as f64);
        item.struck_at = None;
        item.hits = 3.min(item.hits + 1);
        item.base = if matches!(self.rule, Rule::Alfu { .. }) {
            item.base + 1.0
        } else {
            self.floor
        };
        self.items[at] = self.priced(item);
    }

    pub fn resize(&mut self, key: &str, size: u64) {
        if let Some(at) = self.position(key).filter(|&at| self.items[at].size != size) {
            let before = self.items[at].size;
            self.items[at] = self.priced(Item {
                size,
                ..self.items[at].clone()
            });
            if size > before {
                self.arrived(key);
            }
        }
    }

    pub fn set_latency(&mut self, key: &str, ms: f32) {
        if let Some(at) = self
            .position(key)
            .filter(|&at| self.items[at].latency != Some(ms))
        {
            if self.items[at].latency.replace(ms).is_none() {
                add_to_mean(&mut self.latencies, ms.into());
                self.time_origin_of(at);
            }
            self.items[at] = self.priced(self.items[at].clone());
        }
    }

    pub fn have(&mut self, key: &str, size: u64, refs: u32) {
        if self.position(key).is_some() {
            return self.resize(key, size);
        }
        self.clock += 1;
        self.ghosts.remove(key);
        self.items.push(self.adopted(self.fresh(key, size, refs)));
        self.arrived(key);
    }

    pub fn remove(&mut self, key: &str) {
        self.victims.remove(key);
        if let Some(at) = self.position(key) {
            let item = &mut self.items[at];
            if item.outdate() {
                item.refs = 1.max(item.refs / 2);
            }
            self.depart(at);
        }
    }

    fn depart(&mut self, at: usize) -> Item {
        let mut item = self.take(at);
        item.ghost_number = if item.in_main {
            0
        } else {
            self.small_evictions
        };
        if self.rule.keeps_history() {
            self.ghosts.insert(item.key.clone(), item.clone());
        }
        item
    }

    pub fn keep(&mut self, key: &str) {
        if let Some(item) = self
            .victims
            .remove(key)
            .filter(|_| self.position(key).is_none())
        {
            self.ghosts.remove(key);
            self.items.push(if item.swaps_seen == self.swaps {
                item
            } else {
                self.adopted(item)
            });
            self.arrived(key);
        }
    }

    /// Checks that `named` is the right victim, and evicts it. Returns its size.
    pub fn evict(&mut self, named: &str, wanted: u64, stored: bool) -> Result<u64, String> {
        let oversized = stored.then(|| self.oversized(wanted)).flatten();
        let mut chosen = oversized
            .clone()
            .unwrap_or_else(|| self.choose(wanted, named));
        if oversized.is_none() && stored && self.is_spared(&chosen, wanted) {
            let spared = self.take(self.position(&chosen).unwrap());
            chosen = self.choose(wanted, named);
            self.items.push(spared);
        }
        if chosen != named {
            return Err(format!(
                "{:?} should name {chosen}, not {named}, among {:#?}",
                self.rule, self.items
            ));
        }
        let at = self.position(named).unwrap();
        if oversized.is_none() {
            self.age_by(&self.items[at].clone());
        }
        if stored {
            self.note_refusal(named, wanted);
        }
        let item = self.depart(at);
        if let Some(ghost) = self.ghosts.get_mut(named).filter(|it| it.refs % 8 == 0) {
            ghost.recent.1 = ghost.recent.1.saturating_sub(1);
        }
        Ok(self
            .victims
            .entry(named.into())
            .insert_entry(item)
            .get()
            .size)
    }

    pub fn swap(&mut self, rule: Rule, admission: bool) {
        self.admission = admission;
        if std::mem::replace(&mut self.rule, rule) == rule {
            return;
        }
        (self.floor, self.hand, self.small_evictions) = (0.0, 0, 0);
        self.highest_victim = (0.0, 0);
        self.sites.clear();
        self.seen.clear();
        (self.swaps, self.swapped_at) = (self.swaps + 1, Some(self.clock));
        self.items = self
            .items
            .iter()
            .map(|item| self.adopted(item.clone()))
            .collect();
        if !rule.keeps_history() {
            self.ghosts.clear();
        }
    }

    /// One aging pass. Victims that could still be given back are forgotten first, and returned.
    pub fn age(&mut self) -> Vec<String> {
        if let Rule::Lppb { idle, .. } = self.rule {
            for item in self.items.iter_mut().filter(|item| item.refs > 1) {
                match item.struck_at {
                    Some(then) if self.clock - then > idle => item.refs = 1,
                    None if self.clock - item.last_used > idle => {
                        (item.refs, item.struck_at) = (2, Some(self.clock))
                    }
                    _ => (),
                }
            }
        }
        self.age_origins();
        let gone: Vec<_> = self.victims.drain().map(|(key, _)| key).collect();
        gone.into_iter()
            .filter(|key| self.position(key).is_none())
            .collect()
    }
}
