//! One connection to one server.

use std::io;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConfig, ClientConnection};

use super::socket::{self, Socket};
use super::{Command, Reply, ReplyExt, tls};
use crate::migrate::address::Address;
use crate::migrate::{Error, ErrorKind, Server};
use crate::resp::Client;

/// Opens links to a server, and to the other nodes of its cluster.
pub(super) struct Connector {
    pub server: Server,
    tls: Option<Arc<ClientConfig>>,
}

impl Connector {
    pub fn new(server: &Server) -> Result<Self, Error> {
        if !server.uses_tls() && (server.ca_file.is_some() || server.client_files.is_some()) {
            let message = format!("{server}: a certificate was given, but only rediss:// uses TLS");
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let tls = server.uses_tls().then(|| tls::client_config(server)).transpose()?;
        Ok(Self { server: server.clone(), tls })
    }

    /// Connects and logs in.
    pub fn open(&mut self, address: &Address) -> Result<Link, Error> {
        let name = address.to_string();
        let socket = socket::connect(address, self.start_tls(address)?, self.server.timeout);
        let socket = socket.map_err(|error| explain(&name, &error))?;
        let mut link = Link { client: Client::new(socket, u64::MAX), name, db: 0 };
        self.log_in(&mut link).map_err(|error| self.suspect_tls(error, address))?;
        // Reading should not make a key look recently used. Older servers refuse, which is harmless.
        link.call(&Command::new("CLIENT NO-TOUCH ON"))?;
        Ok(link)
    }

    fn start_tls(&self, address: &Address) -> Result<Option<ClientConnection>, Error> {
        let (Some(config), Some(host)) = (&self.tls, address.host()) else { return Ok(None) };
        let unusable = |cause: String| Error::new(ErrorKind::Tls, format!("{address}: TLS failed: {cause}"));
        let name = ServerName::try_from(host.to_owned()).map_err(|error| unusable(error.to_string()))?;
        ClientConnection::new(Arc::clone(config), name).map(Some).map_err(|error| unusable(error.to_string()))
    }

    fn log_in(&self, link: &mut Link) -> Result<(), Error> {
        let server = &self.server;
        if server.password.is_some() || server.user.is_some() {
            let auth = server.user.iter().fold(Command::new("AUTH"), Command::arg);
            let reply = link.call(&auth.arg(server.password.as_deref().unwrap_or_default()))?;
            // The reply's own words stay out, since a proxy may repeat the password in them.
            if let Some(code) = reply.error_code().filter(|_| !reply.error_has("without any password")) {
                let code = if code == "WRONGPASS" { " (WRONGPASS)" } else { "" };
                let cause = "authentication failed: the user or password is wrong, or the user is disabled";
                return Err(Error::new(ErrorKind::Authentication, format!("{}: {cause}{code}", link.name)));
            }
        }
        let reply = link.call(&Command::new("PING"))?;
        if matches!(reply.error_code(), Some("NOAUTH" | "DENIED")) || reply.error_has("max number of clients")
        {
            reply.accepted(&link.name)?;
        }
        Ok(())
    }

    /// A server that disagrees with us about TLS just hangs up, or waits.
    fn suspect_tls(&self, error: Error, address: &Address) -> Error {
        match address {
            _ if !error.is_about_reach() => error,
            Address::Unix(_) => error,
            _ if self.tls.is_none() => error.and("; if the server expects TLS, use rediss://"),
            _ => error.and("; check whether the server wants a client certificate"),
        }
    }
}

pub(super) struct Link {
    client: Client<Box<dyn Socket>>,
    name: String,
    db: u32,
}

impl Link {
    pub fn db(&self) -> u32 {
        self.db
    }

    /// Waits for the answer, since commands behind a refused `SELECT` would go to the wrong database.
    pub fn select(&mut self, db: u32) -> Result<(), Error> {
        let reply = self.call(&Command::new("SELECT").number(db))?;
        if let Some(text) = reply.error_text() {
            let message = format!("{}: database {db} is not available ({text})", self.name);
            return Err(reply.fatal(&self.name).unwrap_or_else(|| Error::new(ErrorKind::Database, message)));
        }
        self.db = db;
        Ok(())
    }

    pub fn call(&mut self, command: &Command) -> Result<Reply, Error> {
        self.send(command)?;
        self.receive()
    }

    #[inline]
    pub fn send(&mut self, command: &Command) -> Result<(), Error> {
        self.client.send(command).map_err(|error| explain(&self.name, &error))
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        self.client.flush().map_err(|error| explain(&self.name, &error))
    }

    /// The reply to the oldest command that has had none.
    #[inline]
    pub fn receive(&mut self) -> Result<Reply, Error> {
        self.client.receive().map_err(|error| explain(&self.name, &error))
    }
}

#[cold]
fn explain(name: &str, error: &io::Error) -> Error {
    if let Some(cause) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
        return explain_tls(name, cause);
    }
    let (kind, cause) = match error.kind() {
        io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock => {
            (ErrorKind::Timeout, "timed out waiting for the server".to_owned())
        }
        io::ErrorKind::InvalidData => (
            ErrorKind::Refused,
            format!("a reply is unreadable, so this may not be Redis or Valkey: {error}"),
        ),
        io::ErrorKind::UnexpectedEof => {
            (ErrorKind::Connection, "the connection failed: the server hung up".to_owned())
        }
        _ => (ErrorKind::Connection, format!("the connection failed: {error}")),
    };
    Error::new(kind, format!("{name}: {cause}"))
}

fn explain_tls(name: &str, error: &rustls::Error) -> Error {
    let cause = match error {
        rustls::Error::InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        ) => {
            format!("no trusted CA signed the server's certificate ({error})")
        }
        _ => error.to_string(),
    };
    Error::new(ErrorKind::Tls, format!("{name}: TLS failed: {cause}"))
}
