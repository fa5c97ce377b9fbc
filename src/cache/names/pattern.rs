//! The patterns of `evictd ls` and `evictd purge`.

use std::iter;

use evictd_protocol::{cut_prefix, escape_name};

/// Matches a whole name. `*` stands for any text, and no other character is special.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    /// The texts between the stars. A pattern without a star has one.
    parts: Vec<String>,
}

impl Pattern {
    pub fn new(pattern: &[u8]) -> Self {
        let parts = pattern.split(|&byte| byte == b'*');
        Self {
            parts: parts.map(escape_name).collect(),
        }
    }

    pub fn is_everything(&self) -> bool {
        self.parts.len() > 1 && self.parts.iter().all(String::is_empty)
    }

    /// A slice of nginx's also matches the patterns of its whole file. For a name that was cut, the
    /// pattern's ending counts as matched, because a purge must rather delete too much than too little.
    pub fn matches(&self, name: &str) -> bool {
        match cut_prefix(name) {
            Some(kept) => self.parts[0].starts_with(kept) || self.matches_start(kept),
            None => (iter::once(name).chain(file_of_slice(name))).any(|it| self.matches_whole(it)),
        }
    }

    fn matches_whole(&self, name: &str) -> bool {
        match &self.parts[..] {
            [_, .., last] => name
                .strip_suffix(last)
                .is_some_and(|it| self.matches_start(it)),
            _ => name == self.parts[0],
        }
    }

    /// Whether `text` matches the pattern up to its last star.
    fn matches_start(&self, text: &str) -> bool {
        let [first, middle @ .., _] = &self.parts[..] else {
            return false;
        };
        // Taking the first occurrence of each part leaves the most room for the later parts.
        let rest = text.strip_prefix(first).and_then(|rest| {
            (middle.iter()).try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))
        });
        rest.is_some()
    }
}

/// For a name that ends in nginx's `$slice_range`, `bytes=FIRST-LAST`: the name without it, and that
/// name without a separator that the cache key may have before the range.
fn file_of_slice(name: &str) -> impl Iterator<Item = &str> {
    let is_digit = |it: char| it.is_ascii_digit();
    let first = name.trim_end_matches(is_digit).strip_suffix('-');
    let file = first.and_then(|it| it.trim_end_matches(is_digit).strip_suffix("bytes="));
    let bare = file.and_then(|it| (it.strip_suffix(['|', ':'])).or(it.strip_suffix(r"\x20")));
    file.into_iter().chain(bare)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_whole_names_their_slices_and_the_start_of_cut_names() {
        let long = format!("a.test/{}.jpg", "x".repeat(3000));
        for (pattern, name, expected) in [
            ("a.test/x", "a.test/x", true),
            ("a.test/x", "a.test/xy", false),
            ("a.test/?", "a.test/x", false),
            ("a.test/*", "a.test/x/y", true),
            ("a.test/*", "www.a.test/x", false),
            ("*/x/*.jpg", "a.test/x/y/z.jpg", true),
            ("*/x/*/x/*", "a.test/x/y", false),
            ("ab*ba", "aba", false),
            ("a b*", "a b\n", true),
            ("*.iso", "/a.isobytes=0-1023", true),
            ("/a.iso", "/a.iso bytes=1024-2047", true),
            ("/a.is", "/a.isobytes=0-1023", false),
            ("a.test/*", &long, true),
            ("a.test/*.jpg", &long, true),
            (&long, &long, true),
            ("a.test/x", &long, false),
            ("b.test/*", &long, false),
            ("*b.test/*", &long, false),
        ] {
            let matches = Pattern::new(pattern.as_bytes()).matches(&escape_name(name.as_bytes()));
            assert_eq!(matches, expected, "{pattern} and {name}");
        }
        let is_everything = |it: &str| Pattern::new(it.as_bytes()).is_everything();
        assert_eq!(
            ["*", "**", "*a", ""].map(is_everything),
            [true, true, false, false]
        );
    }
}
