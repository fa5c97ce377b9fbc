//! What syslog, the journal and container runtimes put around a program's lines.

use super::json::Picker;
use crate::trace::field;
use crate::trace::field::time;

/// Text before the line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Prefix {
    /// `<134>Nov 14 22:13:20 host squid[812]: `, with any date, or as RFC 5424 has it.
    Syslog,
    /// `2023-11-14T22:13:20.125Z stdout F `, in a Kubernetes node's files.
    Cri,
    /// `2023-11-14T22:13:20.125Z `
    Timestamp,
    /// `web-1  | ` or `[pod/web-1/nginx] `
    Container,
}

impl Prefix {
    /// In the order of testing. `Syslog` and `Cri` begin with a timestamp, so they precede
    /// `Timestamp`.
    pub const ALL: [Self; 4] = [Self::Syslog, Self::Cri, Self::Timestamp, Self::Container];

    /// The time in this prefix, and the line after it.
    pub fn strip(self, line: &[u8]) -> Option<(Option<u64>, &[u8])> {
        let iso = || {
            let (stamp, rest) = word(line).filter(|(stamp, _)| stamp.get(4) == Some(&b'-'))?;
            Some((time::from_date(stamp).filter(|_| stamp.len() > 10)?, rest))
        };
        match self {
            Self::Syslog => strip_syslog(line),
            Self::Timestamp => iso().map(|(ms, rest)| (Some(ms), rest)),
            Self::Cri => {
                let (ms, rest) = iso()?;
                let (stream, rest) = word(rest)?;
                let (_, rest) = word(rest).filter(|(tag, _)| tag.len() == 1)?;
                (stream.len() == 6 && stream[..3].eq_ignore_ascii_case(b"std"))
                    .then_some((Some(ms), rest))
            }
            Self::Container => match word(line)? {
                (name, rest) if name.starts_with(b"[pod/") => Some((None, rest)),
                (_, rest) => Some((None, rest.trim_ascii_start().strip_prefix(b"| ")?)),
            },
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Syslog => "a syslog prefix",
            Self::Cri => "a container runtime's prefix",
            Self::Timestamp => "a timestamp",
            Self::Container => "a container's name",
        }
    }
}

fn word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    field::split_once(text.trim_ascii_start(), b' ')
}

fn strip_syslog(line: &[u8]) -> Option<(Option<u64>, &[u8])> {
    let mut rest = line.trim_ascii_start();
    if rest.starts_with(b"<") {
        rest = field::split_once(rest, b'>')?.1;
    }
    let rfc_5424 = rest.strip_prefix(b"1 ");
    rest = rfc_5424.unwrap_or(rest);
    let (ms, length) = match time::leading_date(rest) {
        Some((ms, length)) => (Some(ms), length),
        None => (None, time::leading_syslog_date(rest)?),
    };
    rest = rest[length..].strip_prefix(b" ")?;
    if rfc_5424.is_some() {
        // Host, program, process and kind of message, then a dash or data in brackets.
        for _ in 0..4 {
            rest = word(rest)?.1;
        }
        return match rest.strip_prefix(b"- ") {
            Some(rest) => Some((ms, rest)),
            None => Some((ms, &rest[memchr::memmem::find(rest, b"] ")? + 2..])),
        };
    }
    // The program's tag ends in a colon. The host before it may be missing, or a facility follow it.
    for _ in 0..3 {
        let tag;
        (tag, rest) =
            word(rest).filter(|(tag, _)| !tag.iter().any(|byte| b"=\"".contains(byte)))?;
        if tag.ends_with(b":") && !tag.ends_with(b"::") {
            return Some((ms, rest));
        }
    }
    None
}

/// The wrappers around each line of one file, from the outermost in.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Envelope {
    /// The field of a JSON object that holds the line.
    pub json_field: Option<String>,
    pub prefixes: Vec<Prefix>,
}

impl Envelope {
    pub fn is_empty(&self) -> bool {
        self.json_field.is_none() && self.prefixes.is_empty()
    }

    /// Words to follow the name of the format.
    pub fn describe(&self) -> String {
        let prefixes = self.prefixes.iter().rev();
        let behind = prefixes.map(|prefix| format!(", behind {}", prefix.name()));
        let inside = (self.json_field.iter()).map(|name| format!(", in the JSON field {name:?}"));
        behind.chain(inside).collect()
    }

    pub fn opener(&self) -> Opener<'_> {
        Opener {
            picker: (self.json_field.clone()).map(|name| Picker::new(&[name])),
            prefixes: &self.prefixes,
        }
    }
}

pub struct Opener<'a> {
    picker: Option<Picker>,
    prefixes: &'a [Prefix],
}

impl Opener<'_> {
    /// The envelope's time, and the line inside. A layer that a line lacks is passed over.
    #[inline(always)]
    pub fn open<'a>(&'a mut self, mut line: &'a [u8]) -> (Option<u64>, &'a [u8]) {
        if let Some(Ok(row)) = self.picker.as_mut().map(|picker| picker.row(line)) {
            line = Some(row.get(0))
                .filter(|inner| !inner.is_empty())
                .unwrap_or(line);
        }
        let mut time_ms = None;
        for prefix in self.prefixes {
            if let Some((ms, rest)) = prefix.strip(line) {
                (time_ms, line) = (ms.or(time_ms), rest);
            }
        }
        (time_ms, line)
    }
}
