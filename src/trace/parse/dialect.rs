//! Compiles the format strings of nginx, Apache, varnishncsa and Squid to a `Pattern`. Each code
//! becomes a field with a name that `field::role` knows.

use std::str::FromStr;

use super::pattern::{Pattern, Piece};
use crate::trace::field::role::{self, Role};

/// The name of a field that is not read.
pub const UNNAMED: &str = "_";
/// The name of a cache status of several words.
pub const PHRASE: &str = "cache_phrase";
/// Stands for any number of fields in a format string.
pub const GAP: &str = "...";

/// Apache's and varnishncsa's codes, each as `code=field name`.
const APACHE: &str = "r=request U=uri q=query m=method s=status b=body_bytes_sent \
    B=body_bytes_sent O=bytes_sent D=request_time_us T=elapsed_s V=vhost v=server_name \
    X=connection_status";

/// Squid's codes, each as `code=field name`.
const SQUID: &str = ">ru=url ru=request_url rp=request_uri >rp=request_uri <ru=path >rd=host \
    rm=method >rm=method >Hs=status Hs=status <st=bytes_sent st=length ts=time tS=time tl=time \
    tg=time <tt=upstream_time_ms <pt=upstream_time_ms tr=elapsed_ms Ss=cache_status";

/// The value of `--log-format`.
#[derive(Clone, Debug)]
pub struct LogFormat(pub Pattern);

impl FromStr for LogFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = unquote(text.trim_matches(['\n', ' ']))?;
        let has_key = |pieces: &[Piece]| {
            pieces.iter().any(|piece| match piece {
                Piece::Word(name) | Piece::Text(name) => {
                    (role::meanings(name).iter()).any(|meaning| meaning.role == Role::Key)
                }
                _ => false,
            })
        };
        // Try Squid before Apache, which would read `%ru` as `%r` and a literal. Only Squid pads
        // fields.
        let candidates = [
            (nginx(&text), false),
            (percent_codes(&text, squid_code), true),
            (percent_codes(&text, apache_code), false),
        ];
        let (pieces, is_padded) = candidates.into_iter().find(|(pieces, _)| has_key(pieces)).ok_or(
            "expected the format string of nginx, Apache, varnishncsa or Squid, with a field for \
             the URL such as $request, %r or %ru; in a shell, put it in single quotes",
        )?;
        let pattern = Pattern::new(pieces)?;
        Ok(Self(if is_padded { pattern.padded() } else { pattern }))
    }
}

/// Extracts the format string from a whole directive, if the text is one, and undoes quotes and
/// escapes.
fn unquote(text: &str) -> Result<String, String> {
    let after_word = |text: &'_ str| -> usize {
        let end = text.find(char::is_whitespace).unwrap_or(text.len());
        text.len() - text[end..].trim_start().len()
    };
    let skip = |text, words| (0..words).fold(text, |text: &str, _| &text[after_word(text)..]);
    let quoted = match text.split_whitespace().next() {
        Some("logformat") => return Ok(unescape(skip(text, 2))),
        Some("log_format") if skip(text, 2).starts_with("escape=") => skip(text, 3),
        Some("log_format") => skip(text, 2),
        Some("LogFormat" | "-F") => skip(text, 1),
        _ if text.starts_with('\'') => text,
        _ => return Ok(unescape(text)),
    };
    let (mut format, mut rest) = (String::new(), quoted);
    while let Some(quote @ ('\'' | '"')) = rest.chars().next() {
        let mut is_escaped = false;
        let length = rest[1..].find(|letter| {
            let closes = letter == quote && !is_escaped;
            is_escaped = letter == '\\' && !is_escaped;
            closes
        });
        let length = length.ok_or("a quote is never closed")?;
        format += &rest[1..=length];
        rest = rest[length + 2..].trim_start();
    }
    if format.is_empty() {
        format += quoted.trim_end_matches(';');
    }
    Ok(unescape(&format))
}

fn unescape(text: &str) -> String {
    let escapes = [("\\\"", "\""), ("\\'", "'"), ("\\t", "\t"), ("\\n", "")];
    (escapes.iter()).fold(text.into(), |text, (from, to)| text.replace(from, to))
}

/// Splits a format at each `mark`. `code` parses the text after a mark, and returns the bytes
/// consumed.
fn pieces(text: &str, mark: char, code: impl Fn(&str, &mut Vec<Piece>) -> usize) -> Vec<Piece> {
    let (mut pieces, mut rest) = (Vec::new(), text);
    loop {
        let (literal, next) = rest.split_at(rest.find(mark).unwrap_or(rest.len()));
        for (at, part) in literal.split(GAP).enumerate() {
            pieces.extend((at > 0).then_some(Piece::Gap));
            pieces.extend((!part.is_empty()).then(|| Piece::Literal(part.into())));
        }
        let Some(next) = next.strip_prefix(mark) else {
            return pieces;
        };
        let length = code(next, &mut pieces);
        if length == 0 {
            pieces.push(Piece::Literal(mark.into()));
        }
        rest = &next[length..];
    }
}

pub fn is_in_name(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || letter == '_'
}

fn leading(text: &str, belongs: impl Fn(char) -> bool) -> &str {
    &text[..text.len() - text.trim_start_matches(belongs).len()]
}

/// The argument in braces that a text starts with, and the text after it.
fn braced(text: &str) -> (Option<&str>, &str) {
    let parts = text.strip_prefix('{').and_then(|text| text.split_once('}'));
    parts.map_or((None, text), |(inside, rest)| (Some(inside), rest))
}

pub fn nginx(text: &str) -> Vec<Piece> {
    pieces(text, '$', |text, pieces| {
        let (name, length) = match braced(text) {
            (Some(name), rest) => (name, text.len() - rest.len()),
            _ => (leading(text, is_in_name), leading(text, is_in_name).len()),
        };
        let is_free = ["http_", "cookie_", "remote_user", "ssl_client_", PHRASE];
        pieces.extend((length > 0).then(|| match name {
            // These describe the request's body and the proxy's machine, not the object.
            "content_length" | "hostname" => Piece::Word(UNNAMED.into()),
            "http_host" => Piece::Word(name.into()),
            _ if is_free.iter().any(|part| name.contains(part)) => Piece::Text(name.into()),
            _ => Piece::Word(name.into()),
        }));
        length
    })
}

fn percent_codes(text: &str, code: fn(&str, &mut Vec<Piece>) -> usize) -> Vec<Piece> {
    pieces(text, '%', |text, pieces| {
        if text.starts_with('%') {
            pieces.push(Piece::Literal("%".into()));
            return 1;
        }
        code(text, pieces)
    })
}

fn look_up(table: &str, code: &str) -> Piece {
    let mut entries = table.split(' ').filter_map(|entry| entry.split_once('='));
    let name = entries.find(|(known, _)| *known == code);
    Piece::Word(name.map_or(UNNAMED, |(_, name)| name).into())
}

fn header(prefix: &str, name: &str) -> Piece {
    match format!("{prefix}{}", name.to_lowercase().replace('-', "_")) {
        name if name == "http_host" => Piece::Word(name),
        name => Piece::Text(name),
    }
}

/// Adds a field for a fraction of a second. After a time and a point, it becomes part of the time.
fn push_fraction(pieces: &mut Vec<Piece>) {
    match &pieces[..] {
        [.., Piece::Word(name), Piece::Literal(point)] if name == "time" && point == "." => {
            pieces.pop();
        }
        _ => pieces.push(Piece::Word(UNNAMED.into())),
    }
}

/// Parses one Apache code after its `%`: status conditions, `<` or `>`, an argument and a letter.
fn apache_code(text: &str, pieces: &mut Vec<Piece>) -> usize {
    let modifiers = |letter: char| letter.is_ascii_digit() || "!,<>".contains(letter);
    let (argument, rest) = braced(text.trim_start_matches(modifiers));
    let rest = rest.trim_start_matches(modifiers);
    let Some(letter) = rest.get(..if rest.starts_with('^') { 3 } else { 1 }) else {
        return 0;
    };
    let argument =
        argument.map(|text| text.trim_start_matches("begin:").trim_start_matches("end:"));
    let time = Piece::Word("time".into());
    match (letter, argument) {
        ("t", None) => {
            pieces.extend([Piece::Literal("[".into()), time, Piece::Literal("]".into())])
        }
        ("t", Some("sec" | "msec" | "usec")) => pieces.push(time),
        ("t", Some("msec_frac" | "usec_frac")) => push_fraction(pieces),
        ("t", Some(codes)) => pieces.push(Piece::Strftime(codes.into())),
        ("T", Some(unit @ ("ms" | "us"))) => pieces.push(Piece::Word(format!("elapsed_{unit}"))),
        ("i", Some(name)) => pieces.push(header("http_", name)),
        ("o", Some(name)) => pieces.push(header("sent_http_", name)),
        // Notes, and the variables of Varnish and Fastly.
        ("e" | "n" | "x" | "V", Some(name)) => {
            let name = name.rsplit(':').next().unwrap_or(name);
            pieces.push(Piece::Text(name.replace(|letter| !is_in_name(letter), "_")));
        }
        ("u", _) => pieces.push(Piece::Text(UNNAMED.into())),
        _ => pieces.push(look_up(APACHE, letter)),
    }
    text.len() - rest.len() + letter.len()
}

/// Parses one Squid code after its `%`: an encoding, a width, and a name with an argument before or
/// after it.
fn squid_code(text: &str, pieces: &mut Vec<Piece>) -> usize {
    let rest = text
        .strip_prefix(['"', '[', '#', '/', '\''])
        .unwrap_or(text);
    let rest =
        rest.trim_start_matches(|letter: char| letter.is_ascii_digit() || "-.".contains(letter));
    let (before, rest) = braced(rest);
    let space = leading(rest, is_in_name);
    let (space, rest) = rest[space.len()..]
        .strip_prefix("::")
        .map_or(("http", rest), |rest| (space, rest));
    let arrows = leading(rest, |letter| "<>".contains(letter)).len();
    let (code, rest) = rest.split_at(arrows + leading(&rest[arrows..], is_in_name).len());
    let (argument, rest) = before.map_or_else(|| braced(rest), |_| (before, rest));
    match (code, argument) {
        ("", _) => return 0,
        _ if space != "http" => pieces.push(Piece::Text(UNNAMED.into())),
        ("tl" | "tg", Some(codes)) => pieces.push(Piece::Strftime(codes.into())),
        ("tu", _) => push_fraction(pieces),
        (">h" | ">ha", Some(name)) => pieces.push(header("http_", name)),
        ("<h", Some(name)) => pieces.push(header("sent_http_", name)),
        (">h" | ">ha" | "<h" | "note" | "ea", _) => pieces.push(Piece::Text(UNNAMED.into())),
        _ => pieces.push(look_up(SQUID, code)),
    }
    text.len() - rest.len()
}
