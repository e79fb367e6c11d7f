//! The network side of `MIGRATE`.

use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use crate::command::Connection;

/// Connects over TCP, for a [`Host`](crate::command::Host) of your own that allows `MIGRATE`.
pub fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Connection>> {
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let stream = outcome?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}
