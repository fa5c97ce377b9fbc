//! Signals as futures.

use std::ffi::c_int;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGXFSZ};
use tokio::io::AsyncReadExt;

pub struct Signals {
    pub reload: Signal,
    pub stop: Signal,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        // Catch SIGXFSZ, so that a snapshot over the file size limit fails its write instead of
        // killing the daemon.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        Ok(Self {
            reload: Signal::catch(&[SIGHUP])?,
            // Images that are derived from nginx's are stopped with SIGQUIT.
            stop: Signal::catch(&[SIGTERM, SIGINT, SIGQUIT])?,
        })
    }
}

pub struct Signal(tokio::net::UnixStream);

impl Signal {
    fn catch(numbers: &[c_int]) -> io::Result<Self> {
        let (reader, writer) = UnixStream::pair()?;
        for &number in numbers {
            signal_hook::low_level::pipe::register(number, writer.try_clone()?)?;
        }
        reader.set_nonblocking(true)?;
        tokio::net::UnixStream::from_std(reader).map(Self)
    }

    /// Waits for the signal. Several that arrive in a row count as one.
    pub async fn arrival(&mut self) {
        // The handlers keep the other end open for ever, so the read cannot fail.
        let _ = self.0.read(&mut [0; 64]).await;
    }
}
