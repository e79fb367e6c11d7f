//! Taking a server's URL apart.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

use super::address::Address;

const DEFAULT_PORT: u16 = 6379;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Url {
    pub address: Address,
    pub uses_tls: bool,
    pub db: Option<u32>,
    pub user: Option<String>,
    pub password: Option<String>,
    /// What stands before the `@` with no colon, which may be either.
    pub lone_word: Option<String>,
}

impl Url {
    pub fn at(address: Address) -> Self {
        Self { address, uses_tls: false, db: None, user: None, password: None, lone_word: None }
    }

    /// Returns `None` for text that is no URL of a server, or has a part that would be ignored.
    pub fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.trim().split_once(':')?;
        if rest.contains('#') {
            return None;
        }
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        match scheme.to_ascii_lowercase().as_str() {
            "redis" | "valkey" if query.is_empty() => Self::parse_tcp(place),
            "rediss" | "valkeys" if query.is_empty() => {
                Some(Self { uses_tls: true, ..Self::parse_tcp(place)? })
            }
            "unix" | "redis+unix" | "valkey+unix" => Self::parse_unix(place, query),
            _ => None,
        }
    }

    fn parse_tcp(place: &str) -> Option<Self> {
        let place = place.strip_prefix("//")?;
        let (authority, path) = place.split_once('/').unwrap_or((place, ""));
        let (login, host_and_port) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or_default();
        let lone_word = if login.contains(':') { "" } else { login };
        let db = match path.trim_matches('/') {
            "" => None,
            number => Some(number.parse().ok()?),
        };
        Some(Self {
            db,
            user: Some(decode(user)?).filter(|user| !user.is_empty()),
            password: Some(decode(password)?).filter(|password| !password.is_empty()),
            lone_word: Some(decode(lone_word)?).filter(|word| !word.is_empty()),
            ..Self::at(parse_address(host_and_port)?)
        })
    }

    fn parse_unix(place: &str, query: &str) -> Option<Self> {
        let path = place.strip_prefix("//localhost").or_else(|| place.strip_prefix("//")).unwrap_or(place);
        if !path.starts_with('/') {
            return None;
        }
        let mut url = Self::at(Address::Unix(decode_path(path)?));
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = decode(&value.replace('+', " "))?;
            match name {
                "db" => url.db = Some(value.parse().ok()?),
                "user" => url.user = Some(value),
                "pass" => url.password = Some(value),
                _ => return None,
            }
        }
        Some(url)
    }
}

fn parse_address(text: &str) -> Option<Address> {
    let (host, port) = match text.strip_prefix('[') {
        Some(bracketed) => {
            let (host, port) = bracketed.split_once(']')?;
            (host.parse::<Ipv6Addr>().ok()?.to_string(), port)
        }
        None => {
            let (host, port) = text.split_at(text.find(':').unwrap_or(text.len()));
            let is_name = host.chars().all(|letter| letter.is_alphanumeric() || "-._".contains(letter));
            (is_name.then(|| host.to_owned())?, port)
        }
    };
    let port = match port {
        "" | ":" => DEFAULT_PORT,
        _ => port.strip_prefix(':')?.parse().ok()?,
    };
    // A server listens on a wildcard address, but nothing is there to connect to.
    (!matches!(host.as_str(), "" | "0.0.0.0" | "::")).then_some(Address::Tcp { host, port })
}

fn decode(text: &str) -> Option<String> {
    percent_decode_str(text).decode_utf8().ok().map(String::from)
}

#[cfg(unix)]
fn decode_path(text: &str) -> Option<PathBuf> {
    use std::os::unix::ffi::OsStringExt;
    Some(std::ffi::OsString::from_vec(percent_decode_str(text).collect()).into())
}

#[cfg(not(unix))]
fn decode_path(text: &str) -> Option<PathBuf> {
    decode(text).map(PathBuf::from)
}

#[cfg(test)]
mod tests {
    use redis::{ConnectionAddr, IntoConnectionInfo};

    use super::*;

    #[test]
    fn a_url_means_what_it_does_to_the_redis_crate() {
        for text in [
            "redis://localhost",
            "REDIS://cache_1.internal:/",
            "valkey://app:p%2Fw@rd:+@127.0.0.1:7000/3/",
            "redis://:pw@[0:0::1]:1/0",
            "redis://app:@localhost",
            "unix:///run/a%20b.sock",
            "unix:/run/r.sock?",
            "valkey+unix://localhost/run/r.sock?db=4&user=app&pass=a+b%26c=",
        ] {
            let ours = Url::parse(text).unwrap();
            let theirs = text.into_connection_info().unwrap();
            let address = match ours.address {
                Address::Tcp { host, port } => ConnectionAddr::Tcp(host, port),
                Address::Unix(path) => ConnectionAddr::Unix(path),
            };
            let settings = theirs.redis_settings();
            assert_eq!(&address, theirs.addr(), "{text}");
            assert_eq!(i64::from(ours.db.unwrap_or(0)), settings.db(), "{text}");
            assert_eq!(ours.user.as_deref(), settings.username(), "{text}");
            assert_eq!(ours.password.as_deref(), settings.password(), "{text}");
        }
    }

    #[test]
    fn a_url_with_a_part_that_makes_no_sense_is_refused() {
        for text in [
            "redis://",
            "redis://0.0.0.0",
            "redis://[::]",
            "redis://[::1",
            "redis://[::1]7",
            "redis://a b",
            "redis://localhost/-1",
            "redis://localhost?db=1",
            "redis://:%ff@localhost",
            "unix://r.sock",
            "unix:///r.sock?protocol=3",
        ] {
            assert_eq!(Url::parse(text), None, "{text}");
        }
    }
}
