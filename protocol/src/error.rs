//! Why a line was refused.

use std::fmt;

/// The machine-readable word of an `ERR` or `WARN` line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Code {
    /// The first word is not a verb.
    UnknownVerb,
    /// The line is longer than [`MAX_LINE_BYTES`](crate::MAX_LINE_BYTES).
    TooLong,
    /// An argument is missing or left over, or a field has a value that it cannot take.
    Syntax,
    /// The key is empty or too long, or holds a control character.
    BadKey,
    /// The size is not a whole number within the limit.
    BadSize,
    /// The latency is not a number within the limit.
    BadLatency,
    /// A cache's or feeder's name is too long, or has a character that is not allowed.
    BadName,
    /// `HELLO` names a version that the daemon does not speak.
    BadVersion,
    /// The policy spec is wrong.
    BadPolicy,
    /// The cache does not exist.
    NoCache,
    /// The object is not in the cache.
    UnknownKey,
    /// `HAVE` or `RESYNCED` came without an open `RESYNC`.
    NoResync,
    /// There are too many objects, caches, shadows or connections.
    Limit,
    /// The snapshot could not be written.
    SaveFailed,
    /// A connection still feeds the cache.
    InUse,
    /// The peer's user may not list or purge.
    Denied,
}

impl Code {
    /// The word on the wire.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::UnknownVerb => "unknown-verb",
            Self::TooLong => "too-long",
            Self::Syntax => "syntax",
            Self::BadKey => "bad-key",
            Self::BadSize => "bad-size",
            Self::BadLatency => "bad-latency",
            Self::BadName => "bad-name",
            Self::BadVersion => "bad-version",
            Self::BadPolicy => "bad-policy",
            Self::NoCache => "no-cache",
            Self::UnknownKey => "unknown-key",
            Self::NoResync => "no-resync",
            Self::Limit => "limit",
            Self::SaveFailed => "save-failed",
            Self::InUse => "in-use",
            Self::Denied => "denied",
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A grammar error in a request that was being parsed or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Malformed {
    /// What kind of mistake it is.
    pub code: Code,
    /// A description of what is allowed.
    pub message: &'static str,
    /// Whether the line is an event. The daemon then answers `WARN` instead of `ERR`.
    pub is_event: bool,
}

impl Malformed {
    pub(crate) const TOO_LONG: Self = Self::new(Code::TooLong, "a line is at most 16384 bytes");
    pub(crate) const KEY: Self = Self::new(
        Code::BadKey,
        "a key is 1 to 8192 bytes without spaces or control characters",
    );
    pub(crate) const SIZE: Self = Self::new(
        Code::BadSize,
        "a size is a whole number of bytes below 2^48",
    );
    pub(crate) const LATENCY: Self = Self::new(
        Code::BadLatency,
        "a latency is a number of milliseconds from 0 to 1e9",
    );
    pub(crate) const SECONDS: Self = Self::syntax("a time or a rate is a number from 0 up, or inf");
    pub(crate) const REASON: Self =
        Self::syntax("a reason is at most 512 bytes of printable ASCII");
    pub(crate) const NAME: Self = Self::new(
        Code::BadName,
        "a cache name is 1 to 128 of A-Z a-z 0-9 . _ : / @ -",
    );
    pub(crate) const FEEDER: Self = Self::new(
        Code::BadName,
        "a feeder is 1 to 128 of A-Z a-z 0-9 . _ : / @ -",
    );
    pub(crate) const SPEC: Self = Self::new(
        Code::BadPolicy,
        "a policy is name[:key=value,...] without spaces; `evictd policies` lists them",
    );

    pub(crate) const fn new(code: Code, message: &'static str) -> Self {
        Self {
            code,
            message,
            is_event: false,
        }
    }

    pub(crate) const fn syntax(message: &'static str) -> Self {
        Self::new(Code::Syntax, message)
    }

    pub(crate) const fn in_event(self, is_event: bool) -> Self {
        Self { is_event, ..self }
    }
}
