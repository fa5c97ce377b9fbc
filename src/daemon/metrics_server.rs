//! A minimal HTTP server for Prometheus scrapes.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};

use super::state::Daemon;
use super::{ACCEPT_PAUSE, metrics};

/// The most scrapes served at once. Further connections are closed.
const MAX_SCRAPES: u32 = 16;
/// The longest request head accepted.
const MAX_REQUEST_BYTES: u64 = 8192;
/// The time allowed for one scrape, from its request to the end of the reply.
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(5);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub struct MetricsServer(JoinHandle<()>);

impl MetricsServer {
    /// Does nothing without an address.
    pub async fn start(
        address: Option<SocketAddr>,
        daemon: &Rc<Daemon>,
    ) -> anyhow::Result<Option<Self>> {
        let Some(address) = address else {
            return Ok(None);
        };
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot serve metrics on {address}"))?;
        tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
        Ok(Some(Self(spawn_local(serve(listener, daemon.clone())))))
    }

    /// Returns when the address is free again.
    pub async fn stop(self) {
        self.0.abort();
        // The only possible error reports the abort.
        let _ = self.0.await;
    }
}

async fn serve(listener: TcpListener, daemon: Rc<Daemon>) {
    let scrapes = Rc::new(Cell::new(0));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if scrapes.get() >= MAX_SCRAPES {
            continue;
        }
        scrapes.set(scrapes.get() + 1);
        let (scrapes, daemon) = (scrapes.clone(), daemon.clone());
        spawn_local(async move {
            // A slow or vanished scraper affects nothing else, so its error is ignored.
            let _ = tokio::time::timeout(SCRAPE_TIMEOUT, answer(stream, &daemon)).await;
            scrapes.set(scrapes.get() - 1);
        });
    }
}

async fn answer(mut stream: TcpStream, daemon: &Daemon) -> io::Result<()> {
    let head = read_head(&mut stream).await?;
    let head = head.as_deref().map(String::from_utf8_lossy);
    let mut words = head.as_deref().unwrap_or_default().split([' ', '?']);
    let (method, path) = (words.next(), words.next());
    let text = |status, body: &str| (status, "text/plain", format!("{body}\n"));
    let (status, content_type, body) = match (method, path) {
        _ if head.is_none() => text("400 Bad Request", "The request is cut off, or over 8 KiB."),
        (Some("GET" | "HEAD"), Some("/metrics")) => {
            let (report, latency) = (daemon.report().await, daemon.query_latency.borrow().clone());
            let page = spawn_blocking(|| metrics::render(report, latency)).await?;
            ("200 OK", OPEN_METRICS, page.map_err(io::Error::other)?)
        }
        (Some("GET" | "HEAD"), _) => text("404 Not Found", "The metrics are at /metrics."),
        _ => text("405 Method Not Allowed", "Use GET."),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == Some("HEAD") { "" } else { &body },
    );
    stream.write_all(response.as_bytes()).await
}

/// Reads the request up to its blank line. Returns `None` if it is cut off or over the limit.
async fn read_head(stream: &mut TcpStream) -> io::Result<Option<Vec<u8>>> {
    let mut limited = stream.take(MAX_REQUEST_BYTES);
    let mut head = Vec::with_capacity(1024);
    while limited.read_buf(&mut head).await? > 0 {
        if [&b"\n\r\n"[..], b"\n\n"]
            .iter()
            .any(|end| memchr::memmem::find(&head, end).is_some())
        {
            return Ok(Some(head));
        }
    }
    Ok(None)
}
