//! `time id size`, the text format of webcachesim and its descendants, which may add more numbers.

use super::field::{self, Malformed};
use super::record::Record;

pub fn parse(line: &[u8]) -> Result<Record, Malformed> {
    let mut words = field::words(line);
    let [time, id, size] = [(); 3].map(|()| words.next().unwrap_or_default());
    let seconds =
        field::decimal(time).ok_or_else(|| Malformed::expected("a time in seconds", time))?;
    if size.is_empty() {
        return Err(Malformed::expected("the size", size));
    }
    let size = field::size(size)?;
    if let Some(extra) = words.find(|word| field::decimal(word).is_none()) {
        return Err(Malformed::expected("only numbers after the size", extra));
    }
    Ok(Record::new(id, size, Some(field::number_to_ms(seconds))))
}
