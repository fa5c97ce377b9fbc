//! Cuts a line into fields by the literal text between them, as a log format string lays it out.

use super::fast_path::{FastPath, Step};
use super::row::Span;
use crate::trace::field::role::{self, Role};
use crate::trace::field::time;
use crate::trace::field::{self, Malformed};

/// The most fields in a format string. It bounds the depth of the backtracking.
const MAX_FIELDS: usize = 200;
/// The most field boundaries tried on one line. It bounds the time of the backtracking.
const MAX_TRIES: u32 = 2000;

#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    Literal(String),
    /// A value that seldom has a space in it.
    Word(String),
    /// A value that may have spaces, such as a header.
    Text(String),
    /// A time in `strftime`'s codes.
    Strftime(String),
    /// Any fields at all.
    Gap,
}

#[derive(Clone, Debug, PartialEq)]
enum Shape {
    Word,
    Text,
    Key,
    Request,
    Method,
    Status,
    Size,
    Time,
    Strftime(String),
    Gap,
}

#[derive(Clone, Debug, PartialEq)]
struct Field {
    name: String,
    shape: Shape,
    /// The literal text up to the next field.
    after: Vec<u8>,
}

/// How well a line fits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fit {
    Exact,
    /// The line fits only with stray spaces or quotes in fields, or with fewer or more fields at
    /// its end.
    Loose,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    before: Vec<u8>,
    fields: Vec<Field>,
    /// A space in a literal stands for any run of white space.
    is_padded: bool,
    /// How many fields a line must have.
    pub required: usize,
}

impl Pattern {
    pub fn new(pieces: Vec<Piece>) -> Result<Self, String> {
        let (mut before, mut fields) = (Vec::new(), Vec::<Field>::new());
        for piece in pieces {
            let (name, shape) = match piece {
                Piece::Literal(text) => {
                    let literal = fields
                        .last_mut()
                        .map_or(&mut before, |last| &mut last.after);
                    literal.extend(text.bytes());
                    continue;
                }
                Piece::Word(name) => (name, Shape::Word),
                Piece::Text(name) => (name, Shape::Text),
                Piece::Strftime(codes) => ("time".into(), Shape::Strftime(codes)),
                Piece::Gap => ("...".into(), Shape::Gap),
            };
            let field = Field::new(name, shape);
            match fields.last_mut() {
                Some(last)
                    if last.after.is_empty()
                        && !last.ends_itself()
                        && field.shape != Shape::Gap =>
                {
                    last.absorb(field)?;
                }
                _ => fields.push(field),
            }
        }
        if fields.len() > MAX_FIELDS {
            return Err(format!("a format has at most {MAX_FIELDS} fields"));
        }
        Ok(Self {
            before,
            required: fields.len(),
            fields,
            is_padded: false,
        })
    }

    /// Makes the pattern accept padded or aligned fields.
    pub fn padded(mut self) -> Self {
        for field in &mut self.fields {
            field.after.dedup_by(|a, b| (*a, *b) == (b' ', b' '));
        }
        self.is_padded = true;
        self
    }

    pub fn names(&self) -> Vec<String> {
        self.fields.iter().map(|field| field.name.clone()).collect()
    }

    /// The text just before a field.
    pub fn literal_before(&self, index: usize) -> &[u8] {
        (index.checked_sub(1)).map_or(&self.before, |before| &self.fields[before].after)
    }

    pub fn strftime(&self, index: usize) -> Option<&str> {
        match &self.fields[index].shape {
            Shape::Strftime(codes) => Some(codes),
            _ => None,
        }
    }

    /// A one-pass splitter for this pattern. None if some field needs backtracking to find its end.
    pub fn fast_path(&self) -> Option<FastPath> {
        let is_open = self
            .fields
            .last()
            .is_some_and(|last| last.shape == Shape::Gap && last.after.is_empty());
        let step = |field: &Field| {
            let is_spaced = field.after.first().is_none_or(|byte| *byte == b' ');
            let is_free = match field.shape {
                Shape::Request => is_spaced,
                Shape::Text => field.after.is_empty(),
                _ => field.ends_itself(),
            };
            (!is_free).then(|| Step {
                after: field.after.clone(),
                may_be_date: field.may_be_date(),
            })
        };
        let fields = &self.fields[..self.fields.len() - usize::from(is_open)];
        Some(FastPath {
            before: self.before.clone(),
            steps: fields.iter().map(step).collect::<Option<_>>()?,
            is_padded: self.is_padded,
            is_open,
        })
    }

    /// Puts the place of each field in `spans`.
    pub fn split(&self, line: &[u8], spans: &mut Vec<Span>) -> Result<Fit, Malformed> {
        let mut search = self.search(line, spans);
        if search.run(&self.fields) {
            return Ok(Fit::Exact);
        }
        let farthest_failure = search.farthest_failure;
        search.fit = Fit::Loose;
        if search.run(&self.fields) || search.run(&self.fields[..self.required]) {
            return Ok(Fit::Loose);
        }
        Err(self.describe_failure(line, farthest_failure))
    }

    /// Like [`split`](Self::split), but takes only an exact fit.
    pub fn fits(&self, line: &[u8], spans: &mut Vec<Span>) -> bool {
        self.search(line, spans).run(&self.fields)
    }

    fn search<'a>(&'a self, line: &'a [u8], spans: &'a mut Vec<Span>) -> Search<'a> {
        let end = line.iter().rposition(|byte| *byte != b' ');
        Search {
            pattern: self,
            line: &line[..end.map_or(0, |last| last + 1)],
            spans,
            fit: Fit::Exact,
            tries: 0,
            farthest_failure: (0, 0),
        }
    }

    #[cold]
    fn describe_failure(&self, line: &[u8], (index, at): (usize, usize)) -> Malformed {
        let Some(Field { name, after, .. }) = self.fields.get(index) else {
            return Malformed::expected("the end of the line", &line[at..]);
        };
        let what = match (index, &self.before[..], after.trim_ascii()) {
            (0, [_, ..], _) => format!("{} and ${name}", field::quote(&self.before)),
            (_, _, []) => format!("${name}"),
            _ => format!("${name} and {}", field::quote(after)),
        };
        Malformed::expected(&what.replace(char::is_control, " "), &line[at..])
    }
}

impl Field {
    fn new(name: String, shape: Shape) -> Self {
        let meanings = role::meanings(&name);
        let has = |role| meanings.iter().any(|meaning| meaning.role == role);
        let by_role = [
            (Role::Request, Shape::Request),
            (Role::Key, Shape::Key),
            (Role::Method, Shape::Method),
            (Role::Status, Shape::Status),
            (Role::Size, Shape::Size),
            (Role::Time, Shape::Time),
        ];
        // An ambiguous name does not constrain the field's values.
        let is_sure = has(Role::Request) || meanings.iter().any(|meaning| meaning.is_sure);
        let mut shapes = by_role.into_iter().filter(|(role, _)| has(*role));
        Self {
            shape: match (shapes.next(), &shape) {
                (Some((_, by_role)), Shape::Word | Shape::Text) if is_sure => by_role,
                _ => shape,
            },
            name,
            after: Vec::new(),
        }
    }

    /// Whether the text after this field could be mistaken for a part of a date in it.
    fn may_be_date(&self) -> bool {
        self.shape == Shape::Time
            && self
                .after
                .first()
                .is_none_or(|byte| b" ,:/-.".contains(byte))
    }

    fn ends_itself(&self) -> bool {
        matches!(self.shape, Shape::Strftime(_) | Shape::Gap)
    }

    /// Joins a field that follows with nothing between, as in `$host$uri$is_args$args`.
    fn absorb(&mut self, next: Self) -> Result<(), String> {
        match (&self.shape, &next.shape) {
            (Shape::Key, _) => self.name = "url".into(),
            (_, Shape::Key) => *self = next,
            (Shape::Time, _) => (),
            (Shape::Word | Shape::Text, Shape::Word | Shape::Text) => {
                (self.name, self.shape) = ("_".into(), Shape::Text);
            }
            _ => {
                return Err(format!(
                    "nothing shows where ${} ends and ${} begins",
                    self.name, next.name
                ));
            }
        }
        Ok(())
    }

    /// The length of the shortest value at the start of `text`, where the shape tells.
    fn least(&self, text: &[u8]) -> Option<usize> {
        Some(match (&self.shape, self.after.first()) {
            (Shape::Strftime(codes), _) => time::leading_strftime(codes, text)?.1,
            _ if self.may_be_date() => time::date_length(text),
            (Shape::Request, Some(b' ')) => {
                let is_protocol = |word: &&[u8]| word.starts_with(b"HTTP/");
                let mut words = text.split(|byte| *byte == b' ');
                let length = words.by_ref().take(2).map(|word| word.len() + 1);
                length.sum::<usize>()
                    + words
                        .next()
                        .filter(is_protocol)
                        .map_or(0, |word| word.len() + 1)
                    - 1
            }
            _ => 0,
        })
    }

    fn admits(&self, value: &[u8], before: Option<&Shape>) -> bool {
        let follows_gap = matches!(before, Some(Shape::Gap));
        match self.shape {
            Shape::Status => field::status(value.trim_ascii()).is_ok(),
            Shape::Size => field::size(value.trim_ascii()).is_ok(),
            // A gap or free text has no delimiter, so it ends where the next field has a valid
            // value.
            Shape::Time if follows_gap || matches!(before, Some(Shape::Text)) => {
                field::decimal(value).is_some() || time::from_date(value).is_some()
            }
            Shape::Method if follows_gap => field::is_method(value),
            Shape::Request if follows_gap => {
                let (method, target) = field::request_line(value);
                method.is_some_and(field::is_method) && !target.is_empty()
            }
            _ => true,
        }
    }
}

/// A backtracking search for the ends of one line's fields. The first try nearly always fits.
struct Search<'a> {
    pattern: &'a Pattern,
    line: &'a [u8],
    spans: &'a mut Vec<Span>,
    fit: Fit,
    tries: u32,
    /// The farthest field that did not fit, and where it began.
    farthest_failure: (usize, usize),
}

impl Search<'_> {
    fn run(&mut self, fields: &[Field]) -> bool {
        self.tries = 0;
        self.spans.clear();
        let indent = self.line.iter().take_while(|byte| **byte == b' ').count();
        let start = self.literal(self.pattern.before.trim_ascii_start(), indent);
        start.is_some_and(|start| self.from(fields, start))
    }

    /// Matches the fields that have no span yet, from byte `start` on.
    fn from(&mut self, fields: &[Field], mut start: usize) -> bool {
        while let Some(field) = fields.get(self.spans.len()) {
            let index = self.spans.len();
            let may_stretch = match field.shape {
                Shape::Gap | Shape::Request => true,
                Shape::Text if field.after.first() != Some(&b'"') => true,
                Shape::Word | Shape::Text | Shape::Key => self.fit == Fit::Loose,
                _ => false,
            };
            let before = index.checked_sub(1).map(|before| &fields[before].shape);
            // A padded number may follow any literal but a label, whose value may be empty.
            while self.line.get(start) == Some(&b' ')
                && self.pattern.is_padded
                && field.shape != Shape::Gap
                && !self.line[..start].ends_with(b"=")
            {
                start += 1;
            }
            let is_last = index + 1 == fields.len();
            let mut least = field.least(&self.line[start..]).map(|least| start + least);
            start = loop {
                let Some(end) = least.and_then(|least| self.end(field, start, least, is_last))
                else {
                    return self.fail(index, start);
                };
                // What follows the required fields need not be as the format has it.
                let next = (self.literal(&field.after, end))
                    .or((is_last && fields.len() < self.pattern.fields.len()).then_some(end))
                    .filter(|_| field.admits(&self.line[start..end], before));
                if let Some(next) = next {
                    self.spans.push(start..end);
                    if !may_stretch {
                        break next;
                    } else if self.from(fields, next) {
                        return true;
                    }
                    self.spans.truncate(index);
                }
                self.tries += 1;
                let ends_at_first = matches!(field.after.first(), None | Some(b' ' | b'"'));
                least = ((may_stretch || (next.is_none() && !ends_at_first))
                    && end < self.line.len()
                    && self.tries < MAX_TRIES)
                    .then_some(end + 1);
            };
        }
        start == self.line.len() || self.fit == Fit::Loose || self.fail(fields.len(), start)
    }

    fn fail(&mut self, index: usize, start: usize) -> bool {
        if index > self.farthest_failure.0 {
            self.farthest_failure = (index, start);
        }
        false
    }

    /// The first place from `least` on where a value that began at `start` could end.
    fn end(&self, field: &Field, start: usize, least: usize, is_last: bool) -> Option<usize> {
        let line = self.line;
        let find = |byte, from: usize| memchr::memchr(byte, &line[from..]).map(|at| from + at);
        match (&field.shape, field.after.first()) {
            (Shape::Gap | Shape::Text | Shape::Request, None) if is_last => Some(line.len()),
            (Shape::Strftime(_), _) => Some(least),
            (Shape::Gap, _) if least == start => Some(least),
            (Shape::Gap, _) => Some(self.space_from(least - 1) + 1).filter(|end| *end < line.len()),
            (Shape::Word | Shape::Text, None | Some(b' ')) => {
                // Addresses and times come in lists: `a, b : c`.
                let mut end = self.space_from(least);
                while end > start && end < line.len() {
                    end = match (line[end - 1], &line[end..]) {
                        (b',', _) => self.space_from(end + 1),
                        (_, [b' ', b':', b' ', ..]) if !field.after.starts_with(b" :") => {
                            self.space_from(end + 3)
                        }
                        _ => break,
                    };
                }
                Some(end)
            }
            (_, None | Some(b' ')) => Some(self.space_from(least)),
            (_, Some(b'"')) if self.fit == Fit::Exact => {
                let mut end = find(b'"', least)?;
                let backslashes = |end: usize| {
                    let before = line[start..end].iter().rev();
                    before.take_while(|byte| **byte == b'\\').count()
                };
                while backslashes(end) % 2 == 1 {
                    end = find(b'"', end + 1)?;
                }
                Some(end)
            }
            (_, Some(byte)) => find(*byte, least),
        }
    }

    fn is_space(&self, byte: u8) -> bool {
        byte == b' ' || (byte == b'\t' && self.pattern.is_padded)
    }

    fn space_from(&self, from: usize) -> usize {
        let length = self.line[from..]
            .iter()
            .position(|byte| self.is_space(*byte));
        length.map_or(self.line.len(), |length| from + length)
    }

    /// If the line has `text` at `at`, the position after it. Trailing space may be missing.
    fn literal(&self, text: &[u8], mut at: usize) -> Option<usize> {
        for &wanted in text {
            match self.line.get(at) {
                Some(&byte) if wanted == b' ' && self.is_space(byte) => {
                    at += 1;
                    while self.pattern.is_padded
                        && self.line.get(at).is_some_and(|byte| self.is_space(*byte))
                    {
                        at += 1;
                    }
                }
                Some(byte) if byte.eq_ignore_ascii_case(&wanted) => at += 1,
                None if wanted == b' ' && !self.pattern.is_padded => (),
                _ => return None,
            }
        }
        Some(at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::parse::row::Row;

    proptest::proptest! {
        #[test]
        fn a_line_that_the_shortcut_takes_is_cut_as_the_search_would(
            values in proptest::collection::vec("[ab]{1,9}|[a ,:\"\\\\\\]\t]{0,4}", 4),
            is_padded: bool,
            is_open: bool,
        ) {
            let literals = ["[", "] ", " \"", "\" "];
            let (mut pieces, mut line) = (Vec::new(), String::new());
            for (literal, value) in literals.into_iter().zip(&values) {
                pieces.extend([Piece::Literal(literal.into()), Piece::Word("_".into())]);
                line += &format!("{literal}{value}");
            }
            pieces.extend(is_open.then_some(Piece::Gap));
            let pattern = Pattern::new(pieces).unwrap();
            let pattern = if is_padded { pattern.padded() } else { pattern };
            let (text, [mut quick, mut searched]) = (line.as_bytes(), [Vec::new(), Vec::new()]);
            if pattern.fast_path().unwrap().split(text, &mut quick) {
                assert!(pattern.fits(text, &mut searched));
                let [quick, searched] = [&quick, &searched].map(|spans| Row { text, spans }.to_vec());
                assert_eq!(quick, searched);
            }
        }
    }
}
