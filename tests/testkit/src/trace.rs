//! Traces with the columns `time,key,size,latency_ms`.

use std::collections::HashMap;
use std::env;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::read::MultiGzDecoder;

use crate::skip;
pub use crate::workload::Request;

const HEADER: &str = "time,key,size,latency_ms";

/// The folder of real traces: `EVICTD_TRACES`, else `../shared/traces` beside the repository.
pub fn folder() -> PathBuf {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/traces");
    env::var_os("EVICTD_TRACES").map_or_else(beside, PathBuf::from)
}

/// A file of [`folder`], for a benchmark. If it is missing, the benchmark is [skipped](skip::because).
pub fn find_or_skip(name: &str) -> Option<PathBuf> {
    let path = folder().join(name);
    if path.exists() {
        return Some(path);
    }
    skip::because(&format!("{} is missing", path.display()));
    None
}

/// Reads a whole trace, plain or `.gz`. A missing latency reads as zero.
pub fn read(path: &Path) -> Result<Vec<Request>> {
    let place = path.display();
    let file = File::open(path).with_context(|| format!("cannot open {place}"))?;
    let bytes: Box<dyn Read> = match path.extension() {
        Some(extension) if extension == "gz" => Box::new(MultiGzDecoder::new(file)),
        _ => Box::new(file),
    };
    let mut lines = BufReader::new(bytes).lines();
    let header = lines.next().and_then(Result::ok);
    ensure!(
        header.as_deref() == Some(HEADER),
        "{place}: the first line must be {HEADER}"
    );
    lines
        .zip(2..)
        .map(|(line, number)| {
            parse(&line?).with_context(|| {
                format!("{place}:{number}: expected {HEADER}, with whole numbers for key and size")
            })
        })
        .collect()
}

fn parse(line: &str) -> Option<Request> {
    let mut fields = line.split(',').skip(1);
    Some(Request {
        key: fields.next()?.parse().ok()?,
        size: fields.next()?.parse().ok()?,
        latency_ms: match fields.next()? {
            "" => 0.0,
            latency => latency.parse().ok()?,
        },
    })
}

/// The size of a cache that would hold every object.
pub fn unique_bytes(requests: &[Request]) -> u64 {
    let sizes: HashMap<_, _> = requests.iter().map(|r| (r.key, r.size)).collect();
    sizes.values().sum()
}
