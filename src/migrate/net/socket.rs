//! A byte stream to a server: TCP, TLS or a Unix socket.

use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use rustls::{ClientConnection, StreamOwned};

use crate::migrate::address::Address;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) trait Socket: io::Read + io::Write + Send {}

impl<T: io::Read + io::Write + Send> Socket for T {}

/// Connects, with a stream on which a read or write fails after `timeout` without progress.
pub(super) fn connect(
    address: &Address,
    tls: Option<ClientConnection>,
    timeout: Duration,
) -> io::Result<Box<dyn Socket>> {
    let (host, port) = match address {
        Address::Tcp { host, port } => (host.as_str(), *port),
        Address::Unix(path) => return connect_unix(path, timeout),
    };
    let mut outcome = Err(io::Error::new(io::ErrorKind::NotFound, "the host has no address"));
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout.min(CONNECT_TIMEOUT)));
    }
    let mut stream = outcome?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    let Some(mut tls) = tls else { return Ok(Box::new(stream)) };
    while tls.is_handshaking() {
        tls.complete_io(&mut stream)?;
    }
    Ok(Box::new(StreamOwned::new(tls, stream)))
}

#[cfg(unix)]
fn connect_unix(path: &Path, timeout: Duration) -> io::Result<Box<dyn Socket>> {
    let stream = std::os::unix::net::UnixStream::connect(path)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(Box::new(stream))
}

#[cfg(not(unix))]
fn connect_unix(_: &Path, _: Duration) -> io::Result<Box<dyn Socket>> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "this system has no Unix sockets"))
}
