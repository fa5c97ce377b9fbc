//! The victims that wait in a storage until their room is needed.
//!
//! Varnish makes room at the moment it needs it, and cannot wait for the daemon. So victims are named
//! ahead of need. They stay in the storage as its reserve, and one that is hit meanwhile is given back.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::report::{Key, Stored};

/// The most later victims that may be named while one waits in the reserve. The daemon can take
/// back only its last 16,384 victims, including those that the governor has already given back.
const MAX_VICTIM_AGE: u64 = 8192;

#[derive(Default)]
pub struct Reserve {
    /// By the order in which they were named.
    victims: BTreeMap<u64, Stored>,
    serials: HashMap<Key, u64>,
    named: u64,
    bytes: u64,
}

impl Reserve {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn objects(&self) -> u64 {
        self.victims.len() as u64
    }

    pub fn push(&mut self, victim: Stored) {
        self.remove(&victim.key);
        self.named += 1;
        self.bytes += victim.size;
        self.serials.insert(victim.key, self.named);
        self.victims.insert(self.named, victim);
    }

    pub fn remove(&mut self, key: &Key) -> Option<Stored> {
        let victim = self.victims.remove(&self.serials.remove(key)?)?;
        self.bytes -= victim.size;
        Some(victim)
    }

    pub fn take_all(&mut self) -> Vec<Stored> {
        std::mem::take(self).victims.into_values().collect()
    }

    /// The first victim, if it has waited as long as one may.
    pub fn overdue(&self) -> Option<Stored> {
        let (serial, victim) = self.victims.first_key_value()?;
        (self.named - serial >= MAX_VICTIM_AGE).then_some(*victim)
    }

    /// Deletes the first victim that `delete` can, and returns its size. Others stay: one that is
    /// gone is removed when its departure is reported.
    pub fn delete_first<T>(&mut self, delete: impl Fn(&Stored) -> Option<T>) -> Option<(u64, T)> {
        let mut victims = self.victims.values();
        let (key, outcome) = victims.find_map(|victim| Some((victim.key, delete(victim)?)))?;
        Some((self.remove(&key)?.size, outcome))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::{Handle, key_of};

    fn victim(number: u64) -> Stored {
        Stored {
            key: key_of(&[0; 32], &number.to_le_bytes()),
            handle: Handle::new(number as usize),
            size: number,
            origin_bytes: 0,
            has_validator: false,
            kept_until: 0.0,
        }
    }

    #[test]
    fn victims_go_in_order_but_for_those_in_use_or_given_back() {
        let mut reserve = Reserve::default();
        (1..=4).for_each(|number| reserve.push(victim(number)));
        assert_eq!(reserve.remove(&victim(2).key), Some(victim(2)));
        let mut delete = || reserve.delete_first(|victim| (victim.size != 1).then_some(()));
        let sizes = [delete(), delete(), delete()].map(|deleted| deleted.map(|(size, ())| size));
        assert_eq!(sizes, [Some(3), Some(4), None]);
        assert_eq!((reserve.bytes(), reserve.take_all()), (1, vec![victim(1)]));
    }

    #[test]
    fn a_victim_waits_no_longer_than_the_daemon_can_take_it_back() {
        let mut reserve = Reserve::default();
        reserve.push(victim(1));
        for _ in 0..MAX_VICTIM_AGE {
            assert_eq!(reserve.overdue(), None);
            reserve.push(victim(2));
        }
        assert_eq!(reserve.overdue(), Some(victim(1)));
    }
}
