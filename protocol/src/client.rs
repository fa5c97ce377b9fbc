//! A blocking client. Every call has a timeout.

use std::io::{self, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::net::{self, AddressFamily, SendFlags, SocketAddrUnix, SocketFlags, SocketType};

use crate::{Code, Event, MAX_KEY_BYTES, Malformed, Mode, Query, Reply, Victims, field};

/// Queued events are flushed automatically once they reach this size.
const BATCH_BYTES: usize = 64 * 1024;
/// The longest reply accepted, other than a list of victims. A `REPORT` on thousands of caches
/// fits.
const MAX_REPLY_BYTES: usize = 32 << 20;
/// The least free space that the receive buffer offers to each `read`.
const READ_BYTES: usize = 16 * 1024;

/// Why a call on a [`Client`] failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// No connection could be made.
    #[error("cannot connect to evictd at {}: {cause}", path.display())]
    Connect {
        /// The socket that was tried.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// The daemon did not read or answer in time.
    #[error("evictd did not respond within {0:?}")]
    Timeout(Duration),
    /// The connection broke or was closed.
    #[error("lost the connection to evictd: {0}")]
    Lost(io::Error),
    /// The peer's line is not a valid reply to the query. Holds its first 60 bytes, escaped.
    #[error("the reply is not evictd's protocol: {0}")]
    Nonsense(String),
    /// The daemon answered `ERR`. The connection is still usable.
    #[error("{message}")]
    Refused {
        /// The word of a [`Code`], or of a code that a later release added.
        code: String,
        /// The daemon's explanation, for people.
        message: String,
    },
    /// The request was not sent, because an argument is invalid. The connection is still usable.
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

impl ClientError {
    /// Whether the daemon answered `ERR` with this code.
    pub fn is(&self, wanted: Code) -> bool {
        matches!(self, Self::Refused { code, .. } if code == wanted.as_str())
    }

    /// Whether the connection is unusable, so that the caller must reconnect.
    pub fn is_fatal(&self) -> bool {
        !matches!(self, Self::Refused { .. } | Self::Malformed(_))
    }

    fn nonsense(line: &[u8]) -> Self {
        Self::Nonsense(line[..line.len().min(60)].escape_ascii().to_string())
    }
}

/// A connection to the daemon.
///
/// Events are queued. They are sent with the next query, on [`flush`](Self::flush), or when the
/// queue reaches 64 KiB; dropping the client discards unsent events. Connecting, sending a batch
/// and awaiting a reply each fail after the timeout, or at worst after twice the timeout if the
/// peer transfers a few bytes at a time. No call raises SIGPIPE.
#[derive(Debug)]
pub struct Client {
    stream: UnixStream,
    timeout: Duration,
    outgoing: Vec<u8>,
    /// Bytes `consumed..filled` have been received and not yet handed out.
    incoming: Vec<u8>,
    consumed: usize,
    filled: usize,
    warning: Option<String>,
}

impl Client {
    /// Connects to the socket at `path`. `timeout` must not be zero.
    pub fn connect(path: &Path, timeout: Duration) -> Result<Self, ClientError> {
        let stream = connect(path, timeout).map_err(|cause| match cause.kind() {
            ErrorKind::WouldBlock => ClientError::Timeout(timeout),
            _ => ClientError::Connect {
                path: path.to_owned(),
                cause,
            },
        })?;
        let (outgoing, incoming) = Default::default();
        Ok(Self {
            stream,
            timeout,
            outgoing,
            incoming,
            consumed: 0,
            filled: 0,
            warning: None,
        })
    }

    /// Queues an event.
    pub fn send(&mut self, event: Event<'_>) -> Result<(), ClientError> {
        event.write(&mut self.outgoing)?;
        if self.outgoing.len() >= BATCH_BYTES {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Sends the queued events, then `lines`: whole lines made by [`Event::write`].
    pub fn send_lines(&mut self, lines: &[u8]) -> Result<(), ClientError> {
        self.flush()?;
        lines
            .chunks(BATCH_BYTES)
            .try_for_each(|batch| self.write_all(batch))
    }

    /// Sends the queued events.
    pub fn flush(&mut self) -> Result<(), ClientError> {
        let sent = self.write_all(&self.outgoing);
        self.outgoing.clear();
        sent
    }

    /// Selects the cache, creating it if need be.
    pub fn hello(&mut self, cache: &str, mode: Mode) -> Result<(), ClientError> {
        self.ask(Query::Hello {
            cache,
            create: true,
            mode,
        })
        .map(drop)
    }

    /// Like [`hello`](Self::hello), but also identifies the proxy as `feeder`. If another proxy
    /// already feeds `cache`, the daemon selects `cache@2` or a later number. Returns the selected
    /// name.
    pub fn feed<'a>(
        &'a mut self,
        cache: &'a str,
        mode: Mode,
        feeder: &str,
    ) -> Result<&'a str, ClientError> {
        let fields = self.ask(Query::Feed {
            cache,
            mode,
            feeder,
        })?;
        Ok(field(fields, "cache").unwrap_or(cache))
    }

    /// Asks for at most `max` victims that cover `bytes`.
    pub fn evict(
        &mut self,
        bytes: u64,
        max: u32,
        stored: bool,
    ) -> Result<Victims<'_>, ClientError> {
        self.keys(Query::Evict { bytes, max, stored }, max)
    }

    /// Asks for at most `max` objects that have no name yet. They stay in the cache.
    pub fn unnamed(&mut self, max: u32) -> Result<Victims<'_>, ClientError> {
        self.keys(Query::Unnamed { max }, max)
    }

    /// Asks for at most `max` objects to delete for a purge.
    pub fn purges(&mut self, max: u32) -> Result<Victims<'_>, ClientError> {
        self.keys(Query::Purges { max }, max)
    }

    fn keys(&mut self, query: Query<'_>, max: u32) -> Result<Victims<'_>, ClientError> {
        let limit = (max as usize)
            .saturating_mul(MAX_KEY_BYTES + 1)
            .saturating_add(READ_BYTES);
        match self.exchange(query, limit)? {
            (Reply::Victims(victims), _) if victims.count <= max => Ok(victims),
            (_, line) => Err(ClientError::nonsense(line)),
        }
    }

    /// Sends any query except `EVICT`, and returns the text after `OK`.
    pub fn ask(&mut self, query: Query<'_>) -> Result<&str, ClientError> {
        match self.exchange(query, MAX_REPLY_BYTES)? {
            (Reply::Ok(text), _) => Ok(text),
            (_, line) => Err(ClientError::nonsense(line)),
        }
    }

    /// Takes the latest `WARN` line that was skipped while reading a reply.
    pub fn take_warning(&mut self) -> Option<String> {
        self.warning.take()
    }

    fn exchange(
        &mut self,
        query: Query<'_>,
        limit: usize,
    ) -> Result<(Reply<'_>, &[u8]), ClientError> {
        query.write(&mut self.outgoing)?;
        match self.flush() {
            // A daemon that refuses a connection sends the reason before closing it, so still read.
            Ok(()) | Err(ClientError::Lost(_)) => {}
            Err(error) => return Err(error),
        }
        let started = Instant::now();
        let line = loop {
            let line = self.read_line(started, limit)?;
            let text = &self.incoming[line.clone()];
            if !text.starts_with(b"WARN ") {
                break &self.incoming[line];
            }
            self.warning = Some(text[..text.len().min(256)].escape_ascii().to_string());
            self.check_deadline(started)?;
        };
        match Reply::parse(line) {
            Some(Reply::Err { code, message }) => Err(ClientError::Refused {
                code: code.to_owned(),
                message: message.to_owned(),
            }),
            Some(reply) => Ok((reply, line)),
            None => Err(ClientError::nonsense(line)),
        }
    }

    /// Reads the next line, and returns its range in `incoming`.
    fn read_line(
        &mut self,
        started: Instant,
        limit: usize,
    ) -> Result<std::ops::Range<usize>, ClientError> {
        self.incoming.copy_within(self.consumed..self.filled, 0);
        self.filled -= std::mem::take(&mut self.consumed);
        let mut searched = 0;
        loop {
            if let Some(offset) = memchr::memchr(b'\n', &self.incoming[searched..self.filled]) {
                self.consumed = searched + offset + 1;
                return Ok(0..searched + offset);
            }
            searched = self.filled;
            if searched > limit {
                return Err(ClientError::nonsense(&self.incoming));
            }
            if searched > 0 {
                self.check_deadline(started)?;
            }
            if self.incoming.len() < searched + READ_BYTES {
                self.incoming.resize(searched + 4 * READ_BYTES, 0);
            }
            match self.stream.read(&mut self.incoming[searched..]) {
                Ok(0) => return Err(ClientError::Lost(ErrorKind::UnexpectedEof.into())),
                Ok(count) => self.filled += count,
                Err(error) => self.retry_after(error, started)?,
            }
        }
    }

    fn write_all(&self, mut bytes: &[u8]) -> Result<(), ClientError> {
        let started = Instant::now();
        while !bytes.is_empty() {
            match net::send(&self.stream, bytes, SendFlags::NOSIGNAL) {
                Ok(count) if count == bytes.len() => break,
                Ok(count) => {
                    bytes = &bytes[count..];
                    self.check_deadline(started)?;
                }
                Err(error) => self.retry_after(error.into(), started)?,
            }
        }
        Ok(())
    }

    fn retry_after(&self, error: io::Error, started: Instant) -> Result<(), ClientError> {
        match error.kind() {
            ErrorKind::Interrupted => self.check_deadline(started),
            ErrorKind::WouldBlock => Err(ClientError::Timeout(self.timeout)),
            _ => Err(ClientError::Lost(error)),
        }
    }

    fn check_deadline(&self, started: Instant) -> Result<(), ClientError> {
        if started.elapsed() < self.timeout {
            Ok(())
        } else {
            Err(ClientError::Timeout(self.timeout))
        }
    }
}

/// Sets the timeouts before connecting, because `connect` blocks too when a stopped daemon's
/// backlog is full.
fn connect(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let socket = net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    let stream = UnixStream::from(socket);
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    net::connect(&stream, &SocketAddrUnix::new(path)?)?;
    Ok(stream)
}
