//! Clears objects that were stored while the log was not being read.
//!
//! Varnish cannot list its contents, so such an object stays unknown until it is hit, and cannot be
//! purged by name. If these objects keep the storage over the capacity, they are banned by age,
//! oldest first.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{Handle, now, tools};
use crate::attach::inventory::Inventory;
use crate::attach::purge::{Purge, Purger};

/// The most gaps that are tracked, a gap being a period in which the log was not read. A further one is
/// merged into the latest.
const MAX_GAPS: usize = 16;
/// The uncertainty of a gap's start, in seconds. Each ban covers half of what is left of a gap, or all
/// of it once that is this short.
const SLACK_SECONDS: f64 = 1.0;
/// The time between checks while the storage is over its limit.
const FAST_CHECK: Duration = Duration::from_millis(500);
/// The time between checks otherwise.
const SLOW_CHECK: Duration = Duration::from_secs(5);
/// How long to wait for the ban lurker, which by default leaves a ban alone for a minute.
const LURKER_TIMEOUT: Duration = Duration::from_secs(120);

/// A span of Unix time during which stores may have been missed.
struct Gap {
    from: f64,
    /// Objects stored before this time are already banned.
    swept_until: f64,
    until: f64,
    noticed: Instant,
    is_being_swept: bool,
}

pub struct Sweeper {
    instance: Option<String>,
    capacity: u64,
    ban_after: Option<Duration>,
    gaps: VecDeque<Gap>,
    next_look: Instant,
    was_over: bool,
    /// When the latest ban was made, and how many were open before it.
    last_ban: Option<(Instant, u64)>,
}

impl Sweeper {
    pub fn new(instance: Option<String>, capacity: u64, ban_after: Option<Duration>) -> Self {
        let gaps = VecDeque::new();
        Self {
            instance,
            capacity,
            ban_after,
            gaps,
            next_look: Instant::now(),
            was_over: false,
            last_ban: None,
        }
    }

    pub fn missed_all_before(&mut self, until: f64, uptime: Duration) {
        // An object's age includes its time in caches upstream, so it may be older than Varnish.
        self.gaps.push_back(Gap {
            from: 0.0,
            swept_until: until - uptime.as_secs_f64(),
            until,
            noticed: Instant::now(),
            is_being_swept: false,
        });
    }

    pub fn missed(&mut self, from: f64, until: f64) {
        let (from, is_full) = (from - SLACK_SECONDS, self.gaps.len() == MAX_GAPS);
        match self.gaps.back_mut() {
            Some(last) if is_full || from <= last.until => last.until = until,
            _ => self.gaps.push_back(Gap {
                from,
                swept_until: from,
                until,
                noticed: Instant::now(),
                is_being_swept: false,
            }),
        }
    }

    /// Bans the older half of the oldest gap, if that is needed and the previous ban has done its work.
    pub fn sweep(&mut self, inventory: &mut Inventory<Handle>, purger: &mut Purger) -> Result<()> {
        let is_due = |gap: &&mut Gap| {
            self.ban_after
                .is_some_and(|wait| gap.noticed.elapsed() >= wait)
        };
        let Some(gap) = self.gaps.front_mut().filter(is_due) else {
            return Ok(());
        };
        if Instant::now() < self.next_look {
            return Ok(());
        }
        self.next_look = Instant::now() + SLOW_CHECK;
        let counters = tools::counters(self.instance.as_deref())?;
        // Once begun, sweep down to the known bytes. Stopping at the capacity would need another
        // sweep as the known objects grow.
        let known = inventory.bytes().saturating_add(self.capacity / 100);
        let allowed = if gap.is_being_swept {
            known
        } else {
            known.max(self.capacity)
        };
        let is_over = counters.stored_bytes > allowed;
        gap.is_being_swept &= is_over;
        if is_over {
            self.next_look = Instant::now() + FAST_CHECK;
        }
        // Require two checks in a row, because one may see a burst that purges are about to remove.
        let stays_over = std::mem::replace(&mut self.was_over, is_over) && is_over;
        let is_lurking = self
            .last_ban
            .is_some_and(|(at, open)| counters.open_bans > open && at.elapsed() < LURKER_TIMEOUT);
        if !stays_over || is_lurking {
            return Ok(());
        }

        let is_last = gap.until - gap.swept_until <= SLACK_SECONDS;
        let cut = if is_last {
            gap.until
        } else {
            f64::midpoint(gap.swept_until, gap.until)
        };
        ban(purger, gap.from, cut)?;
        tracing::info!(
            "{} bytes are stored and {} known: banned objects of unknown times up to {:.0} s ago",
            counters.stored_bytes,
            inventory.bytes(),
            now() - cut
        );
        inventory.removed_where(|part| (gap.from..cut).contains(&part.handle.born));
        (gap.swept_until, gap.is_being_swept) = (cut, true);
        if is_last {
            self.gaps.pop_front();
        }
        self.last_ban = Some((Instant::now(), counters.open_bans));
        self.was_over = false;
        Ok(())
    }
}

fn ban(purger: &mut Purger, born_from: f64, born_until: f64) -> Result<()> {
    let [min_age, max_age] =
        [born_until, born_from].map(|born| format!("{:.3}s", (now() - born).max(0.0)));
    let headers = [
        ("Host", "127.0.0.1"),
        ("Evictd-Min-Age", &min_age),
        ("Evictd-Max-Age", &max_age),
    ];
    let request = Purge::new(
        b"/",
        headers.map(|(name, value)| (name.as_bytes(), value.as_bytes())),
    );
    ensure!(
        request.map(|request| purger.send(&request)).transpose()? == Some(true),
        "Varnish refused a ban"
    );
    Ok(())
}
