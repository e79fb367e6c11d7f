//! Where a server listens.

use std::fmt;
use std::path::PathBuf;

use crate::text::Escaped;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Address {
    /// An IPv6 host has no brackets.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

impl Address {
    pub fn host(&self) -> Option<&str> {
        if let Self::Tcp { host, .. } = self { Some(host) } else { None }
    }
}

/// It is safe to print, though a server may have named the host.
impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => {
                write!(out, "[{}]:{port}", Escaped(host.as_bytes()))
            }
            Self::Tcp { host, port } => write!(out, "{}:{port}", Escaped(host.as_bytes())),
            Self::Unix(path) => Escaped(path.as_os_str().as_encoded_bytes()).fmt(out),
        }
    }
}
