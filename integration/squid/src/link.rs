//! The thread that talks to the daemon for one cache. All waiting, formatting and I/O happens here.
//!
//! A session has a single [`Batch`], which goes back and forth between the two threads. So the
//! daemon never hears of anything newer than the question it is answering, and whatever happened
//! meanwhile is still in the outbox when the victims arrive.

use std::error::Error;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use evictd_protocol::{self as protocol, Client, ClientError, Query, socket};

use crate::event::{Event, Key};
use crate::mode::Mode;

/// How often a missing daemon is looked for, and the mode read.
const POLL: Duration = Duration::from_millis(500);
/// How often a quiet connection is tested.
const PING: Duration = Duration::from_secs(2);
/// Squid falls back much sooner. This only ends a connection that will never answer.
const TIMEOUT: Duration = Duration::from_secs(30);

/// What is sent, in the order of the fields.
#[derive(Debug, Default)]
pub struct Batch {
    pub keeps: Vec<Key>,
    pub events: Vec<Event>,
    pub fallbacks: u64,
    pub demand: Option<Demand>,
    /// Filled in by the link: the answer to `demand`.
    pub victims: Vec<Key>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    pub bytes: u64,
    pub max: u32,
}

/// From the link to Squid's thread.
pub enum Notice {
    Up(Mode, Port),
    Done(Batch),
    Down(Mode, String),
}

/// Where the batches of one session go.
pub struct Port {
    batches: SyncSender<Batch>,
    link: Thread,
}

impl Port {
    /// A port that wakes the calling thread.
    pub fn new() -> (Self, Receiver<Batch>) {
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
    pub fn send(&self, batch: Batch) {
        // This fails only if the session has ended, and then a notice says so.
        let _ = self.batches.try_send(batch);
        self.link.unpark();
    }
}

pub struct Link {
    cache: String,
    mode_file: PathBuf,
    mode: Mode,
    notices: SyncSender<Notice>,
}

type Failure = Box<dyn Error>;

impl Link {
    pub fn new(cache: String, mode_file: PathBuf) -> (Self, Receiver<Notice>) {
        // Room for all that can be said between two ticks, so that sending does not block.
        let (notices, receiver) = sync_channel(16);
        (
            Self {
                cache,
                mode_file,
                mode: Mode::Govern,
                notices,
            },
            receiver,
        )
    }

    /// Connects again and again, for as long as anyone listens to the notices.
    pub fn run(mut self) {
        loop {
            let Err(failure) = self.session() else {
                continue;
            };
            if self
                .notices
                .send(Notice::Down(self.mode, failure.to_string()))
                .is_err()
            {
                return;
            }
            thread::sleep(POLL);
        }
    }

    /// Returns `Ok` when the mode has changed.
    fn session(&mut self) -> Result<(), Failure> {
        let mode = self.read_mode()?;
        let announced = match mode {
            Mode::Govern => protocol::Mode::Govern,
            Mode::Watch => protocol::Mode::Watch,
            Mode::Off => return Err(format!("switched off by {}", self.mode_file.display()).into()),
        };
        let mut client = Client::connect(&socket::find(None)?, TIMEOUT)?;
        client.hello(&self.cache, announced)?;
        let (port, batches) = Port::new();
        self.notices.send(Notice::Up(mode, port))?;

        let (mut polled, mut spoke) = (Instant::now(), Instant::now());
        loop {
            thread::park_timeout(POLL);
            let now = Instant::now();
            if let Ok(mut batch) = batches.try_recv() {
                deliver(&mut client, &mut batch)?;
                self.notices.send(Notice::Done(batch))?;
                spoke = now;
            } else if now - spoke >= PING {
                client.ask(Query::Ping)?;
                spoke = now;
            }
            if now - polled >= POLL {
                polled = now;
                if self.read_mode()? != mode {
                    return Ok(());
                }
            }
        }
    }

    /// A switch that cannot be understood counts as off.
    fn read_mode(&mut self) -> Result<Mode, Failure> {
        let read = Mode::read(&self.mode_file).inspect_err(|_| self.mode = Mode::Off)?;
        self.mode = read.unwrap_or(self.mode);
        Ok(self.mode)
    }
}

fn deliver(client: &mut Client, batch: &mut Batch) -> Result<(), ClientError> {
    for key in batch.keeps.drain(..) {
        client.send(protocol::Event::Keep { key: &key.to_hex() })?;
    }
    for event in batch.events.drain(..) {
        send(client, event)?;
    }
    if batch.fallbacks > 0 {
        client.send(protocol::Event::Fallbacks {
            count: batch.fallbacks,
        })?;
    }
    match batch.demand {
        Some(Demand { bytes, max }) => {
            let victims = client.evict(bytes, max, true)?;
            batch
                .victims
                .extend(victims.keys().filter_map(Key::from_hex));
            Ok(())
        }
        None => client.flush(),
    }
}

fn send(client: &mut Client, event: Event) -> Result<(), ClientError> {
    use protocol::Event as Line;
    match event {
        Event::Admit {
            key,
            size,
            latency_ms,
        } => client.send(Line::Admit {
            key: &key.to_hex(),
            size,
            latency_ms,
        }),
        Event::Hit(key) => client.send(Line::Hit { key: &key.to_hex() }),
        Event::Remove { key, evicted } => client.send(Line::Remove {
            key: &key.to_hex(),
            evicted,
        }),
        Event::Size { key, size } => client.send(Line::Size {
            key: &key.to_hex(),
            size,
        }),
        Event::Resync => client.send(Line::Resync),
        Event::Have { key, size, refs } => client.send(Line::Have {
            key: &key.to_hex(),
            size,
            refs: Some(refs),
        }),
        Event::Resynced => client.send(Line::Resynced),
    }
}
