//! Arguments and environment variables that say how to reach servers.

use std::env;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use snapdict::migrate::{Endpoint, Server};

use crate::failure::Failure;
use crate::terminal;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connections", about = None, long_about = None)]
pub struct ReachArgs {
    /// Give up on a server that is silent or away for this long
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = parse_seconds)]
    timeout: Duration,
    /// For rediss:// URLs, trust the CAs in this PEM file instead of the system's, or the server's own certificate in it
    #[arg(long, value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// For rediss:// URLs, present the client certificate in this PEM file
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The private key of --cert
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// For rediss:// URLs, ask for this name, and accept a certificate for it from any node
    #[arg(long, value_name = "NAME")]
    sni: Option<String>,
    /// For rediss:// URLs, accept any certificate, so that anyone on the way can pose as the server
    #[arg(long)]
    insecure: bool,
}

/// The same for a command with two sides.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connections", about = None, long_about = None)]
pub struct ConnectionArgs {
    #[command(flatten)]
    reach: ReachArgs,
    /// Another --sni for the source
    #[arg(long, value_name = "NAME")]
    source_sni: Option<String>,
    /// Another --cacert for the source
    #[arg(long, value_name = "FILE")]
    source_cacert: Option<PathBuf>,
    /// Another --cert for the source
    #[arg(long, value_name = "FILE", requires = "source_key")]
    source_cert: Option<PathBuf>,
    /// The private key of --source-cert
    #[arg(long, value_name = "FILE", requires = "source_cert")]
    source_key: Option<PathBuf>,
}

impl ConnectionArgs {
    pub fn endpoints(&self, source: &OsStr, destination: &OsStr) -> Result<[Endpoint; 2], Failure> {
        let shared = self.reach.tls();
        let own = TlsArgs {
            ca: self.source_cacert.as_ref(),
            client: self.source_cert.as_ref().zip(self.source_key.as_ref()),
            name: self.source_sni.as_ref(),
            insecure: false,
        };
        let mut endpoints = [Endpoint::parse(source)?, Endpoint::parse(destination)?];
        let mut uses_tls = [false; 2];
        for (index, (side, tls)) in
            [("SOURCE", own.or(shared)), ("DESTINATION", shared)].into_iter().enumerate()
        {
            if let Endpoint::Server(server) = &mut endpoints[index] {
                self.reach.prepare(server, side, tls);
                uses_tls[index] = server.uses_tls();
            }
        }
        shared.refuse_unless(uses_tls.contains(&true))?;
        own.refuse_unless(uses_tls[0])?;
        Ok(endpoints)
    }
}

impl ReachArgs {
    /// For a command that only reads, so that all of its servers are sources.
    pub fn prepare_sources<'s>(&self, servers: impl Iterator<Item = &'s mut Server>) -> Result<(), Failure> {
        let mut uses_tls = false;
        for server in servers {
            self.prepare(server, "SOURCE", self.tls());
            uses_tls |= server.uses_tls();
        }
        self.tls().refuse_unless(uses_tls)
    }

    fn tls(&self) -> TlsArgs<'_> {
        let client = self.cert.as_ref().zip(self.key.as_ref());
        TlsArgs { ca: self.cacert.as_ref(), client, name: self.sni.as_ref(), insecure: self.insecure }
    }

    fn prepare(&self, server: &mut Server, side: &str, tls: TlsArgs<'_>) {
        let variable = |name: &str| env::var(name).ok().filter(|value| !value.is_empty());
        server.timeout(self.timeout);
        if let Some(user) = variable(&format!("SNAPDICT_{side}_USER")) {
            server.default_user(user);
        }
        if let Some(password) =
            variable(&format!("SNAPDICT_{side}_PASSWORD")).or_else(|| variable("REDISCLI_AUTH"))
        {
            server.default_password(password);
        }
        if server.uses_tls() {
            tls.apply(server);
        }
    }
}

/// The TLS settings for one side.
#[derive(Clone, Copy)]
struct TlsArgs<'a> {
    ca: Option<&'a PathBuf>,
    client: Option<(&'a PathBuf, &'a PathBuf)>,
    name: Option<&'a String>,
    insecure: bool,
}

impl TlsArgs<'_> {
    fn or(self, other: Self) -> Self {
        Self {
            ca: self.ca.or(other.ca),
            client: self.client.or(other.client),
            name: self.name.or(other.name),
            insecure: self.insecure || other.insecure,
        }
    }

    fn apply(self, server: &mut Server) {
        if let Some(ca) = self.ca {
            server.ca_certificate(ca);
        }
        if let Some((cert, key)) = self.client {
            server.client_certificate(cert, key);
        }
        if let Some(name) = self.name {
            server.tls_name(name);
        }
        if self.insecure {
            server.insecure();
            terminal::warn(format_args!(
                "the certificate of {server} is not checked, so anyone on the way can read the password and the data"
            ));
        }
    }

    /// Whoever gives any of these believes that the connection is encrypted.
    fn refuse_unless(self, uses_tls: bool) -> Result<(), Failure> {
        let given = match self {
            _ if uses_tls => return Ok(()),
            Self { ca: Some(_), .. } | Self { client: Some(_), .. } => "a certificate",
            Self { name: Some(_), .. } | Self { insecure: true, .. } => "--sni or --insecure",
            _ => return Ok(()),
        };
        Err(Failure::usage(format_args!("{given} was given, but only a rediss:// URL uses TLS")))
    }
}

pub fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e6).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "expected seconds from 0.001 to 1000000".to_owned())
}
