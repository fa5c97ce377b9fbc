//! The directives of squid.conf, with those of the files that it includes.

use std::path::Path;

use super::doctor::tail::tail;

/// The most files read for one pattern of an `include`.
const MAX_INCLUDES: usize = 256;

/// Names and values, in the order in which Squid reads them.
pub struct SquidConfig(Vec<(String, String)>);

impl SquidConfig {
    /// A relative `include` is resolved from `folder`. Nested includes are not followed.
    pub fn new(text: &str, folder: &Path) -> Self {
        let included = |pattern: &str| {
            let files = glob::glob(&folder.join(pattern).to_string_lossy()).into_iter();
            let files = files.flatten().flatten().take(MAX_INCLUDES);
            files
                .flat_map(|file| directives(&tail(&file)))
                .collect::<Vec<_>>()
        };
        let all = directives(text)
            .into_iter()
            .flat_map(|(name, value)| match &*name {
                "include" => value.split_whitespace().flat_map(included).collect(),
                _ => vec![(name, value)],
            });
        Self(all.collect())
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.0.iter().filter(move |(other, _)| other == name);
        named.map(|(_, value)| value.as_str())
    }

    pub fn last(&self, name: &str) -> Option<&str> {
        self.all(name).last()
    }
}

fn directives(text: &str) -> Vec<(String, String)> {
    let directive = |line: &str| {
        let code = line.split(" #").next()?.trim();
        let (name, value) = code.split_once(char::is_whitespace)?;
        Some((name.to_owned(), value.trim().to_owned()))
    };
    // A backslash continues a line.
    let text = text.replace("\\\r\n", "").replace("\\\n", "");
    text.split(['\n', '\r']).filter_map(directive).collect()
}
