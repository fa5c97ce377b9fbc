//! Whether a reply may be stored, and for how long.

use serde::{Deserialize, Serialize};

use crate::trace::field;

/// A reply's caching rules. With the default, a replay stores the reply and keeps it fresh for
/// ever.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Caching {
    /// For how many seconds a copy is fresh.
    pub ttl_s: Option<f32>,
    /// For how many seconds after expiry a copy may be served while it is refreshed.
    pub grace_s: Option<f32>,
    /// No copy is stored.
    pub is_private: bool,
    /// The origin answers a conditional request for a stale copy with 304.
    pub revalidates: bool,
}

impl Caching {
    /// Reads a lifetime in `unit_ms`, or a `Cache-Control` header.
    pub fn parse(text: &[u8], unit_ms: f64) -> Option<Self> {
        match field::decimal(text) {
            Some(ttl) => Some(Self {
                ttl_s: Some((ttl * unit_ms / 1e3) as f32),
                ..Self::default()
            }),
            None => Self::from_header(text),
        }
    }

    /// None if the text has no directive of `Cache-Control`.
    pub fn from_header(text: &[u8]) -> Option<Self> {
        let (mut caching, mut shared_ttl_s, mut is_header) = (Self::default(), None, false);
        for directive in text.to_ascii_lowercase().split(|byte| *byte == b',') {
            // Squid logs a space in a header as %20.
            let directive = directive.strip_prefix(b"%20").unwrap_or(directive);
            let directive = directive.trim_ascii();
            let (name, value) = field::split_once(directive, b'=').unwrap_or((directive, b""));
            let seconds = field::integer(value).map(|seconds| seconds as f32);
            match name {
                b"max-age" => caching.ttl_s = seconds,
                b"s-maxage" => shared_ttl_s = seconds,
                b"stale-while-revalidate" => caching.grace_s = seconds,
                b"private" | b"no-store" | b"no-cache" => caching.is_private |= value.is_empty(),
                b"public" | b"immutable" | b"must-revalidate" | b"no-transform" => (),
                _ => continue,
            }
            is_header = true;
        }
        caching.ttl_s = shared_ttl_s.or(caching.ttl_s);
        is_header.then_some(caching)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_cache_goes_by_s_maxage_and_stores_nothing_private() {
        let read = |text: &str| {
            let caching = Caching::parse(text.as_bytes(), 1e3)?;
            Some((caching.ttl_s, caching.grace_s, caching.is_private))
        };
        assert_eq!(read("1.5"), Some((Some(1.5), None, false)));
        assert_eq!(
            read("S-Maxage=60,%20max-age=5, stale-while-revalidate=9"),
            Some((Some(60.0), Some(9.0), false))
        );
        assert_eq!(read("private, max-age=5"), Some((Some(5.0), None, true)));
        assert_eq!(read("no-cache=Set-Cookie"), Some((None, None, false)));
        assert_eq!(read("soon"), None);
    }
}
