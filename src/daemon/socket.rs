//! One accepted connection, at the least cost in system calls.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use bytes::BytesMut;
use rustix::net::{SendFlags, Shutdown, send, shutdown};
use tokio::io::{AsyncReadExt, Interest};
use tokio::net::unix::pipe::{Receiver, Sender};

/// About a millisecond of work, which is how long one connection may keep the others waiting.
const BATCH_BYTES: usize = 64 * 1024;

/// tokio's `UnixStream` also listens for room to write, so the loop would wake a second time
/// whenever the peer reads a reply. Its pipe types each listen in one direction only.
pub struct Socket(Receiver);

#[derive(Clone, Copy, PartialEq)]
pub enum Received {
    /// Everything that had arrived.
    All,
    /// A whole batch, so more is likely to wait.
    Batch,
    /// The peer has finished, or the connection broke.
    End,
}

impl Socket {
    /// `stream` must not block.
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        Receiver::from_owned_fd_unchecked(stream.into()).map(Self)
    }

    /// Waits for bytes, and appends at most a batch of them.
    pub async fn receive(&mut self, buffer: &mut BytesMut) -> Received {
        if buffer.capacity() - buffer.len() < BATCH_BYTES / 2 {
            buffer.reserve(BATCH_BYTES);
        }
        let room = (buffer.capacity() - buffer.len()).min(BATCH_BYTES);
        match self
            .0
            .read_buf(&mut bytes::BufMut::limit(buffer, room))
            .await
        {
            Ok(0) | Err(_) => Received::End,
            Ok(count) if count == room => Received::Batch,
            Ok(_) => Received::All,
        }
    }

    /// Whether the peer has finished writing, so that only what the kernel holds is left to read.
    pub async fn has_hung_up(&self) -> bool {
        tokio::select! {
            biased;
            ready = self.0.ready(Interest::READABLE) => ready.is_ok_and(|ready| ready.is_read_closed()),
            () = std::future::ready(()) => false,
        }
    }

    /// Refuses further bytes. Those that have arrived can still be received.
    pub fn stop_receiving(&self) {
        self.shut_down(Shutdown::Read);
    }

    /// Ends both directions.
    pub fn close(&self) {
        self.shut_down(Shutdown::Both);
    }

    fn shut_down(&self, direction: Shutdown) {
        // It fails only on a connection that has ended anyway.
        let _ = shutdown(&self.0, direction);
    }

    /// Sends what the kernel takes at once, and says how much that was.
    pub fn try_send(&self, bytes: &[u8]) -> io::Result<usize> {
        match send(&self.0, bytes, SendFlags::NOSIGNAL).map_err(io::Error::from) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            result => result,
        }
    }

    /// Waits until the peer has made room, or is gone.
    pub async fn writable(&self) -> io::Result<()> {
        Sender::from_owned_fd_unchecked(self.0.as_fd().try_clone_to_owned()?)?
            .writable()
            .await
    }
}
