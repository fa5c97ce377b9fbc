//! A connection's send buffer. Replies wait for a slow peer; warnings are dropped instead.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use evictd_protocol::{Code, Reply, Victims};
use tokio::task::yield_now;

use super::socket::Socket;

/// Once the buffer reaches this size, no more requests are read until the peer has read its
/// replies.
const FULL_BYTES: usize = 64 * 1024;
/// The number of warnings that a connection can get at once.
const WARNING_BURST: u32 = 100;
/// The time between warnings once the burst is used up.
const WARNING_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Outbox {
    /// The pieces of a very long reply, which are sent before `bytes`.
    pieces: VecDeque<Vec<u8>>,
    bytes: Vec<u8>,
    holds_reply: bool,
    /// Whether earlier warnings are still unsent because the peer is not reading.
    stalled: bool,
    /// The rate limiter's state: the theoretical arrival time of the generic cell rate algorithm.
    next_warning_at: Option<Instant>,
}

impl Outbox {
    pub fn reply(&mut self, reply: Reply<'_>) {
        reply.write(&mut self.bytes);
        self.holds_reply = true;
    }

    /// Queues a `VICTIMS` reply that is too long to copy in one time slice. Each key in `keys`
    /// follows a space.
    pub fn reply_in_pieces(&mut self, count: u32, bytes: u64, keys: Vec<Vec<u8>>) {
        self.reply(Reply::Victims(Victims::new(count, bytes, b"")));
        let line_ending = self.bytes.split_off(self.bytes.len() - 1);
        self.pieces
            .push_back(std::mem::replace(&mut self.bytes, line_ending));
        self.pieces.extend(keys);
    }

    /// Queues a warning, subject to the rate limit. `message` is formatted only if it is sent.
    pub fn warn(&mut self, now: Instant, line: u64, code: Code, message: &dyn std::fmt::Display) {
        let next_at = self.next_warning_at.map_or(now, |at| at.max(now)) + WARNING_INTERVAL;
        if self.stalled || next_at > now + WARNING_INTERVAL * WARNING_BURST {
            return;
        }
        self.next_warning_at = Some(next_at);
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

    /// Sends the buffer. Waits for the peer only if the buffer holds a reply.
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

/// Returns the number of bytes sent or discarded. Output for a closed peer is discarded without an
/// error, because the events that it sent before closing must still be applied.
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
