//! The view of a cache's contents: its largest sites and its next victims.

use std::sync::mpsc::{Receiver, channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use evictd_protocol::Client;

use crate::cli::connect::SocketArg;
use crate::cli::ls::search::{Order, Ranking, Sums, search};
use crate::cli::ls::{OBJECT_TITLES, group_table, object_cells};
use crate::cli::text::table;

/// The most lines of each table, which fill a tall screen.
const MAX_LINES: usize = 50;
/// The pause after a reading, as a multiple of the time that it took. A reading lists every object.
const PAUSE_FACTOR: u32 = 10;

/// The two tables, as text.
pub struct Tables {
    pub sites: String,
    pub victims: String,
}

/// Reads one cache's contents again and again on a thread of its own, which ends after this is dropped.
pub struct Contents {
    pub cache: String,
    readings: Receiver<Result<Tables>>,
    /// `None` until the first reading.
    pub latest: Option<Result<Tables>>,
}

impl Contents {
    pub fn watch(socket: &SocketArg, cache: &str, interval: Duration) -> Self {
        let (sender, readings) = channel();
        let (socket, name) = (socket.clone(), cache.to_owned());
        thread::spawn(move || {
            loop {
                let began = Instant::now();
                let tables = socket
                    .connect()
                    .and_then(|mut client| read(&mut client, &name));
                if sender.send(tables).is_err() {
                    return;
                }
                thread::sleep(interval.max(began.elapsed() * PAUSE_FACTOR));
            }
        });
        Self {
            cache: cache.into(),
            readings,
            latest: None,
        }
    }

    pub fn update(&mut self) {
        self.latest = self.readings.try_iter().last().or(self.latest.take());
    }
}

fn read(client: &mut Client, cache: &str) -> Result<Tables> {
    let (mut sites, mut victims) = (Sums::new(0), Ranking::new(Order::Eviction, MAX_LINES));
    let note = search(client, cache, "*", |object| {
        sites.add(&object);
        victims.push(0, object);
        Ok(())
    })?;
    let mut sites = sites.finish(Order::Size);
    sites.truncate(MAX_LINES);
    let mut rows = vec![OBJECT_TITLES.map(String::from).into()];
    rows.extend(
        victims
            .finish()
            .iter()
            .map(|(_, it)| object_cells(it).into()),
    );
    Ok(Tables {
        sites: note.map(|note| note + "\n").unwrap_or_default() + &group_table(&sites),
        victims: table("", &rows),
    })
}
