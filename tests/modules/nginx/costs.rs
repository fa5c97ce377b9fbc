//! What the module says that each request cost the origin, read from the lines that it sends.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::sync::mpsc::{Receiver, channel};
use std::thread;

use evictd_protocol::field;
use evictd_testkit::process::{DEADLINE, wait_until};

use super::*;

const BODY: u64 = 5000;
const SLICE: u64 = 64 << 10;

/// An nginx whose module talks to a fake daemon that records its lines.
struct Transcript {
    rig: Rig<Nginx>,
    lines: Receiver<String>,
    /// The latest `LIMITS`.
    limits: String,
}

impl Transcript {
    fn start(site: Site, edit: impl FnOnce(&mut Nginx)) -> Result<Self> {
        let mut rig = Rig::<Nginx>::stock(EVICTD, POLICY, SIZE, site)?;
        let listener = UnixListener::bind(rig.daemon.socket())?;
        fs::set_permissions(rig.daemon.socket(), Permissions::from_mode(0o666))?;
        let (sender, lines) = channel();
        thread::spawn(move || -> io::Result<()> {
            let (peer, _) = listener.accept()?;
            for line in BufReader::new(&peer).lines() {
                let line = line?;
                if let Some("HELLO" | "LIMITS" | "PING" | "STATS") = line.split(' ').next() {
                    (&peer).write_all(b"OK\n")?;
                }
                sender.send(line).map_err(io::Error::other)?;
            }
            Ok(())
        });
        edit(&mut rig.proxy);
        rig.load_module()?;
        let limits = String::new();
        let mut transcript = Self { rig, lines, limits };
        while transcript.next_line()? != "RESYNCED" {}
        Ok(transcript)
    }

    fn with_location(lines: &str) -> Result<Self> {
        Self::start(Site::Plain, |nginx| {
            nginx.location += lines;
            nginx.location += "add_header X-Cache $upstream_cache_status always;";
        })
    }

    fn next_line(&mut self) -> Result<String> {
        let line = self.lines.recv_timeout(DEADLINE)?;
        if line.starts_with("LIMITS") {
            self.limits.clone_from(&line);
        }
        Ok(line)
    }

    /// Sends a request, and returns nginx's cache status.
    fn ask(&mut self, method: &str, object: &Object, headers: &[(&str, &str)]) -> Result<String> {
        let reply = (self.rig.client).request(method, &object.to_string(), headers)?;
        Ok(reply.head.header("X-Cache").unwrap_or_default().into())
    }

    /// Gets `object` until it has expired and nginx reports `status`, skipping the hits.
    fn outlive(&mut self, object: &Object, status: &str) -> Result<()> {
        let mut hits = 0;
        wait_until(status, || {
            let has_come = self.ask("GET", object, &[]).is_ok_and(|it| it == status);
            hits += u32::from(!has_come);
            has_come
        })?;
        (0..hits).try_for_each(|_| self.expect("HIT failed=").map(drop))
    }

    /// Takes the next event, which must have the verb and the fields of `expected`. A field without
    /// a value must be absent.
    #[track_caller]
    fn expect(&mut self, expected: &str) -> Result<String> {
        let mut line = self.next_line()?;
        while line.starts_with("LIMITS") || line == "STATS" {
            line = self.next_line()?;
        }
        let mut words = expected.split(' ');
        assert_eq!(line.split(' ').next(), words.next(), "{line}");
        for (name, value) in words.filter_map(|word| word.split_once('=')) {
            assert_eq!(field(&line, name).unwrap_or(""), value, "{name} in {line}");
        }
        Ok(line)
    }
}

#[track_caller]
fn number(line: &str, name: &str) -> f64 {
    (field(line, name).and_then(|it| it.parse().ok())).unwrap_or_else(|| panic!("{name}: {line}"))
}

#[test]
fn a_hit_saves_the_whole_body_unless_a_miss_would_fetch_only_its_range() -> Result<()> {
    let mut nginx = Transcript::with_location("proxy_cache_max_range_offset 1000;")?;
    let object = Object::new(1, BODY).chunked().max_age(600);
    nginx.ask("HEAD", &object, &[])?;
    let store = nginx.expect("ADMIT bytes=5000 grace= revalidate=")?;
    assert!((599.0..=601.0).contains(&number(&store, "ttl")), "{store}");
    assert_eq!(store.split(' ').nth(2), Some("8192"), "the room");
    nginx.ask("GET", &object, &[("If-None-Match", "\"1\"")])?;
    let first = nginx.expect("HIT bytes=5000")?;
    assert!((599.0..=601.0).contains(&number(&first, "ttl")), "{first}");
    for (method, header) in [
        ("HEAD", ("Accept", "*/*")),
        ("GET", ("If-Match", "\"other\"")),
        ("GET", ("Range", "bytes=10-19")),
    ] {
        nginx.ask(method, &object, &[header])?;
        nginx.expect("HIT bytes=5000 passes= ttl=")?;
    }

    let object = Object::new(2, BODY);
    nginx.ask("GET", &object, &[])?;
    nginx.expect("ADMIT")?;
    nginx.ask("GET", &object, &[("Range", "bytes=2000-2009")])?;
    nginx.expect("HIT bytes=10 passes=true").map(drop)
}

#[test]
fn each_slice_is_an_object_and_a_hit_saves_all_of_it() -> Result<()> {
    let mut nginx = Transcript::start(Site::Elaborate, |it| it.location += "aio threads;")?;
    let object = Object::new(1, SLICE + 100);
    nginx.ask("GET", &object, &[])?;
    nginx.expect("ADMIT bytes=65536")?;
    nginx.expect("ADMIT bytes=100")?;
    nginx.ask("GET", &object, &[("Range", "bytes=65530-65540")])?;
    nginx.expect("HIT bytes=65536")?;
    nginx.expect("HIT bytes=100").map(drop)
}

#[test]
fn an_expired_copy_is_fetched_again() -> Result<()> {
    let mut nginx = Transcript::with_location("")?;
    let object = Object::new(1, BODY).max_age(1);
    nginx.ask("GET", &object, &[])?;
    nginx.expect("ADMIT")?;
    nginx.outlive(&object, "EXPIRED")?;
    (nginx.expect("ADMIT bytes=5000 revalidated= background=")).map(drop)
}

#[test]
fn a_revalidation_is_a_request_without_a_body_and_renews_the_lifetime() -> Result<()> {
    let mut nginx = Transcript::with_location("proxy_cache_revalidate on;")?;
    let object = Object::new(1, BODY).max_age(1);
    nginx.ask("GET", &object, &[])?;
    nginx.expect("ADMIT revalidate=inf grace=")?;
    nginx.outlive(&object, "REVALIDATED")?;
    let renewal = nginx.expect("ADMIT bytes=5000 revalidated=true revalidate=inf latency=")?;
    assert!((0.9..=2.0).contains(&number(&renewal, "ttl")), "{renewal}");
    Ok(())
}

#[test]
fn a_stale_hit_is_followed_by_its_background_update() -> Result<()> {
    let mut nginx = Transcript::with_location(
        "proxy_cache_use_stale updating; proxy_cache_background_update on;",
    )?;
    let object = Object::new(1, BODY).max_age(1);
    nginx.ask("GET", &object, &[])?;
    nginx.expect("ADMIT grace=inf background=")?;
    nginx.outlive(&object, "STALE")?;
    nginx.expect("HIT bytes=5000 failed=")?;
    nginx.expect("ADMIT bytes=5000 background=true").map(drop)
}

#[test]
fn an_outage_shows_in_the_stale_hits_and_in_the_misses() -> Result<()> {
    let mut nginx = Transcript::start(Site::Plain, |nginx| {
        nginx.http = format!(
            "map $http_down $backend {{ '' origin; default unix:{}:; }}",
            nginx.path("nobody.sock").display()
        );
        nginx.location = "proxy_pass http://$backend$uri; proxy_cache_key $uri;
            proxy_cache_use_stale error; add_header X-Cache $upstream_cache_status always;"
            .into();
    })?;
    let (object, down) = (Object::new(1, BODY).max_age(1), [("Down", "1")]);
    nginx.ask("GET", &object, &[])?;
    nginx.expect("ADMIT grace=inf")?;
    let mut fresh_hits = 0;
    wait_until("a stale reply", || {
        let is_stale = nginx
            .ask("GET", &object, &down)
            .is_ok_and(|it| it == "STALE");
        fresh_hits += u32::from(!is_stale);
        is_stale
    })?;
    (0..fresh_hits).try_for_each(|_| nginx.expect("HIT failed=").map(drop))?;
    nginx.expect("HIT failed=true")?;
    nginx.ask("GET", &Object::new(2, BODY), &down)?;
    nginx.expect("MISS failed=true").map(drop)
}

#[test]
fn misses_that_are_not_stored_are_reported_and_a_bypass_purges() -> Result<()> {
    let mut nginx =
        Transcript::with_location("proxy_cache_min_uses 3; proxy_cache_bypass $http_bypass;")?;
    let object = Object::new(1, BODY);
    nginx.ask("GET", &object, &[])?;
    let scarce = nginx.expect("MISS size=8192 bytes=5000 passes=")?;
    assert!(number(&scarce, "ttl") > 86_400.0);
    nginx.ask("GET", &object, &[("If-None-Match", "\"1\"")])?;
    nginx.expect("MISS size= bytes=0")?;
    nginx.ask("GET", &object, &[])?;
    nginx.expect("ADMIT bytes=5000")?;
    assert_eq!(field(&nginx.limits, "min_uses"), Some("3"));

    nginx.ask("GET", &object, &[("Bypass", "1")])?;
    nginx.expect("REMOVE reason=purged")?;
    nginx.expect("ADMIT bytes=5000")?;
    for _ in 0..4 {
        nginx.ask("GET", &Object::new(2, BODY).no_store(), &[])?;
        nginx.expect("MISS bytes=5000 passes=true")?;
    }
    Ok(())
}

#[test]
fn a_range_that_misses_under_min_uses_costs_its_part_and_tells_the_room_of_the_whole() -> Result<()>
{
    let mut nginx = Transcript::start(Site::Elaborate, |nginx| {
        nginx.location = "proxy_pass http://ranged_origin; proxy_cache_min_uses 2;".into();
    })?;
    nginx.ask("GET", &Object::new(1, BODY), &[("Range", "bytes=10-19")])?;
    nginx.expect("MISS size=8192 bytes=10 passes=").map(drop)
}

#[test]
fn the_limits_are_stated_and_inactive_is_named_as_the_reason() -> Result<()> {
    let mut nginx = Transcript::start(Site::Plain, |nginx| {
        (nginx.keys_zone, nginx.limits) = ("1m", "inactive=2s max_size=1m".into());
    })?;
    assert_eq!(number(&nginx.limits, "bytes"), ((1 << 20) - 4096) as f64);
    assert_eq!(number(&nginx.limits, "inactive"), 1.5);
    assert!((7900.0..8192.0).contains(&number(&nginx.limits, "keys")));
    nginx.ask("GET", &Object::new(1, BODY), &[])?;
    nginx.expect("ADMIT")?;
    nginx.expect("REMOVE reason=inactive")?;

    for (limits, is_limited) in [("", false), ("min_free=1m", true)] {
        let nginx = Transcript::start(Site::Plain, |nginx| nginx.limits = limits.into())?;
        assert_eq!(field(&nginx.limits, "bytes").is_some(), is_limited);
    }
    Ok(())
}
