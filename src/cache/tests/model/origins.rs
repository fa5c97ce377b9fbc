//! What the model knows of each origin since the latest swap.

use super::{Model, Rule};

#[derive(Default)]
pub struct Site {
    last_request: u64,
    struck_at: Option<u64>,
    /// The size and time of each fetch.
    pub fetches: Vec<(f64, f64)>,
}

impl Model {
    /// Follows an admission.
    pub fn fetched(&mut self, key: &str, origin: u8) {
        let at = self.position(key).unwrap();
        self.items[at].origin = Some(origin);
        self.ask_of(Some(origin));
        self.time_origin_of(at);
        if matches!(self.rule, Rule::Hybrid { .. }) {
            self.items[at] = self.priced(self.items[at].clone());
        }
    }

    pub(super) fn time_origin_of(&mut self, at: usize) {
        let item = &self.items[at];
        if let Some((origin, ms)) = item.origin.zip(item.latency) {
            let site = self.sites.entry(origin).or_default();
            site.fetches.push((item.size.max(1) as f64, ms.into()));
        }
    }

    pub(super) fn ask_of(&mut self, origin: Option<u8>) {
        if let Some(origin) = origin {
            let site = self.sites.entry(origin).or_default();
            (site.last_request, site.struck_at) = (self.clock, None);
        }
    }

    pub(super) fn age_origins(&mut self) {
        let Rule::Lppb {
            origin_idle: Some(idle),
            ..
        } = self.rule
        else {
            return;
        };
        for (&origin, site) in &mut self.sites {
            if self.clock - site.last_request > idle {
                let struck_at = *site.struck_at.get_or_insert(self.clock);
                let most = if self.clock - struck_at > idle { 1 } else { 2 };
                for item in self
                    .items
                    .iter_mut()
                    .filter(|item| item.origin == Some(origin))
                {
                    item.refs = item.refs.min(most);
                }
            }
        }
    }
}
