//! The one workload of all the measurements: skewed popularity over a catalogue eight times the
//! cache, 32-character keys, and sizes from 1 to 64 KiB.

use evictd_testkit::workload::skewed_rank;
use fastrand::Rng;

const CATALOGUE_PER_RESIDENT: u64 = 8;

/// The mean of [`size`].
const MEAN_SIZE: f64 = 63.0 * 1024.0 / (6.0 * std::f64::consts::LN_2);

fn mixed(number: u64) -> u64 {
    Rng::with_seed(number).u64(..)
}

pub fn key(number: u64) -> [u8; 32] {
    let bits = u128::from(mixed(number)) << 64 | u128::from(number);
    std::array::from_fn(|digit| b"0123456789ABCDEF"[(bits >> (4 * digit)) as usize % 16])
}

pub fn size(number: u64) -> u64 {
    (10.0 + 6.0 * mixed(number) as u32 as f64 / 2f64.powi(32)).exp2() as u64
}

pub fn latency_ms(number: u64) -> f32 {
    (10 + (mixed(number) >> 53)) as f32
}

/// The bytes that `objects` of average size take.
pub fn capacity(objects: usize) -> u64 {
    (objects as f64 * MEAN_SIZE) as u64
}

/// Object numbers, without end; low numbers are the popular ones.
pub fn requests(objects: usize) -> impl Iterator<Item = u64> {
    let mut random = Rng::with_seed(1);
    std::iter::repeat_with(move || {
        skewed_rank(&mut random, objects as u64 * CATALOGUE_PER_RESIDENT)
    })
}
