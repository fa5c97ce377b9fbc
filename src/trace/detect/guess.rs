//! Works out the format string of a log from its first lines.
//!
//! A known format gives the main fields, and the lines show the layout of the others. Each other
//! field gets its role from its label, as in `rt=0.5`, or else from its values.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::known::{Known, RECOGNISERS, Recogniser};
use super::naming;
use super::skeleton;
use crate::trace::field;
use crate::trace::field::columns::{Columns, Positions};
use crate::trace::field::role::Role;
use crate::trace::parse::dialect::{self, GAP, UNNAMED};
use crate::trace::parse::pattern::Pattern;
use crate::trace::parse::row::Row;
use crate::trace::parse::sample::{self, Sample};

/// The number of evenly spaced lines that are used to rule out formats quickly.
const PROBED_LINES: usize = 32;
/// Fields that tell sites apart in a log without a host.
const SITE_SUBSTITUTES: [&str; 3] = ["proxy_upstream_name", "backend_name", "router_name"];

pub struct Guess {
    pub known: &'static Known,
    /// As `--log-format` would take it.
    pub text: String,
    pub pattern: Pattern,
    pub warnings: Vec<String>,
}

pub fn guess(lines: &[&[u8]]) -> Option<Guess> {
    // A few lines rule out most formats, unless requests are rare among them.
    let few: Vec<_> = lines
        .iter()
        .copied()
        .step_by(lines.len() / PROBED_LINES + 1)
        .collect();
    best(lines, &few).or_else(|| best(lines, lines))
}

/// Among the formats that match a line of `probes`, the first that matches at least 90% as many
/// `lines` as the best one.
fn best(lines: &[&[u8]], probes: &[&[u8]]) -> Option<Guess> {
    let mut spans = Vec::new();
    let mut found = Vec::new();
    for recogniser in RECOGNISERS.iter() {
        if !probes
            .iter()
            .any(|line| recogniser.gaps(line, &mut spans).is_some())
        {
            continue;
        }
        let gaps = lines
            .iter()
            .filter_map(|line| recogniser.gaps(line, &mut spans));
        let gaps: Vec<_> = gaps.collect();
        let count = gaps.len();
        // A format without a status also matches stray lines, so it must match half of all lines.
        let guess = complete(recogniser, &gaps, lines).filter(|guess| {
            naming::pattern_binding(&guess.pattern).has(Role::Status)
                || (count * 2 >= lines.len() && (count > 1 || guess.text.contains(' ')))
        });
        found.extend(guess.map(|guess| (count, guess)));
        if found
            .last()
            .is_some_and(|(count, _)| count * 10 >= lines.len() * 9)
        {
            break;
        }
    }
    let most = found.iter().map(|(count, _)| *count).max()?;
    let mut good = found
        .into_iter()
        .filter(|(count, _)| count * 10 >= most * 9);
    good.next().map(|(_, guess)| guess)
}

fn compile(text: &str) -> Option<Pattern> {
    Some(Pattern::new(dialect::nginx(text)).ok()?.padded())
}

fn complete(recogniser: &Recogniser, gaps: &[Vec<&[u8]>], lines: &[&[u8]]) -> Option<Guess> {
    let known = recogniser.known;
    let bare = skeleton::typical(known.text, gaps);
    let pattern = compile(&bare)?;
    let mut spans = Vec::new();
    let mut rows = Vec::new();
    for text in lines {
        if pattern.fits(text, &mut spans) {
            let spans = &spans;
            rows.push(Row { text, spans }.to_vec());
        }
    }
    let mut fields = Fields::new(&pattern, Sample(rows));
    fields.name_by_labels();
    let key = fields.get(Role::Key)?;
    if known.name != "text" {
        fields.name_by_values(key);
    }
    // A format that begins with a gap is loose enough to match an error log.
    let is_request = fields.get(Role::Status).is_some()
        && (fields.names[key] != "url" || fields.sample.count(key, sample::is_url) > 0);
    if known.text.starts_with(GAP) && !is_request {
        return None;
    }

    let text = fields.fill_in(&bare);
    let mut pattern = compile(&text)?;
    let needed = [
        Role::Key,
        Role::Size,
        Role::Status,
        Role::Method,
        Role::Time,
    ];
    let last_needed = needed
        .into_iter()
        .filter_map(|role| fields.get(role))
        .max()?;
    // Require Squid's last three fields too: a line that lacks them may have a truncated URL.
    let unused = if known.name == "squid" { 3 } else { 0 };
    pattern.required = last_needed + 1 + unused;
    let settle =
        |warning| format!("{warning}; settle it with --log-format, starting from '{text}'");
    Some(Guess {
        warnings: fields.warnings.iter().map(settle).collect(),
        known,
        text,
        pattern,
    })
}

struct Fields {
    /// Each field's name in the pattern.
    names: Vec<String>,
    /// Each field's label, as `rt` in `rt=0.5`; empty if it has none.
    labels: Vec<String>,
    /// The key has a label but no label names the status, so the log's labels are of an unknown
    /// scheme.
    has_unknown_labels: bool,
    /// The names given to fields that had none.
    given: Vec<Option<&'static str>>,
    positions: Positions,
    sample: Sample,
    warnings: Vec<String>,
}

impl Fields {
    fn new(pattern: &Pattern, sample: Sample) -> Self {
        let names = pattern.names();
        let label = |at: usize| {
            let before = pattern.literal_before(at);
            let before = before
                .strip_suffix(b"\"")
                .or(before.strip_suffix(b"["))
                .unwrap_or(before);
            match before {
                [before @ .., b'=' | b':'] if names[at] == UNNAMED => {
                    let mut words = before.rsplit(|byte| !skeleton::is_in_label(*byte));
                    field::lossy(words.next().unwrap_or_default())
                }
                _ => String::new(),
            }
        };
        Self {
            labels: (0..names.len()).map(label).collect(),
            has_unknown_labels: false,
            given: vec![None; names.len()],
            positions: naming::pattern_binding(pattern).positions,
            names,
            sample,
            warnings: Vec::new(),
        }
    }

    fn get(&self, role: Role) -> Option<usize> {
        self.positions[role as usize]
    }

    fn is_unused(&self, at: usize) -> bool {
        self.names.get(at).is_some_and(|name| name == UNNAMED) && self.given[at].is_none()
    }

    /// Assigns a role to a field. The role's own name has the best rank, so the assignment survives
    /// when the format string is compiled again.
    fn give(&mut self, at: usize, role: Role) {
        self.positions[role as usize] = Some(at);
        self.given[at] = Some(role.name());
    }

    /// The skeleton with the given names in place.
    fn fill_in(&self, bare: &str) -> String {
        let unnamed = (self.names.iter().zip(&self.given)).filter(|(name, _)| *name == UNNAMED);
        let mut names = unnamed.map(|(_, given)| given.unwrap_or(UNNAMED));
        let mut parts = bare.split("$_");
        let first = parts.next().unwrap_or_default().to_owned();
        parts.fold(first, |text, part| {
            format!("{text}${}{part}", names.next().unwrap_or(UNNAMED))
        })
    }

    fn name_by_labels(&mut self) {
        let positions = naming::positions(&self.labels, &Columns::default(), &self.sample);
        let unit_ms = naming::binding(&self.labels, positions, &self.sample).latency_unit_ms;
        for (role, at) in Role::all().zip(positions) {
            let may_replace = matches!(role, Role::Host | Role::Latency);
            let Some(at) = at.filter(|_| may_replace || self.get(role).is_none()) else {
                continue;
            };
            let is_confirmed =
                role == Role::Key || !self.sample.has_values(at) || self.sample.suits(at, role);
            if is_confirmed && !(role == Role::Host && self.sample.has_clients(at)) {
                self.give(at, role);
            }
            if role == Role::Latency && is_confirmed {
                self.given[at] = Some(match unit_ms {
                    Some(1e3) => "latency_s",
                    Some(..1.0) => "latency_us",
                    _ => "latency_ms",
                });
            }
        }
    }

    /// The unnamed fields whose values suggest this role. A number with an unknown label could be
    /// anything, and is skipped unless all of the log's labels are unknown.
    fn showing(&self, role: Role) -> Vec<usize> {
        let is_number = matches!(role, Role::Size | Role::Status | Role::Latency);
        let is_free = |at: &usize| {
            self.is_unused(*at)
                && (self.labels[*at].is_empty() || !is_number || self.has_unknown_labels)
        };
        let free = (0..self.names.len()).filter(is_free);
        free.filter(|at| self.sample.shows(*at, role)).collect()
    }

    fn name_by_values(&mut self, key: usize) {
        if !self.labels[key].is_empty() {
            self.has_unknown_labels = self.get(Role::Status).is_none();
            if let (None, Some(at)) = (self.get(Role::Method), self.showing(Role::Method).first()) {
                self.give(*at, Role::Method);
            }
        }
        // Fields of the reply usually follow the request, so those are preferred.
        for role in [
            Role::Status,
            Role::Cache,
            Role::Range,
            Role::Ttl,
            Role::Time,
        ] {
            let mut candidates = self.showing(role);
            if role == Role::Time {
                // After the key, accept only dates: a large size looks like a Unix time.
                let is_date = |at| {
                    self.sample
                        .count(at, |value| field::integer(value).is_some())
                        == 0
                };
                candidates.retain(|at| *at < key || is_date(*at));
            } else {
                // Prefer the fullest field: the origin's status, empty for hits, may be logged too.
                let tenths_filled =
                    |at| self.sample.values(at).count() * 10 / (self.sample.len() + 1);
                candidates.sort_by_key(|at| (Reverse(tenths_filled(*at)), *at < key));
            }
            if let (None, Some(at)) = (self.get(role), candidates.first()) {
                self.give(*at, role);
            }
        }
        // In its customary place, a status need not be one of the usual ones.
        if self.get(Role::Status).is_none()
            && self.is_unused(key + 1)
            && self.sample.suits(key + 1, Role::Status)
        {
            self.give(key + 1, Role::Status);
        }
        if let (None, Some(status)) = (self.get(Role::Size), self.get(Role::Status)) {
            self.find_size(key, status);
        }
        if self.get(Role::Latency).is_none() {
            self.find_latency();
        }
        let is_named = |at: usize| !SITE_SUBSTITUTES.contains(&&*self.names[at]);
        let is_absolute = |value: &[u8]| sample::is_absolute_url(field::request_line(value).1);
        if !self.get(Role::Host).is_some_and(is_named) && !self.sample.mostly(key, is_absolute) {
            self.find_host(key);
        }
    }

    fn find_size(&mut self, key: usize, status: usize) {
        let mut numbers = self.showing(Role::Size);
        // The common log format has the size after the status, and writes a dash for 0.
        let is_blank = |at: usize| self.is_unused(at) && !self.sample.has_values(at);
        if numbers.iter().all(|at| *at < key) && is_blank(status + 1) {
            return self.give(status + 1, Role::Size);
        }
        numbers.sort_by_key(|at| (*at != status + 1, *at < key));
        let behaves = |at: &usize| self.sample.behaves_as_size(*at, &self.positions);
        let (likely, unlikely): (Vec<_>, Vec<_>) = numbers.iter().copied().partition(behaves);
        let Some(&taken) = likely.first().or(unlikely.first()) else {
            return;
        };
        let alternative = if taken == status + 1 {
            numbers.iter().find(|at| **at == taken + 1)
        } else {
            let customary = numbers.first().filter(|at| **at == status + 1);
            customary.or(if likely.is_empty() {
                unlikely.get(1)
            } else {
                likely.get(1)
            })
        };
        if let Some(&alternative) = alternative {
            self.warn_ambiguous("size", taken, alternative);
        } else if likely.is_empty() && taken != status + 1 {
            let taken = self.sample.example(taken);
            (self.warnings).push(format!(
                "the field with {taken} was taken as the size, for want of a better"
            ));
        }
        self.give(taken, Role::Size);
    }

    fn find_latency(&mut self) {
        // Prefer the emptiest field: the origin's response time is missing for hits.
        let seconds = self.showing(Role::Latency).into_iter();
        let seconds = seconds.min_by_key(|at| self.sample.values(*at).count());
        // An integer field is a duration if its median for misses is ten times that for hits.
        let whole = || {
            let cache = self.get(Role::Cache)?;
            let numbers = self.showing(Role::Size).into_iter();
            // The origin's status differs between hits and misses too.
            let mut numbers = numbers.filter(|at| !self.sample.shows(*at, Role::Status));
            numbers.find_map(|at| {
                let [hit, miss] = [true, false].map(|hits| self.sample.median(at, cache, hits));
                let name = if miss? < 10_000 {
                    "latency_ms"
                } else {
                    "latency_us"
                };
                (miss? > 10 * hit?.max(1)).then_some((at, name))
            })
        };
        if let Some((at, name)) = seconds.map(|at| (at, "latency_s")).or_else(whole) {
            self.give(at, Role::Latency);
            self.given[at] = Some(name);
        }
    }

    fn find_host(&mut self, key: usize) {
        let is_machine = |value: &[u8]| sample::is_address(value) || sample::is_host_name(value);
        let machines: Vec<_> = (0..key)
            .filter(|at| self.sample.mostly(*at, is_machine))
            .collect();
        let mut sites = self.showing(Role::Host);
        // The client may be logged by name too. It is the last host name before the time.
        let before_time = self.get(Role::Time).map_or(key, |time| time.min(key));
        let has_address = machines.iter().any(|at| !sites.contains(at));
        let client = (sites.iter().copied()).rfind(|at| *at < before_time && !has_address);
        sites.retain(|at| Some(*at) != client);
        if self.is_virtual_host_first(&machines) && !sites.contains(&0) {
            sites.insert(0, 0);
        }

        let varies = |at: &usize| self.sample.distinct(*at) > 1;
        let mut varied = sites.iter().copied().filter(varies);
        if let Some(taken) = varied.next().or(sites.first().copied()) {
            let pairs = |other: usize| {
                let pairs = self.sample.cells(taken).zip(self.sample.cells(other));
                pairs.collect::<HashSet<_>>().len()
            };
            if let Some(alternative) = varied.find(|other| pairs(*other) > pairs(taken)) {
                self.warn_ambiguous("site", taken, alternative);
            } else if varies(&taken) && !self.sample.shows(taken, Role::Host) {
                self.warn_of_site(taken, true);
            }
            self.give(taken, Role::Host);
        } else if let Some(client) = client.filter(varies)
            && !self.sample.has_clients(client)
        {
            let is_site = self.sample.separates_objects(client, &self.positions);
            self.warn_of_site(client, is_site);
            if is_site {
                self.give(client, Role::Host);
            }
        } else if let Some(at) = (0..self.names.len()).find(|at| self.may_hide_site(*at)) {
            self.warn_of_site(at, false);
        }
    }

    fn may_hide_site(&self, at: usize) -> bool {
        let has_host = |fields: &[u8]| field::words(fields).any(sample::is_host_name);
        self.get(Role::Host).is_none()
            && if self.names[at] == GAP {
                self.sample.count(at, has_host) * 2 > self.sample.len()
            } else {
                self.is_unused(at) && self.sample.separates_objects(at, &self.positions)
            }
    }

    /// Apache's `vhost_combined` begins with the site, however that is spelt.
    fn is_virtual_host_first(&self, machines: &[usize]) -> bool {
        let is_site = |value: &[u8]| {
            let has_port = value
                .rsplit(|byte| *byte == b':')
                .next()
                .is_some_and(|port| port != value);
            field::decimal(value).is_none()
                && (!sample::is_address(value) || (has_port && value.contains(&b'.')))
        };
        self.get(Role::Time) == Some(4)
            && machines.contains(&1)
            && self.is_unused(0)
            && self.sample.mostly(0, is_site)
    }

    fn warn_ambiguous(&mut self, what: &str, taken: usize, alternative: usize) {
        let [taken, alternative] = [taken, alternative].map(|at| self.sample.example(at));
        self.warnings.push(format!(
            "the {what} could be the field with {taken} or that with {alternative}, and the first was taken"
        ));
    }

    fn warn_of_site(&mut self, at: usize, is_taken: bool) {
        let verdict = if is_taken { "is" } else { "is not" };
        self.warnings.push(format!(
            "the field with {} may name the site, and {verdict} part of the key",
            self.sample.example(at)
        ));
    }
}
