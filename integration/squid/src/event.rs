//! What Squid's thread has to tell the daemon, as plain values that cost no formatting.

/// Squid's name for an object: an MD5 digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(pub [u8; 16]);

impl Key {
    /// As Squid prints it in store.log and in the cache manager.
    pub fn to_hex(self) -> [u8; 32] {
        std::array::from_fn(|at| {
            let shift = if at % 2 == 0 { 4 } else { 0 };
            b"0123456789ABCDEF"[usize::from(self.0[at / 2] >> shift & 0xf)]
        })
    }

    pub fn from_hex(text: &[u8]) -> Option<Self> {
        let digits: &[u8; 32] = text.try_into().ok()?;
        let number = digits.iter().try_fold(0u128, |number, &digit| {
            Some(number << 4 | u128::from(char::from(digit).to_digit(16)?))
        })?;
        Some(Self(number.to_be_bytes()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Admit {
        key: Key,
        size: u64,
        latency_ms: Option<f32>,
    },
    Hit(Key),
    Size {
        key: Key,
        size: u64,
    },
    /// `evicted`: Squid chose it to make room.
    Remove {
        key: Key,
        evicted: bool,
    },
    Resync,
    Have {
        key: Key,
        size: u64,
        refs: u32,
    },
    Resynced,
}

/// The events that wait for the next batch.
#[derive(Default)]
pub struct Outbox {
    events: Vec<Event>,
    is_open: bool,
}

impl Outbox {
    /// One more than this closes the outbox, and the daemon has to be told everything anew.
    pub const LIMIT: usize = 32_768;

    /// Drops the event if the outbox is closed. Never allocates.
    #[inline]
    pub fn push(&mut self, event: Event) {
        self.is_open &= self.events.len() < Self::LIMIT;
        if self.is_open {
            self.events.push(event);
        }
    }

    pub fn events(&self) -> &[Event] {
        &self.events
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// Empties the outbox and lets events in.
    pub fn open(&mut self) {
        self.events.clear();
        self.events.reserve(Self::LIMIT);
        self.is_open = true;
    }

    pub fn close(&mut self) {
        self.events.clear();
        self.is_open = false;
    }

    /// Hands over the events in exchange for a used buffer.
    pub fn exchange(&mut self, buffer: &mut Vec<Event>) {
        std::mem::swap(&mut self.events, buffer);
        self.open();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_reads_as_squid_prints_it() {
        let text = b"1A202B15CC560684CC34610FEC6ED8B1";
        let key = Key::from_hex(text).unwrap();
        assert_eq!((key.0[0], key.0[15]), (0x1a, 0xb1));
        assert_eq!(&key.to_hex(), text);
        assert_eq!(Key::from_hex(&text[1..]), None);
        assert_eq!(Key::from_hex(b"+A202B15CC560684CC34610FEC6ED8B1"), None);
    }
}
