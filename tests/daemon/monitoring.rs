//! The alert rules and the dashboard, in a real Prometheus that scrapes a real daemon.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use evictd_protocol::{Event, Limits, Query};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::ports::free_addr;
use evictd_testkit::process::{Process, run, wait_for, wait_until};
use serde_json::{Value, json};

use crate::{ModelProxy, assert_has, feed, metrics, serve};

fn shipped(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("integration/monitoring")
        .join(name)
}

struct Prometheus {
    address: SocketAddr,
    _process: Process,
}

impl Prometheus {
    /// Returns once it has scraped `daemon`.
    fn scraping(daemon: &Daemon) -> Result<Self> {
        let config = json!({
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [shipped("alerts.yml")],
            "scrape_configs": [{
                "job_name": "evictd",
                "static_configs": [{"targets": [metrics::address(daemon)]}],
            }],
        });
        fs::write(daemon.path("prometheus.yml"), config.to_string())?;
        let (address, log) = (free_addr()?, daemon.path("prometheus.log"));
        let mut command = Command::new("prometheus");
        command
            .current_dir(daemon.path(""))
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"])
            .arg(format!("--web.listen-address={address}"))
            .stderr(File::create(&log)?);
        let prometheus = Self {
            address,
            _process: Process::spawn(&mut command)?,
        };
        wait_until("the first scrape", || {
            prometheus
                .query("evictd_build_info")
                .is_ok_and(|series| !series.is_empty())
        })
        .with_context(|| fs::read_to_string(log).unwrap_or_default())?;
        Ok(prometheus)
    }

    fn query(&self, query: &str) -> Result<Vec<Value>> {
        let printed = run(Command::new("promtool")
            .args(["query", "instant", "--format=json", "--"])
            .args([&format!("http://{}", self.address), query]))?;
        Ok(serde_json::from_str(&printed)?)
    }

    /// Waits until `query` gives a number, and checks that its series have `labels`.
    fn expect(&self, query: &str, labels: &[&str]) -> Result<()> {
        let query = query
            .replace("$instance", ".*")
            .replace("$cache", ".*")
            .replace("$__rate_interval", "5m");
        let has_number = |series: &[Value]| series.iter().any(|one| one["value"][1] != "NaN");
        let series = wait_for(&query, || match self.query(&query) {
            Ok(series) if !has_number(&series) => None,
            outcome => Some(outcome),
        })??;
        for label in labels {
            let has_label = series.iter().any(|one| one["metric"][label].is_string());
            assert!(has_label, "{query} has no label {label}");
        }
        Ok(())
    }
}

#[test]
fn promtool_accepts_the_rules_and_their_unit_tests() -> Result<()> {
    for (command, file) in [("check", "alerts.yml"), ("test", "alerts.test.yml")] {
        let printed = run(Command::new("promtool")
            .args([command, "rules"])
            .arg(shipped(file)))?;
        assert_has(&printed, "SUCCESS");
    }
    Ok(())
}

#[test]
fn every_query_of_the_dashboard_has_data_and_the_labels_of_its_legend() -> Result<()> {
    let daemon = serve(&["--metrics", "127.0.0.1:0", "--state-dir", "state"])?;
    let (mut proxy, mut client) = (ModelProxy::holding(2 << 20), feed(&daemon, "web")?);
    // Only a client that states its limits has a known gain.
    feed(&daemon, "limited")?.ask(Query::Limits(Limits::default()))?;
    let prometheus = Prometheus::scraping(&daemon)?;
    proxy.serve(&mut client, 0..3000)?;

    let dashboard: Value = serde_json::from_slice(&fs::read(shipped("dashboard.json"))?)?;
    let list = |value: &Value| value.as_array().cloned().context("not a list");
    let text = |value: &Value| value.as_str().map(String::from).context("not a string");
    for panel in list(&dashboard["panels"])? {
        for target in list(&panel["targets"])? {
            let legend = text(&target["legendFormat"])?;
            let labels: Vec<_> = legend
                .split("{{")
                .filter_map(|part| Some(part.split_once("}}")?.0))
                .collect();
            prometheus.expect(&text(&target["expr"])?, &labels)?;
        }
    }
    for variable in list(&dashboard["templating"]["list"])? {
        if variable["type"] == "query" {
            let query = text(&variable["query"])?;
            let (series, label) = query
                .strip_prefix("label_values(")
                .and_then(|rest| rest.strip_suffix(')')?.rsplit_once(", "))
                .context("not label_values")?;
            prometheus.expect(series, &[label])?;
        }
    }
    Ok(())
}

#[test]
fn each_alert_is_raised_by_its_real_cause_and_none_by_a_healthy_cache() -> Result<()> {
    let mut daemon = serve(&["--metrics", "127.0.0.1:0", "--state-dir", "state"])?;
    let (mut healthy, mut late) = (feed(&daemon, "healthy")?, feed(&daemon, "late")?);
    ModelProxy::holding(2 << 20).serve(&mut healthy, 0..3000)?;
    let prometheus = Prometheus::scraping(&daemon)?;

    late.send(Event::Fallbacks { count: 100 })?;
    late.flush()?;
    late.ask(Query::Suspend {
        reason: "it hears no hits",
    })?;
    drop(feed(&daemon, "left")?);
    let mut poor = feed(&daemon, "poor")?;
    daemon.run(&["policy", "fifo", "--cache", "poor"])?;
    ModelProxy::holding(2 << 20).serve(&mut poor, 0..5000)?;
    fs::create_dir(daemon.path("state/snapshot.new"))?;
    assert!(healthy.ask(Query::Save).is_err());

    let expected = [
        "EvictdBelowLru poor",
        "EvictdFallingBack late",
        "EvictdFeederLost left",
        "EvictdSnapshotFailed ",
        "EvictdSuspended late",
    ];
    let mut raised = BTreeSet::new();
    wait_until("the alerts", || {
        let alerts = prometheus.query("ALERTS").unwrap_or_default();
        raised.extend(alerts.iter().map(|alert| {
            let label = |name| alert["metric"][name].as_str().unwrap_or_default();
            format!("{} {}", label("alertname"), label("cache"))
        }));
        raised.iter().eq(expected)
    })
    .with_context(|| format!("raised: {raised:?}"))?;

    daemon.kill();
    prometheus.expect("ALERTS{alertname='EvictdDown'}", &[])
}
