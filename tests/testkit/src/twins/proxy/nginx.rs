//! nginx in the twin trial.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use super::{Setup, StatedMemory, Stored, Twin, memory_of, stored_in};
use crate::attach::{Nginx, StockProxy, cache_files};
use crate::http::Client;
use crate::module::ModuleHost;
use crate::process::run;
use crate::twins::incident::Incident;
use crate::twins::record::Load;
use crate::twins::scenario::{Feature, Scenario, one_of};
use crate::twins::site::Id;
use crate::twins::traffic::{Ask, Request};

/// From integration/nginx/README.md, for one zone.
pub const STATED_MEMORY: StatedMemory = StatedMemory {
    fixed: 2560 << 10,
    per_object: 0,
};
/// Under `min_free`, the size of the file system as a multiple of the cache's first size.
const PARTITION_CACHES: u64 = 12;
/// The most keys that a small keys zone holds. Nearly every early miss takes one.
const SMALL_ZONE_KEYS: f64 = 1200.0;
const LOG_FORMAT: &str = r#"log_format cached '$msec "$request" $status $body_bytes_sent $upstream_cache_status $upstream_response_time "$http_range"';"#;

/// Whether nginx can be given a file system of its own, as [`Feature::MinFree`] needs.
pub fn can_mount() -> bool {
    run(Command::new("unshare").args(["--mount", "mount", "-t", "tmpfs", "probe", "/tmp"])).is_ok()
}

pub struct NginxTwin {
    nginx: Nginx,
    scenario: Scenario,
    first_capacity: u64,
    capacity: u64,
    slice: Option<u64>,
}

impl NginxTwin {
    pub fn start(setup: &Setup) -> Result<Self> {
        let scenario = setup.scenario;
        let mut twin = Self {
            nginx: Nginx::prepare(setup.origin, setup.capacity)?,
            scenario: scenario.clone(),
            first_capacity: setup.capacity,
            capacity: setup.capacity,
            slice: (scenario.with(Feature::Slices))
                .map(|mut rng| one_of(&mut rng, [64, 128, 256]) << 10),
        };
        let nginx = &mut twin.nginx;
        // One level has few folders, so that the files are quick to count.
        (nginx.levels, nginx.log_level, nginx.http) = ("1", "notice", LOG_FORMAT.into());
        if scenario.has(Feature::Fastcgi) {
            nginx.protocol = "fastcgi";
        }
        if scenario.has(Feature::Workers) {
            nginx.main = "worker_processes 2;".into();
        }
        if scenario.has(Feature::MinFree) {
            nginx.partition = Some(PARTITION_CACHES * setup.capacity);
        }
        if let Some(mut rng) = scenario.with(Feature::SmallKeysZone) {
            nginx.keys_zone = one_of(&mut rng, ["96k", "128k", "160k"]);
        }
        if let Some(plugin) = setup.plugin {
            nginx.socket = Some(plugin.socket.into());
            nginx.set_module(&plugin.folder.join(Nginx::LIBRARY));
        }
        (twin.nginx.location, twin.nginx.limits) = (twin.location(), twin.limits());
        twin.nginx.restart()?;
        if setup.plugin.is_none() {
            twin.nginx.start_backlog()?;
        }
        Ok(twin)
    }

    fn limits(&self) -> String {
        let inactive = self.scenario.with(Feature::Inactive);
        let inactive = inactive.map_or(86_400, |mut rng| rng.u32(2..=8));
        match self.nginx.partition {
            Some(bytes) => format!("inactive={inactive}s min_free={}", bytes - self.capacity),
            None => format!("inactive={inactive}s max_size={}", self.capacity),
        }
    }

    fn location(&self) -> String {
        let has = |feature| self.scenario.has(feature);
        let mut lines = vec![format!(
            "access_log {} cached",
            self.nginx.path("cached.log").display()
        )];
        let mut key = "$uri";
        if let Some(bytes) = self.slice {
            lines.push(format!("slice {bytes}"));
            key = "$uri$slice_range";
        }
        let (pass, range): (&[_], _) = match has(Feature::Fastcgi) {
            true => (
                &[
                    "pass origin",
                    "keep_conn on",
                    "param REQUEST_METHOD GET",
                    "param REQUEST_URI $uri",
                ],
                "param HTTP_RANGE $slice_range",
            ),
            false => (
                &["pass http://origin", "set_header Connection ''"],
                "set_header Range $slice_range",
            ),
        };
        let uses = self.scenario.with(Feature::MinUses);
        let uses = format!("cache_min_uses {}", uses.map_or(1, |mut rng| rng.u8(2..=3)));
        let key = format!("cache_key {key}");
        let stale = match has(Feature::UseStale) {
            true => "cache_use_stale error timeout updating http_503",
            false => "cache_use_stale updating",
        };
        let optional = [
            (has(Feature::Slices), range),
            (has(Feature::Lock), "cache_lock on"),
            (has(Feature::Revalidate), "cache_revalidate on"),
            (has(Feature::BackgroundUpdate), "cache_background_update on"),
            (self.serves_stale(), stale),
        ];
        let chosen = optional
            .iter()
            .filter(|(is_on, _)| *is_on)
            .map(|(_, line)| *line);
        let always = [&*key, &*uses, "cache_bypass $http_x_purge"];
        for line in pass.iter().copied().chain(always).chain(chosen) {
            lines.push(format!("{}_{line}", self.nginx.protocol));
        }
        lines.iter().map(|line| format!("\n{line};")).collect()
    }

    fn serves_stale(&self) -> bool {
        self.scenario.has(Feature::UseStale) || self.scenario.has(Feature::BackgroundUpdate)
    }

    /// The cache's folder as nginx sees it, which under `min_free` is in a namespace of its own.
    fn cache_folder(&self) -> Result<PathBuf> {
        let path = self.nginx.path("cache");
        Ok(match self.nginx.partition {
            Some(_) => format!("/proc/{}/root{}", self.nginx.pid()?, path.display()).into(),
            None => path,
        })
    }
}

impl Twin for NginxTwin {
    fn client(&self) -> Client {
        self.nginx.client()
    }

    fn folder(&self) -> PathBuf {
        self.nginx.path("")
    }

    fn caches(&self) -> usize {
        1
    }

    fn undergo(&mut self, incident: Incident) -> Result<()> {
        match incident {
            Incident::Reload => self.nginx.reload()?,
            Incident::Resize(factor) => {
                self.capacity = (self.first_capacity as f64 * factor) as u64;
                self.nginx.limits = self.limits();
                self.nginx.reload()?;
            }
            Incident::DeleteFiles => {
                for file in cache_files(&self.cache_folder()?) {
                    // The cache manager may have been quicker.
                    let _ = fs::remove_file(file);
                }
            }
            Incident::Detach => {
                self.nginx.unload_module()?;
                self.nginx.start_backlog()?;
            }
            _ => {}
        }
        Ok(())
    }

    fn stored(&self) -> Result<Stored> {
        Ok(stored_in(&self.cache_folder()?))
    }

    /// Excludes the cache loaders, which exit after a minute, and of which each reload starts one.
    fn memory_bytes(&self) -> Result<u64> {
        let loaders = self.nginx.children("loader")?;
        let mut pids = self.nginx.processes()?;
        pids.retain(|pid| !loaders.contains(pid));
        Ok(memory_of(&pids, &["Pss_Anon", "Pss_Shmem"]))
    }

    fn has_filled(&self, peak_bytes: u64, origin: Load) -> Result<bool> {
        let lacks_keys =
            self.scenario.has(Feature::SmallKeysZone) && origin.requests > SMALL_ZONE_KEYS;
        Ok(peak_bytes >= self.capacity / 20 * 19 || lacks_keys)
    }

    fn log(&self) -> String {
        self.nginx.errors()
    }

    fn access_log(&self) -> Result<PathBuf> {
        Ok(self.nginx.path("cached.log"))
    }

    fn staleness(&self, _: Id, _: bool) -> Duration {
        if self.serves_stale() {
            Duration::MAX
        } else {
            Duration::ZERO
        }
    }

    fn miss_bytes(&self, request: &Request) -> u64 {
        let size = request.object.size;
        match (self.slice, &request.ask) {
            (Some(slice), Ask::Range(range)) => {
                range.end.next_multiple_of(slice).min(size) - range.start / slice * slice
            }
            (Some(slice), Ask::Head | Ask::IfChanged) => size.min(slice),
            _ => size,
        }
    }

    /// Stock nginx has no purge. Operators instead bypass the cache, which stores the new version.
    fn purge_method(&self) -> &'static str {
        "GET"
    }

    /// Searches every cache file for its key, and deletes those that match.
    fn purge_each(&self, ids: &HashSet<Id>) -> Result<()> {
        for file in cache_files(&self.cache_folder()?) {
            let mut start = Vec::new();
            // The cache manager may delete a file at any time.
            let _ = File::open(&file).and_then(|it| it.take(1024).read_to_end(&mut start));
            let start = String::from_utf8_lossy(&start);
            let key = start.lines().find_map(|line| line.strip_prefix("KEY: "));
            if key
                .and_then(Id::from_path)
                .is_some_and(|id| ids.contains(&id))
            {
                let _ = fs::remove_file(file);
            }
        }
        Ok(())
    }

    fn keep_trimming(&self) -> Result<()> {
        self.nginx.top_up_backlog(150)
    }
}
