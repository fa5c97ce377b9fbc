//! Finds the layout of the running Squid, by calling its functions on scratch objects and seeing what
//! they change. Each value is then proven by other functions than those that gave it away.
//!
//! All of it runs in a forked copy, so that a Squid unlike any known one loses nothing but that copy.

mod dirs;
mod entry;
mod latency;
mod lifetime;
mod lru;
mod record;
mod reply;
mod request;
mod scratch;
mod survey;
mod transaction;

use std::io::Write;

use super::fork::Pause;
use super::log::log_detail;
use super::symbols::Symbols;
use crate::layout::Layout;
use survey::Survey;

/// Measures and proves some values. It may rely on those of the parts that come before it here.
pub type Part = unsafe fn(&mut Survey) -> Result<(), String>;

pub const ENTRY: Part = entry::measure;
pub const DIRS: Part = dirs::measure;
pub const LATENCY: Part = latency::measure;
pub const TRANSACTION: Part = transaction::measure;
pub const RECORD: Part = record::measure;
pub const REQUEST: Part = request::measure;
pub const LIFETIME: Part = lifetime::measure;
pub const REPLY: Part = reply::measure;

pub struct Measurer {
    /// The operator's values. They take the place of measuring, but not of the proof.
    given: Layout,
    pub proven: Layout,
}

impl Measurer {
    pub fn new(given: Layout) -> Self {
        Self {
            given,
            proven: Layout::default(),
        }
    }

    /// Adds the values of each part that succeeds. One copy serves them all, unless a part ends it.
    pub fn measure<const N: usize>(
        &mut self,
        symbols: &Symbols,
        pause: &Pause,
        parts: [Part; N],
    ) -> [Result<(), String>; N] {
        let mut reported = Vec::new().into_iter();
        let mut has_ended = false;
        let outcomes = std::array::from_fn(|at| {
            if at == 0 || std::mem::take(&mut has_ended) {
                let report = self.run(symbols, pause, &parts[at..]);
                has_ended = report.is_err();
                reported = report?.into_iter();
            }
            let line = reported.next();
            has_ended = line.is_none();
            let line = line.ok_or("a copy of Squid crashed while it was measured")?;
            self.proven = Layout::parse(line.strip_prefix("ok ").ok_or(line.as_str())?)?;
            Ok(())
        });
        log_detail(&format!("measured {}", self.proven));
        outcomes
    }

    /// A line for each part that came to its end: `ok` and the layout so far, or what is wrong.
    fn run(&self, symbols: &Symbols, pause: &Pause, parts: &[Part]) -> Result<Vec<String>, String> {
        let report = pause.in_copy(symbols, |peek, report| {
            let mut proven = self.proven.clone();
            for part in parts {
                let mut survey = Survey::new(symbols, peek, &self.given, proven.clone());
                // SAFETY: whatever it breaks is the copy's.
                let line = match unsafe { part(&mut survey) } {
                    Ok(()) => {
                        proven = survey.layout;
                        format!("ok {proven}\n")
                    }
                    Err(why) => why + "\n",
                };
                let _ = report.write_all(line.as_bytes());
            }
        })?;
        let report = String::from_utf8_lossy(&report);
        Ok(report.lines().map(String::from).collect())
    }
}
