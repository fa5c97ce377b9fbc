//! The offsets of the fields that the plugin reads in a build of Squid, as `name = value` lines.
//!
//! Values are offsets in bytes, except for those that are named as bits, tags, methods or the
//! freshness lead. In a name, `entry` is `StoreEntry`, `mem` is `MemObject`, `request` is
//! `HttpRequest`, `disk` is `Store::Disk`, `config` is `SquidConfig`, `transaction` is
//! `ClientHttpRequest` and `record` is `AccessLogEntry`.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

/// An upper bound, in bytes, on the size of every Squid class that the plugin reads.
pub const MAX_OFFSET: usize = 4096;
/// The most bytes read of a layout file.
const MAX_FILE_BYTES: u64 = 64 << 10;

/// The build that a layout file applies to. A distribution's package revision is ignored.
#[derive(Clone, Debug, PartialEq)]
pub struct Build {
    pub version: String,
    pub openssl: bool,
}

impl fmt::Display for Build {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flavour = if self.openssl { " with OpenSSL" } else { "" };
        write!(f, "Squid {}{flavour}", self.version)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout(BTreeMap<String, usize>);

impl Layout {
    /// The operator's layout, if there is one and it is for `build`.
    pub fn installed(path: &Path, build: &Build) -> Result<Option<Self>, String> {
        let place = path.display();
        let mut text = String::new();
        match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_string(&mut text))
        {
            Ok(_) => Self::parse_for(&text, build).map_err(|why| format!("{place}: {why}")),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(format!("cannot read {place}: {error}")),
        }
    }

    fn parse_for(text: &str, build: &Build) -> Result<Option<Self>, String> {
        let mut fields = BTreeMap::new();
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if !line.is_empty() && !line.starts_with('#') {
                let (name, value) = line
                    .split_once('=')
                    .ok_or(format!("line {number} is not name = value"))?;
                fields.insert(name.trim(), value.trim());
            }
        }
        let version = fields.remove("version").ok_or("version is missing")?;
        let layout = Self::from_fields(fields)?;
        let is_for_build =
            version == build.version && layout.get("openssl")? == usize::from(build.openssl);
        Ok(is_for_build.then_some(layout))
    }

    /// Reads what `Display` writes.
    pub fn parse(words: &str) -> Result<Self, String> {
        Self::from_fields(words.split(' ').filter_map(|word| word.split_once('=')))
    }

    fn from_fields<'a>(
        fields: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, String> {
        let parse = |(name, value): (&str, &str)| match value.parse() {
            Ok(value) if value < MAX_OFFSET => Ok((name.to_owned(), value)),
            _ => Err(format!("{name} must be a whole number below {MAX_OFFSET}")),
        };
        let values: Result<_, _> = fields.into_iter().map(parse).collect();
        values.map(Self)
    }

    pub fn get(&self, name: &str) -> Result<usize, String> {
        self.0
            .get(name)
            .copied()
            .ok_or_else(|| format!("{name} is missing"))
    }

    pub fn set(&mut self, name: &str, value: usize) {
        self.0.insert(name.to_owned(), value);
    }
}

/// One line of `name=value` words.
impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words: Vec<_> = (self.0.iter())
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        f.write_str(&words.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "# derived\nversion = 5.7\nopenssl = 0\nmem_repl = 200\n";

    fn parse(text: &str, version: &str, openssl: bool) -> Result<Option<Layout>, String> {
        let version = version.into();
        Layout::parse_for(text, &Build { version, openssl })
    }

    #[test]
    fn a_file_counts_only_for_its_own_build() {
        let layout = parse(FILE, "5.7", false).unwrap().unwrap();
        assert_eq!(layout.get("mem_repl"), Ok(200));
        assert_eq!(Layout::parse(&layout.to_string()), Ok(layout));
        assert_eq!(parse(FILE, "5.70", false), Ok(None));
        assert_eq!(parse(FILE, "5.7", true), Ok(None));
    }

    #[test]
    fn a_bad_file_is_refused_with_its_cause() {
        let error = |text: &str| parse(text, "5.7", false).unwrap_err();
        assert_eq!(
            error(&format!("{FILE}mem_repl = -8")),
            "mem_repl must be a whole number below 4096"
        );
        assert_eq!(
            error(&format!("{FILE}mem_repl")),
            "line 5 is not name = value"
        );
        assert_eq!(error(""), "version is missing");
    }
}
