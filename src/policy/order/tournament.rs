//! A tournament tree that finds the object of the lowest rank, and among equals the least recently
//! used.
//!
//! Ranks are stored in the order of ids, and a tree above them holds the winner of each group. That
//! takes a third of a heap's memory. The memory that a change reads follows from the id alone, so it
//! can all be prefetched, and a change to an object that is no winner touches only its own group.

use bytemuck::Zeroable;

use super::{Column, fill};
use crate::memory::prefetch;
use crate::policy::{Facts, Id};

/// Objects in each group at the lowest level of the tree.
const GROUP: usize = 16;
/// Children of each inner node, which is called a match.
const MATCH: usize = 8;

/// Ranks and stamps are stored inverted, so that the highest wins and all zeros is an empty place.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed(4))]
struct Winner {
    stamp: u64,
    rank: u64,
    id: Id,
}

impl Winner {
    fn of(id: Id, rank: u64, facts: Facts) -> Self {
        let stamp = !facts.of(id).last_used;
        Self { stamp, rank, id }
    }

    fn strength(&self) -> u128 {
        u128::from(self.rank) << 64 | u128::from(self.stamp)
    }

    fn is(&self, id: Id) -> bool {
        self.id == id && self.rank != 0
    }
}

/// The owner has to call [`Tournament::set`] whenever an object's last use changes.
#[derive(Default)]
pub struct Tournament {
    ranks: Column<[u64; GROUP]>,
    /// The levels of the tree, from the groups' winners up to the root.
    rounds: Vec<Column<[Winner; MATCH]>>,
    champion: Option<Winner>,
}

/// Where `id` takes part in a round: its match, and its place in that.
fn place(id: Id, round: usize) -> (usize, usize) {
    let seat = (id as usize / GROUP) >> (round as u32 * MATCH.ilog2());
    (seat / MATCH, seat % MATCH)
}

fn best_of(winners: &[Winner; MATCH]) -> Winner {
    // Arithmetic instead of branches: who wins cannot be predicted.
    let duel = |a: usize, b: usize| {
        std::hint::select_unpredictable(winners[a].strength() > winners[b].strength(), a, b)
    };
    winners[duel(duel(duel(0, 1), duel(2, 3)), duel(duel(4, 5), duel(6, 7)))]
}

impl Tournament {
    pub fn for_ids(limit: Id) -> Self {
        let mut matches = (limit as usize).div_ceil(GROUP);
        let mut tournament = Self {
            ranks: Column::for_ids(matches as Id),
            ..Self::default()
        };
        while matches > 1 || matches == 1 && tournament.rounds.is_empty() {
            matches = matches.div_ceil(MATCH);
            tournament.rounds.push(Column::for_ids(matches as Id));
        }
        tournament
    }

    pub fn lowest(&self) -> Option<Id> {
        self.champion.map(|champion| champion.id)
    }

    pub fn rank(&self, id: Id) -> u64 {
        !self.ranks[id as usize / GROUP][id as usize % GROUP]
    }

    /// Enters an object, or changes its rank.
    pub fn set(&mut self, id: Id, rank: u64, facts: Facts) {
        if id as usize / GROUP >= self.ranks.len() {
            self.grow(id);
        }
        let entrant = Winner::of(id, (!rank).max(1), facts);
        self.ranks[id as usize / GROUP][id as usize % GROUP] = entrant.rank;
        let (first, seat) = place(id, 0);
        let holder = self.rounds[0][first][seat];
        if holder.is(id) && entrant.strength() < holder.strength() {
            return self.replay(id, facts);
        }
        for (number, round) in self.rounds.iter_mut().enumerate() {
            let (at, seat) = place(id, number);
            if entrant.strength() <= round[at][seat].strength() {
                return;
            }
            round[at][seat] = entrant;
        }
        if (self.champion).is_none_or(|champion| entrant.strength() > champion.strength()) {
            self.champion = Some(entrant);
        }
    }

    pub fn remove(&mut self, id: Id, facts: Facts) {
        self.ranks[id as usize / GROUP][id as usize % GROUP] = 0;
        let (first, seat) = place(id, 0);
        if self.rounds[0][first][seat].is(id) {
            self.replay(id, facts);
        }
    }

    /// Recomputes every node of which `id` was the winner.
    fn replay(&mut self, id: Id, facts: Facts) {
        let mut winner = self.best_of_group(id as usize / GROUP, facts);
        for (number, round) in self.rounds.iter_mut().enumerate() {
            let (at, seat) = place(id, number);
            if !round[at][seat].is(id) {
                return;
            }
            round[at][seat] = winner;
            winner = best_of(&round[at]);
        }
        self.champion = (winner.rank != 0).then_some(winner);
    }

    fn best_of_group(&self, group: usize, facts: Facts) -> Winner {
        let ranks = &self.ranks[group];
        let best = ranks.iter().copied().fold(1, u64::max);
        let tied = (0..GROUP).fold(0, |tied, at| tied | u64::from(ranks[at] == best) << at);
        super::set_bits(tied)
            .map(|at| Winner::of((group * GROUP + at) as Id, best, facts))
            .max_by_key(Winner::strength)
            .unwrap_or(Winner::zeroed())
    }

    #[cold]
    fn grow(&mut self, id: Id) {
        self.ranks.slot(id / GROUP as Id);
        for number in 0.. {
            if number == self.rounds.len() {
                let mut round = Column::<[Winner; MATCH]>::default();
                round.slot(0)[0] = self.champion.unwrap_or(Winner::zeroed());
                self.rounds.push(round);
            }
            self.rounds[number].slot(place(id, number).0 as Id);
            if self.rounds[number].len() == 1 {
                break;
            }
        }
    }

    /// Guesses the next victims: fills `ids` with the best entries of a level that is wide enough for
    /// few of those victims to share a node. Returns how many.
    pub fn top(&self, ids: &mut [Id]) -> usize {
        let rounds = self.rounds.iter().rev().map(|round| round.as_flattened());
        let Some(round) = { rounds }.find(|round| ids.len() > 1 && round.len() > 2 * ids.len())
        else {
            return fill(ids, self.lowest().into_iter());
        };
        let mut winners: Vec<_> = round.iter().map(|it| (!it.rank, it.id)).collect();
        let (best, ..) = winners.select_nth_unstable_by_key(ids.len(), |&(rank, _)| rank);
        let best = best.iter().filter(|&&(rank, _)| rank != u64::MAX);
        fill(ids, best.map(|&(_, id)| id))
    }

    /// Prefetches what a change of rank reads if the object is no winner.
    pub fn prefetch(&self, id: Id) {
        prefetch(self.ranks.as_flattened(), id as usize);
        if let Some(round) = self.rounds.first() {
            prefetch(round.as_flattened(), id as usize / GROUP);
        }
    }

    /// Prefetches the nodes of which the object is the winner.
    pub fn prefetch_wins(&self, id: Id) {
        for (number, round) in self.rounds.iter().enumerate().take(3) {
            let (at, seat) = place(id, number);
            if number == 0 {
                if !round.get(at).is_some_and(|winners| winners[seat].is(id)) {
                    return;
                }
                let group = &self.ranks[id as usize / GROUP];
                [0, GROUP / 2, GROUP - 1]
                    .into_iter()
                    .for_each(|at| prefetch(group, at));
            }
            for seat in [0, MATCH / 3, MATCH * 2 / 3, MATCH] {
                prefetch(round.as_flattened(), at * MATCH + seat);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::policy::{Latency, Object, Row, Traffic};

    #[test]
    fn agrees_with_a_sorted_set_through_growth_and_ties() {
        const IDS: usize = 5000;
        let row = |tick| Row::new(Object::new(1, Latency::from_ms(None), tick));
        let (mut random, traffic) = (fastrand::Rng::with_seed(1), Traffic::default());
        for expected_ids in [0, 1, 128, 129, 3000] {
            let mut tournament = Tournament::for_ids(expected_ids);
            let (mut rows, mut keys) = (vec![row(0); IDS], vec![None; IDS]);
            let mut sorted = BTreeSet::new();
            for tick in 1..30_000 {
                let id = match tournament.lowest() {
                    Some(id) if random.u8(..4) == 0 => id as usize,
                    _ => random.usize(..IDS.min(tick as usize)),
                };
                let was_in = keys[id].take().is_some_and(|key| sorted.remove(&key));
                rows[id] = row(tick);
                let facts = Facts {
                    rows: &rows,
                    traffic: &traffic,
                };
                if was_in && random.bool() {
                    tournament.remove(id as Id, facts);
                } else {
                    let rank = random.u64(..20);
                    tournament.set(id as Id, rank, facts);
                    sorted.insert(*keys[id].insert((rank, tick, id as Id)));
                }
                assert_eq!(tournament.lowest(), sorted.first().map(|key| key.2));
            }
        }
    }
}
