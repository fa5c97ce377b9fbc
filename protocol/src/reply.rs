//! The daemon's replies.

use crate::is_valid_key;
use crate::words::Words;

/// One line from the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply<'a> {
    /// `OK`, and whatever follows it.
    Ok(&'a str),
    /// The answer to `EVICT`.
    Victims(Victims<'a>),
    /// A query failed.
    Err {
        /// The word of a [`Code`](crate::Code), or of a code that a later release added.
        code: &'a str,
        /// The daemon's explanation, for people.
        message: &'a str,
    },
    /// An event was refused. This line is not the reply to any query.
    Warn {
        /// The event's line on this connection, counting from 1.
        line: u64,
        /// The word of a [`Code`](crate::Code), or of a code that a later release added.
        code: &'a str,
        /// The daemon's explanation, for people.
        message: &'a str,
    },
}

/// Objects that have left the cache, for the proxy to delete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Victims<'a> {
    /// The number of victims.
    pub count: u32,
    /// The sum of their sizes.
    pub bytes: u64,
    keys: &'a [u8],
}

impl<'a> Victims<'a> {
    /// Victims whose `keys` are separated by single spaces.
    pub fn new(count: u32, bytes: u64, keys: &'a [u8]) -> Self {
        Self { count, bytes, keys }
    }

    /// The keys, in eviction order.
    pub fn keys(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut words = Words(self.keys);
        std::iter::from_fn(move || words.key().ok())
    }
}

impl<'a> Reply<'a> {
    /// Parses one line, given without its LF. Returns `None` if the line is not a valid reply,
    /// which includes a list of victims with an invalid key or the wrong count.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let mut words = Words(line.strip_suffix(b"\r").unwrap_or(line));
        let text = |bytes| str::from_utf8(bytes).ok();
        Some(match words.next()? {
            b"OK" => Self::Ok(text(words.rest())?),
            b"ERR" => Self::Err {
                code: text(words.next()?)?,
                message: text(words.rest())?,
            },
            b"WARN" => Self::Warn {
                line: words.whole()?,
                code: text(words.next()?)?,
                message: text(words.rest())?,
            },
            b"VICTIMS" => {
                let (count, bytes) = (words.whole()?.try_into().ok()?, words.whole()?);
                let keys = words.rest();
                let valid = words.try_fold(0u64, |n, key| is_valid_key(key).then_some(n + 1))?;
                (valid == u64::from(count)).then_some(Self::Victims(Victims {
                    count,
                    bytes,
                    keys,
                }))?
            }
            _ => return None,
        })
    }

    /// Appends the reply and its LF to `out`. Control characters in a text become spaces, so that a
    /// reply is always one line.
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        match *self {
            Self::Ok(text) => push_words(out, "OK", &[text]),
            Self::Err { code, message } => push_words(out, "ERR", &[code, message]),
            Self::Warn {
                line,
                code,
                message,
            } => {
                push_words(out, "WARN", &[digits.format(line), code, message]);
            }
            Self::Victims(Victims { count, bytes, keys }) => {
                let mut more_digits = itoa::Buffer::new();
                push_words(
                    out,
                    "VICTIMS",
                    &[digits.format(count), more_digits.format(bytes)],
                );
                if !keys.is_empty() {
                    out.push(b' ');
                    out.extend_from_slice(keys);
                }
            }
        }
        out.push(b'\n');
    }
}

fn push_words(out: &mut Vec<u8>, verb: &str, texts: &[&str]) {
    out.extend_from_slice(verb.as_bytes());
    for text in texts.iter().filter(|text| !text.is_empty()) {
        out.push(b' ');
        out.extend(
            text.bytes()
                .map(|byte| if byte.is_ascii_control() { b' ' } else { byte }),
        );
    }
}

/// The value of `name` in the `name=value` list that `STATS` and `EXPLAIN` answer with.
pub fn field<'a>(fields: &'a str, name: &str) -> Option<&'a str> {
    fields
        .split(' ')
        .find_map(|field| field.strip_prefix(name)?.strip_prefix('='))
}
