//! One connection to one server.

use std::io::BufRead;
use std::time::{Duration, Instant};
use std::{io, thread};

use rustls::CertificateError;

use super::socket::{self, Socket};
use super::tls::Tls;
use super::{Command, Reply, ReplyExt, Status, unexpected};
use crate::migrate::address::Address;
use crate::migrate::{Error, ErrorKind, Remedy, Server};
use crate::resp::Client;
use crate::text::Escaped;

/// How often a server must hang up on a command that it has never answered, before we take it that
/// the command is the cause. Proxies treat what they do not know in this way.
pub(super) const TELLING_HANG_UPS: u8 = 3;

/// Opens links to a server, and to the other nodes of its cluster.
pub(super) struct Connector {
    pub server: Server,
    tls: Option<Tls>,
    /// The `AUTH` commands to try. Once one has worked, it is the only one.
    logins: Vec<Command>,
    /// How often the commands of [`spare_idle_times`] have been hung up on, unless they have ever been answered.
    no_touch_hang_ups: Option<u8>,
}

impl Connector {
    pub fn new(server: &Server) -> Result<Self, Error> {
        if !server.uses_tls() && server.has_tls_settings() {
            let message =
                format!("{server}: a certificate or its name was given, but only rediss:// uses TLS");
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let tls = server.uses_tls().then(|| Tls::new(server)).transpose()?;
        let auth = |words: Vec<&str>| words.into_iter().fold(Command::new("AUTH"), Command::arg);
        let logins = server.logins().into_iter().map(auth).collect();
        Ok(Self { server: server.clone(), tls, logins, no_touch_hang_ups: Some(0) })
    }

    /// Connects and logs in.
    pub fn open(&mut self, address: &Address) -> Result<Link, Error> {
        loop {
            let mut link = self.connect(address)?;
            self.log_in(&mut link).map_err(|error| self.suspect_tls(error, address))?;
            if self.no_touch_hang_ups == Some(TELLING_HANG_UPS) {
                return Ok(link);
            }
            match (spare_idle_times(&mut link), &mut self.no_touch_hang_ups) {
                (Err(error), Some(hang_ups)) if error.kind() == ErrorKind::Connection => *hang_ups += 1,
                (Err(error), _) => return Err(error),
                (Ok(_), hang_ups) => {
                    *hang_ups = None;
                    return Ok(link);
                }
            }
        }
    }

    fn connect(&self, address: &Address) -> Result<Link, Error> {
        let name = address.to_string();
        let handshake = self.tls.as_ref().zip(address.host()).map(|(tls, host)| tls.start(host));
        let handshake = handshake.transpose().map_err(|error| explain_tls(&name, &error))?;
        let socket = socket::connect(address, handshake, self.server.timeout);
        let socket = socket.map_err(|error| explain(&name, &error))?;
        Ok(Link { client: Client::new(socket, u64::MAX), name, db: 0 })
    }

    fn log_in(&mut self, link: &mut Link) -> Result<(), Error> {
        self.authenticate(link)?;
        let started = Instant::now();
        loop {
            let reply = link.call(&Command::new("PING"))?;
            match reply.error_code() {
                // While a script runs, `NO-TOUCH` would be refused as well.
                Some("BUSY") if started.elapsed() < self.server.timeout => {
                    thread::sleep(Duration::from_millis(20))
                }
                Some("NOAUTH") => return reply.accepted(&link.name).map(drop),
                _ => return refuse_if_turned_away(&link.name, reply),
            }
        }
    }

    fn authenticate(&mut self, link: &mut Link) -> Result<(), Error> {
        let mut code = "";
        for index in 0..self.logins.len() {
            let reply = link.call(&self.logins[index])?;
            let is_last = index + 1 == self.logins.len();
            if reply == Reply::OK || is_last && reply.error_has("without any password") {
                self.logins = vec![self.logins.swap_remove(index)];
                return Ok(());
            }
            if reply.error_code() == Some("WRONGPASS") {
                code = " (WRONGPASS)";
            }
            refuse_if_turned_away(&link.name, reply)?;
        }
        if self.logins.is_empty() {
            return Ok(());
        }
        // The reply's own words stay out, since a proxy may repeat the password in them.
        let cause = "authentication failed: the user or password is wrong, or the user is disabled";
        Err(Error::new(ErrorKind::Authentication, format!("{}: {cause}{code}", link.name)))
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

/// Keeps our reading from making keys look recently used, where that is safe.
fn spare_idle_times(link: &mut Link) -> Result<(), Error> {
    if Status::new(&link.call(&Command::new("INFO server"))?).survives_no_touch() {
        // A refusal is harmless.
        link.call(&Command::new("CLIENT NO-TOUCH ON"))?;
    }
    Ok(())
}

/// Fails on what a server says to a client that it will not serve at all.
fn refuse_if_turned_away(name: &str, reply: Reply) -> Result<(), Error> {
    if reply.error_code() == Some("DENIED") || reply.error_has("max number of clients") {
        reply.accepted(name)?;
    }
    Ok(())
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
    /// The inner error is a refusal, after which the link is still good.
    pub fn select(&mut self, db: u32) -> Result<Result<(), Reply>, Error> {
        match self.call(&Command::new("SELECT").number(db))? {
            refusal @ Reply::Error(_) => Ok(Err(refusal)),
            reply if reply == Reply::OK => {
                self.db = db;
                Ok(Ok(()))
            }
            _ => Err(unexpected(&self.name, "SELECT")),
        }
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

    /// The next bytes as they come, at least one. They stay until they are [consumed](Self::consume).
    pub fn peek(&mut self) -> Result<&[u8], Error> {
        match self.client.incoming().fill_buf() {
            Ok([]) => Err(explain(&self.name, &io::ErrorKind::UnexpectedEof.into())),
            Ok(bytes) => Ok(bytes),
            Err(error) => Err(explain(&self.name, &error)),
        }
    }

    pub fn consume(&mut self, bytes: usize) {
        self.client.incoming().consume(bytes);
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
    // The text may quote names from the certificate.
    let text = Escaped(error.to_string().as_bytes()).to_string();
    let failure = |cause: &str| Error::new(ErrorKind::Tls, format!("{name}: TLS failed: {cause}{text}"));
    let rustls::Error::InvalidCertificate(fault) = error else { return failure("") };
    match fault {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            failure("no trusted CA signed the server's certificate: ").suggest(Remedy::TrustCertificate)
        }
        CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
            failure("").suggest(Remedy::NameServer)
        }
        CertificateError::Other(_) => {
            let cause =
                "a certificate of version 1, or that is also a CA's, is trusted only if it is itself given: ";
            failure(cause).suggest(Remedy::TrustCertificate)
        }
        _ => failure("").suggest(Remedy::TrustCertificate),
    }
}
