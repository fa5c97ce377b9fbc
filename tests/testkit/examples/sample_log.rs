//! `make sample-log`: prints the access log that a stock Squid writes for generated traffic.

use std::fs;
use std::io::{self, Write};

use anyhow::Result;
use evictd_testkit::origin::{Object, Origin};
use evictd_testkit::squid::Squid;
use evictd_testkit::workload::Workload;

const REQUESTS: usize = 12_000;
/// The origin's delays are the workload's latencies divided by this.
const SPEEDUP: f32 = 25.0;
const SETTINGS: &str = "access_log stdio:{dir}/access.log squid
cache_mem 8 MB
maximum_object_size_in_memory 4 MB";

fn main() -> Result<()> {
    let origin = Origin::start()?;
    let mut squid = Squid::start(SETTINGS)?;
    let mut client = squid.client();
    for request in Workload::Web.requests(REQUESTS, 1) {
        let delay_ms = (request.latency_ms / SPEEDUP).ceil() as u64;
        let object = Object::new(request.key, request.size).delay_ms(delay_ms);
        client.fetch(&origin, &object)?;
    }
    drop(client);
    squid.stop()?;
    Ok(io::stdout().write_all(&fs::read(squid.dir().join("access.log"))?)?)
}
