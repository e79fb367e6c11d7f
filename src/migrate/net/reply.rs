//! Taking replies apart, and putting error replies into words.

use crate::migrate::{Error, ErrorKind};
use crate::resp::Reply;
use crate::text::Escaped;

pub(in crate::migrate) trait ReplyExt: Sized {
    /// The first word of an error reply.
    fn error_code(&self) -> Option<&str>;
    /// An error reply as text that is safe to print.
    fn error_text(&self) -> Option<String>;
    /// The error for a reply that no later key would fare better with.
    fn fatal(&self, server: &str) -> Option<Error>;
    /// Turns any error reply into an error.
    fn accepted(self, server: &str) -> Result<Self, Error>;
    fn bytes(&self) -> Option<&[u8]>;
    fn integer(&self) -> Option<i64>;
    fn items(&self) -> Option<&[Self]>;

    fn text(&self) -> Option<&str> {
        str::from_utf8(self.bytes()?).ok()
    }

    fn error_has(&self, part: &str) -> bool {
        self.error_text().is_some_and(|text| text.contains(part))
    }

    /// The value of `name` in an array of names and values.
    fn property(&self, name: &str) -> Option<&Self> {
        self.items()?.chunks_exact(2).find(|pair| pair[0].text() == Some(name)).map(|pair| &pair[1])
    }

    /// Whether it is a refusal that waiting may cure.
    fn is_temporary(&self) -> bool {
        matches!(self.error_code(), Some("TRYAGAIN" | "LOADING" | "CLUSTERDOWN" | "MASTERDOWN" | "BUSY"))
    }

    /// Whether the server lacks the command, or has had it taken away. Forks word this freely.
    fn is_unknown_command(&self) -> bool {
        let signs = ["unknown command", "unknown subcommand", "unsupported command", "command disallowed"];
        self.error_text().is_some_and(|text| signs.iter().any(|sign| text.to_lowercase().contains(sign)))
    }

    /// Whether the user may run the command, but not on this key.
    fn is_forbidden_key(&self) -> bool {
        self.error_code() == Some("NOPERM") && self.error_has("to access")
    }

    /// Whether the command would be refused for any key.
    fn is_command_refused(&self) -> bool {
        self.is_unknown_command() || self.error_code() == Some("NOPERM") && !self.is_forbidden_key()
    }
}

impl ReplyExt for Reply {
    #[inline]
    fn error_code(&self) -> Option<&str> {
        if let Self::Error(text) = self { text.split(' ').next() } else { None }
    }

    fn error_text(&self) -> Option<String> {
        let Self::Error(text) = self else { return None };
        // A server that does not know a command repeats its arguments, which may be a password.
        Some(Escaped(text.split(", with args").next()?.as_bytes()).to_string())
    }

    fn fatal(&self, server: &str) -> Option<Error> {
        let (kind, cause) = match self.error_code()? {
            "OOM" => (ErrorKind::OutOfMemory, "out of memory; raise its maxmemory or copy fewer keys"),
            "READONLY" => (ErrorKind::ReadOnly, "a read-only replica; name its primary instead"),
            "NOPERM" => (ErrorKind::Permission, "the user lacks an ACL permission"),
            "NOAUTH" => (ErrorKind::Authentication, "authentication is required, but no password was given"),
            "MISCONF" | "NOREPLICAS" | "DENIED" => (ErrorKind::Refused, "the server is not taking commands"),
            _ => return None,
        };
        Some(Error::new(kind, format!("{server}: {cause} ({})", self.error_text()?)))
    }

    fn accepted(self, server: &str) -> Result<Self, Error> {
        let Some(text) = self.error_text() else { return Ok(self) };
        Err(self.fatal(server).unwrap_or_else(|| Error::new(ErrorKind::Refused, format!("{server}: {text}"))))
    }

    fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bulk(bytes) => Some(bytes),
            Self::Status(text) => Some(text.as_bytes()),
            _ => None,
        }
    }

    fn integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { self.text()?.parse().ok() }
    }

    fn items(&self) -> Option<&[Self]> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }
}

/// The error for a reply of the wrong shape.
pub(in crate::migrate) fn unexpected(server: &str, command: &str) -> Error {
    Error::new(ErrorKind::Refused, format!("{server}: the reply to {command} makes no sense"))
}
