//! Several Squids that are sent the same requests at the same time.

use std::path::Path;
use std::thread;

use anyhow::{Result, anyhow};

use super::Rig;
use crate::replay::{Pace, Tally, replay};
use crate::trace::Request;

pub struct Contestant {
    pub rig: Rig,
    pub tally: Tally,
}

impl Contestant {
    /// A stock Squid; [`Rig::attach`] puts it under `policy`.
    pub fn new(evictd: &Path, policy: &str, settings: &str) -> Result<Self> {
        Ok(Self {
            rig: Rig::stock(evictd, policy, settings)?,
            tally: Tally::default(),
        })
    }

    fn run(&mut self, requests: &[Request], pace: Pace) -> Result<()> {
        let Rig { client, origin, .. } = &mut self.rig;
        self.tally += replay(client, origin, requests.iter().copied(), pace, |_| ())?;
        Ok(())
    }
}

/// Sends `requests` to each contestant, and returns when all have had them.
pub fn run<'a>(
    contestants: impl IntoIterator<Item = &'a mut Contestant>,
    requests: &[Request],
    pace: Pace,
) -> Result<()> {
    thread::scope(|scope| {
        let start =
            |contestant: &'a mut Contestant| scope.spawn(move || contestant.run(requests, pace));
        let runs: Vec<_> = contestants.into_iter().map(start).collect();
        runs.into_iter()
            .try_for_each(|run| run.join().map_err(|_| anyhow!("a replay panicked"))?)
    })
}
