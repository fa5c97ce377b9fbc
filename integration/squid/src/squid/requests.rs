//! What a completed transaction requested, and what that cost at the origin.

use std::ffi::c_int;

use evictd_plugin::{Access, Digest};

use super::abi::{Abi, Key};
use super::policy::{This, field};
use super::records::{Outcome, Record};
use super::symbols::symbols;
use crate::layout::Layout;

/// `Http::METHOD_GET`. The measuring verifies its value.
pub const GET: c_int = 1;
/// `Http::METHOD_HEAD`. The measuring verifies its value.
pub const HEAD: c_int = 4;

/// An `HttpRequestMethod`: the type, and a text that Squid reads only for methods that it does not know.
#[repr(C)]
pub struct Method(c_int, [usize; 8]);

impl Method {
    pub const GET: Self = Self(GET, [0; 8]);
}

symbols! {
    pub struct Calls {
        key: unsafe extern "C" fn(This, &Method, c_int) -> *const [u8; 16]
            = c"_Z29storeKeyPublicByRequestMethodP11HttpRequestRK17HttpRequestMethod8KeyScope";
        own_key: unsafe extern "C" fn(This, c_int) -> *const [u8; 16]
            = c"_Z23storeKeyPublicByRequestP11HttpRequest8KeyScope";
        fetches_whole: unsafe extern "C" fn(This) -> bool = c"_ZN13HttpStateData18decideIfWeDoRangesEP11HttpRequest";
    }
}

impl Calls {
    /// The key of the reply to a GET with the store ID and the variant of `request`, which is alive.
    pub unsafe fn key_of_get(&self, request: This) -> Key {
        unsafe { Digest(*(self.key)(request, &Method::GET, 0)) }
    }
}

/// Where the reply came from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// A stored copy, without contacting the origin or after the origin failed.
    Cache,
    /// A stored copy, after the origin had answered 304.
    Revalidated,
    /// The reply to another client's fetch, or a page of Squid's own.
    Shared,
    /// The origin's reply, or Squid's error page in its place.
    Origin,
    /// No object: the request was a permitted PURGE.
    Purge,
    /// No object: no cache serves this method, or Squid refused the request.
    Nowhere,
}

pub struct Request<'a> {
    requests: &'a Requests,
    this: This,
    pub source: Source,
    pub is_head: bool,
    /// The origin's status, or 0 if it gave none.
    pub origin_status: c_int,
    /// The request's cost if the object is absent, and whether that miss would be stored.
    pub access: Access,
}

impl Request<'_> {
    /// The key of the whole object, for a HEAD too.
    pub fn key(&self) -> Key {
        // SAFETY: the borrowed record keeps the request alive.
        unsafe { self.requests.calls.key_of_get(self.this) }
    }

    /// The key that the request's method gives.
    pub fn own_key(&self) -> Key {
        // SAFETY: the borrowed record keeps the request alive.
        unsafe { Digest(*(self.requests.calls.own_key)(self.this, 0)) }
    }

    /// Whether the entry under `key` comes from another request's fetch. When several clients miss
    /// at once, each starts its own fetch, and only the last is stored.
    pub fn is_superseded(&self, key: Key) -> bool {
        let Requests {
            abi, mem_request, ..
        } = self.requests;
        // SAFETY: entries in Squid's table are alive, and the layout is verified.
        let fetcher = || unsafe {
            Some(field::<This>(
                abi.mem_object(abi.lookup(key)?)?,
                (*mem_request)?,
            ))
        };
        fetcher().is_some_and(|it| !it.is_null() && it != self.this)
    }
}

pub struct Requests {
    abi: &'static Abi,
    calls: Calls,
    mem_request: Option<usize>,
    record_request: usize,
    record_status: usize,
    record_peer_status: usize,
    record_tag: usize,
    request_method: usize,
    tag_served_stale: c_int,
    method_purge: c_int,
}

impl Requests {
    pub fn new(abi: &'static Abi, layout: &Layout) -> Result<Self, String> {
        Ok(Self {
            abi,
            calls: Calls::find()?,
            mem_request: layout.get("mem_request").ok(),
            record_request: layout.get("record_request")?,
            record_status: layout.get("record_status")?,
            record_peer_status: layout.get("record_peer_status")?,
            record_tag: layout.get("record_tag")?,
            request_method: layout.get("request_method")?,
            tag_served_stale: layout.get("tag_served_stale")? as c_int,
            method_purge: layout.get("method_purge")? as c_int,
        })
    }

    /// `None` if the transaction never had a request.
    pub fn of<'a>(&'a self, record: &'a Record, outcome: &Outcome) -> Option<Request<'a>> {
        // SAFETY: the record is held, it holds its request, and the layout is verified.
        unsafe {
            let number = |offset| field::<c_int>(record.this(), offset);
            let this = field::<This>(record.this(), self.record_request);
            let method = (!this.is_null()).then(|| field::<c_int>(this, self.request_method))?;
            let (status, origin_status) =
                (number(self.record_status), number(self.record_peer_status));
            let source = match (status, origin_status) {
                (200 | 404, 0) if method == self.method_purge => Source::Purge,
                _ if method != GET && method != HEAD => Source::Nowhere,
                (_, 304) if outcome.is_hit => Source::Revalidated,
                _ if outcome.is_hit => Source::Cache,
                (_, 1..) | (500.., _) => Source::Origin,
                (200..400, _) => Source::Shared,
                _ => Source::Nowhere,
            };
            // Squid passes a range on unless `range_offset_limit` has it fetch the object.
            let is_range = method == GET && status == 206;
            let fetches_whole = is_range && (self.calls.fetches_whole)(this);
            let has_no_body = method == HEAD || status == 304;
            let failed = match source {
                Source::Origin => status >= 500,
                _ => number(self.record_tag) == self.tag_served_stale,
            };
            let is_error_page = failed && source == Source::Origin;
            Some(Request {
                requests: self,
                this,
                source,
                is_head: method == HEAD,
                origin_status,
                access: Access {
                    bytes: (!fetches_whole).then_some(if is_error_page {
                        0
                    } else {
                        outcome.bytes
                    }),
                    passes: has_no_body || is_range && !fetches_whole,
                    failed,
                    lifetime: None,
                },
            })
        }
    }
}
