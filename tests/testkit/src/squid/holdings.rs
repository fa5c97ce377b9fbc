//! What Squid's cache manager says that a cache holds. Good for up to a few thousand objects.

use anyhow::{Context, Result};

use super::Squid;

#[derive(Debug, Default)]
pub struct Holdings {
    pub keys: Vec<String>,
    /// In whole blocks or pages.
    pub bytes: u64,
}

impl Squid {
    /// `cache` is `memory`, or `disk` and the index of a `cache_dir`.
    pub fn holdings(&self, cache: &str) -> Result<Holdings> {
        let dir = cache.strip_prefix("disk");
        let mark = dir.map_or(" IN_MEMORY".into(), |index| format!("Swap Dir {index},"));
        let mut holdings = Holdings::default();
        for entry in self.report("objects")?.split("KEY ").skip(1) {
            // Squid's icons are special entries, which no policy holds.
            if entry.contains(&mark) && !entry.contains("SPECIAL") {
                holdings.keys.extend(entry.lines().next().map(String::from));
                if dir.is_none() {
                    holdings.bytes += number_after(entry, "inmem_hi:")?.next_multiple_of(4096);
                }
            }
        }
        if let Some(index) = dir {
            holdings.bytes = self.disk_bytes(index.parse()?)?;
        }
        Ok(holdings)
    }

    /// What Squid counts against `cache_mem`. Unlike [`Self::holdings`], this includes its icons.
    pub fn memory_bytes(&self) -> Result<u64> {
        Ok(number_after(&self.report("info")?, "Storage Mem size:")? * 1024)
    }

    pub fn wait_for_memory_trim(&self, cache_mem: u64) -> Result<()> {
        self.wait_for("memory to be trimmed", || {
            self.memory_bytes().is_ok_and(|used| used <= cache_mem)
        })
    }

    /// How full Squid takes a `cache_dir` to be.
    pub fn disk_bytes(&self, index: usize) -> Result<u64> {
        let report = self.report("storedir")?;
        let (_, dir) = report
            .split_once(&format!("Store Directory #{index} "))
            .context("no such cache_dir")?;
        Ok(number_after(dir, "Current Size:")? * 1024)
    }
}

fn number_after(text: &str, label: &str) -> Result<u64> {
    let (_, rest) = text
        .split_once(label)
        .with_context(|| format!("no {label} in {text}"))?;
    Ok(rest
        .trim_start()
        .split(|c: char| !c.is_ascii_digit())
        .next()
        .unwrap_or_default()
        .parse()?)
}
