//! The thread that talks to the daemon for one cache. All waiting, formatting and I/O happens here.
//!
//! A session has a single [`Batch`], which goes back and forth between the two threads. So the
//! daemon never hears of anything newer than the question it is answering, and whatever happened
//! meanwhile is still in the outbox when the victims arrive.

use std::error::Error;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use evictd_protocol::{self as protocol, Client, Limits, socket};
use nix::sys::signal::{SigSet, SigmaskHow};

use crate::event::Event;
use crate::identity::Feeder;
use crate::key::Key;
use crate::mode::Mode;
use crate::peer::Peer;

/// How often a missing daemon is looked for, the mode read, and the limits stated anew. The reply to
/// those says who should evict, and tests a quiet connection.
const POLL: Duration = Duration::from_millis(500);
/// The proxy falls back much sooner. This only ends a connection that will never answer.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Which cache a link feeds, and where.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The cache's name in the daemon.
    pub cache: String,
    pub feeder: Feeder,
    /// The daemon's socket, if it is not to be found as every client finds it.
    pub socket: Option<PathBuf>,
    /// The operator's switch. Without one, evictd governs.
    pub mode_file: Option<PathBuf>,
}

/// What is sent, in the order of the fields.
#[derive(Debug)]
pub struct Batch<K> {
    /// Present where they have changed.
    pub limits: Option<Box<Limits>>,
    /// Why the plugin has suspended itself, where that has changed. Empty once it has resumed.
    pub suspension: Option<String>,
    pub keeps: Vec<K>,
    pub events: Vec<Event<K>>,
    pub fallbacks: u64,
    pub wants_count: bool,
    pub demand: Option<Demand>,
    /// Filled in by the link: the bytes that the daemon held, if `wants_count`.
    pub count: Option<u64>,
    /// Filled in by the link: the answer to `demand`.
    pub victims: Vec<K>,
    /// Filled in by the link: the daemon's latest complaint about an event.
    pub warning: Option<String>,
}

impl<K> Default for Batch<K> {
    fn default() -> Self {
        Self {
            limits: None,
            suspension: None,
            keeps: Vec::new(),
            events: Vec::new(),
            fallbacks: 0,
            wants_count: false,
            demand: None,
            count: None,
            victims: Vec::new(),
            warning: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    pub bytes: u64,
    pub max: u32,
}

/// From the link to the governor.
pub enum Notice<K> {
    Up {
        mode: Mode,
        port: Port<K>,
        /// The cache's name, if the one asked for is another proxy's.
        renamed: Option<String>,
    },
    Done(Batch<K>),
    /// Whether the daemon finds that the proxy does better by its own eviction.
    Defers(bool),
    Down(Mode, String),
}

/// Where the batches of one session go.
pub struct Port<K> {
    batches: SyncSender<Batch<K>>,
    link: Thread,
}

impl<K> Port<K> {
    /// A port that wakes the calling thread.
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
        // This fails only if the session has ended, and then a notice says so.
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
        // Room for all that can be said between two ticks, so that sending does not block.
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
    // A proxy's signal handlers expect its own threads. A new thread inherits the mask of its parent.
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

impl<K: Key> Link<K> {
    /// Connects again and again, for as long as anyone listens to the notices.
    fn run(mut self) {
        while self.is_heard() {
            if let Err(failure) = self.session() {
                let _ = self
                    .notices
                    .send(Notice::Down(self.mode, failure.to_string()));
                thread::sleep(POLL);
            }
        }
    }

    fn is_heard(&self) -> bool {
        Arc::strong_count(&self.listener) > 1
    }

    /// Returns `Ok` when the mode has changed, or nobody listens any more.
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
        let mut client = Client::connect(&socket::find(socket.as_deref())?, TIMEOUT)?;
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
        loop {
            thread::park_timeout(POLL);
            let now = Instant::now();
            if let Ok(mut batch) = batches.try_recv() {
                peer.deliver(&mut batch)?;
                self.notices.send(Notice::Done(batch))?;
            }
            if now - polled >= POLL {
                polled = now;
                if !self.is_heard() || self.read_mode()? != mode {
                    return Ok(());
                }
                peer.state_limits()?;
            }
            if std::mem::replace(&mut defers, peer.defers) != defers {
                self.notices.send(Notice::Defers(defers))?;
            }
        }
    }

    /// A switch that cannot be understood counts as off.
    fn read_mode(&mut self) -> Result<Mode, Failure> {
        if let Some(file) = &self.settings.mode_file {
            let read = Mode::read(file).inspect_err(|_| self.mode = Mode::Off)?;
            self.mode = read.unwrap_or(self.mode);
        }
        Ok(self.mode)
    }
}
