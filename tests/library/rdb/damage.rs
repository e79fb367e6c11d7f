//! Damaged and hostile input gets an error that says where and why.

use snapdict::rdb::{ErrorKind, Reader};
use snapdict::{Error, RestoreOptions, Store};

use crate::files::{data_of_store, file, listpack, payload};
use crate::support::{all_payloads, fixture};

#[test]
fn a_file_cut_anywhere_is_truncated() {
    let bytes = std::fs::read(fixture("redis-8.6.rdb")).unwrap();
    for cut in 1..bytes.len() {
        let error = Store::from_bytes(&bytes[..cut]).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::Truncated), "{cut}: {error}");
        assert!(error.offset().unwrap_or(0) <= cut as u64);
    }
}

#[test]
fn a_flipped_bit_anywhere_is_noticed() {
    for server in ["redis-6.2", "valkey-9.1"] {
        let mut bytes = std::fs::read(fixture(&format!("{server}.rdb"))).unwrap();
        // A version turned into one from before checksums cannot be told from an old file.
        for index in 9..bytes.len() {
            bytes[index] ^= 1 << (index % 8);
            assert!(Store::from_bytes(&bytes).is_err(), "{server}, byte {index}");
            bytes[index] ^= 1 << (index % 8);
        }
    }
}

/// The checksum is made right again, so that each change reaches the decoders.
#[test]
fn a_changed_payload_is_refused_or_restored_whole() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut refused = 0;
    for path in all_payloads() {
        let sound = std::fs::read(path).unwrap();
        let (body, footer) = sound.split_at(sound.len() - 10);
        for _ in 0..150 {
            let mut body = body.to_vec();
            let index = random.usize(..body.len());
            body[index] = [random.u8(..), body[index] ^ 1, 0, 0xff][random.usize(..4)];
            let mut store = Store::new();
            store.db_mut(0).insert("k", "untouched");
            let changed = payload(u16::from_le_bytes([footer[0], footer[1]]), &[&body]);
            if store.db_mut(0).restore("k", changed, RestoreOptions::new().replace(true)).is_err() {
                assert_eq!(store.db(0).get("k").unwrap(), Some(&b"untouched"[..]));
                refused += 1;
            } else if store.db(0).contains("k") {
                let dumped = store
                    .db(0)
                    .dump_for("k", "rdb-15".parse().unwrap())
                    .or_else(|_| store.db(0).dump("k"))
                    .unwrap()
                    .unwrap();
                let mut copy = Store::new();
                copy.db_mut(0).restore("k", dumped, RestoreOptions::new()).unwrap();
                let mut expected = data_of_store(&store);
                // A group is written as having read no more than was added.
                for (_, value) in expected.values_mut() {
                    let snapdict::rdb::OwnedValue::Stream { state, .. } = value else { continue };
                    for group in &mut state.groups {
                        group.entries_read = group.entries_read.map(|read| read.min(state.entries_added));
                    }
                }
                assert_eq!(data_of_store(&copy), expected);
            }
        }
    }
    assert!(refused > 1000);
}

#[test]
fn each_broken_rule_is_named_with_its_place_and_key() {
    let many: Vec<u8> = (0..200u8).chain([7]).flat_map(|member| [2, b'm', member]).collect();
    let cases: &[(&[&[u8]], &str)] = &[
        (&[b"\x00\x01k\x01a\x00\x01k\x01b"], "byte 14, key `k`: the key appears twice"),
        (&[b"\x02\x01k\x02\x011\xc0\x01"], "byte 9, key `k`: a member or field appears twice"),
        (&[b"\x02\x01k\x40\xc9", &many], "key `k`: a member or field appears twice"),
        (
            &[b"\x10\x01k", &listpack(&["f", "1", "f", "2"])],
            "byte 12, key `k`: a member or field appears twice",
        ),
        (&[b"\x10\x01k", &listpack(&["f"])], "ends inside a pair"),
        (&[b"\x05\x01k\x01\x01m", &f64::NAN.to_le_bytes()], "byte 13, key `k`: a score is not a number"),
        (&[b"\x03\x01k\x01\x01m\xfd"], "a score is not a number"),
        (&[b"\x11\x01k", &listpack(&["m", "nan"])], "a score is not a number"),
        (&[b"\x0b\x01k\x0c\x02\0\0\0\x02\0\0\0\x05\0\x04\0"], "intset is out of order"),
        (&[b"\x19\x01k", &[0; 8], &listpack(&["f", "v", "281474976710656"])], "deadline out of range"),
        (&[b"\x00\x01k\xc3\x02\x03\x20\x00"], "LZF data refers to bytes before its start"),
        (&[b"\x00\x01k\x82"], "a length starts with an invalid byte"),
        (&[b"\x00\x02\x1b\n\xc4"], r"key `\x1b\n`"),
        (&[b"\x06\x01k"], "byte 9: type or opcode 6 is not supported in RDB 12"),
        (&[b"\x1c\x01k"], "type or opcode 28 is not supported in RDB 12"),
    ];
    for (records, expected) in cases {
        let message = Store::from_bytes(&file(12, records)).unwrap_err().to_string();
        assert!(message.contains(expected), "expected {expected:?} in {message:?}");
    }
}

#[test]
fn pending_entries_need_exactly_one_owner() {
    let id = [0u8; 16];
    let consumer =
        |name: u8, owned: u8| [&[1, name][..], &[0; 8], &[owned], &id.repeat(owned.into())].concat();
    let cases = [
        (1, [consumer(b'a', 0), consumer(b'b', 0)], "no owner"),
        (1, [consumer(b'a', 1), consumer(b'b', 1)], "two owners"),
        (0, [consumer(b'a', 1), consumer(b'b', 0)], "not pending"),
        (1, [consumer(b'a', 1), consumer(b'a', 0)], "one name"),
    ];
    for (pending, consumers, expected) in cases {
        let entry = [&id[..], &[0; 8], &[1]].concat().repeat(pending);
        let bytes = file(
            9,
            &[
                b"\x0f\x01s\x00\x00\x00\x00\x01\x01g\x00\x00",
                &[pending as u8],
                &entry,
                b"\x02",
                &consumers.concat(),
            ],
        );
        assert!(Store::from_bytes(&bytes).unwrap_err().to_string().contains(expected), "{expected}");
    }
}

#[test]
fn unknown_versions_are_named_with_what_is_supported() {
    for (version, bytes) in [(16, file(16, &[])), (0, file(0, &[])), (81, file(81, &[]))] {
        let error = Reader::from_bytes(&bytes).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::UnsupportedVersion(found) if *found == version));
        assert!(error.to_string().contains("Redis RDB 1 to 15 and Valkey RDB 80"));
    }
    assert!(Reader::from_bytes(b"REDIS0080\xff").is_err());
    let refused = Store::new().db_mut(0).restore("k", payload(17, &[b"\x00\x01v"]), RestoreOptions::new());
    assert!(
        matches!(refused, Err(Error::Rdb(error)) if matches!(error.kind(), ErrorKind::UnsupportedVersion(17)))
    );
}

#[test]
fn a_zero_checksum_is_taken_in_a_file_and_not_in_a_payload() {
    assert_eq!(Store::from_bytes(b"REDIS0009\x00\x01k\x01v\xff\0\0\0\0\0\0\0\0").unwrap().db(0).len(), 1);
    let refused =
        Store::new().db_mut(0).restore("k", b"\x00\x01v\x09\0\0\0\0\0\0\0\0\0", RestoreOptions::new());
    assert!(matches!(refused, Err(Error::Rdb(error)) if matches!(error.kind(), ErrorKind::Checksum { .. })));
}
