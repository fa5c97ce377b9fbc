//! Finds the layout of the running Squid, by calling its functions on scratch objects and observing
//! what they change. Each value is then verified with other functions than those that revealed it.
//!
//! All of this runs in a forked copy, so that an unfamiliar Squid can crash only that copy.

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

/// Measures and verifies some values. A part may use the values of the parts listed before it.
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
    /// The values from `evictd.layout`. They replace the measuring, but are still verified.
    given: Layout,
    pub verified: Layout,
}

impl Measurer {
    pub fn new(given: Layout) -> Self {
        Self {
            given,
            verified: Layout::default(),
        }
    }

    /// Adds the values of each part that succeeds. One forked copy runs all parts, unless a part
    /// crashes it.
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
            self.verified = Layout::parse(line.strip_prefix("ok ").ok_or(line.as_str())?)?;
            Ok(())
        });
        log_detail(&format!("measured {}", self.verified));
        outcomes
    }

    /// Returns a line for each part that finished: `ok` and the layout so far, or an error.
    fn run(&self, symbols: &Symbols, pause: &Pause, parts: &[Part]) -> Result<Vec<String>, String> {
        let report = pause.in_copy(symbols, |peek, report| {
            let mut verified = self.verified.clone();
            for part in parts {
                let mut survey = Survey::new(symbols, peek, &self.given, verified.clone());
                // SAFETY: any damage is confined to the forked copy.
                let line = match unsafe { part(&mut survey) } {
                    Ok(()) => {
                        verified = survey.layout;
                        format!("ok {verified}\n")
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
