//! What a proxy says that it did with a request, in the words of any proxy or CDN.

use super::field;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Handling {
    /// Served the copy that it had, perhaps after asking the origin.
    Hit,
    Miss,
    /// Had a copy, and the origin sent a newer one.
    Modified,
    /// Fetched a reply that it would not store.
    Bypassed,
    /// Made the reply up itself.
    Own,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CacheStatus {
    pub handling: Option<Handling>,
    pub aborted: bool,
}

impl CacheStatus {
    /// Reads `HIT`, `TCP_MISS_ABORTED:HIER_DIRECT`, `RefreshHit from cloudfront` and their kin.
    #[inline]
    pub fn of(text: &[u8]) -> Self {
        let only = |handling| Self {
            handling: Some(handling),
            aborted: false,
        };
        match text {
            b"TCP_HIT" | b"TCP_MEM_HIT" | b"TCP_REFRESH_UNMODIFIED" => only(Handling::Hit),
            b"HIT" | b"hit" | b"true" | b"1" => only(Handling::Hit),
            b"TCP_MISS" | b"MISS" | b"miss" | b"false" | b"0" => only(Handling::Miss),
            // In lower case this is how others say that they do not know.
            b"NONE" => only(Handling::Own),
            _ => Self::by_tags(text),
        }
    }

    fn by_tags(text: &[u8]) -> Self {
        // Of a chain of caches, the last is the one that wrote the log.
        let last = text.rsplit(|byte| *byte == b',').next().unwrap_or(text);
        let own = last.split(|byte| *byte == b':').next().unwrap_or(last);
        let tags = own
            .split(|byte| !byte.is_ascii_alphanumeric())
            .take_while(|tag| !tag.eq_ignore_ascii_case(b"from"));
        let [mut hit, mut miss, mut bypassed, mut own] = [false; 4];
        let [mut refresh, mut old, mut client, mut aborted] = [false; 4];
        for tag in tags {
            let mut buffer = [0; 16];
            let Some(lower) = buffer.get_mut(..tag.len()) else {
                continue;
            };
            lower.copy_from_slice(tag);
            lower.make_ascii_lowercase();
            *match &*lower {
                b"hit" | b"unmodified" | b"stale" | b"updating" | b"revalidated" => &mut hit,
                b"refreshhit" | b"originshieldhit" => &mut hit,
                b"miss" | b"modified" | b"expired" | b"hitmiss" => &mut miss,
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
        let readings = [
            (bypassed, Handling::Bypassed),
            // Squid 2 wrote TCP_REFRESH_MISS for TCP_REFRESH_MODIFIED.
            (miss && refresh && !client, Handling::Modified),
            (miss, Handling::Miss),
            (hit || (refresh && old), Handling::Hit),
            (text.eq_ignore_ascii_case(b"<CACHE>"), Handling::Hit),
            (own, Handling::Own),
        ];
        Self {
            handling: readings.iter().find(|(is, _)| *is).map(|(_, how)| *how),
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
                "hit|STALE|TCP_REFRESH_UNMODIFIED|TCP_REFRESH_FAIL_OLD",
            ),
            (
                Some(Hit),
                "TCP_MEM_HIT:HIER_NONE|MISS, HIT|HIT-CLUSTER|<CACHE>",
            ),
            (
                Some(Miss),
                "EXPIRED|Miss from hit.example|TCP_CLIENT_REFRESH_MISS",
            ),
            (Some(Modified), "TCP_REFRESH_MODIFIED|TCP_REFRESH_MISS"),
            (Some(Bypassed), "BYPASS|hit-for-pass|dynamic"),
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
