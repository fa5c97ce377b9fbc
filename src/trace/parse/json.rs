//! JSON lines: one object for each request. A nested field is named by its path, as `request.uri`.

use std::collections::HashMap;
use std::fmt;
use std::io::{self, Read, Write};

use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::row::{Row, Span};
use crate::trace::field::{self, Malformed};

/// The most distinct field names that detection collects.
const MAX_NAMES: usize = 1024;

/// Picks named fields out of lines.
#[derive(Default)]
pub struct Picker {
    columns: HashMap<String, usize>,
    /// Adds each unknown field to `columns`, in order to list the names.
    is_learning: bool,
    path: String,
    text: Vec<u8>,
    spans: Vec<Span>,
}

impl Picker {
    pub fn new(names: &[String]) -> Self {
        Self {
            columns: names.iter().cloned().zip(0..).collect(),
            spans: vec![0..0; names.len()],
            ..Self::default()
        }
    }

    /// The names in any of these lines, in the order met.
    pub fn names<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Vec<String> {
        let mut picker = Self {
            is_learning: true,
            ..Self::default()
        };
        lines.for_each(|line| drop(picker.row(line)));
        let mut names: Vec<_> = picker.columns.into_iter().collect();
        names.sort_by_key(|(_, at)| *at);
        names.into_iter().map(|(name, _)| name).collect()
    }

    /// Extracts the fields from a line. A missing field is empty, and a list gives its first value.
    pub fn row(&mut self, line: &[u8]) -> Result<Row<'_>, Malformed> {
        let object = object_in(line).ok_or_else(|| Malformed::expected("a JSON object", line))?;
        self.path.clear();
        self.text.clear();
        self.spans.fill(0..0);
        // nginx passes on whatever bytes a client sent.
        let object = String::from_utf8_lossy(object);
        let mut parser = serde_json::Deserializer::from_str(&object);
        (Value(self).deserialize(&mut parser))
            .and_then(|()| parser.end())
            .map_err(|error| Malformed(format!("the JSON breaks at column {}", error.column())))?;
        Ok(Row {
            text: &self.text,
            spans: &self.spans,
        })
    }

    fn keep<E>(&mut self, value: impl fmt::Display) -> Result<(), E> {
        if self.is_learning
            && self.spans.len() < MAX_NAMES
            && !self.columns.contains_key(&self.path)
        {
            self.columns.insert(self.path.clone(), self.spans.len());
            self.spans.push(0..0);
        }
        if let Some(span) = self.columns.get(&self.path).map(|at| &mut self.spans[*at])
            && span.start == span.end
        {
            let start = self.text.len();
            write!(self.text, "{value}").expect("a vector takes any bytes");
            *span = start..self.text.len();
        }
        Ok(())
    }
}

/// The object on a line, which may be an element of one long array.
pub fn object_in(line: &[u8]) -> Option<&[u8]> {
    let is_around = |byte: &u8| b"[], \t".contains(byte);
    let start = line.iter().position(|byte| !is_around(byte))?;
    let end = line.iter().rposition(|byte| !is_around(byte))?;
    (line[start] == b'{').then(|| &line[start..=end])
}

/// Whether a text is a series or a list of objects that do not have one line each.
pub fn is_spread(head: &[u8]) -> bool {
    let text = field::trim_line(head).trim_ascii_start();
    let list = text.strip_prefix(b"[").unwrap_or(text);
    if !list.trim_ascii_start().starts_with(b"{") {
        return false;
    }
    let mut joined = Vec::new();
    let is_read = ObjectPerLine::new(text).read_to_end(&mut joined).is_ok();
    let count_objects = |text: &[u8]| {
        let lines = text.split(|byte| *byte == b'\n').filter_map(object_in);
        let is_whole = |line: &&[u8]| serde_json::from_slice::<IgnoredAny>(line).is_ok();
        lines.filter(is_whole).count()
    };
    // A single object that contains a list is a wrapper, not a request.
    let is_one_request = || !joined.contains(&b'[');
    is_read
        && match (count_objects(text), count_objects(&joined)) {
            (0, 1) => is_one_request(),
            (before, after) => after > 2 * before,
        }
}

/// Gives each outermost object a line of its own, and blanks the list around them.
pub struct ObjectPerLine<R> {
    text: R,
    depth: u32,
    is_in_string: bool,
    is_escaped: bool,
    /// An outermost object has just ended, so the next byte becomes a newline.
    is_line_due: bool,
}

impl<R> ObjectPerLine<R> {
    pub fn new(text: R) -> Self {
        Self {
            text,
            depth: 0,
            is_in_string: false,
            is_escaped: false,
            is_line_due: false,
        }
    }

    fn convert(&mut self, byte: u8) -> u8 {
        if self.is_in_string && byte != b'\n' {
            self.is_in_string = self.is_escaped || byte != b'"';
            self.is_escaped = !self.is_escaped && byte == b'\\';
            return byte;
        }
        let is_line_due = std::mem::take(&mut self.is_line_due);
        self.is_in_string = byte == b'"' && self.depth > 0;
        match byte {
            b'{' => self.depth = self.depth.saturating_add(1),
            b'}' => {
                self.is_line_due = self.depth == 1;
                self.depth = self.depth.saturating_sub(1);
            }
            _ if is_line_due => return b'\n',
            b'\n' | b'\r' => return b' ',
            b'[' | b']' | b',' if self.depth == 0 => return b' ',
            _ => (),
        }
        byte
    }
}

impl<R: Read> Read for ObjectPerLine<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.text.read(buffer)?;
        for byte in &mut buffer[..length] {
            *byte = self.convert(*byte);
        }
        Ok(length)
    }
}

/// The value at the picker's path.
struct Value<'a>(&'a mut Picker);

impl<'de> DeserializeSeed<'de> for Value<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Value<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        self.0.keep("")
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<(), E> {
        self.0.keep(value)
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        self.0.keep(value)
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        self.0.keep(value)
    }

    fn visit_f64<E: Error>(self, value: f64) -> Result<(), E> {
        self.0.keep(value)
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<(), E> {
        self.0.keep(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        while list.next_element_seed(Value(self.0))?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        let outer = self.0.path.len();
        while object.next_key_seed(Name(&mut self.0.path))?.is_some() {
            object.next_value_seed(Value(self.0))?;
            self.0.path.truncate(outer);
        }
        Ok(())
    }
}

/// A field's name, which is added to a path.
struct Name<'a>(&'a mut String);

impl<'de> DeserializeSeed<'de> for Name<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_str(self)
    }
}

impl Visitor<'_> for Name<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<(), E> {
        if !self.0.is_empty() {
            self.0.push('.');
        }
        self.0.push_str(name);
        Ok(())
    }
}
