//! A fake daemon that accepts `HELLO` and answers every `EVICT` with the same bytes.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::Result;

/// The lines of all connections, each with the name of its cache.
type Heard = Mutex<Vec<(String, String)>>;

/// Removes its socket and hangs up when it is dropped.
pub struct Impostor {
    socket: PathBuf,
    peers: Receiver<UnixStream>,
    answers: Arc<AtomicU64>,
    heard: Arc<Heard>,
}

impl Impostor {
    /// Takes the place of a daemon that is not running.
    pub fn listen(socket: &Path, reply: &[u8]) -> Result<Self> {
        let _ = fs::remove_file(socket);
        let listener = UnixListener::bind(socket)?;
        fs::set_permissions(socket, Permissions::from_mode(0o666))?;
        let (accepted, peers) = channel();
        let impostor = Self {
            socket: socket.into(),
            peers,
            answers: Arc::default(),
            heard: Arc::default(),
        };
        let heard = Arc::clone(&impostor.heard);
        let (reply, answers) = (reply.to_vec(), Arc::clone(&impostor.answers));
        thread::spawn(move || {
            for peer in listener.incoming().flatten() {
                if !peer.try_clone().is_ok_and(|p| accepted.send(p).is_ok()) {
                    return;
                }
                let (reply, answers) = (reply.clone(), Arc::clone(&answers));
                let heard = Arc::clone(&heard);
                thread::spawn(move || serve(&peer, &reply, &answers, &heard));
            }
        });
        Ok(impostor)
    }

    /// The lines received for `cache`.
    pub fn heard(&self, cache: &str) -> Vec<String> {
        let heard = self.heard.lock().expect("no thread has panicked");
        let of_cache = heard.iter().filter(|(name, _)| name == cache);
        of_cache.map(|(_, line)| line.clone()).collect()
    }

    /// The number of `EVICT`s answered.
    pub fn answers(&self) -> u64 {
        self.answers.load(SeqCst)
    }
}

impl Drop for Impostor {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.socket);
        for peer in self.peers.try_iter() {
            let _ = peer.shutdown(Shutdown::Both);
        }
    }
}

fn serve(
    mut peer: &UnixStream,
    reply: &[u8],
    answers: &AtomicU64,
    heard: &Heard,
) -> io::Result<()> {
    let mut cache = String::new();
    for line in BufReader::new(peer).lines() {
        let line = line?;
        if line.starts_with("HELLO ") {
            cache = line.split(' ').nth(2).unwrap_or_default().into();
        }
        (heard.lock().expect("no thread has panicked")).push((cache.clone(), line.clone()));
        match line.split(' ').next() {
            Some("HELLO" | "LIMITS" | "SUSPEND" | "PING" | "STATS") => peer.write_all(b"OK\n")?,
            Some("EVICT") => {
                answers.fetch_add(1, SeqCst);
                peer.write_all(reply)?;
            }
            _ => {}
        }
    }
    Ok(())
}
