//! What a field can mean, and the names that people and programs give it.

use std::collections::HashMap;
use std::sync::LazyLock;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Key,
    Size,
    Time,
    Latency,
    Method,
    Status,
    Host,
    Query,
    Cache,
    /// The part of the object that was asked for or sent.
    Range,
    /// The server that a miss goes to, where that is no part of the key.
    Origin,
    /// A lifetime, or the reply's `Cache-Control`.
    Ttl,
    /// The date, where the time field has only the time of day.
    Date,
    /// `GET /a HTTP/1.1`
    Request,
    /// The object's size, however much of it was sent.
    TotalSize,
    /// nginx's `OK` for a reply that was sent whole.
    Completion,
    /// Termination flags, which show an aborted reply.
    Flags,
    /// True in the lines of the tier that clients reach.
    IsEdge,
    /// True in the lines of a shield tier, behind the edge.
    IsShield,
}

/// Each role's field names, in order of preference, starting with the role's own. Case and
/// punctuation are ignored.
///
/// A name with `?` is ambiguous, and is taken only if its values fit. A unit follows the colon; `*`
/// means seconds if the values have fractions, else milliseconds.
const NAMES: [(Role, &str); 19] = [
    (
        Role::Key,
        "key cache_key url request_url request_uri client_request_uri url_full url_original \
         req_url http_url request? request_line? first_line? uri cs_uri cs_uri_stem cs_uri_path uri_stem path \
         request_path req_path url_path http_path uri_path client_request_path document_uri \
         object object_id obj_id object_key object_name file_id item_id content_id \
         hashed_host_path_query hashed_path_query resource? file? filename? page? id",
    ),
    (
        Role::Size,
        "size size_bytes object_size obj_size bytes body_bytes_sent bytes_sent sent_bytes sc_bytes \
         response_size response_body_size response_bytes response_body_bytes resp_bytes resp_size \
         resp_body_size resp_body_bytes_written body_bytes edge_response_body_bytes \
         edge_response_bytes downstream_content_size bytes_out bytes_read? file_size content_size \
         sent_http_content_length content_length response_length length",
    ),
    (
        Role::Time,
        "time timestamp ts time_s time_ms timestamp_ms datetime time_iso8601 time_local msec:s \
         start_time? edge_start_timestamp start_utc? req_time_sec event_time? time_utc? \
         time_generated? epoch? unix_time? relative_unix date",
    ),
    (
        Role::Latency,
        "latency latency_ms latency_s:s latency_us:us fetch_ms fetch_time upstream_response_time:s \
         origin_response_duration_ms?:ms origin_response_time?:ns origin_duration?:ns urt?:s \
         upstream_service_time?:ms target_processing_time?:s upstream_time?:* upstream_latency?:* \
         upstream_header_time?:s uht?:s time_firstbyte?:s time_to_first_byte?:s ttfb?:* \
         turn_around_time?:ms turn_around_time_msec?:ms request_time?:s rt?:s time_taken?:* \
         response_time?:* duration?:* elapsed?:* time_elapsed?:us",
    ),
    (
        Role::Method,
        "method request_method http_method cs_method req_method client_request_method verb? \
         http_verb? operation? op?",
    ),
    (
        Role::Status,
        "status status_code http_status sc_status response_code? response_status? resp_status? \
         edge_response_status downstream_status http_status_code? http_code? elb_status_code? \
         response? code? result?",
    ),
    (
        Role::Host,
        "host? http_host? x_host_header request_host? client_request_host req_host? req_http_host \
         authority? cs_host vhost? virtual_host? domain? domain_name? url_domain? site? \
         server_name? proxy_host? hostname? bucket? s_sitename proxy_upstream_name backend_name \
         router_name",
    ),
    (
        Role::Query,
        "query query_string cs_uri_query uri_query url_query query_str request_query args",
    ),
    (
        Role::Cache,
        "cache? cache_status? upstream_cache_status cache_cache_status x_edge_result_type x_cache? \
         sent_http_x_cache? sent_http_cache_status? cache_phrase cache_result? cache_hit? response_state? \
         fastly_info_state handling? hitmiss? hit? ucs? cs? s_action? result_code? result?",
    ),
    (
        Role::Range,
        "range? slice_range content_range sent_http_content_range http_range cs_range sc_range_start",
    ),
    (Role::Origin, "origin origin_id origin_server"),
    (
        Role::Ttl,
        "ttl lifetime? cache_ttl? beresp_ttl? max_age? upstream_http_cache_control \
         sent_http_cache_control response_cache_control resp_cache_control",
    ),
    (Role::Date, "date"),
    (Role::Request, "request? request_line? first_line?"),
    (Role::TotalSize, "total_size?"),
    (Role::Completion, "request_completion"),
    (
        Role::Flags,
        "response_flags termination_state connection_status",
    ),
    (Role::IsEdge, "is_edge?"),
    (Role::IsShield, "is_shield?"),
];

/// JSON objects whose nested ids, hosts and sizes do not describe the cached object.
const OF_OTHERS: &str = "agent client remote source upstream user kubernetes log tls";

/// The longest name that is looked up, in bytes. Any line may be tried as a header, and a lookup
/// takes time quadratic in the name's dots.
const MAX_NAME: usize = 200;

/// A value for each role.
pub type ByRole<T> = [T; NAMES.len()];

/// What a name says of its field in one role.
#[derive(Clone, Copy)]
pub struct Meaning {
    pub role: Role,
    /// Lower is better.
    pub rank: usize,
    /// The name has no other use.
    pub is_sure: bool,
    unit: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    Milliseconds(f64),
    /// Seconds if the values have fractions, else milliseconds.
    ByValues,
}

static MEANINGS: LazyLock<HashMap<String, Vec<Meaning>>> = LazyLock::new(|| {
    let mut meanings = HashMap::<_, Vec<_>>::new();
    for (role, names) in NAMES {
        for (rank, entry) in names.split(' ').enumerate() {
            let (name, unit) = entry.split_once(':').unwrap_or((entry, ""));
            meanings.entry(simplify(name)).or_default().push(Meaning {
                role,
                rank,
                is_sure: !name.ends_with('?'),
                unit,
            });
        }
    }
    meanings
});

impl Role {
    pub fn all() -> impl Iterator<Item = Self> {
        NAMES.iter().map(|(role, _)| *role)
    }

    /// The roles that `--columns` can give.
    pub fn choosable() -> impl Iterator<Item = Self> {
        Self::all().take(Self::Date as usize + 1)
    }

    pub fn name(self) -> &'static str {
        let mut names = NAMES[self as usize].1.split([' ', '?']);
        names.next().unwrap_or_default()
    }
}

/// The roles that a name can have. The name may end in a unit, as in `Object size (bytes)`. It may
/// also be the path of a nested field; each leading part that must be dropped worsens the rank.
pub fn meanings(name: &str) -> Vec<Meaning> {
    if name.len() > MAX_NAME {
        return Vec::new();
    }
    let known = |name: &str| MEANINGS.get(&simplify(name)).cloned();
    let with_unit = |name: &str| {
        let (stem, unit) = split_unit(name)?;
        let mut meanings = known(stem)?;
        meanings.retain(|meaning| match meaning.role {
            Role::Size => matches!(&*unit, "b" | "byte" | "bytes"),
            Role::Time | Role::Latency | Role::Ttl => unit_ms(&unit).is_some(),
            _ => false,
        });
        Some(meanings)
    };
    let mut rest = name;
    for dropped in 0.. {
        if let Some(mut meanings) = known(rest).or_else(|| with_unit(rest)) {
            let outer = name[..name.len() - rest.len()].to_lowercase();
            let is_under = |names: &str| {
                (outer.split('.')).any(|part| names.split(' ').any(|name| name == part))
            };
            // A size under `request` is that of the request's body.
            meanings.retain(|meaning| {
                !(is_under(OF_OTHERS) || (meaning.role == Role::Size && is_under("request req")))
            });
            for meaning in &mut meanings {
                meaning.rank += dropped * 100;
                meaning.is_sure &= dropped == 0;
            }
            return meanings;
        }
        let Some((_, inner)) = rest.split_once('.') else {
            break;
        };
        rest = inner;
    }
    Vec::new()
}

/// The unit of a time, a latency or a lifetime, where its name tells.
pub fn unit(name: &str) -> Option<Unit> {
    let is_listed = MEANINGS.contains_key(&simplify(name));
    let listed = meanings(name).first().map_or("", |meaning| meaning.unit);
    let spelt = split_unit(name).and_then(|(_, unit)| unit_ms(&unit));
    match spelt.filter(|_| !is_listed || listed.is_empty()) {
        None if listed == "*" => Some(Unit::ByValues),
        spelt => spelt.or(unit_ms(listed)).map(Unit::Milliseconds),
    }
}

pub fn is_in_kilobytes_or_more(name: &str) -> bool {
    let prefixes = ["k", "m", "g", "ki", "mi", "gi", "kilo", "mega", "giga"];
    split_unit(name).is_some_and(|(_, unit)| {
        let prefix = unit.strip_suffix("bytes").or(unit.strip_suffix('b'));
        prefix.is_some_and(|prefix| prefixes.contains(&prefix))
    })
}

/// Milliseconds in a unit.
pub fn unit_ms(unit: &str) -> Option<f64> {
    match unit {
        "s" | "sec" | "secs" | "seconds" => Some(1e3),
        "ms" | "msec" | "millis" | "milliseconds" => Some(1.0),
        "us" | "µs" | "usec" | "micros" | "microseconds" => Some(1e-3),
        "days" => Some(super::time::DAY_MS),
        "ns" | "nanos" | "nanoseconds" => Some(1e-6),
        _ => None,
    }
}

/// Splits off a name's last word, which may be a unit, as in `latency_us`, `Time (ms)` or
/// `durationMs`.
fn split_unit(name: &str) -> Option<(&str, String)> {
    let name = name.trim_end_matches(|c: char| !c.is_alphanumeric());
    let pairs = name.char_indices().rev().zip(name.chars().rev().skip(1));
    let mut starts = pairs.filter(|((_, letter), before)| {
        !before.is_alphanumeric() || (before.is_lowercase() && letter.is_uppercase())
    });
    let (stem, word) = name.split_at(starts.next()?.0.0);
    Some((stem, word.to_lowercase()))
}

pub fn simplify(name: &str) -> String {
    let letters = name.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn roles_stand_in_their_own_order() {
        assert!(
            Role::all()
                .enumerate()
                .all(|(at, role)| role as usize == at)
        );
    }

    #[test]
    fn a_name_gives_its_role_and_unit() {
        let ms = |ms| Some(Unit::Milliseconds(ms));
        for (name, role, expected) in [
            ("object size (byte)", Some(Role::Size), None),
            ("Size (KB)", None, None),
            ("http.response.body.bytes", Some(Role::Size), None),
            ("http.request.body.bytes", None, None),
            ("request.host", Some(Role::Host), None),
            ("kubernetes.host", None, None),
            (&format!("{}host", "a.".repeat(30_000)), None, None),
            ("msec", Some(Role::Time), ms(1e3)),
            ("Timestamp (ms)", Some(Role::Time), ms(1.0)),
            ("upstream_response_time", Some(Role::Latency), ms(1e3)),
            ("durationMs", Some(Role::Latency), ms(1.0)),
            ("time-taken", Some(Role::Latency), Some(Unit::ByValues)),
            ("Wait (µs)", None, ms(1e-3)),
        ] {
            let first = meanings(name).first().map(|meaning| meaning.role);
            assert_eq!((first, unit(name)), (role, expected), "{name}");
        }
    }
}
