//! `evictd ls`.

pub mod search;

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};

use anyhow::Result;
use serde::Serialize;

use self::search::{Group, Order, Ranking, Sums, pattern_word, search};
use super::connect::{self, SocketArg};
use super::text::{bytes, count, counted, duration, percent, table};
use crate::daemon::listing::{Freshness, Listed};

/// List what the caches hold, by name
///
/// Names need `names = true` in the configuration, or `evictd serve --names`. Without them, objects
/// are listed and matched by key. Only root, the daemon's user and `names_group` may list.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd ls '*example.com/images/*'
  evictd ls --sort size --limit 20
  evictd ls --by site
  evictd ls '*example.com/*' --by folder --depth 2")]
pub struct Args {
    /// Matches the whole name; * is any text, / included
    #[arg(default_value = "*")]
    pattern: OsString,

    /// Look only in this cache [default: all]
    #[arg(long, value_name = "NAME")]
    cache: Option<String>,

    /// Sort the lines [default: objects unsorted, sums by size]
    #[arg(long, value_name = "ORDER")]
    sort: Option<Order>,

    /// Print only the first lines
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,

    /// Print sums, each with its share of the size and of the hits
    #[arg(long, value_name = "GROUP")]
    by: Option<By>,

    /// How many leading folders `--by folder` tells apart
    #[arg(long, value_name = "COUNT", default_value_t = 1, requires = "by")]
    depth: usize,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    socket: SocketArg,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum By {
    Site,
    Folder,
}

impl Args {
    /// A plain listing, as `evictd purge --dry-run` prints it.
    pub fn plain(pattern: OsString, cache: Option<String>, socket: SocketArg) -> Self {
        Self {
            pattern,
            cache,
            sort: None,
            limit: None,
            by: None,
            depth: 0,
            json: false,
            socket,
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let pattern = pattern_word(&args.pattern)?;
    let mut client = args.socket.connect()?;
    let caches = connect::caches_or(&mut client, args.cache.as_deref())?;
    let limit = args.limit.unwrap_or(usize::MAX);
    let mut printer = Printer {
        out: BufWriter::new(io::stdout().lock()),
        caches: &caches,
        is_json: args.json,
        printed: 0,
    };
    let mut ranking = args.sort.map(|order| Ranking::new(order, limit));
    let mut sums = args.by.map(|by| match by {
        By::Site => Sums::new(0),
        By::Folder => Sums::new(args.depth),
    });
    let (mut objects, mut size, mut notes) = (0, 0_u64, Vec::new());
    for (index, cache) in caches.iter().enumerate() {
        let note = search(&mut client, cache, &pattern, |object| {
            (objects, size) = (objects + 1, size.saturating_add(object.size));
            match (&mut sums, &mut ranking) {
                (Some(sums), _) => sums.add(&object),
                (None, Some(ranking)) => ranking.push(index, object),
                (None, None) if printer.printed < limit => printer.object(index, object)?,
                (None, None) => {}
            }
            Ok(())
        })?;
        notes.extend(note.map(|note| format!("{cache}: {note}\n")));
    }
    if let Some(sums) = sums {
        let groups = sums.finish(args.sort.unwrap_or(Order::Size));
        printer.groups(&groups[..limit.min(groups.len())])?;
    }
    for (index, object) in ranking.map(Ranking::finish).unwrap_or_default() {
        printer.object(index, object)?;
    }
    printer.out.flush()?;
    let total = format!("{}, {}", counted(objects, "object"), bytes(size));
    match notes.is_empty() {
        true => Ok(writeln!(io::stderr(), "{total}; every object has a name")?),
        false => Ok(write!(io::stderr(), "{total}\n{}", notes.concat())?),
    }
}

struct Printer<'a, W> {
    out: W,
    caches: &'a [String],
    is_json: bool,
    printed: usize,
}

#[derive(Serialize)]
struct JsonLine<'a> {
    cache: &'a str,
    #[serde(flatten)]
    object: Listed,
}

impl<W: Write> Printer<'_, W> {
    fn object(&mut self, cache: usize, mut object: Listed) -> Result<()> {
        let cache = &self.caches[cache];
        self.printed += 1;
        if self.is_json {
            object.name = object.name.is_some().then(|| object.label());
            return self.json(&JsonLine { cache, object });
        }
        // The widths are fixed, so that lines can be printed as they arrive.
        let width = self
            .caches
            .iter()
            .map(String::len)
            .max()
            .unwrap_or(0)
            .max(5);
        let mut line = |cache: &str, [size, refs, idle, state, name]: [String; 5]| {
            let cells = format_args!("{size:>10} {refs:>9} {idle:>11}  {state:7}  {name}");
            writeln!(self.out, "{cache:width$} {cells}")
        };
        if self.printed == 1 {
            line("CACHE", OBJECT_TITLES.map(String::from))?;
        }
        Ok(line(cache, object_cells(&object))?)
    }

    fn groups(&mut self, groups: &[Group]) -> Result<()> {
        match self.is_json {
            true => groups.iter().try_for_each(|group| self.json(group)),
            false => Ok(write!(self.out, "{}", group_table(groups))?),
        }
    }

    fn json(&mut self, value: &impl Serialize) -> Result<()> {
        Ok(writeln!(self.out, "{}", serde_json::to_string(value)?)?)
    }
}

pub const OBJECT_TITLES: [&str; 5] = ["SIZE", "REFS", "IDLE", "STATE", "NAME"];

pub fn object_cells(object: &Listed) -> [String; 5] {
    let state = match object.freshness {
        Some(Freshness::Fresh) => "fresh",
        Some(Freshness::Stale) => "stale",
        Some(Freshness::Expired) => "expired",
        None => "-",
    };
    [
        bytes(object.size),
        count(object.refs.into()),
        duration(object.idle_seconds as f64),
        state.into(),
        object.label(),
    ]
}

pub fn group_table(groups: &[Group]) -> String {
    let titles = ["OBJECTS", "SIZE", "OF SIZE", "OF HITS", "NAME"].map(String::from);
    let row = |group: &Group| {
        vec![
            count(group.objects),
            bytes(group.size),
            percent(Some(group.size_share)),
            percent(Some(group.hit_share)),
            group.name.clone(),
        ]
    };
    let rows = std::iter::once(titles.into()).chain(groups.iter().map(row));
    table("", &rows.collect::<Vec<_>>())
}
