//! The daemon's side of `evictd run`, whose child it is. Standard input is a socket to that parent.
//!
//! The daemon sends a heartbeat when it listens, and from its event loop once in each
//! [`HEARTBEAT_PERIOD`]. The parent sends [`SAVE`] for a snapshot. The end of the stream stops the
//! daemon, so that it does not outlive a parent that was killed.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::time::Duration;

use signal_hook::consts::SIGTERM;
use tokio::io::AsyncReadExt;
use tokio::task::spawn_local;

use super::state::Daemon;
use super::timer::Timer;

pub const HEARTBEAT_PERIOD: Duration = Duration::from_secs(1);
pub const SAVE: u8 = b's';
const HEARTBEAT: &[u8] = b".";

pub struct Supervisor(UnixStream);

impl Supervisor {
    /// Tells the parent that the socket exists, and makes this process the OOM killer's first choice.
    pub fn greet() -> io::Result<Self> {
        if let Err(error) = std::fs::write("/proc/self/oom_score_adj", "1000") {
            tracing::warn!("cannot raise the daemon's oom_score_adj: {error}");
        }
        let mut channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        channel.set_nonblocking(true)?;
        channel.write_all(HEARTBEAT)?;
        Ok(Self(channel))
    }

    /// Starts the tasks that send heartbeats and obey the parent.
    pub fn attend(self, daemon: Rc<Daemon>) -> io::Result<()> {
        // The proxy may have used a predecessor's daemon, and been given `NAME@2` there. This daemon
        // serves only that proxy, which therefore takes over `NAME` and its history.
        for slot in daemon.slots() {
            slot.feeder.take();
        }
        let mut orders = tokio::net::UnixStream::from_std(self.0.try_clone()?)?;
        let (mut heartbeats, mut timer) = (self.0, Timer::new()?);
        spawn_local(async move {
            loop {
                // A parent that is stopped lets the socket fill up, which must not block the loop.
                let _ = heartbeats.write(HEARTBEAT);
                timer.sleep(HEARTBEAT_PERIOD).await;
            }
        });
        spawn_local(async move {
            while let Ok(1..) = orders.read(&mut [0; 256]).await {
                super::save_if_changed(&daemon).await;
            }
            // Raising a valid signal cannot fail.
            let _ = signal_hook::low_level::raise(SIGTERM);
        });
        Ok(())
    }
}
