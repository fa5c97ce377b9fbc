//! The formats that are recognised without a flag, each as a format string.
//!
//! `...` stands for any fields, and further fields may follow each format. `guess` gives such
//! fields their roles. Names that `field::role` does not know only document the format.

use std::sync::LazyLock;

use super::naming;
use crate::trace::field;
use crate::trace::field::cache_status::CacheStatus;
use crate::trace::parse::binding::{Binding, Notes};
use crate::trace::parse::dialect::{self, GAP};
use crate::trace::parse::pattern::Pattern;
use crate::trace::parse::row::{Row, Span};

pub struct Known {
    /// The name in JSON reports.
    pub name: &'static str,
    /// The name in text reports.
    pub title: &'static str,
    pub text: &'static str,
    /// A condition on a line that the format string cannot express.
    test: fn(&[u8]) -> bool,
}

const fn known(name: &'static str, title: &'static str, text: &'static str) -> Known {
    Known {
        name,
        title,
        text,
        test: |_| true,
    }
}

/// More specific formats come first, since the first match wins.
static KNOWN: [Known; 18] = [
    known(
        "squid",
        "Squid access log",
        "$time $elapsed_ms $client $cache/$status $size $method $url $user $peer $type",
    ),
    known(
        "haproxy",
        "HAProxy HTTP log",
        "$client [$time] $frontend $backend_name/$cache $tq/$tw/$tc/$upstream_time_ms/$total \
         $status $size $cookie $set_cookie $termination_state $connections $queues ...\"$request\"",
    ),
    known(
        "envoy",
        "Envoy access log",
        "[$time] \"$request\" $status $response_flags $received $size $total \
         $upstream_service_time \"$forwarded\" \"$agent\" \"$request_id\" \"$host\" \"$upstream\"",
    ),
    known(
        "envoy",
        "Istio access log",
        "[$time] \"$request\" $status $response_flags ...\"$failure\" $received $size $total \
         $upstream_service_time \"$forwarded\" \"$agent\" \"$request_id\" \"$host\" \"$upstream\"",
    ),
    known(
        "s3",
        "S3 server access log",
        "$owner $bucket [$time] $client $requester $request_id $action $name \"$request\" $status \
         $error $size $total_size $total $turn_around_time \"$referer\" \"$agent\"",
    ),
    known(
        "elb",
        "AWS load balancer log",
        "...$client:$port $target $wait $target_processing_time $reply $status $target_status \
         $received $size \"$request\" \"$agent\"",
    ),
    known(
        "ingress-nginx",
        "ingress-nginx log",
        "...[$time] \"$request\" $status $size \"$referer\" \"$agent\" $received $request_time \
         [$proxy_upstream_name] [$alternative] $upstream $fetched $upstream_response_time \
         $upstream_status $request_id",
    ),
    known(
        "ingress-nginx",
        "ingress-nginx log",
        "...[$time] \"$request\" $status $size \"$referer\" \"$agent\" $received $request_time \
         [$proxy_upstream_name]",
    ),
    known(
        "common",
        "Traefik access log",
        "...[$time] \"$request\" $status $size \"$referer\" \"$agent\" $count \"$router_name\" \
         \"$upstream\" ${elapsed_ms}ms",
    ),
    known(
        "fastly",
        "Fastly version 1 log",
        "$client \"$ident\" \"$user\" $time $method $url $status $size",
    ),
    known(
        "custom",
        "Nginx Proxy Manager log",
        "[$time] $cache $upstream_status $status - $method $scheme $host \"$url\" [Client $client] \
         [Length $size]",
    ),
    known(
        "custom",
        "bunny.net log",
        "$cache|$status|$time|$size|$zone|$client|$referer|$url|$edge|...",
    ),
    known("common", "common or combined log", "...\"$request\""),
    known("custom", "access log", "...$method $url"),
    Known {
        test: |line| {
            let mut fields = line.split(|byte| *byte == b'|');
            let [cache, seconds] = [(); 2].map(|()| fields.next().unwrap_or_default());
            CacheStatus::of(cache).handling.is_some() && field::integer(seconds).is_none()
        },
        ..known(
            "evictd",
            "log of evictd's nginx snippet",
            "$cache|$upstream_response_time|$key",
        )
    },
    Known {
        test: |line| {
            field::words(line)
                .skip(2)
                .all(|word| field::decimal(word).is_some() || word == b"-")
        },
        ..known("text", "`time id size` text", "$time $key $size")
    },
    Known {
        test: |line| line.contains(&b'='),
        ..known("custom", "log of labelled fields", GAP)
    },
    Known {
        test: |line| {
            let is_in_id = |byte: &u8| byte.is_ascii_graphic() && !b",;|{}".contains(byte);
            line.trim_ascii().iter().all(is_in_id)
        },
        ..known("text", "list of ids", "$key")
    },
];

/// A known format, ready to try on lines.
pub struct Recogniser {
    pub known: &'static Known,
    pattern: Pattern,
    pub binding: Binding,
    gaps: Vec<usize>,
}

pub static RECOGNISERS: LazyLock<Vec<Recogniser>> = LazyLock::new(|| {
    let recogniser = |known: &'static Known| {
        let open = format!("{}{GAP}", known.text.trim_end_matches(GAP));
        let pattern = Pattern::new(dialect::nginx(&open)).expect("the formats above are valid");
        let names = pattern.names();
        Recogniser {
            known,
            binding: naming::pattern_binding(&pattern),
            gaps: (0..names.len()).filter(|at| names[*at] == GAP).collect(),
            pattern: pattern.padded(),
        }
    };
    KNOWN.iter().map(recogniser).collect()
});

impl Recogniser {
    /// If the line matches, the text in each gap, followed by the rest of the line.
    pub fn gaps<'a>(&self, line: &'a [u8], spans: &mut Vec<Span>) -> Option<Vec<&'a [u8]>> {
        if !(self.known.test)(line) || !self.pattern.fits(line, spans) {
            return None;
        }
        let row = Row { text: line, spans };
        let is_readable =
            self.known.text == GAP || (self.binding.record(row, &mut Notes::default())).is_ok();
        is_readable.then(|| {
            self.gaps
                .iter()
                .map(|at| &line[spans[*at].clone()])
                .collect()
        })
    }
}
