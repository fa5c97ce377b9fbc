//! Which column of a table holds what: by its usual names, or as the user says.

use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Key,
    Size,
    Time,
    Latency,
    Method,
    Status,
}

/// Header names without case or punctuation, the likeliest first. The first is the role's own.
const ROLES: [(Role, &str); 6] = [
    (
        Role::Key,
        "key cachekey url uri requesturl requesturi path object objectid objid objectkey id",
    ),
    (
        Role::Size,
        "size sizebytes objectsize objsize bytes contentlength bodybytessent bytessent responsesize length",
    ),
    (
        Role::Time,
        "time timestamp ts times timems timestampms datetime date",
    ),
    (
        Role::Latency,
        "latency latencyms latencys latencyus fetchms fetchtime upstreamresponsetime",
    ),
    (Role::Method, "method requestmethod httpmethod"),
    (Role::Status, "status statuscode httpstatus"),
];

/// The position of each role's column, where it has one.
pub type Positions = [Option<usize>; ROLES.len()];

/// The columns that the user named, as in `key=url,size=5`.
#[derive(Clone, Debug, Default)]
pub struct Columns([Option<String>; ROLES.len()]);

impl Columns {
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Option::is_none)
    }

    /// The positions, if the key and all else were given by number, so that no header is needed.
    pub fn numbered(&self) -> Option<Positions> {
        let positions = self
            .0
            .each_ref()
            .map(|name| position_from_one(name.as_deref()?));
        let complete = self
            .0
            .iter()
            .zip(&positions)
            .all(|(name, at)| name.is_some() == at.is_some());
        (complete && positions[Role::Key as usize].is_some()).then_some(positions)
    }

    /// Finds each role in what may be a header. None without a key, or a column that the user named.
    pub fn find(&self, header: &[String]) -> Option<Positions> {
        let header: Vec<_> = header.iter().map(|name| simplify(name)).collect();
        let named = |name: &str| header.iter().position(|cell| cell == name);
        let mut positions = Positions::default();
        for (position, chosen) in positions.iter_mut().zip(&self.0) {
            if let Some(name) = chosen.as_deref().filter(|name| *name != "none") {
                let numbered = || position_from_one(name).filter(|at| *at < header.len());
                *position = Some(numbered().or_else(|| named(&simplify(name)))?);
            }
        }
        for (role, names) in ROLES {
            if self.0[role as usize].is_none() {
                let mut free = names
                    .split(' ')
                    .filter_map(named)
                    .filter(|at| !positions.contains(&Some(*at)));
                positions[role as usize] = free.next();
            }
        }
        positions[Role::Key as usize].map(|_| positions)
    }
}

impl FromStr for Columns {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut columns = Self::default();
        for pair in text.split(',') {
            let chosen = pair.split_once('=').and_then(|(role, column)| {
                let role = role_names().position(|name| name.eq_ignore_ascii_case(role.trim()))?;
                Some((role, column.trim()))
                    .filter(|(_, column)| !column.is_empty() && *column != "0")
            });
            let Some((role, column)) = chosen else {
                return Err(format!(
                    "expected ROLE=COLUMN, found {pair:?}; the roles are {}, and a column is a name \
                     or a number from 1",
                    role_names().collect::<Vec<_>>().join(", ")
                ));
            };
            columns.0[role] = Some(column.to_owned());
        }
        Ok(columns)
    }
}

pub fn role_names() -> impl Iterator<Item = &'static str> {
    ROLES
        .iter()
        .filter_map(|(_, names)| names.split(' ').next())
}

/// Milliseconds in the unit that ends a column's name, as in `latency_us` or `Time (ms)`.
pub fn unit_ms(name: &str) -> Option<f64> {
    let name = name.to_lowercase();
    // nginx's variables are in seconds and do not say so.
    if ["upstream_response_time", "request_time"].contains(&name.as_str()) {
        return Some(1e3);
    }
    let last = name
        .rsplit(|c: char| !c.is_alphanumeric())
        .find(|word| !word.is_empty())?;
    let simple = simplify(&name);
    match simple
        .strip_prefix("latency")
        .filter(|unit| unit.len() <= 2)
        .unwrap_or(last)
    {
        "s" | "sec" | "secs" | "seconds" => Some(1e3),
        "ms" | "millis" | "milliseconds" => Some(1.0),
        "us" | "µs" | "micros" | "microseconds" => Some(1e-3),
        "ns" | "nanos" | "nanoseconds" => Some(1e-6),
        _ => None,
    }
}

pub fn simplify(name: &str) -> String {
    name.to_lowercase()
        .chars()
        .filter(|c| c.is_alphanumeric())
        .collect()
}

fn position_from_one(number: &str) -> Option<usize> {
    number.parse::<usize>().ok()?.checked_sub(1)
}
