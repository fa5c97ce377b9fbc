//! Varnish in the twin trial.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use super::{Setup, StatedMemory, Stored, Twin, memory_of};
use crate::attach::{StockProxy, Varnish};
use crate::http::Client;
use crate::module::ModuleHost;
use crate::process::run;
use crate::twins::incident::Incident;
use crate::twins::record::Load;
use crate::twins::scenario::{Feature, Scenario, one_of};
use crate::twins::site::{Health, Id};
use crate::twins::traffic::Request;

/// From integration/varnish/README.md.
pub const STATED_MEMORY: StatedMemory = StatedMemory {
    fixed: 2 << 20,
    per_object: 120,
};
const SNIPPET_NAME: &str = "evictd-vmod.vcl";
const SNIPPET: &str = include_str!("../../../../../integration/varnish/evictd-vmod.vcl");
/// Varnish's own periods, of 2 seconds to a minute, are scaled down as the lifetimes are.
const SCALED: [&str; 3] = ["-plru_interval=0", "-pshortlived=0", "-pban_lurker_age=0"];
/// Without optimisation a VCL compiles in a third of the time.
const QUICK_COMPILER: &str = "-pcc_command=exec cc -w -fpic -shared -o %o %s";
const LOG_FORMAT: &str =
    r#"%{%s}t.%{msec_frac}t "%r" %s %b %{Varnish:handling}x "%{Range}i" "%{Cache-Control}o""#;

pub struct VarnishTwin {
    varnish: Varnish,
    scenario: Scenario,
    first_capacity: u64,
    grace_seconds: u64,
    is_origin_sick: bool,
}

impl VarnishTwin {
    pub fn start(setup: &Setup) -> Result<Self> {
        let scenario = setup.scenario;
        let grace = scenario.with(Feature::Grace);
        let mut twin = Self {
            varnish: Varnish::prepare(setup.origin, setup.capacity)?,
            scenario: scenario.clone(),
            first_capacity: setup.capacity,
            grace_seconds: grace.map_or(0, |mut rng| one_of(&mut rng, [2, 10, 3600, 3600])),
            is_origin_sick: false,
        };
        twin.varnish.vcl = twin.vcl();
        let varnish = &mut twin.varnish;
        let nuke_limit = if scenario.has(Feature::NukeLimit) {
            10_000
        } else {
            50
        };
        varnish.arguments = SCALED.map(String::from).into();
        varnish.arguments.push(QUICK_COMPILER.into());
        varnish.arguments.push(format!("-pnuke_limit={nuke_limit}"));
        // Otherwise what jemalloc keeps for later would be much of the resident memory.
        let frugal = "narenas:1,tcache:false,dirty_decay_ms:200,muzzy_decay_ms:0,thp:never";
        varnish.environment.push(("MALLOC_CONF", frugal.into()));
        if let Some(plugin) = setup.plugin {
            install(varnish, plugin.folder)?;
            varnish
                .environment
                .push(("EVICTD_SOCKET", plugin.socket.into()));
        }
        twin.restart(setup.capacity)?;
        Ok(twin)
    }

    fn restart(&mut self, capacity: u64) -> Result<()> {
        let size = capacity / self.caches() as u64;
        let file = self.varnish.path("storage");
        self.varnish.storages = vec![format!("malloc,{size}"); self.caches()];
        if self.scenario.has(Feature::File) {
            self.varnish.storages[0] = format!("file,{},{size}", file.display());
            // Varnish would take the size of a file that it finds.
            let _ = fs::remove_file(file);
        }
        self.varnish.restart()
    }

    fn vcl(&self) -> String {
        let has = |feature| self.scenario.has(feature);
        let mut rng = self.scenario.rng("vcl");
        let optional = |is_on, line| if is_on { line } else { "" };
        let short_grace = optional(
            rng.bool() && has(Feature::Grace),
            "if (std.healthy(req.backend_hint)) { set req.grace = 1s; }",
        );
        let by_name = optional(
            rng.bool() && has(Feature::Storages),
            r#"if (bereq.url ~ "jpg$") { set beresp.storage = storage.s0; } else { set beresp.storage = storage.s1; }"#,
        );
        let keep = optional(has(Feature::Keep), "set beresp.keep = 1h;");
        let esi = optional(
            has(Feature::Esi),
            "if (beresp.http.Surrogate-Control) { set beresp.do_esi = true; }",
        );
        let streaming = optional(has(Feature::NoStreaming), "set beresp.do_stream = false;");
        let grace = self.grace_seconds;
        format!(
            r#"import std;
            sub vcl_recv {{
                if (req.method == "PURGE") {{ return (purge); }}
                if (req.method == "BAN") {{
                    ban("obj.http.X-Group == " + req.http.X-Group);
                    return (synth(200));
                }}
                {short_grace}
            }}
            sub vcl_backend_response {{
                if (beresp.status >= 500 && bereq.is_bgfetch) {{ return (abandon); }}
                set beresp.grace = {grace}s;
                {keep}
                {esi}
                {streaming}
                {by_name}
            }}"#
        )
    }

    /// The sum of the counters that match each pattern, read at one moment.
    fn counters<const N: usize>(&self, endings: [&str; N]) -> Result<[u64; N]> {
        let mut command = self.varnish.tool("varnishstat");
        let patterns = endings.map(|ending| format!("-I*{ending}"));
        let text = run(command.args(["-1", "-X*.Transient.*"]).args(patterns))?;
        let value = |line: &str, ending| {
            let mut words = line.split_whitespace();
            words.next().filter(|name| name.ends_with(ending))?;
            words.next()?.parse::<u64>().ok()
        };
        Ok(endings.map(|ending| text.lines().filter_map(|line| value(line, ending)).sum()))
    }

    fn tell_health(&self) -> Result<()> {
        let health = if self.is_origin_sick {
            "sick"
        } else {
            "healthy"
        };
        self.varnish
            .admin(&["backend.set_health", "default", health])
            .map(drop)
    }
}

/// Has the next start include the module. A snippet beside the library wins over the source's.
fn install(varnish: &mut Varnish, folder: &Path) -> Result<()> {
    let library = folder.join(Varnish::LIBRARY);
    fs::copy(&library, varnish.path(Varnish::LIBRARY))
        .with_context(|| format!("copying {}", library.display()))?;
    let snippet = fs::read_to_string(folder.join(SNIPPET_NAME)).unwrap_or(SNIPPET.into());
    fs::write(varnish.path(SNIPPET_NAME), snippet)?;
    varnish.preamble = format!("include \"{}\";", varnish.path(SNIPPET_NAME).display());
    let path = format!("-pvmod_path={}", Varnish::vmod_path(&varnish.path("")));
    varnish.arguments.push(path);
    Ok(())
}

impl Twin for VarnishTwin {
    fn client(&self) -> Client {
        self.varnish.client()
    }

    fn folder(&self) -> PathBuf {
        self.varnish.path("")
    }

    fn caches(&self) -> usize {
        1 + usize::from(self.scenario.has(Feature::Storages))
    }

    fn undergo(&mut self, incident: Incident) -> Result<()> {
        match incident {
            Incident::OriginFoundSick => self.is_origin_sick = true,
            Incident::Origin(Health::Up) => self.is_origin_sick = false,
            Incident::Reload => self.varnish.reload_unchanged()?,
            Incident::Resize(factor) => {
                self.restart((self.first_capacity as f64 * factor) as u64)?
            }
            Incident::Ban(group) => {
                self.client()
                    .request("BAN", "/", &[("X-Group", &group.to_string())])?;
            }
            Incident::Detach => self.varnish.unload_module()?,
            _ => return Ok(()),
        }
        self.tell_health()
    }

    fn stored(&self) -> Result<Stored> {
        let [bytes, objects] = self.counters([".g_bytes", ".n_object"])?;
        Ok(Stored { bytes, objects })
    }

    fn memory_bytes(&self) -> Result<u64> {
        Ok(memory_of(&[self.varnish.pid()?], &["Pss_Anon"]))
    }

    fn has_filled(&self, _: u64, _: Load) -> Result<bool> {
        Ok(self.counters([".n_lru_nuked"])? > [0])
    }

    fn log(&self) -> String {
        self.varnish.log()
    }

    /// Varnish's log in memory is large enough for a whole scenario.
    fn access_log(&self) -> Result<PathBuf> {
        let path = self.varnish.path("access.log");
        let mut command = self.varnish.tool("varnishncsa");
        let format = match Varnish::is_vinyl() {
            true => &LOG_FORMAT.replace("Varnish:", "Vinyl:"),
            false => LOG_FORMAT,
        };
        run(command.args(["-d", "-F", format, "-w"]).arg(&path))?;
        Ok(path)
    }

    fn waiting_bytes(&self) -> u64 {
        let caches = self.caches() as u64;
        caches * Varnish::waiting_bytes(self.first_capacity / caches)
    }

    fn staleness(&self, _: Id, _: bool) -> Duration {
        Duration::from_secs(self.grace_seconds)
    }

    fn miss_bytes(&self, request: &Request) -> u64 {
        request.object.size
    }
}
