//! The default's margin over LRU where it is thinnest: in tiny caches, and just after an attach.

use std::collections::HashSet;

use anyhow::Result;
use evictd::internals::{Cache, Key, Order, Request, step};
use evictd_testkit::trace;

use crate::header;
use crate::real::{LONG_TRACES, PERCENTS, TRACES, load};
use crate::replay::Requests;

/// The tenths of a trace after which evictd attaches.
const ATTACH_TENTHS: [usize; 3] = [3, 5, 7];

pub fn table() -> Result<()> {
    header(&[
        "default less LRU: hits / bytes",
        "0.1% cached",
        "after an attach, 1%",
        "after an attach, 10%",
    ]);
    let long = LONG_TRACES.map(|name| format!("more/{name}"));
    for name in TRACES.into_iter().chain(long.iter().map(String::as_str)) {
        let requests = load(&trace::folder(), name)?;
        let tiny = requests.capacity(1) / 10;
        let (auto, lru) = ("auto".parse()?, "lru".parse()?);
        let [auto, lru] = [auto, lru].map(|spec| requests.ratios(&spec, tiny));
        print!(
            "| {name} | {:+.2} / {:+.2} |",
            auto.hits - lru.hits,
            auto.bytes - lru.bytes
        );
        for percent in PERCENTS {
            let [hits, bytes] = after_attach(&requests, requests.capacity(percent))?;
            print!(" {hits:+.2} / {bytes:+.2} |");
        }
        println!();
    }
    Ok(())
}

/// The mean gain in points of hits and of bytes, while LRU fetches twice the capacity after each attach.
fn after_attach(requests: &Requests, capacity: u64) -> Result<[f64; 2]> {
    let requests: Vec<_> = requests.iter().collect();
    let key = |request: &Request| Key::anonymous(request.key);
    let mut gains = [0.0; 2];
    for tenths in ATTACH_TENTHS {
        let (before, after) = requests.split_at(requests.len() * tenths / 10);
        let mut lru = Cache::anonymous(&"lru".parse()?);
        for request in before {
            step(&mut lru, key(request), request, capacity, Order::EvictFirst);
        }
        // A proxy lists its objects from the least recently used on, and without their counts.
        let mut seen = HashSet::new();
        let is_held = |it: &&&Request| seen.insert(it.key) && lru.explain(key(it)).is_some();
        let held: Vec<_> = before.iter().rev().filter(is_held).collect();
        let mut auto = Cache::anonymous(&"auto".parse()?);
        for request in held.into_iter().rev() {
            auto.have(key(request), request.size, None)?;
        }
        let (mut requested, mut gained, mut fetched) = ([0.0; 2], [0.0; 2], 0);
        for request in after {
            let stock = step(&mut lru, key(request), request, capacity, Order::EvictFirst);
            let own = step(
                &mut auto,
                key(request),
                request,
                capacity,
                Order::AdmitFirst,
            );
            for (at, amount) in [1.0, request.size as f64].into_iter().enumerate() {
                requested[at] += amount;
                gained[at] += amount * (f64::from(own) - f64::from(stock));
            }
            // Capped, so that one huge object does not end the run.
            fetched += u64::from(!stock) * request.size.min(capacity / 20);
            if fetched >= 2 * capacity {
                break;
            }
        }
        for at in 0..2 {
            gains[at] += 100.0 * gained[at] / requested[at] / ATTACH_TENTHS.len() as f64;
        }
    }
    Ok(gains)
}
