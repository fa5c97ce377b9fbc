//! Logarithms and powers to within one percent: fast, free of branches, and the same on every platform.

const MANTISSA_BITS: u32 = 23;
const ONE: u32 = 127 << MANTISSA_BITS;

/// For `x >= 1`. The mantissa's logarithm is approximated by a parabola; 0.346 is fitted to the true
/// curve.
#[inline(always)]
pub fn log2(x: f32) -> f32 {
    let exponent = (x.to_bits() >> MANTISSA_BITS) as i32 - 127;
    let fraction = f32::from_bits(x.to_bits() & ((1 << MANTISSA_BITS) - 1) | ONE) - 1.0;
    exponent as f32 + fraction + 0.346 * fraction * (1.0 - fraction)
}

/// The result is clamped to 2^-40..2^40, so that no product with it becomes subnormal, which is slow.
/// The fraction's power is approximated by a parabola; 0.34 is fitted to the true curve.
#[inline(always)]
pub fn exp2(x: f32) -> f32 {
    /// Adding this rounds a float to a whole number, which then stands in its low bits.
    const ROUNDER: f32 = (3 << (MANTISSA_BITS - 1)) as f32;
    let x = if x > -40.0 { x } else { -40.0 };
    let x = if x < 40.0 { x } else { 40.0 };
    let rounded = x - 0.5 + ROUNDER;
    let fraction = x - (rounded - ROUNDER);
    let power = f32::from_bits((rounded.to_bits() << MANTISSA_BITS).wrapping_add(ONE));
    power * (1.0 + fraction - 0.34 * fraction * (1.0 - fraction))
}

/// Like `array::map`, which is not always inlined, and then runs without vector instructions.
#[inline(always)]
pub fn each<const N: usize>(mut numbers: [f32; N], function: impl Fn(f32) -> f32) -> [f32; N] {
    for number in &mut numbers {
        *number = function(*number);
    }
    numbers
}

#[inline(always)]
pub fn logistic(x: f32) -> f32 {
    1.0 / (1.0 + exp2(-x * std::f32::consts::LOG2_E))
}

/// A hash of `seed`, which serves as a repeatable random number.
#[inline(always)]
pub fn scramble(seed: u64) -> u32 {
    let product = u128::from(seed ^ 0xa076_1d64_78bd_642f) * 0x9e37_79b9_7f4a_7c15;
    (((product >> 64) as u64 ^ product as u64).wrapping_mul(0xe703_7ed1_a0b4_28db) >> 32) as u32
}

/// A repeatable random number in `0..1`.
#[inline(always)]
pub fn uniform(seed: u64) -> f32 {
    (scramble(seed) >> 8) as f32 / (1 << 24) as f32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_are_within_a_percent() {
        for step in -3900..3900 {
            let x = step as f32 / 100.0;
            assert!((exp2(x) / x.exp2() - 1.0).abs() < 0.01, "{x}");
            assert!((log2(x.abs().exp2()) - x.abs()).abs() < 0.01, "{x}");
        }
        assert!((0.0..=1.0).contains(&logistic(f32::NAN)));
    }
}
