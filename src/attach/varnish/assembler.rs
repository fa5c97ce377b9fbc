//! Assembles the records of `varnishlog -g raw` into events.
//!
//! An object's id is the number of the backend transaction that fetched it.

use std::num::NonZeroUsize;
use std::rc::Rc;

use lru::LruCache;

use super::records::Record;
use super::transaction::{Reply, Transaction};
use crate::attach::inventory::PartId;
use crate::attach::{number, words};
use crate::throttle::Throttle;

/// The most open transactions tracked. Beyond it, the oldest is dropped.
const MAX_UNFINISHED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// The length to which the default `vsl_reclen` cuts a record.
const CUT_RECORD_BYTES: usize = 254;
/// Each store logs an ExpKill record. After this number of stores without one, the tag is taken to
/// be masked.
const STORES_WITHOUT_EXPIRY: u32 = 100;

pub enum LogEvent {
    Stored {
        id: PartId,
        reply: Reply,
        varies: bool,
        in_background: bool,
        latency_ms: f32,
        finished: f64,
    },
    Hit {
        id: PartId,
        request: Transaction,
    },
    /// Expired, purged or banned, or else `evicted` by Varnish's own LRU.
    Gone {
        id: PartId,
        evicted: bool,
    },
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

    pub fn push(&mut self, record: Record<'_>) -> Option<LogEvent> {
        match record.tag {
            b"ExpKill" => {
                self.stores_without_expiry = 0;
                let field = words(record.text)
                    .find_map(|word| word.strip_prefix(b"x=").or(word.strip_prefix(b"xid=")));
                return Some(LogEvent::Gone {
                    id: number(field?)?,
                    evicted: record.text.starts_with(b"LRU"),
                });
            }
            b"ExpBan" => {
                return Some(LogEvent::Gone {
                    id: record.word(0)?,
                    evicted: false,
                });
            }
            b"Begin" if !record.text.starts_with(b"sess") => {
                let hashed_headers = Rc::clone(&self.hashed_headers);
                self.unfinished.get_or_insert(record.transaction, || {
                    Transaction::new(hashed_headers, record.text)
                });
            }
            b"Link" => {
                let retry = self.unfinished.pop(&record.transaction)?.into_retry();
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

    fn finish(&mut self, id: u64) -> Option<LogEvent> {
        let transaction = self.unfinished.pop(&id)?;
        if let Some(id) = transaction.hit {
            return Some(LogEvent::Hit {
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
            in_background,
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
        Some(LogEvent::Stored {
            id: id.into(),
            reply: transaction.into_reply(answered)?,
            varies,
            in_background,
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
        let events = log
            .lines()
            .filter_map(|line| assembler.push(Record::parse(line.as_bytes())?));
        let describe = |event| match event {
            LogEvent::Stored { id, reply, .. } => {
                Some((id, String::from_utf8(reply.name).unwrap()))
            }
            _ => None,
        };
        events.filter_map(describe).collect()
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
