//! `make test-containers`: an image with evictd beside its base, and then its replacement.

use std::fs::{self, Permissions};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::{self, Command};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, anyhow, bail, ensure};
use evictd_testkit::http::Client;
use evictd_testkit::origin::{Object, Origin};
use evictd_testkit::ports::free_addr;
use evictd_testkit::process::{DEADLINE, run, wait_within};
use evictd_testkit::replay::{Pace, Tally, replay};
use evictd_testkit::trace::Request;
use evictd_testkit::workload::Workload;
use serde_json::Value;
use tempfile::NamedTempFile;

const CACHE_MB: u64 = 12;
/// The first half of the requests fills the caches and trains the policy, and is not counted.
const REQUESTS: usize = 20_000;
const PACE: Pace = Pace {
    requests_per_second: 400.0,
    missed_bytes_per_second: CACHE_MB as f64 * 0.25e6,
};
/// The share of the stock proxy's origin requests that evictd has to save, at least.
const LEAST_GAIN: f64 = 0.02;

/// How one proxy is set up. In the texts, `{listen}`, `{origin}` and `{mb}` are filled in.
struct Proxy {
    name: &'static str,
    /// The cache's name in the daemon.
    cache: &'static str,
    /// The image's own file is edited and mounted over it, so the line that the image adds is tried.
    config: &'static str,
    edits: &'static [(&'static str, &'static str)],
    stock_command: &'static str,
    /// Whether the image with evictd starts the proxy in that way by itself.
    is_default_command: bool,
}

const PROXIES: [Proxy; 3] = [
    Proxy {
        name: "nginx",
        cache: "nginx:site",
        config: "/etc/nginx/nginx.conf",
        // Stock nginx's cache manager would sleep for ten seconds and let the cache overshoot. It
        // wakes for each object that expires in the second zone.
        edits: &[(
            "include /etc/nginx/sites-enabled/*;",
            "proxy_cache_path /tmp/site keys_zone=site:4m max_size={mb}m inactive=1d;
            proxy_cache_path /tmp/wake keys_zone=wake:1m inactive=1s;
            server {
                listen {listen};
                location / { proxy_pass http://{origin}; proxy_cache site; }
                location /wake/ { proxy_pass http://{origin}/; proxy_cache wake; }
            }",
        )],
        stock_command: "exec nginx -g 'daemon off;'",
        is_default_command: true,
    },
    Proxy {
        name: "varnish",
        cache: "varnish:s0",
        config: "/etc/varnish/default.vcl",
        edits: &[
            (r#".host = "127.0.0.1";"#, r#".host = "{origin}";"#),
            (r#".port = "8080";"#, ""),
        ],
        stock_command: "exec varnishd -F -n /tmp/varnish -f /etc/varnish/default.vcl -a {listen} \
                        -s malloc,{mb}m -p nuke_limit=1000000",
        is_default_command: false,
    },
    Proxy {
        name: "squid",
        cache: "squid:disk0",
        config: "/etc/squid/squid.conf",
        edits: &[(
            "\nhttp_port 3128\n",
            "\nhttp_port {listen}\ncache_mem 0 MB\ncache_dir ufs /tmp/cache {mb} 4 4\n\
             cache_swap_low 70\ncache_swap_high 75\nshutdown_lifetime 0 seconds\npinger_enable off\n\
             visible_hostname localhost\ndns_nameservers 127.0.0.1\nmax_filedescriptors 1024\n",
        )],
        stock_command: "squid --foreground -z && exec squid --foreground",
        is_default_command: true,
    },
];

fn podman_command() -> Command {
    Command::new(env::var_os("PODMAN").unwrap_or_else(|| "podman".into()))
}

fn podman(arguments: &[&str]) -> Result<String> {
    Ok(run(podman_command().args(arguments))?.trim().into())
}

/// A name for a container or a volume, which is removed when this is dropped.
struct Name {
    kind: &'static str,
    text: String,
}

impl Name {
    fn new(kind: &'static str, role: &str) -> Self {
        let text = format!("evictd-trial-{}-{role}", process::id());
        Self { kind, text }
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        // It fails only for what was never made.
        let _ = podman(&[self.kind, "rm", "--force", &self.text]);
    }
}

/// A proxy in a container with a read-only root, and its own origin.
struct Container {
    name: Name,
    proxy: &'static Proxy,
    listen: SocketAddr,
    origin: Origin,
    _config: NamedTempFile,
}

impl Container {
    /// Without a `state` volume, the image is taken for the stock one.
    fn start(proxy: &'static Proxy, image: &str, role: &str, state: Option<&Name>) -> Result<Self> {
        let (listen, origin) = (free_addr()?, Origin::start()?);
        let fill_in = |text: &str| {
            (text.replace("{listen}", &listen.to_string()))
                .replace("{origin}", &origin.addr().to_string())
                .replace("{mb}", &CACHE_MB.to_string())
        };
        let cat = ["run", "--rm", "--network=none", "--entrypoint=cat"];
        let mut text = podman(&[&cat[..], &[image, proxy.config]].concat())?;
        for (old, new) in proxy.edits {
            ensure!(text.contains(old), "{} lacks {old:?}", proxy.config);
            text = text.replace(old, &fill_in(new));
        }
        let config = NamedTempFile::new()?;
        fs::write(&config, text + "\n")?;
        fs::set_permissions(&config, Permissions::from_mode(0o644))?;

        let name = Name::new("container", role);
        let mount = format!("--volume={}:{}:ro", config.path().display(), proxy.config);
        let volume = state.map(|state| format!("--volume={}:/var/lib/evictd", state.text));
        let command = fill_in(proxy.stock_command);
        let mut words = vec!["run", "--detach", "--network=host", "--read-only", &mount];
        words.extend(["--tmpfs=/var/log", "--tmpfs=/var/lib/nginx"]);
        words.extend([
            "--name",
            &name.text,
            "--uts=private",
            "--hostname",
            &name.text,
        ]);
        words.extend(volume.as_deref());
        words.push(image);
        if state.is_none() || !proxy.is_default_command {
            words.extend(["sh", "-c", &command]);
        }
        podman(&words)?;
        let container = Self {
            name,
            proxy,
            listen,
            origin,
            _config: config,
        };
        container.wait_for("the proxy to listen", || Ok(TcpStream::connect(listen)?))?;
        Ok(container)
    }

    /// A failure quotes the last attempt and the container's log.
    fn wait_for<T>(&self, what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        // nginx loads its cache a minute after its start.
        let waited = wait_within(2 * DEADLINE, what, || {
            attempt()
                .inspect_err(|_| thread::sleep(Duration::from_secs(1)))
                .ok()
        });
        waited.or_else(|error| attempt().context(error).context(self.log()))
    }

    fn log(&self) -> String {
        let output = podman_command().args(["logs", &self.name.text]).output();
        output.map_or_else(
            |it| it.to_string(),
            |it| String::from_utf8_lossy(&it.stderr).into(),
        )
    }

    fn send(&self, requests: &[Request]) -> Result<Tally> {
        let mut client = match self.proxy.name {
            "squid" => Client::forward(self.listen),
            _ => Client::reverse(self.listen),
        };
        let mut tally = Tally::default();
        for chunk in requests.chunks(50) {
            if self.proxy.name == "nginx" {
                let wake = Object::new(fastrand::u64(..), 1);
                client.request("GET", &format!("/wake{wake}"), &[])?;
            }
            tally += replay(
                &mut client,
                &self.origin,
                chunk.iter().copied(),
                PACE,
                |_| (),
            )?;
        }
        Ok(tally)
    }

    /// Waits until the health check passes, and returns the cache's part of `evictd status`.
    fn status(&self) -> Result<Value> {
        self.wait_for("a connected proxy", || {
            let evictd = ["exec", &self.name.text, "evictd"];
            podman(&[&evictd[..], &["doctor"]].concat())?;
            let json = podman(&[&evictd[..], &["status", "--json"]].concat())?;
            let report: Value = serde_json::from_str(&json)?;
            let mut caches = report["caches"].as_array().into_iter().flatten();
            let own = caches.find(|it| it["name"] == self.proxy.cache && it["connections"] == 1);
            own.cloned().context(json)
        })
    }

    /// Sends the image's stop signal, which has to end the container with status 0.
    fn stop(&self) -> Result<()> {
        podman(&["stop", "--time=60", &self.name.text])?;
        let format = "--format={{.State.ExitCode}} {{.Config.StopSignal}}";
        let ending = podman(&["inspect", format, &self.name.text])?;
        let (status, signal) = ending.split_once(' ').unwrap_or((&ending, ""));
        ensure!(status == "0", "exit status {status}:\n{}", self.log());
        println!("   ok: signal {signal} ended it with status 0");
        Ok(())
    }
}

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [name, base, image] = &arguments[..] else {
        bail!("usage: container_trial nginx|varnish|squid BASE_IMAGE IMAGE");
    };
    let proxy = PROXIES.iter().find(|proxy| proxy.name == name);
    let proxy = proxy.with_context(|| format!("there is no proxy {name}"))?;
    println!("== {name}");
    let state = Name::new("volume", "state");
    let stock = Container::start(proxy, base, "stock", None)?;
    let first = Container::start(proxy, image, "first", Some(&state))?;
    first.status()?;

    let requests: Vec<_> = Workload::Web.requests(REQUESTS, 1).collect();
    let (training, counted) = requests.split_at(REQUESTS / 2);
    let at_origin = |container: &Container| {
        container.send(training)?;
        let tally = container.send(counted)?;
        anyhow::Ok((tally.requests - tally.hits, tally.bytes - tally.hit_bytes))
    };
    let (before, after) = thread::scope(|scope| {
        let (stock, governed) = (scope.spawn(|| at_origin(&stock)), at_origin(&first));
        let stock = stock.join().map_err(|_| anyhow!("a replay panicked"))?;
        anyhow::Ok((stock?, governed?))
    })?;
    drop(stock);
    let change = |before: u64, after: u64| 100.0 * (after as f64 / before as f64 - 1.0);
    let (requests, bytes) = (change(before.0, after.0), change(before.1, after.1));
    let figures = format!(
        "{} origin requests against the stock proxy's {} ({requests:+.1}%), and {bytes:+.1}% bytes",
        after.0, before.0
    );
    ensure!(
        requests <= -100.0 * LEAST_GAIN,
        "too small a gain: {figures}"
    );
    println!("   ok: {figures}");

    // As in a rolling update, the replacement serves before the old container stops.
    let learned = first.status()?;
    let second = Container::start(proxy, image, "second", Some(&state))?;
    second.send(&counted[..50])?;
    first.stop()?;
    let found = second.status()?;
    for field in ["hits", "evictions", "history"] {
        let (learned, found) = (learned[field].as_u64(), found[field].as_u64());
        ensure!(
            learned > Some(0) && found >= learned,
            "{field}: {learned:?} in the first container, {found:?} in the second"
        );
    }
    println!(
        "   ok: its replacement remembers {} evicted objects",
        found["history"]
    );
    second.stop()
}
