//! Runs code in a short-lived forked copy of Squid's process, where it can write anywhere, or
//! crash, without harming Squid.

use std::cell::OnceCell;
use std::ffi::{c_int, c_uint};
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};
use std::{mem, ptr};

use super::peek::Peek;
use super::symbols::Symbols;

/// How long Squid may wait for all the forked copies of one attempt. It serves nothing meanwhile.
/// They take milliseconds unless the machine is overloaded; 900 ms keeps the whole attachment under
/// a second.
const MAX_PAUSE: Duration = Duration::from_millis(900);
/// The most output read from one forked copy.
const MAX_REPORT_BYTES: usize = 64 << 10;

/// One measuring attempt, during which Squid is paused, and its deadline.
pub struct Pause {
    ends_at: Instant,
    interruption: OnceCell<String>,
}

impl Pause {
    pub fn begin() -> Self {
        Self {
            ends_at: Instant::now() + MAX_PAUSE,
            interruption: OnceCell::new(),
        }
    }

    /// Why a forked copy could not start or finish. The cause lies in the machine and may be
    /// temporary.
    pub fn interruption(&self) -> Option<&str> {
        self.interruption.get().map(String::as_str)
    }

    /// Runs `work` in a forked copy, and returns what it wrote before it returned or crashed. Fails
    /// at once after an interruption.
    pub fn in_copy(
        &self,
        symbols: &Symbols,
        work: impl FnOnce(&Peek, &mut PipeWriter),
    ) -> Result<Vec<u8>, String> {
        match self.interruption() {
            Some(why) => Err(why.to_owned()),
            None => run_copy(symbols, self.ends_at, work)
                .map_err(|why| self.interruption.get_or_init(|| why).clone()),
        }
    }
}

fn run_copy(
    symbols: &Symbols,
    deadline: Instant,
    work: impl FnOnce(&Peek, &mut PipeWriter),
) -> Result<Vec<u8>, String> {
    let failed = |error| format!("cannot fork a copy of Squid to measure: {error}");
    let peek = Peek::new()?;
    let (reader, mut writer) = io::pipe().map_err(failed)?;
    // SAFETY: the child needs no other thread, and never returns.
    unsafe {
        match libc::fork() {
            -1 => Err(failed(io::Error::last_os_error())),
            0 => {
                let [first, second] = peek.descriptors();
                isolate(symbols, [first, second, writer.as_raw_fd()]);
                let _ = catch_unwind(AssertUnwindSafe(|| work(&peek, &mut writer)));
                // Close explicitly, because a large process takes long to close its files at exit.
                drop(writer);
                libc::_exit(0)
            }
            // Do not wait for the child, which may get no CPU time to exit. Squid reaps all its
            // children.
            child => {
                drop(writer);
                read_until(reader, deadline).ok_or_else(|| {
                    libc::kill(child, libc::SIGKILL);
                    "a copy of Squid was not measured within a second".into()
                })
            }
        }
    }
}

/// Detaches the forked copy from Squid's files and sockets, and disables Squid's crash handling,
/// which would dump core, rewrite `swap.state` and remove its shared memory.
unsafe fn isolate(symbols: &Symbols, mut kept: [RawFd; 3]) {
    extern "C" fn end() {
        // SAFETY: `_exit` has no preconditions.
        unsafe { libc::_exit(1) }
    }
    extern "C" fn on_fault(_: c_int) {
        end();
    }
    unsafe {
        let mut blocked = mem::zeroed();
        libc::sigfillset(&mut blocked);
        for fault in [
            libc::SIGSEGV,
            libc::SIGBUS,
            libc::SIGILL,
            libc::SIGFPE,
            libc::SIGABRT,
            libc::SIGTRAP,
        ] {
            libc::signal(fault, on_fault as extern "C" fn(c_int) as usize);
            libc::sigdelset(&mut blocked, fault);
        }
        libc::sigprocmask(libc::SIG_SETMASK, &blocked, ptr::null_mut());
        libc::atexit(end);
        *symbols.dirs_rebuilding = 1;

        kept.sort_unstable();
        let mut first = 0;
        for end in kept.into_iter().chain([libc::getdtablesize()]) {
            let closed = |last: RawFd| {
                libc::syscall(libc::SYS_close_range, first as c_uint, last as c_uint, 0) == 0
            };
            if first < end && !closed(end - 1) {
                for descriptor in first..end {
                    libc::close(descriptor);
                }
            }
            first = end + 1;
        }
        let none: libc::rlimit = mem::zeroed();
        libc::setrlimit(libc::RLIMIT_NOFILE, &none);
        libc::setrlimit(libc::RLIMIT_CORE, &none);
    }
}

/// Reads to the end of the pipe. Returns `None` unless the writer closes it by `deadline`.
fn read_until(mut reader: PipeReader, deadline: Instant) -> Option<Vec<u8>> {
    let (mut report, mut buffer) = (Vec::new(), [0; 4096]);
    while let Some(left) = deadline.checked_duration_since(Instant::now())
        && report.len() < MAX_REPORT_BYTES
    {
        let mut wanted = libc::pollfd {
            fd: reader.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        // SAFETY: one `pollfd`.
        if unsafe { libc::poll(&mut wanted, 1, left.as_millis() as c_int + 1) } > 0 {
            match reader.read(&mut buffer) {
                Ok(0) => return Some(report),
                Ok(count) => report.extend(&buffer[..count]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(_) => break,
            }
        }
    }
    None
}
