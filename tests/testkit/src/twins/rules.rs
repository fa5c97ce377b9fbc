//! The five rules, as figures of a run with their limits, and the noise that is added to those.

use std::fmt;

use super::record::{Claim, Load, Record, Sample, Side};
use super::scenario::Proxy;
use super::soak;

/// The rules that fail a scenario unless `--rules` names others.
pub const ENFORCED: [u8; 5] = [1, 2, 3, 4, 5];

/// Rule 2: more requests, or bytes, at the origin, in percent of the stock proxy's.
const ORIGIN_LIMIT: f64 = 1.0;
/// Rule 3: more storage, or memory, in percent of the stock proxy's.
const ROOM_LIMIT: f64 = 5.0;
/// Rule 4: the error of the gain in `status`, in percent of what the clients asked for.
const STATUS_LIMIT: f64 = 1.5;
/// Rule 5: the error of the gain that `simulate` promises, in percent of what the clients asked
/// for.
const PROMISE_LIMIT: f64 = 2.0;

/// The names of rule 1's figures.
pub const BAD_REPLIES: &str = " more bad replies";
pub const CRASH: &str = " crash";

/// A figure of the side with evictd that must not exceed its limit and the noise.
#[derive(Clone, Debug)]
pub struct Figure {
    pub rule: u8,
    /// The figure's name within its rule, worded to follow the value in a sentence.
    pub name: String,
    pub value: f64,
    pub limit: f64,
    /// What two stock proxies differ by; 0 if the run had only one.
    pub noise: f64,
    pub detail: String,
}

impl Figure {
    pub fn is_over(&self) -> bool {
        self.value > self.limit + self.noise
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            rule,
            name,
            value,
            limit,
            noise,
            detail,
        } = self;
        let digits = usize::from(*rule > 1);
        write!(
            f,
            "rule {rule}: {value:.digits$}{name} (limit {limit}, noise {noise:.digits$}); {detail}"
        )
    }
}

fn mean(side: &Side, measure: fn(&Sample) -> u64) -> f64 {
    let samples = &side.samples;
    samples.iter().map(measure).sum::<u64>() as f64 / samples.len().max(1) as f64
}

/// The widest gap between two sides' origins at any time. The last gap alone is often 0 by chance.
fn widest_gap(one: &Side, other: &Side) -> Load {
    let samples = one.samples.iter().zip(&other.samples);
    let gaps = samples
        .map(|(a, b)| a.origin - b.origin)
        .chain([one.origin - other.origin]);
    gaps.fold(Load::default(), |widest, gap| Load {
        requests: widest.requests.max(gap.requests.abs()),
        bytes: widest.bytes.max(gap.bytes.abs()),
    })
}

fn faults_only_in<'a>(
    side: &'a Side,
    other: &'a Side,
) -> impl Iterator<Item = (&'a usize, &'a String)> {
    side.faults
        .iter()
        .filter(|(number, _)| !other.faults.contains_key(number))
}

impl Record {
    /// By how many percent the origin got fewer requests, and sent fewer bytes, than the stock proxy's.
    pub fn gain(&self) -> [f64; 2] {
        (self.stock.origin - self.subject.origin).percent_of(self.stock.origin)
    }

    /// Like [`Self::gain`], but counted from when the stock cache filled. Until then the sides
    /// cannot differ.
    pub fn gain_since_full(&self) -> [f64; 2] {
        let [stock, subject] = self.at_fill.unwrap_or_default();
        let (stock, subject) = (self.stock.origin - stock, self.subject.origin - subject);
        (stock - subject).percent_of(stock)
    }

    pub fn figures(&self, proxy: Proxy) -> Vec<Figure> {
        let control = self.control.as_ref().unwrap_or(&self.stock);
        let gap = widest_gap(&self.stock, control);
        let mut figures = self.replies(control);
        figures.extend(self.origin(gap));
        figures.extend(self.room(control, proxy));
        figures.extend(soak::figures(self));
        if let Some(claim) = self.status {
            figures.extend(errors(4, "off in status", claim, gap, f64::abs));
        }
        // Divide by the whole run's demand, because this span may be short.
        let later = Claim {
            demand: self.demand,
            ..self.status_later
        };
        figures.extend(errors(
            4,
            "too many in status after an interruption",
            later,
            gap,
            |it| it,
        ));
        if let Ok(claim) = self.promise {
            figures.extend(errors(5, "off in simulate", claim, gap, f64::abs));
        }
        figures
    }

    fn replies(&self, control: &Side) -> Vec<Figure> {
        let Self { stock, subject, .. } = self;
        let (ours, theirs) = (subject.faults.len(), stock.faults.len());
        let example = faults_only_in(subject, stock).next();
        let example =
            example.map(|(number, fault)| format!(", such as request {number} for {fault}"));
        let disagreements = faults_only_in(stock, control).chain(faults_only_in(control, stock));
        let replies = Figure {
            rule: 1,
            name: BAD_REPLIES.into(),
            value: ours as f64 - theirs as f64,
            limit: 0.0,
            noise: disagreements.count() as f64,
            detail: format!("{ours} against {theirs}{}", example.unwrap_or_default()),
        };
        let crash = Figure {
            name: CRASH.into(),
            value: f64::from(subject.crash.is_some() && stock.crash.is_none()),
            noise: f64::from(control.crash.is_some()),
            detail: subject.crash.clone().unwrap_or_default(),
            ..replies
        };
        vec![replies, crash]
    }

    fn origin(&self, gap: Load) -> [Figure; 2] {
        let (ours, theirs) = (self.subject.origin, self.stock.origin);
        let counts = [(ours.requests, theirs.requests), (ours.bytes, theirs.bytes)];
        [0, 1].map(|unit| Figure {
            rule: 2,
            name: format!("% more {} at the origin", Load::UNITS[unit]),
            value: -self.gain()[unit],
            limit: ORIGIN_LIMIT,
            noise: gap.percent_of(theirs)[unit],
            detail: format!("{} against {}", counts[unit].0, counts[unit].1),
        })
    }

    /// Storage, then memory.
    pub fn room(&self, control: &Side, proxy: Proxy) -> [Figure; 2] {
        let objects = [&self.subject, &self.stock].map(|side| mean(side, |it| it.objects));
        let figure = |name, measure, stated: f64| {
            let [ours, theirs, others] =
                [&self.subject, &self.stock, control].map(|it| mean(it, measure));
            let percent = |bytes: f64| 100.0 * bytes / theirs.max(1.0);
            let [ours_kib, theirs_kib, stated_kib] =
                [ours, theirs, stated].map(|it| it as u64 >> 10);
            Figure {
                rule: 3,
                name: format!("% more {name}"),
                value: percent(ours - theirs - (ours - theirs).clamp(0.0, stated)),
                limit: ROOM_LIMIT,
                noise: percent((others - theirs).abs()),
                detail: format!(
                    "{ours_kib} KiB against {theirs_kib} and {stated_kib} that the guide states, for {:.0} objects against {:.0}",
                    objects[0], objects[1]
                ),
            }
        };
        let stated = proxy.stated_memory();
        let stated = stated.fixed as f64 + stated.per_object as f64 * objects[0];
        [
            figure("storage", |it| it.stored_bytes, 0.0),
            figure(
                "memory",
                |it| it.memory_bytes,
                stated * f64::from(self.has_plugin),
            ),
        ]
    }
}

impl Claim {
    /// By how many points of requests, and of bytes, the stated gain exceeds the one seen.
    pub fn error(&self) -> [f64; 2] {
        (self.stated - self.seen).percent_of(self.demand)
    }
}

/// `counted` picks the part of an error that counts.
fn errors(rule: u8, what: &str, claim: Claim, gap: Load, counted: fn(f64) -> f64) -> [Figure; 2] {
    let [stated, seen, noise] =
        [claim.stated, claim.seen, gap].map(|it| it.percent_of(claim.demand));
    [0, 1].map(|unit| Figure {
        rule,
        name: format!(" points of {} {what}", Load::UNITS[unit]),
        value: counted(claim.error()[unit]),
        limit: if rule == 4 {
            STATUS_LIMIT
        } else {
            PROMISE_LIMIT
        },
        noise: noise[unit],
        detail: format!(
            "it says {:+.1} and the origins {:+.1}",
            stated[unit], seen[unit]
        ),
    })
}
