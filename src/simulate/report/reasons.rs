//! Why nothing is promised, and why a gain is small, in words.

use std::time::Duration;

use indicatif::{HumanCount, HumanDuration};

use super::amount;
use crate::simulate::infer::{Cause, Logged, Misses};
use crate::simulate::outcome::{Measure, Outcome};
use crate::simulate::promise::{Check, NoBytePromise, NoPromise, Uncertainty};
use crate::simulate::proxy::Kind;
use crate::simulate::summary::{ENOUGH_REPEATS, Summary, TooShort};

/// Explains why nothing is promised, and what the user can do about it.
pub fn no_promise(outcome: &Outcome, summary: &Summary, reason: NoPromise) -> String {
    let proxy = outcome.proxy.as_ref();
    match reason {
        NoPromise::TooShort => too_short(outcome, summary),
        NoPromise::Ideal => {
            "This is an upper bound: under --ideal every reply is stored, and none expires.".into()
        }
        NoPromise::NoStatuses => "This is an upper bound: the log has no cache statuses, so it \
            does not show which replies the proxy stores, or for how long."
            .into(),
        NoPromise::CapacityUnknown => "This is no promise: without the cache's own size, the \
            replay cannot be checked against the log."
            .into(),
        NoPromise::LifetimesUnknown => "This is an upper bound: Varnish logs a hit in grace as a \
            hit, though it asks the origin. Log %{Cache-Control}o too, or give --lifetime."
            .into(),
        NoPromise::UnsupportedSetting => format!(
            "The configuration has {}.",
            (proxy.and_then(|proxy| proxy.settings.unsupported.as_deref()))
                .unwrap_or("`slice`, and the log does not show each slice")
        ),
        NoPromise::Uncertain => summary
            .check
            .map(|check| uncertain(check.uncertainty))
            .unwrap_or_default(),
        NoPromise::ReplayDiffers => (outcome.logged.as_ref().zip(summary.check))
            .map(|(logged, check)| mismatch(outcome, logged, &check))
            .unwrap_or_default(),
    }
}

fn uncertain(uncertainty: Uncertainty) -> String {
    let cause = if uncertainty.from_estimates[0] > uncertainty.between_replays[0] {
        "Too few objects were requested again while cached to show how many are never stored, \
         expire or have variants. Give more days of logs."
    } else {
        "It changes with a few percent of the cache's size, as it does in a short log, or with a \
         loop over about as much as the cache holds."
    };
    format!(
        "This is no promise: the gain in hits may be off by {:.1} points. {cause}",
        2.0 * uncertainty.points()[0]
    )
}

pub fn no_byte_promise(reason: NoBytePromise) -> &'static str {
    match reason {
        NoBytePromise::FewLargeObjects => {
            "The bytes are no promise: in so short a log, a few large objects decide them."
        }
        NoBytePromise::HiddenFragments => {
            "The bytes are no promise, and the hits are those of pages: the log does not show \
             ESI's fragments."
        }
        NoBytePromise::ReplayDiffers => {
            "The bytes are no promise: the replay of LRU fetches another amount than the log shows. \
             Large objects may be cached in slices, or up to a limit (--max-object-size)."
        }
        NoBytePromise::HiddenRevalidations => {
            "The bytes are no promise: the log does not show which fetches were revalidations."
        }
    }
}

fn too_short(outcome: &Outcome, summary: &Summary) -> String {
    let trace = &outcome.trace;
    match summary.too_short {
        Some(TooShort::FewRepeats) => format!(
            "It has {} repeated requests, and a comparison takes {}. Give several days of logs, \
             with the rotated files.",
            HumanCount(trace.repeated.all().requests),
            HumanCount(ENOUGH_REPEATS)
        ),
        _ => format!(
            "LRU fetches {} in all, so the cache evicts little or nothing. Give more days of logs. \
             If these are typical, the cache is so large that no policy matters.",
            amount(trace, summary.lru.fetched_bytes)
        ),
    }
}

fn mismatch(outcome: &Outcome, logged: &Logged, check: &Check) -> String {
    let excess = check.excess(Measure::Hits);
    let requests = outcome.trace.requested.all().requests as f64;
    let unexplained_points = 100.0 * logged.misses.count(Cause::Unexplained) as f64 / requests;
    let size = (check.fitting_capacity).map(|capacity| amount(&outcome.trace, capacity));
    let kind = outcome.proxy.as_ref().map(|proxy| proxy.kind);
    let cause = match size {
        _ if logged.stores_late => "Many objects miss again right after a miss, and hit later. The \
            proxy seems to store them only at a later request (--min-uses), or to keep variants \
            that the log does not tell apart."
            .into(),
        _ if kind == Some(Kind::SquidMemory) => "The replay was of Squid's memory alone; with a \
            cache_dir, give --proxy squid. Otherwise the size is another (--capacity), or the load \
            varies too much to tell how often the full memory drops popular objects."
            .into(),
        _ if excess > 0.0 && unexplained_points > excess / 2.0 => "Many copies were gone before \
            older ones. Purges, restarts, variants, or several caches behind one log look like that."
            .into(),
        Some(size) if excess > 0.0 => format!(
            "The cache acts as one of about {size} (--capacity), or it drops objects that have \
             been idle for {} (--inactive).",
            HumanDuration(Duration::from_millis(logged.longest_idle_ms))
        ),
        Some(size) => format!(
            "The cache acts as one of about {size} (--capacity), or it does not evict by LRU."
        ),
        None => "No capacity gives the logged hits, so the proxy seems to share copies among \
            URLs, or to keep them fresh for longer than the replay."
            .into(),
    };
    format!(
        "The replay of LRU has a hit ratio of {:.1}%, and the log {:.1}%. {cause}",
        check.replayed.percent(Measure::Hits),
        check.logged.percent(Measure::Hits)
    )
}

/// What would help where a policy does not: the remedy for the commonest cause of misses.
pub fn remedy(misses: &Misses) -> String {
    let commonest = misses.counts().max_by_key(|(cause, count)| {
        // Nothing helps against first requests, so any other large cause comes before them.
        (
            *cause != Cause::FirstRequest && misses.share(*cause) > 0.2,
            *count,
        )
    });
    let cause = commonest.map_or(Cause::FirstRequest, |(cause, _)| cause);
    let words = match cause {
        Cause::FirstRequest => "are first requests, which no cache can serve",
        Cause::Uncacheable => "are for replies that are not stored. Cacheable replies would help",
        Cause::Expired => "are for copies that had expired. A longer lifetime would help",
        Cause::Inactive => "are for objects dropped as idle. A longer `inactive` would help",
        Cause::Unexplained => "are for copies that left early. Fewer purges or variants would help",
        Cause::Evicted => "are for evicted objects. A larger cache would help",
    };
    format!("{:.0}% of the misses {words}.", 100.0 * misses.share(cause))
}

/// Each cause of half a percent of the misses or more, with its percentage. Evictions are always listed.
pub fn causes(misses: &Misses) -> Vec<(&'static str, f64)> {
    let name = |cause| match cause {
        Cause::FirstRequest => "first requests",
        Cause::Uncacheable => "uncacheable",
        Cause::Expired => "expired",
        Cause::Inactive => "inactive",
        Cause::Unexplained => "unexplained",
        Cause::Evicted => "evicted",
    };
    let listed = (misses.counts())
        .filter(|(cause, _)| misses.share(*cause) >= 0.005 || *cause == Cause::Evicted);
    listed
        .map(|(cause, _)| (name(cause), 100.0 * misses.share(cause)))
        .collect()
}
