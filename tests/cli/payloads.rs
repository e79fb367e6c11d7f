//! `dump` and `decode`.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::json;

use crate::crafted::{field, key, rdb};
use crate::support::{SERVERS, all_payloads, fixture, run_with_stdin, snapdict};

#[test]
fn dump_gives_the_bytes_that_the_server_gave() {
    for server in SERVERS {
        for name in ["greeting", "list:large", "orders", "set:int16", "user:1", "zset:small"] {
            let payload =
                fs::read(fixture(&format!("payloads/{server}-{}.dump", name.replace(':', "-")))).unwrap();
            snapdict!("dump", fixture(&format!("{server}.rdb")), name)
                .success()
                .no_stderr()
                .stdout_is(payload);
        }
    }
}

#[test]
fn dump_says_where_else_a_missing_key_is() {
    let bytes = rdb("rdb-9", [(snapdict::rdb::Key::new(4, b"k"), crate::crafted::string("v"))]);
    run_with_stdin(["dump", "-", "k"], &bytes)
        .exits_with(1)
        .stderr_has("no key `k` in database 0; try --db 4");
    run_with_stdin(["dump", "-", "k", "--db", "4"], &bytes).success();
}

#[test]
fn dump_refuses_a_loss_unless_it_is_allowed() {
    let hash = snapdict::rdb::OwnedValue::Hash(vec![field("f", "v", Some(4_102_444_800_000))]);
    let bytes = rdb("rdb-12", [(key("k"), hash)]);
    let args = ["dump", "-", "k", "--target", "valkey-8.1"];
    run_with_stdin(args, &bytes).exits_with(1).stderr_has("hash field expiry").stdout_is("");
    let payload =
        run_with_stdin(args.iter().chain(&["--allow-loss"]), &bytes).success().stderr_has("lost").stdout;
    assert_eq!(
        run_with_stdin(["decode"], payload).success().json(),
        json!({"rdb_version": 11, "encoding": "hashtable", "type": "hash", "value": {"f": "v"}})
    );
}

#[test]
fn decode_agrees_with_export() {
    for path in all_payloads() {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let server = SERVERS.into_iter().find(|server| stem.starts_with(server)).unwrap();
        let pattern = stem[server.len() + 1..].replace('-', "?");
        let exported =
            snapdict!("export", fixture(&format!("{server}.rdb")), "--db", "0", "--match", pattern).json();
        let decoded = snapdict!("decode", path).success().json();
        for member in ["type", "value", "field_expires_at_ms"] {
            assert_eq!(decoded[member], exported[member], "{stem}");
        }
    }
}

#[test]
fn decode_takes_every_spelling() {
    let payload = fs::read(fixture("payloads/redis-7.4-orders.dump")).unwrap();
    let expected = run_with_stdin(["decode"], &payload).success().stdout;
    let hex: String = payload.iter().map(|byte| format!("{byte:02x}")).collect();
    let quoted = payload.escape_ascii().to_string().replace("\\x07", "\\a").replace("\\x08", "\\b");
    let wrapped = STANDARD.encode(&payload).as_bytes().chunks(76).collect::<Vec<_>>().join(&b"\r\n"[..]);
    for spelling in [
        [&payload[..], b"\n"].concat(),
        format!("{hex}\n").into(),
        format!("0x{}", hex.to_uppercase()).into(),
        format!("\u{feff}{hex}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        wrapped,
        URL_SAFE_NO_PAD.encode(&payload).into(),
        format!("\"{quoted}\"\n").into(),
        quoted.into(),
    ] {
        run_with_stdin(["decode"], spelling).success().stdout_is(&expected);
    }
}

#[test]
fn decode_says_what_is_wrong() {
    let mut flipped = fs::read(fixture("payloads/redis-7.4-greeting.dump")).unwrap();
    flipped[3] ^= 1;
    for (input, message) in [
        (STANDARD.encode(&flipped).into_bytes(), "wrong checksum"),
        (flipped, "wrong checksum"),
        (b"\n".to_vec(), "a key that does not exist"),
        (b"what is this?".to_vec(), "not hex, base64 or"),
        (rdb("rdb-9", []), "snapdict export"),
    ] {
        run_with_stdin(["decode"], input).exits_with(1).stderr_has(message).stdout_is("");
    }
}
