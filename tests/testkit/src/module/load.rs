//! Steady traffic in the background, in which no request may fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use fastrand::Rng;

use crate::http::Client;
use crate::origin::{Object, VARY_HEADER};
use crate::process::wait_until;
use crate::workload::Workload;

const CLIENTS: u64 = 2;
/// Above the keys that tests choose for themselves.
const FIRST_KEY: u64 = 1 << 32;
/// Short enough that a soak has seen every key before it takes its baseline of memory.
const CYCLE: usize = 5000;
const MAX_OBJECT_BYTES: u64 = 300_000;

/// Sends a site's own kind of request for an object.
pub type Visit = fn(&mut Client, &Object, &mut Rng) -> Result<()>;

#[derive(Default)]
struct Progress {
    sent: AtomicU64,
    is_over: AtomicBool,
}

/// Ends when it is dropped. While it runs, the origin's count cannot tell a hit from a miss.
pub struct Load {
    progress: Arc<Progress>,
    clients: Vec<JoinHandle<Result<()>>>,
}

impl Load {
    /// Plain, varying, chunked and short-lived objects; with `visit`, every other request is one.
    pub fn start(connect: impl Fn() -> Client, visit: Option<Visit>, per_second: u32) -> Self {
        let progress = Arc::<Progress>::default();
        let gap = Duration::from_secs(CLIENTS) / per_second;
        let start = |seed| {
            let (client, progress) = (connect(), Arc::clone(&progress));
            thread::spawn(move || {
                let outcome = send(client, visit, seed, gap, &progress);
                progress.is_over.store(true, SeqCst);
                outcome
            })
        };
        Self {
            clients: (0..CLIENTS).map(start).collect(),
            progress,
        }
    }

    /// Before [`Self::stop`], this means that a request has failed.
    pub fn is_over(&self) -> bool {
        self.progress.is_over.load(SeqCst)
    }

    /// Waits until `count` more requests have been answered.
    pub fn go_on_for(&mut self, count: u64) -> Result<()> {
        let goal = self.progress.sent.load(SeqCst) + count;
        wait_until("the load to go on", || {
            self.progress.sent.load(SeqCst) >= goal || self.is_over()
        })?;
        let has_failed = self.is_over();
        if has_failed {
            self.stop()?;
        }
        ensure!(!has_failed, "the load has ended");
        Ok(())
    }

    /// Returns how many requests were sent, or the first that failed.
    pub fn stop(&mut self) -> Result<u64> {
        self.progress.is_over.store(true, SeqCst);
        for client in self.clients.drain(..) {
            client.join().map_err(|_| anyhow!("a client panicked"))??;
        }
        Ok(self.progress.sent.load(SeqCst))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

fn send(
    mut client: Client,
    visit: Option<Visit>,
    seed: u64,
    gap: Duration,
    progress: &Progress,
) -> Result<()> {
    let mut rng = Rng::with_seed(seed);
    // The clients go through the same requests, so that they meet on objects that are being fetched.
    let requests = (0..).flat_map(|_| Workload::Mixed.requests(CYCLE, 1));
    for request in requests.take_while(|_| !progress.is_over.load(SeqCst)) {
        let due = Instant::now() + gap;
        let plain = Object::new(FIRST_KEY + request.key, request.size.min(MAX_OBJECT_BYTES));
        match visit.filter(|_| rng.bool()) {
            Some(visit) => visit(&mut client, &plain, &mut rng)?,
            None => {
                let object = match request.key % 10 {
                    0 => plain.vary(),
                    1 => plain.chunked(),
                    2 => plain.max_age(2),
                    _ => plain,
                };
                let variant = if rng.bool() { "a" } else { "b" };
                get(&mut client, &object, &[(VARY_HEADER, variant)])?;
            }
        }
        progress.sent.fetch_add(1, SeqCst);
        thread::sleep(due.saturating_duration_since(Instant::now()));
    }
    Ok(())
}

/// Gets the whole of `object` and checks it.
pub fn get(client: &mut Client, object: &Object, headers: &[(&str, &str)]) -> Result<()> {
    let reply = client.request("GET", &object.to_string(), headers)?;
    let (status, length) = (reply.status, reply.body.len() as u64);
    let is_intact = length == object.size && reply.body.iter().all(|&b| b == object.filler());
    ensure!(
        status == 200 && is_intact,
        "GET {object}: status {status} and {length} bytes"
    );
    Ok(())
}
