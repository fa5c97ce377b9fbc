//! Requests that take many time slices. The requesting connection waits, and the others continue.

use evictd_protocol::{Code, Reply};
use tokio::task::yield_now;

use super::Session;
use super::eviction::Eviction;
use crate::cache::Pattern;
use crate::daemon::state::ForgetError;
use crate::daemon::tuning::Change;

pub enum Job {
    Evict(Eviction),
    /// Removes the objects that a resync did not list.
    Sweep,
    Change {
        change: Box<Change>,
        all: bool,
    },
    Report,
    Save,
    Forget(String),
    List {
        pattern: Pattern,
        from: u32,
    },
    Purge(Pattern),
}

impl Session {
    pub async fn run(&mut self, job: Job) {
        match job {
            Job::Evict(mut eviction) => loop {
                yield_now().await;
                if self.evict_slice(&mut eviction) {
                    break;
                }
            },
            Job::Sweep => {
                self.selected().slot.finish_work().await;
                self.daemon.changed.set(true);
            }
            Job::Change { change, all } => self.change(&change, all).await,
            Job::Report => self.answer_with_json(&self.daemon.report().await),
            Job::List { pattern, from } => self.list(&pattern, from).await,
            Job::Purge(pattern) => self.purge(pattern).await,
            Job::Save if self.daemon.saver.is_none() => {
                self.refuse(Code::SaveFailed, &"evictd was started without --state-dir");
            }
            Job::Save => match self.daemon.save().await {
                Ok(()) => self.outbox.reply(Reply::Ok("")),
                Err(error) => self.refuse(Code::SaveFailed, &error),
            },
            Job::Forget(cache) => match self.daemon.forget(&cache).await {
                Ok(()) => self.outbox.reply(Reply::Ok("")),
                Err(error @ ForgetError::NoCache(_)) => self.refuse(Code::NoCache, &error),
                Err(error @ ForgetError::InUse(_)) => self.refuse(Code::InUse, &error),
                Err(error @ ForgetError::NotSaved { .. }) => self.refuse(Code::SaveFailed, &error),
            },
        }
    }

    async fn change(&mut self, change: &Change, all: bool) {
        if all {
            self.daemon.change_all(change).await;
        } else {
            self.selected().slot.change(change).await;
            self.daemon.changed.set(true);
        }
        let in_force = if change.policy.is_some() {
            self.policy(all)
        } else {
            self.shadows(all)
        };
        self.outbox.reply(Reply::Ok(&in_force));
    }
}
