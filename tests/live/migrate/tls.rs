//! Certificates that `redis-cli` takes, and the ways to trust them.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, SigningKey};

use super::access::Authority;
use super::*;
use crate::harness::{Builder, free_port};
use crate::support::fixture;

/// A server with a TLS port besides its plain one, and that port.
pub fn serving(builder: Builder, [ca, cert, key]: [&str; 3], more: &[&str]) -> (Server, u16) {
    let port = free_port();
    let files = ["--tls-ca-cert-file", ca, "--tls-cert-file", cert, "--tls-key-file", key];
    (builder.args(files).args(["--tls-port", &port.to_string()]).args(more).start(), port)
}

fn load(url: &str, more: &[&str]) -> Outcome {
    migrate(&[&[&fixture("redis-6.2.rdb"), url, "--db", "0", "--on-conflict", "replace"], more].concat())
}

fn named_in_subject(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

pub const ANY_CLIENT: [&str; 2] = ["--tls-auth-clients", "no"];

#[test]
fn a_cluster_that_reports_addresses_may_have_a_certificate_for_its_name() {
    let authority = Authority::signing("ours", CertificateParams::new(["localhost".to_owned()]).unwrap());
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| authority.file(name));
    let settings = [&ANY_CLIENT[..], &["--cluster-announce-ip", "127.0.0.1"]].concat();
    let (node, port) =
        serving(Server::builder(Release::Valkey81).cluster_node(), [&ca, &cert, &key], &settings);
    node.run("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster is up", || node.query::<String>("CLUSTER INFO").contains("cluster_state:ok"));
    load(&format!("rediss://localhost:{port}"), &["--cacert", &ca, "--verify"]).success();

    let by_address = format!("rediss://127.0.0.1:{port}");
    load(&by_address, &["--cacert", &ca]).exits_with(2).stderr_has("not valid for name").stderr_has("--sni");
    load(&by_address, &["--cacert", &ca, "--sni", "other.test"])
        .exits_with(2)
        .stderr_has("not valid for name");
    load(&by_address, &["--cacert", &ca, "--sni", "localhost"]).success();
    migrate(&[&by_address, &scratch(&node, "out.rdb"), "--cacert", &ca, "--source-sni", "localhost"])
        .success();
    load(&node.url(), &["--sni", "localhost"]).exits_with(2).stderr_has("only a rediss:// URL uses TLS");
}

#[test]
fn a_private_ca_may_name_the_host_in_the_subject_alone() {
    let authority = Authority::signing("ours", named_in_subject("localhost"));
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| authority.file(name));
    let (_server, port) = serving(Server::builder(Release::Redis74), [&ca, &cert, &key], &ANY_CLIENT);
    load(&format!("rediss://localhost:{port}"), &["--cacert", &ca]).success();
    load(&format!("rediss://127.0.0.1:{port}"), &["--cacert", &ca])
        .exits_with(2)
        .stderr_has("not valid for name");
    load(&format!("rediss://127.0.0.1:{port}"), &["--cacert", &cert]).success();
}

#[test]
fn a_certificate_that_is_given_exactly_is_trusted_and_no_other() {
    let directory = tempfile::tempdir().unwrap();
    let write = |name: &str, text: String| {
        let path = directory.path().join(name).to_str().unwrap().to_owned();
        fs::write(&path, text).unwrap();
        path
    };
    // This is what `openssl req -x509` makes.
    let mut params = named_in_subject("anything");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let stranger = write("stranger", params.self_signed(&KeyPair::generate().unwrap()).unwrap().pem());
    let pair = KeyPair::generate().unwrap();
    let key = write("key", pair.serialize_pem());
    let self_signed = params.self_signed(&pair).unwrap();
    let certificates = [write("v3", self_signed.pem()), write("v1", as_version_1(self_signed.der(), &pair))];

    for cert in &certificates {
        for protocol in ["TLSv1.2", "TLSv1.3"] {
            let builder = Server::builder(Release::Valkey81);
            let (server, port) = serving(builder, [cert, cert, &key], &["--tls-protocols", protocol]);
            let url = format!("rediss://127.0.0.1:{port}");
            let load = |more: &[&str]| load(&url, &[&["--cert", cert, "--key", &key], more].concat());
            load(&[]).exits_with(2).stderr_has("TLS failed").stderr_has("the server's own");
            load(&["--cacert", &stranger]).exits_with(2).stderr_has("TLS failed");
            assert_eq!(size(&server), 0);
            load(&["--cacert", cert]).success().no_stderr();
            load(&["--insecure"]).success().stderr_has("warning: the certificate of");
        }
    }
}

/// The same certificate without its version and extensions, signed anew, as PEM.
fn as_version_1(certificate: &[u8], key: &KeyPair) -> String {
    use base64::Engine;
    let outer = der_children(certificate);
    let fields = der_children(outer[0]);
    let body = der(0x30, &fields[1..fields.len() - 1].concat());
    let signature = der(3, &[&[0], &key.sign(&body).unwrap()[..]].concat());
    let text =
        base64::engine::general_purpose::STANDARD.encode(der(0x30, &[&body, outer[1], &signature].concat()));
    let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
}

fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    let header = match (content.len() as u16).to_be_bytes() {
        [0, len @ ..128] => vec![tag, len],
        [0, len] => vec![tag, 0x81, len],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [&header, content].concat()
}

/// The whole values inside a DER sequence.
fn der_children(sequence: &[u8]) -> Vec<&[u8]> {
    let lengths = |value: &[u8]| match value[1] {
        0x81 => (3, usize::from(value[2])),
        0x82 => (4, u16::from_be_bytes([value[2], value[3]]).into()),
        len => (2, len.into()),
    };
    let mut rest = &sequence[lengths(sequence).0..];
    let mut children = Vec::new();
    while !rest.is_empty() {
        let (header, content) = lengths(rest);
        children.push(rest.split_off(..header + content).unwrap());
    }
    children
}
