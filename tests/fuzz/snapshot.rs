//! A file that loads must give caches that work, however odd its contents.

use evictd::internals::{
    Cache, Demand, Key, Order, Reason, Request, catalog, load_unchecked, step,
};

pub fn check(input: &[u8]) {
    for mut cache in load_unchecked(input).unwrap_or_default() {
        cache.stats();
        exercise(&mut cache);
        let next = &catalog()[input.len() % catalog().len()];
        cache.swap(&next.name.parse().unwrap());
        exercise(&mut cache);

        cache.begin_snapshot();
        while cache.snapshot_slice().is_some() {}

        let objects = cache.stats().objects;
        let mut named = 0;
        while cache
            .evict(
                Demand {
                    bytes: u64::MAX,
                    max: 1,
                    stored: true,
                },
                |_, _| named += 1,
            )
            .count
            > 0
        {}
        assert_eq!(
            (named, cache.stats().objects, cache.bytes()),
            (objects, 0, 0)
        );
    }
}

/// The keys are those of `seeds/protocol/session`, from which the seed snapshots are made.
fn exercise(cache: &mut Cache) {
    for turn in 0..40u8 {
        let name = [b'a' + turn * 5 % 13];
        let key = Key::new(&name);
        match turn % 8 {
            0 => drop(cache.keep(key)),
            1 => drop(cache.explain(key)),
            2 => cache.resize(key, 70),
            3 => cache.remove(key, Reason::Evicted),
            _ => {
                let order = if turn < 20 {
                    Order::AdmitFirst
                } else {
                    Order::EvictFirst
                };
                let request = Request {
                    delay_ms: 5.0,
                    measured: true,
                    ..Request::whole(0, 100 + u64::from(turn))
                };
                step(cache, key, &request, cache.bytes().max(500), order);
            }
        }
    }
    cache.set_time(4_000_000_000_000);
    cache.age();
    while cache.work() {}
}
