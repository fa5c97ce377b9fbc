//! `evictd top`.

mod contents;
mod history;
mod view;

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use self::contents::Contents;
use self::history::History;
use super::connect::{self, SocketArg};
use crate::daemon::period::Period;

/// The timeout of a reading. It is short because the screen ignores keys while it waits.
const READ_TIMEOUT: Duration = Duration::from_secs(1);
/// How often the screen looks for a new reading of the contents.
const CONTENTS_POLL: Duration = Duration::from_millis(100);

/// Watch the caches live, with graphs
///
/// The up and down keys choose a cache, c shows its sites and next victims, and q quits.
/// The graphs begin when top does.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd top
  evictd top --interval 10s")]
pub struct Args {
    /// The time between two readings
    #[arg(long, value_name = "PERIOD", default_value = "1s")]
    interval: Period,

    #[command(flatten)]
    socket: SocketArg,
}

pub fn run(args: Args) -> Result<()> {
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal; `evictd status` prints the same once"
    );
    let history = History::new(connect::report(&mut args.socket.connect()?)?);
    let stop = super::stop::flag()?;
    let outcome = watch(&mut ratatui::try_init()?, history, &args, &stop);
    ratatui::try_restore()?;
    outcome
}

fn watch(
    terminal: &mut DefaultTerminal,
    mut history: History,
    args: &Args,
    stop: &AtomicBool,
) -> Result<()> {
    let mut selected = 0;
    let mut trouble = None;
    let (mut shows_contents, mut contents) = (false, None::<Contents>);
    let mut due = Instant::now() + args.interval.0;
    while !stop.load(Ordering::Relaxed) {
        if Instant::now() >= due {
            // A connection for each reading, so that top outlives restarts of the daemon.
            let client = args.socket.connect_within(READ_TIMEOUT);
            let report = client.and_then(|mut client| connect::report(&mut client));
            trouble = report
                .map(|report| history.push(report))
                .err()
                .map(|error| error.to_string());
            due = Instant::now() + args.interval.0;
        }
        selected = selected.min(history.latest.caches.len().saturating_sub(1));
        let cache = (history.latest.caches.get(selected)).filter(|_| shows_contents);
        contents = cache.map(|cache| {
            let same = contents.take().filter(|it| it.cache == cache.name);
            same.unwrap_or_else(|| Contents::watch(&args.socket, &cache.name, args.interval.0))
        });
        contents.iter_mut().for_each(Contents::update);
        let (shown, problem) = (contents.as_ref(), trouble.as_deref());
        terminal.draw(|frame| view::draw(frame, &history, selected, shown, problem))?;
        let wait = due
            .saturating_duration_since(Instant::now())
            .min(if shows_contents {
                CONTENTS_POLL
            } else {
                READ_TIMEOUT
            });
        if event::poll(wait)?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                KeyCode::Char('c') => shows_contents = !shows_contents,
                KeyCode::Up | KeyCode::Char('k') => selected = selected.saturating_sub(1),
                KeyCode::Down | KeyCode::Char('j') => selected += 1,
                _ => {}
            }
        }
    }
    Ok(())
}
