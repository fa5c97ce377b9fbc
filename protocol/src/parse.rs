//! From a line to a request, without allocating.

use crate::words::{Words, latency, split_field, whole};
use crate::{
    Code, DEFAULT_VICTIMS, Event, MAX_LINE_BYTES, MAX_VICTIMS, Malformed, Mode, Query, Request,
    Specs, VERSION, is_valid_cache_name, is_valid_key,
};

impl<'a> Request<'a> {
    /// Parses one line, given without its LF. A blank line is `None`.
    ///
    /// A reader need not keep all of an overlong line: its first `MAX_LINE_BYTES + 2` bytes are
    /// refused in the same way.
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

/// A word that is too long for a verb comes back as it is, and matches none.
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

/// `None` if the verb is not an event's.
#[inline]
fn event<'a>(verb: &[u8], mut words: Words<'a>) -> Result<Option<Event<'a>>, Malformed> {
    let event = match verb {
        b"HIT" => return hit(words).map(Some),
        b"ADMIT" => return admit(words).map(Some),
        b"HAVE" => {
            let (key, size) = (words.key()?, words.size()?);
            let refs = only_field(words, b"refs", count)?;
            return Ok(Some(Event::Have { key, size, refs }));
        }
        b"REMOVE" => {
            let key = words.key()?;
            let evicted = only_field(words, b"evicted", flag)?.unwrap_or(false);
            return Ok(Some(Event::Remove { key, evicted }));
        }
        b"SIZE" => Event::Size {
            key: words.key()?,
            size: words.size()?,
        },
        b"LATENCY" => Event::Latency {
            key: words.key()?,
            latency_ms: latency(words.next().unwrap_or_default())?,
        },
        b"KEEP" => Event::Keep { key: words.key()? },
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
    let (mut bytes, mut is_counted) = (None, true);
    words.fields(|name, value| {
        match name {
            b"bytes" => bytes = Some(Words(value).size()?),
            b"counted" => is_counted = flag(value)?,
            _ => {}
        }
        Ok(())
    })?;
    Ok(match bytes {
        _ if !is_counted => Event::Touch { key },
        Some(bytes) => Event::MeasuredHit { key, bytes },
        None => Event::Hit { key },
    })
}

#[inline]
fn admit(mut words: Words<'_>) -> Result<Event<'_>, Malformed> {
    let (key, size) = (words.key()?, words.size()?);
    let (mut latency_ms, mut origin) = (None, None);
    words.fields(|name, value| {
        match name {
            b"latency" => latency_ms = Some(latency(value)?),
            // A host that is not known is no reason to lose the object.
            b"origin" => origin = Some(value).filter(|word| is_valid_key(word)),
            _ => {}
        }
        Ok(())
    })?;
    Ok(match origin {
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

fn query<'a>(verb: &[u8], mut words: Words<'a>) -> Result<Query<'a>, Malformed> {
    const UNKNOWN: Malformed = Malformed::new(
        Code::UnknownVerb,
        "events: ADMIT HIT SIZE LATENCY REMOVE KEEP RESYNC HAVE RESYNCED FALLBACKS; \
         queries: HELLO EVICT POLICY SHADOWS STATS EXPLAIN CACHES REPORT PING SAVE FORGET QUIT",
    );
    let query = match verb {
        b"EVICT" => return evict(words),
        b"HELLO" => return hello(words),
        b"POLICY" => return policy(words),
        b"SHADOWS" => return shadows(words),
        b"EXPLAIN" => Query::Explain { key: words.key()? },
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
