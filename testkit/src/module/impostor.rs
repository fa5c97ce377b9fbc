//! A daemon that greets properly and answers every call for victims with the same bytes.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, channel};
use std::thread;

use anyhow::Result;

/// Removes its socket and hangs up when it is dropped.
pub struct Impostor {
    socket: PathBuf,
    peers: Receiver<UnixStream>,
    answers: Arc<AtomicU64>,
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
        };
        let (reply, answers) = (reply.to_vec(), Arc::clone(&impostor.answers));
        thread::spawn(move || {
            for peer in listener.incoming().flatten() {
                if !peer.try_clone().is_ok_and(|p| accepted.send(p).is_ok()) {
                    return;
                }
                let (reply, answers) = (reply.clone(), Arc::clone(&answers));
                thread::spawn(move || serve(&peer, &reply, &answers));
            }
        });
        Ok(impostor)
    }

    /// How often it has been asked for victims.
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

fn serve(mut peer: &UnixStream, reply: &[u8], answers: &AtomicU64) -> io::Result<()> {
    for line in BufReader::new(peer).lines() {
        match line?.split(' ').next() {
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
