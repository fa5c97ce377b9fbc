//! Queries: answered at once, or turned into a job.

use std::rc::Rc;

use evictd_protocol::{Code, Mode, Query, Reply, Specs, VERSION};

use super::eviction::Eviction;
use super::jobs::Job;
use super::{FORGOTTEN, Pause, SLICE_EVENTS, Session, select};
use crate::cache::{Demand, Key, Pattern};
use crate::daemon::report::CacheReport;
use crate::daemon::slot::Slot;
use crate::daemon::state::NoRoom;
use crate::daemon::tuning::{Change, Shadows, ShadowsError};

/// The cost of formatting a text reply, in events.
const TEXT_COST: usize = 32;

impl Session {
    pub(super) fn query(&mut self, query: Query<'_>) -> Option<Pause> {
        match query {
            Query::Evict { .. }
            | Query::Stats
            | Query::List { .. }
            | Query::Purge { .. }
            | Query::Limits(_)
            | Query::Suspend { .. }
            | Query::Explain { .. }
            | Query::Policy { all: false, .. }
            | Query::Shadows { all: false, .. }
                if self.is_cache_forgotten() =>
            {
                self.refuse(Code::NoCache, &FORGOTTEN);
            }
            Query::Evict { bytes, max, stored } => {
                let mut eviction = Eviction::new(Demand {
                    bytes,
                    max: max as usize,
                    stored,
                });
                if !self.evict_slice(&mut eviction) {
                    return Some(Pause::Job(Job::Evict(eviction)));
                }
            }
            Query::Hello {
                cache,
                create,
                mode,
            } if create => self.feed(self.daemon.find_or_create(cache), mode),
            Query::Hello { cache, .. } => match self.daemon.find(cache) {
                Some(slot) => self.answer_hello(slot, false),
                None => self.refuse(Code::NoCache, &format_args!("there is no cache {cache}")),
            },
            Query::Feed {
                cache,
                mode,
                feeder,
            } => self.feed(self.daemon.claim(cache, feeder), mode),
            Query::Policy { spec: None, all } => self.answer_with_policy(all),
            Query::Policy {
                spec: Some(spec),
                all,
            } => match spec.parse() {
                Ok(spec) => {
                    return change(
                        Change {
                            policy: Some(spec),
                            shadows: None,
                        },
                        all,
                    );
                }
                Err(error) => self.refuse(Code::BadPolicy, &error),
            },
            Query::Shadows {
                specs: Specs(""),
                all,
            } => self.answer_with_shadows(all),
            Query::Shadows { specs, all } => match Shadows::parse(specs.iter()) {
                Ok(shadows) => {
                    return change(
                        Change {
                            policy: None,
                            shadows: Some(shadows),
                        },
                        all,
                    );
                }
                Err(error @ ShadowsError::TooMany) => self.refuse(Code::Limit, &error),
                Err(error) => self.refuse(Code::BadPolicy, &error),
            },
            Query::Limits(limits) => {
                let mut cache = self.selected().slot.cache.borrow_mut();
                cache.set_limits(limits);
                let reply = if cache.defers() {
                    "evicts=proxy"
                } else {
                    "evicts=evictd"
                };
                drop(cache);
                let names = self.name_fields();
                self.answer(&format!("{reply}{names}"));
            }
            Query::Unnamed { max } => self.answer_unnamed(max),
            Query::Purges { max } => self.answer_purges(max),
            Query::List { pattern, from } => {
                let pattern = Pattern::new(pattern);
                return Some(Pause::Job(Job::List { pattern, from }));
            }
            Query::Purge { pattern } => return Some(Pause::Job(Job::Purge(Pattern::new(pattern)))),
            Query::Suspend { reason } => {
                let reason = (!reason.is_empty()).then(|| reason.to_owned());
                self.selected().slot.suspended.replace(reason);
                self.answer("");
            }
            Query::Stats => {
                let fields = CacheReport::of(&self.selected().slot).stats_fields();
                self.answer(&fields);
            }
            Query::Explain { key } => self.explain(Key::new(key)),
            Query::Caches => {
                let slots = self.daemon.slots();
                self.spent += slots.len();
                let names: Vec<_> = slots.iter().map(|slot| slot.name.as_str()).collect();
                self.answer(&names.join(" "));
            }
            Query::Report => return Some(Pause::Job(Job::Report)),
            Query::Save => return Some(Pause::Job(Job::Save)),
            Query::Forget { cache } => return Some(Pause::Job(Job::Forget(cache.into()))),
            Query::Ping => self.answer(""),
            Query::Quit => {
                self.answer("");
                return Some(Pause::Quit);
            }
            _ => self.refuse(Code::UnknownVerb, &"this evictd lacks that query"),
        }
        None
    }

    fn answer(&mut self, text: &str) {
        self.spent += if text.is_empty() { 0 } else { TEXT_COST };
        self.answered += 1;
        self.outbox.reply(Reply::Ok(text));
    }

    fn feed(&mut self, slot: Result<Rc<Slot>, NoRoom>, mode: Mode) {
        let slot = match slot {
            Ok(slot) => slot,
            Err(error) => return self.refuse(Code::Limit, &error),
        };
        slot.cache.borrow_mut().set_watch_only(mode == Mode::Watch);
        slot.cache.borrow_mut().set_in_transit(0);
        slot.suspended.take();
        self.daemon.changed.set(true);
        // Watch mode adds a shadow. Fill it in the background, so that the proxy need not wait.
        if slot.cache.borrow_mut().work() {
            let slot = slot.clone();
            tokio::task::spawn_local(async move { slot.finish_work().await });
            self.spent += SLICE_EVENTS;
        }
        self.answer_hello(slot, true);
    }

    fn answer_hello(&mut self, slot: Rc<Slot>, is_feeding: bool) {
        self.answer(&format!("version={VERSION} cache={}", slot.name));
        self.selected = Some(select(slot, is_feeding, self.daemon.unix_ms(self.now)));
    }

    fn answer_with_policy(&mut self, all: bool) {
        let policy = self.policy(all);
        self.answer(&policy);
    }

    fn answer_with_shadows(&mut self, all: bool) {
        let shadows = self.shadows(all);
        self.answer(&shadows);
    }

    pub(super) fn policy(&mut self, all: bool) -> String {
        match all {
            true => self.daemon.default_tuning().policy.to_string(),
            false => self.selected().slot.cache.borrow().spec().to_string(),
        }
    }

    pub(super) fn shadows(&mut self, all: bool) -> String {
        match all {
            true => Shadows::words(self.daemon.default_tuning().shadows.specs()),
            false => Shadows::words(self.selected().slot.cache.borrow().shadows()),
        }
    }

    fn explain(&mut self, key: Key<'_>) {
        let explanation = self.selected().slot.cache.borrow().explain(key);
        let Some(object) = explanation else {
            return self.refuse(Code::UnknownKey, &"that object is not in the cache");
        };
        let latency = object
            .latency_ms
            .map(|ms| format!(" latency={ms}"))
            .unwrap_or_default();
        let (size, refs, age, idle, value) = (
            object.size,
            object.refs,
            object.age,
            object.idle,
            object.value,
        );
        let prospect = object.prediction.map_or(String::new(), |it| {
            format!(
                " chance={:.4} within={} worth={:.3}",
                it.chance, it.within, it.worth
            )
        });
        self.answer(&format!(
            "size={size} refs={refs}{latency} age={age} idle={idle} value={value:?}{prospect}"
        ));
    }
}

fn change(change: Change, all: bool) -> Option<Pause> {
    Some(Pause::Job(Job::Change {
        change: Box::new(change),
        all,
    }))
}
