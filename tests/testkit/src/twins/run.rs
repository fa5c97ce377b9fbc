//! One run of a scenario: the proxies start, get their traffic and incidents, and are measured.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;

use super::Options;
use super::clients::{Clients, Faults};
use super::incident::{Incident, incidents};
use super::origin::CountingOrigin;
use super::promise::{UNFORESEEN, promise};
use super::proxy::{Plugin, Setup, Twin};
use super::record::{Claim, Load, Record, Sample, Side};
use super::scenario::{Feature, Proxy, Scenario};
use super::site::{Health, Site};
use super::soak;
use super::status::{Reading, Spans, spared};
use super::traffic::{Request, requests};
use crate::daemon::Daemon;
use crate::process::{Signal, resident_bytes, wait_until};

/// How often each proxy is prompted to trim its cache, and its storage is sampled if that is due. It
/// does not divide a second, so that samples meet every phase of a proxy's timer.
const UPKEEP_PERIOD: Duration = Duration::from_millis(170);
/// The fewest requests between two checks of whether the stock cache has filled.
const FILL_SPACING: usize = 300;
/// The time that plugins are given to pass their last events to the daemon.
const REPORTING_DELAY: Duration = Duration::from_millis(500);
/// What a log says when a process has crashed or a plugin has panicked.
const CRASH_SIGNS: [&str; 6] = [
    "exited on signal",
    "panicked",
    "Panic",
    ") died",
    "assertion failed",
    "FATAL",
];
const SIDE_NAMES: [&str; 3] = ["stock", "evictd", "control"];

struct Run<'a> {
    scenario: &'a Scenario,
    site: Arc<Site>,
    /// This and the next three fields are in the order of [`SIDE_NAMES`].
    twins: Vec<Box<dyn Twin>>,
    origins: Vec<CountingOrigin>,
    faults: Mutex<Faults>,
    samples: Vec<Vec<Sample>>,
    /// The request at which the next sample is due.
    next_sample: usize,
    /// The load of the first two origins when the stock cache was first seen full.
    at_fill: Option<[Load; 2]>,
    /// `None` if the second side is a stock proxy too.
    daemon: Option<Daemon>,
    demand: Load,
    sending_time: Duration,
    spans: Spans,
}

/// With `has_control`, a second stock proxy runs too.
pub fn run(options: &Options, scenario: &Scenario, has_control: bool) -> Result<Record> {
    let mut run = Run::start(options, scenario, 2 + usize::from(has_control))?;
    let record = run.play(options).and_then(|()| run.record(options));
    if let Some(folder) = &options.keep {
        run.keep(&folder.join(format!("{}-{}", scenario.proxy, scenario.seed)))?;
    }
    record
}

impl<'a> Run<'a> {
    fn start(options: &Options, scenario: &'a Scenario, sides: usize) -> Result<Self> {
        let site = Arc::new(Site::new(scenario));
        let origins = (0..sides).map(|_| CountingOrigin::start(Arc::clone(&site)));
        let origins = origins.collect::<Result<Vec<_>>>()?;
        let (evictd, folder) = (options.evictd()?, options.libraries()?);
        let flags = scenario.has(Feature::NamePurges).then_some("--names");
        let daemon = (!options.stock)
            .then(|| Daemon::start(evictd, flags.as_slice()))
            .transpose()?;
        let socket = daemon.as_ref().map(Daemon::socket);
        let twins = side_by_side(origins.iter().enumerate(), |(side, origin)| {
            let socket = socket.as_deref().filter(|_| side == 1);
            scenario.proxy.start(&Setup {
                scenario,
                capacity: site.capacity,
                origin: &origin.server,
                plugin: socket.map(|socket| Plugin {
                    folder: &folder,
                    socket,
                }),
            })
        })?;
        if let Some(daemon) = &daemon {
            let has_all = || {
                daemon
                    .caches()
                    .is_ok_and(|it| it.len() >= twins[1].caches())
            };
            wait_until("the plugin to connect", has_all).with_context(|| twins[1].log())?;
        }
        Ok(Self {
            scenario,
            site,
            twins,
            origins,
            faults: Mutex::new(vec![Default::default(); sides]),
            samples: vec![Vec::new(); sides],
            next_sample: 0,
            at_fill: None,
            daemon,
            demand: Load::default(),
            sending_time: Duration::ZERO,
            spans: Spans::new(),
        })
    }

    /// Traffic pauses for each incident, so that it meets all sides at the same request.
    fn play(&mut self, options: &Options) -> Result<()> {
        let count = (options.seconds * options.rate) as usize;
        self.next_sample = count / 3;
        let requests = requests(self.scenario, &self.site, count);
        let incidents = incidents(self.scenario).into_iter();
        let stops =
            incidents.map(|(share, incident)| ((share * count as f64) as usize, Some(incident)));
        let mut sent = 0;
        for (stop, incident) in stops.chain([(count, None)]) {
            self.send(options, &requests[sent..stop], sent);
            sent = stop;
            match incident {
                Some(Incident::PurgeByName(digit)) => {
                    self.purge_by_name(digit, &requests[..sent])?
                }
                Some(incident) => self
                    .undergo(incident)
                    .with_context(|| format!("at {incident:?}"))?,
                None => self.end_span()?,
            }
        }
        Ok(())
    }

    fn send(&mut self, options: &Options, requests: &[Request], first: usize) {
        let began = Instant::now();
        let twins: Vec<_> = self.twins.iter().map(Box::as_ref).collect();
        let clients = Clients {
            site: &self.site,
            twins: &twins,
            faults: &self.faults,
            progress: first.into(),
        };
        let mut next_look = first;
        let (sending, has_ended) = channel::<()>();
        thread::scope(|scope| {
            scope.spawn(|| {
                clients.send(requests, first, options.rate as f64);
                drop(sending);
            });
            while has_ended.recv_timeout(UPKEEP_PERIOD) == Err(RecvTimeoutError::Timeout) {
                // Errors are ignored here: a crash shows in the proxy's replies and its log.
                let _ = twins.iter().try_for_each(|twin| twin.keep_trimming());
                let progress = clients.progress.load(SeqCst);
                if self.at_fill.is_none() && progress >= next_look {
                    let loads = [0, 1].map(|side| self.origins[side].load());
                    let has_filled = twins[0]
                        .stored()
                        .and_then(|it| twins[0].has_filled(it.bytes, loads[0]));
                    self.at_fill = has_filled.is_ok_and(|it| it).then_some(loads);
                    next_look = progress + FILL_SPACING.max(progress / 8);
                }
                if progress >= self.next_sample
                    && let Ok(taken) = sample(&twins, &self.origins, self.daemon.as_ref())
                {
                    (self.samples.iter_mut().zip(taken)).for_each(|(all, one)| all.push(one));
                    self.next_sample += sample_spacing(self.scenario.proxy);
                }
            }
        });
        for request in requests {
            let fragment = request.object.includes.map(|id| self.site.object(id).size);
            self.demand.requests += 1.0 + f64::from(fragment.is_some());
            self.demand.bytes += (twins[0].miss_bytes(request) + fragment.unwrap_or(0)) as f64;
        }
        self.sending_time += began.elapsed();
    }

    fn undergo(&mut self, incident: Incident) -> Result<()> {
        use Incident::*;
        let is_restart = matches!(incident, Resize(_)) && self.scenario.proxy == Proxy::Varnish;
        let interrupts =
            is_restart || matches!(incident, KillDaemon | StartDaemon | Mode(_) | Detach);
        let ends_span = interrupts || matches!(incident, Origin(_));
        if ends_span {
            self.end_span()?;
        }
        self.spans.is_unbroken &= !interrupts;
        let mode_file = self.twins[1].folder().join("evictd.mode");
        match (incident, &mut self.daemon) {
            (Origin(health), _) => self.site.state().health = health,
            (Ban(group), _) => self.site.state().bans[group as usize] += 1,
            (KillDaemon, Some(daemon)) => daemon.kill(),
            (StartDaemon, Some(daemon)) => daemon.launch()?,
            (FreezeDaemon, Some(daemon)) => daemon.signal(Signal::STOP)?,
            (ThawDaemon, Some(daemon)) => daemon.signal(Signal::CONT)?,
            (Policy(name), Some(daemon)) => drop(daemon.run(&["policy", name])?),
            (Mode(word), _) => fs::write(mode_file, word)?,
            (Detach, _) if self.scenario.proxy == Proxy::Squid => fs::write(mode_file, "off")?,
            _ => {}
        }
        side_by_side(self.twins.iter_mut(), |twin| twin.undergo(incident))?;
        let is_origin_up = matches!(self.site.state().health, Health::Up | Health::Slow);
        if ends_span
            && is_origin_up
            && let Some(reading) = self.read_status()?
        {
            self.spans.begin(reading);
        }
        Ok(())
    }

    /// Changes some of the images that `sent` has asked for, and purges them from every proxy.
    fn purge_by_name(&self, digit: u64, sent: &[Request]) -> Result<()> {
        self.site.state().name_purges[digit as usize] += 1;
        let ids = sent
            .iter()
            .flat_map(|it| [Some(it.object.id), it.object.includes]);
        let ids = ids
            .flatten()
            .filter(|id| id.image_digit() == Some(digit))
            .collect();
        let purge = |(side, twin): (usize, &dyn Twin)| {
            let pattern = format!("*{digit}.jpg");
            let daemon = self.daemon.as_ref().filter(|_| side == 1);
            match daemon.map(|daemon| daemon.run(&["purge", &pattern])) {
                Some(Ok(_)) => Ok(()),
                // It may fail only once the daemon or the plugin has been away.
                Some(Err(error)) if self.spans.is_unbroken => Err(error),
                _ => twin.purge_each(&ids),
            }
        };
        side_by_side(self.twins.iter().map(Box::as_ref).enumerate(), purge).map(drop)
    }

    fn end_span(&mut self) -> Result<()> {
        thread::sleep(REPORTING_DELAY);
        if let Some(reading) = self.read_status()?.filter(|it| it.demand.requests > 0.0) {
            self.spans.end(reading);
        }
        Ok(())
    }

    /// `None` while no daemon is meant to run.
    fn read_status(&self) -> Result<Option<Reading>> {
        let Some(daemon) = self.daemon.as_ref().filter(|it| it.pid().is_ok()) else {
            return Ok(None);
        };
        let report = daemon.report().with_context(|| daemon.log())?;
        Ok(Some(Reading {
            stated: spared(&report),
            seen: self.gain(),
            demand: self.demand,
        }))
    }

    fn gain(&self) -> Load {
        self.origins[0].load() - self.origins[1].load()
    }

    fn record(&self, options: &Options) -> Result<Record> {
        ensure!(
            !self.samples[0].is_empty(),
            "storage and memory could never be measured"
        );
        let faults = self
            .faults
            .lock()
            .map_err(|_| anyhow!("a client panicked"))?;
        let is_crash = |line: &&str| CRASH_SIGNS.iter().any(|sign| line.contains(sign));
        let side = |side: usize| Side {
            faults: faults[side].clone(),
            crash: self.twins[side]
                .log()
                .lines()
                .find(is_crash)
                .map(String::from),
            samples: self.samples[side].clone(),
            origin: self.origins[side].load(),
        };
        let stock = self.twins[0].as_ref();
        let peak = self.samples[0].iter().map(|it| it.stored_bytes).max();
        let was_simulated =
            self.daemon.is_some() && !UNFORESEEN.iter().any(|&it| self.scenario.has(it));
        let promised = match was_simulated {
            true => promise(options, self.scenario, stock, self.site.capacity)?,
            false => Err("not asked".into()),
        };
        Ok(Record {
            stock: side(0),
            subject: side(1),
            control: (self.twins.len() > 2).then(|| side(2)),
            demand: self.demand,
            pace: options.seconds as f64 / self.sending_time.as_secs_f64(),
            has_plugin: self.daemon.is_some(),
            is_full: stock.has_filled(peak.unwrap_or(0), self.origins[0].load())?,
            at_fill: self.at_fill,
            status: self.spans.while_governing,
            status_unknown: self.spans.unknown.clone(),
            status_later: self.spans.later,
            disagreement: (self
                .daemon
                .as_ref()
                .filter(|_| self.scenario.has(Feature::Soak)))
            .map(|daemon| soak::disagreement(daemon, self.twins[1].as_ref()))
            .transpose()?,
            was_simulated,
            promise: promised.map(|stated| Claim {
                stated,
                seen: self.gain(),
                demand: self.demand,
            }),
        })
    }

    /// Copies each side's configuration and logs, and adds its faults and samples, and the status.
    fn keep(&self, folder: &Path) -> Result<()> {
        let faults = self
            .faults
            .lock()
            .map_err(|_| anyhow!("a client panicked"))?;
        for (side, twin) in self.twins.iter().enumerate() {
            let kept = folder.join(SIDE_NAMES[side]);
            fs::create_dir_all(&kept)?;
            twin.access_log()?;
            for file in fs::read_dir(twin.folder())?.flatten() {
                let path = file.path();
                let is_bulk =
                    path.ends_with("storage") || path.extension().is_some_and(|it| it == "so");
                if path.is_file() && !is_bulk {
                    fs::copy(path, kept.join(file.file_name()))?;
                }
            }
            let lines = faults[side]
                .iter()
                .map(|(number, fault)| format!("{number} {fault}\n"));
            fs::write(kept.join("faults"), lines.collect::<String>())?;
            let lines = self.samples[side]
                .iter()
                .map(|sample| format!("{sample:?}\n"));
            fs::write(kept.join("samples"), lines.collect::<String>())?;
        }
        let json = |load: Load| json!({"requests": load.requests, "bytes": load.bytes});
        let totals = json!({
            "features": self.scenario.feature_list(),
            "capacity": self.site.capacity,
            "demand": json(self.demand),
            "stock": json(self.origins[0].load()),
            "evictd": json(self.origins[1].load()),
        });
        fs::write(folder.join("origins.json"), format!("{totals:#}\n"))?;
        if let Some(daemon) = &self.daemon {
            fs::write(folder.join("evictd.log"), daemon.log())?;
            fs::write(
                folder.join("status.json"),
                daemon.run(&["status", "--json"])?,
            )?;
            fs::write(folder.join("status"), daemon.run(&["status"])?)?;
        }
        Ok(())
    }
}

/// In requests. Squid trims once a second, so its storage swings most and needs more samples.
fn sample_spacing(proxy: Proxy) -> usize {
    if proxy == Proxy::Squid { 220 } else { 460 }
}

fn sample(
    twins: &[&dyn Twin],
    origins: &[CountingOrigin],
    daemon: Option<&Daemon>,
) -> Result<Vec<Sample>> {
    let loads: Vec<_> = origins.iter().map(CountingOrigin::load).collect();
    let mut samples = side_by_side(twins.iter().zip(loads), |(twin, origin)| {
        let stored = twin.stored()?;
        Ok(Sample {
            origin,
            stored_bytes: stored.bytes,
            objects: stored.objects,
            memory_bytes: twin.memory_bytes()?,
            daemon_bytes: 0,
        })
    })?;
    if let Some(Ok(pid)) = daemon.map(Daemon::pid) {
        samples[1].daemon_bytes = resident_bytes(pid)?;
    }
    Ok(samples)
}

/// Does `work` for all items at the same time.
fn side_by_side<T: Send, R: Send>(
    items: impl Iterator<Item = T>,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.map(|item| scope.spawn(|| work(item))).collect();
        let join =
            |thread: thread::ScopedJoinHandle<_>| thread.join().map_err(|_| anyhow!("a panic"))?;
        threads.into_iter().map(join).collect()
    })
}
