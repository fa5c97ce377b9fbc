//! A loopback web server whose replies are described by their URLs.

use std::fmt;
use std::io::{self, BufReader, BufWriter, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::Result;

use crate::head::Head;
use crate::workload::Request;

/// The request header that the replies of [`Object::vary`] depend on.
pub const VARY_HEADER: &str = "X-Variant";
/// The reply header with the number of earlier fetches, by which a client tells one copy from another.
pub const SERIAL_HEADER: &str = "X-Serial";

/// What the origin is to answer. Its `Display` is the path that asks for it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object {
    pub key: u64,
    pub size: u64,
    pub delay_ms: u64,
    pub vary: bool,
    pub chunked: bool,
    /// Seconds that the reply stays fresh; a year if `None`.
    pub max_age: Option<u64>,
    pub no_store: bool,
    /// May be stored, but has to be revalidated each time, and is then another version.
    pub changing: bool,
    /// Ends the path in `/site=N`, and has each reply carry [`SERIAL_HEADER`]. Any delay comes before the
    /// body too.
    pub site: Option<u8>,
}

impl Object {
    pub fn new(key: u64, size: u64) -> Self {
        Self {
            key,
            size,
            ..Self::default()
        }
    }

    pub fn delay_ms(self, delay_ms: u64) -> Self {
        Self { delay_ms, ..self }
    }

    pub fn vary(self) -> Self {
        Self { vary: true, ..self }
    }

    pub fn chunked(self) -> Self {
        Self {
            chunked: true,
            ..self
        }
    }

    pub fn max_age(self, seconds: u64) -> Self {
        Self {
            max_age: Some(seconds),
            ..self
        }
    }

    pub fn site(self, site: u8) -> Self {
        let site = Some(site);
        Self { site, ..self }
    }

    pub fn no_store(self) -> Self {
        Self {
            no_store: true,
            ..self
        }
    }

    pub fn changing(self) -> Self {
        Self {
            changing: true,
            ..self
        }
    }

    /// The byte that fills the body, so that a client can detect another object's reply.
    pub fn filler(&self) -> u8 {
        b'a' + (self.key % 26) as u8
    }

    fn from_path(path: &str) -> Option<Self> {
        let mut parts = path.strip_prefix("/object/")?.split('?').next()?.split('/');
        let mut object = Self::new(parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
        for part in parts {
            object = match part.split_once('=') {
                Some(("delay", ms)) => object.delay_ms(ms.parse().ok()?),
                Some(("max-age", seconds)) => object.max_age(seconds.parse().ok()?),
                Some(("site", site)) => object.site(site.parse().ok()?),
                None if part == "vary" => object.vary(),
                None if part == "chunked" => object.chunked(),
                None if part == "no-store" => object.no_store(),
                None if part == "changing" => object.changing(),
                _ => return None,
            };
        }
        Some(object)
    }
}

/// Latencies are not reproduced.
impl From<Request> for Object {
    fn from(request: Request) -> Self {
        Self {
            changing: request.finds_changed(),
            ..Self::new(request.key, request.size)
        }
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/object/{}/{}", self.key, self.size)?;
        if self.delay_ms > 0 {
            write!(f, "/delay={}", self.delay_ms)?;
        }
        if let Some(seconds) = self.max_age {
            write!(f, "/max-age={seconds}")?;
        }
        let flags = [
            (self.vary, "vary"),
            (self.chunked, "chunked"),
            (self.no_store, "no-store"),
            (self.changing, "changing"),
        ];
        flags
            .iter()
            .filter(|(on, _)| *on)
            .try_for_each(|(_, name)| write!(f, "/{name}"))?;
        self.site.map_or(Ok(()), |site| write!(f, "/site={site}"))
    }
}

#[derive(Default)]
struct Shared {
    fetches: AtomicU64,
    stopped: AtomicBool,
}

/// Serves every [`Object`] until dropped. Give each measured proxy its own.
pub struct Origin {
    addr: SocketAddr,
    shared: Arc<Shared>,
}

impl Origin {
    pub fn start() -> Result<Self> {
        Self::serving(serve)
    }

    /// An origin that hands each connection to `serve`, with the counter of [`Self::fetches`].
    pub(crate) fn serving(
        serve: impl Fn(&TcpStream, &AtomicU64) -> Result<()> + Clone + Send + 'static,
    ) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let origin = Self {
            addr: listener.local_addr()?,
            shared: Arc::default(),
        };
        let shared = Arc::clone(&origin.shared);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                if shared.stopped.load(SeqCst) {
                    break;
                }
                let (shared, serve) = (Arc::clone(&shared), serve.clone());
                thread::spawn(move || serve(&stream, &shared.fetches));
            }
        });
        Ok(origin)
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    pub fn url(&self, object: &Object) -> String {
        format!("http://{}{object}", self.addr)
    }

    /// Requests for objects so far. Each is counted before it is answered.
    pub fn fetches(&self) -> u64 {
        self.shared.fetches.load(SeqCst)
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
        // Wakes the accepting thread.
        let _ = TcpStream::connect(self.addr);
    }
}

fn serve(stream: &TcpStream, fetches: &AtomicU64) -> Result<()> {
    stream.set_nodelay(true)?;
    let mut reader = BufReader::new(stream);
    let mut writer = BufWriter::with_capacity(64 << 10, stream);
    while let Some(request) = Head::read(&mut reader)? {
        match request.word(1).and_then(Object::from_path) {
            Some(object) => {
                let serial = fetches.fetch_add(1, SeqCst);
                thread::sleep(Duration::from_millis(object.delay_ms));
                answer(&mut writer, &request, &object, serial)?;
            }
            None => writer.write_all(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")?,
        }
        writer.flush()?;
        if request.closes() {
            break;
        }
    }
    Ok(())
}

fn answer(out: &mut impl Write, request: &Head, object: &Object, serial: u64) -> io::Result<()> {
    let etag = match object.changing {
        true => format!("\"{}-{serial}\"", object.key),
        false => format!("\"{}\"", object.key),
    };
    let unchanged = request.header("If-None-Match") == Some(&etag);
    let status = if unchanged {
        "304 Not Modified"
    } else {
        "200 OK"
    };
    let date = httpdate::fmt_http_date(SystemTime::now());
    write!(out, "HTTP/1.1 {status}\r\nDate: {date}\r\nETag: {etag}\r\n")?;
    if object.no_store {
        write!(out, "Cache-Control: no-store\r\n")?;
    } else if object.changing {
        write!(out, "Cache-Control: public, no-cache\r\n")?;
    } else {
        let max_age = object.max_age.unwrap_or(365 * 86_400);
        write!(out, "Cache-Control: public, max-age={max_age}\r\n")?;
    }
    if object.vary {
        write!(out, "Vary: {VARY_HEADER}\r\n")?;
    }
    if object.site.is_some() {
        write!(out, "{SERIAL_HEADER}: {serial}\r\n")?;
    }
    if unchanged {
        return write!(out, "\r\n");
    }
    let chunked = object.chunked && request.word(2) == Some("HTTP/1.1");
    if chunked {
        write!(out, "Transfer-Encoding: chunked\r\n\r\n")?;
    } else {
        write!(out, "Content-Length: {}\r\n\r\n", object.size)?;
    }
    if request.word(0) == Some("HEAD") {
        return Ok(());
    }
    if object.site.is_some() && object.delay_ms > 0 {
        out.flush()?;
        thread::sleep(Duration::from_millis(object.delay_ms));
    }
    write_body(out, object, chunked)
}

fn write_body(out: &mut impl Write, object: &Object, chunked: bool) -> io::Result<()> {
    let block = [object.filler(); 8192];
    let mut left = object.size;
    while left > 0 {
        let piece = &block[..left.min(block.len() as u64) as usize];
        left -= piece.len() as u64;
        if chunked {
            write!(out, "{:x}\r\n", piece.len())?;
            out.write_all(piece)?;
            out.write_all(b"\r\n")?;
            // The proxy should have to start storing before it knows the size.
            out.flush()?;
        } else {
            out.write_all(piece)?;
        }
    }
    if chunked {
        out.write_all(b"0\r\n\r\n")?;
    }
    Ok(())
}
