//! Trials of traffic that could make evictd worse than Squid's own LRU.

use std::io::{self, Read};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};

use super::{Rig, STOCK_READ_AHEAD};
use crate::origin::Object;
use crate::replay::{Pace, replay};
use crate::workload::Workload;

pub const HOT_OBJECTS: u64 = 700;
/// The size of a hot object's body. With its head, it takes seven blocks or pages.
const HOT_BYTES: u64 = 28_000;
/// Long enough for Squid to make two passes over a directory.
const TWO_PASSES: Duration = Duration::from_millis(2500);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Medium {
    Disk,
    Memory,
}

impl Medium {
    fn cache(self) -> &'static str {
        match self {
            Self::Disk => "disk0",
            Self::Memory => "memory",
        }
    }

    /// A cache that is trimmed to about `megabytes`. The directory has room to store larger replies
    /// than that, which Squid would otherwise refuse.
    fn settings(self, megabytes: u64) -> String {
        let limits = "maximum_object_size 100 MB\nmaximum_object_size_in_memory 100 MB";
        match self {
            Self::Disk => format!(
                "{limits}\ncache_mem 0 MB\ncache_dir ufs {{dir}}/cache 100 4 4\n\
                cache_swap_low {megabytes}\ncache_swap_high {}",
                megabytes + 1
            ),
            Self::Memory => format!("{limits}\ncache_mem {} MB", megabytes + 1),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Reader {
    Fast,
    /// Holds the fetch back, so that the reply is long in arriving.
    Slow,
    /// Lets Squid fetch all of the reply, and then keeps it locked.
    Stalling,
}

/// A cache of 20 MiB under `auto`, nearly full of popular objects.
pub struct HotSet {
    pub rig: Rig,
    medium: Medium,
    next_key: u64,
}

impl HotSet {
    pub fn new(evictd: &Path, goal: &str, medium: Medium) -> Result<Self> {
        let policy = format!("auto:goal={goal}");
        let mut hot_set = Self {
            rig: Rig::attached(evictd, &policy, &medium.settings(20))?,
            medium,
            next_key: HOT_OBJECTS,
        };
        hot_set.misses(0..HOT_OBJECTS)?;
        let lost = hot_set.misses(0..HOT_OBJECTS)? + hot_set.misses(0..HOT_OBJECTS)?;
        ensure!(lost == 0, "the hot set does not fit");
        Ok(hot_set)
    }

    /// How many of the hot objects miss during and after one reply of `bytes`.
    pub fn cost_of(&mut self, bytes: u64, reader: Reader) -> Result<u64> {
        self.rig.squid.add_setting(match reader {
            Reader::Fast | Reader::Slow => STOCK_READ_AHEAD,
            Reader::Stalling => "read_ahead_gap 200 MB",
        });
        self.rig.squid.reconfigure()?;
        self.next_key += 1;
        let mut reply = self.rig.begin_reading(&Object::new(self.next_key, bytes))?;
        let mut lost = 0;
        match reader {
            Reader::Fast => {}
            Reader::Slow => {
                for tenth in 0..10 {
                    io::copy(&mut reply.by_ref().take(bytes / 10), &mut io::sink())?;
                    thread::sleep(TWO_PASSES / 10);
                    lost += self.misses((tenth..HOT_OBJECTS).step_by(10))?;
                }
            }
            Reader::Stalling => {
                thread::sleep(TWO_PASSES);
                lost += self.misses(0..HOT_OBJECTS)?;
            }
        }
        io::copy(&mut reply, &mut io::sink())?;
        thread::sleep(TWO_PASSES / 2);
        if self.medium == Medium::Disk {
            let squid = &self.rig.squid;
            squid.wait_for("a trim", || {
                squid.disk_bytes(0).is_ok_and(|it| it < 20 << 20)
            })?;
        }
        Ok(lost + self.misses(0..HOT_OBJECTS)?)
    }

    fn misses(&mut self, keys: impl Iterator<Item = u64>) -> Result<u64> {
        keys.map(|key| Ok(u64::from(!self.rig.fetch(&Object::new(key, HOT_BYTES))?)))
            .sum()
    }
}

/// Two hit ratios under `auto`, when a third of the requests are for pages that change every time:
/// first if Squid stores those pages, then if it never does.
pub fn changing_pages(
    evictd: &Path,
    goal: &str,
    medium: Medium,
    requests: usize,
) -> Result<[f64; 2]> {
    const MEGABYTES: u64 = 6;
    let pace = Pace {
        requests_per_second: 1500.0,
        missed_bytes_per_second: match medium {
            Medium::Disk => 1e6,
            Medium::Memory => 8e6,
        },
    };
    let hit_ratio = |may_store: bool| {
        let policy = format!("auto:goal={goal}");
        let mut rig = Rig::attached(evictd, &policy, &medium.settings(MEGABYTES))?;
        let objects = Workload::Changing
            .requests(requests, 1)
            .map(|request| Object {
                no_store: request.finds_changed() && !may_store,
                ..request.into()
            });
        let tally = replay(&mut rig.client, &rig.origin, objects, pace, |_| ())?;
        rig.wait_for_stat(medium.cache(), "evictions", 1)?;
        Ok(tally.hit_ratio())
    };
    thread::scope(|scope| {
        let never = scope.spawn(|| hit_ratio(false));
        let stored: Result<f64> = hit_ratio(true);
        Ok([stored?, never.join().map_err(|_| anyhow!("a panic"))??])
    })
}

#[derive(Debug)]
pub struct Victims {
    pub named: u64,
    pub given_back: u64,
    /// Those that Squid chose itself.
    pub fallbacks: u64,
}

/// Sends 300 misses a second into a directory that is far more files over its low watermark than
/// Squid deletes in a pass.
pub fn backlog(evictd: &Path, seconds: u64) -> Result<Victims> {
    const FILL: u64 = 5000;
    // In files of one block, the watermarks are at 1,024 and 5,120.
    let settings =
        "cache_mem 0 MB\ncache_dir ufs {dir}/cache 40 4 4\ncache_swap_low 10\ncache_swap_high 50";
    let mut rig = Rig::stock(evictd, "auto", settings)?;
    let send = |rig: &mut Rig, keys: std::ops::Range<u64>, requests_per_second| {
        let pace = Pace {
            requests_per_second,
            missed_bytes_per_second: f64::INFINITY,
        };
        let objects = keys.map(|key| Object::new(key, 1000));
        replay(&mut rig.client, &rig.origin, objects, pace, |_| ())
    };
    send(&mut rig, 0..FILL, f64::INFINITY)?;
    rig.attach()?;
    send(&mut rig, FILL..FILL + 300 * seconds, 300.0)?;
    Ok(Victims {
        named: rig.stat("disk0", "evictions")?,
        given_back: rig.stat("disk0", "kept")?,
        fallbacks: rig.stat("disk0", "fallbacks")?,
    })
}
