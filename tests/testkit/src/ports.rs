//! Loopback ports for servers that cannot pick their own.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};

use anyhow::{Context, Result};

/// An address that nothing listens on and that no other test process is given.
///
/// The port lies below the kernel's ephemeral range, so that no outgoing connection takes it
/// while its server starts or restarts.
pub fn free_addr() -> Result<SocketAddr> {
    let mut ports = std::iter::repeat_with(|| fastrand::u16(10_000..32_000)).take(1000);
    ports
        .find_map(|port| claim(port).ok())
        .context("no free loopback port")
}

fn claim(port: u16) -> Result<SocketAddr> {
    let name = net::SocketAddr::from_abstract_name(format!("evictd-test-port-{port}"))?;
    let claim = UnixDatagram::bind_addr(&name)?;
    let addr = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.local_addr()?;
    // Held until this process ends.
    std::mem::forget(claim);
    Ok(addr)
}
