//! Parses the cache statuses of proxies and CDNs.

use crate::trace::field;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Handling {
    /// Served a fresh copy.
    Hit,
    /// Served a stale copy, and either refreshed it in the background or failed to reach the
    /// origin.
    Stale,
    /// Served a stale copy while another request refreshed it.
    Updating,
    /// Served a stale copy that the origin had confirmed.
    Revalidated,
    Miss,
    /// Had a stale copy, and fetched the object again.
    Expired,
    /// Had a stale copy, and the origin answered its revalidation with a new version.
    Modified,
    /// Went to the origin without regard to any copy.
    Bypassed,
    /// Generated the reply itself, such as an error page.
    Own,
}

impl Handling {
    pub const ALL: [Self; 9] = [
        Self::Hit,
        Self::Stale,
        Self::Updating,
        Self::Revalidated,
        Self::Miss,
        Self::Expired,
        Self::Modified,
        Self::Bypassed,
        Self::Own,
    ];

    /// Whether the client got the copy that the proxy had.
    pub fn is_from_cache(self) -> bool {
        matches!(
            self,
            Self::Hit | Self::Stale | Self::Updating | Self::Revalidated
        )
    }
}

/// The proxy that uses a status word. It identifies the proxy that wrote a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Vocabulary {
    #[default]
    Other,
    /// `hit` or `miss` in a spelling that is neither nginx's nor Varnish's.
    Plain,
    Nginx,
    Varnish,
    Squid,
    /// Squid's word for a hit in memory.
    SquidMemory,
    /// Squid's word for a hit on disk.
    SquidDisk,
}

impl Vocabulary {
    pub const COUNT: usize = Self::SquidDisk as usize + 1;
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CacheStatus {
    pub handling: Option<Handling>,
    pub vocabulary: Vocabulary,
    pub aborted: bool,
}

impl CacheStatus {
    /// Parses statuses such as `HIT`, `TCP_MISS_ABORTED:HIER_DIRECT` and `RefreshHit from
    /// cloudfront`.
    #[inline]
    pub fn of(text: &[u8]) -> Self {
        let (handling, vocabulary) = match text {
            b"TCP_HIT" => (Handling::Hit, Vocabulary::SquidDisk),
            b"TCP_MEM_HIT" => (Handling::Hit, Vocabulary::SquidMemory),
            b"TCP_MISS" => (Handling::Miss, Vocabulary::Squid),
            b"TCP_REFRESH_UNMODIFIED" => (Handling::Revalidated, Vocabulary::Squid),
            b"HIT" => (Handling::Hit, Vocabulary::Nginx),
            b"MISS" => (Handling::Miss, Vocabulary::Nginx),
            b"hit" => (Handling::Hit, Vocabulary::Varnish),
            b"miss" => (Handling::Miss, Vocabulary::Varnish),
            b"true" | b"1" => (Handling::Hit, Vocabulary::Other),
            b"false" | b"0" => (Handling::Miss, Vocabulary::Other),
            // Only in upper case: other programs write `none` for an unknown status.
            b"NONE" => (Handling::Own, Vocabulary::Squid),
            _ => return Self::by_tags(text),
        };
        Self {
            handling: Some(handling),
            vocabulary,
            aborted: false,
        }
    }

    fn by_tags(text: &[u8]) -> Self {
        // Of a chain of caches, the last is the one that wrote the log.
        let last = text.rsplit(|byte| *byte == b',').next().unwrap_or(text);
        let word = last.split(|byte| *byte == b':').next().unwrap_or(last);
        let tags = word
            .split(|byte| !byte.is_ascii_alphanumeric())
            .take_while(|tag| !tag.eq_ignore_ascii_case(b"from"));
        let letters = || text.iter().filter(|byte| byte.is_ascii_alphanumeric());
        let is_plain = [&b"hit"[..], b"miss"].iter().any(|plain| {
            letters()
                .map(u8::to_ascii_lowercase)
                .eq(plain.iter().copied())
        });
        let [mut hit, mut miss, mut bypassed, mut own] = [false; 4];
        let [mut stale, mut updating, mut revalidated, mut expired] = [false; 4];
        let [mut refresh, mut old, mut client, mut aborted] = [false; 4];
        for tag in tags {
            let mut buffer = [0; 16];
            let Some(lower) = buffer.get_mut(..tag.len()) else {
                continue;
            };
            lower.copy_from_slice(tag);
            lower.make_ascii_lowercase();
            *match &*lower {
                b"hit" | b"originshieldhit" => &mut hit,
                b"stale" => &mut stale,
                b"updating" => &mut updating,
                b"unmodified" | b"revalidated" | b"refreshhit" => &mut revalidated,
                b"miss" | b"modified" | b"hitmiss" => &mut miss,
                b"expired" => &mut expired,
                b"pass" | b"hitpass" | b"bypass" | b"pipe" | b"dynamic" => &mut bypassed,
                b"tcp" | b"udp" | b"tag" | b"err" | b"synth" => &mut own,
                b"none" if text.contains(&b'_') => &mut own,
                b"aborted" | b"abort" | b"timedout" | b"error" => &mut aborted,
                b"refresh" => &mut refresh,
                b"old" => &mut old,
                b"client" => &mut client,
                _ => continue,
            } = true;
        }
        let candidates = [
            (bypassed || (miss && client && refresh), Handling::Bypassed),
            // Squid 2 wrote TCP_REFRESH_MISS for TCP_REFRESH_MODIFIED, and _HIT for _UNMODIFIED.
            (miss && refresh, Handling::Modified),
            (expired, Handling::Expired),
            (miss, Handling::Miss),
            (stale || (refresh && old), Handling::Stale),
            (updating, Handling::Updating),
            (revalidated || (refresh && hit), Handling::Revalidated),
            (hit || text.eq_ignore_ascii_case(b"<CACHE>"), Handling::Hit),
            (own, Handling::Own),
        ];
        Self {
            handling: candidates.iter().find(|(is, _)| *is).map(|(_, how)| *how),
            vocabulary: match word {
                b"EXPIRED" | b"STALE" | b"UPDATING" | b"REVALIDATED" | b"BYPASS" => {
                    Vocabulary::Nginx
                }
                b"pass" | b"pipe" | b"hitmiss" | b"hitpass" => Vocabulary::Varnish,
                b"TCP_HIT" => Vocabulary::SquidDisk,
                b"TCP_MEM_HIT" => Vocabulary::SquidMemory,
                _ if word.starts_with(b"TCP_") => Vocabulary::Squid,
                _ if is_plain => Vocabulary::Plain,
                _ => Vocabulary::Other,
            },
            aborted,
        }
    }
}

/// Whether flags say that the body was cut short: Apache's `%X`, Envoy's response flags, or
/// HAProxy's termination state.
pub fn flags_say_aborted(text: &[u8]) -> bool {
    let is_envoys = |flag: &[u8]| field::words(b"DC DR UC UR UT SI").any(|known| known == flag);
    matches!(text, b"X" | [b'A'..=b'z', b'D' | b'L', _, _])
        || text.split(|byte| *byte == b',').any(is_envoys)
}

#[cfg(test)]
mod tests {
    use super::Handling::*;
    use super::*;

    #[test]
    fn the_words_of_each_proxy_mean_the_same() {
        for (handling, texts) in [
            (
                Some(Hit),
                "hit|TCP_MEM_HIT:HIER_NONE|MISS, HIT|HIT-CLUSTER|<CACHE>",
            ),
            (Some(Stale), "STALE|HIT-STALE|TCP_REFRESH_FAIL_OLD"),
            (Some(Updating), "UPDATING"),
            (
                Some(Revalidated),
                "REVALIDATED|TCP_REFRESH_UNMODIFIED|TCP_REFRESH_HIT|RefreshHit",
            ),
            (Some(Miss), "Miss from hit.example|TCP_SWAPFAIL_MISS"),
            (Some(Expired), "EXPIRED"),
            (Some(Modified), "TCP_REFRESH_MODIFIED|TCP_REFRESH_MISS"),
            (
                Some(Bypassed),
                "BYPASS|hit-for-pass|dynamic|TCP_CLIENT_REFRESH_MISS",
            ),
            (Some(Own), "NONE|NONE_NONE|TAG_NONE|TCP_DENIED|synth"),
            (None, "-||none|unknown|app-old-1|white"),
        ] {
            for text in texts.split('|') {
                let status = CacheStatus::of(text.as_bytes());
                assert_eq!(
                    (status.handling, status.aborted),
                    (handling, false),
                    "{text}"
                );
            }
        }
        assert!(CacheStatus::of(b"TCP_HIT_ABORTED:HIER_NONE").aborted);
    }
}
