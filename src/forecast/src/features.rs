//! The features from which the model predicts.

use serde::{Deserialize, Serialize};

use crate::inter_arrival::InterArrival;
use crate::math::{each, log2};

pub const INPUTS: usize = 16;

/// An object as it was at its latest reference. Snapshots hold these fields.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Features {
    pub last_used: u64,
    /// Ticks from its first reference to its latest.
    pub span: f32,
    pub size: f32,
    pub refs: u32,
    pub inter_arrival: InterArrival,
}

impl Features {
    /// The network's inputs. The first is the bias. Most others are `log2(x + 1)`, with a scale and an
    /// offset that bring usual values near the range -1..1; the exact numbers are not critical, but
    /// saved weights depend on them.
    #[inline(always)]
    pub(crate) fn inputs(&self) -> [f32; INPUTS] {
        let refs = self.refs.max(1) as f32;
        let (clock, mean_gap) = (self.last_used as f32, self.span / (refs - 1.0).max(1.0));
        let inter_arrival = match self.inter_arrival == InterArrival::default() && self.refs > 1 {
            true => InterArrival::steady(mean_gap, self.refs),
            false => self.inter_arrival,
        };
        let [last_gap, recent_gap, fast_count, slow_count] = inter_arrival.logarithms();
        let [count, span, mean_gap, ticks_per_ref, size, clock, ..] = each(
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
            ticks_per_ref / 4.0 - 3.0,
            size / 4.0 - 3.5,
            clock / 4.0 - 4.0,
        ]
    }
}
