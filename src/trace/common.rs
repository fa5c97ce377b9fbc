//! The common and combined formats of Apache, nginx and varnishncsa:
//! `[vhost:port] client ident user [time zone] "request" status bytes`, and any more.

use super::field::{self, Malformed};
use super::record::{LeftOut, Record, Version};

pub fn parse(line: &[u8]) -> Result<Record, Malformed> {
    let missing = |what: &str| Malformed::expected(what, b"");
    let (before, rest) =
        field::split_once(line, b'"').ok_or_else(|| missing("the quoted request"))?;
    let (client, time_ms) = split_time(before).ok_or_else(|| missing("a time in brackets"))?;
    let (request, mut after) =
        split_request(rest).ok_or_else(|| missing("the status after the request"))?;
    let status = field::status(after.next().unwrap_or_default())?;
    let size = field::size(after.next().ok_or_else(|| missing("the size"))?)?;

    let (method, target) = field::split_once(request, b' ').unwrap_or((b"-", b""));
    let url = match memchr::memrchr(b' ', target) {
        Some(at)
            if target
                .get(at + 1..at + 6)
                .is_some_and(|word| word.eq_ignore_ascii_case(b"HTTP/")) =>
        {
            &target[..at]
        }
        _ => target,
    };
    let mut record = match virtual_host(client) {
        Some(host) => Record::new(&[host, url].concat(), size, Some(time_ms)),
        None => Record::new(url, size, Some(time_ms)),
    };
    record.version = Version::Unknown;
    record.query_stripped = url.ends_with(b"?");
    record.left_out = LeftOut::by_http_rules(method, status, false);
    Ok(record)
}

fn split_time(text: &[u8]) -> Option<(&[u8], u64)> {
    let text = text.trim_ascii_end().strip_suffix(b"]")?;
    let open = memchr::memrchr(b'[', text)?;
    let time = &text[open + 1..];
    let common =
        field::split_once(time, b' ').and_then(|(local, zone)| field::common_time_ms(local, zone));
    Some((&text[..open], common.or_else(|| field::iso_time_ms(time))?))
}

/// Not every server escapes quotes in a request, so it ends at the first that a status follows.
fn split_request(text: &[u8]) -> Option<(&[u8], impl Iterator<Item = &[u8]>)> {
    memchr::memchr_iter(b'"', text).find_map(|at| {
        let rest = &text[at + 1..];
        let status = rest
            .trim_ascii_start()
            .iter()
            .take(4)
            .take_while(|byte| !byte.is_ascii_whitespace());
        let is_status = match status.clone().count() {
            1 => status.eq(b"-"),
            3 => status.clone().all(u8::is_ascii_digit),
            _ => false,
        };
        (is_status && rest[0].is_ascii_whitespace()).then(|| (&text[..at], field::words(rest)))
    })
}

/// Apache's `vhost_combined` puts the site first, and the same path on two sites is two objects.
fn virtual_host(prefix: &[u8]) -> Option<&[u8]> {
    let mut words = field::words(prefix);
    let (host, client) = (words.next()?, words.next()?);
    let is_address = client.iter().any(|byte| matches!(byte, b'.' | b':'));
    // A comma marks a list of forwarded addresses instead.
    (words.count() == 2 && is_address && !host.ends_with(b",")).then_some(host)
}
