//! Logs to standard error, formatted for a terminal or for the journal.

use std::fmt;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

pub fn init() {
    // This fails only on a second call in one process, when the first subscriber is already in
    // place.
    let _ = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .event_format(Line {
            for_journal: stderr_is_journal(),
        })
        .try_init();
}

/// Compares `JOURNAL_STREAM` with stderr's device and inode, because programs whose output goes
/// elsewhere inherit the variable too.
fn stderr_is_journal() -> bool {
    let (Ok(named), Ok(file)) = (
        std::env::var("JOURNAL_STREAM"),
        rustix::fs::fstat(std::io::stderr()),
    ) else {
        return false;
    };
    named == format!("{}:{}", file.st_dev, file.st_ino)
}

struct Line {
    /// The journal adds the time itself, and takes the priority from a prefix.
    for_journal: bool,
}

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let level = *event.metadata().level();
        if self.for_journal {
            let priority = match level {
                Level::ERROR => 3,
                Level::WARN => 4,
                _ => 6,
            };
            write!(out, "<{priority}>")?;
        } else {
            SystemTime.format_time(&mut out)?;
            write!(out, " {level:<5} ")?;
        }
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        // Text from a file or a peer must not be able to start a log line of its own.
        writeln!(out, "{}", message.replace(char::is_control, " "))
    }
}
