//! Where the fields that the plugin reads lie in a build of Squid. `layouts/derive` prints these.

use std::collections::HashMap;

/// No class of Squid's that the plugin reads is larger.
pub const MAX_OFFSET: usize = 4096;

const SHIPPED: [&str; 4] = [
    include_str!("../layouts/5.7.layout"),
    include_str!("../layouts/5.7-openssl.layout"),
    include_str!("../layouts/6.13.layout"),
    include_str!("../layouts/6.13-openssl.layout"),
];

/// What tells one layout from another. A distribution's revision is no part of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Build {
    pub version: String,
    pub openssl: bool,
}

impl std::fmt::Display for Build {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "Squid {}{}",
            self.version,
            if self.openssl { " with OpenSSL" } else { "" }
        )
    }
}

/// Offsets in bytes. `entry` is `StoreEntry`, `mem` is `MemObject`, `request` is `HttpRequest`,
/// `hier` is `HierarchyLogEntry`, `disk` is `Store::Disk` and `config` is `SquidConfig`.
#[derive(Clone, Debug)]
pub struct Layout {
    pub build: Build,
    pub entry_key: usize,
    pub entry_mem_obj: usize,
    pub entry_repl: usize,
    pub entry_swap_file_sz: usize,
    pub entry_refcount: usize,
    pub entry_flags: usize,
    /// Not an offset: the `KEY_PRIVATE` bit of the flags.
    pub entry_private_mask: u16,
    pub mem_request: usize,
    pub mem_repl: usize,
    pub mem_object_sz: usize,
    pub request_hier: usize,
    pub hier_last_read: usize,
    pub disk_index: usize,
    pub disk_repl: usize,
    pub disk_block_size: usize,
    pub config_dirs: usize,
    pub config_dir_count: usize,
}

impl Layout {
    pub fn shipped(build: &Build) -> Option<Self> {
        SHIPPED
            .iter()
            .flat_map(|text| Self::parse(text))
            .find(|layout| layout.build == *build)
    }

    /// Reads `name = value` lines.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut fields = HashMap::new();
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if !line.is_empty() && !line.starts_with('#') {
                let (name, value) = line
                    .split_once('=')
                    .ok_or(format!("line {number} is not name = value"))?;
                fields.insert(name.trim(), value.trim());
            }
        }
        let text = |name: &str| {
            fields
                .get(name)
                .copied()
                .ok_or(format!("{name} is missing"))
        };
        let below = |name: &str, limit: usize| {
            let number = text(name)?
                .parse()
                .ok()
                .filter(|&number: &usize| number < limit);
            number.ok_or(format!("{name} must be a whole number below {limit}"))
        };
        let offset = |name: &str, alignment: usize| match below(name, MAX_OFFSET)? {
            offset if offset % alignment == 0 => Ok(offset),
            _ => Err(format!("{name} must be a multiple of {alignment}")),
        };
        Ok(Self {
            build: Build {
                version: text("version")?.to_owned(),
                openssl: below("openssl", 2)? == 1,
            },
            entry_key: offset("entry_key", 8)?,
            entry_mem_obj: offset("entry_mem_obj", 8)?,
            entry_repl: offset("entry_repl", 8)?,
            entry_swap_file_sz: offset("entry_swap_file_sz", 8)?,
            entry_refcount: offset("entry_refcount", 2)?,
            entry_flags: offset("entry_flags", 2)?,
            entry_private_mask: 1 << below("entry_private_bit", 16)?,
            mem_request: offset("mem_request", 8)?,
            mem_repl: offset("mem_repl", 8)?,
            mem_object_sz: offset("mem_object_sz", 8)?,
            request_hier: offset("request_hier", 8)?,
            hier_last_read: offset("hier_last_read", 8)?,
            disk_index: offset("disk_index", 4)?,
            disk_repl: offset("disk_repl", 8)?,
            disk_block_size: offset("disk_block_size", 4)?,
            config_dirs: offset("config_dirs", 8)?,
            config_dir_count: offset("config_dir_count", 4)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shipped_layout_is_found_by_its_build() {
        for text in SHIPPED {
            let layout = Layout::parse(text).unwrap();
            assert_eq!(
                Layout::shipped(&layout.build).unwrap().config_dirs,
                layout.config_dirs
            );
        }
        assert!(
            Layout::shipped(&Build {
                version: "5.70".into(),
                openssl: false
            })
            .is_none()
        );
    }

    #[test]
    fn a_bad_layout_is_refused_with_its_cause() {
        let error = |extra: &str| Layout::parse(&format!("{}{extra}", SHIPPED[0])).unwrap_err();
        assert_eq!(error("mem_repl = 201"), "mem_repl must be a multiple of 8");
        assert_eq!(
            error("mem_repl = -8"),
            "mem_repl must be a whole number below 4096"
        );
        assert!(error("mem_repl").ends_with("is not name = value"));
        assert_eq!(Layout::parse("").unwrap_err(), "version is missing");
    }
}
