//! Turns the records of `varnishlog -g raw` into what happened to objects.
//!
//! An object goes by the number of the backend transaction that fetched it.

use std::num::NonZeroUsize;
use std::rc::Rc;

use lru::LruCache;

use crate::attach::inventory::PartId;
use crate::attach::purge::Purge;
use crate::attach::throttle::Throttle;
use crate::attach::{md5, number, split_once, words};

const MAX_UNFINISHED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// The most that Varnish can be set to allow in a request.
const MAX_HEADERS: usize = 256;
/// What malloc storage takes for an object besides its body and header lines, rounded up.
const OBJECT_OVERHEAD_BYTES: u64 = 128;
/// Assumed for the headers of an object whose fetch was not seen.
const USUAL_HEADER_BYTES: u64 = 400;
/// The length to which the default `vsl_reclen` cuts a record.
const CUT_RECORD_BYTES: usize = 254;
/// Each store logs an ExpKill record, so this many stores without one mean that they are masked.
const STORES_WITHOUT_EXPIRY: u32 = 100;

/// The arguments that make varnishlog print just the records that are read here.
pub fn filter(hash_headers: &[String]) -> Vec<String> {
    let names: String = hash_headers
        .iter()
        .map(|name| format!("|\\Q{name}\\E"))
        .collect();
    let tags = "Begin,End,Hit,ReqURL,ReqAcct,BereqURL,BereqHeader,BereqUnset,BerespHeader,Storage,Length,FetchError";
    let patterns = [
        &format!("ReqHeader,ReqUnset:^(host{names}):"),
        "RespHeader:^(age|content-length):",
        "VCL_call:^BACKEND_FETCH",
        "Timestamp:^Beresp",
        "Link:retry",
        "ExpKill:^(EXP_When|EXP_Expired|LRU) ",
    ];
    ["-C", "-i", tags]
        .into_iter()
        .chain(patterns.into_iter().flat_map(|pattern| ["-I", pattern]))
        .map(String::from)
        .collect()
}

/// `   32770 Hit            c 3 3599.9 1.0 0.0`
pub struct Record<'a> {
    transaction: u64,
    tag: &'a [u8],
    text: &'a [u8],
}

impl<'a> Record<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let (transaction, rest) = split_once(line.trim_ascii_start(), b' ')?;
        let (tag, rest) = split_once(rest, b' ')?;
        let (_side, text) = split_once(rest.trim_ascii_start(), b' ')?;
        Some(Self {
            transaction: number(transaction)?,
            tag,
            text,
        })
    }

    fn word<T: std::str::FromStr>(&self, index: usize) -> Option<T> {
        words(self.text).nth(index).and_then(number)
    }

    fn header(&self) -> Option<(&'a [u8], &'a [u8])> {
        split_once(self.text, b':').map(|(name, value)| (name, value.trim_ascii()))
    }
}

pub enum Happening {
    Stored {
        id: PartId,
        reply: Reply,
        varies: bool,
        latency_ms: f32,
        finished: f64,
    },
    Hit {
        id: PartId,
        request: Transaction,
    },
    /// Expired or purged, or else `evicted` by Varnish's own LRU.
    Gone {
        id: PartId,
        evicted: bool,
    },
}

pub struct Reply {
    pub name: Vec<u8>,
    pub purge: Purge,
    pub size: u64,
    pub variant: Option<u128>,
    pub born: f64,
}

/// What a request or a fetch has logged so far.
#[derive(Default)]
pub struct Transaction {
    hashed_headers: Rc<[String]>,
    url: Vec<u8>,
    headers: Vec<(Vec<u8>, Vec<u8>)>,
    /// The lookup is over: later changes to the URL and headers are not part of the object's name.
    looked_up: bool,
    hit: Option<PartId>,
    in_storage: bool,
    failed: bool,
    vary: Vec<u8>,
    age: Option<f64>,
    header_bytes: u64,
    body_bytes: Option<u64>,
    answered: f64,
    finished: f64,
    latency_ms: f32,
}

impl Transaction {
    /// The object that this transaction stored or hit, as of the Unix time `at`. `None` if no safe
    /// request could purge it.
    pub fn into_reply(self, at: f64) -> Option<Reply> {
        // Varnish takes the host of any other form of URL for the Host header.
        if !self.url.starts_with(b"/") {
            return None;
        }
        let hashed = self.hashed_headers.iter().map(String::as_bytes);
        let headers = hashed
            .clone()
            .filter_map(|name| Some((name, self.header(name)?)));
        let purge = Purge::new(&self.url, headers)?;

        let mut values = hashed.map(|name| self.header(name).unwrap_or_default());
        let host = values.next()?;
        // A host with a slash must not get the name of another host's URL.
        let mut name = [
            host,
            if host.contains(&b'/') { b"\n" } else { b"" },
            &self.url,
        ]
        .concat();
        values.for_each(|value| name.extend([b"\n", value].concat()));

        let varied = self
            .vary
            .split(|&byte| byte == b',')
            .map(|name| self.header(name.trim_ascii()).unwrap_or_default());
        let variant = self
            .hit
            .is_none()
            .then(|| md5(&varied.collect::<Vec<_>>().join(&b'\n')));
        let header_bytes = if self.hit.is_some() {
            USUAL_HEADER_BYTES
        } else {
            self.header_bytes
        };
        let size = self
            .body_bytes
            .unwrap_or(0)
            .saturating_add(header_bytes + OBJECT_OVERHEAD_BYTES);
        Some(Reply {
            name,
            purge,
            size,
            variant,
            born: at - self.age.unwrap_or(0.0),
        })
    }

    fn header(&self, wanted: &[u8]) -> Option<&[u8]> {
        self.headers
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
            .map(|(_, value)| value.as_slice())
    }

    fn note(&mut self, record: &Record<'_>) -> Option<()> {
        match record.tag {
            b"ReqURL" | b"BereqURL" if !self.looked_up => self.url = record.text.to_vec(),
            b"ReqHeader" | b"BereqHeader"
                if !self.looked_up && self.headers.len() < MAX_HEADERS =>
            {
                self.headers.push(
                    record
                        .header()
                        .map(|(name, value)| (name.to_vec(), value.to_vec()))?,
                );
            }
            b"ReqUnset" | b"BereqUnset" if !self.looked_up => {
                let (unset, _) = record.header()?;
                self.headers
                    .retain(|(name, _)| !name.eq_ignore_ascii_case(unset));
            }
            b"VCL_call" => self.looked_up = true,
            b"Hit" => (self.hit, self.looked_up) = (record.word(0), true),
            b"RespHeader" | b"BerespHeader" => self.note_reply_header(record)?,
            b"ReqAcct" => self.body_bytes = self.body_bytes.or(record.word(4)),
            b"Length" => self.body_bytes = record.word(0),
            // Replies that are uncacheable or short-lived go to Transient.
            b"Storage" => self.in_storage = !record.text.ends_with(b" Transient"),
            b"FetchError" => self.failed = true,
            b"Timestamp" => {
                (self.finished, self.latency_ms) =
                    (record.word(1)?, record.word::<f32>(2)? * 1000.0);
                if record.text.starts_with(b"Beresp:") {
                    self.answered = self.finished;
                }
            }
            _ => {}
        }
        Some(())
    }

    /// The first value is the object's. Later ones come from a range request, decompression or VCL.
    fn note_reply_header(&mut self, record: &Record<'_>) -> Option<()> {
        self.header_bytes += record.text.len() as u64 + 1;
        let (name, value) = record.header()?;
        if name.eq_ignore_ascii_case(b"age") {
            self.age = self.age.or(number::<u32>(value).map(f64::from));
        } else if name.eq_ignore_ascii_case(b"content-length") {
            self.body_bytes = self.body_bytes.or(number(value));
        } else if name.eq_ignore_ascii_case(b"vary") {
            self.vary.extend([value, b","].concat());
        }
        Some(())
    }
}

pub struct Assembler {
    /// Host, then the other headers that are part of an object's name.
    hashed_headers: Rc<[String]>,
    unfinished: LruCache<u64, Transaction>,
    stores_without_expiry: u32,
    misconfigured: Throttle,
}

impl Assembler {
    pub fn new(hash_headers: &[String]) -> Self {
        let others = hash_headers
            .iter()
            .filter(|name| !name.eq_ignore_ascii_case("host"))
            .cloned();
        Self {
            hashed_headers: std::iter::once("Host".to_owned()).chain(others).collect(),
            unfinished: LruCache::new(MAX_UNFINISHED),
            stores_without_expiry: 0,
            misconfigured: Throttle::default(),
        }
    }

    pub fn forget_unfinished(&mut self) {
        self.unfinished.clear();
    }

    pub fn push(&mut self, record: Record<'_>) -> Option<Happening> {
        match record.tag {
            b"ExpKill" => {
                self.stores_without_expiry = 0;
                let field = words(record.text)
                    .find_map(|word| word.strip_prefix(b"x=").or(word.strip_prefix(b"xid=")));
                return Some(Happening::Gone {
                    id: number(field?)?,
                    evicted: record.text.starts_with(b"LRU"),
                });
            }
            b"Begin" if !record.text.starts_with(b"sess") => {
                let hashed_headers = Rc::clone(&self.hashed_headers);
                self.unfinished
                    .get_or_insert(record.transaction, || Transaction {
                        hashed_headers,
                        ..Transaction::default()
                    });
            }
            // A retry starts from the request as VCL has changed it, so it inherits the original.
            b"Link" => {
                let Transaction {
                    hashed_headers,
                    url,
                    headers,
                    ..
                } = self.unfinished.pop(&record.transaction)?;
                let retry = Transaction {
                    hashed_headers,
                    url,
                    headers,
                    looked_up: true,
                    ..Transaction::default()
                };
                self.unfinished.put(record.word(1)?, retry);
            }
            b"End" => return self.finish(record.transaction),
            _ => self
                .unfinished
                .get_mut(&record.transaction)?
                .note(&record)?,
        }
        None
    }

    fn finish(&mut self, id: u64) -> Option<Happening> {
        let transaction = self.unfinished.pop(&id)?;
        if let Some(id) = transaction.hit {
            return Some(Happening::Hit {
                id,
                request: transaction,
            });
        }
        let Transaction {
            in_storage: true,
            failed: false,
            answered,
            finished,
            latency_ms,
            ..
        } = transaction
        else {
            return None;
        };
        self.stores_without_expiry = self.stores_without_expiry.saturating_add(1);
        if self.stores_without_expiry > STORES_WITHOUT_EXPIRY {
            self.misconfigured.warn(
                "expiry is not in Varnish's log: run `varnishadm param.set vsl_mask +ExpKill`",
            );
        } else if transaction.url.len() == CUT_RECORD_BYTES {
            self.misconfigured.warn("URLs may be cut short in Varnish's log: run `varnishadm param.set vsl_reclen 4084`");
        }
        let varies = !transaction.vary.is_empty();
        Some(Happening::Stored {
            id: id.into(),
            reply: transaction.into_reply(answered)?,
            varies,
            latency_ms,
            finished,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FETCH: &str = "3 Begin b bereq 2 fetch\n3 BereqURL b /a\n3 BereqHeader b Host: site\n\
        3 VCL_call b BACKEND_FETCH\n3 BereqURL b /rewritten\n3 Storage b malloc s0\n3 Length b 1000\n3 End b ";

    fn stored(log: &str) -> Vec<(PartId, String)> {
        let mut assembler = Assembler::new(&[]);
        let happenings = log
            .lines()
            .filter_map(|line| assembler.push(Record::parse(line.as_bytes())?));
        let describe = |happening| match happening {
            Happening::Stored { id, reply, .. } => {
                Some((id, String::from_utf8(reply.name).unwrap()))
            }
            _ => None,
        };
        happenings.filter_map(describe).collect()
    }

    #[test]
    fn an_object_is_named_as_it_was_looked_up_even_after_a_retry() {
        assert_eq!(stored(FETCH), [(3, "site/a".into())]);
        let retry = FETCH.replace("3 ", "5 ").replace("/a", "/rewritten");
        let first = FETCH.replace("3 Storage b malloc s0", "3 Link b bereq 5 retry");
        assert_eq!(stored(&format!("{first}\n{retry}")), [(5, "site/a".into())]);
    }

    #[test]
    fn a_failed_transient_or_half_seen_fetch_stores_nothing() {
        for (from, to) in [
            ("3 Length", "3 FetchError"),
            ("s0", "Transient"),
            ("3 Begin", "3 Other"),
        ] {
            assert_eq!(stored(&FETCH.replace(from, to)), [], "{to}");
        }
    }

    #[test]
    fn a_url_cannot_name_an_object_of_another_host() {
        assert_eq!(stored(&FETCH.replace("b /a", "b http://other/a")), []);
        assert_ne!(
            stored(&FETCH.replace("site", "site/x")),
            stored(&FETCH.replace("b /a", "b /x/a"))
        );
    }
}
