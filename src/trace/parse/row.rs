//! A line cut into fields, whatever its syntax.

use std::ops::Range;

pub type Span = Range<usize>;

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub text: &'a [u8],
    pub spans: &'a [Span],
}

impl<'a> Row<'a> {
    /// The field without space around it; empty past the end of the row.
    #[inline(always)]
    pub fn get(&self, index: usize) -> &'a [u8] {
        let Some(span) = self.spans.get(index) else {
            return b"";
        };
        match &self.text[span.clone()] {
            field @ ([] | [b'!'..=b'~'] | [b'!'..=b'~', .., b'!'..=b'~']) => field,
            field => trim(field),
        }
    }

    pub fn to_vec(self) -> Vec<Vec<u8>> {
        (0..self.spans.len())
            .map(|index| self.get(index).to_vec())
            .collect()
    }
}

#[cold]
fn trim(field: &[u8]) -> &[u8] {
    str::from_utf8(field).map_or(field.trim_ascii(), |text| text.trim().as_bytes())
}
