//! The settings of a TLS connection.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::migrate::{Error, ErrorKind, Server};
use crate::text::Escaped;

pub(super) fn client_config(server: &Server) -> Result<Arc<ClientConfig>, Error> {
    let unusable = |error: rustls::Error| Error::new(ErrorKind::Tls, format!("{server}: {error}"));
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &server.ca_file {
        Some(path) => read_certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(unusable)?.with_root_certificates(roots);
    let config = match &server.client_files {
        Some((chain, key)) => {
            builder.with_client_auth_cert(read_certificates(chain)?, read_key(key)?).map_err(unusable)?
        }
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(config))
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
