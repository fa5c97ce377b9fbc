//! A timerfd for the timers that always run. A tokio timer would give every wait of the event loop
//! a timeout, and setting that up adds about a microsecond to each query.

use std::io;
use std::time::Duration;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;

pub struct Timer(Receiver);

impl Timer {
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        Receiver::from_owned_fd_unchecked(timer).map(Self)
    }

    /// Cancelling a sleep does not shorten the next one.
    pub async fn sleep(&mut self, duration: Duration) {
        if self.try_sleep(duration).await.is_err() {
            tokio::time::sleep(duration).await;
        }
    }

    async fn try_sleep(&mut self, duration: Duration) -> io::Result<()> {
        // A time of zero would switch the timer off.
        let duration = duration.max(Duration::from_nanos(1));
        let once = Itimerspec {
            it_value: duration.try_into().map_err(io::Error::other)?,
            it_interval: Timespec::default(),
        };
        timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once)?;
        self.0.read_u64().await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[tokio::test]
    async fn an_abandoned_sleep_does_not_end_the_next_early() {
        let mut timer = Timer::new().unwrap();
        let (short, long) = (Duration::from_millis(5), Duration::from_millis(50));
        tokio::select! {
            biased;
            _ = timer.try_sleep(short) => {}
            () = std::future::ready(()) => {}
        }
        tokio::time::sleep(2 * short).await;
        let began = Instant::now();
        timer.try_sleep(long).await.unwrap();
        assert!(began.elapsed() >= long);
        timer.try_sleep(Duration::ZERO).await.unwrap();
    }
}
