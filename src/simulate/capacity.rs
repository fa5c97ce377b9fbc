//! A cache's capacity as the user gives it.

use std::str::FromStr;

use bytesize::ByteSize;

/// Percentages are kept as whole numbers, so that 10% of 30 bytes is 3 and never 2.
const PARTS_PER_PERCENT: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Capacity {
    Bytes(u64),
    /// Of the trace's unique bytes, in billionths of a percent.
    Share(u64),
}

impl Capacity {
    /// The capacity assumed if the user gives none. It must be one of [`Self::usual`].
    pub const ASSUMED: Self = Self::Share(10 * PARTS_PER_PERCENT);

    /// The set to try when the user names none.
    pub fn usual(is_trace_long: bool) -> Vec<Self> {
        let per_mille = if is_trace_long {
            &[30, 100, 300][..]
        } else {
            &[3, 10, 30, 100, 300]
        };
        let share = |per_mille: &u64| Self::Share(per_mille * PARTS_PER_PERCENT / 10);
        per_mille.iter().map(share).collect()
    }

    pub fn absolute(&self) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => Some(*bytes),
            Self::Share(_) => None,
        }
    }

    pub fn of(&self, unique_bytes: u64) -> u64 {
        match *self {
            Self::Bytes(bytes) => bytes,
            Self::Share(parts) => {
                let bytes = u128::from(unique_bytes) * u128::from(parts)
                    / u128::from(100 * PARTS_PER_PERCENT);
                bytes.try_into().unwrap_or(u64::MAX)
            }
        }
    }
}

impl FromStr for Capacity {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let capacity = match text.strip_suffix('%') {
            Some(percent) => (percent.trim().parse::<f64>().ok())
                .filter(|percent| percent.is_finite())
                .map(|percent| Self::Share((percent * PARTS_PER_PERCENT as f64).round() as u64)),
            None => text
                .parse::<ByteSize>()
                .ok()
                .map(|size| Self::Bytes(size.as_u64())),
        };
        capacity
            .filter(|capacity| !matches!(capacity, Self::Bytes(0) | Self::Share(0)))
            .ok_or("expected a size such as 512MiB, or a share of the unique bytes such as 1%, above zero")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_exact_and_rounds_down() {
        for (text, unique, bytes) in [
            ("29%", 100, 29),
            ("0.3%", 1999, 5),
            ("1%", u64::MAX, u64::MAX / 100),
            ("512MiB", 0, 512 << 20),
            ("2GB", 0, 2_000_000_000),
        ] {
            assert_eq!(
                text.parse::<Capacity>().unwrap().of(unique),
                bytes,
                "{text}"
            );
        }
    }

    #[test]
    fn what_is_no_capacity_is_refused() {
        for text in [
            "", "0", "0%", "-1%", "-5", "NaN%", "inf%", "1,5%", "1,000", "lots", "0.1",
        ] {
            assert!(text.parse::<Capacity>().is_err(), "{text}");
        }
    }
}
