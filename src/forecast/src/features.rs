//! What the model is told of an object.

use serde::{Deserialize, Serialize};

use crate::inter_arrival::InterArrival;
use crate::math::{each, log2};

pub const INPUTS: usize = 16;

/// An object as it was at its latest reference. Snapshots hold these fields.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Features {
    pub last_used: u64,
    /// Ticks from its first reference to that one.
    pub span: f32,
    pub size: f32,
    pub refs: u32,
    pub inter_arrival: InterArrival,
}

impl Features {
    /// Mostly logarithms, each scaled to about 1. The first is the constant.
    #[inline(always)]
    pub(crate) fn inputs(&self) -> [f32; INPUTS] {
        let refs = self.refs.max(1) as f32;
        let (clock, mean_gap) = (self.last_used as f32, self.span / (refs - 1.0).max(1.0));
        let inter_arrival = match self.inter_arrival == InterArrival::default() && self.refs > 1 {
            true => InterArrival::steady(mean_gap, self.refs),
            false => self.inter_arrival,
        };
        let [last_gap, recent_gap, fast_count, slow_count] = inter_arrival.logarithms();
        let [count, span, mean_gap, rarity, size, clock, ..] = each(
            [
                refs - 1.0,
                self.span,
                mean_gap,
                clock / refs,
                self.size,
                clock,
                0.0,
                0.0,
            ],
            |x| log2(x + 1.0),
        );
        let is = |count| f32::from(self.refs == count);
        let gap = |logarithm: f32| (logarithm / 4.0 - 2.5) * (1.0 - is(1));
        [
            1.0,
            count / 3.0,
            is(1),
            is(2),
            is(3),
            gap(last_gap),
            gap(recent_gap),
            gap(mean_gap),
            gap(span),
            (last_gap - recent_gap) / 4.0,
            fast_count / 2.0,
            slow_count / 2.0,
            1.0 / refs,
            rarity / 4.0 - 3.0,
            size / 4.0 - 3.5,
            clock / 4.0 - 4.0,
        ]
    }
}
