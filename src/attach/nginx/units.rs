//! Sizes and times as nginx's configuration writes them.

pub const DAY_SECONDS: u64 = 86_400;

pub fn bytes(text: &str) -> Option<u64> {
    amount(text, size_unit)
}

pub fn seconds(text: &str) -> Option<u64> {
    amount(text, time_unit)
}

/// Adds up a value such as `10m` or `1d 12h`.
fn amount(text: &str, unit: fn(char) -> Option<u64>) -> Option<u64> {
    let mut terms = text
        .split_inclusive(char::is_alphabetic)
        .map(str::trim)
        .filter(|term| !term.is_empty());
    terms.try_fold(0u64, |sum, term| {
        let digits = term.trim_end_matches(char::is_alphabetic);
        let scale = term[digits.len()..].chars().next().map_or(Some(1), unit)?;
        sum.checked_add(digits.parse::<u64>().ok()?.checked_mul(scale)?)
    })
}

fn size_unit(letter: char) -> Option<u64> {
    "kmg"
        .find(letter.to_ascii_lowercase())
        .map(|power| 1024 << (10 * power))
}

fn time_unit(letter: char) -> Option<u64> {
    let seconds = [
        1,
        60,
        3600,
        DAY_SECONDS,
        7 * DAY_SECONDS,
        30 * DAY_SECONDS,
        365 * DAY_SECONDS,
    ];
    "smhdwMy".find(letter).map(|index| seconds[index])
}
