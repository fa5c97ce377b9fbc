//! `evictd serve`: sockets, timers and signals around the caches.
//!
//! One thread does all work on the caches, in time slices of about a millisecond. Other threads
//! only write snapshots, render metrics and free memory.

pub mod config;
mod connection;
mod gain;
mod latency;
mod lines;
pub mod listen;
pub mod listing;
mod metrics;
mod metrics_server;
mod outbox;
pub mod period;
pub mod purge;
mod reload;
pub mod report;
mod rights;
mod session;
mod signals;
mod slot;
pub mod snapshot;
mod socket;
mod state;
pub mod supervisor;
mod systemd;
mod timer;
pub mod tuning;

use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::{JoinSet, spawn_local};
use tokio_util::sync::CancellationToken;

use self::config::{Config, Flags};
use self::listen::SocketFile;
use self::metrics_server::MetricsServer;
use self::period::Period;
use self::signals::Signals;
use self::snapshot::Saver;
use self::state::Daemon;
use self::supervisor::Supervisor;
use self::timer::Timer;

/// The pause after a failed accept. Retrying at once would spin while file descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Runs the daemon until a signal stops it. `is_supervised` says that `evictd run` is its parent.
pub fn serve(flags: Flags, is_supervised: bool) -> Result<()> {
    let config = Config::load(&flags)?;
    allow_many_connections();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build_local(Default::default())?;
    // Catch signals before the socket exists, so that none can leave the socket's file behind.
    let signals = runtime.block_on(async { Signals::catch() })?;
    let (listener, file) = listen::open(config.socket.as_deref(), config.socket_group.as_deref())?;
    let supervisor = is_supervised.then(Supervisor::greet).transpose();
    let supervisor = supervisor.context("cannot reach `evictd run` through standard input")?;
    let outcome = runtime.block_on(run(listener, file, signals, supervisor, config, flags));
    runtime.shutdown_background();
    outcome
}

async fn run(
    listener: UnixListener,
    file: SocketFile,
    mut signals: Signals,
    supervisor: Option<Supervisor>,
    config: Config,
    flags: Flags,
) -> Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::UnixListener::from_std(listener)?;
    let daemon = start(config, file.path.clone()).await?;
    let address = daemon.config().metrics;
    let metrics = MetricsServer::start(address, &daemon).await?;
    end_on_panic();

    let mut tasks = JoinSet::new();
    tasks.spawn_local(reload::on_each(
        signals.reload,
        flags,
        daemon.clone(),
        metrics,
    ));
    tasks.spawn_local(every(
        Timer::new()?,
        daemon.clone(),
        |config| config.aging_period,
        Daemon::age,
    ));
    tasks.spawn_local(every(
        Timer::new()?,
        daemon.clone(),
        |config| config.snapshot_period,
        save_if_changed,
    ));
    spawn_local(systemd::feed_watchdog(Timer::new()?));
    if let Some(supervisor) = supervisor {
        supervisor.attend(daemon.clone())?;
    }
    let stop = CancellationToken::new();
    let connections = spawn_local(connection::accept(listener, daemon.clone(), stop.clone()));
    let (version, policy) = (env!("CARGO_PKG_VERSION"), daemon.default_tuning().policy);
    tracing::info!(
        "evictd {version} is listening on {}; the policy is {policy}",
        daemon.socket.display()
    );
    systemd::ready("Serving");

    signals.stop.arrival().await;
    systemd::stopping();
    // Delete the file while still listening. Later, the path might belong to a new daemon.
    drop(file);
    stop.cancel();
    connections.await?;
    tasks.shutdown().await;
    let saved = daemon.save().await;
    saved.map_err(|_| anyhow!("stopped without a final snapshot"))?;
    tracing::info!("stopped");
    // The kernel frees millions of objects faster than their destructors would.
    std::mem::forget(daemon);
    Ok(())
}

/// The daemon's state, from the snapshot if there is one.
async fn start(config: Config, socket: PathBuf) -> Result<Rc<Daemon>> {
    let (saver, contents) = config
        .state_dir
        .as_deref()
        .map(Saver::open)
        .transpose()?
        .unzip();
    let daemon = Rc::new(Daemon::new(config, socket, saver));
    if let Some(contents) = contents.flatten() {
        let caches = contents
            .slots
            .values()
            .map(|slot| slot.cache.borrow().stats().objects);
        let (caches, objects) = (caches.len(), caches.sum::<u64>());
        tracing::info!("restored the snapshot: caches={caches} objects={objects}");
        daemon.restore(contents).await;
    }
    Ok(daemon)
}

/// Runs `task` repeatedly, pausing for `period` before each run. A reload can change the period.
async fn every(
    mut timer: Timer,
    daemon: Rc<Daemon>,
    period: fn(&Config) -> Period,
    task: impl AsyncFn(&Daemon),
) {
    let mut last = Instant::now();
    loop {
        let rest = period(&daemon.config()).0.saturating_sub(last.elapsed());
        tokio::select! {
            () = daemon.reconfigured.notified() => {}
            () = timer.sleep(rest) => {
                task(&daemon).await;
                last = Instant::now();
            }
        }
    }
}

async fn save_if_changed(daemon: &Daemon) {
    if daemon.changed.get() {
        // A failure is logged and shown in the report, and the next period tries again.
        let _ = daemon.save().await;
    }
}

/// Raises the descriptor limit. The usual soft limit of 1024 exists only for programs that use
/// `select`.
fn allow_many_connections() {
    let limit = getrlimit(Resource::Nofile);
    // If this fails, the daemon accepts fewer connections, and logs when it runs out.
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit.maximum,
            ..limit
        },
    );
}

/// Aborts the process on a panic, where tokio would end only the task. A half-updated cache must
/// neither answer queries nor reach a snapshot, and proxies carry on without the daemon.
fn end_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
