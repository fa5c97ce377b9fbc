//! Collects the facts about an object from the records of one request or fetch.

use std::rc::Rc;

use super::records::Record;
use crate::attach::inventory::PartId;
use crate::attach::purge::Purge;
use crate::attach::{md5, number};

/// The most request headers recorded: four times the default of Varnish's `http_max_hdr`.
const MAX_HEADERS: usize = 256;
/// What malloc storage takes for an object besides its body and header lines, rounded up.
const OBJECT_OVERHEAD_BYTES: u64 = 128;
/// The size of the headers assumed for an object whose fetch was not seen.
const USUAL_HEADER_BYTES: u64 = 400;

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
    pub url: Vec<u8>,
    headers: Vec<(Vec<u8>, Vec<u8>)>,
    /// The lookup is over: later changes to the URL and headers are not part of the object's name.
    looked_up: bool,
    pub hit: Option<PartId>,
    /// A fetch that no client waits for.
    pub in_background: bool,
    pub in_storage: bool,
    pub failed: bool,
    pub vary: Vec<u8>,
    age: Option<f64>,
    header_bytes: u64,
    body_bytes: Option<u64>,
    pub answered: f64,
    pub finished: f64,
    pub latency_ms: f32,
}

impl Transaction {
    /// `begin` is the text of its first record.
    pub fn new(hashed_headers: Rc<[String]>, begin: &[u8]) -> Self {
        Self {
            in_background: begin.ends_with(b" bgfetch"),
            hashed_headers,
            ..Self::default()
        }
    }

    /// A retry starts from the request as VCL has changed it, so it inherits the original.
    pub fn into_retry(self) -> Self {
        Self {
            url: self.url,
            headers: self.headers,
            looked_up: true,
            in_background: self.in_background,
            hashed_headers: self.hashed_headers,
            ..Self::default()
        }
    }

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

    pub fn note(&mut self, record: &Record<'_>) -> Option<()> {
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
