//! Assigns roles to fields by their names, and checks the choice against sample values.

use std::collections::HashSet;

use crate::trace::field;
use crate::trace::field::columns::{Columns, Positions};
use crate::trace::field::role::{self, Role, Unit};
use crate::trace::field::time;
use crate::trace::parse::binding::Binding;
use crate::trace::parse::pattern::Pattern;
use crate::trace::parse::sample::{self, Sample};

/// Words that suggest a size when they are part of a field's name.
const SIZE_WORDS: &str = "byte size len octet";
/// Words that mark a size as not the reply's.
const OTHER_SIZE_WORDS: &str = "req recv receiv header overhead compress";

/// The field of each role. With an empty sample, names alone decide.
pub fn positions(names: &[String], columns: &Columns, sample: &Sample) -> Positions {
    let mut positions = columns.find(names).unwrap_or_default();
    let meanings: Vec<_> = names.iter().map(|name| role::meanings(name)).collect();
    for role in Role::all().filter(|role| !columns.settles(*role)) {
        // A request line may be the key too.
        let is_free = |at: usize| role == Role::Request || !positions.contains(&Some(at));
        let mut candidates: Vec<_> = (meanings.iter().enumerate())
            .filter(|(at, _)| is_free(*at))
            .filter_map(|(at, all)| Some((at, all.iter().find(|meaning| meaning.role == role)?)))
            .collect();
        candidates.sort_by_key(|(_, meaning)| meaning.rank);
        let filled = candidates.iter().find(|(at, meaning)| {
            sample.has_values(*at) && (meaning.is_sure || sample.suits(*at, role))
        });
        let may_be_empty = matches!(role, Role::Latency | Role::Host | Role::Cache | Role::Range);
        let empty = candidates.iter().find(|(at, meaning)| {
            meaning.is_sure || sample.len() == 0 || (may_be_empty && !sample.has_values(*at))
        });
        positions[role as usize] = filled.or(empty).map(|(at, _)| *at);
    }
    let size = &mut positions[Role::Size as usize];
    if !columns.settles(Role::Size) {
        let is_size = |at: &usize| mentions(&names[*at], SIZE_WORDS);
        let reply = size.and_then(|total| sample.larger_summand(total));
        *size = reply.filter(is_size).or(*size);
    }
    for (role, ending) in [(Role::IsEdge, "isedge"), (Role::IsShield, "isshield")] {
        // A log of one tier alone is replayed whole, whichever tier that is.
        positions[role as usize] = (0..names.len()).find(|at| {
            role::simplify(&names[*at]).ends_with(ending)
                && (sample.len() == 0 || (sample.suits(*at, role) && sample.distinct(*at) > 1))
        });
    }
    positions
}

fn mentions(name: &str, words: &str) -> bool {
    let name = role::simplify(name);
    words.split(' ').any(|word| name.contains(word))
}

/// The units of the time and the latency come from their names.
pub fn binding(names: &[String], positions: Positions, sample: &Sample) -> Binding {
    let unit_ms = |role: Role| {
        let at = positions[role as usize]?;
        Some(match role::unit(&names[at])? {
            Unit::Milliseconds(ms) => ms,
            Unit::ByValues if sample.count(at, |value| value.contains(&b'.')) > 0 => 1e3,
            Unit::ByValues => 1.0,
        })
    };
    Binding {
        positions,
        time_unit_ms: unit_ms(Role::Time),
        latency_unit_ms: unit_ms(Role::Latency),
        ttl_unit_ms: unit_ms(Role::Ttl),
        ..Binding::default()
    }
}

pub fn pattern_binding(pattern: &Pattern) -> Binding {
    let (names, none) = (pattern.names(), Sample::default());
    let positions = positions(&names, &Columns::default(), &none);
    let time = positions[Role::Time as usize];
    Binding {
        time_format: time.and_then(|at| pattern.strftime(at)).map(str::to_owned),
        ..binding(&names, positions, &none)
    }
}

/// The roles of a table's or JSON's fields, by their names and else by their values.
pub fn named_fields(
    names: &[String],
    columns: &Columns,
    sample: &Sample,
    warnings: &mut Vec<String>,
) -> Binding {
    let mut fields = Fields {
        positions: positions(names, columns, sample),
        names,
        columns,
        sample,
        warnings,
    };
    fields.check_key();
    if fields.has_paths() {
        fields.check_request_line();
        for role in [Role::Method, Role::Status, Role::Cache, Role::Ttl] {
            fields.find_by_values(role);
        }
        fields.find_query();
        fields.find_size();
        fields.find_date();
        fields.check_host();
    } else if fields.get(Role::Host).is_none() && !columns.settles(Role::Query) {
        // An id is the whole key.
        fields.positions[Role::Query as usize] = None;
    }
    let mut binding = binding(names, fields.positions, sample);
    if binding.time_unit_ms.is_none() && fields.has_date_serials() {
        binding.time_unit_ms = Some(time::DAY_MS);
    }
    binding
}

struct Fields<'a> {
    names: &'a [String],
    columns: &'a Columns,
    sample: &'a Sample,
    positions: Positions,
    warnings: &'a mut Vec<String>,
}

impl Fields<'_> {
    fn get(&self, role: Role) -> Option<usize> {
        self.positions[role as usize]
    }

    fn name(&self, at: usize) -> String {
        self.names[at].escape_debug().to_string()
    }

    fn has_urls(&self) -> bool {
        (self.get(Role::Key)).is_some_and(|key| self.sample.suits(key, Role::Key))
    }

    /// Whether the keys are URLs or paths. Some logs omit the leading slash, so the field's name
    /// counts too.
    fn has_paths(&self) -> bool {
        let is_so_named = |key| self.mentions(key, "path uri url");
        self.has_urls() || self.get(Role::Key).is_some_and(is_so_named)
    }

    /// The fields without a role, except those that describe the client or the log shipper. The
    /// origin's field counts as unused, since it may also be the host.
    fn unused(&self) -> impl Iterator<Item = usize> {
        let is_free =
            |at| !self.positions.contains(&Some(at)) || self.get(Role::Origin) == Some(at);
        let others = "refer client remote user agent upstream location kubernetes log";
        (0..self.names.len()).filter(move |at| is_free(*at) && !self.mentions(*at, others))
    }

    fn mentions(&self, at: usize, words: &str) -> bool {
        mentions(&self.names[at], words)
    }

    fn showing(&self, role: Role) -> Option<usize> {
        self.unused().find(|at| self.sample.shows(*at, role))
    }

    fn is_open(&self, role: Role) -> bool {
        self.get(role).is_none() && !self.columns.settles(role)
    }

    fn find_by_values(&mut self, role: Role) {
        if !self.is_open(role) {
            return;
        }
        self.positions[role as usize] = self.showing(role);
        let is_so_named = |at: &usize| {
            let meanings = role::meanings(&self.names[*at]);
            meanings.iter().any(|meaning| meaning.role == role)
        };
        let is_missed = self.is_open(role)
            && (role == Role::Status
                || (role == Role::Method && self.get(Role::Request).is_none()));
        let passed_over = self.unused().find(is_so_named).filter(|_| is_missed);
        if let Some(at) = passed_over {
            let (name, example, role) = (self.name(at), self.sample.example(at), role.name());
            self.warnings.push(format!(
                "{name}, as in {example}, is no HTTP {role}, so no row is left out by it; \
                 --columns {role}=NAME or --columns {role}=none settles it"
            ));
        }
    }

    /// A field that is named as the URL may hold the whole request line.
    fn check_request_line(&mut self) {
        let is_line = |value: &[u8]| field::request_line(value).0.is_some_and(field::is_method);
        if let Some(key) = self
            .get(Role::Key)
            .filter(|key| self.sample.mostly(*key, is_line))
        {
            self.positions[Role::Request as usize] = Some(key);
        }
    }

    fn find_query(&mut self) {
        let is_query = |at: &usize| {
            self.mentions(*at, "query args param")
                && self.sample.mostly(*at, |value| value.contains(&b'='))
        };
        if self.is_open(Role::Query) {
            let found = self.unused().find(is_query);
            self.positions[Role::Query as usize] = found;
        }
    }

    /// Finds a size with an unlisted name: the name contains a word for a size, or the values
    /// behave like sizes.
    fn find_size(&mut self) {
        if !self.is_open(Role::Size) {
            return;
        }
        let behaves = |at: usize| self.sample.behaves_as_size(at, &self.positions);
        let is_named = |at: usize| self.mentions(at, SIZE_WORDS);
        let is_candidate = |at: &usize| {
            self.sample.suits(*at, Role::Size)
                && !self.mentions(*at, OTHER_SIZE_WORDS)
                && !role::is_in_kilobytes_or_more(&self.names[*at])
                && (is_named(*at) || behaves(*at))
        };
        let mut candidates: Vec<_> = self.unused().filter(is_candidate).collect();
        candidates.sort_by_key(|at| (!is_named(*at), !behaves(*at)));
        let Some(&first) = candidates.first() else {
            return;
        };
        let reply = self.sample.larger_summand(first);
        let taken = reply.filter(|at| is_named(*at)).unwrap_or(first);
        let named_candidates = candidates.iter().filter(|at| is_named(**at)).count();
        if named_candidates != 1 || !behaves(taken) {
            self.warnings.push(format!(
                "{}, as in {}, was taken as the size; --columns size=NAME or --columns size=none \
                 settles it",
                self.name(taken),
                self.sample.example(taken)
            ));
        }
        self.positions[Role::Size as usize] = Some(taken);
    }

    fn find_date(&mut self) {
        let is_date = |at: &usize| {
            let has_date = |cell| field::decimal(cell).is_none() && time::from_date(cell).is_some();
            !self.mentions(*at, "modified expire") && self.sample.cells(*at).all(has_date)
        };
        if self.is_open(Role::Time) && self.sample.len() > 0 {
            let found = self.unused().find(is_date);
            self.positions[Role::Time as usize] = found;
        }
    }

    /// Whether the times are days as a spreadsheet counts them, and not seconds.
    fn has_date_serials(&mut self) -> bool {
        let is_in_range = |at: &usize| {
            self.sample.has_values(*at) && self.sample.values(*at).all(time::may_be_serial)
        };
        let Some(at) = self.get(Role::Time).filter(is_in_range) else {
            return false;
        };
        let signs: Vec<_> = (self.sample.values(at))
            .filter_map(time::is_fraction_of_day)
            .collect();
        let is_serial = self.mentions(at, "date") || (signs.len() > 1 && !signs.contains(&false));
        if !is_serial {
            self.warnings.push(format!(
                "{}, as in {}, was read as seconds, but could be a spreadsheet's dates; name the \
                 column time_s or time_days to settle it",
                self.name(at),
                self.sample.example(at)
            ));
        }
        is_serial
    }

    /// Replaces the key by another field of URLs if the key is missing, is a row id, or
    /// distinguishes fewer objects.
    fn check_key(&mut self) {
        let key = self.get(Role::Key);
        let fuller = (key.filter(|_| self.has_paths())).and_then(|key| self.fuller_key(key));
        let found = fuller.or(self.showing(Role::Key));
        let Some(urls) = found.filter(|_| !self.columns.settles(Role::Key)) else {
            return;
        };
        let is_taken = key.is_none_or(|key| {
            if self.has_urls() || fuller.is_some() {
                return fuller.is_some();
            }
            let [named, other] = [key, urls].map(|at| self.sample.distinct(at));
            // An `id` numbers the rows more often than it names the object.
            let is_id = role::simplify(&self.names[key]) == "id";
            let [taken, alternative] =
                if is_id { [urls, key] } else { [key, urls] }.map(|at| self.name(at));
            if named != other {
                self.warnings.push(format!(
                    "the key could be {taken} or {alternative}, and {taken} was taken; \
                     --columns key=NAME settles it"
                ));
            }
            is_id
        });
        if is_taken {
            self.positions[Role::Key as usize] = Some(urls);
            self.positions[Role::Request as usize].get_or_insert(urls);
        }
    }

    /// The field that contains the key's path in 95% of the rows and distinguishes more objects, as
    /// a full URL does.
    fn fuller_key(&self, key: usize) -> Option<usize> {
        let targets = |at| (self.sample.cells(at)).map(|cell| field::request_line(cell).1);
        let distinct = |at| targets(at).collect::<HashSet<_>>().len();
        let has_path = |(url, path): (&[u8], &[u8])| {
            let before_query = field::split_once(url, b'?').map_or(url, |(start, _)| start);
            url.ends_with(path) || before_query.ends_with(path)
        };
        let is_fuller = |at: &usize| {
            self.sample.shows(*at, Role::Key)
                && distinct(*at) > distinct(key)
                && targets(*at)
                    .zip(targets(key))
                    .filter(|pair| !has_path(*pair))
                    .count()
                    <= self.sample.len() / 20
        };
        let others = self.unused().chain(self.get(Role::Request));
        others.filter(is_fuller).max_by_key(|at| distinct(*at))
    }

    fn check_host(&mut self) {
        let sample = self.sample;
        let is_absolute = |value: &[u8]| sample::is_absolute_url(field::request_line(value).1);
        if self.columns.settles(Role::Host)
            || (self.get(Role::Key)).is_some_and(|key| sample.mostly(key, is_absolute))
        {
            return;
        }
        let separates = |at: &usize| sample.separates_objects(*at, &self.positions);
        let unnamed = self
            .showing(Role::Host)
            .or_else(|| self.unused().find(separates));
        let (at, is_taken) = match (self.get(Role::Host), unnamed) {
            (Some(at), _) if sample.has_clients(at) => (at, false),
            (Some(at), _)
                if sample.distinct(at) >= 8 && sample.splits_objects(at, &self.positions) =>
            {
                (at, true)
            }
            (None, Some(at)) if sample.distinct(at) > 1 => {
                (at, sample.shows(at, Role::Host) && !sample.has_clients(at))
            }
            // The sample has one host, but later lines may have others.
            (None, Some(at)) if self.mentions(at, "host domain site") => {
                return self.positions[Role::Host as usize] = Some(at);
            }
            _ => return,
        };
        self.positions[Role::Host as usize] = is_taken.then_some(at);
        let (name, example) = (self.name(at), sample.example(at));
        let verdict = if is_taken { "is" } else { "is not" };
        self.warnings.push(format!(
            "{name}, as in {example}, may or may not name the site, and {verdict} part of the \
             key; --columns host={name} or --columns host=none settles it"
        ));
    }
}
