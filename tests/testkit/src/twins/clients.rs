//! Sends each request to all sides at once, paced by the clock, and checks the replies.
//!
//! A client writes its request to every side before it reads any reply, and goes on only when all
//! have answered. A stall of one proxy, or of the machine, therefore ages all caches alike.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::sync_channel;
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::check::check;
use super::origin::{DELAY_HEADER, etag};
use super::proxy::Twin;
use super::site::{Health, Site};
use super::traffic::{Ask, Request, Visitor};
use crate::http::Client;
use crate::origin::VARY_HEADER;

/// The number of regular clients. Each object belongs to one, so that its requests keep their
/// order.
const REGULARS: usize = 6;
/// Requests that may wait for one regular client. Beyond that, all traffic waits.
const BACKLOG: usize = 24;
/// The interval at which requests are released. Batches save wake-ups.
const TICK: Duration = Duration::from_millis(20);
/// The most lag that is made up after a stall. More would arrive as a burst.
const CATCH_UP: Duration = Duration::from_millis(100);
/// How long beyond its lifetime a copy may be served. Proxies count in whole seconds, and from the
/// end of a fetch that a stalling client may have delayed.
const AGE_SLACK: Duration = Duration::from_secs(6);

/// For each side, a description of each bad reply, by the number of its request.
pub type Faults = Vec<BTreeMap<usize, String>>;

pub struct Clients<'a> {
    pub site: &'a Site,
    pub twins: &'a [&'a dyn Twin],
    pub faults: &'a Mutex<Faults>,
    /// The number of the request that was released last.
    pub progress: AtomicUsize,
}

impl Clients<'_> {
    /// Returns when all are answered. `first` is the number of the first.
    pub fn send(&self, requests: &[Request], first: usize, per_second: f64) {
        let is_over = &AtomicBool::new(false);
        thread::scope(|scope| {
            let regulars = [(); REGULARS].map(|()| {
                let (queue, waiting) = sync_channel(BACKLOG);
                scope.spawn(move || {
                    let mut clients = self.connect(Visitor::Regular);
                    for (number, request) in waiting {
                        self.exchange(&mut clients, number, request, is_over);
                    }
                });
                queue
            });
            let mut due = Instant::now();
            for (number, request) in (first..).zip(requests) {
                let now = Instant::now();
                if due > now {
                    thread::sleep(TICK);
                }
                due = due.max(now - CATCH_UP) + Duration::from_secs_f64(per_second.recip());
                self.progress.store(number, SeqCst);
                if request.visitor == Visitor::Regular {
                    // This fails only after a panic, which the scope passes on.
                    let _ =
                        regulars[request.object.id.1 as usize % REGULARS].send((number, request));
                } else {
                    let mut clients = self.connect(request.visitor);
                    scope.spawn(move || self.exchange(&mut clients, number, request, is_over));
                }
            }
            is_over.store(true, SeqCst);
        });
    }

    fn connect(&self, visitor: Visitor) -> Vec<Client> {
        let clients = self.twins.iter().map(|twin| twin.client());
        match visitor {
            Visitor::Stalling(_) => clients.map(Client::with_small_window).collect(),
            _ => clients.collect(),
        }
    }

    fn exchange(
        &self,
        clients: &mut [Client],
        number: usize,
        request: &Request,
        is_over: &AtomicBool,
    ) {
        let (site, object) = (self.site, &request.object);
        let is_down = matches!(site.state().health, Health::Failing | Health::Silent);
        let staleness = self.twins[0].staleness(object.id, is_down);
        let lifetime = Duration::from_secs(object.lifetime.unwrap_or(0));
        let oldest = site.version(object, staleness.saturating_add(lifetime + AGE_SLACK));

        let (mut method, mut headers) = ("GET", vec![(VARY_HEADER, request.variant.to_string())]);
        match &request.ask {
            Ask::Whole => {}
            Ask::Head => method = "HEAD",
            Ask::IfChanged => {
                let current = site.version(object, Duration::ZERO);
                headers.push(("If-None-Match", etag(current, request.served_variant())));
            }
            Ask::Range(range) => {
                headers.push(("Range", format!("bytes={}-{}", range.start, range.end - 1)))
            }
            // Nothing is published while the origin is down.
            Ask::Purge if is_down => {}
            Ask::Purge => {
                *site.state().purges.entry(object.id).or_default() += 1;
                method = self.twins[0].purge_method();
                headers.push(("X-Purge", "1".into()));
            }
        }
        if request.visitor == Visitor::InCrowd {
            headers.push((DELAY_HEADER, "1".into()));
        }
        let headers: Vec<_> = headers
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
            .collect();
        for (client, twin) in clients.iter_mut().zip(self.twins) {
            client.send(method, &twin.target(object.id), &headers);
        }

        if let Visitor::Stalling(stall) = request.visitor {
            let began = Instant::now();
            while began.elapsed() < stall && !is_over.load(SeqCst) {
                thread::sleep(5 * TICK);
            }
        }
        // All clients read the sides in one order. A proxy may hold a shared fetch back for its
        // slowest reader, so two that read in different orders could wait for each other.
        for (side, client) in clients.iter_mut().enumerate() {
            let outcome = client.receive().and_then(|reply| {
                check(
                    site,
                    request,
                    &reply,
                    oldest..=site.version(object, Duration::ZERO),
                )
            });
            if let Err(error) = outcome {
                let Request { ask, visitor, .. } = request;
                let when = if is_down { " in the outage" } else { "" };
                let fault = format!(
                    "{} of {} bytes ({ask:?}, {visitor:?}){when}: {error:#}",
                    object.id, object.size
                );
                self.faults.lock().unwrap_or_else(PoisonError::into_inner)[side]
                    .insert(number, fault);
            }
        }
    }
}
