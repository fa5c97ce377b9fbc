//! Writes a request as a line. Every argument is validated, so that none can inject a second
//! request.

use std::io::Write;

use crate::words::{checked_latency, checked_reason, checked_seconds, checked_size, split_field};
use crate::{
    Access, Event, Lifetime, Limits, MAX_LINE_BYTES, Malformed, Mode, Query, Reason, VERSION,
    is_valid_cache_name, is_valid_key,
};

type Written<'a> = Result<Line<'a>, Malformed>;

impl Event<'_> {
    /// Appends the event and its LF to `out`, or nothing if an argument is not allowed.
    pub fn write(&self, out: &mut Vec<u8>) -> Result<(), Malformed> {
        let written = whole_line(out, |line| match *self {
            Self::Admit {
                key,
                size,
                latency_ms,
            } => line.admit(key, size, latency_ms),
            Self::AdmitFrom {
                key,
                size,
                latency_ms,
                origin,
            } => line
                .admit(key, size, latency_ms)?
                .text(" origin=")
                .word(origin),
            Self::Hit { key } => line.text("HIT").key(key),
            Self::MeasuredHit { key, bytes } => line
                .text("HIT")
                .key(key)?
                .size_field(" bytes=", Some(bytes)),
            Self::Touch { key } => Ok(line.text("HIT").key(key)?.text(" counted=false")),
            Self::Size { key, size } => line.text("SIZE").key(key)?.size(size),
            Self::Latency { key, latency_ms } => {
                line.text("LATENCY").key(key)?.text(" ").latency(latency_ms)
            }
            Self::Remove { key, evicted } => Ok(line
                .text("REMOVE")
                .key(key)?
                .text_if(evicted, " evicted=true")),
            Self::Keep { key } => line.text("KEEP").key(key),
            Self::Name { key, name } => line.text("NAME").key(key)?.key(name),
            Self::Fetching { key, name } => line.text("FETCHING").key(key)?.key(name),
            Self::Ready { purge } => Ok(line.text("READY ").number(purge)),
            Self::Purged { key } => line.text("PURGED").key(key),
            Self::Resync => Ok(line.text("RESYNC")),
            Self::Have { key, size, refs } => line.have(key, size, refs),
            Self::HaveUntil {
                key,
                size,
                refs,
                lifetime,
            } => line.have(key, size, refs)?.lifetime(Some(lifetime)),
            Self::Fetched {
                key,
                size,
                latency_ms,
                origin,
                fetch,
            } => {
                let mut line = line.admit(key, size, latency_ms)?;
                if let Some(origin) = origin {
                    line = line.text(" origin=").word(origin)?;
                }
                line.size_field(" bytes=", fetch.bytes)?
                    .text_if(fetch.revalidated, " revalidated=true")
                    .text_if(fetch.background, " background=true")
                    .text_if(fetch.uncounted, " counted=false")
                    .lifetime(fetch.lifetime)
            }
            Self::Served { key, access } => line.text("HIT").key(key)?.access(access),
            Self::Miss {
                key,
                size,
                access,
                uncounted,
            } => (line.text("MISS").key(key)?)
                .text_if(uncounted, " counted=false")
                .size_field(" size=", size)?
                .access(access),
            Self::Left { key, reason } => Ok(line.text("REMOVE").key(key)?.text(match reason {
                Reason::Evicted => " evicted=true",
                Reason::Expired => " reason=expired",
                Reason::Inactive => " reason=inactive",
                Reason::Purged => " reason=purged",
                Reason::Other => "",
            })),
            Self::Resynced => Ok(line.text("RESYNCED")),
            Self::InTransit { bytes } => Ok(line.text("TRANSIT ").number(bytes)),
            Self::Fallbacks { count } => Ok(line.text("FALLBACKS ").number(count)),
        });
        written.map_err(|error| error.in_event(true))
    }
}

impl Query<'_> {
    /// Appends the query and its LF to `out`, or nothing if an argument is not allowed.
    pub fn write(&self, out: &mut Vec<u8>) -> Result<(), Malformed> {
        whole_line(out, |line| match *self {
            Self::Hello {
                cache,
                create,
                mode,
            } => line.hello(cache, create, mode),
            Self::Feed { feeder, .. } if !is_valid_cache_name(feeder) => Err(Malformed::FEEDER),
            Self::Feed {
                cache,
                mode,
                feeder,
            } => Ok(line.hello(cache, true, mode)?.text(" feeder=").text(feeder)),
            Self::Evict { bytes, max, stored } => {
                let line = line
                    .text("EVICT ")
                    .number(bytes)
                    .text(" max=")
                    .number(max.into());
                Ok(line.text_if(stored, " stored=true"))
            }
            Self::Policy { spec, all } => line.text("POLICY").specs(spec, all),
            Self::Shadows { specs, all } => line.text("SHADOWS").specs(specs.iter(), all),
            Self::Explain { key } => line.text("EXPLAIN").key(key),
            Self::List { pattern, from } => {
                let line = line.text("LIST").key(pattern)?;
                Ok(line.number_field(" from=", Some(from.into())))
            }
            Self::Purge { pattern } => line.text("PURGE").key(pattern),
            Self::Unnamed { max } => Ok(line.text("UNNAMED ").number(max.into())),
            Self::Purges { max } => Ok(line.text("PURGES ").number(max.into())),
            Self::Stats => Ok(line.text("STATS")),
            Self::Caches => Ok(line.text("CACHES")),
            Self::Report => Ok(line.text("REPORT")),
            Self::Ping => Ok(line.text("PING")),
            Self::Save => Ok(line.text("SAVE")),
            Self::Forget { cache } => line.text("FORGET").cache(cache),
            Self::Limits(limits) => line.limits(limits),
            Self::Suspend { reason } => Ok(line
                .text("SUSPEND")
                .text_if(!reason.is_empty(), " ")
                .text(checked_reason(reason.as_bytes())?)),
            Self::Quit => Ok(line.text("QUIT")),
        })
    }
}

fn whole_line(
    out: &mut Vec<u8>,
    fill: impl for<'a> FnOnce(Line<'a>) -> Written<'a>,
) -> Result<(), Malformed> {
    let start = out.len();
    let error = match fill(Line(out)) {
        Ok(Line(out)) if out.len() - start <= MAX_LINE_BYTES => {
            out.push(b'\n');
            return Ok(());
        }
        Ok(_) => Malformed::TOO_LONG,
        Err(error) => error,
    };
    out.truncate(start);
    Err(error)
}

struct Line<'a>(&'a mut Vec<u8>);

impl<'a> Line<'a> {
    fn text(self, text: &str) -> Self {
        self.0.extend_from_slice(text.as_bytes());
        self
    }

    fn text_if(self, wanted: bool, text: &str) -> Self {
        if wanted { self.text(text) } else { self }
    }

    fn number(self, number: u64) -> Self {
        self.text(itoa::Buffer::new().format(number))
    }

    fn word(self, word: &[u8]) -> Written<'a> {
        if !is_valid_key(word) {
            return Err(Malformed::KEY);
        }
        self.0.extend_from_slice(word);
        Ok(self)
    }

    fn key(self, key: &[u8]) -> Written<'a> {
        self.text(" ").word(key)
    }

    fn admit(self, key: &[u8], size: u64, latency_ms: Option<f32>) -> Written<'a> {
        let line = self.text("ADMIT").key(key)?.size(size)?;
        match latency_ms {
            Some(ms) => line.text(" latency=").latency(ms),
            None => Ok(line),
        }
    }

    fn have(self, key: &[u8], size: u64, refs: Option<u32>) -> Written<'a> {
        let line = self.text("HAVE").key(key)?.size(size)?;
        Ok(line.number_field(" refs=", refs.map(u64::from)))
    }

    fn access(self, access: Access) -> Written<'a> {
        self.size_field(" bytes=", access.bytes)?
            .text_if(access.passes, " passes=true")
            .text_if(access.failed, " failed=true")
            .lifetime(access.lifetime)
    }

    fn lifetime(self, lifetime: Option<Lifetime>) -> Written<'a> {
        let Some(lifetime) = lifetime else {
            return Ok(self);
        };
        let unless_zero = |seconds: f32| (seconds != 0.0).then_some(seconds);
        self.seconds_field(" ttl=", Some(lifetime.ttl))?
            .seconds_field(" age=", unless_zero(lifetime.age))?
            .seconds_field(" grace=", unless_zero(lifetime.grace))?
            .seconds_field(" revalidate=", unless_zero(lifetime.revalidate))
    }

    fn limits(self, limits: Limits) -> Written<'a> {
        Ok(self
            .text("LIMITS")
            .number_field(" bytes=", limits.bytes)
            .number_field(" target=", limits.target)
            .number_field(" keys=", limits.keys)
            .number_field(" overhead=", limits.overhead.map(u64::from))
            .seconds_field(" inactive=", limits.inactive)?
            .number_field(" min_uses=", limits.min_uses.map(u64::from))
            .seconds_field(" evictions_per_second=", limits.evictions_per_second)?
            .number_field(
                " evictions_per_store=",
                limits.evictions_per_store.map(u64::from),
            )
            .text_if(limits.drops_expired, " drops_expired=true")
            .text_if(limits.passes_ranges, " passes_ranges=true")
            .text_if(limits.front, " front=true"))
    }

    fn number_field(self, name: &str, number: Option<u64>) -> Self {
        match number {
            Some(number) => self.text(name).number(number),
            None => self,
        }
    }

    fn size_field(self, name: &str, size: Option<u64>) -> Written<'a> {
        Ok(self.number_field(name, size.map(checked_size).transpose()?))
    }

    fn seconds_field(self, name: &str, seconds: Option<f32>) -> Written<'a> {
        if let Some(seconds) = seconds {
            // Writing to a vector cannot fail.
            let _ = write!(self.0, "{name}{}", checked_seconds(seconds)?);
        }
        Ok(self)
    }

    fn cache(self, name: &str) -> Written<'a> {
        if !is_valid_cache_name(name) {
            return Err(Malformed::NAME);
        }
        Ok(self.text(" ").text(name))
    }

    fn hello(self, cache: &str, create: bool, mode: Mode) -> Written<'a> {
        let line = self.text("HELLO ").number(VERSION).cache(cache)?;
        Ok(line
            .text_if(!create, " create=false")
            .text_if(mode == Mode::Watch, " mode=watch"))
    }

    fn size(self, size: u64) -> Written<'a> {
        Ok(self.text(" ").number(checked_size(size)?))
    }

    fn latency(self, ms: f32) -> Written<'a> {
        // Writing to a vector cannot fail.
        let _ = write!(self.0, "{}", checked_latency(ms)?);
        Ok(self)
    }

    fn specs<'s>(mut self, specs: impl IntoIterator<Item = &'s str>, all: bool) -> Written<'a> {
        for spec in specs {
            if !is_valid_key(spec.as_bytes()) || split_field(spec.as_bytes()).is_some() {
                return Err(Malformed::SPEC);
            }
            self = self.text(" ").text(spec);
        }
        Ok(self.text_if(all, " all=true"))
    }
}
