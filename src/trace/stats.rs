//! Statistics of a trace, and warnings about how it was read.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, bail};
use serde::Serialize;

use super::detect::trial::Example;
use super::field::cache_status::{Handling, Vocabulary};
use super::field::role::Role;
use super::field::time::EARLIEST_DATE_MS;
use super::input::Content;
use super::order::Disorder;
use super::record::{LeftOut, Request, Totals};

/// Warn when more than this share of the requests or bytes is left out or partial, since that could
/// change the advice.
const LARGE_SHARE: f64 = 0.2;

#[derive(Debug, Default)]
pub struct Stats {
    /// In the order in which they were read.
    pub files: Vec<File>,
    pub requested: Totals,
    /// The requests that a cache without limit would serve.
    pub repeated: Totals,
    /// The requests that the proxy which wrote the log served from its cache, if the log says.
    pub logged_hits: Option<Totals>,
    /// The objects of all replayed requests.
    pub all: Catalogue,
    /// The objects of whole replies.
    pub whole: Catalogue,
    /// Counts of the lines that are not whole replies, by reason.
    pub not_whole: BTreeMap<LeftOut, NotWhole>,
    /// Comments, titles and repeated headers.
    pub skipped_lines: u64,
    pub first_time_ms: Option<u64>,
    pub last_time_ms: u64,
    pub warnings: Vec<String>,
    /// The warnings that could overturn the advice. Reports show them beside the summary.
    pub cautions: Vec<String>,
    /// The trace has no sizes, so each object counts as one byte.
    pub without_sizes: bool,
    /// Some line states a lifetime, or that its reply is private.
    pub has_lifetimes: bool,
    pub(super) disorder: Disorder,
    /// The lines were put in time order.
    pub(super) is_sorted: bool,
    /// First requests that are followed at once by a second miss for the same object.
    pub(super) doubled_misses: u64,
    pub(super) fetches: u64,
    pub(super) estimated_delays: u64,
    pub(super) resized: u64,
    pub(super) stripped_queries: u64,
    by_handling: [u64; Handling::ALL.len()],
    by_vocabulary: [u64; Vocabulary::COUNT],
    /// The formats whose detection warnings have been reported.
    warned_formats: HashSet<String>,
}

#[derive(Debug, Default)]
pub struct Catalogue {
    pub objects: u64,
    pub new_versions: u64,
    /// The peak bytes in a cache of unlimited size.
    pub unique_bytes: u64,
    bytes: u128,
}

impl Catalogue {
    /// Records a new object, if `known` is 0, or a new version of one whose size was `known`.
    pub(super) fn replace(&mut self, known: u64, size: u64) {
        self.objects += u64::from(known == 0);
        self.new_versions += u64::from(known > 0);
        self.bytes = self.bytes + u128::from(size) - u128::from(known);
        self.unique_bytes = (self.unique_bytes).max(self.bytes.try_into().unwrap_or(u64::MAX));
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct NotWhole {
    /// Ranges and 304s for objects of known size.
    pub replayed: u64,
    /// Replayed only with a proxy model; see [`Request::is_unsized`].
    pub unsized_replies: u64,
    pub left_out: u64,
    left_out_bytes: u128,
}

#[derive(Debug, Serialize)]
pub struct File {
    pub name: String,
    pub format: &'static str,
    #[serde(skip)]
    pub description: String,
    /// Which field was taken for what, in the syntax of `flag`.
    pub fields: Option<String>,
    #[serde(skip)]
    pub flag: &'static str,
    pub example: Option<Example>,
    #[serde(skip)]
    has_host: bool,
}

impl File {
    fn new(name: &str, content: &Content) -> Self {
        let binary = Self {
            name: name.into(),
            format: "oracleGeneral",
            description: "oracleGeneral trace".into(),
            fields: None,
            flag: "",
            example: None,
            has_host: false,
        };
        let Content::Text(detection) = content else {
            return binary;
        };
        let format = &detection.format;
        Self {
            format: format.name,
            description: format.describe(),
            fields: Some(format.fields.clone()).filter(|fields| !fields.is_empty()),
            flag: format.flag(),
            example: detection.example.clone(),
            has_host: format.binding.has(Role::Host),
            ..binary
        }
    }

    /// Whether its keys are paths alone, which two sites may share.
    pub fn lacks_hosts(&self) -> bool {
        (self.example.as_ref()).is_some_and(|example| example.key.starts_with('/'))
            && !self.has_host
    }
}

impl Stats {
    pub fn has_latencies(&self) -> bool {
        self.requested.all().delay_ms > 0.0
    }

    pub(super) fn add_file(&mut self, name: &str, content: &Content) {
        let file = File::new(name, content);
        let differs = |last: &&File| (last.format, last.has_host) != (file.format, file.has_host);
        if let Some(last) = self.files.last().filter(differs) {
            self.warnings.push(format!(
                "{name} has another format than {}; an object that the two spell differently counts as two",
                last.name
            ));
        }
        // Rotated files give the same warnings with other examples, so report one file per format.
        if let Content::Text(detection) = content
            && !detection.warnings.is_empty()
            && self.warned_formats.insert(detection.format.fields.clone())
        {
            for warning in &detection.warnings {
                self.caution(format!("{name}: {warning}"));
            }
        }
        self.files.push(file);
    }

    pub(super) fn note_not_whole(
        &mut self,
        reason: LeftOut,
        bytes: u64,
        request: Option<&Request>,
    ) {
        let lines = self.not_whole.entry(reason).or_default();
        match request {
            Some(request) if request.is_unsized => lines.unsized_replies += 1,
            Some(_) => lines.replayed += 1,
            None => {
                lines.left_out += 1;
                lines.left_out_bytes += u128::from(bytes);
            }
        }
    }

    pub(super) fn note_handling(
        &mut self,
        handling: Handling,
        words: Vocabulary,
        request: &Request,
    ) {
        let hits = self.logged_hits.get_or_insert_default();
        if handling.is_from_cache() {
            hits.add(request);
        }
        self.by_handling[handling as usize] += 1;
        self.by_vocabulary[words as usize] += 1;
    }

    pub fn has_statuses(&self) -> bool {
        self.logged_hits.is_some()
            || self
                .not_whole
                .values()
                .any(|lines| lines.unsized_replies > 0)
    }

    /// How many of the replayed requests have this cache status.
    pub fn lines_with(&self, handling: Handling) -> u64 {
        self.by_handling[handling as usize]
    }

    /// How many of the replayed requests have a cache status from this vocabulary.
    pub fn lines_in(&self, vocabulary: Vocabulary) -> u64 {
        self.by_vocabulary[vocabulary as usize]
    }

    /// The lines that are not replayed, by reason.
    pub fn left_out(&self) -> impl Iterator<Item = (LeftOut, u64)> {
        let counts = (self.not_whole.iter()).map(|(reason, lines)| (*reason, lines.left_out));
        counts.filter(|(_, count)| *count > 0)
    }

    pub fn lines(&self, reason: LeftOut) -> NotWhole {
        self.not_whole.get(&reason).copied().unwrap_or_default()
    }

    /// The warnings that are not cautions.
    pub fn lesser_warnings(&self) -> impl Iterator<Item = &String> {
        (self.warnings.iter()).filter(|warning| !self.cautions.contains(warning))
    }

    pub fn caution(&mut self, warning: String) {
        self.warnings.push(warning.clone());
        self.cautions.push(warning);
    }

    pub(super) fn finish(mut self) -> Result<Self> {
        if self.requested.all().requests == 0 {
            let left_out = self
                .left_out()
                .map(|(reason, count)| format!("left out {count}: {}", reason.describe()));
            let parts: Vec<_> = ["there is no request to replay".into()]
                .into_iter()
                .chain(left_out)
                .chain(self.warnings.iter().cloned())
                .chain(self.range_hint().map(String::from))
                .collect();
            bail!(parts.join("; "));
        }
        let cautions = [
            self.much_left_out(),
            self.much_in_part(),
            self.out_of_order(),
        ];
        for caution in cautions.into_iter().flatten().chain(self.assumptions()) {
            self.caution(caution);
        }
        self.warnings.extend(self.minor_warnings());
        Ok(self)
    }

    /// Only logs with dates are sorted. Relative times may restart in each part of a trace.
    pub(super) fn needs_sorting(&self) -> bool {
        self.disorder.late_lines().is_some() && self.first_time_ms >= Some(EARLIEST_DATE_MS)
    }

    fn out_of_order(&self) -> Option<String> {
        let late = self.disorder.late_lines()?;
        let what = match (self.is_sorted, self.disorder.is_newest_first()) {
            (true, true) => "; the log is newest first, and was replayed in time order",
            (true, false) => {
                ", as when the logs of several servers are joined; all were replayed in time \
                 order through one cache, so give each server's log alone if each has its own"
            }
            _ if self.needs_sorting() => {
                ", and were replayed as they came, which distorts every figure; a file is \
                 sorted, a pipe is not"
            }
            _ => {
                ", and were replayed as they came, since the times are no dates; sort the \
                 trace if they share one clock"
            }
        };
        Some(format!("{late} lines go back in time{what}"))
    }

    fn range_hint(&self) -> Option<&'static str> {
        (self.lines(LeftOut::Partial).left_out > 0)
            .then_some("ranges can be replayed if the log has the Range header")
    }

    fn much_left_out(&self) -> Option<String> {
        let replayed = self.requested.all();
        let share = |amount: fn(&NotWhole) -> f64, replayed: f64| {
            let all = self.not_whole.values().map(amount).sum::<f64>();
            let most = (self.not_whole.iter()).max_by(|a, b| amount(a.1).total_cmp(&amount(b.1)));
            (all / (all + replayed), most.map(|(reason, _)| *reason))
        };
        let lines = share(|lines| lines.left_out as f64, replayed.requests as f64);
        let bytes = share(|lines| lines.left_out_bytes as f64, replayed.bytes as f64);
        let (larger, reason) = if bytes.0 > lines.0 { bytes } else { lines };
        let reason = reason.filter(|_| larger > LARGE_SHARE)?;
        let hint = self.range_hint().filter(|_| reason == LeftOut::Partial);
        Some(format!(
            "{:.0}% of the lines and {:.0}% of the bytes are left out, most as {}, and the figures \
             speak only for the rest{}",
            100.0 * lines.0,
            100.0 * bytes.0.max(0.0),
            reason.describe(),
            hint.map(|hint| format!("; {hint}")).unwrap_or_default()
        ))
    }

    fn much_in_part(&self) -> Option<String> {
        let (partial, all) = (self.requested.partial, self.requested.all());
        let is_much = partial.requests as f64 > all.requests as f64 * LARGE_SHARE
            || partial.bytes as f64 > all.bytes as f64 * LARGE_SHARE;
        let kinds = [
            (
                LeftOut::Partial,
                "206 replies, whose hits save the bytes of the range",
            ),
            (
                LeftOut::NotModified,
                "304 replies, whose hits save no bytes",
            ),
        ];
        let kinds = kinds.into_iter().filter_map(|(reason, what)| {
            let count = Some(self.lines(reason).replayed).filter(|count| *count > 0)?;
            Some(format!("{count} are {what}"))
        });
        is_much.then(|| {
            format!(
                "of {} replayed requests, {}; the JSON has them under `replayed` only",
                all.requests,
                kinds.collect::<Vec<_>>().join(", and ")
            )
        })
    }

    /// Warnings for each assumption of the replay that the log seems to contradict.
    fn assumptions(&self) -> Vec<String> {
        let requests = self.requested.all().requests;
        let flag = self.files.first().map_or("", |file| file.flag);
        let merged_sites = if self.files.iter().any(File::lacks_hosts) {
            format!(", and so do sites that share paths, unless {flag} names the host")
        } else {
            String::new()
        };
        let size_flag = match flag {
            "--columns" => "name the column with --columns size=NAME",
            _ => "give its format with --log-format",
        };
        applying([
            (
                self.without_sizes,
                format!(
                    "the trace starts with no sizes, so every object counts as 1 byte and a \
                     capacity is a number of objects; if it has them, {size_flag}"
                ),
            ),
            (
                self.stripped_queries > 0,
                format!(
                    "{} of {requests} URLs had their query stripped, which merges different objects \
                     and overstates hits; in Squid, set `strip_query_terms off`",
                    self.stripped_queries
                ),
            ),
            (
                self.all.new_versions > requests / 10,
                format!(
                    "{} of {requests} requests count as new versions, which always miss; dynamic \
                     pages, compressed variants and unmarked aborts look like that{merged_sites}",
                    self.all.new_versions
                ),
            ),
            (
                self.doubled_misses > (self.all.objects / 2).max(3),
                format!(
                    "{} of {} objects are logged as missed twice at once, as when a second tier \
                     writes to the same log; that overstates hits, so give one tier's lines alone",
                    self.doubled_misses, self.all.objects
                ),
            ),
        ])
    }

    fn minor_warnings(&self) -> Vec<String> {
        let requests = self.requested.all().requests;
        let no_size = self.lines(LeftOut::NoSize).left_out;
        let key_hint = match self.files.first().map_or("", |file| file.flag) {
            "" => String::new(),
            flag => format!("; if the key is wrong, {flag} names the right field"),
        };
        applying([
            (
                no_size > requests / 10,
                format!("{no_size} requests have no size and were left out"),
            ),
            (
                self.resized > 0,
                format!(
                    "{} of {requests} requests give a known object another size; it kept its first",
                    self.resized
                ),
            ),
            (
                self.fetches > 0 && self.estimated_delays > requests / 10,
                format!(
                    "{} of {requests} requests are for objects with no fetch in the log so far; their delay is the mean",
                    self.estimated_delays
                ),
            ),
            (
                self.repeated.all().requests == 0,
                format!("no object is requested twice, so every policy scores 0{key_hint}"),
            ),
        ])
    }
}

fn applying<const N: usize>(warnings: [(bool, String); N]) -> Vec<String> {
    let applying = warnings.into_iter().filter(|(applies, _)| *applies);
    applying.map(|(_, warning)| warning).collect()
}
