//! Derives a line's skeleton: its format string with every field unnamed, as `$_ [$_] "$_"`.

use std::collections::BTreeMap;

use crate::trace::field;
use crate::trace::field::cache_status::CacheStatus;
use crate::trace::field::role;
use crate::trace::field::time;
use crate::trace::parse::dialect::{GAP, PHRASE, is_in_name};

/// Fills each gap of `format` with the commonest skeleton found there. Each entry of `lines` has
/// the text in each gap, followed by the rest of the line.
pub fn typical(format: &str, lines: &[Vec<&[u8]>]) -> String {
    let parts = format.trim_end_matches(GAP).split(GAP);
    let last = parts.clone().count() - 1;
    let mut text = String::new();
    for (gap, part) in parts.enumerate() {
        let mut counts = BTreeMap::<_, usize>::new();
        for gaps in lines {
            *counts.entry(skeleton(gaps[gap])).or_default() += 1;
        }
        let commonest = counts.iter().max_by_key(|(_, count)| **count);
        let mut usual = commonest.map_or("", |(skeleton, _)| skeleton);
        text += part;
        // An unquoted user agent varies the number of fields, so keep the prefix that 60% of the
        // lines share.
        let whole = usual.len();
        let sharing = |start: &str| -> usize {
            let sharing = counts.iter().filter(|(other, _)| other.starts_with(start));
            sharing.map(|(_, count)| count).sum()
        };
        while gap == last && sharing(usual) * 5 < lines.len() * 3 {
            usual = usual.rsplit_once(' ').map_or("", |(start, _)| start);
        }
        text += usual;
        if gap == last && (usual.len() < whole || counts.len() > 1) && !usual.ends_with(PHRASE) {
            text += GAP;
        }
    }
    text
}

fn skeleton(mut text: &[u8]) -> String {
    let mut skeleton = String::new();
    while !text.is_empty() {
        let rest = text.trim_ascii_start();
        text = if rest.len() < text.len() {
            skeleton.push(' ');
            rest
        } else if let Some(rest) = after_phrase(text) {
            skeleton.push('$');
            skeleton.push_str(PHRASE);
            rest
        } else {
            value(label(text, &mut skeleton), &mut skeleton)
        };
    }
    skeleton
}

/// What follows a cache status in plain words without quotes, such as `cache miss: no entity`.
fn after_phrase(text: &[u8]) -> Option<&[u8]> {
    let is_plain = |word: &&[u8]| {
        let letters = word.strip_suffix(b":").unwrap_or(word);
        !letters.is_empty() && letters.iter().all(u8::is_ascii_lowercase)
    };
    let words = text.split(|byte| *byte == b' ').take_while(is_plain);
    // Require the word "cache", or `https hit` would be one phrase.
    words.clone().find(|word| *word == b"cache")?;
    let (phrase, rest) = text.split_at(words.map(|word| word.len() + 1).sum::<usize>() - 1);
    CacheStatus::of(phrase).handling.map(|_| rest)
}

/// Copies a leading label to `skeleton`, and returns the rest. A label is `name=`, or `name:` with
/// a known name.
fn label<'a>(text: &'a [u8], skeleton: &mut String) -> &'a [u8] {
    let letters = text.iter().take_while(|byte| is_in_label(**byte));
    let (name, rest) = text.split_at(letters.count());
    let name = field::lossy(name);
    match rest {
        _ if !name.starts_with(char::is_alphabetic) || name.contains(GAP) => text,
        [b':', b'/', b'/', ..] => text,
        [mark @ (b'=' | b':'), rest @ ..] if *mark == b'=' || !role::meanings(&name).is_empty() => {
            skeleton.push_str(&name);
            skeleton.push(char::from(*mark));
            rest
        }
        _ => text,
    }
}

pub fn is_in_label(byte: u8) -> bool {
    is_in_name(char::from(byte)) || matches!(byte, b'-' | b'.')
}

/// Takes one value off the text, and returns the rest.
fn value<'a>(text: &'a [u8], skeleton: &mut String) -> &'a [u8] {
    let ends_at = |at: usize| text.get(at).is_none_or(u8::is_ascii_whitespace);
    let closed_by = |close: u8| {
        let mut ends = (1..text.len()).filter(|at| text[*at] == close && text[at - 1] != b'\\');
        ends.find(|at| ends_at(at + 1))
    };
    let enclosed = match text.first() {
        Some(b'"') => closed_by(b'"').map(|end| (end, "\"$_\"".into())),
        Some(b'[') => closed_by(b']').map(|end| (end, "[$_]".into())),
        // The headers that HAProxy captured.
        Some(b'{') => closed_by(b'}').map(|end| {
            let count = text[..end].split(|byte| *byte == b'|').count();
            (end, format!("{{{}}}", vec!["$_"; count].join("|")))
        }),
        _ => None,
    };
    if let Some((end, part)) = enclosed {
        skeleton.push_str(&part);
        return &text[end + 1..];
    }
    if let Some((_, length)) = time::leading_date(text).filter(|(_, length)| ends_at(*length)) {
        skeleton.push_str("$time");
        return &text[length..];
    }
    // A list, `a, b : c`, is one value.
    let in_list = |at: usize| {
        at < text.len()
            && (text[..at].ends_with(b",")
                || text[at..].starts_with(b" : ")
                || text[..at].ends_with(b" :"))
    };
    let end = (0..=text.len()).find(|at| ends_at(*at) && !in_list(*at));
    let (word, rest) = text.split_at(end.unwrap_or(text.len()));
    let is_squids_result = field::split_once(word, b'/').is_some_and(|(result, status)| {
        CacheStatus::of(result).handling.is_some() && field::status(status).is_ok()
    });
    skeleton.push_str(if is_squids_result { "$_/$_" } else { "$_" });
    rest
}
