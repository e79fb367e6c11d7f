//! What the writer makes for each target.

use snapdict::rdb::{
    Encoding, ErrorKind, Key, LossKind, OwnedField, OwnedValue, PayloadEncoder, Reader, StreamId, Target,
    WriteKeys, WriteOptions, Writer,
};
use snapdict::{SaveOptions, Store, Timestamp};

use crate::files::{data_of_file, data_of_store, only_value};
use crate::support::fixture;

fn options(target: &str) -> WriteOptions {
    WriteOptions::new(target.parse().unwrap())
}

fn encode(target: &str, value: &OwnedValue) -> Vec<u8> {
    PayloadEncoder::new(options(target)).encode(&Key::default(), value).unwrap().unwrap().to_vec()
}

fn stream(entries: &[(StreamId, &[u8], &[u8])]) -> OwnedValue {
    let entries =
        entries.iter().map(|(id, name, value)| (*id, vec![(name.to_vec(), value.to_vec())])).collect();
    OwnedValue::Stream { entries, state: Box::default() }
}

#[test]
fn payloads_match_the_bytes_that_servers_made() {
    assert_eq!(
        encode("valkey-9.1", &OwnedValue::String(b"hi".to_vec())),
        b"\x00\x02hi\x50\x00\x60\x41\x56\x79\x10\x63\x7c\xe0"
    );
    let hex: String =
        encode("redis-7.4", &stream(&[(StreamId::new(5, 1), b"f", b"v"), (StreamId::new(6, 0), b"g", b"7")]))
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
    let expected = [
        "15011000000000000000050000000000000001",
        "2d2d00000011000201000101018166020001",
        "0201000100018176020401",
        "00010101dfff02010181670207010601ff",
        "020600050100000200",
    ];
    // The server did not compress this listpack either, as that saves too little.
    assert_eq!(hex, expected.concat() + "0c007b391edcbd199368");
}

#[test]
fn every_target_uses_only_its_own_types_and_names_what_it_loses() {
    use LossKind::{FieldExpiry, Functions, IdempotencyRecords, Streams};
    let store = Store::open(fixture("redis-8.6.rdb")).unwrap();
    for version in (6..=15).chain([80]) {
        let (highest_type, lost): (u8, &[_]) = match version {
            6 | 7 => (4, &[Streams, FieldExpiry, Functions]),
            8 => (5, &[Streams, FieldExpiry, Functions]),
            9 => (15, &[FieldExpiry, IdempotencyRecords, Functions]),
            10 => (19, &[FieldExpiry, IdempotencyRecords]),
            11 => (21, &[FieldExpiry, IdempotencyRecords]),
            12 => (24, &[IdempotencyRecords]),
            13 => (26, &[]),
            80 => (22, &[IdempotencyRecords]),
            _ => (27, &[]),
        };
        let strict = SaveOptions::new().target(format!("rdb-{version}").parse().unwrap());
        let mut refused = Vec::new();
        let mut bytes = Vec::new();
        assert_eq!(store.write_to(&mut refused, strict).is_err(), !lost.is_empty());
        assert_eq!(data_of_file(&refused).is_err(), !lost.is_empty(), "a refused file must not look whole");

        let saved = store.write_to(&mut bytes, strict.allow_loss(true)).unwrap();
        assert_eq!(saved.losses.data().map(|loss| loss.kind).collect::<Vec<_>>(), lost, "RDB {version}");
        let mut reader = Reader::from_bytes(&bytes).unwrap();
        let mut highest = 0;
        while let Some(entry) = reader.next_key().unwrap() {
            highest = highest.max(entry.value.encoding().byte());
        }
        assert_eq!((reader.format().version(), highest), (version, highest_type));
        assert_eq!(data_of_file(&bytes).unwrap() == data_of_store(&store), lost.is_empty());
    }
}

#[test]
fn a_store_moves_to_a_newer_format_only_while_its_data_needs_one() {
    for (file, raised) in [("redis-7.0.rdb", "rdb-12"), ("valkey-8.1.rdb", "rdb-80")] {
        let mut store = Store::open(fixture(file)).unwrap();
        let own = store.default_target();
        store.db_mut(0).hash_mut("user:1").unwrap().expire("email", std::time::Duration::from_secs(600));
        let saved = store.write_to(Vec::new(), SaveOptions::new()).unwrap();
        assert_eq!((saved.target.to_string().as_str(), saved.raised_from), (raised, Some(own)));
        store.db_mut(0).hash_mut("user:1").unwrap().persist("email");
        assert_eq!(store.default_target(), own);
    }
    assert_eq!(Store::new().default_target(), Target::default());
}

fn write_one(
    options: WriteOptions,
    key: &Key<'_>,
    value: &OwnedValue,
) -> Result<Vec<u8>, snapdict::rdb::Error> {
    let mut writer = Writer::new(Vec::new(), options);
    writer.key(key, value)?;
    Ok(writer.finish()?.0)
}

#[test]
fn deadlines_are_brought_into_the_targets_range() {
    let hash = |deadlines: &[Option<i64>]| {
        let field = |(name, deadline): (usize, &Option<i64>)| OwnedField {
            name: vec![name as u8],
            value: vec![],
            expires_at: deadline.map(Timestamp::from_millis),
        };
        OwnedValue::Hash(deadlines.iter().enumerate().map(field).collect())
    };
    let key = Key::new(0, b"h");
    let extremes = hash(&[Some(i64::MAX), Some(0)]);
    assert!(matches!(
        write_one(options("redis-7.4"), &key, &extremes).unwrap_err().kind(),
        ErrorKind::Loss(_)
    ));
    for (target, expected) in [
        ("valkey-9.1", extremes.clone()),
        ("redis-7.4", hash(&[Some((1 << 48) - 1), Some(1)])),
        ("redis-7.0", hash(&[None])),
    ] {
        assert_eq!(
            only_value(&write_one(options(target).allow_loss(true), &key, &extremes).unwrap()),
            expected,
            "{target}"
        );
    }
    let long_gone = write_one(
        options("rdb-9"),
        &key.expiring(Some(Timestamp::from_millis(-1))),
        &OwnedValue::String(vec![]),
    )
    .unwrap();
    assert_eq!(data_of_file(&long_gone).unwrap().pop_first().unwrap().1.0, Some(Timestamp::from_millis(0)));
}

#[test]
fn a_contested_length_is_spelled_for_the_target_or_kept_out_of_listpacks() {
    let long = vec![b'x'; 16_378];
    let contains = |bytes: &[u8], part: &[u8]| bytes.windows(part.len()).any(|window| window == part);
    let for_old = write_one(
        options("valkey-8.1").compress(false),
        &Key::default(),
        &stream(&[(StreamId::new(1, 0), b"f", &long)]),
    )
    .unwrap();
    assert!(contains(&for_old, b"x\x00\xff\xff"));

    let mut writer = Writer::new(Vec::new(), options("valkey-9.1").compress(false));
    let mut reader = Reader::from_bytes(&for_old).unwrap();
    let entry = reader.next_key().unwrap().unwrap();
    assert_eq!(entry.value.encoding(), Encoding::Stream3);
    writer.key(&entry.key, &entry.value.raw().unwrap()).unwrap();
    assert!(contains(&writer.finish().unwrap().0, b"x\x7f\xff"));

    let list = OwnedValue::List(vec![b"a".to_vec(), long, b"b".to_vec()]);
    let bytes = write_one(options("valkey-8.1").compress(false), &Key::default(), &list).unwrap();
    assert!(contains(&bytes, b"\x01\x7f\xfaxxx"));
    assert_eq!(only_value(&bytes), list);
}

#[test]
fn values_that_a_server_would_refuse_are_not_written() {
    let cases = [
        OwnedValue::SortedSet(vec![(b"m".to_vec(), f64::NAN)]),
        stream(&[(StreamId::new(2, 0), b"f", b"v"), (StreamId::new(1, 0), b"f", b"v")]),
        OwnedValue::Module { id: snapdict::rdb::ModuleId::from_bits(1), data: b"\x05\x09cut".to_vec() },
    ];
    for value in cases {
        let error = write_one(options("redis-8.6"), &Key::new(0, b"k"), &value).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::Corrupt(_)) && error.key() == Some(b"k"), "{error}");
        assert!(Store::new().db_mut(0).insert_value("k", &value, snapdict::Expiry::Never).is_err());
    }
    assert!(
        data_of_file(&write_one(options("rdb-9"), &Key::default(), &OwnedValue::Set(vec![])).unwrap())
            .unwrap()
            .is_empty()
    );
}

#[test]
fn a_file_with_half_a_record_cannot_be_finished() {
    let mut writer = Writer::new(Vec::new(), options("rdb-9"));
    writer.key(&Key::default(), &OwnedValue::SortedSet(vec![(vec![], f64::NAN)])).unwrap_err();
    assert!(matches!(writer.finish().unwrap_err().kind(), ErrorKind::Stopped));
}

#[test]
fn a_payload_that_loses_data_is_refused_unless_allowed() {
    let store = Store::open(fixture("redis-7.4.rdb")).unwrap();
    let key = store.db(0).entry("hash:field-expiry:small").unwrap();
    let refused = PayloadEncoder::new(options("redis-7.0")).encode(&key.to_key(0), &key).unwrap_err();
    assert!(matches!(refused.kind(), ErrorKind::Loss(_)));
    let mut allowed = PayloadEncoder::new(options("redis-7.0").allow_loss(true));
    assert!(allowed.encode(&key.to_key(0), &key).unwrap().is_some());
    assert_eq!(allowed.take_losses().get(LossKind::FieldExpiry).unwrap().count, 1);
}
