//! `evictd simulate`

mod proxy_config;

use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;

use crate::simulate::{Capacity, Kind, Order, Plan, Settings, SimulatedPolicy, report};
use crate::trace::{Columns, LogFormat, Options, Trace};

/// Replay access logs to see what evictd would gain over LRU
///
/// Reads the logs of Squid, nginx, Varnish, Apache, HAProxy, Envoy, S3 and the CDNs, JSON lines,
/// W3C logs, CSV and TSV, `time id size` text and libCacheSim's oracleGeneral, also behind syslog's
/// or Docker's prefix, and plain or compressed with gzip, zstd, xz or bzip2. The format is detected,
/// and the report shows how it was read. Several files are one stream, in time order.
///
/// Where the log has cache statuses, the replay follows the proxy that wrote it, and a gain is
/// promised only if the replay of LRU gives the hits that were logged, and repeated replays agree.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  evictd simulate /var/log/squid/access.log*
  evictd simulate access.log --capacity 20GiB --html report.html
  evictd simulate /var/log/nginx/access.log* --proxy-config /etc/nginx/nginx.conf
  evictd simulate access.log --log-format '$host [$time_local] \"$request\" $status $bytes_sent'
  evictd simulate export.csv --columns key=Link,size=Octets
  evictd simulate trace.csv.zst --policy gdsf --policy luv:lambda=0.001 --capacity 1% --json")]
pub struct Args {
    /// Logs or traces; - is standard input
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,

    /// A policy to try, or the reference belady or belady-size; repeatable [default: a set that
    /// suits the trace]
    #[arg(long = "policy", value_name = "SPEC")]
    policies: Vec<SimulatedPolicy>,

    /// A size such as 512MiB, or a share of the trace's unique bytes; repeatable, your own first
    /// [default: several shares, of which 10% stands for your own]
    #[arg(long = "capacity", value_name = "SIZE")]
    capacities: Vec<Capacity>,

    /// Ignore cache statuses and lifetimes: store every reply, and let none expire
    #[arg(long, conflicts_with = "ProxyArgs")]
    ideal: bool,

    /// When a miss is stored [default: admit-first for auto and where admission=true, else
    /// evict-first]
    #[arg(long)]
    order: Option<Order>,

    /// The log's format as the proxy's configuration has it: nginx's log_format, Apache's
    /// LogFormat, varnishncsa's -F or Squid's logformat [default: detected]
    #[arg(
        long,
        value_name = "STRING",
        conflicts_with = "columns",
        allow_hyphen_values = true
    )]
    log_format: Option<LogFormat>,

    /// The columns of a table or the fields of JSON, by name or by number from 1; the roles are
    /// key, size, time, latency, method, status, host, query, cache, range, origin, ttl and date
    #[arg(long, value_name = "ROLE=COLUMN,...")]
    columns: Option<Columns>,

    /// Leave out unreadable lines however many there are
    #[arg(long)]
    skip_unreadable: bool,

    /// Print one JSON object instead of tables
    #[arg(long)]
    json: bool,

    /// Also write a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    #[command(flatten)]
    proxy: ProxyArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "What a log cannot show of its proxy")]
struct ProxyArgs {
    /// nginx.conf, the output of `nginx -T`, squid.conf or a VCL file: gives the capacity and what
    /// follows, unless a flag does
    #[arg(long, value_name = "FILE")]
    proxy_config: Option<PathBuf>,

    /// The zone of that nginx.conf that the log is of, if it has several
    #[arg(long, value_name = "NAME", requires = "proxy_config")]
    zone: Option<String>,

    /// The proxy, which decides how room is counted [default: by the log's cache statuses]
    #[arg(long, value_name = "KIND")]
    proxy: Option<Kind>,

    /// The proxy drops an object that was not asked for in this time [default: 10m for nginx,
    /// unless the log shows a longer one]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    inactive: Option<Duration>,

    /// The proxy stores an object only at the request with this number
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    min_uses: Option<u32>,

    /// The proxy stores no larger object
    #[arg(long, value_name = "SIZE")]
    max_object_size: Option<ByteSize>,

    /// How long a copy stays fresh where the log shows no lifetime
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    lifetime: Option<Duration>,
}

impl ProxyArgs {
    /// The settings, and the capacity if the configuration has one.
    fn settings(&self) -> Result<(Settings, Option<u64>)> {
        let read = self
            .proxy_config
            .as_deref()
            .map(|path| proxy_config::read(path, self.zone.as_deref()));
        let (file, capacity) = read.transpose()?.unwrap_or_default();
        let seconds = |time: Option<Duration>| time.map(|time| time.as_secs_f32());
        let settings = Settings {
            kind: self.proxy.or(file.kind),
            inactive_s: seconds(self.inactive).or(file.inactive_s),
            min_uses: self.min_uses.or(file.min_uses),
            max_object_size: (self.max_object_size.map(|size| size.0)).or(file.max_object_size),
            lifetime_s: seconds(self.lifetime).or(file.lifetime_s),
            ..file
        };
        Ok((settings, capacity))
    }
}

pub fn run(mut args: Args) -> Result<()> {
    if let Some(page) = &args.html {
        check_page(page, &args.traces)?;
    }
    // The text report always compares with LRU. JSON has exactly the policies that were named.
    if !args.json && !args.policies.is_empty() && !args.policies.contains(&SimulatedPolicy::lru()) {
        args.policies.insert(0, SimulatedPolicy::lru());
    }
    let (settings, capacity) = args.proxy.settings()?;
    let options = Options {
        replays_unsized: !args.ideal,
        without_slices: settings.kind.is_some(),
        columns: args.columns.unwrap_or_default(),
        log_format: args.log_format,
        skip_unreadable: args.skip_unreadable,
    };
    if args.capacities.is_empty() {
        (args.capacities).extend(capacity.filter(|bytes| *bytes > 0).map(Capacity::Bytes));
    }
    let plan = Plan {
        settings: (!args.ideal).then_some(settings),
        wants_curve: args.html.is_some(),
        wants_summary: !args.json || args.html.is_some() || args.policies.is_empty(),
        policies: args.policies,
        capacities: args.capacities,
        order: args.order,
    };
    let outcome = plan.run(Trace::open(&args.traces, options)?)?;

    let command = own_command();
    // Neither report is lost because the other cannot be written.
    let printed = if args.json {
        report::json::write(&outcome, &mut io::stdout())
    } else {
        report::text::write(&outcome, &command, &mut io::stdout())
    };
    // The summary already shows the cautions, so a terminal does not get them again on standard
    // error.
    let is_on_screen = !args.json && io::stdout().is_terminal() && io::stderr().is_terminal();
    for warning in &outcome.trace.warnings {
        if !(is_on_screen && outcome.trace.cautions.contains(warning)) {
            // A closed standard error is no reason to lose the results.
            let _ = writeln!(io::stderr(), "evictd: warning: {warning}");
        }
    }
    if is_on_screen && outcome.capacities.len() > 1 {
        let _ = report::text::write_reminder(&outcome, &mut io::stdout());
    }
    if let Some(path) = &args.html {
        let mut page = Vec::new();
        report::html::write(&outcome, &command, &mut page)?;
        fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(printed?)
}

/// This run's command line as a shell would take it, unless it is too long to read.
fn own_command() -> String {
    const LONGEST: usize = 200;
    let quoted = |word: String| {
        let is_plain =
            |letter: char| letter.is_ascii_alphanumeric() || "%+,-./:=@_".contains(letter);
        if !word.is_empty() && word.chars().all(is_plain) {
            word
        } else {
            format!("'{}'", word.replace('\'', "'\\''"))
        }
    };
    let words = env::args_os()
        .skip(1)
        .map(|word| quoted(word.to_string_lossy().into()));
    let words = words.collect::<Vec<_>>().join(" ");
    if words.len() > LONGEST || words.contains(char::is_control) {
        return "evictd simulate ...".into();
    }
    format!("evictd {words}")
}

/// Checks the `--html` path before the long run, and keeps `--html access.log*` from overwriting a
/// log.
fn check_page(page: &Path, traces: &[PathBuf]) -> Result<()> {
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let folder = page.parent().filter(|folder| *folder != Path::new(""));
    if page.is_dir() || folder.is_some_and(|folder| !folder.is_dir()) {
        bail!(
            "--html {}: expected a file in a folder that exists",
            page.display()
        );
    }
    let is_input =
        identity(page).is_some() && traces.iter().any(|trace| identity(trace) == identity(page));
    let is_named_as_page = page
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("html"));
    let is_trace = || {
        page.is_file()
            && page.metadata().is_ok_and(|file| file.len() > 0)
            && Trace::open(&[page.into()], Options::default()).is_ok()
    };
    if is_input || (!is_named_as_page && is_trace()) {
        bail!(
            "--html {}: this is a log, and would be overwritten; name the page to write",
            page.display()
        );
    }
    Ok(())
}
