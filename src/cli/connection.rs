//! Arguments and environment variables that say how to reach servers.

use std::env;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use snapdict::migrate::Endpoint;

use crate::failure::Failure;
use crate::terminal;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connections", about = None, long_about = None)]
pub struct ConnectionArgs {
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
        let shared = (self.cacert.as_ref(), self.cert.as_ref().zip(self.key.as_ref()));
        let own = (self.source_cacert.as_ref(), self.source_cert.as_ref().zip(self.source_key.as_ref()));
        let sides = [("SOURCE", (own.0.or(shared.0), own.1.or(shared.1))), ("DESTINATION", shared)];
        let mut endpoints = [Endpoint::parse(source)?, Endpoint::parse(destination)?];
        let mut uses_tls = [false; 2];
        for (index, (side, (ca, client))) in sides.into_iter().enumerate() {
            let Endpoint::Server(server) = &mut endpoints[index] else { continue };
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
            uses_tls[index] = server.uses_tls();
            if let Some(ca) = ca.filter(|_| uses_tls[index]) {
                server.ca_certificate(ca);
            }
            if let Some((cert, key)) = client.filter(|_| uses_tls[index]) {
                server.client_certificate(cert, key);
            }
            let name = self.source_sni.as_ref().filter(|_| index == 0).or(self.sni.as_ref());
            if let Some(name) = name.filter(|_| uses_tls[index]) {
                server.tls_name(name);
            }
            if self.insecure && uses_tls[index] {
                server.insecure();
                terminal::warn(format_args!(
                    "the certificate of {server} is not checked, so anyone on the way can read the password and the data"
                ));
            }
        }
        // Whoever gives a certificate believes that the connection is encrypted.
        if shared != (None, None) && uses_tls == [false; 2] || own != (None, None) && !uses_tls[0] {
            return Err(Failure::usage("a certificate was given, but only a rediss:// URL uses TLS"));
        }
        if (self.sni.is_some() || self.insecure) && uses_tls == [false; 2]
            || self.source_sni.is_some() && !uses_tls[0]
        {
            return Err(Failure::usage("--sni or --insecure was given, but only a rediss:// URL uses TLS"));
        }
        Ok(endpoints)
    }
}

pub fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e6).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "expected seconds from 0.001 to 1000000".to_owned())
}
