//! The queries about names: a plugin's `UNNAMED` and `PURGES`, and an operator's `LIST` and `PURGE`.

use std::fmt::Write;

use evictd_protocol::{Code, Reply, Victims};
use serde::Serialize;

use super::Session;
use crate::cache::Pattern;
use crate::daemon::listing::Page;
use crate::daemon::purge::{self, MAX_PURGES};
use crate::daemon::rights;

/// The most keys in one reply to `UNNAMED` or `PURGES`, whatever the client asks for.
const MAX_KEYS: u32 = 1024;

impl Session {
    /// The fields of the reply to `LIMITS` that ask a plugin for names, or tell it of a purge.
    pub(super) fn name_fields(&mut self) -> String {
        let (slot, mut fields) = (&self.selected().slot, String::new());
        let cache = slot.cache.borrow();
        // Writing to a string cannot fail.
        if cache.keeps_names() {
            let _ = write!(fields, " names=true unnamed={}", cache.unnamed());
        }
        if let Some(serial) = slot.purges.borrow().serial() {
            let _ = write!(fields, " purge={serial}");
        }
        fields
    }

    pub(super) fn answer_unnamed(&mut self, max: u32) {
        let cache = &self.selected().slot.cache;
        let keys = cache.borrow_mut().unnamed_keys(max.min(MAX_KEYS) as usize);
        self.spent += super::SLICE_EVENTS / 4;
        self.answer_with_keys(&keys);
    }

    pub(super) fn answer_purges(&mut self, max: u32) {
        let purges = &self.selected().slot.purges;
        let keys = purges.borrow().take_keys(max.min(MAX_KEYS) as usize);
        self.answer_with_keys(&keys);
    }

    fn answer_with_keys(&mut self, keys: &[impl std::borrow::Borrow<[u8]>]) {
        let words = keys.join(&b' ');
        self.spent += keys.len();
        let keys = Victims::new(keys.len() as u32, 0, &words);
        self.outbox.reply(Reply::Victims(keys));
    }

    pub(super) async fn list(&mut self, pattern: &Pattern, from: u32) {
        if self.check_rights().await {
            let page = Page::of(&self.selected().slot.cache.borrow(), pattern, from);
            self.answer_with_json(&page);
        }
    }

    /// Starts a purge, or goes on with this connection's, and answers with its progress.
    pub(super) async fn purge(&mut self, pattern: Pattern) {
        if !self.check_rights().await {
            return;
        }
        let selected = self.selected();
        let running = (selected.purge.take()).filter(|it| it.borrow().pattern == pattern);
        let Some(purge) = running.or_else(|| purge::start(&selected.slot, pattern)) else {
            let why = format_args!("a cache runs at most {MAX_PURGES} purges at a time");
            return self.refuse(Code::Limit, &why);
        };
        let progress = purge.borrow().progress.clone();
        selected.purge = (!progress.done).then_some(purge);
        self.answer_with_json(&progress);
    }

    /// Refuses the query unless the peer may see names.
    async fn check_rights(&mut self) -> bool {
        if !self.may_see_names {
            let group = self.daemon.config().names_gid;
            self.may_see_names = rights::may_see_names(self.peer, group).await;
        }
        if !self.may_see_names {
            self.refuse(Code::Denied, &rights::DENIED);
        }
        self.may_see_names
    }

    pub(super) fn answer_with_json(&mut self, value: &impl Serialize) {
        match serde_json::to_string(value) {
            Ok(json) => self.outbox.reply(Reply::Ok(&json)),
            Err(error) => self.refuse(Code::Syntax, &error),
        }
    }
}
