//! Objects' names on their way to the daemon.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use evictd_protocol::MAX_NAME_BYTES;

/// The memory that waiting names may take. Further names are dropped.
const MAX_WAITING_BYTES: usize = 4 << 20;
/// The memory that a waiting name takes besides its text.
const OVERHEAD_BYTES: usize = 64;

/// A name as the proxy has it. The link thread escapes it.
#[derive(Clone, Debug, PartialEq)]
pub struct Name(Arc<[u8]>);

impl Name {
    /// Of a longer name this much is kept, which is enough for it to be marked as cut.
    pub const MAX_BYTES: usize = MAX_NAME_BYTES + 4;

    pub fn new(bytes: &[u8]) -> Self {
        Self(bytes[..bytes.len().min(Self::MAX_BYTES)].into())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Where the name of an object can be had.
#[derive(Clone, Debug)]
pub enum NameSource<K> {
    Known(Name),
    /// A cache file, and the function with which the link thread reads the name from it.
    File(PathBuf, fn(&Path, &K) -> Option<Name>),
}

/// What the daemon asks for in its reply to `LIMITS`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Wanted {
    pub names: bool,
    /// Whether some of its objects have no name.
    pub has_unnamed: bool,
    /// The number of the latest purge, while any runs.
    pub purge: Option<u64>,
}

/// Unlike events, names outlast a lost connection: a listing cannot bring those of Varnish back.
pub struct NameQueue<K> {
    /// As the daemon last said, also while it is away. It is set from the start until the first
    /// answer or failure, so that the first objects do not go without a name.
    pub(crate) is_wanted: bool,
    waiting: Vec<(K, NameSource<K>)>,
    waiting_bytes: usize,
    /// A copy of the names in the batch that the link thread has.
    in_flight: Vec<(K, NameSource<K>)>,
}

impl<K> Default for NameQueue<K> {
    fn default() -> Self {
        Self {
            is_wanted: true,
            waiting: Vec::new(),
            waiting_bytes: 0,
            in_flight: Vec::new(),
        }
    }
}

impl<K: Clone> NameQueue<K> {
    pub fn is_wanted(&self) -> bool {
        self.is_wanted
    }

    /// Queues the name of an object whose admission is reported. It is sent after that event.
    pub fn push(&mut self, key: K, name: Name) {
        self.push_source(key, NameSource::Known(name));
    }

    /// Queues a name that the daemon may have already, unless half of the queue is in use.
    pub fn offer(&mut self, key: K, name: Name) {
        if self.waiting_bytes < MAX_WAITING_BYTES / 2 {
            self.push(key, name);
        }
    }

    pub(crate) fn push_source(&mut self, key: K, source: NameSource<K>) {
        if self.is_wanted && self.waiting_bytes < MAX_WAITING_BYTES {
            self.waiting_bytes += OVERHEAD_BYTES
                + match &source {
                    NameSource::Known(name) => name.bytes().len(),
                    NameSource::File(path, _) => path.as_os_str().len(),
                };
            self.waiting.push((key, source));
        }
    }

    /// Empties the queue into a batch.
    pub(crate) fn take(&mut self) -> Vec<(K, NameSource<K>)> {
        self.waiting_bytes = 0;
        self.in_flight = std::mem::take(&mut self.waiting);
        self.in_flight.clone()
    }

    /// Ends the flight of a batch. If it was lost, its names are queued again.
    pub(crate) fn settle(&mut self, was_delivered: bool) {
        for (key, source) in std::mem::take(&mut self.in_flight) {
            if !was_delivered {
                self.push_source(key, source);
            }
        }
    }
}
