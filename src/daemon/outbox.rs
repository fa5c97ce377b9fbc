//! What a connection has yet to send. Replies wait for the peer; warnings never do.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use evictd_protocol::{Code, Reply, Victims};
use tokio::task::yield_now;

use super::socket::Socket;

/// Beyond this, no more requests are read until the peer has taken its replies.
const FULL_BYTES: usize = 64 * 1024;
const WARNING_BURST: u32 = 100;
const WARNING_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Outbox {
    /// The pieces of a very long reply, which go before `bytes`.
    pieces: VecDeque<Vec<u8>>,
    bytes: Vec<u8>,
    holds_reply: bool,
    /// The peer had no room for earlier warnings.
    stalled: bool,
    /// When all warnings so far will have been paid for, at one per interval.
    warnings_paid_at: Option<Instant>,
}

impl Outbox {
    pub fn reply(&mut self, reply: Reply<'_>) {
        reply.write(&mut self.bytes);
        self.holds_reply = true;
    }

    /// A reply of victims whose keys, each after a space, are too many to copy in one turn.
    pub fn reply_in_pieces(&mut self, count: u32, bytes: u64, keys: Vec<Vec<u8>>) {
        self.reply(Reply::Victims(Victims::new(count, bytes, b"")));
        let line_ending = self.bytes.split_off(self.bytes.len() - 1);
        self.pieces
            .push_back(std::mem::replace(&mut self.bytes, line_ending));
        self.pieces.extend(keys);
    }

    /// `message` is not made for a warning that is dropped.
    pub fn warn(&mut self, now: Instant, line: u64, code: Code, message: &dyn std::fmt::Display) {
        let paid_at = self.warnings_paid_at.map_or(now, |at| at.max(now)) + WARNING_INTERVAL;
        if self.stalled || paid_at > now + WARNING_INTERVAL * WARNING_BURST {
            return;
        }
        self.warnings_paid_at = Some(paid_at);
        let warning = Reply::Warn {
            line,
            code: code.as_str(),
            message: &message.to_string(),
        };
        warning.write(&mut self.bytes);
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= FULL_BYTES || !self.pieces.is_empty()
    }

    /// Sends everything, waiting for the peer only if a reply is owed.
    pub async fn flush(&mut self, socket: &Socket) {
        while let Some(piece) = self.pieces.pop_front() {
            send(socket, &piece, true).await;
            yield_now().await;
        }
        let done = send(socket, &self.bytes, self.holds_reply).await;
        self.bytes.drain(..done);
        self.bytes.shrink_to(2 * FULL_BYTES);
        (self.holds_reply, self.stalled) = (false, !self.bytes.is_empty());
    }
}

/// Returns how many bytes are dealt with. Those for a peer that is gone are dropped without more
/// ado: the events that it sent before it left still count.
async fn send(socket: &Socket, bytes: &[u8], may_wait: bool) -> usize {
    let mut sent = 0;
    while sent < bytes.len() {
        match socket.try_send(&bytes[sent..]) {
            Ok(0) if !may_wait => return sent,
            Ok(0) => {
                if socket.writable().await.is_err() {
                    // Replies cannot be skipped, so the connection has to end.
                    socket.close();
                }
            }
            Ok(count) => sent += count,
            Err(_) => break,
        }
    }
    bytes.len()
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::os::unix::net::UnixStream;

    use super::*;

    #[tokio::test]
    async fn warnings_never_wait_for_the_peer_and_never_break_a_later_reply() {
        const WARNINGS: u32 = 100_000;
        let (ours, peer) = UnixStream::pair().unwrap();
        ours.set_nonblocking(true).unwrap();
        let (socket, mut outbox, start) = (
            Socket::new(ours).unwrap(),
            Outbox::default(),
            Instant::now(),
        );
        for line in 0..WARNINGS {
            // Far enough apart for the rate limit to let each through.
            outbox.warn(
                start + WARNING_INTERVAL * line,
                line.into(),
                Code::BadKey,
                &"no good",
            );
            tokio::time::timeout(Duration::from_secs(60), outbox.flush(&socket))
                .await
                .unwrap();
            assert!(outbox.bytes.len() < 100);
        }
        assert!(outbox.stalled);

        let reader =
            std::thread::spawn(|| BufReader::new(peer).lines().collect::<Result<Vec<_>, _>>());
        outbox.reply(Reply::Ok("done"));
        outbox.flush(&socket).await;
        socket.close();
        let mut lines = reader.join().unwrap().unwrap();
        assert_eq!(lines.pop().unwrap(), "OK done");
        assert!(
            lines
                .iter()
                .zip(0..)
                .all(|(line, number)| *line == format!("WARN {number} bad-key no good"))
        );
    }
}
