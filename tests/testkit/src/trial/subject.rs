//! What a trial needs of a proxy.

use std::thread;

use anyhow::{Result, anyhow};

use crate::daemon::Daemon;
use crate::http::Client;
use crate::module::{self, ModuleHost};
use crate::origin::Origin;
use crate::replay::{Pace, Tally, replay};
use crate::squid;
use crate::trace::Request;

/// A running proxy with its origin and its daemon.
pub trait Subject: Send {
    const TITLE: &str;

    fn daemon(&mut self) -> &mut Daemon;
    fn origin(&self) -> &Origin;
    fn connect(&self) -> Client;
    /// The name in the daemon of its largest cache.
    fn cache(&self) -> String;
    /// Returns once the daemon knows what the proxy holds.
    fn adopt(&mut self) -> Result<()>;
    /// The processes that hold the cache, and so must outlast a reload.
    fn holders(&self) -> Result<Vec<u32>>;
    /// See [`ModuleHost::keep_trimming`].
    fn keep_trimming(&mut self) -> Result<()>;
}

/// Sends `requests` to all at the same time, and adds what each served to its tally.
pub fn send_to_each<S: Subject>(
    subjects: &mut [S],
    requests: &[Request],
    pace: Pace,
    tallies: &mut [Tally],
) -> Result<()> {
    thread::scope(|scope| {
        let runs = subjects.iter_mut().map(|subject| {
            let (mut client, requests) = (subject.connect(), requests.iter().copied());
            scope.spawn(move || replay(&mut client, subject.origin(), requests, pace, |_| ()))
        });
        for (run, tally) in runs.collect::<Vec<_>>().into_iter().zip(tallies) {
            *tally += run.join().map_err(|_| anyhow!("a replay panicked"))??;
        }
        Ok(())
    })
}

impl Subject for squid::Rig {
    const TITLE: &str = "Squid";

    fn daemon(&mut self) -> &mut Daemon {
        &mut self.daemon
    }

    fn origin(&self) -> &Origin {
        &self.origin
    }

    fn connect(&self) -> Client {
        self.squid.client()
    }

    fn cache(&self) -> String {
        self.cache_name("disk0")
    }

    fn adopt(&mut self) -> Result<()> {
        self.attach()?;
        self.wait_for_agreement("disk0").map(drop)
    }

    fn holders(&self) -> Result<Vec<u32>> {
        Ok(self.squid.workers())
    }

    fn keep_trimming(&mut self) -> Result<()> {
        Ok(())
    }
}

impl<P: ModuleHost> Subject for module::Rig<P> {
    const TITLE: &str = P::TITLE;

    fn daemon(&mut self) -> &mut Daemon {
        &mut self.daemon
    }

    fn origin(&self) -> &Origin {
        &self.origin
    }

    fn connect(&self) -> Client {
        self.proxy.client()
    }

    fn cache(&self) -> String {
        P::CACHE.into()
    }

    fn adopt(&mut self) -> Result<()> {
        self.attach()?;
        self.wait_for_trim(P::trimmed_bytes(self.size))?;
        self.wait_for_agreement()
    }

    fn holders(&self) -> Result<Vec<u32>> {
        Ok(vec![self.proxy.pid()?])
    }

    fn keep_trimming(&mut self) -> Result<()> {
        self.proxy.keep_trimming()
    }
}
