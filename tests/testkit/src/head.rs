//! The head of an HTTP message, as the client and the origin both read it.

use std::io::BufRead;

use anyhow::{Result, ensure};

/// The first line and the headers of a request or a reply.
#[derive(Debug)]
pub struct Head {
    first_line: String,
    headers: Vec<(String, String)>,
}

impl Head {
    /// `None` if the peer closed the connection before the first byte.
    pub(crate) fn read(reader: &mut impl BufRead) -> Result<Option<Self>> {
        // Unlike `fill_buf`, this goes on after a signal.
        let mut first_line = String::new();
        if reader.read_line(&mut first_line)? == 0 {
            return Ok(None);
        }
        first_line.truncate(first_line.trim_end().len());
        let mut headers = Vec::new();
        while let Some((name, value)) = read_line(reader)?.split_once(':') {
            headers.push((name.to_owned(), value.trim().to_owned()));
        }
        Ok(Some(Self {
            first_line,
            headers,
        }))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.iter();
        headers
            .find(|(n, _)| n.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub(crate) fn word(&self, index: usize) -> Option<&str> {
        self.first_line.split(' ').nth(index)
    }

    pub(crate) fn closes(&self) -> bool {
        self.first_line.contains("HTTP/1.0")
            || self
                .header("Connection")
                .is_some_and(|value| value.eq_ignore_ascii_case("close"))
    }
}

pub(crate) fn read_line(reader: &mut impl BufRead) -> Result<String> {
    let mut line = String::new();
    ensure!(reader.read_line(&mut line)? > 0, "closed in mid-message");
    line.truncate(line.trim_end().len());
    Ok(line)
}
