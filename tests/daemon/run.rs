//! `evictd run`, with shell scripts in place of a proxy.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::{
    Process, Signal, children, run, signal, status_number, wait_for, wait_until,
};
use evictd_testkit::skip;

use crate::wire::Wire;
use crate::{EVICTD, assert_has, feed, fill, while_stopped};

/// Notes each signal in the log, and serves until its standard input is closed, then exits with 7.
/// Every trapped signal makes `read` fail once.
const PROXY: &str = r#"
    for name in HUP INT QUIT TERM USR1 USR2 WINCH; do trap "echo got $name; again=1" $name; done
    echo "the socket is $EVICTD_SOCKET"
    while again=; read -r line || [ "$again" ]; do eval "$line"; done
    exit 7"#;

/// A running `evictd run`. Both its children end when this is dropped.
struct Tree {
    init: Process,
    place: Daemon,
}

impl Tree {
    fn start(flags: &[&str]) -> Result<Self> {
        let place = Daemon::prepare(EVICTD, &[])?;
        Self::launch(place.command(), place, flags)
    }

    fn launch(mut evictd: Command, place: Daemon, flags: &[&str]) -> Result<Self> {
        let log = File::create(place.path("log"))?;
        evictd
            .arg("run")
            .args(flags)
            .args(["--", "sh", "-c", PROXY]);
        evictd.stdin(Stdio::piped()).stdout(log.try_clone()?);
        let init = Process::spawn(evictd.stderr(log))?;
        place.wait_for_log("the socket is /")?;
        Ok(Self { init, place })
    }

    /// Waits for a daemon that is not `former` to answer, and returns its process id.
    fn daemon_after(&self, former: u32) -> Result<u32> {
        let pid = || Some(self.place.report().ok()?["pid"].as_u64()? as u32);
        wait_for("a daemon", || pid().filter(|&pid| pid != former))
            .with_context(|| self.place.log())
    }

    fn daemon(&self) -> Result<u32> {
        self.daemon_after(0)
    }

    /// Has the proxy run a line of shell, and waits until it prints `reply`.
    fn order(&mut self, line: &str, reply: &str) -> Result<()> {
        let input = self.init.child().stdin.as_mut().context("no input")?;
        writeln!(input, "{line}")?;
        self.place.wait_for_log(reply)
    }

    /// Ends the proxy, whose exit status has to come through.
    fn finish(&mut self) -> Result<()> {
        self.init.child().stdin.take();
        assert_eq!(self.init.wait()?.code(), Some(7), "{}", self.place.log());
        Ok(())
    }
}

fn is_gone(pid: u32) -> bool {
    !Path::new(&format!("/proc/{pid}")).exists()
}

/// Whether this test may make namespaces and change users. If not, says that it is skipped.
fn is_privileged() -> bool {
    let may = run(Command::new("unshare").args(["--mount", "--pid", "--fork", "true"])).is_ok();
    if !may {
        skip::because("this test needs root, and namespaces");
    }
    may
}

/// evictd as process 1, after `setup` has run in its mount namespace. The program is a copy, since
/// the build directory may be closed to other users.
fn as_process_1(place: &Daemon, setup: &str, user: u32) -> Result<Command> {
    run(Command::new("cp").arg(EVICTD).arg(place.path("evictd")))?;
    let script = format!(
        "{setup}\nshift; exec setpriv --reuid {user} --regid {user} --clear-groups \
         --pdeathsig keep ./evictd \"$@\""
    );
    let unshare = ["unshare", "--pid", "--kill-child", "--mount-proc"];
    Ok(place.wrapped_command(&[&unshare[..], &["sh", "-ec", &script, "sh"]].concat()))
}

#[test]
fn the_exit_status_is_the_proxys_as_a_shell_reports_it() -> Result<()> {
    let place = Daemon::prepare(EVICTD, &[])?;
    for (proxy, status, said) in [
        (&["true"][..], 0, "stopped"),
        (&["sh", "-c", "exit $#", "sh", "--", "--help", "--"], 3, ""),
        (&["sh", "-c", "kill -KILL $$"], 137, "stopped"),
        (&["no-such-proxy"], 127, "cannot run no-such-proxy"),
        (&["./evictd.toml"], 126, "cannot run ./evictd.toml"),
        (&[], 2, "<PROXY>"),
    ] {
        let output = place.command().args(["run", "--"]).args(proxy).output()?;
        let log = String::from_utf8(output.stderr)?;
        assert_eq!(output.status.code(), Some(status), "{proxy:?}: {log}");
        assert_has(&log, said);
        assert!(!log.contains("WARN") && !place.socket().exists(), "{log}");
    }
    Ok(())
}

#[test]
fn signals_go_to_the_proxy_alone_and_a_stop_signal_brings_a_snapshot_at_once() -> Result<()> {
    let mut tree = Tree::start(&["--state-dir", "state", "--socket", "evictd.sock"])?;
    let daemon = tree.daemon()?;
    let socket = tree.place.socket();
    assert_has(
        &tree.place.log(),
        &format!("the socket is {}", socket.display()),
    );
    let mut client = feed(&tree.place, "a")?;
    fill(&mut client, 0..3)?;
    let snapshot = tree.place.path("state/snapshot");
    for (name, signal) in [
        ("HUP", Signal::HUP),
        ("USR1", Signal::USR1),
        ("USR2", Signal::USR2),
        ("WINCH", Signal::WINCH),
        ("QUIT", Signal::QUIT),
        ("INT", Signal::INT),
        ("TERM", Signal::TERM),
    ] {
        assert!(name != "QUIT" || !snapshot.exists());
        tree.init.signal(signal)?;
        tree.place.wait_for_log(&format!("got {name}"))?;
    }
    wait_until("an early snapshot", || snapshot.exists())?;
    assert_eq!(tree.daemon()?, daemon);
    assert!(!tree.place.log().contains("reloaded"));

    fill(&mut client, 3..5)?;
    tree.finish()?;
    assert!(is_gone(daemon));
    let mut next = Daemon::prepare(EVICTD, &[])?;
    next.configure(&format!("state_dir = {:?}", tree.place.path("state")))?;
    next.launch()?;
    assert_eq!(next.stat("a", "objects")?, 5);
    Ok(())
}

#[test]
fn ctrl_c_reaches_the_proxy_once_and_spares_the_daemon() -> Result<()> {
    let place = Daemon::prepare(EVICTD, &[])?;
    let mut terminal = Command::new("script");
    // `script` would stop with its child, so a shell stays between it and evictd.
    let job = r#"trap : INT; "$EVICTD" run -- sh -c "$PROXY"; exit"#;
    terminal.args(["-qefc", job, "log"]);
    terminal.envs([("EVICTD", EVICTD), ("PROXY", PROXY), ("SHELL", "/bin/sh")]);
    terminal
        .env("EVICTD_SOCKET", place.socket())
        .env("EVICTD_CONFIG", "/dev/null");
    terminal.current_dir(place.path("")).stdin(Stdio::piped());
    let init = Process::spawn(terminal.stdout(Stdio::null()))?;
    let mut tree = Tree { init, place };
    tree.place.wait_for_log("the socket is /")?;
    let daemon = tree.daemon()?;
    let init = status_number(daemon, "PPid")? as u32;
    signal(init, Signal::HUP)?;
    tree.place.wait_for_log("got HUP")?;

    // While evictd is stopped, a second SIGINT cannot merge with the terminal's.
    let mut typed = Ok(());
    while_stopped(init, || typed = tree.order("\x03", "got INT"))?;
    typed?;
    signal(init, Signal::USR1)?;
    tree.place.wait_for_log("got USR1")?;
    assert_eq!(tree.place.log().matches("got INT").count(), 1);
    assert_eq!(tree.daemon()?, daemon);
    tree.order("exit 7", "stopped")?;
    tree.finish()
}

#[test]
fn a_daemon_that_is_killed_or_hangs_is_replaced_while_the_proxy_serves_on() -> Result<()> {
    let mut tree = Tree::start(&[])?;
    let first = tree.daemon()?;
    let adjustment = fs::read_to_string(format!("/proc/{first}/oom_score_adj"))?;
    assert_eq!(adjustment.trim(), "1000");
    signal(first, Signal::KILL)?;
    let second = tree.daemon_after(first)?;
    signal(second, Signal::STOP)?;
    tree.order("echo still serving", "still serving")?;
    tree.place.wait_for_log("has not responded")?;
    tree.daemon_after(second)?;
    wait_until("both to be reaped", || is_gone(first) && is_gone(second))?;
    tree.finish()
}

#[test]
fn a_daemon_that_cannot_start_is_tried_again_less_and_less_often() -> Result<()> {
    let place = Daemon::prepare(EVICTD, &[])?;
    place.configure("polcy = 'lru'")?;
    let mut tree = Tree::launch(place.command(), place, &[])?;
    for said in ["polcy", "next start in 250ms", "next start in 500ms"] {
        tree.place.wait_for_log(said)?;
    }
    tree.place.configure("")?;
    tree.daemon()?;
    tree.finish()
}

#[test]
fn a_daemon_that_never_gets_going_does_not_hold_up_the_start_or_the_exit() -> Result<()> {
    let place = Daemon::prepare(EVICTD, &[])?;
    fs::create_dir(place.path("state"))?;
    // Opening a pipe that has no writer blocks for ever.
    run(Command::new("mkfifo").arg(place.path("state/snapshot")))?;
    let mut tree = Tree::launch(place.command(), place, &["--state-dir", "state"])?;
    tree.finish()?;
    assert_has(&tree.place.log(), "was killed");
    Ok(())
}

#[test]
fn orphans_are_reaped_and_a_proxy_that_goes_into_the_background_is_noticed() -> Result<()> {
    let mut tree = Tree::start(&[])?;
    let orphan = |tree: &mut Tree, name: &str| -> Result<u32> {
        let line = format!("(sleep 60 & echo $! >{name}); echo made {name}");
        tree.order(&line, &format!("made {name}"))?;
        Ok(fs::read_to_string(tree.place.path(name))?.trim().parse()?)
    };
    let first = orphan(&mut tree, "first")?;
    assert!(children(tree.init.pid()).contains(&first));
    signal(first, Signal::KILL)?;
    wait_until("the orphan to be reaped", || is_gone(first))?;

    let second = orphan(&mut tree, "second")?;
    tree.order("exit 0", "keep it in the foreground")?;
    signal(second, Signal::KILL)?;
    assert!(tree.init.wait()?.success());
    Ok(())
}

#[test]
fn when_evictd_run_is_killed_the_daemon_saves_and_the_proxy_serves_on() -> Result<()> {
    let mut tree = Tree::start(&["--state-dir", "state"])?;
    tree.daemon()?;
    tree.init.signal(Signal::KILL)?;
    tree.place.wait_for_log("stopped")?;
    assert!(tree.place.path("state/snapshot").exists());
    tree.order("echo still serving", "still serving")
}

#[test]
fn a_replacement_that_overlaps_the_old_container_takes_over_its_history() -> Result<()> {
    let mut old = Tree::start(&["--state-dir", "state"])?;
    old.daemon()?;
    let mut wire = Wire::to(&old.place);
    wire.expect("HELLO 1 web feeder=old", "cache=web");
    wire.expect("ADMIT a 1\nSTATS", "objects=1");
    // As if the socket were on the volume too.
    Wire::to(&old.place).expect("HELLO 1 web feeder=new", "cache=web@2");

    let mut new = Tree::start(&["--state-dir", &old.place.path("state").to_string_lossy()])?;
    new.place.wait_for_log("when another evictd has left")?;
    wire.expect("ADMIT b 1\nSTATS", "objects=2");
    old.finish()?;
    new.daemon()?;
    let mut wire = Wire::to(&new.place);
    wire.expect("HELLO 1 web feeder=new", "cache=web");
    wire.expect("STATS", "objects=2");
    new.finish()
}

#[test]
fn workers_under_another_user_get_the_socket_and_nothing_more() -> Result<()> {
    if !is_privileged() {
        return Ok(());
    }
    let place = Daemon::prepare(EVICTD, &[])?;
    let strict = place.wrapped_command(&["sh", "-c", "umask 077; exec \"$@\"", "sh"]);
    let flags = ["--state-dir", "state", "--socket", "run/socket"];
    let mut tree = Tree::launch(strict, place, &flags)?;
    let worker = "setpriv --reuid 24001 --regid 24002 --clear-groups sh -c \
        'until test -w $EVICTD_SOCKET; do sleep 0.1; done; test -r state || test -w run || echo let in'";
    tree.order(worker, "let in")?;
    let socket = fs::metadata(tree.place.path("run/socket"))?;
    assert_eq!((socket.gid(), socket.mode() & 0o777), (24002, 0o660));
    tree.finish()?;

    let mut tree = Tree::start(&["--socket-group", "24003"])?;
    tree.daemon()?;
    assert_eq!(fs::metadata(tree.place.socket())?.gid(), 24003);
    tree.finish()
}

#[test]
fn it_is_process_1_under_any_user_with_a_read_only_root() -> Result<()> {
    if !is_privileged() {
        return Ok(());
    }
    for user in [0, 24001] {
        let place = Daemon::prepare(EVICTD, &[])?;
        // The working directory stays usable when another mount covers it.
        let setup = "mount -t tmpfs none /dev/shm; mount -t tmpfs -o ro none /run; \
                     mount -t tmpfs -o ro none /tmp; unset EVICTD_SOCKET XDG_RUNTIME_DIR; \
                     export EVICTD_CONFIG=/dev/null";
        let mut tree = Tree::launch(as_process_1(&place, setup, user)?, place, &[])?;
        tree.place.wait_for_log("is listening")?;
        let answer = format!("answers on /dev/shm/evictd-{user}/evictd.sock");
        tree.order("env -u EVICTD_SOCKET ./evictd doctor", &answer)?;
        tree.place.wait_for_log("fix: mount a volume")?;
        signal(children(tree.init.pid())[0], Signal::QUIT)?;
        tree.place.wait_for_log("got QUIT")?;
        tree.finish()?;
    }
    Ok(())
}

#[test]
fn near_the_memory_limit_the_daemon_goes_and_it_returns_when_there_is_room() -> Result<()> {
    if !is_privileged() {
        return Ok(());
    }
    let place = Daemon::prepare(EVICTD, &[])?;
    // Stand-ins for the kernel's files, in both versions.
    fs::create_dir_all(place.path("cgroup/memory"))?;
    fs::write(place.path("cgroup/memory.max"), "1000")?;
    fs::write(place.path("cgroup/memory/memory.limit_in_bytes"), "1000")?;
    let stats = ["cgroup/memory.stat", "cgroup/memory/memory.stat"].map(|it| place.path(it));
    let set_usage = |bytes: u32| {
        let text = format!("anon {bytes}\ntotal_rss {bytes}\n");
        stats.iter().try_for_each(|stat| fs::write(stat, &text))
    };
    let evictd = as_process_1(&place, "mount --bind cgroup /sys/fs/cgroup", 0)?;
    let mut tree = Tree::launch(evictd, place, &[])?;
    let first = tree.daemon()?;
    set_usage(960)?;
    tree.place.wait_for_log("when the cgroup has memory")?;
    assert!(tree.place.connect().is_err());
    set_usage(800)?;
    tree.daemon_after(first)?;
    tree.finish()
}

#[test]
fn serve_as_process_1_saves_on_every_stop_signal() -> Result<()> {
    if !is_privileged() {
        return Ok(());
    }
    for stop in [Signal::QUIT, Signal::INT, Signal::TERM] {
        let mut daemon = Daemon::prepare(EVICTD, &[])?;
        let mut serve = as_process_1(&daemon, "", 0)?;
        serve.args(["serve", "--state-dir", "state"]);
        daemon.launch_with(serve)?;
        signal(children(daemon.pid()?)[0], stop)?;
        daemon.wait_for_log("stopped")?;
        assert!(daemon.path("state/snapshot").exists());
    }
    Ok(())
}
