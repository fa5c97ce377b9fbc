//! The thread that talks to the daemon for one cache. All waiting, formatting and I/O happens here.
//!
//! A session has a single [`Batch`], which passes back and forth between the governor and this
//! thread. The daemon therefore receives no event newer than the request it is answering, and all
//! later events are still in the outbox when the victims arrive.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use evictd_protocol::{self as protocol, Client, ClientError, Limits, socket};
use nix::sys::signal::{SigSet, SigmaskHow};

use crate::event::Event;
use crate::governor::Ready;
use crate::identity::Feeder;
use crate::key::Key;
use crate::mode::Mode;
use crate::names::{NameSource, Wanted};
use crate::peer::Peer;

/// The interval for reconnecting, reading the mode file and repeating `LIMITS`. The reply to
/// `LIMITS` says who should evict, and also detects a dead connection.
const POLL: Duration = Duration::from_millis(500);
/// How long to wait before closing an unresponsive connection. The proxy falls back to LRU much
/// sooner.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Which cache a link feeds, and where.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The cache's name in the daemon.
    pub cache: String,
    pub feeder: Feeder,
    /// The daemon's socket. If absent, [`socket::find`] locates it.
    pub socket: Option<PathBuf>,
    /// The file that holds the operator's [`Mode`]. Without one, evictd governs.
    pub mode_file: Option<PathBuf>,
}

/// One round trip to the daemon. Its fields are sent in the order of their declaration.
#[derive(Debug)]
pub struct Batch<K> {
    /// The cache's limits, if they have changed.
    pub limits: Option<Box<Limits>>,
    /// Why the plugin is suspended, if that has changed. Empty when it has resumed.
    pub suspension: Option<String>,
    pub keeps: Vec<K>,
    pub events: Vec<Event<K>>,
    pub names: Vec<(K, NameSource<K>)>,
    pub ready: Option<Ready<K>>,
    /// How many keys to ask for with `UNNAMED`, and with `PURGES`.
    pub max_unnamed: u32,
    pub max_purges: u32,
    pub fallbacks: u64,
    pub wants_count: bool,
    pub demand: Option<Demand>,
    /// Filled in by the link: the bytes that the daemon held, if `wants_count`.
    pub count: Option<u64>,
    /// Filled in by the link: the answer to `demand`.
    pub victims: Vec<K>,
    /// Filled in by the link: the answers to `UNNAMED` and `PURGES`.
    pub unnamed: Vec<K>,
    pub purges: Vec<K>,
    /// Filled in by the link: the daemon's latest warning about an event.
    pub warning: Option<String>,
}

impl<K> Default for Batch<K> {
    fn default() -> Self {
        Self {
            limits: None,
            suspension: None,
            keeps: Vec::new(),
            events: Vec::new(),
            names: Vec::new(),
            ready: None,
            max_unnamed: 0,
            max_purges: 0,
            fallbacks: 0,
            wants_count: false,
            demand: None,
            count: None,
            victims: Vec::new(),
            unnamed: Vec::new(),
            purges: Vec::new(),
            warning: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    pub bytes: u64,
    pub max: u32,
}

/// A message from the link to the governor.
#[expect(clippy::large_enum_variant, reason = "nearly every notice is a batch")]
pub enum Notice<K> {
    Up {
        mode: Mode,
        port: Port<K>,
        /// The name that the daemon assigned, if another proxy has the requested one.
        renamed: Option<String>,
    },
    Done(Batch<K>),
    /// Whether the daemon has handed eviction back to the proxy.
    Defers(bool),
    Wanted(Wanted),
    Down(Mode, String),
    /// Down, because the socket's permissions keep the proxy out. Only the operator can end that.
    Denied(Mode, String),
}

/// The governor's handle for sending the batches of one session.
pub struct Port<K> {
    batches: SyncSender<Batch<K>>,
    link: Thread,
}

impl<K> Port<K> {
    /// Creates a port whose sends wake the calling thread.
    pub fn new() -> (Self, Receiver<Batch<K>>) {
        let (batches, receiver) = sync_channel(1);
        (
            Self {
                batches,
                link: thread::current(),
            },
            receiver,
        )
    }

    /// Never blocks, and takes no lock: the link parks instead of waiting on the channel.
    pub fn send(&self, batch: Batch<K>) {
        // This fails only if the session has ended, which a `Notice::Down` reports.
        let _ = self.batches.try_send(batch);
        self.link.unpark();
    }
}

/// The governor's end of a link. The thread ends soon after this is dropped.
pub struct Notices<K> {
    pub receiver: Receiver<Notice<K>>,
    listener: Arc<()>,
}

impl<K> Notices<K> {
    pub fn new() -> (SyncSender<Notice<K>>, Self) {
        // Enough for all notices between two ticks, so that sending does not block.
        let (sender, receiver) = sync_channel(16);
        let listener = Arc::new(());
        (sender, Self { receiver, listener })
    }
}

pub fn start<K: Key>(settings: Settings) -> io::Result<Notices<K>> {
    let (sender, notices) = Notices::new();
    let link = Link {
        settings,
        mode: Mode::Govern,
        notices: sender,
        listener: Arc::clone(&notices.listener),
    };
    // The proxy's signal handlers must run on its own threads, so block all signals in the new
    // thread, which inherits this mask.
    let former = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let spawned = thread::Builder::new()
        .name("evictd".into())
        .spawn(|| link.run());
    former.thread_set_mask()?;
    spawned.map(|_| notices)
}

struct Link<K> {
    settings: Settings,
    mode: Mode,
    notices: SyncSender<Notice<K>>,
    listener: Arc<()>,
}

type Failure = Box<dyn Error>;

/// A new socket gets its group a moment after it appears, so a denial counts only if it is repeated.
fn connect(socket: &Path) -> Result<Client, ClientError> {
    Client::connect(socket, TIMEOUT).or_else(|error| {
        if !is_denial(&error) {
            return Err(error);
        }
        thread::sleep(POLL);
        Client::connect(socket, TIMEOUT)
    })
}

fn is_denial(error: &ClientError) -> bool {
    matches!(error, ClientError::Connect { cause, .. } if cause.kind() == io::ErrorKind::PermissionDenied)
}

impl<K: Key> Link<K> {
    /// Reconnects until the governor is dropped.
    fn run(mut self) {
        while self.has_governor() {
            if let Err(failure) = self.session() {
                let notice = match failure.downcast_ref().is_some_and(is_denial) {
                    true => Notice::Denied(
                        self.mode,
                        format!("{failure}; `evictd doctor` says how to let this user in"),
                    ),
                    false => Notice::Down(self.mode, failure.to_string()),
                };
                let _ = self.notices.send(notice);
                thread::sleep(POLL);
            }
        }
    }

    fn has_governor(&self) -> bool {
        Arc::strong_count(&self.listener) > 1
    }

    /// Runs one connection. Returns `Ok` when the mode changes or the governor is dropped.
    fn session(&mut self) -> Result<(), Failure> {
        let mode = self.read_mode()?;
        let Settings {
            cache,
            feeder,
            socket,
            mode_file,
        } = &self.settings;
        let announced = match (mode, mode_file) {
            (Mode::Off, Some(file)) => {
                return Err(format!("switched off by {}", file.display()).into());
            }
            (Mode::Watch, _) => protocol::Mode::Watch,
            _ => protocol::Mode::Govern,
        };
        let mut client = connect(&socket::find(socket.as_deref())?)?;
        let name = client.feed(cache, announced, &feeder.to_string())?;
        let renamed = (name != cache).then(|| name.to_owned());
        let (port, batches) = Port::new();
        self.notices.send(Notice::Up {
            mode,
            port,
            renamed,
        })?;

        let mut peer = Peer::new(client);
        let (mut polled, mut defers) = (Instant::now(), false);
        let mut wanted = None;
        loop {
            thread::park_timeout(POLL);
            let now = Instant::now();
            if let Ok(mut batch) = batches.try_recv() {
                peer.deliver(&mut batch)?;
                self.notices.send(Notice::Done(batch))?;
            }
            if now - polled >= POLL {
                polled = now;
                if !self.has_governor() || self.read_mode()? != mode {
                    return Ok(());
                }
                peer.state_limits()?;
            }
            if std::mem::replace(&mut defers, peer.defers) != defers {
                self.notices.send(Notice::Defers(defers))?;
            }
            if let Some(latest) = peer.wanted
                && wanted.replace(latest) != Some(latest)
            {
                self.notices.send(Notice::Wanted(latest))?;
            }
        }
    }

    /// Reads the mode file. An unreadable or invalid file counts as `off`.
    fn read_mode(&mut self) -> Result<Mode, Failure> {
        if let Some(file) = &self.settings.mode_file {
            let read = Mode::read(file).inspect_err(|_| self.mode = Mode::Off)?;
            self.mode = read.unwrap_or(self.mode);
        }
        Ok(self.mode)
    }
}
