//! What a connection has yet to send. Replies wait for the peer; warnings never do.

use std::time::{Duration, Instant};

use evictd_protocol::{Code, Reply};

use super::socket::Socket;

/// Beyond this, no more requests are read until the peer has taken its replies.
const FULL_BYTES: usize = 64 * 1024;
const WARNING_BURST: u32 = 100;
const WARNING_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Outbox {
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
        self.bytes.len() >= FULL_BYTES
    }

    /// Sends everything, waiting for the peer only if a reply is owed. If the peer is gone, it
    /// drops everything: the events that the peer sent before it left still count.
    pub async fn flush(&mut self, socket: &Socket) {
        let mut sent = 0;
        while sent < self.bytes.len() {
            match socket.try_send(&self.bytes[sent..]) {
                Ok(0) if !self.holds_reply => {
                    self.bytes.drain(..sent);
                    self.stalled = true;
                    return;
                }
                Ok(0) => {
                    if socket.writable().await.is_err() {
                        // Replies cannot be skipped, so the connection has to end.
                        socket.close();
                    }
                }
                Ok(count) => {
                    sent += count;
                    if sent < self.bytes.len() {
                        tokio::task::yield_now().await;
                    }
                }
                Err(_) => break,
            }
        }
        self.bytes.clear();
        self.bytes.shrink_to(2 * FULL_BYTES);
        (self.holds_reply, self.stalled) = (false, false);
    }
}
