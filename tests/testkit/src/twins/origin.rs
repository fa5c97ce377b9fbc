//! An origin that serves a [`Site`] by HTTP or FastCGI, and counts what it is asked and sends.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};

use super::fastcgi;
use super::record::Load;
use super::site::{Health, Id, Site};
use crate::head::Head;
use crate::origin::{Origin, VARY_HEADER};

/// The reply header that says which version the body is.
pub const VERSION_HEADER: &str = "X-Version";
/// A request with this header is answered after [`DELAY`], so that others can arrive meanwhile.
pub const DELAY_HEADER: &str = "X-Delay";
/// How long an origin that is slow or down takes to answer.
const DELAY: Duration = Duration::from_millis(15);
const YEAR_SECONDS: u64 = 365 * 86_400;

pub struct CountingOrigin {
    pub server: Origin,
    body_bytes: Arc<AtomicU64>,
}

impl CountingOrigin {
    pub fn start(site: Arc<Site>) -> Result<Self> {
        let body_bytes = Arc::<AtomicU64>::default();
        let sent = Arc::clone(&body_bytes);
        let server = Origin::serving(move |stream, fetches| serve(stream, &site, fetches, &sent))?;
        Ok(Self { server, body_bytes })
    }

    /// Requests count even if the origin is down.
    pub fn load(&self) -> Load {
        Load {
            requests: self.server.fetches() as f64,
            bytes: self.body_bytes.load(SeqCst) as f64,
        }
    }
}

pub fn etag(version: u64, variant: u64) -> String {
    format!("\"{version}-{variant}\"")
}

fn serve(stream: &TcpStream, site: &Site, fetches: &AtomicU64, sent: &AtomicU64) -> Result<()> {
    stream.set_nodelay(true)?;
    let mut reader = BufReader::new(stream);
    let mut writer = BufWriter::with_capacity(32 << 10, stream);
    while let Some(&first) = reader.fill_buf()?.first() {
        let is_fastcgi = first == fastcgi::VERSION;
        let request = match is_fastcgi {
            true => fastcgi::read_request(&mut reader)?,
            false => Head::read(&mut reader)?.context("no request")?,
        };
        fetches.fetch_add(1, SeqCst);
        let health = site.state().health;
        if health != Health::Up || request.header(DELAY_HEADER).is_some() {
            thread::sleep(DELAY);
        }
        ensure!(health != Health::Silent, "the origin is down");
        let mut reply = Reply {
            out: &mut writer,
            is_fastcgi,
            is_chunked: false,
        };
        match request.word(1).and_then(Id::from_path) {
            _ if health == Health::Failing => reply.head(503, "Content-Length: 0\r\n")?,
            Some(id) => answer(&mut reply, &request, site, id, sent)?,
            None => reply.head(404, "Content-Length: 0\r\n")?,
        }
        reply.end()?;
        if request.closes() {
            break;
        }
    }
    Ok(())
}

fn answer(
    reply: &mut Reply<impl Write>,
    request: &Head,
    site: &Site,
    id: Id,
    sent: &AtomicU64,
) -> Result<()> {
    let object = site.object(id);
    let version = site.version(&object, Duration::ZERO);
    let variant = request.header(VARY_HEADER).filter(|_| object.varies);
    let variant = variant.map_or(Ok(0), str::parse)?;
    let mut fields = format!(
        "Date: {}\r\n{VERSION_HEADER}: {version}\r\nX-Group: {}\r\nCache-Control: {}max-age={}\r\n",
        httpdate::fmt_http_date(SystemTime::now()),
        id.ban_group(),
        if object.is_private { "private, " } else { "" },
        object.lifetime.unwrap_or(YEAR_SECONDS),
    );
    if object.varies {
        fields += &format!("Vary: {VARY_HEADER}\r\n");
    }
    if site.has_validators {
        let etag = etag(version, variant);
        let modified = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(1 << 30 | version));
        fields += &format!("ETag: {etag}\r\nLast-Modified: {modified}\r\n");
        let is_unchanged = match request.header("If-None-Match") {
            Some(known) => known.trim_start_matches("W/") == etag,
            None => request.header("If-Modified-Since") == Some(&modified),
        };
        if is_unchanged {
            return reply.head(304, &fields);
        }
    }

    let mut tag = String::new();
    if let Some(fragment) = object.includes {
        fields += "Surrogate-Control: content=\"ESI/1.0\"\r\n";
        tag = format!("<esi:include src=\"{fragment}\"/>");
    }
    let asked = request
        .header("Range")
        .and_then(|it| parse_range(it, object.size));
    let range = asked.clone().unwrap_or(0..object.size);
    fields += "Content-Type: text/html\r\nAccept-Ranges: bytes\r\n";
    if asked.is_some() {
        let (first, last, size) = (range.start, range.end - 1, object.size);
        fields += &format!("Content-Range: bytes {first}-{last}/{size}\r\n");
    }
    let has_body = request.word(0) != Some("HEAD");
    let has_length = !object.is_chunked || asked.is_some() || !has_body;
    if has_length {
        let length = tag.len() as u64 + range.end - range.start;
        fields += &format!("Content-Length: {length}\r\n");
    } else if !reply.is_fastcgi {
        fields += "Transfer-Encoding: chunked\r\n";
    }
    reply.head(if asked.is_some() { 206 } else { 200 }, &fields)?;
    if has_body {
        reply.is_chunked = !has_length && !reply.is_fastcgi;
        reply.write(tag.as_bytes())?;
        for piece in object.content(version, variant, range) {
            // Counted first, so that a client that has its reply finds it counted.
            sent.fetch_add(piece.len() as u64, SeqCst);
            reply.write(piece)?;
        }
    }
    Ok(())
}

/// Reads `bytes=FIRST-LAST`, the one form that the clients and nginx's slices use.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.split_once('-')?;
    let range = first.parse().ok()?..size.min(last.parse::<u64>().ok()? + 1);
    (!range.is_empty()).then_some(range)
}

/// The framing of a reply.
struct Reply<W> {
    out: W,
    is_fastcgi: bool,
    is_chunked: bool,
}

impl<W: Write> Reply<W> {
    fn head(&mut self, status: u16, fields: &str) -> Result<()> {
        let start = if self.is_fastcgi {
            "Status:"
        } else {
            "HTTP/1.1"
        };
        self.write(format!("{start} {status} -\r\n{fields}\r\n").as_bytes())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        if self.is_fastcgi {
            fastcgi::write_output(&mut self.out, bytes)?;
        } else if self.is_chunked && !bytes.is_empty() {
            write!(self.out, "{:x}\r\n", bytes.len())?;
            self.out.write_all(bytes)?;
            self.out.write_all(b"\r\n")?;
        } else {
            self.out.write_all(bytes)?;
        }
        Ok(())
    }

    fn end(mut self) -> Result<()> {
        if self.is_fastcgi {
            fastcgi::end_request(&mut self.out)?;
        } else if self.is_chunked {
            self.out.write_all(b"0\r\n\r\n")?;
        }
        Ok(self.out.flush()?)
    }
}
