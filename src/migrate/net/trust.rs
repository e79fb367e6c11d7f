//! Deciding whether to trust a server's certificate.
//!
//! The usual rule is a chain to a trusted CA, and a name that fits. Servers are often set up with
//! certificates that fail it: self-signed ones, and ones of version 1. So a certificate that the
//! user gave exactly is trusted as it is. Either way the server must prove that it holds the key.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, PeerMisbehaved, RootCertStore, SignatureScheme,
};

#[derive(Clone, Debug)]
pub(super) struct Trust {
    pub roots: Arc<RootCertStore>,
    /// The certificates in the user's own file. Empty if the system's CAs are trusted.
    pub given: Arc<[CertificateDer<'static>]>,
    /// A name that will do as well as the one in the handshake.
    pub other_name: ServerName<'static>,
    pub accepts_any: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    fn check_name(&self, der: &CertificateDer<'_>, name: &ServerName<'_>) -> Result<(), Error> {
        let outcome = verify_server_name(&ParsedCertificate::try_from(der)?, name);
        // A private CA may still name a host in the subject alone.
        if let Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. })) =
            &outcome
            && presented.is_empty()
            && !self.given.is_empty()
            && let Ok(parts) = webpki::anchor_from_trusted_cert(der)
            && common_name(&parts.subject)
                .is_some_and(|found| found.eq_ignore_ascii_case(name.to_str().as_bytes()))
        {
            return Ok(());
        }
        outcome
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.accepts_any && !self.given.contains(end_entity) {
            let parsed = ParsedCertificate::try_from(end_entity)?;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
            if self.check_name(end_entity, &self.other_name).is_err() {
                self.check_name(end_entity, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(certificate)?;
        let key = webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        let offered = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let (_, algorithms) = offered.ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        // In TLS 1.2 a scheme does not fix the curve, so any algorithm for it may be the one.
        if algorithms
            .iter()
            .any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok())
        {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &public_key(certificate)?, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The parser of trust anchors is the one that also reads version 1. It confers no trust here.
pub(super) fn public_key(
    certificate: &CertificateDer<'_>,
) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    let parts = webpki::anchor_from_trusted_cert(certificate).map_err(|_| CertificateError::BadEncoding)?;
    Ok(webpki::spki_for_anchor(&parts))
}

/// The last CN of a subject, which is a series of sets that each hold a sequence of a type and a value.
fn common_name(mut subject: &[u8]) -> Option<&[u8]> {
    const COMMON_NAME: &[u8] = &[0x55, 4, 3];
    let mut found = None;
    while !subject.is_empty() {
        let mut set = take_der(&mut subject)?;
        let mut attribute = take_der(&mut set)?;
        if take_der(&mut attribute)? == COMMON_NAME {
            found = take_der(&mut attribute);
        }
    }
    found
}

/// The content of the next DER value, whatever its tag.
fn take_der<'d>(input: &mut &'d [u8]) -> Option<&'d [u8]> {
    let (len, rest) = match *input {
        [_, len @ 0..=0x7f, rest @ ..] | [_, 0x81, len, rest @ ..] => (usize::from(*len), rest),
        [_, 0x82, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]).into(), rest),
        _ => return None,
    };
    let (content, after) = rest.split_at_checked(len)?;
    *input = after;
    Some(content)
}
