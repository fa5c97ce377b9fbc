//! Parses a line into a request, without allocating.

use crate::words::{Words, checked_reason, latency, seconds, split_field, whole};
use crate::{
    Access, Code, DEFAULT_VICTIMS, Event, Fetch, Lifetime, Limits, MAX_LINE_BYTES, MAX_VICTIMS,
    Malformed, Mode, Query, Reason, Request, Specs, VERSION, is_valid_cache_name, is_valid_key,
};

impl<'a> Request<'a> {
    /// Parses one line, given without its LF. Returns `None` for a blank line.
    ///
    /// A reader need not buffer all of an overlong line: its first `MAX_LINE_BYTES + 2` bytes give
    /// the same error.
    #[inline]
    pub fn parse(line: &'a [u8]) -> Result<Option<Self>, Malformed> {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let mut words = Words(line);
        let Some(verb) = words.next() else {
            return Ok(None);
        };
        let mut buffer = [0; LONGEST_VERB];
        let verb = upper_case(verb, &mut buffer);
        let event = event(verb, words).transpose();
        if line.len() > MAX_LINE_BYTES {
            return Err(Malformed::TOO_LONG.in_event(event.is_some()));
        }
        match event {
            Some(Ok(event)) => Ok(Some(Self::Event(event))),
            Some(Err(error)) => Err(error.in_event(true)),
            None => query(verb, words).map(|query| Some(Self::Query(query))),
        }
    }
}

const LONGEST_VERB: usize = "FALLBACKS".len();

/// Converts a verb to upper case. A word longer than any verb is returned unchanged.
#[inline]
fn upper_case<'a>(verb: &'a [u8], buffer: &'a mut [u8; LONGEST_VERB]) -> &'a [u8] {
    if verb.len() > LONGEST_VERB || !verb.iter().any(u8::is_ascii_lowercase) {
        return verb;
    }
    let upper = &mut buffer[..verb.len()];
    upper.copy_from_slice(verb);
    upper.make_ascii_uppercase();
    upper
}

/// Parses an event. Returns `None` if `verb` is not an event's verb.
#[inline]
fn event<'a>(verb: &[u8], mut words: Words<'a>) -> Result<Option<Event<'a>>, Malformed> {
    let event = match verb {
        b"HIT" => return hit(words).map(Some),
        b"ADMIT" => return admit(words).map(Some),
        b"MISS" => return miss(words).map(Some),
        b"HAVE" => return have(words).map(Some),
        b"REMOVE" => return remove(words).map(Some),
        b"SIZE" => Event::Size {
            key: words.key()?,
            size: words.size()?,
        },
        b"LATENCY" => Event::Latency {
            key: words.key()?,
            latency_ms: latency(words.next().unwrap_or_default())?,
        },
        b"KEEP" => Event::Keep { key: words.key()? },
        b"NAME" => Event::Name {
            key: words.key()?,
            name: words.key()?,
        },
        b"FETCHING" => Event::Fetching {
            key: words.key()?,
            name: words.key()?,
        },
        b"READY" => Event::Ready {
            purge: words.whole().ok_or(COUNT)?,
        },
        b"PURGED" => Event::Purged { key: words.key()? },
        b"TRANSIT" => Event::InTransit {
            bytes: words.whole().ok_or(COUNT)?,
        },
        b"RESYNC" => Event::Resync,
        b"RESYNCED" => Event::Resynced,
        b"FALLBACKS" => Event::Fallbacks {
            count: words.whole().ok_or(COUNT)?,
        },
        _ => return Ok(None),
    };
    words.end(Some(event))
}

#[inline]
fn hit(mut words: Words<'_>) -> Result<Event<'_>, Malformed> {
    let key = words.key()?;
    let (mut access, mut is_counted) = (AccessFields::default(), true);
    words.fields(|name, value| match name {
        b"counted" => flag(value).map(|flag| is_counted = flag),
        _ => access.take(name, value),
    })?;
    Ok(match access.finish() {
        _ if !is_counted => Event::Touch { key },
        Access {
            bytes,
            passes: false,
            failed: false,
            lifetime: None,
        } => bytes.map_or(Event::Hit { key }, |bytes| Event::MeasuredHit {
            key,
            bytes,
        }),
        access => Event::Served { key, access },
    })
}

fn miss(mut words: Words<'_>) -> Result<Event<'_>, Malformed> {
    let key = words.key()?;
    let (mut access, mut size, mut uncounted) = (AccessFields::default(), None, false);
    words.fields(|name, value| match name {
        b"counted" => flag(value).map(|flag| uncounted = !flag),
        b"size" => Words(value).size().map(|it| size = Some(it)),
        _ => access.take(name, value),
    })?;
    let access = access.finish();
    Ok(Event::Miss {
        key,
        size,
        access,
        uncounted,
    })
}

#[inline]
fn admit(mut words: Words<'_>) -> Result<Event<'_>, Malformed> {
    let (key, size) = (words.key()?, words.size()?);
    let (mut latency_ms, mut origin) = (None, None);
    let (mut fetch, mut lifetime) = (Fetch::default(), LifetimeFields::default());
    words.fields(|name, value| {
        match name {
            b"latency" => latency_ms = Some(latency(value)?),
            // An invalid origin is ignored, so that the object is still admitted.
            b"origin" => origin = Some(value).filter(|word| is_valid_key(word)),
            b"bytes" => fetch.bytes = Some(Words(value).size()?),
            b"revalidated" => fetch.revalidated = flag(value)?,
            b"counted" => fetch.uncounted = !flag(value)?,
            b"background" => fetch.background = flag(value)?,
            _ => lifetime.take(name, value)?,
        }
        Ok(())
    })?;
    fetch.lifetime = lifetime.finish();
    Ok(match origin {
        _ if fetch != Fetch::default() => Event::Fetched {
            key,
            size,
            latency_ms,
            origin,
            fetch,
        },
        Some(origin) => Event::AdmitFrom {
            key,
            size,
            latency_ms,
            origin,
        },
        None => Event::Admit {
            key,
            size,
            latency_ms,
        },
    })
}

fn have(mut words: Words<'_>) -> Result<Event<'_>, Malformed> {
    let (key, size) = (words.key()?, words.size()?);
    let (mut refs, mut lifetime) = (None, LifetimeFields::default());
    words.fields(|name, value| match name {
        b"refs" => count(value).map(|count| refs = Some(count)),
        _ => lifetime.take(name, value),
    })?;
    Ok(match lifetime.finish() {
        Some(lifetime) => Event::HaveUntil {
            key,
            size,
            refs,
            lifetime,
        },
        None => Event::Have { key, size, refs },
    })
}

fn remove(mut words: Words<'_>) -> Result<Event<'_>, Malformed> {
    let key = words.key()?;
    let evicted = only_field(words, b"evicted", flag)?.unwrap_or(false);
    let reason = only_field(words, b"reason", |value| match value {
        b"expired" => Ok(Reason::Expired),
        b"inactive" => Ok(Reason::Inactive),
        b"purged" => Ok(Reason::Purged),
        _ => Err(Malformed::syntax("reason is expired, inactive or purged")),
    })?;
    Ok(match reason {
        Some(reason) if !evicted => Event::Left { key, reason },
        _ => Event::Remove { key, evicted },
    })
}

#[derive(Default)]
struct LifetimeFields {
    lifetime: Lifetime,
    has_ttl: bool,
}

impl LifetimeFields {
    /// Records a lifetime field, and ignores any other.
    #[inline]
    fn take(&mut self, name: &[u8], value: &[u8]) -> Result<(), Malformed> {
        match name {
            b"ttl" => (self.lifetime.ttl, self.has_ttl) = (seconds(value)?, true),
            b"age" => self.lifetime.age = seconds(value)?,
            b"grace" => self.lifetime.grace = seconds(value)?,
            b"revalidate" => self.lifetime.revalidate = seconds(value)?,
            _ => {}
        }
        Ok(())
    }

    #[inline]
    fn finish(self) -> Option<Lifetime> {
        self.has_ttl.then_some(self.lifetime)
    }
}

#[derive(Default)]
struct AccessFields {
    access: Access,
    lifetime: LifetimeFields,
}

impl AccessFields {
    #[inline]
    fn take(&mut self, name: &[u8], value: &[u8]) -> Result<(), Malformed> {
        match name {
            b"bytes" => self.access.bytes = Some(Words(value).size()?),
            b"passes" => self.access.passes = flag(value)?,
            b"failed" => self.access.failed = flag(value)?,
            _ => self.lifetime.take(name, value)?,
        }
        Ok(())
    }

    #[inline]
    fn finish(self) -> Access {
        Access {
            lifetime: self.lifetime.finish(),
            ..self.access
        }
    }
}

fn query<'a>(verb: &[u8], mut words: Words<'a>) -> Result<Query<'a>, Malformed> {
    const UNKNOWN: Malformed = Malformed::new(
        Code::UnknownVerb,
        "events: ADMIT HIT MISS SIZE LATENCY REMOVE KEEP RESYNC HAVE RESYNCED FALLBACKS TRANSIT \
         NAME FETCHING READY PURGED; \
         queries: HELLO LIMITS SUSPEND EVICT POLICY SHADOWS STATS EXPLAIN CACHES REPORT PING \
         SAVE FORGET LIST PURGE UNNAMED PURGES QUIT",
    );
    let query = match verb {
        b"EVICT" => return evict(words),
        b"HELLO" => return hello(words),
        b"LIMITS" => return limits(words),
        b"SUSPEND" => {
            let reason = checked_reason(words.rest())?.trim_end();
            return Ok(Query::Suspend { reason });
        }
        b"POLICY" => return policy(words),
        b"SHADOWS" => return shadows(words),
        b"EXPLAIN" => Query::Explain { key: words.key()? },
        b"LIST" => {
            let pattern = words.key()?;
            let from = only_field(words, b"from", count)?.unwrap_or(0);
            return Ok(Query::List { pattern, from });
        }
        b"PURGE" => Query::Purge {
            pattern: words.key()?,
        },
        b"UNNAMED" => Query::Unnamed {
            max: count(words.next().unwrap_or_default())?,
        },
        b"PURGES" => Query::Purges {
            max: count(words.next().unwrap_or_default())?,
        },
        b"STATS" => Query::Stats,
        b"CACHES" => Query::Caches,
        b"REPORT" => Query::Report,
        b"PING" => Query::Ping,
        b"SAVE" => Query::Save,
        b"FORGET" => Query::Forget {
            cache: cache_name(&mut words)?,
        },
        b"QUIT" => Query::Quit,
        _ => return Err(UNKNOWN),
    };
    words.end(query)
}

fn evict(mut words: Words<'_>) -> Result<Query<'_>, Malformed> {
    const BYTES: Malformed = Malformed::new(
        Code::BadSize,
        "EVICT takes a whole number of bytes below 2^64",
    );
    let bytes = words.whole().ok_or(BYTES)?;
    let (mut max, mut stored) = (DEFAULT_VICTIMS, false);
    words.fields(|name, value| {
        match name {
            b"max" => max = count(value)?.min(MAX_VICTIMS),
            b"stored" => stored = flag(value)?,
            _ => {}
        }
        Ok(())
    })?;
    Ok(Query::Evict { bytes, max, stored })
}

fn limits(words: Words<'_>) -> Result<Query<'_>, Malformed> {
    const BYTES: Malformed = Malformed::new(Code::BadSize, "a limit is a whole number below 2^64");
    let mut limits = Limits::default();
    words.fields(|name, value| {
        match name {
            b"bytes" => limits.bytes = Some(whole(value).ok_or(BYTES)?),
            b"target" => limits.target = Some(whole(value).ok_or(BYTES)?),
            b"keys" => limits.keys = Some(whole(value).ok_or(COUNT)?),
            b"overhead" => limits.overhead = Some(count(value)?),
            b"inactive" => limits.inactive = Some(seconds(value)?),
            b"min_uses" => limits.min_uses = Some(count(value)?),
            b"evictions_per_second" => limits.evictions_per_second = Some(seconds(value)?),
            b"evictions_per_store" => limits.evictions_per_store = Some(count(value)?),
            b"drops_expired" => limits.drops_expired = flag(value)?,
            b"passes_ranges" => limits.passes_ranges = flag(value)?,
            b"front" => limits.front = flag(value)?,
            _ => {}
        }
        Ok(())
    })?;
    Ok(Query::Limits(limits))
}

fn hello(mut words: Words<'_>) -> Result<Query<'_>, Malformed> {
    if words.whole() != Some(VERSION) {
        return Err(Malformed::new(
            Code::BadVersion,
            "this is version 1: say HELLO 1 cache",
        ));
    }
    let cache = cache_name(&mut words)?;
    let create = only_field(words, b"create", flag)?.unwrap_or(true);
    let mode = only_field(words, b"mode", |value| match value {
        b"govern" => Ok(Mode::Govern),
        b"watch" => Ok(Mode::Watch),
        _ => Err(Malformed::syntax("mode is govern or watch")),
    })?;
    let mode = mode.unwrap_or_default();
    let feeder = only_field(words, b"feeder", |value| {
        name(value).ok_or(Malformed::FEEDER)
    })?;
    Ok(match feeder {
        Some(feeder) if create => Query::Feed {
            cache,
            mode,
            feeder,
        },
        _ => Query::Hello {
            cache,
            create,
            mode,
        },
    })
}

fn cache_name<'a>(words: &mut Words<'a>) -> Result<&'a str, Malformed> {
    words.next().and_then(name).ok_or(Malformed::NAME)
}

fn name(word: &[u8]) -> Option<&str> {
    str::from_utf8(word)
        .ok()
        .filter(|name| is_valid_cache_name(name))
}

fn policy(mut words: Words<'_>) -> Result<Query<'_>, Malformed> {
    let mut after_spec = words;
    let spec = match after_spec.next() {
        Some(word) if split_field(word).is_none() => {
            words = after_spec;
            Some(str::from_utf8(word).map_err(|_| Malformed::SPEC)?)
        }
        _ => None,
    };
    let all = only_field(words, b"all", flag)?.unwrap_or(false);
    Ok(Query::Policy { spec, all })
}

fn shadows(mut words: Words<'_>) -> Result<Query<'_>, Malformed> {
    let line = words.rest();
    let mut fields = words;
    while words.next().is_some_and(|word| split_field(word).is_none()) {
        fields = words;
    }
    let specs =
        str::from_utf8(&line[..line.len() - fields.0.len()]).map_err(|_| Malformed::SPEC)?;
    let all = only_field(fields, b"all", flag)?.unwrap_or(false);
    Ok(Query::Shadows {
        specs: Specs(specs),
        all,
    })
}

/// The value of the field called `wanted`. Other fields are ignored.
#[inline]
fn only_field<'a, T>(
    words: Words<'a>,
    wanted: &[u8],
    read: impl Fn(&'a [u8]) -> Result<T, Malformed>,
) -> Result<Option<T>, Malformed> {
    let mut found = None;
    words.fields(|name, value| {
        if name == wanted {
            found = Some(read(value)?);
        }
        Ok(())
    })?;
    Ok(found)
}

const COUNT: Malformed = Malformed::syntax("a count is a whole number below 2^64");

fn count(value: &[u8]) -> Result<u32, Malformed> {
    Ok(whole(value).ok_or(COUNT)?.try_into().unwrap_or(u32::MAX))
}

fn flag(value: &[u8]) -> Result<bool, Malformed> {
    match value {
        b"true" => Ok(true),
        b"false" => Ok(false),
        _ => Err(Malformed::syntax("a flag is true or false")),
    }
}
