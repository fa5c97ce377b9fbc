//! Splits a typical line in one pass. At anything unusual, such as an escaped quote or a list, it
//! gives up and leaves the line to the pattern's backtracking search.

use super::row::Span;
use crate::trace::field;
use crate::trace::field::time;

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    /// The literal text up to the next field.
    pub after: Vec<u8>,
    /// The field is a time, and the first byte of `after` can occur inside a date.
    pub may_be_date: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FastPath {
    pub before: Vec<u8>,
    pub steps: Vec<Step>,
    pub is_padded: bool,
    /// One more field takes the rest of the line.
    pub is_open: bool,
}

impl FastPath {
    /// Returns false if it gives up. It does not validate the values; if they fail to parse, the
    /// search may find another split.
    #[inline]
    pub fn split(&self, line: &[u8], spans: &mut Vec<Span>) -> bool {
        spans.clear();
        let Some(mut at) = self.literal(&self.before, line, 0) else {
            return false;
        };
        for step in &self.steps {
            let stop = step.after.first().copied().unwrap_or(b' ');
            let least = at
                + if step.may_be_date {
                    time::date_length(&line[at..])
                } else {
                    0
                };
            let end = match stop {
                // Quoted fields tend to be long enough for `memchr` to be faster.
                b'"' => memchr::memchr(stop, &line[least..]).map_or(line.len(), |at| least + at),
                _ => field::find(line, least, stop),
            };
            let is_plain = match line[at..end] {
                [] => stop != b' ',
                [b' ', ..] | [.., b',' | b'\\'] => false,
                _ => {
                    let is_in_list = matches!(line[end..], [b' ', b':', b' ', ..]);
                    !is_in_list && line.get(end).is_none_or(|byte| *byte == stop)
                }
            };
            let Some(next) = self.literal(&step.after, line, end).filter(|_| is_plain) else {
                return false;
            };
            spans.push(at..end);
            at = next;
        }
        if self.is_open {
            spans.push(at..line.len());
        }
        self.is_open || at == line.len()
    }

    #[inline(always)]
    fn literal(&self, text: &[u8], line: &[u8], mut at: usize) -> Option<usize> {
        for &wanted in text {
            if *line.get(at)? != wanted {
                return None;
            }
            at += 1;
            while wanted == b' ' && self.is_padded && line.get(at) == Some(&b' ') {
                at += 1;
            }
        }
        Some(at)
    }
}
