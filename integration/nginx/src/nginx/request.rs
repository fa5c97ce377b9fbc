//! Reads from a request what it cost the origin, and what the cache saved.
//!
//! For a reply that it will store, nginx strips the client's range and conditions and turns a HEAD
//! into a GET. So a hit saves the whole body, or the whole slice, whatever the client got of it.

use evictd_plugin::{Digest, Lifetime, Name, Origin};
use ngx::ffi::{
    NGX_CONF_BITMASK_SET, NGX_HTTP_CACHE_BYPASS, NGX_HTTP_CACHE_EXPIRED, NGX_HTTP_CACHE_HIT,
    NGX_HTTP_CACHE_MISS, NGX_HTTP_CACHE_REVALIDATED, NGX_HTTP_CACHE_STALE, NGX_HTTP_CACHE_UPDATING,
    NGX_HTTP_INTERNAL_SERVER_ERROR, NGX_HTTP_NOT_MODIFIED, NGX_HTTP_PARTIAL_CONTENT,
    NGX_HTTP_UPSTREAM_FT_OFF, ngx_cached_time, ngx_http_cache_t, ngx_http_file_cache_header_t,
    ngx_http_file_cache_t, ngx_http_file_cache_valid, ngx_http_request_t, ngx_http_upstream_conf_t,
    ngx_http_upstream_t, ngx_str_t, ngx_time, off_t, time_t,
};

use super::layout::{cache, pipe, request, upstream};
use crate::record::{Outcome, Record};

/// Where the reply to a request comes from, when its header is sent.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// The file, without a successful request to the origin.
    Cache,
    /// The origin, which may have said that the file is still good.
    Origin,
    /// nginx itself: an error page.
    Nginx,
    /// Another module that has looked into the cache, as one for purging does.
    OtherModule,
    /// The request's fields contradict each other, so the module is misreading them.
    Unknown,
}

/// A request that has done a cache lookup.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    request: &'a ngx_http_request_t,
    cache: &'a ngx_http_cache_t,
    upstream: &'a ngx_http_upstream_t,
}

impl Request<'_> {
    /// `request` is live, and nginx does not run while the result is used. Each unsafe block below
    /// relies on that: the pointers in such a request are null or valid.
    pub unsafe fn new(request: *const ngx_http_request_t) -> Option<Self> {
        unsafe {
            let request = request.as_ref()?;
            Some(Self {
                request,
                cache: request.cache.as_ref()?,
                upstream: request.upstream.as_ref()?,
            })
        }
    }

    pub fn zone(&self) -> *mut ngx_http_file_cache_t {
        self.cache.file_cache
    }

    pub fn key(&self) -> Digest {
        Digest(self.cache.key)
    }

    /// The value of `proxy_cache_key`, if the origin's reply may be stored under it.
    pub fn name_to_store(&self) -> Option<Name> {
        let keys = &self.cache.keys;
        upstream::CACHEABLE.is_set(self.upstream).then(|| {
            let parts =
                (0..keys.nelts).map(|at| unsafe { &*keys.elts.cast::<ngx_str_t>().add(at) });
            Name::new(&parts.map(ngx_str_t::as_bytes).collect::<Vec<_>>().concat())
        })
    }

    /// Whether a filter has put an error page in the place of the reply that was seen already.
    pub fn is_replaced(&self) -> bool {
        request::FILTER_FINALIZE.is_set(self.request)
    }

    pub fn source(&self) -> Source {
        let has_read_file = request::CACHED.is_set(self.request);
        match self.status() {
            0 => Source::OtherModule,
            NGX_HTTP_CACHE_HIT if self.cache.error != 0 => Source::Nginx,
            NGX_HTTP_CACHE_HIT | NGX_HTTP_CACHE_STALE | NGX_HTTP_CACHE_UPDATING
                if has_read_file =>
            {
                Source::Cache
            }
            NGX_HTTP_CACHE_MISS
            | NGX_HTTP_CACHE_BYPASS
            | NGX_HTTP_CACHE_EXPIRED
            | NGX_HTTP_CACHE_REVALIDATED => match self.upstream.cleanup.is_null() {
                true => Source::Nginx,
                false => Source::Origin,
            },
            _ => Source::Unknown,
        }
    }

    /// Records of what the lookup has shown besides its outcome: a variant's main key was read, an
    /// uncounted file was found, a counted file was missing, or an update has the wrong key.
    pub fn lookup_records(&self) -> impl Iterator<Item = Record> {
        // For a Vary variant, nginx's `exists` flag may describe the main key's file instead.
        let is_variant = cache::SECONDARY.is_set(self.cache);
        let was_counted = cache::EXISTS.is_set(self.cache);
        let is_cold = || unsafe { (&raw const (*(*self.zone()).sh).cold).read_volatile() != 0 };
        let is_found =
            self.source() == Source::Cache && (!was_counted || (is_variant && is_cold()));
        let is_lost = self.status() == NGX_HTTP_CACHE_MISS && was_counted && !is_variant;
        let reads_main_key = is_variant && !self.is_background_update();
        let is_stray = self
            .updated_cache()
            .is_some_and(|it| it.main != self.cache.main);
        [
            is_stray.then(|| Record::new(self.key(), Outcome::StrayUpdate)),
            reads_main_key.then(|| Record::new(Digest(self.cache.main), Outcome::MainKeyRead)),
            is_found.then(|| self.file_record(Outcome::Found)),
            is_lost.then(|| Record::new(self.key(), Outcome::Lost)),
        ]
        .into_iter()
        .flatten()
    }

    /// The record of a reply from [`Source::Cache`]. Call it after the filters have cut the reply
    /// to the client's range.
    pub fn hit(&self) -> Option<Record> {
        if self.is_background_update() {
            return None;
        }
        let reply = &self.request.headers_out;
        let is_far_range = reply.status == NGX_HTTP_PARTIAL_CONTENT as usize
            && !request::SUBREQUEST_RANGES.is_set(self.request)
            && reply.content_offset >= self.conf().cache_max_range_offset;
        Some(if self.has_asked_origin() {
            self.file_record(Outcome::HitOnError)
        } else if is_far_range {
            Record {
                bytes: unsigned(reply.content_length_n),
                ..self.file_record(Outcome::FarRangeHit)
            }
        } else {
            self.file_record(Outcome::Hit)
        })
    }

    /// The record of a finished fetch that has stored or revalidated the file. The caller adds the
    /// file's size from the zone.
    pub fn store(&self) -> Option<Record> {
        let (outcome, length) = match self.status() {
            NGX_HTTP_CACHE_REVALIDATED => (Outcome::Revalidated, self.cache.length),
            _ => (Outcome::Stored, self.stored_length()?),
        };
        let state = unsafe { self.upstream.state.as_ref() }?;
        // A 304 that gives no lifetime leaves the file expired.
        let valid_sec = self.cache.valid_sec.max(ngx_time() - 1);
        Some(Record {
            is_background: self.is_background_update(),
            bytes: unsigned(length).saturating_sub(self.cache.body_start as u64),
            // nginx reads a reply that it stores as fast as it comes, whatever the client does.
            latency_ms: state.response_time.try_into().unwrap_or(u32::MAX),
            origin: self.host().and_then(Origin::named),
            lifetime: Some(self.new_lifetime(valid_sec, self.file_has_validator())),
            ..self.record(outcome)
        })
    }

    pub fn is_bypass(&self) -> bool {
        self.status() == NGX_HTTP_CACHE_BYPASS
    }

    /// The record of a request that stored nothing. A bypass has none, since no cache could have
    /// served it.
    pub fn miss(&self) -> Option<Record> {
        if self.is_bypass() || self.is_background_update() || !self.has_asked_origin() {
            return None;
        }
        let reply = &self.upstream.headers_in;
        if !(1..NGX_HTTP_INTERNAL_SERVER_ERROR as usize).contains(&reply.status_n) {
            return Some(self.record(Outcome::Failed));
        }
        let state = unsafe { self.upstream.state.as_ref() }?;
        let bytes = match reply.status_n as u32 {
            NGX_HTTP_NOT_MODIFIED => 0,
            _ if reply.content_length_n >= 0 => unsigned(reply.content_length_n),
            _ => unsigned(state.response_length),
        };
        // nginx prepares a temporary file as soon as it means to store the reply.
        if cache::TEMP_FILE.is_set(self.cache) || self.cache.min_uses <= 1 {
            let record = self.record(Outcome::Passed);
            return Some(Record { bytes, ..record });
        }
        // The client's range and conditions have reached the origin, so the reply may be a part.
        let whole_body = match reply.status_n as u32 {
            NGX_HTTP_NOT_MODIFIED => None,
            NGX_HTTP_PARTIAL_CONTENT if !request::SUBREQUEST_RANGES.is_set(self.request) => {
                self.complete_length()
            }
            _ => Some(bytes),
        };
        let headers =
            self.cache.header_start as u64 + unsigned(state.bytes_received - state.response_length);
        let block = unsafe { (*self.zone()).bsize as u64 };
        let has_validator = !reply.etag.is_null() || reply.last_modified_time != -1;
        Some(Record {
            bytes,
            size: (whole_body
                .and_then(|body| body.checked_add(headers)?.checked_next_multiple_of(block)))
            .unwrap_or(0),
            lifetime: (self.expiry_of_reply()).map(|at| self.new_lifetime(at, has_validator)),
            ..self.record(Outcome::Scarce)
        })
    }

    /// The length of the body that a 206 reply is a part of, from its `Content-Range`.
    fn complete_length(&self) -> Option<u64> {
        let header = unsafe { self.request.headers_out.content_range.as_ref() }?;
        let (_, length) = str::from_utf8(header.value.as_bytes())
            .ok()?
            .rsplit_once('/')?;
        length.trim().parse().ok()
    }

    fn record(&self, outcome: Outcome) -> Record {
        Record {
            min_uses: self.cache.min_uses.try_into().unwrap_or(u16::MAX),
            ..Record::new(self.key(), outcome)
        }
    }

    /// A record with the body length and lifetime of the file that was read.
    fn file_record(&self, outcome: Outcome) -> Record {
        // By now nginx has overwritten the request's own times with those that a new copy would get.
        let header = unsafe { self.cache.buf.as_ref() }
            .and_then(|it| unsafe { it.pos.cast::<ngx_http_file_cache_header_t>().as_ref() });
        let lifetime = header.map(|header| Lifetime {
            age: ngx_time().saturating_sub(header.date).max(0) as f32,
            ..self.lifetime(
                header.valid_sec.saturating_sub(header.date),
                header.updating_sec.max(header.error_sec),
                self.file_has_validator(),
            )
        });
        Record {
            bytes: unsigned(self.cache.length).saturating_sub(self.cache.body_start as u64),
            lifetime,
            ..self.record(outcome)
        }
    }

    /// The lifetime of a copy that is stored now, and is fresh through the second `valid_sec`.
    fn new_lifetime(&self, valid_sec: time_t, has_validator: bool) -> Lifetime {
        let stale_seconds = self.cache.updating_sec.max(self.cache.error_sec);
        let fresh_seconds = valid_sec.saturating_sub(ngx_time());
        self.lifetime(fresh_seconds, stale_seconds, has_validator)
    }

    fn lifetime(&self, fresh: time_t, stale: time_t, has_validator: bool) -> Lifetime {
        let conf = self.conf();
        let always = |holds| if holds { f32::INFINITY } else { 0.0 };
        let uses_stale =
            conf.cache_use_stale as u32 & !(NGX_CONF_BITMASK_SET | NGX_HTTP_UPSTREAM_FT_OFF) != 0;
        // nginx counts in whole seconds of the clock, so a copy also has the rest of this one.
        let rest_of_second = 1.0 - unsafe { (*ngx_cached_time).msec } as f32 / 1000.0;
        Lifetime {
            ttl: (fresh as f32 + rest_of_second).max(0.0),
            age: 0.0,
            grace: always(uses_stale).max(stale as f32),
            revalidate: always(conf.cache_revalidate != 0 && has_validator),
        }
    }

    /// The last second in which the origin's reply would be fresh, by its headers or else by
    /// `proxy_cache_valid`.
    fn expiry_of_reply(&self) -> Option<time_t> {
        if self.cache.valid_sec != 0 {
            return Some(self.cache.valid_sec);
        }
        let status = self.upstream.headers_in.status_n;
        let seconds = unsafe { ngx_http_file_cache_valid(self.conf().cache_valid, status) };
        (seconds != 0).then(|| ngx_time().saturating_add(seconds))
    }

    /// The length of the file that the fetch has just stored, if it has.
    fn stored_length(&self) -> Option<off_t> {
        let body = unsafe { self.upstream.pipe.as_ref() }?;
        let is_whole = pipe::UPSTREAM_DONE.is_set(body)
            || (pipe::UPSTREAM_EOF.is_set(body) && body.length == -1);
        let is_stored = is_whole
            && upstream::CACHEABLE.is_set(self.upstream)
            && cache::UPDATED.is_set(self.cache);
        Some(unsafe { body.temp_file.as_ref() }?.offset).filter(|_| is_stored)
    }

    fn file_has_validator(&self) -> bool {
        self.cache.last_modified != -1 || self.cache.etag.len > 0
    }

    fn has_asked_origin(&self) -> bool {
        !self.upstream.state.is_null()
    }

    fn is_background_update(&self) -> bool {
        self.updated_cache().is_some()
    }

    /// For a background update, the lookup that found the stale copy. `mirror` makes background
    /// requests too, which count as any other.
    fn updated_cache(&self) -> Option<&ngx_http_cache_t> {
        let parent = request::BACKGROUND
            .is_set(self.request)
            .then_some(self.request.parent)?;
        unsafe { parent.as_ref()?.cache.as_ref() }.filter(|it| cache::BACKGROUND.is_set(it))
    }

    fn status(&self) -> u32 {
        upstream::CACHE_STATUS.get(self.upstream)
    }

    fn conf(&self) -> &ngx_http_upstream_conf_t {
        unsafe { &*self.upstream.conf }
    }

    /// The host in `proxy_pass` and its kin, after any variables in it were filled in.
    fn host(&self) -> Option<&[u8]> {
        unsafe {
            match self.upstream.resolved.as_ref() {
                Some(resolved) => Some(resolved.host.as_bytes()),
                None => Some(self.upstream.upstream.as_ref()?.host.as_bytes()),
            }
        }
    }
}

fn unsigned(offset: off_t) -> u64 {
    offset.try_into().unwrap_or(0)
}
