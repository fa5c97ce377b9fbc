//! Many clients at once on caches far too small, so that victims are hit, locked, replaced and
//! purged while the daemon names them.

use std::io::Write;
use std::net::TcpStream;
use std::thread;

use anyhow::Result;
use evictd_testkit::origin::VARY_HEADER;

use crate::*;

/// Without pools, Squid hands each freed entry to the allocator, which overwrites it.
const SETTINGS: &str = "memory_pools off\ncollapsed_forwarding on\ncache_mem 2 MB\n\
    cache_dir aufs {dir}/cache 6 2 2\ncache_swap_low 30\ncache_swap_high 35";

fn pester(rig: &Rig, seed: u64) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut client = rig.squid.client();
    for _ in 0..700 {
        let popularity = random.u64(1..400);
        let key = random.u64(..popularity);
        let plain = Object::new(key, 1 + key * 7919 % 60_000).delay_ms(key % 3);
        let object = match key % 5 {
            0 => plain.vary(),
            1 => plain.chunked(),
            _ => plain,
        };
        let url = rig.origin.url(&object);
        let header = match random.u8(..20) {
            0 => {
                client.request("PURGE", &url, &[])?;
                continue;
            }
            1 => {
                let abandoned = format!("GET {url} HTTP/1.0\r\n\r\n");
                TcpStream::connect(rig.squid.addr())?.write_all(abandoned.as_bytes())?;
                continue;
            }
            2 => ("Cache-Control", "no-cache"),
            3 => ("Cache-Control", "max-age=0"),
            _ => (VARY_HEADER, if random.bool() { "a" } else { "b" }),
        };
        client.fetch_with(&rig.origin, &object, &[header])?;
    }
    Ok(())
}

#[test]
fn the_contents_are_still_equal_after_a_storm() -> Result<()> {
    let rig = &Rig::attached(evictd(), "auto", SETTINGS)?;
    thread::scope(|scope| {
        let clients: Vec<_> = (0..8)
            .map(|seed| scope.spawn(move || pester(rig, seed)))
            .collect();
        clients
            .into_iter()
            .try_for_each(|client| client.join().expect("no panic"))
    })?;
    for cache in ["memory", "disk0"] {
        rig.wait_for_stat(cache, "evictions", 1)?;
        assert!(rig.wait_for_agreement(cache)? > 0);
    }
    assert_eq!(
        rig.squid.log().matches(": connected").count(),
        2,
        "no resync was needed"
    );
    assert_unharmed(rig);
    Ok(())
}
