//! Squid in the twin trial.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use super::{Setup, StatedMemory, Stored, Twin, memory_of, stored_in};
use crate::http::Client;
use crate::squid::{STOCK_READ_AHEAD, Squid};
use crate::twins::incident::Incident;
use crate::twins::record::Load;
use crate::twins::scenario::{Feature, Scenario, one_of};
use crate::twins::site::Id;
use crate::twins::traffic::{Ask, Request};

/// From integration/squid/README.md.
pub const STATED_MEMORY: StatedMemory = StatedMemory {
    fixed: 2 << 20,
    per_object: 200,
};
/// Squid trims a directory once a second, to `cache_swap_low`, and a scenario stores a quarter of
/// the cache in that time. So the directory is twice the cache, and the watermarks are at its half.
/// By default Squid also stores nothing that is fresh for under a minute and has no validator.
const SCALED: &str = "cache_swap_low 50\ncache_swap_high 52\nminimum_expiry_time 0 seconds";
/// By default aufs would get every object, and a ufs directory beside it none.
const BOTH_DIRECTORIES: &str = "store_dir_select_algorithm round-robin";
const ACCESS_LOG: &str = "access_log stdio:{dir}/access.log squid !manager\nstrip_query_terms off";

pub struct SquidTwin {
    squid: Squid,
    scenario: Scenario,
    origin: SocketAddr,
    first_capacity: u64,
    capacity: u64,
}

impl SquidTwin {
    pub fn start(setup: &Setup) -> Result<Self> {
        let scenario = setup.scenario;
        let mut twin = Self {
            squid: Squid::prepare(
                &[SCALED, BOTH_DIRECTORIES, ACCESS_LOG, STOCK_READ_AHEAD].join("\n"),
            )?,
            scenario: scenario.clone(),
            origin: setup.origin.addr(),
            first_capacity: setup.capacity,
            capacity: setup.capacity,
        };
        let squid = &mut twin.squid;
        if let Some(mut rng) = scenario.with(Feature::SizeLimits) {
            let largest = one_of(&mut rng, [32, 64, 256]);
            squid.add_setting(&format!("minimum_object_size {} KB", rng.u8(..=2)));
            squid.add_setting(&format!("maximum_object_size {largest} KB"));
            squid.add_setting(&format!("maximum_object_size_in_memory {largest} KB"));
        } else if !scenario.has(Feature::Ufs) && !scenario.has(Feature::Aufs) {
            squid.add_setting("maximum_object_size_in_memory 4 MB");
        }
        let optional = [
            (
                Feature::RefreshPattern,
                r"refresh_pattern \.jpg$ 60 50% 1440 override-expire",
            ),
            (Feature::Collapsed, "collapsed_forwarding on"),
            (
                Feature::RangeOffset,
                "range_offset_limit none\nquick_abort_min -1 KB",
            ),
        ];
        for (_, line) in optional.iter().filter(|(it, _)| scenario.has(*it)) {
            squid.add_setting(line);
        }
        if let Some(plugin) = setup.plugin {
            let library = plugin.folder.join("libevictd_squid.so");
            squid
                .add_plugin(&fs::read(&library).with_context(|| library.display().to_string())?)?;
            squid.set_evictd_socket(plugin.socket.into());
        }
        twin.set_sizes();
        twin.squid.launch()?;
        Ok(twin)
    }

    /// The types of its directories, which are also their names.
    fn directories(&self) -> Vec<Feature> {
        let kinds = [Feature::Ufs, Feature::Aufs].into_iter();
        kinds.filter(|&kind| self.scenario.has(kind)).collect()
    }

    /// A later line of squid.conf overrides an earlier one for the same cache.
    fn set_sizes(&mut self) {
        let directories = self.directories();
        let memory = match directories.len() {
            0 => self.capacity,
            _ => self.first_capacity / one_of(&mut self.scenario.rng("cache_mem"), [4, 8, 16]),
        };
        self.squid
            .add_setting(&format!("cache_mem {} KB", memory >> 10));
        for kind in &directories {
            let megabytes = (2 * self.capacity / directories.len() as u64).div_ceil(1 << 20);
            self.squid
                .add_setting(&format!("cache_dir {kind} {{dir}}/{kind} {megabytes} 2 4"));
        }
    }
}

impl Twin for SquidTwin {
    fn client(&self) -> Client {
        self.squid.client()
    }

    fn folder(&self) -> PathBuf {
        self.squid.dir().into()
    }

    fn caches(&self) -> usize {
        1 + self.directories().len()
    }

    fn undergo(&mut self, incident: Incident) -> Result<()> {
        match incident {
            Incident::Reload if self.scenario.has(Feature::Soak) => {
                self.squid.reconfigure()?;
                self.squid.rotate()?;
            }
            // To detach, the mode has been set to `off`. Squid never unloads a module.
            Incident::Reload | Incident::Detach => self.squid.reconfigure()?,
            Incident::Resize(factor) => {
                self.capacity = (self.first_capacity as f64 * factor) as u64;
                self.set_sizes();
                self.squid.reconfigure()?;
            }

            _ => {}
        }
        Ok(())
    }

    /// The directories, or else the memory cache.
    fn stored(&self) -> Result<Stored> {
        let on_disk = self
            .directories()
            .into_iter()
            .map(|kind| stored_in(&self.squid.dir().join(kind.to_string())));
        let on_disk = on_disk.reduce(|one, other| Stored {
            bytes: one.bytes + other.bytes,
            objects: one.objects + other.objects,
        });
        if let Some(stored) = on_disk {
            return Ok(stored);
        }
        let info = self.squid.report("info")?;
        let number = |label| {
            let line = info.lines().find(|line| line.contains(label));
            line.and_then(|line| {
                line.split_whitespace()
                    .find_map(|word| word.parse::<u64>().ok())
            })
            .with_context(|| format!("Squid's report has no {label:?}"))
        };
        Ok(Stored {
            bytes: number("Storage Mem size:")? << 10,
            objects: number("StoreEntries")?,
        })
    }

    fn memory_bytes(&self) -> Result<u64> {
        Ok(memory_of(&self.squid.workers(), &["Pss_Anon"]))
    }

    fn has_filled(&self, peak_bytes: u64, _: Load) -> Result<bool> {
        Ok(peak_bytes >= self.capacity / 20 * 19)
    }

    fn log(&self) -> String {
        self.squid.log()
    }

    fn access_log(&self) -> Result<PathBuf> {
        Ok(self.squid.dir().join("access.log"))
    }

    fn staleness(&self, id: Id, is_origin_down: bool) -> Duration {
        let is_overridden = self.scenario.has(Feature::RefreshPattern) && id.is_image();
        if is_origin_down || is_overridden {
            Duration::MAX
        } else {
            Duration::ZERO
        }
    }

    fn miss_bytes(&self, request: &Request) -> u64 {
        match &request.ask {
            Ask::Head | Ask::IfChanged | Ask::Purge => 0,
            Ask::Range(range) if !self.scenario.has(Feature::RangeOffset) => {
                range.end - range.start
            }
            _ => request.object.size,
        }
    }

    fn target(&self, id: Id) -> String {
        format!("http://{}{id}", self.origin)
    }
}
