//! TLS, users, and servers that say no.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use super::*;
use crate::harness::{Dataset, Release, populate};
use crate::support::fixture;

const PASSWORD: &str = "s3cret/pass";
const ENCODED_PASSWORD: &str = "s3cret%2Fpass";

/// A CA in `ca.pem`, and a certificate that it signed for 127.0.0.1 in `cert.pem` and `key.pem`.
pub struct Authority(TempDir);

impl Authority {
    fn new(name: &str) -> Self {
        Self::signing(name, CertificateParams::new(["127.0.0.1".to_owned()]).unwrap())
    }

    /// The same, with another certificate.
    pub fn signing(name: &str, signed: CertificateParams) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let cert = signed.signed_by(&key, &ca).unwrap();
        let authority = Self(TempDir::new().unwrap());
        for (file, pem) in [("ca", ca.pem()), ("cert", cert.pem()), ("key", key.serialize_pem())] {
            fs::write(authority.file(file), pem).unwrap();
        }
        authority
    }

    pub fn file(&self, name: &str) -> String {
        format!("{}/{name}.pem", self.0.path().display())
    }

    /// A server that takes TLS on its port, from the user `app` only.
    fn server(&self, release: Release) -> Server {
        let [ca, cert, key] = ["ca", "cert", "key"].map(|name| self.file(name));
        let files = ["--tls-ca-cert-file", &ca, "--tls-cert-file", &cert, "--tls-key-file", &key];
        let server = Server::builder(release).tcp().password("admin").args(files).start();
        server.run("CONFIG SET port 0");
        server.run(&format!("CONFIG SET tls-port {}", server.port()));
        server.run(&format!("ACL SETUSER app on >{PASSWORD} ~* +@all"));
        server
    }
}

#[track_caller]
fn fails_discreetly(args: &[&str], status: i32, cause: &str) {
    let outcome = migrate(args).exits_with(status).stderr_has(cause);
    assert!(!format!("{}{}", outcome.text(), outcome.stderr).contains("s3cret"), "{outcome}");
}

#[test]
fn tls_with_an_acl_user_works_and_each_mistake_is_named() {
    let authority = Authority::new("ours");
    let stranger = Authority::new("theirs");
    let source = authority.server(Release::Redis74);
    let destination = authority.server(Release::Valkey81);
    populate(&source, Dataset::full().lossless_for(Release::Valkey81));
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| authority.file(name));
    let url = |login: &str, server: &Server| format!("rediss://{login}127.0.0.1:{}", server.port());
    let login = format!("app:{ENCODED_PASSWORD}@");
    let file = fixture("redis-6.2.rdb");
    let to = url(&login, &destination);
    let client = ["--cert", &cert, "--key", &key];
    let fails = |to: &str, ca: &str, cause| {
        fails_discreetly(&[&[&file, to, "--cacert", ca], &client[..]].concat(), 2, cause)
    };

    fails(&to, &stranger.file("ca"), "no trusted CA signed the server's certificate");
    fails(&to, &key, "holds no CERTIFICATE");
    fails(&to.replace("127.0.0.1", "localhost"), &ca, "not valid for name");
    fails(&url("app:s3cret-wrong@", &destination), &ca, "the user or password is wrong");
    fails(&url("", &destination), &ca, "no password was given");
    fails(&to.replace("rediss", "redis"), &ca, "only a rediss:// URL uses TLS");
    fails_discreetly(&[&file, &to], 2, "TLS failed");
    fails_discreetly(&[&file, &to, "--cacert", &ca], 2, "ertificate");
    fails_discreetly(&[&file, &to.replace("rediss", "redis")], 2, "rediss://");
    assert_eq!(size(&destination), 0);

    let mut command = command();
    command.args(["migrate", &url("", &source), &to, "--verify", "--cacert", &ca]).args(client);
    let output = command
        .env("SNAPDICT_SOURCE_USER", "app")
        .env("SNAPDICT_SOURCE_PASSWORD", PASSWORD)
        .output()
        .unwrap();
    assert!(output.status.success() && !format!("{output:?}").contains("s3cret"), "{output:?}");
    assert_equal(&source, &destination);
}

#[test]
fn a_password_is_in_no_usage_error_and_no_echo_from_a_server() {
    let server = Server::builder(Release::Redis74).tcp().args(["--rename-command", "AUTH", ""]).start();
    let file = fixture("redis-6.2.rdb");
    let url = format!("redis://:s3cret@127.0.0.1:{}", server.port());
    fails_discreetly(&[&file, &url], 2, "authentication failed");
    fails_discreetly(&[&file, &url, &url], 2, "unexpected argument");
    fails_discreetly(&[&file, &url, &format!("--target={url}")], 2, "invalid value");
    fails_discreetly(&[&file, &url.replace("redis", "reddis")], 2, "not a valid server URL");
    let outcome = crate::support::run(["info", &url]).exits_with(2);
    assert!(!outcome.stderr.contains("s3cret"), "{outcome}");
}

#[test]
fn a_server_that_says_no_is_explained() {
    let file = fixture("redis-6.2.rdb");
    let server = Server::builder(Release::Redis86).tcp().start();
    let url = server.url();
    server.run("ACL SETUSER reader on >s3cret ~* +@read");
    fails_discreetly(
        &[&file, &url.replace("//", "//reader:s3cret@"), "--target", "redis-8.6"],
        1,
        "ACL permission (NOPERM",
    );
    server.run("CONFIG SET maxmemory 1");
    fails_discreetly(&[&file, &url], 1, "out of memory; raise its maxmemory");
    server.run("CONFIG SET maxmemory 0");
    fails_discreetly(&[&file, &url, "--target", "valkey-9.1"], 1, "choose another --target");
    let primary = Server::builder(Release::Redis86).tcp().start();
    server.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_until("the replica is in step", || {
        server.query::<String>("INFO replication").contains("link_status:up")
    });
    fails_discreetly(&[&file, &url], 1, "a read-only replica");
    fails_discreetly(&[&url, &primary.url()], 2, "the source is its replica");
}

#[test]
fn a_source_needs_only_read_permissions() {
    let source = Server::builder(Release::Redis74).tcp().start();
    let destination = Server::start(Release::Redis74);
    add_lists(&source, 50);
    source.run("ACL SETUSER reader on >s3cret ~* +@read +@connection +info");
    migrate(&[&source.url().replace("//", "//reader:s3cret@"), &destination.url(), "--verify"]).success();
    assert_equal(&source, &destination);
}

#[test]
fn a_silent_server_times_out() {
    let silent = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    for scheme in ["redis", "rediss"] {
        let url = format!("{scheme}://{}", silent.local_addr().unwrap());
        fails_discreetly(&[&fixture("redis-6.2.rdb"), &url, "--timeout", "0.2"], 2, "timed out");
    }
}

#[test]
fn a_server_that_is_loading_is_waited_for() {
    let source = Server::start(Release::Redis74);
    let destination = Server::start(Release::Redis74);
    add_lists(&source, 10);
    destination.run("DEBUG POPULATE 2000 old 4000");
    destination.run("CONFIG SET rdbcompression no key-load-delay 1000");
    thread::scope(|scope| {
        scope.spawn(|| destination.run("DEBUG RELOAD"));
        wait_until("the server is loading", || destination.try_query::<u64>("DBSIZE").is_err());
        migrate(&[&source.url(), &destination.url(), "--verify"]).success();
    });
    assert_eq!(size(&destination), 2010);
}
