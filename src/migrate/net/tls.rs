//! The settings of a TLS connection.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, InconsistentKeys, RootCertStore};

use super::trust::{self, Trust};
use crate::migrate::{Error, ErrorKind, Server};
use crate::text::Escaped;

pub(super) struct Tls {
    config: ClientConfig,
    trust: Trust,
    /// The name that the user gave, or else the host of the URL.
    known_name: ServerName<'static>,
    is_name_given: bool,
}

impl Tls {
    pub fn new(server: &Server) -> Result<Self, Error> {
        let unusable = |error: rustls::Error| Error::new(ErrorKind::Tls, format!("{server}: {error}"));
        let name = server.tls_name.as_deref().or(server.address.host()).unwrap_or_default();
        let known_name = ServerName::try_from(name.to_owned()).map_err(|_| {
            Error::new(
                ErrorKind::Usage,
                format!("{}: a certificate cannot have this name", Escaped(name.as_bytes())),
            )
        })?;
        let given = server.ca_file.as_deref().map(read_certificates).transpose()?.unwrap_or_default();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(given.iter().cloned());
        if given.is_empty() && !server.is_insecure {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let provider = provider();
        let trust = Trust {
            roots: Arc::new(roots),
            given: given.into(),
            other_name: known_name.clone(),
            accepts_any: server.is_insecure,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider));
        let builder = builder.with_safe_default_protocol_versions().map_err(unusable)?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(trust.clone()));
        let config = match &server.client_files {
            Some((chain, key)) => {
                let own = own_certificate(read_certificates(chain)?, read_key(key)?, &provider);
                builder.with_client_cert_resolver(Arc::new(own.map_err(unusable)?))
            }
            None => builder.with_no_client_auth(),
        };
        Ok(Self { config, trust, known_name, is_name_given: server.tls_name.is_some() })
    }

    /// Begins a handshake with a node, whose certificate may be for its own host or the known name.
    pub fn start(&self, host: &str) -> Result<ClientConnection, rustls::Error> {
        let mut config = self.config.clone();
        let mut name = self.known_name.clone();
        match ServerName::try_from(host.to_owned()) {
            Ok(own @ ServerName::DnsName(_)) if !self.is_name_given => name = own,
            // An address cannot be asked for in a handshake, so the known name is.
            Ok(own) => {
                let trust = Trust { other_name: own, ..self.trust.clone() };
                config.dangerous().set_certificate_verifier(Arc::new(trust));
            }
            Err(_) => {}
        }
        ClientConnection::new(Arc::new(config), name)
    }
}

/// Unlike the way of rustls, this takes a certificate of version 1.
fn own_certificate(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    provider: &CryptoProvider,
) -> Result<SingleCertAndKey, rustls::Error> {
    let own = CertifiedKey::new(chain, provider.key_provider.load_private_key(key)?);
    let certified = trust::public_key(own.end_entity_cert()?)?;
    if own.key.public_key().is_some_and(|public| public != certified) {
        return Err(InconsistentKeys::KeyMismatch.into());
    }
    Ok(own.into())
}

/// The one that the program has chosen, if it has.
fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, but is far lighter to build")]
    let ring = || Arc::new(rustls::crypto::ring::default_provider());
    CryptoProvider::get_default().map_or_else(ring, Arc::clone)
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let pem = fs::read(path).map_err(Error::in_file(path))?;
    let certificates = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().ok();
    certificates.filter(|all| !all.is_empty()).ok_or_else(|| lacks(path, "CERTIFICATE"))
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, Error> {
    let pem = fs::read(path).map_err(Error::in_file(path))?;
    PrivateKeyDer::from_pem_slice(&pem).map_err(|_| lacks(path, "PRIVATE KEY"))
}

fn lacks(path: &Path, label: &str) -> Error {
    let path = Escaped(path.as_os_str().as_encoded_bytes());
    Error::new(ErrorKind::Tls, format!("{path}: the file holds no {label} in PEM format"))
}
