//! Prometheus metrics.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::Result;
use evictd_protocol::Query;
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::DEADLINE;

use crate::configuration::reload;
use crate::wire::Wire;
use crate::{ModelProxy, assert_has, feed, serve};

/// The metrics address that the daemon logged last.
pub fn address(daemon: &Daemon) -> Option<SocketAddr> {
    daemon
        .log()
        .rsplit_once("metrics are at http://")?
        .1
        .split('/')
        .next()?
        .parse()
        .ok()
}

fn exchange(daemon: &Daemon, request: &str) -> Result<String> {
    let mut stream = TcpStream::connect(address(daemon).unwrap())?;
    stream.set_read_timeout(Some(DEADLINE))?;
    stream.write_all(request.as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    Ok(response)
}

pub fn scrape(daemon: &Daemon) -> Result<String> {
    exchange(daemon, "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
}

#[test]
fn they_count_what_happened_in_each_cache() -> Result<()> {
    let daemon = serve(&["--metrics", "127.0.0.1:0", "--policy", "lru"])?;
    let mut wire = Wire::to(&daemon);
    wire.send(
        "HELLO 1 a:b\nADMIT x 100 latency=250\nHIT x\nHIT x\nHIT x\nHIT\nFALLBACKS 7\nEVICT 1\n",
    );
    assert_eq!(wire.finish().len(), 3);
    let page = scrape(&daemon)?;
    for line in [
        "evictd_hits_total{cache=\"a:b\"} 3.0",
        "evictd_hit_bytes_total{cache=\"a:b\"} 300.0",
        "evictd_delay_saved_seconds_total{cache=\"a:b\"} 0.75",
        "evictd_evictions_total{cache=\"a:b\"} 1.0",
        "evictd_fallbacks_total{cache=\"a:b\"} 7.0",
        "evictd_rejected_lines_total{cache=\"a:b\"} 1.0",
        "evictd_shadow_ratio{cache=\"a:b\",policy=\"lru\",goal=\"hits\"} 0.75",
        "evictd_query_duration_seconds_bucket{le=\"+Inf\"} 3",
        "# EOF",
    ] {
        assert_has(&page, &format!("\n{line}\n"));
    }
    Ok(())
}

#[test]
fn the_manual_lists_exactly_the_metrics_there_are() -> Result<()> {
    let daemon = serve(&["--metrics", "localhost:0", "--state-dir", "state"])?;
    let mut client = feed(&daemon, "a")?;
    ModelProxy::holding(2 << 20).serve(&mut client, 0..2000)?;
    // Only a client that states its limits has a known gain.
    feed(&daemon, "b")?.ask(Query::Limits(Default::default()))?;
    client.ask(Query::Save)?;
    let page = scrape(&daemon)?;
    let series = page.lines().filter(|line| line.starts_with("evictd_"));
    let names = series.filter_map(|line| line.split(['{', ' ']).next());
    let histogram = "evictd_query_duration_seconds";
    let served: BTreeSet<_> = names
        .map(|name| {
            if name.starts_with(histogram) {
                histogram
            } else {
                name
            }
        })
        .collect();
    let listed: BTreeSet<_> = include_str!("../../docs/metrics.md")
        .split('`')
        .filter(|word| word.starts_with("evictd_"))
        .collect();
    assert_eq!(served, listed);
    Ok(())
}

#[test]
fn they_are_off_unless_asked_for_and_follow_a_reload() -> Result<()> {
    let mut daemon = serve(&[])?;
    assert_eq!(address(&daemon), None);
    reload(&mut daemon, "metrics = '127.0.0.1:0'")?;
    assert_has(&scrape(&daemon)?, "evictd_config_ok 1.0");

    let taken = std::net::TcpListener::bind("127.0.0.1:0")?;
    reload(&mut daemon, &format!("metrics = '{}'", taken.local_addr()?))?;
    assert_has(&daemon.log(), "cannot serve metrics on");
    assert_has(&scrape(&daemon)?, "evictd_config_ok 0.0");
    Ok(())
}

#[test]
fn other_requests_are_refused_and_a_silent_scraper_holds_nobody_up() -> Result<()> {
    let daemon = serve(&["--metrics", "127.0.0.1:0"])?;
    let _silent = TcpStream::connect(address(&daemon).unwrap())?;
    assert_has(&exchange(&daemon, "GET / HTTP/1.0\n\n")?, "404 Not Found");
    assert_has(
        &exchange(&daemon, "POST /metrics HTTP/1.1\r\n\r\n")?,
        "405 Method Not Allowed",
    );
    assert_has(&exchange(&daemon, &"x".repeat(8192))?, "400 Bad Request");
    assert!(exchange(&daemon, "HEAD /metrics?x=1 HTTP/1.1\r\n\r\n")?.ends_with("close\r\n\r\n"));
    assert_has(&scrape(&daemon)?, "200 OK");
    Ok(())
}
