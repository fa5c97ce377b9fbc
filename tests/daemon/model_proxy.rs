//! A proxy that stores each miss, and then trims to its capacity as evictd says.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::Result;
use evictd_protocol::{Client, Event, Query};
use evictd_testkit::workload::{Request, Workload};

#[derive(Default)]
pub struct ModelProxy {
    capacity: u64,
    sizes: HashMap<String, u64>,
    bytes: u64,
    pub hits: u64,
}

impl ModelProxy {
    pub fn holding(capacity: u64) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }

    /// Serves a range of one fixed stream of requests, and returns the victims.
    pub fn serve(&mut self, client: &mut Client, stretch: Range<usize>) -> Result<Vec<String>> {
        let largest = self.capacity / 16;
        let requests = Workload::Web
            .requests(20_000, 1)
            .take(stretch.end)
            .skip(stretch.start);
        self.serve_all(
            client,
            requests.map(|request| Request {
                size: request.size.min(largest),
                ..request
            }),
        )
    }

    pub fn serve_all(
        &mut self,
        client: &mut Client,
        requests: impl IntoIterator<Item = Request>,
    ) -> Result<Vec<String>> {
        let mut victims = Vec::new();
        for request in requests {
            let (name, size) = (request.key.to_string(), request.size);
            let key = name.as_bytes();
            if self.sizes.contains_key(&name) && !request.finds_changed() {
                self.hits += 1;
                client.send(Event::Hit { key })?;
                continue;
            }
            client.send(Event::Admit {
                key,
                size,
                latency_ms: Some(request.latency_ms),
            })?;
            self.bytes = self.bytes + size - self.sizes.insert(name, size).unwrap_or(0);
            if self.bytes > self.capacity {
                for key in client.evict(self.bytes - self.capacity, 1024, true)?.keys() {
                    let name = String::from_utf8(key.to_vec())?;
                    self.bytes -= self.sizes.remove(&name).expect("a victim is resident");
                    victims.push(name);
                }
            }
        }
        client.ask(Query::Ping)?;
        Ok(victims)
    }
}
