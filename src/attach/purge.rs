//! Builds PURGE requests from text in a log, and sends them to the one configured address.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{number, split_once, words};
use crate::throttle::Throttle;

/// The time allowed for connecting to the proxy, and for each read and write.
const TIMEOUT: Duration = Duration::from_secs(5);
/// The most bytes read of the proxy's reply.
const MAX_REPLY_HEAD_BYTES: u64 = 64 * 1024;
/// A reply's `Vary` may name any header, but these would change what the request means.
const FRAMING_HEADERS: [&str; 5] = [
    "connection",
    "content-length",
    "expect",
    "transfer-encoding",
    "upgrade",
];
/// The purges between two checks. If over a quarter of them found nothing, races with expiry cannot
/// be the cause, and a warning is logged.
const PURGES_PER_CHECK: u32 = 200;

/// A validated request line and headers.
#[derive(Clone, Debug, PartialEq)]
pub struct Purge(Box<[u8]>);

impl Purge {
    /// Returns `None` if the target or a header could inject other text into the request.
    pub fn new<'a>(
        target: &[u8],
        headers: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
    ) -> Option<Self> {
        if target.is_empty()
            || target
                .iter()
                .any(|byte| *byte == b' ' || byte.is_ascii_control())
        {
            return None;
        }
        let mut head = [b"PURGE ", target, b" HTTP/1.1\r\n"].concat();
        for (name, value) in headers {
            let frames = FRAMING_HEADERS
                .iter()
                .any(|header| name.eq_ignore_ascii_case(header.as_bytes()));
            let breaks = value
                .iter()
                .any(|byte| byte.is_ascii_control() && *byte != b'\t');
            if !is_header_name(name) || frames || breaks {
                return None;
            }
            head.extend([name, b": ", value, b"\r\n"].concat());
        }
        Some(Self(head.into()))
    }
}

pub fn is_header_name(name: &[u8]) -> bool {
    !name.is_empty()
        && name
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
}

/// The PURGE conventions of one proxy.
pub struct Dialect {
    /// Header lines for every request.
    pub credentials: String,
    /// A header that distinguishes the proxy's own replies from the origin's.
    pub signature: Option<&'static str>,
    /// Advice for the operator if the proxy refuses to purge.
    pub if_refused: &'static str,
    /// Advice for the operator if purges find nothing.
    pub if_missing: &'static str,
}

pub struct Purger {
    proxy: SocketAddr,
    dialect: Dialect,
    connection: Option<BufReader<TcpStream>>,
    /// The purges since the last check; `missed` of them found nothing.
    purged: u32,
    missed: u32,
    warnings: Throttle,
}

struct Reply {
    status: u16,
    signed: bool,
}

impl Purger {
    /// Fails unless the proxy accepts purges.
    pub fn connect(proxy: SocketAddr, dialect: Dialect) -> Result<Self> {
        let mut purger = Self {
            proxy,
            dialect,
            connection: None,
            purged: 0,
            missed: 0,
            warnings: Throttle::default(),
        };
        purger.probe()?;
        Ok(purger)
    }

    /// Sends the purges of one object.
    pub fn purge<'a>(&mut self, purges: impl IntoIterator<Item = &'a Purge>) -> Result<()> {
        let mut found = false;
        for purge in purges {
            found |= self.send(purge)?;
        }
        self.missed += u32::from(!found);
        self.purged = (self.purged + 1) % PURGES_PER_CHECK;
        if self.purged == 0
            && let missed = std::mem::take(&mut self.missed)
            && missed > PURGES_PER_CHECK / 4
        {
            let advice = self.dialect.if_missing;
            self.warnings.warn(format_args!(
                "{missed} of the last {PURGES_PER_CHECK} purges found nothing: {advice}"
            ));
        }
        Ok(())
    }

    /// Returns whether the proxy purged the object. Fails if it accepts no purges at all.
    pub fn send(&mut self, purge: &Purge) -> Result<bool> {
        match self.exchange(purge) {
            Ok(Reply {
                status: 200,
                signed: true,
            }) => Ok(true),
            Ok(Reply {
                status: 404,
                signed: true,
            }) => Ok(false),
            // One URL that the proxy will not purge must not block all others.
            outcome => {
                self.probe()?;
                let cause = outcome.map_or_else(
                    |error| format!("{error:#}"),
                    |reply| format!("status {}", reply.status),
                );
                self.warnings.warn(format_args!(
                    "left an object to the proxy, whose purge failed: {cause}"
                ));
                Ok(false)
            }
        }
    }

    /// Purges a URL that no cache holds. A host name would make the proxy's ACLs wait for DNS.
    fn probe(&mut self) -> Result<()> {
        let nothing = Purge(
            b"PURGE http://127.0.0.1/evictd-probe HTTP/1.1\r\nHost: 127.0.0.1\r\n"
                .as_slice()
                .into(),
        );
        let Reply { status, signed } = self.exchange(&nothing)?;
        let (proxy, advice) = (self.proxy, self.dialect.if_refused);
        ensure!(
            signed && status == 404,
            "{proxy} does not take evictd's PURGE (status {status}): {advice}"
        );
        Ok(())
    }

    fn exchange(&mut self, purge: &Purge) -> Result<Reply> {
        let request = [&purge.0, self.dialect.credentials.as_bytes(), b"\r\n"].concat();
        // The proxy may have closed a kept connection meanwhile.
        if let Some(Ok(reply)) = self.connection.take().map(|kept| self.ask(kept, &request)) {
            return Ok(reply);
        }
        let reply = self
            .open()
            .and_then(|connection| self.ask(connection, &request));
        let name_timeout = |error: io::Error| match error.kind() {
            io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
            _ => error,
        };
        reply
            .map_err(name_timeout)
            .with_context(|| format!("cannot send PURGE to {}", self.proxy))
    }

    fn open(&self) -> io::Result<BufReader<TcpStream>> {
        let stream = TcpStream::connect_timeout(&self.proxy, TIMEOUT)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(BufReader::new(stream))
    }

    /// Keeps the connection only after a reply without a body, so no body ever needs reading.
    fn ask(&mut self, mut connection: BufReader<TcpStream>, request: &[u8]) -> io::Result<Reply> {
        connection.get_mut().write_all(request)?;
        let mut lines = (&mut connection).take(MAX_REPLY_HEAD_BYTES).split(b'\n');
        let mut next_line = || {
            lines
                .next()
                .unwrap_or_else(|| Err(io::ErrorKind::UnexpectedEof.into()))
        };
        let status = words(next_line()?.trim_ascii()).nth(1).and_then(number);
        let status = status.ok_or_else(|| io::Error::other("the reply is not HTTP"))?;
        let (mut signed, mut empty) = (self.dialect.signature.is_none(), false);
        while let Some((name, value)) = split_once(&next_line()?, b':') {
            signed |= self
                .dialect
                .signature
                .is_some_and(|header| name.eq_ignore_ascii_case(header.as_bytes()));
            empty |= name.eq_ignore_ascii_case(b"content-length") && value.trim_ascii() == b"0";
        }
        self.connection = empty.then_some(connection);
        Ok(Reply { status, signed })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn text_that_would_add_a_header_or_a_body_is_refused() {
        let purge = |target: &str, name: &str, value: &str| {
            Purge::new(target.as_bytes(), [(name.as_bytes(), value.as_bytes())])
        };
        assert!(purge("/a%0d%0a", "Host", "a\tb c").is_some());
        assert_eq!(purge("/a HTTP/1.1", "Host", "a"), None);
        assert_eq!(purge("/a\r\nHost:b", "Host", "a"), None);
        assert_eq!(purge("/a", "Accept", "x\nHost: b"), None);
        assert_eq!(purge("/a", "Host: b\r\nAccept", "x"), None);
        assert_eq!(purge("/a", "Content-Length", "9"), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_purge_has_exactly_the_lines_it_was_given(target in "[/a \r\n]{0,3}", name in "[ab:\n]{0,2}", value in "[a: \r\n]{0,2}") {
            if let Some(Purge(head)) = Purge::new(target.as_bytes(), [(name.as_bytes(), value.as_bytes())]) {
                let head = str::from_utf8(&head).unwrap();
                let lines: Vec<_> = head.split(['\r', '\n']).filter(|line| !line.is_empty()).collect();
                prop_assert_eq!(lines.len(), 2);
                prop_assert_eq!(lines[0].split(' ').count(), 3);
                prop_assert_eq!(lines[1].split(':').next(), Some(&*name));
            }
        }
    }
}
