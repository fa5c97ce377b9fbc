//! What the plugin tells the daemon that each request cost and saved at the origin.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Context, Result};
use evictd_protocol::field;
use evictd_testkit::module::Impostor;

use crate::*;

type Headers<'a> = &'a [(&'a str, &'a str)];

/// A Squid whose plugin talks to a fake daemon that records its lines.
struct Transcript {
    rig: Rig,
    impostor: Impostor,
    /// How many lines of `disk0` have been checked.
    checked: usize,
}

impl Transcript {
    fn new(settings: &str) -> Result<Self> {
        let mut rig = stock(settings)?;
        let impostor = Impostor::listen(&rig.daemon.socket(), b"")?;
        rig.load_plugin()?;
        let it = Self {
            rig,
            impostor,
            checked: 0,
        };
        it.line("memory", "RESYNCED")?;
        it.line("disk0", "RESYNCED")?;
        Ok(it)
    }

    /// The latest line of the cache that starts with `verb`.
    fn line(&self, cache: &str, verb: &str) -> Result<String> {
        let lines = || self.impostor.heard(&self.rig.cache_name(cache));
        wait_for(verb, || {
            lines().into_iter().rfind(|it| it.starts_with(verb))
        })
    }

    /// The events of a cache, without their keys and what varies from run to run.
    fn events(&self, cache: &str) -> Vec<String> {
        let lines = self.impostor.heard(&self.rig.cache_name(cache));
        let is_steady = |word: &&str| {
            let name = word.split('=').next().unwrap_or_default();
            name.len() != 32
                && !["latency", "origin", "ttl", "age", "grace", "revalidate"].contains(&name)
        };
        let verbs = ["ADMIT", "HIT", "MISS", "REMOVE"];
        (lines
            .iter()
            .filter(|line| verbs.iter().any(|verb| line.starts_with(verb))))
        .map(|line| {
            line.split(' ')
                .filter(is_steady)
                .collect::<Vec<_>>()
                .join(" ")
        })
        .collect()
    }

    /// Sends a request, and checks that the directory reports just these events for it.
    #[track_caller]
    fn check(&mut self, method: &str, url: &str, headers: Headers, expected: &[&str]) {
        self.rig
            .client
            .request(method, url, headers)
            .expect("a reply");
        let count = self.checked + expected.len();
        let _ = wait_for("events", || {
            (self.events("disk0").len() >= count).then_some(())
        });
        let (mut events, mut expected) = (
            self.events("disk0").split_off(self.checked),
            expected.to_vec(),
        );
        events.sort();
        expected.sort_unstable();
        assert_eq!(events, expected, "{method} {url} {headers:?}");
        self.checked = count;
    }

    fn url(&self, object: Object) -> String {
        self.rig.origin.url(&object)
    }
}

const ONE_DIR: &str = "cache_mem 0 MB\ncache_dir ufs {dir}/cache 8 2 2";
const STORED: &str = "ADMIT 8192 bytes=5000";

#[test]
fn each_kind_of_request_reports_its_cost() -> Result<()> {
    let mut it = Transcript::new(&format!(
        "{ONE_DIR}\nacl whole urlpath_regex ^/object/2/\nrange_offset_limit none whole"
    ))?;
    let (url, tag, range) = (
        it.url(Object::new(1, 5000)),
        ("If-None-Match", "\"1\""),
        ("Range", "bytes=10-109"),
    );
    let no_body = "MISS bytes=0 passes=true";
    it.check("GET", &url, &[tag], &[no_body]);
    it.check("PURGE", &url, &[], &["REMOVE reason=purged"]);
    it.check("GET", &url, &[], &[STORED]);
    it.check("GET", &url, &[], &["HIT bytes=5000"]);
    it.check("GET", &url, &[tag], &["HIT bytes=0 passes=true"]);
    it.check("HEAD", &url, &[], &["HIT bytes=0 passes=true"]);
    it.check("GET", &url, &[range], &["HIT bytes=100 passes=true"]);
    let revalidate = ("Cache-Control", "max-age=0");
    it.check(
        "GET",
        &url,
        &[revalidate],
        &["ADMIT 8192 bytes=5000 revalidated=true"],
    );

    let url = it.url(Object::new(2, 5000));
    it.check("GET", &url, &[range], &[STORED]);
    it.check("GET", &url, &[range], &["HIT"]);

    let url = it.url(Object::new(3, 5000));
    it.check(
        "HEAD",
        &url,
        &[],
        &[
            "ADMIT 4096 bytes=0",
            "MISS counted=false bytes=0 passes=true",
        ],
    );
    it.check("HEAD", &url, &[], &["HIT bytes=0"]);

    let url = it.url(Object::new(4, 5000).changing());
    it.check("GET", &url, &[], &[STORED]);
    it.check("GET", &url, &[], &[STORED]);

    let url = it.url(Object::new(5, 5000).vary());
    it.check(
        "GET",
        &url,
        &[],
        &["ADMIT 4096 bytes=0 counted=false", STORED],
    );
    it.check("GET", &url, &[], &["HIT counted=false", "HIT bytes=5000"]);

    let url = it.url(Object::new(6, 5000).no_store());
    it.check("GET", &url, &[], &["MISS bytes=5000 passes=true"]);

    // Bound and kept, so that no other test's server gets the port. It answers nothing.
    let silent = TcpListener::bind("127.0.0.1:0")?;
    let url = format!("http://{}/", silent.local_addr()?);
    std::thread::spawn(move || silent.incoming().take(10).for_each(drop));
    it.check("GET", &url, &[], &["MISS bytes=0 passes=true failed=true"]);
    assert_unharmed(&it.rig);
    Ok(())
}

#[test]
fn each_of_two_fetches_at_once_counts_though_only_one_is_stored() -> Result<()> {
    let it = Transcript::new(
        "cache_mem 0 MB\nmaximum_object_size 40 MB\ncache_dir ufs {dir}/cache 100 2 2",
    )?;
    let huge = Object::new(1, 30 << 20);
    let mut first = it.rig.begin_reading(&huge)?;
    let mut second = TcpStream::connect(it.rig.squid.addr())?;
    write!(
        second,
        "GET {} HTTP/1.0\r\nPragma: no-cache\r\n\r\n",
        it.url(huge)
    )?;
    second.read_exact(&mut [0; 1])?;
    io::copy(&mut first, &mut io::sink())?;
    it.line("disk0", "MISS")?;
    io::copy(&mut second, &mut io::sink())?;
    it.line("disk0", "ADMIT")?;
    assert_eq!(
        it.events("disk0"),
        [
            "MISS bytes=31457280 passes=true",
            "ADMIT 31461376 bytes=31457280"
        ]
    );
    Ok(())
}

#[test]
fn a_lifetime_is_what_squids_own_rules_give() -> Result<()> {
    let mut it = Transcript::new(&format!(
        "{ONE_DIR}\nrefresh_pattern /object/2/ 1000 0% 1000 override-expire"
    ))?;
    for (object, ttl, grace) in [
        (
            Object::new(1, 5000).max_age(600),
            598.0..=600.0,
            Some("604800"),
        ),
        (
            Object::new(2, 5000).max_age(600),
            56_000.0..=64_000.0,
            Some("604800"),
        ),
        (Object::new(3, 5000).changing(), 0.0..=0.0, None),
    ] {
        it.check("GET", &it.url(object), &[], &[STORED]);
        let line = it.line("disk0", "ADMIT")?;
        let reported: f32 = field(&line, "ttl").context("no ttl")?.parse()?;
        assert!(ttl.contains(&reported), "{line}");
        assert_eq!(field(&line, "grace"), grace, "{line}");
        assert_eq!(field(&line, "revalidate"), Some("inf"), "{line}");
    }
    Ok(())
}

#[test]
fn a_request_counts_once_in_all_directories_whose_limits_follow_a_reconfigure() -> Result<()> {
    let mut it = Transcript::new(
        "cache_mem 1 MB\ncache_dir ufs {dir}/a 10 2 2 max-size=10000\n\
        cache_dir ufs {dir}/b 10 2 2 min-size=10000",
    )?;
    it.line("disk1", "RESYNCED")?;
    let elsewhere = "MISS counted=false bytes=20000 passes=true";
    it.check("GET", &it.url(Object::new(1, 20_000)), &[], &[elsewhere]);
    let private = it.url(Object::new(2, 20_000).no_store());
    it.check("GET", &private, &[], &["MISS bytes=20000 passes=true"]);
    it.line("disk1", "MISS")?;
    assert_eq!(it.events("disk1"), ["ADMIT 20480 bytes=20000", elsewhere]);

    assert!(
        it.line("memory", "LIMITS")?
            .ends_with(" evictions_per_second=1 front=true")
    );
    it.line("disk0", "LIMITS bytes=9437183 target=9437183")?;
    it.rig.squid.add_setting("cache_swap_low 50");
    it.rig.squid.reconfigure()?;
    it.line("disk0", "LIMITS bytes=5242879 ").map(drop)
}
