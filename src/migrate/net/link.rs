//! One connection to one server.

use std::fs;
use std::path::Path;
use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::{
    Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo, RedisError,
    TlsCertificates,
};

use super::{Command, Reply, ReplyExt};
use crate::migrate::{Error, ErrorKind, Server};
use crate::text::Escaped;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Commands are gathered until there are this many bytes to write.
const WRITE_BYTES: usize = 32 << 10;

pub(super) struct Link {
    connection: redis::Connection,
    name: String,
    unsent: Vec<u8>,
    unsent_commands: usize,
    unanswered: usize,
    db: u32,
}

impl Link {
    /// Connects to `address`, which is `server` or another node of its cluster, and logs in.
    pub fn open(server: &Server, address: &ConnectionAddr) -> Result<Self, Error> {
        let name = name_of(address);
        let explain = |error| explain(&name, &error);
        let patience = server.timeout.min(CONNECT_TIMEOUT);
        let connection = client(server, address)?.get_connection_with_timeout(patience).map_err(explain)?;
        let mut link =
            Self { connection, name, unsent: Vec::new(), unsent_commands: 0, unanswered: 0, db: 0 };
        link.set_timeout(patience)?;
        link.log_in(server).map_err(|mut error| {
            if matches!(error.kind(), ErrorKind::Connection | ErrorKind::Timeout) {
                let advice = match address {
                    ConnectionAddr::Tcp(..) => "; if the server expects TLS, use rediss://",
                    ConnectionAddr::Unix(_) => "",
                    _ => "; check that the server expects TLS, and whether it wants a client certificate",
                };
                error = Error::new(error.kind(), format!("{error}{advice}"));
            }
            error
        })?;
        link.set_timeout(server.timeout)?;
        Ok(link)
    }

    fn set_timeout(&self, timeout: Duration) -> Result<(), Error> {
        let set = self.connection.set_read_timeout(Some(timeout));
        set.and(self.connection.set_write_timeout(Some(timeout))).map_err(|error| explain(&self.name, &error))
    }

    fn log_in(&mut self, server: &Server) -> Result<(), Error> {
        if server.password.is_some() || server.user.is_some() {
            let auth = server.user.iter().fold(Command::new("AUTH"), Command::arg);
            let reply = self.call(&auth.arg(server.password.as_deref().unwrap_or_default()))?;
            // The reply's own words stay out, since a proxy may repeat the password in them.
            if let Some(code) = reply.error_code().filter(|_| !reply.error_has("without any password")) {
                let code = if code == "WRONGPASS" { " (WRONGPASS)" } else { "" };
                let cause = "authentication failed: the user or password is wrong, or the user is disabled";
                return Err(Error::new(ErrorKind::Authentication, format!("{}: {cause}{code}", self.name)));
            }
        }
        let reply = self.call(&Command::new("PING"))?;
        if matches!(reply.error_code(), Some("NOAUTH" | "DENIED")) || reply.error_has("max number of clients")
        {
            reply.accepted(&self.name)?;
        }
        // Reading should not make a key look recently used. Older servers refuse, which is harmless.
        self.call(&Command::new("CLIENT NO-TOUCH ON")).map(drop)
    }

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

    fn call(&mut self, command: &Command) -> Result<Reply, Error> {
        self.send(command)?;
        self.receive()
    }

    #[inline]
    pub fn send(&mut self, command: &Command) -> Result<(), Error> {
        crate::resp::encode::push_command_header(&mut self.unsent, command.count());
        self.unanswered += 1;
        if command.body().len() >= WRITE_BYTES {
            self.flush()?;
            let sent = self.connection.send_packed_command(command.body());
            return sent.map_err(|error| explain(&self.name, &error));
        }
        self.unsent.extend_from_slice(command.body());
        self.unsent_commands += 1;
        if self.unsent.len() >= WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        if !self.unsent.is_empty() {
            self.connection.send_packed_command(&self.unsent).map_err(|error| explain(&self.name, &error))?;
            self.unsent.clear();
            self.unsent_commands = 0;
        }
        Ok(())
    }

    /// The reply to the oldest command that has had none.
    #[inline]
    pub fn receive(&mut self) -> Result<Reply, Error> {
        if self.unanswered == self.unsent_commands {
            self.flush()?;
        }
        self.unanswered -= 1;
        self.connection.recv_response().map_err(|error| explain(&self.name, &error))
    }
}

pub(super) fn name_of(address: &ConnectionAddr) -> String {
    Escaped(address.to_string().as_bytes()).to_string()
}

fn client(server: &Server, address: &ConnectionAddr) -> Result<Client, Error> {
    let unusable = |kind, error: RedisError| Error::new(kind, format!("{}: {error}", name_of(address)));
    let info = address.clone().into_connection_info().map_err(|error| unusable(ErrorKind::Usage, error))?;
    let info = info
        .set_redis_settings(RedisConnectionInfo::default().set_skip_set_lib_name())
        .set_tcp_settings(TcpSettings::default().set_nodelay(true));
    if !server.uses_tls() {
        if server.ca_file.is_some() || server.client_files.is_some() {
            let message = format!("{server}: a certificate was given, but only rediss:// uses TLS");
            return Err(Error::new(ErrorKind::Usage, message));
        }
        return Client::open(info).map_err(|error| unusable(ErrorKind::Usage, error));
    }
    // This fails if the program has chosen a provider already, and then that one is used.
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, but is far lighter to build")]
    rustls::crypto::ring::default_provider().install_default().ok();
    let client_tls = match &server.client_files {
        Some((chain, key)) => Some(ClientTlsConfig {
            client_cert: read_pem(chain, "CERTIFICATE")?,
            client_key: read_pem(key, "PRIVATE KEY")?,
        }),
        None => None,
    };
    let root_cert = server.ca_file.as_deref().map(|path| read_pem(path, "CERTIFICATE")).transpose()?;
    Client::build_with_tls(info, TlsCertificates { client_tls, root_cert })
        .map_err(|error| unusable(ErrorKind::Tls, error))
}

fn read_pem(path: &Path, label: &str) -> Result<Vec<u8>, Error> {
    let pem = fs::read(path).map_err(Error::in_file(path))?;
    if memchr::memmem::find(&pem, format!("{label}-----").as_bytes()).is_none() {
        let path = Escaped(path.as_os_str().as_encoded_bytes());
        return Err(Error::new(ErrorKind::Tls, format!("{path}: the file holds no {label} in PEM format")));
    }
    Ok(pem)
}

#[cold]
fn explain(name: &str, error: &RedisError) -> Error {
    let text = error.to_string();
    // The client passes on the errors of rustls as text only.
    let is_tls = ["certificate", "fatal alert", "corrupt message"].iter().any(|sign| text.contains(sign));
    let (kind, cause) = if error.is_timeout() {
        (ErrorKind::Timeout, "timed out waiting for the server".to_owned())
    } else if error.kind() == redis::ErrorKind::Parse {
        let cause = "a reply is unreadable: this is not Redis or Valkey, or it refused a command by quoting binary data";
        (ErrorKind::Refused, cause.to_owned())
    } else if text.contains("UnknownIssuer") || text.contains("BadSignature") {
        (ErrorKind::Tls, format!("TLS failed: no trusted CA signed the server's certificate ({text})"))
    } else if is_tls || error.kind() == redis::ErrorKind::InvalidClientConfig {
        (ErrorKind::Tls, format!("TLS failed: {text}"))
    } else {
        (ErrorKind::Connection, format!("the connection failed: {text}"))
    };
    Error::new(kind, format!("{name}: {cause}"))
}
