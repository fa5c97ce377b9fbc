//! An accepted connection, using as few system calls as possible.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use bytes::BytesMut;
use rustix::net::{SendFlags, Shutdown, UCred, send, shutdown, sockopt};
use tokio::io::{AsyncReadExt, Interest};
use tokio::net::unix::pipe::{Receiver, Sender};

/// The most bytes read at once: about a millisecond of work, during which other connections wait.
const BATCH_BYTES: usize = 64 * 1024;

/// Uses tokio's pipe types, which each poll in one direction. Its `UnixStream` also polls for
/// writability, which would wake the loop again whenever the peer reads a reply.
pub struct Socket(Receiver);

#[derive(Clone, Copy, PartialEq)]
pub enum Received {
    /// Everything that had arrived.
    All,
    /// A full batch, so more input is probably waiting.
    Batch,
    /// The peer has finished, or the connection broke.
    End,
}

impl Socket {
    /// `stream` must not block.
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        Receiver::from_owned_fd_unchecked(stream.into()).map(Self)
    }

    /// The credentials that the peer had when it connected.
    pub fn peer(&self) -> Option<UCred> {
        sockopt::socket_peercred(&self.0).ok()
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

    /// Sends without blocking, and returns the number of bytes that the kernel accepted.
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
