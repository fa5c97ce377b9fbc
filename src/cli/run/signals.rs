//! Catches signals and passes them on to the proxy.

use std::io;
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, getpgid, getpgrp, kill_process};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

/// Job control keeps its default actions, and so stops and continues this process with the proxy.
const FORWARDED: [Signal; 9] = [
    Signal::HUP,
    Signal::INT,
    Signal::QUIT,
    Signal::ABORT,
    Signal::USR1,
    Signal::USR2,
    Signal::ALARM,
    Signal::TERM,
    Signal::WINCH,
];
/// The signals that container runtimes and terminals stop a proxy with.
const STOPPING: [Signal; 3] = [Signal::TERM, Signal::INT, Signal::QUIT];
/// A terminal sends these to its whole foreground process group.
const FROM_TERMINAL: [Signal; 3] = [Signal::INT, Signal::QUIT, Signal::WINCH];
/// The `si_code` of a signal that the kernel sent, rather than a process.
const SI_KERNEL: i32 = 0x80;

/// The longest wait for a signal, and so the interval between checks on the daemon.
const TICK: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 250_000_000,
};

pub struct Signals {
    delivery: SignalDelivery<UnixStream, WithRawSiginfo>,
    /// True until the first call of `forward_to`, whose signals may be older than the proxy.
    may_predate_proxy: bool,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let (reader, writer) = UnixStream::pair()?;
        let caught = FORWARDED.into_iter().chain([Signal::CHILD]);
        let numbers = caught.map(Signal::as_raw);
        Ok(Self {
            delivery: SignalDelivery::with_pipe(reader, writer, WithRawSiginfo, numbers)?,
            may_predate_proxy: true,
        })
    }

    /// Returns when a signal is pending, SIGCHLD included, or after one [`TICK`].
    pub fn wait(&self) {
        let pipe = PollFd::new(self.delivery.get_read(), PollFlags::IN);
        // An interrupted call has ended for the very reason that it waits for.
        let _ = poll(&mut [pipe], Some(&TICK));
    }

    /// Passes on the pending signals, and says whether one of them asks the proxy to stop. The
    /// proxy must not have been reaped, or its id could be another process's.
    pub fn forward_to(&mut self, proxy: Pid) -> bool {
        let may_predate_proxy = std::mem::take(&mut self.may_predate_proxy);
        let mut is_stop = false;
        for info in self.delivery.pending() {
            let Some(signal) = FORWARDED
                .into_iter()
                .find(|it| it.as_raw() == info.si_signo)
            else {
                continue;
            };
            is_stop |= STOPPING.contains(&signal);
            // Passing on a Ctrl-C that the proxy has had itself would make it two.
            let has_reached_proxy = info.si_code == SI_KERNEL
                && FROM_TERMINAL.contains(&signal)
                && !may_predate_proxy
                && getpgid(Some(proxy)) == Ok(getpgrp());
            if !has_reached_proxy && let Err(error) = kill_process(proxy, signal) {
                tracing::warn!("cannot pass signal {} to the proxy: {error}", info.si_signo);
            }
        }
        is_stop
    }

    pub fn discard(&mut self) {
        self.delivery.pending().for_each(drop);
    }
}
