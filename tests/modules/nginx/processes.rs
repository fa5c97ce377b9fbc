//! Reloads, restarts, and processes that linger or die.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use evictd_testkit::ports::free_addr;
use evictd_testkit::process::{
    DEADLINE, Process, Signal, signal, status_number, wait_for, wait_until, wait_within,
};
use fastrand::Rng;

use super::*;

/// Begins a request, which keeps its worker alive across a reload.
fn hold_a_worker(rig: &mut Rig<Nginx>, object: &Object) -> Result<TcpStream> {
    let mut held = TcpStream::connect(rig.proxy.addr())?;
    write!(held, "GET {object} HTTP/1.0\r\n")?;
    // The only worker accepts connections in order, so it has read that line by now.
    for _ in 0..2 {
        rig.proxy.client().request("GET", "/nothing", &[])?;
    }
    Ok(held)
}

fn finish(mut held: TcpStream) -> Result<()> {
    let mut reply = String::new();
    held.write_all(b"\r\n")?;
    held.read_to_string(&mut reply)?;
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply:.100}");
    Ok(())
}

fn wait_for_connections(rig: &Rig<Nginx>, count: usize) -> Result<()> {
    rig.wait_until("a new manager to connect", |rig| {
        rig.proxy.log().matches("nginx:main: connected").count() == count
    })
}

#[test]
fn workers_that_outlive_a_reload_still_report() -> Result<()> {
    let mut rig = attached::<Nginx>()?;
    let old = Object::new(1, 5000);
    store(&mut rig, &old)?;
    let held = [
        hold_a_worker(&mut rig, &old)?,
        hold_a_worker(&mut rig, &Object::new(2, 5000))?,
    ];
    for connections in [2, 3] {
        rig.proxy.begin_reload()?;
        wait_for_connections(&rig, connections)?;
    }
    rig.wait_until("the old worker to be told", |rig| {
        (rig.proxy.children("shutting down")).is_ok_and(|old| !old.is_empty())
    })?;
    held.into_iter().try_for_each(finish)?;
    assert_counts(&rig, 1, 2)?;
    assert_eq!(rig.daemon.caches()?, [Nginx::CACHE]);
    assert_eq!(status_number(rig.proxy.pid()?, "Threads")?, 1);
    Ok(())
}

#[test]
fn what_a_worker_from_before_the_module_stores_is_adopted() -> Result<()> {
    let mut rig = stock::<Nginx>()?;
    fetch_small(&mut rig)?;
    let held = hold_a_worker(&mut rig, &Object::new(100, 5000))?;
    rig.daemon.launch()?;
    (rig.proxy).set_module(&Path::new(EVICTD).with_file_name(Nginx::LIBRARY));
    rig.proxy.begin_reload()?;
    rig.wait_for_stat("objects", SMALL_OBJECTS)?;
    finish(held)?;
    rig.wait_for_stat("objects", SMALL_OBJECTS + 1)?;
    assert_counts(&rig, 0, 0)
}

/// Acts as a slow daemon until the first listing ends, and returns the listed keys.
fn first_listing(socket: &Path) -> Result<BTreeSet<String>> {
    let listener = UnixListener::bind(socket)?;
    fs::set_permissions(socket, Permissions::from_mode(0o666))?;
    let (mut keys, (peer, _)) = (BTreeSet::new(), listener.accept()?);
    for (nth, line) in BufReader::new(&peer).lines().take(300_000).enumerate() {
        match line?.split(' ').collect::<Vec<_>>()[..] {
            ["HELLO" | "LIMITS" | "PING", ..] => (&peer).write_all(b"OK\n")?,
            ["HAVE", key, ..] => drop(keys.insert(key.to_owned())),
            ["RESYNCED"] => return Ok(keys),
            _ => {}
        }
        if nth % 200 == 0 {
            thread::sleep(Duration::from_millis(10));
        }
    }
    anyhow::bail!("the listing does not end")
}

#[test]
fn a_listing_skips_nothing_while_requests_reorder_the_queue() -> Result<()> {
    const FILES: u64 = 9000;
    let mut rig = Rig::<Nginx>::stock(EVICTD, POLICY, 1 << 30, Site::Plain)?;
    fetch_all(&mut rig, 0..FILES, 10)?;
    rig.load_module()?;
    let listed = thread::scope(|scope| {
        let (socket, mut rng) = (rig.daemon.socket(), Rng::with_seed(1));
        let listing = scope.spawn(move || first_listing(&socket));
        // Runs of neighbours, so that whole stretches of the queue move.
        for first in (0..2000).map(|_| rng.u64(..FILES - 100)) {
            if !listing.is_finished() {
                fetch_all(&mut rig, first..first + 100, 10)?;
            }
        }
        listing.join().unwrap()
    })?;
    assert_eq!(listed.len() as u64, FILES);
    assert!(listed == file_names(&rig));
    Ok(())
}

#[test]
fn a_listing_gets_past_the_many_slices_that_one_download_holds() -> Result<()> {
    let mut rig = Rig::<Nginx>::stock(EVICTD, POLICY, SIZE, Site::Elaborate)?;
    rig.proxy.location = rig.proxy.location.replace("slice 64k", "slice 1k");
    rig.proxy.location += "limit_rate_after 300k; limit_rate 0$arg_rate;";
    rig.load_module()?;
    let object = Object::new(1, 400 << 10);
    rig.fetch(&object)?;
    let mut download = TcpStream::connect(rig.proxy.addr())?;
    write!(download, "GET {object}?rate=1000 HTTP/1.0\r\n\r\n")?;
    download.read_exact(&mut vec![0; 280 << 10])?;
    assert!(first_listing(&rig.daemon.socket())? == file_names(&rig));
    Ok(())
}

#[test]
fn detaching_leaves_nothing_of_the_module_in_the_master() -> Result<()> {
    let mut rig = attached::<Nginx>()?;
    let maps = format!("/proc/{}/maps", rig.proxy.pid()?);
    assert!(fs::read_to_string(&maps)?.contains(Nginx::LIBRARY));
    rig.proxy.reload()?;
    rig.proxy.unload_module()?;
    assert!(!fs::read_to_string(&maps)?.contains(Nginx::LIBRARY));
    Ok(())
}

#[test]
fn a_reload_that_fails_changes_nothing() -> Result<()> {
    let mut rig = attached::<Nginx>()?;
    // nginx finds that the port is taken only after the http block and the zones are set up.
    rig.proxy.server = format!("listen {};", rig.origin.addr());
    rig.proxy.begin_reload()?;
    rig.wait_for_log("still could not bind")?;
    signal(rig.proxy.children("worker")?[0], Signal::KILL)?;
    fetch_small(&mut rig)?;
    flood(&mut rig, 0)?;
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
    wait_for_same_contents(&rig)
}

#[test]
fn a_killed_worker_or_manager_is_replaced_and_evictd_goes_on() -> Result<()> {
    let mut rig = attached::<Nginx>()?;
    fetch_small(&mut rig)?;
    for (round, role) in [(0, "manager"), (1, "worker")] {
        flood(&mut rig, round)?;
        wait_for_same_contents(&rig)?;
        let former = rig.proxy.children(role)?;
        signal(former[0], Signal::KILL)?;
        wait_until("a new process", || {
            (rig.proxy.children(role)).is_ok_and(|now| !now.is_empty() && now != former)
        })?;
    }
    flood(&mut rig, 2)?;
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
    wait_for_same_contents(&rig)?;
    assert_eq!(rig.daemon.caches()?, [Nginx::CACHE]);
    Ok(())
}

#[test]
fn requests_go_on_while_the_manager_is_frozen_and_what_it_missed_is_made_up_for() -> Result<()> {
    let mut rig = attached::<Nginx>()?;
    let manager = wait_for("the manager", || rig.proxy.children("manager").ok()?.pop())?;
    signal(manager, Signal::STOP)?;
    let overflow = fetch_small(&mut rig)
        .and_then(|_| (0..33_000).try_for_each(|_| rig.fetch(&Object::new(0, 1000)).map(drop)));
    signal(manager, Signal::CONT)?;
    overflow?;
    rig.wait_for_log("events were lost")?;
    wait_for_same_contents(&rig)?;
    rig.proxy.ensure_unharmed()
}

#[test]
fn after_a_restart_files_are_adopted_as_requests_and_the_loader_come_to_them() -> Result<()> {
    const FILES: u64 = 600;
    let mut rig = attached::<Nginx>()?;
    fetch_all(&mut rig, 0..FILES, 1000)?;
    assert_counts(&rig, 0, FILES)?;
    rig.proxy.limits += " loader_files=10 loader_sleep=100ms";
    rig.proxy.restart()?;
    rig.wait_until("the empty zone to be listed", |rig| {
        rig.stat("objects") == 0
    })?;
    assert_eq!(fetch_small(&mut rig)?, SMALL_OBJECTS);
    rig.wait_for_stat("hits", SMALL_OBJECTS)?;
    let counts = ["objects", "admits", "unknown_hits"].map(|name| rig.stat(name));
    assert_eq!(counts, [SMALL_OBJECTS, FILES, 0]);

    // nginx starts its loader after a minute.
    let has_more = || (rig.stat("objects") > SMALL_OBJECTS).then(|| rig.stat("objects"));
    let midway = wait_within(3 * DEADLINE, "the loader", has_more)?;
    assert!(midway < FILES);
    assert_counts(&rig, SMALL_OBJECTS, FILES)?;
    assert_eq!(rig.daemon.caches()?, [Nginx::CACHE]);
    Ok(())
}

#[test]
fn a_panic_under_the_mutex_ends_no_process_and_the_cache_stays_within_its_size() -> Result<()> {
    for place in ["store", "deletion"] {
        let main = format!("env EVICTD_PANIC_IN={place};");
        let mut rig = configured(POLICY, Site::Plain, |nginx| nginx.main = main)?;
        let processes = rig.proxy.children("worker")?;
        flood_ungoverned(&mut rig, 0)?;
        let log = rig.proxy.log();
        assert_eq!(log.matches("a bug of its own").count(), 1, "{log}");
        assert_eq!(
            log.contains("suspended: a worker"),
            place == "store",
            "{log}"
        );
        assert!(!log.contains("[alert]") && !log.contains("[crit]"), "{log}");
        assert_eq!(rig.proxy.children("worker")?, processes);
    }
    Ok(())
}

/// Stops its children too, which a kill would leave running.
struct Master(Process);

impl Drop for Master {
    fn drop(&mut self) {
        let _ = self.0.terminate();
    }
}

/// Starts a second master for the same folder, as an upgrade of the binary does.
#[test]
fn a_second_master_waits_for_the_first_to_end_and_takes_over_its_cache() -> Result<()> {
    let mut rig = attached::<Nginx>()?;
    fetch_small(&mut rig)?;
    assert_counts(&rig, 0, SMALL_OBJECTS)?;
    let (addr, conf, log) = (
        free_addr()?,
        rig.proxy.path("second.conf"),
        rig.proxy.path("second.log"),
    );
    let text = fs::read_to_string(rig.proxy.path("nginx.conf"))?
        .replace(&rig.proxy.addr().to_string(), &addr.to_string())
        .replace("nginx.pid", "second.pid");
    fs::write(&conf, text)?;
    let mut command = Command::new(&rig.proxy.program);
    command
        .arg("-c")
        .arg(conf)
        .env("EVICTD_SOCKET", rig.daemon.socket());
    let second = Master(Process::spawn(command.stderr(fs::File::create(&log)?))?);
    let says = |words| {
        wait_until(words, || {
            fs::read_to_string(&log).is_ok_and(|it| it.contains(words))
        })
    };
    says("another nginx has the same folder")?;
    let only = format!("--nginx-pid={}", second.0.pid());
    let verdict = rig.daemon.run(&["doctor", &only])?;
    assert!(
        verdict.contains("another nginx has the same folder"),
        "{verdict}"
    );
    fetch_small(&mut rig)?;
    assert_counts(&rig, SMALL_OBJECTS, SMALL_OBJECTS)?;
    rig.proxy.stop()?;
    says("nginx:main: connected")?;
    assert_eq!(rig.daemon.caches()?, [Nginx::CACHE]);
    Ok(())
}

#[test]
fn env_in_the_configuration_overrides_the_socket() -> Result<()> {
    let mut rig = stock::<Nginx>()?;
    let elsewhere = rig.proxy.path("elsewhere.sock");
    rig.proxy.main = format!("env EVICTD_SOCKET={};", elsewhere.display());
    rig.load_module()?;
    rig.wait_for_log("elsewhere.sock")
}
