//! Just enough HTTP/1.1 to drive a proxy over one kept-alive connection.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};

pub use crate::head::Head;
use crate::head::read_line;
use crate::origin::{Object, Origin};

const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub head: Head,
    pub body: Vec<u8>,
}

/// A client of one proxy. It connects on first use, and again when the proxy has hung up.
pub struct Client {
    proxy: SocketAddr,
    forward: bool,
    has_small_window: bool,
    connection: Option<BufReader<TcpStream>>,
    /// The last request, and whether it went out on a connection that had been used before.
    sent: (String, bool),
}

impl Client {
    /// For a forward proxy, such as Squid: [`fetch`](Self::fetch) sends whole URLs.
    pub fn forward(proxy: SocketAddr) -> Self {
        Self {
            proxy,
            forward: true,
            has_small_window: false,
            connection: None,
            sent: Default::default(),
        }
    }

    /// For a reverse proxy, such as nginx or Varnish: [`fetch`](Self::fetch) sends paths.
    pub fn reverse(proxy: SocketAddr) -> Self {
        Self {
            forward: false,
            ..Self::forward(proxy)
        }
    }

    /// Limits the kernel's buffering to that of a slow link. On loopback it would buffer megabytes.
    pub fn with_small_window(self) -> Self {
        Self {
            has_small_window: true,
            ..self
        }
    }

    /// Gets `object`, checks the reply, and says whether it was a hit: whether `origin` saw no
    /// request meanwhile. That holds only while no other client uses `origin`.
    pub fn fetch(&mut self, origin: &Origin, object: &Object) -> Result<bool> {
        self.fetch_with(origin, object, &[])
    }

    pub fn fetch_with(
        &mut self,
        origin: &Origin,
        object: &Object,
        headers: &[(&str, &str)],
    ) -> Result<bool> {
        let target = self.target(origin, object);
        let before = origin.fetches();
        let Response { status, body, .. } = self.request("GET", &target, headers)?;
        ensure!(status == 200, "GET {target}: status {status}");
        let intact =
            body.len() as u64 == object.size && body.iter().all(|&byte| byte == object.filler());
        ensure!(intact, "GET {target}: a wrong body of {} bytes", body.len());
        Ok(origin.fetches() == before)
    }

    /// What the request line names.
    pub fn target(&self, origin: &Origin, object: &Object) -> String {
        match self.forward {
            true => origin.url(object),
            false => object.to_string(),
        }
    }

    /// Sends a request without a body. `Host` is the proxy's address unless `headers` has one.
    pub fn request(
        &mut self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
    ) -> Result<Response> {
        self.send(method, target, headers);
        self.receive()
            .with_context(|| format!("{method} {target} via {}", self.proxy))
    }

    /// The first half of [`request`](Self::request). A failure shows in [`receive`](Self::receive).
    pub fn send(&mut self, method: &str, target: &str, headers: &[(&str, &str)]) {
        let mut text = format!("{method} {target} HTTP/1.1\r\n");
        if !headers
            .iter()
            .any(|(name, _)| name.eq_ignore_ascii_case("Host"))
        {
            text += &format!("Host: {}\r\n", self.proxy);
        }
        for (name, value) in headers {
            text += &format!("{name}: {value}\r\n");
        }
        text += "\r\n";
        self.sent = (text, self.connection.is_some());
        let kept = self.connection.take();
        self.connection = self.write_request(kept).ok();
    }

    pub fn receive(&mut self) -> Result<Response> {
        let (mut connection, head) = match self.connection.take().map(read_head) {
            Some(Ok(answered)) => answered,
            Some(Err(error)) if !self.sent.1 => return Err(error),
            // HTTP lets a server close an idle connection at any time, so that is no failure.
            _ => read_head(self.write_request(None)?)?,
        };
        let head_only = self.sent.0.starts_with("HEAD ");
        let status = head.word(1).context("no status code")?.parse()?;
        let mut body = Vec::new();
        let mut reusable = !head.closes();
        if head_only || status == 204 || status == 304 {
            // No body follows, whatever the headers say.
        } else if head.header("Transfer-Encoding").is_some() {
            read_chunks(&mut connection, &mut body)?;
        } else if let Some(length) = head.header("Content-Length") {
            read_exactly(&mut connection, length.parse()?, &mut body)?;
        } else {
            connection.read_to_end(&mut body)?;
            reusable = false;
        }
        self.connection = reusable.then_some(connection);
        Ok(Response { status, head, body })
    }

    fn write_request(&self, kept: Option<BufReader<TcpStream>>) -> Result<BufReader<TcpStream>> {
        let mut connection = kept.map_or_else(|| self.connect(), Ok)?;
        connection.get_mut().write_all(self.sent.0.as_bytes())?;
        Ok(connection)
    }

    fn connect(&self) -> Result<BufReader<TcpStream>> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        if self.has_small_window {
            // The sender sizes its buffer by the segment size.
            socket.set_tcp_mss(1400)?;
            socket.set_recv_buffer_size(32 << 10)?;
        }
        socket.connect(&self.proxy.into())?;
        socket.set_tcp_nodelay(true)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        Ok(BufReader::with_capacity(64 << 10, socket.into()))
    }
}

fn read_head(mut connection: BufReader<TcpStream>) -> Result<(BufReader<TcpStream>, Head)> {
    let head = Head::read(&mut connection)?.context("closed without a reply")?;
    Ok((connection, head))
}

fn read_exactly(reader: &mut impl BufRead, length: u64, body: &mut Vec<u8>) -> Result<()> {
    body.reserve(length.min(16 << 20) as usize);
    let read = reader.take(length).read_to_end(body)?;
    ensure!(
        read as u64 == length,
        "closed after {read} of {length} bytes"
    );
    Ok(())
}

fn read_chunks(reader: &mut impl BufRead, body: &mut Vec<u8>) -> Result<()> {
    loop {
        let length = u64::from_str_radix(&read_line(reader)?, 16)?;
        read_exactly(reader, length, body)?;
        read_line(reader)?;
        if length == 0 {
            return Ok(());
        }
    }
}
