mod against_model;
mod aging;
mod auto;
mod behaviour;
mod harm;
mod model;
mod origin;
mod restart;
mod shadows;

use evictd_testkit::workload::Request;

use super::{Admission, Cache, Demand, Key, MAX_OBJECTS, Reason, Restorer};
use crate::policy::Spec;

fn spec(text: &str) -> Spec {
    text.parse().unwrap()
}

fn cache(policy: &str) -> Cache {
    Cache::new(&spec(policy), MAX_OBJECTS)
}

fn key(name: &str) -> Key<'_> {
    Key::new(name.as_bytes())
}

fn admit_from(cache: &mut Cache, name: &str, size: u64, latency_ms: Option<f32>, origin: &[u8]) {
    let origin = cache.origin(origin);
    let admission = Admission {
        size,
        latency_ms,
        origin,
        ..Admission::default()
    };
    cache.admit_fetched(key(name), admission).unwrap();
}

fn settle(cache: &mut Cache) {
    while cache.work() {}
}

fn evict(cache: &mut Cache, bytes: u64, max: usize, stored: bool) -> Vec<String> {
    let mut victims = Vec::new();
    cache.evict(Demand { bytes, max, stored }, |key, _| {
        victims.push(String::from_utf8_lossy(key).into())
    });
    victims
}

fn evict_all(cache: &mut Cache) -> Vec<String> {
    evict(cache, u64::MAX, usize::MAX, false)
}

/// One request to a proxy of this capacity that stores first and trims after. `None` is a hit.
fn serve(cache: &mut Cache, request: Request, capacity: u64) -> Option<Vec<String>> {
    let name = request.key.to_string();
    if request.finds_changed() {
        cache.remove(key(&name), Reason::Other);
    }
    if cache.request(key(&name), request.range_bytes()) {
        return None;
    }
    cache
        .admit(key(&name), request.size, Some(request.latency_ms))
        .unwrap();
    Some(evict(
        cache,
        cache.bytes().saturating_sub(capacity),
        usize::MAX,
        true,
    ))
}

fn hit_ratio(cache: &mut Cache, requests: impl IntoIterator<Item = Request>, capacity: u64) -> f64 {
    let (mut hits, mut count) = (0, 0);
    for request in requests {
        count += 1;
        hits += u32::from(serve(cache, request, capacity).is_none());
    }
    f64::from(hits) / f64::from(count)
}

/// The cache as it would be after a restart. `meanwhile` runs between the parts of the snapshot.
fn restarted_while(cache: &mut Cache, mut meanwhile: impl FnMut(&mut Cache)) -> Cache {
    let mut restorer = Restorer::default();
    cache.begin_snapshot();
    while let Some(part) = cache.snapshot_slice() {
        restorer.push(part).unwrap();
        meanwhile(cache);
    }
    restorer.finish().unwrap()
}

fn restarted(cache: &mut Cache) -> Cache {
    restarted_while(cache, |_| ())
}
