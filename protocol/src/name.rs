//! The one form in which an object's name is sent, stored, matched and shown.

use std::fmt::Write;

use crate::MAX_NAME_BYTES;

/// Ends a name that was cut.
const CUT_MARK: char = '…';

/// Turns any bytes into a name that is one word of the protocol, and is safe on a terminal.
///
/// Each byte of a space, an unprintable character or invalid UTF-8 becomes `\xHH`. A name longer than
/// [`MAX_NAME_BYTES`] is cut there and ends in `…`. Backslashes stay, so a name that is not cut is
/// unchanged by a second call.
pub fn escape_name(bytes: &[u8]) -> String {
    if bytes.len() <= MAX_NAME_BYTES && bytes.iter().all(u8::is_ascii_graphic) {
        return String::from_utf8_lossy(bytes).into_owned();
    }
    let mut name = String::new();
    // Escaping never shortens, so the rest of the input would be cut anyway.
    for chunk in bytes[..bytes.len().min(MAX_NAME_BYTES + 4)].utf8_chunks() {
        for character in chunk.valid().chars() {
            // `escape_debug` knows which characters are printable. It escapes control characters,
            // and also those that reorder or hide text.
            if character.is_ascii_graphic()
                || !character.is_whitespace() && character.escape_debug().len() == 1
            {
                name.push(character);
            } else {
                push_escaped(&mut name, character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        push_escaped(&mut name, chunk.invalid());
    }
    if let Some(end) = (MAX_NAME_BYTES..name.len()).find(|&end| name.is_char_boundary(end)) {
        name.truncate(end);
        name.push(CUT_MARK);
    }
    name
}

/// The part that was kept of a name that [`escape_name`] has cut. `None` for a whole name.
pub fn cut_prefix(name: &str) -> Option<&str> {
    name.strip_suffix(CUT_MARK)
        .filter(|kept| kept.len() >= MAX_NAME_BYTES)
}

fn push_escaped(name: &mut String, bytes: &[u8]) {
    for byte in bytes {
        // Writing to a string cannot fail.
        let _ = write!(name, "\\x{byte:02x}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::is_valid_key;

    #[test]
    fn a_name_becomes_one_printable_word_that_a_second_call_leaves_alone() {
        let long = "é".repeat(MAX_NAME_BYTES);
        let cut = format!("{}…", &long[..MAX_NAME_BYTES]);
        for (bytes, expected) in [
            (&b"/a%20b?c=\"d\\"[..], "/a%20b?c=\"d\\"),
            (b"/a b\n\x1b[2J\x7f\xff", r"/a\x20b\x0a\x1b[2J\x7f\xff"),
            ("/é\u{9b}\u{202e}".as_bytes(), r"/é\xc2\x9b\xe2\x80\xae"),
            (&long.as_bytes()[..MAX_NAME_BYTES], &long[..MAX_NAME_BYTES]),
            (long.as_bytes(), &cut),
        ] {
            let name = escape_name(bytes);
            assert_eq!(name, expected);
            assert!(is_valid_key(name.as_bytes()));
            assert_eq!(escape_name(name.as_bytes()), name);
            assert_eq!(cut_prefix(&name).is_some(), name == cut);
        }
    }
}
