//! Files that people mistake for a snapshot get a message that says what they are.

use snapdict::Store;
use snapdict::rdb::ErrorKind;

use crate::files::saved;
use crate::support::{all_payloads, fixture};

fn assert_advice(bytes: &[u8], expected: &str) {
    let error = Store::from_bytes(bytes).unwrap_err();
    assert!(
        matches!(error.kind(), ErrorKind::NotRdb(advice) if advice.contains(expected)),
        "expected {expected:?} in {error}"
    );
}

#[test]
fn each_kind_of_wrong_file_is_recognised() {
    let tar = [&b"dump.rdb"[..], &[0; 249], b"ustar\0", &[0; 249]].concat();
    let payload = std::fs::read(&all_payloads()[0]).unwrap();
    let cases: &[(&[u8], &str)] = &[
        (b"", "empty"),
        (b"*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n", "append-only file"),
        (b"file appendonly.aof.1.base.rdb seq 1 type b\n", "manifest"),
        (&tar, "tar archive"),
        (b"PK\x03\x04\x14\0", "zip archive"),
        (b"{\"db\":0,\"key\":\"k\"}\n", "snapdict import"),
        (b"\xef\xbb\xbf[{\"k\":1}]", "JSON"),
        (&payload, "snapdict decode"),
        (&[&payload[..], b"\n"].concat(), "snapdict decode"),
        (b"\x1f\x8b\x08\0", "gzip"),
        (b"\xfd7zXZ\0", "xzcat"),
        (b"$1234\r\nREDIS0011", "replication stream"),
        (b"hello, world", "does not begin with REDIS"),
    ];
    for (bytes, expected) in cases {
        assert_advice(bytes, expected);
    }
}

#[test]
fn a_directory_is_recognised() {
    let message = Store::open(fixture("payloads")).unwrap_err().to_string();
    assert!(message.contains("payloads: it is a directory"), "{message}");
}

#[test]
fn text_mode_transfers_are_recognised() {
    let servers = ["redis-6.2.rdb", "valkey-9.1.rdb"].map(|name| std::fs::read(fixture(name)).unwrap());
    for sound in servers.into_iter().chain([saved(&Store::new())]) {
        let crlf: Vec<u8> = sound
            .iter()
            .flat_map(|byte| if *byte == b'\n' { vec![b'\r', b'\n'] } else { vec![*byte] })
            .collect();
        let latin1: String = sound.iter().copied().map(char::from).collect();
        let utf16: Vec<u8> =
            [0xfeff].into_iter().chain(latin1.encode_utf16()).flat_map(u16::to_le_bytes).collect();
        let seven_bit: Vec<u8> = sound.iter().map(|byte| byte & 0x7f).collect();
        for mangled in
            [&crlf, String::from_utf8_lossy(&sound).as_bytes(), latin1.as_bytes(), &utf16, &seven_bit]
        {
            assert_advice(mangled, "binary mode");
        }
    }
}
