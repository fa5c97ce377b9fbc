//! As much of FastCGI as it takes to be nginx's upstream: one request at a time, without a body.

use std::io::{self, Read, Write};

use anyhow::{Context, Result};

use crate::head::Head;

/// The first byte of every record.
pub const VERSION: u8 = 1;
const END_REQUEST: u8 = 3;
const PARAMS: u8 = 4;
const STDIN: u8 = 5;
const STDOUT: u8 = 6;

/// The request as HTTP would have sent it.
pub fn read_request(reader: &mut impl Read) -> Result<Head> {
    let mut params = Vec::new();
    loop {
        let mut header = [0; 8];
        reader.read_exact(&mut header)?;
        let [_, kind, _, _, high, low, padding, _] = header;
        let length = usize::from(u16::from_be_bytes([high, low]));
        let mut content = vec![0; length + usize::from(padding)];
        reader.read_exact(&mut content)?;
        match kind {
            PARAMS => params.extend(&content[..length]),
            STDIN if length == 0 => break,
            _ => {}
        }
    }
    let (mut method, mut path, mut fields) = ("", "", String::new());
    let mut rest = params.as_slice();
    // Names and values are under 128 bytes here, so that each length is one byte.
    while let [name, value, text @ ..] = rest {
        let (name, text) = text
            .split_at_checked(usize::from(*name))
            .context("a long name")?;
        let (value, text) = text
            .split_at_checked(usize::from(*value))
            .context("a long value")?;
        let (name, value) = (str::from_utf8(name)?, str::from_utf8(value)?);
        match (name, name.strip_prefix("HTTP_")) {
            ("REQUEST_METHOD", _) => method = value,
            ("REQUEST_URI", _) => path = value,
            (_, Some(name)) => fields += &format!("{}: {value}\r\n", name.replace('_', "-")),
            _ => {}
        }
        rest = text;
    }
    let text = format!("{method} {path} HTTP/1.1\r\n{fields}\r\n");
    Head::read(&mut text.as_bytes())?.context("no request")
}

pub fn write_output(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    (bytes.chunks(u16::MAX.into())).try_for_each(|content| write_record(out, STDOUT, content))
}

pub fn end_request(out: &mut impl Write) -> io::Result<()> {
    write_record(out, STDOUT, &[])?;
    write_record(out, END_REQUEST, &[0; 8])
}

fn write_record(out: &mut impl Write, kind: u8, content: &[u8]) -> io::Result<()> {
    let [high, low] = (content.len() as u16).to_be_bytes();
    out.write_all(&[VERSION, kind, 0, 1, high, low, 0, 0])?;
    out.write_all(content)
}
