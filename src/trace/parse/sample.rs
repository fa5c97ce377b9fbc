//! The first rows of a file, and what their values look like.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};

use super::binding::spelt_latency_ms;
use crate::trace::field;
use crate::trace::field::cache_status::{CacheStatus, Handling};
use crate::trace::field::caching::Caching;
use crate::trace::field::columns::Positions;
use crate::trace::field::role::Role;
use crate::trace::field::time;

/// The most columns that are tested, in pairs, for adding up to a total.
const MAX_SUMMANDS: usize = 24;

#[derive(Default)]
pub struct Sample(pub Vec<Vec<Vec<u8>>>);

impl Sample {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// One cell for each row, empty where the row is too short.
    pub fn cells(&self, column: usize) -> impl Iterator<Item = &[u8]> + Clone {
        (self.0.iter()).map(move |row| row.get(column).map_or(&[][..], Vec::as_slice))
    }

    pub fn values(&self, column: usize) -> impl Iterator<Item = &[u8]> + Clone {
        (self.cells(column)).filter(|cell| !field::is_absent(cell) && !field::is_error_cell(cell))
    }

    pub fn has_values(&self, column: usize) -> bool {
        self.values(column).next().is_some()
    }

    pub fn count(&self, column: usize, test: impl Fn(&[u8]) -> bool) -> usize {
        self.values(column).filter(|value| test(value)).count()
    }

    pub fn distinct(&self, column: usize) -> usize {
        self.values(column).collect::<HashSet<_>>().len()
    }

    /// Whether the column has values, and four in five of them pass.
    pub fn mostly(&self, column: usize, test: impl Fn(&[u8]) -> bool) -> bool {
        let passed = self.count(column, test);
        passed > 0 && passed * 5 >= self.values(column).count() * 4
    }

    /// The column's first value, quoted for a message.
    pub fn example(&self, column: usize) -> String {
        field::quote(self.values(column).next().unwrap_or_default())
    }

    /// Whether the values could have this role.
    pub fn suits(&self, column: usize, role: Role) -> bool {
        self.mostly(column, |value| match role {
            Role::Key => is_url(field::request_line(value).1),
            Role::Request => field::request_line(value).0.is_some() || is_url(value),
            Role::Size | Role::TotalSize => field::size(value).is_ok(),
            Role::Time => field::decimal(value).is_some() || time::from_date(value).is_some(),
            Role::Latency => spelt_latency_ms(value, 1.0).is_some(),
            Role::Method => field::is_method(value),
            Role::Status => matches!(field::status(value), Ok(0..600)),
            Role::Cache => CacheStatus::of(value).handling.is_some(),
            Role::Ttl => Caching::parse(value, 1.0).is_some(),
            Role::Range => value.starts_with(b"bytes"),
            Role::IsEdge | Role::IsShield => field::truth(value).is_some(),
            _ => true,
        })
    }

    /// Whether the values alone identify this role, without help from the column's name.
    pub fn shows(&self, column: usize, role: Role) -> bool {
        self.suits(column, role)
            && match role {
                Role::Status => {
                    self.count(column, is_usual_status) * 2 >= self.values(column).count()
                }
                Role::Cache => self.mostly(column, |value| value.len() > 2 && !is_truth(value)),
                Role::Time => self.mostly(column, |value| {
                    field::decimal(value).is_none_or(|seconds| (8e8..4e9).contains(&seconds))
                }),
                Role::Latency => self.mostly(column, is_duration),
                // Require a positive lifetime, which a request's Cache-Control does not have.
                Role::Ttl => {
                    let lifetime = |value: &[u8]| Caching::from_header(value)?.ttl_s;
                    self.count(column, |value| lifetime(value) > Some(0.0)) > 0
                }
                // Hosts that are addresses cannot be told from clients.
                Role::Host => self.count(column, is_host_name) * 2 >= self.len(),
                _ => true,
            }
    }

    /// Whether a column has several distinct IP addresses, which suggests clients rather than
    /// sites.
    pub fn has_clients(&self, column: usize) -> bool {
        let addresses = || self.values(column).filter(|value| is_address(value));
        addresses().count() * 5 >= self.len() && addresses().collect::<HashSet<_>>().len() > 2
    }

    /// The median of an integer column over the hits, or over the misses.
    pub fn median(&self, column: usize, cache: usize, of_hits: bool) -> Option<u64> {
        let is_hit =
            |status| (CacheStatus::of(status).handling).is_some_and(Handling::is_from_cache);
        let rows = self.cells(column).zip(self.cells(cache));
        let cells = rows.filter(|(_, status)| is_hit(status) == of_hits);
        let mut numbers: Vec<_> = cells.filter_map(|(cell, _)| field::whole(cell)).collect();
        numbers.sort_unstable();
        numbers.get(numbers.len() / 2).copied()
    }

    /// The key and the number in `column` of each whole reply. `within` adds a column to the key.
    fn replies(
        &self,
        positions: &Positions,
        column: usize,
        within: Option<usize>,
    ) -> impl Iterator<Item = ([Option<&Vec<u8>>; 4], u64)> {
        let roles = [Role::Key, Role::Query, Role::Method, Role::Status];
        let [key, query, method, status] = roles.map(|role| positions[role as usize]);
        self.0.iter().filter_map(move |row| {
            let cell = |at: Option<usize>| row.get(at?);
            let is_whole = cell(status).is_none_or(|status| status == b"200");
            let number = field::whole(row.get(column)?).filter(|_| is_whole)?;
            Some(([key, query, method, within].map(cell), number))
        })
    }

    /// Counts the repeated requests whose number in `column` is within 2% of the key's first, and
    /// those whose number is not.
    fn repeats(&self, positions: &Positions, column: usize, within: Option<usize>) -> [usize; 2] {
        let (mut first, mut counts) = (HashMap::new(), [0; 2]);
        for (key, number) in self.replies(positions, column, within) {
            match first.get(&key) {
                Some(before) => counts[usize::from(number.abs_diff(*before) > number / 50)] += 1,
                None => drop(first.insert(key, number)),
            }
        }
        counts
    }

    /// Whether a column behaves like sizes: it varies widely between keys and little for one key.
    /// Request lengths fail the first test, and durations the second.
    pub fn behaves_as_size(&self, column: usize, positions: &Positions) -> bool {
        let numbers = || {
            self.replies(positions, column, None)
                .map(|(_, number)| number)
        };
        let extremes = numbers().min().zip(numbers().max());
        let [same, other] = self.repeats(positions, column, None);
        extremes.is_some_and(|(least, most)| most > 4096 && most / 2 > least) && same >= other
    }

    /// If column `total` is the sum of two others, such as reply and request bytes, the larger of
    /// the two.
    pub fn larger_summand(&self, total: usize) -> Option<usize> {
        let numbers = |at| self.cells(at).map(field::whole);
        let width = self.0.first().map_or(0, Vec::len);
        let is_part = |at: &usize| {
            let is_less = |(part, sum): (Option<u64>, _)| part > Some(0) && part < sum;
            numbers(*at)
                .zip(numbers(total))
                .filter(|pair| is_less(*pair))
                .count()
                * 2
                > self.len()
        };
        let parts: Vec<_> = (0..width).filter(is_part).take(MAX_SUMMANDS).collect();
        let adds_up = |(one, other): &(usize, usize)| {
            let rows = numbers(*one).zip(numbers(*other)).zip(numbers(total));
            let equal = rows.filter(|((one, other), sum)| {
                sum.is_some() && one.unwrap_or(0).checked_add(other.unwrap_or(0)) == *sum
            });
            one < other && equal.count() * 5 >= self.len() * 4
        };
        let mut pairs = (parts.iter()).flat_map(|one| parts.iter().map(|other| (*one, *other)));
        let (one, other) = pairs.find(adds_up)?;
        let sum = |at: &usize| numbers(*at).flatten().map(u128::from).sum::<u128>();
        [one, other].into_iter().max_by_key(sum)
    }

    /// Whether a column tells apart objects that share a path, as the site does.
    pub fn separates_objects(&self, column: usize, positions: &Positions) -> bool {
        // Any measure of the reply goes with its size.
        let is_measure = self.mostly(column, |value| field::decimal(value).is_some());
        positions[Role::Size as usize]
            .filter(|_| !is_measure)
            .is_some_and(|size| {
                let [[same, other], [still_same, still_other]] =
                    [None, Some(column)].map(|within| self.repeats(positions, size, within));
                other > 1 && still_other * 3 <= other && still_same * 3 >= same + other
            })
    }

    /// Whether a column splits the requests for one object, as the client does.
    pub fn splits_objects(&self, column: usize, positions: &Positions) -> bool {
        positions[Role::Size as usize].is_some_and(|size| {
            let [[same, _], [still_same, _]] =
                [None, Some(column)].map(|within| self.repeats(positions, size, within));
            same >= 8 && still_same * 2 < same
        })
    }
}

fn is_truth(value: &[u8]) -> bool {
    matches!(value, b"true" | b"false")
}

pub fn is_usual_status(value: &[u8]) -> bool {
    field::whole(value).is_some_and(is_usual_status_code)
}

pub fn is_usual_status_code(code: u64) -> bool {
    matches!(code, 200 | 204 | 206 | 301 | 302 | 304 | 400..=405 | 499 | 500 | 502..=504)
}

pub fn is_url(value: &[u8]) -> bool {
    value.starts_with(b"/") || is_absolute_url(value)
}

pub fn is_absolute_url(value: &[u8]) -> bool {
    field::host_in(value).is_some_and(|(_, has_scheme)| has_scheme)
}

/// Seconds as nginx and Varnish write them, or a number with a unit.
fn is_duration(value: &[u8]) -> bool {
    let first = value.split(|byte| b", ".contains(byte)).next();
    match field::split_once(first.unwrap_or(value), b'.') {
        _ if value.ends_with(b"s") => true,
        Some((whole, fraction)) => whole.len() < 6 && matches!(fraction.len(), 3 | 6),
        None => false,
    }
}

/// An address, with a port or without, or the first of a list of them.
pub fn is_address(value: &[u8]) -> bool {
    let first = value.split(|byte| *byte == b',').next().unwrap_or(value);
    let text = str::from_utf8(first).unwrap_or_default();
    text.parse::<IpAddr>().is_ok() || text.parse::<SocketAddr>().is_ok() || text == "unix:"
}

pub fn is_host_name(value: &[u8]) -> bool {
    let name = match field::split_once(value, b':') {
        Some((name, port)) if field::integer(port).is_some() => name,
        _ => value,
    };
    let mut labels = name.rsplit(|byte| *byte == b'.');
    let top = labels.next().unwrap_or_default();
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_".contains(byte);
    name.eq_ignore_ascii_case(b"localhost")
        || (labels.next().is_some()
            && top.len() > 1
            && top[0].is_ascii_alphabetic()
            && name.iter().all(is_in_name))
}
