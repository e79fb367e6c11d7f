//! The two ends of a migration, and how to reach one that is a server.

use std::ffi::OsStr;
use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use super::address::Address;
use super::url::Url;
use super::{Error, ErrorKind};
use crate::dataset::Source;

/// Where data comes from or goes to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Endpoint {
    /// An RDB file. As a source it may be compressed.
    File(PathBuf),
    /// Standard input, as a source only.
    Stdin,
    /// A server, or the whole cluster that it belongs to.
    Server(Box<Server>),
}

impl Endpoint {
    /// A server for a URL or the path of a Unix socket, standard input for `-`, and otherwise a file.
    ///
    /// A missing `*.sock` or `*.socket` is an error, since it means a server that is down.
    ///
    /// ```
    /// use snapdict::migrate::Endpoint;
    ///
    /// let server = Endpoint::parse("rediss://app:hunter2@localhost:6380/3")?;
    /// assert_eq!(server.to_string(), "rediss://localhost:6380/3");
    /// assert!(matches!(Endpoint::parse("dump.rdb")?, Endpoint::File(_)));
    /// # Ok::<(), snapdict::migrate::Error>(())
    /// ```
    pub fn parse(text: impl AsRef<OsStr>) -> Result<Self, Error> {
        let path = Path::new(text.as_ref());
        let text = path.to_string_lossy();
        let ends_in_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let has_scheme =
            text.split_once(":/").is_some_and(|(scheme, _)| scheme.len() > 1 && !scheme.contains('/'));
        if text == "-" {
            Ok(Self::Stdin)
        } else if has_scheme || text.contains("://") {
            text.parse().map(Server::into)
        } else if is_socket(path) {
            Ok(Server::new(Url::at(Address::Unix(path.to_owned()))).into())
        } else if path.extension().is_some_and(|end| end == "sock" || end == "socket") && !path.exists() {
            let path = Source::file(path);
            Err(Error::new(
                ErrorKind::Connection,
                format!("{path}: there is no such socket; is the server running?"),
            ))
        } else if (ends_in_port && !text.contains('/') || has_login(&text)) && !path.exists() {
            Err(invalid_url(
                "write a server as redis://[USER:PASSWORD@]HOST:PORT, or a file of such a name as ./NAME",
            ))
        } else {
            Ok(Self::File(path.to_owned()))
        }
    }
}

/// Whether it starts as `USER:PASSWORD@HOST` does, and does not end as a dump's name does.
fn has_login(text: &str) -> bool {
    let login = text.rsplit_once('@').and_then(|(login, _)| login.split_once(':'));
    login.is_some_and(|(user, _)| !user.contains('/')) && !text.ends_with(".rdb")
}

#[cfg(unix)]
fn is_socket(path: &Path) -> bool {
    use std::os::unix::fs::FileTypeExt;
    path.metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
}

#[cfg(not(unix))]
fn is_socket(_: &Path) -> bool {
    false
}

impl From<Server> for Endpoint {
    fn from(server: Server) -> Self {
        Self::Server(Box::new(server))
    }
}

/// Its name in messages, with no user or password.
impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => Source::file(path).fmt(out),
            Self::Stdin => Source::stdin().fmt(out),
            Self::Server(server) => server.fmt(out),
        }
    }
}

/// How to reach a server. Neither `Display` nor `Debug` shows the password.
///
/// It parses from `redis://[[USER:]PASSWORD@]HOST[:PORT][/DB]`, where the scheme may also be
/// `valkey`, or `rediss` or `valkeys` for TLS, and from `unix://PATH[?db=DB&user=USER&pass=PASSWORD]`.
#[derive(Clone)]
pub struct Server {
    pub(super) address: Address,
    uses_tls: bool,
    pub(super) db: Option<u32>,
    user: Option<String>,
    password: Option<String>,
    /// What the URL has before its `@`, if that has no colon.
    lone_word: Option<String>,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) client_files: Option<(PathBuf, PathBuf)>,
    pub(super) tls_name: Option<String>,
    pub(super) is_insecure: bool,
    pub(super) timeout: Duration,
}

impl Server {
    fn new(url: Url) -> Self {
        let Url { address, uses_tls, db, user, password, lone_word } = url;
        let timeout = Duration::from_secs(60);
        Self {
            address,
            uses_tls,
            db,
            user,
            password,
            lone_word,
            tls_name: None,
            is_insecure: false,
            ca_file: None,
            client_files: None,
            timeout,
        }
    }

    /// The database that the URL names, if any.
    pub fn database(&self) -> Option<u32> {
        self.db
    }

    /// Whether the URL asks for TLS.
    pub fn uses_tls(&self) -> bool {
        self.uses_tls
    }

    /// Logs in as this ACL user, unless the URL names one.
    pub fn default_user(&mut self, user: impl Into<String>) -> &mut Self {
        self.user.get_or_insert_with(|| user.into());
        self
    }

    /// Logs in with this password, unless the URL has one.
    pub fn default_password(&mut self, password: impl Into<String>) -> &mut Self {
        self.password.get_or_insert_with(|| password.into());
        self
    }

    /// The arguments of `AUTH` to try, in order.
    ///
    /// A lone word in the URL is the password, as it is to `redis-cli`. If that fails and a password
    /// was given apart from the URL, the word is the user.
    pub(super) fn logins(&self) -> Vec<Vec<&str>> {
        let user = self.user.as_deref();
        let password = self.password.as_deref();
        let mut logins = Vec::new();
        if let Some(word) = self.lone_word.as_deref() {
            logins.push(user.into_iter().chain([word]).collect());
            logins.extend(password.map(|password| vec![word, password]));
        } else if user.or(password).is_some() {
            logins.push(user.into_iter().chain([password.unwrap_or_default()]).collect());
        }
        logins
    }

    pub(super) fn has_tls_settings(&self) -> bool {
        self.ca_file.is_some() || self.client_files.is_some() || self.tls_name.is_some()
    }

    /// Asks for this name in the TLS handshake (SNI), and accepts a certificate for it from any node.
    pub fn tls_name(&mut self, name: impl Into<String>) -> &mut Self {
        self.tls_name = Some(name.into());
        self
    }

    /// Accepts any certificate. Whoever can intercept the connection then gets the password and the data.
    pub fn insecure(&mut self) -> &mut Self {
        self.is_insecure = true;
        self
    }

    /// Trusts the certificates in this PEM file instead of the system's: as CAs, and each as a
    /// server's own, whatever its names and dates.
    pub fn ca_certificate(&mut self, path: impl Into<PathBuf>) -> &mut Self {
        self.ca_file = Some(path.into());
        self
    }

    /// Presents the certificate and private key in these PEM files.
    pub fn client_certificate(&mut self, chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> &mut Self {
        self.client_files = Some((chain.into(), key.into()));
        self
    }

    /// How long a server may be silent or away, 60 seconds by default. One attempt to connect gets
    /// at most 10 seconds.
    pub fn timeout(&mut self, timeout: Duration) -> &mut Self {
        self.timeout = timeout.max(Duration::from_millis(1));
        self
    }
}

/// The URL itself is left out, since any part of a malformed one may be a password.
fn invalid_url(advice: &str) -> Error {
    Error::new(ErrorKind::Usage, format!("not a valid server URL: {advice}"))
}

impl FromStr for Server {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let malformed = || {
            invalid_url(
                "expected redis://[USER:PASSWORD@]HOST[:PORT][/DB], the same with rediss, valkey or valkeys, \
                 or unix://PATH; write / ? # % in a password as %2F %3F %23 %25",
            )
        };
        Url::parse(text).map(Self::new).ok_or_else(malformed)
    }
}

impl fmt::Display for Server {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, before_db) = match self.address {
            Address::Unix(_) => ("unix", "?db="),
            _ if self.uses_tls => ("rediss", "/"),
            _ => ("redis", "/"),
        };
        write!(out, "{scheme}://{}", self.address)?;
        self.db.map_or(Ok(()), |db| write!(out, "{before_db}{db}"))
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Server({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_shown_without_its_credentials() {
        for (url, shown) in [
            ("redis://:hunter2@localhost", "redis://localhost:6379"),
            ("valkeys://app:hunter%32@localhost:1/0", "rediss://localhost:1/0"),
            ("redis+unix:///run/r.sock?pass=hunter2&db=4", "unix:///run/r.sock?db=4"),
        ] {
            let server: Server = url.parse().unwrap();
            assert_eq!(server.password.as_deref(), Some("hunter2"));
            assert_eq!(
                (server.to_string(), format!("{server:?}")),
                (shown.into(), format!("Server({shown})"))
            );
        }
    }

    #[test]
    fn a_malformed_url_is_not_repeated() {
        for url in [
            "reddis://:hunter2@localhost",
            "redis:/:hunter2@localhost",
            "redis://app:1/hunter2@localhost",
            "redis://hunter2:1#x@localhost",
            "redis://hunter2:1?x@localhost",
            "redis://:hunter2@localhost:99999",
            "rediss://:hunter2@localhost/#insecure",
            "app:hunter2@localhost:6379",
            "app:hunter2@localhost",
            ":hunter2/x@localhost/0",
        ] {
            let error = Endpoint::parse(url).unwrap_err();
            assert!(!format!("{error} {error:?}").contains("hunter2"), "{url}");
        }
    }
}
