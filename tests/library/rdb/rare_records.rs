//! Layouts that none of the fixtures' servers writes, built by hand from the format's description.

use snapdict::command::{Engine, Session};
use snapdict::rdb::{
    ArrayValue, ErrorKind, LossKind, Metadata, OwnedField, OwnedValue, Piece, Reader, WarningKind,
};
use snapdict::{RestoreOptions, SaveOptions, Store, Timestamp};

use crate::files::{data_of_file, file, listpack, only_value, payload, saved};

const FUTURE: i64 = 4_102_444_800_000;

fn hash(fields: &[(&str, &str, Option<i64>)]) -> OwnedValue {
    let field = |(name, value, deadline): &(&str, &str, Option<i64>)| OwnedField {
        name: name.as_bytes().to_vec(),
        value: value.as_bytes().to_vec(),
        expires_at: deadline.map(Timestamp::from_millis),
    };
    OwnedValue::Hash(fields.iter().map(field).collect())
}

/// Reads the only value, and checks that it survives a load and a save.
fn through_store(file: &[u8]) -> OwnedValue {
    let value = only_value(file);
    assert_eq!(only_value(&saved(&Store::from_bytes(file).unwrap())), value);
    value
}

#[test]
fn the_oldest_files_have_no_checksum_and_deadlines_in_seconds() {
    let data =
        data_of_file(&file(1, &[b"\xfe\x03\xfd\x00\x00\x00\x7f\x03\x01z\x02\x01a\x031.5\x01b\xfe"])).unwrap();
    let members = OwnedValue::SortedSet(vec![(b"a".to_vec(), 1.5), (b"b".to_vec(), f64::INFINITY)]);
    assert_eq!(data[&(3, b"z".to_vec())], (Some(Timestamp::from_millis(0x7f00_0000 * 1000)), members));
}

#[test]
fn a_deadline_reaches_its_key_across_other_records_and_no_further() {
    let data = data_of_file(&file(
        12,
        &[
            b"\xfc",
            &FUTURE.to_le_bytes(),
            b"\xfa\x01n\x01v\xf4\x01\x02\x03\x6b\x05\x79\x05",
            b"\x00\x01a\x01x\x00\x01b\x01y",
        ],
    ))
    .unwrap();
    assert_eq!(
        data.values().map(|(deadline, _)| *deadline).collect::<Vec<_>>(),
        [Some(Timestamp::from_millis(FUTURE)), None]
    );
}

#[test]
fn release_candidates_of_field_expiry_and_functions_are_read() {
    let expected = hash(&[("a", "1", Some(FUTURE)), ("b", "2", None)]);
    assert_eq!(
        through_store(&file(12, &[b"\x16\x01h\x02\x81", &FUTURE.to_be_bytes(), b"\x01a\x011\x00\x01b\x012"])),
        expected
    );
    assert_eq!(
        through_store(&file(12, &[b"\x17\x01h", &listpack(&["a", "1", &FUTURE.to_string(), "b", "2", "0"])])),
        expected
    );
    let store = Store::from_bytes(&file(10, &[b"\xf6\x03lib\x03LUA\x01\x04desc\x04code"])).unwrap();
    assert_eq!(store.metadata(), [Metadata::Function(b"#!lua name=lib\ncode".to_vec())]);
}

#[test]
fn type_22_is_another_layout_in_valkey() {
    let record: &[&[u8]] =
        &[b"\x16\x01h\x02\x01a\x011", &FUTURE.to_le_bytes(), b"\x01b\x012", &(-1i64).to_le_bytes()];
    assert_eq!(through_store(&file(80, record)), hash(&[("a", "1", Some(FUTURE)), ("b", "2", None)]));
    assert!(data_of_file(&file(12, record)).is_err());
}

#[test]
fn all_four_template_layouts_are_plain_hashes() {
    let expected = hash(&[("id", "7", None), ("name", "Ada", None)]);
    let definition = b"\xf2\x05\x02\x02id\x04name";
    let layouts: [&[&[u8]]; 4] = [
        &[b"\x1d\x01h\x00", &listpack(&["id", "name"]), &listpack(&["0", "7", "Ada"])],
        &[definition, b"\x1e\x01h", &listpack(&["5", "7", "Ada"])],
        &[b"\x1f\x01h\x01\x02\x02id\x04name\x017\x03Ada"],
        &[definition, b"\x20\x01h\x05\x017\x03Ada"],
    ];
    for records in layouts {
        assert_eq!(through_store(&file(15, records)), expected);
    }
    let refused: [(&[&[u8]], _); 4] = [
        (&[b"\x20\x01h\x05\x017\x03Ada"], "not defined"),
        (&[definition, definition], "twice"),
        (&[b"\xf2\x05\x02\x04name\x02id"], "out of order"),
        (&[definition, b"\x1e\x01h", &listpack(&["5", "7"])], "one value for each"),
    ];
    for (records, reason) in refused {
        assert!(Store::from_bytes(&file(15, records)).unwrap_err().to_string().contains(reason), "{reason}");
    }
}

#[test]
fn arrays_survive_and_need_rdb_14() {
    let bytes = file(
        14,
        &[
            b"\x1c\x01a\x04\x01\x09",
            b"\x00\x00\x08a string",
            b"\x01\x01",
            &(-5i64).to_le_bytes(),
            b"\x02\x02",
            &0.5f64.to_le_bytes(),
            b"\x09\x03\x02hi",
        ],
    );
    let elements = vec![
        (0, ArrayValue::Bytes(b"a string".to_vec())),
        (1, ArrayValue::Integer(-5)),
        (2, ArrayValue::Double(0.5)),
        (9, ArrayValue::Bytes(b"hi".to_vec())),
    ];
    assert_eq!(through_store(&bytes), OwnedValue::Array { last_insert: Some(9), elements });
    let refused = Store::from_bytes(&bytes)
        .unwrap()
        .write_to(Vec::new(), SaveOptions::new().target("redis-8.6".parse().unwrap()))
        .unwrap_err();
    assert!(matches!(refused.kind(), ErrorKind::Loss(losses) if losses.get(LossKind::Arrays).is_some()));
}

#[test]
fn a_released_pending_entry_keeps_no_owner_or_gets_one_with_a_loss() {
    let id = [&5u64.to_be_bytes()[..], &1u64.to_be_bytes()].concat();
    let counters = b"\x1b\x01s\x00\x00\x05\x01\x00\x00\x05\x01\x01";
    let tail = b"\x40\x64\x40\x64\x00\x00\x00";
    let bytes = file(14, &[counters, b"\x01\x01g\x05\x01\x01\x01", &id, &[0; 8], b"\x02\x00\x01", &id, tail]);
    let owners = |value| {
        let OwnedValue::Stream { state, .. } = value else { panic!("not a stream") };
        state.groups[0].pending.iter().map(|entry| entry.consumer).collect::<Vec<_>>()
    };
    assert_eq!(owners(through_store(&bytes)), [None]);

    let mut older = Vec::new();
    let options = SaveOptions::new().target("redis-8.6".parse().unwrap()).allow_loss(true);
    let report = Store::from_bytes(&bytes).unwrap().write_to(&mut older, options).unwrap();
    assert_eq!(report.losses.get(LossKind::UnownedPendingEntries).unwrap().examples, [b"s"]);
    assert_eq!(owners(only_value(&older)), [Some(0)]);
}

#[test]
fn module_data_on_a_key_survives_files_payloads_and_writes() {
    let meta = b"\x01\x01\x02\x03\x04\x02\x07\x05\x02hi\x00";
    let mut store = Store::from_bytes(&file(13, &[b"\xf3", meta, b"\x02\x01k\x01\x01a"])).unwrap();
    store.db_mut(0).set_mut("k").unwrap().insert("b");
    let dumped = store.db(0).dump("k").unwrap().unwrap();
    assert_eq!(dumped, payload(13, &[b"\xf3", meta, b"\x02\x02\x01a\x01b"]));
    store.db_mut(0).restore("k", dumped, RestoreOptions::new().replace(true)).unwrap();
    let bytes = saved(&store);
    assert_eq!(
        Reader::from_bytes(&bytes).unwrap().next_key().unwrap().unwrap().key.module_data,
        Some(&meta[..])
    );
}

#[test]
fn unknown_fields_survive_and_the_replication_position_does_not() {
    let store = Store::from_bytes(&file(9, &[b"\xfa\x07repl-id\x01x\xfa\x03lua\x08return 1"])).unwrap();
    let reloaded = Store::from_bytes(&saved(&store)).unwrap();
    assert_eq!(reloaded.metadata(), [Metadata::Aux { name: b"lua".to_vec(), value: b"return 1".to_vec() }]);
}

#[test]
fn oddities_that_servers_take_are_read_with_a_warning() {
    let cases: [(u16, &[&[u8]], _, usize); 4] = [
        (9, &[b"\x02\x01s\x00"], WarningKind::EmptyCollection, 0),
        (10, &[b"\x12\x01l\x01\x02", &listpack(&[])], WarningKind::EmptyCollection, 0),
        (10, &[b"\x11\x01z", &listpack(&["b", "2", "a", "1"])], WarningKind::UnsortedScores, 1),
        (80, &[b"\xf3\x01j\x01\x05\x09"], WarningKind::SlotImport, 0),
    ];
    for (version, records, warning, keys) in cases {
        let store = Store::from_bytes(&file(version, records)).unwrap();
        assert_eq!(store.load_warnings().iter().map(|warning| warning.kind).collect::<Vec<_>>(), [warning]);
        assert_eq!(store.db(0).len(), keys);
    }
}

#[test]
fn module_data_survives_a_patch_of_a_string() {
    let meta = b"\x01\x01\x02\x03\x04\x00";
    let mut engine = Engine::new(Store::from_bytes(&file(13, &[b"\xf3", meta, b"\x00\x01k\x02hi"])).unwrap());
    for command in [["SETRANGE", "k", "0", "H"], ["SETBIT", "k", "16007", "1"], ["SETRANGE", "k", "1", "o"]] {
        assert!(!engine.execute(&mut Session::new(), &command).has_error());
    }
    let key = engine.store().db(0).entry("k").unwrap();
    assert_eq!(key.to_key(0).module_data, Some(&meta[..]));
    assert_eq!(
        OwnedValue::collect(&key).unwrap(),
        OwnedValue::String([&b"Ho"[..], &[0; 1998], &[1]].concat())
    );
}

#[test]
fn a_batch_counts_the_names_that_its_templates_stand_for() {
    let keys: Vec<u8> = (0..100).flat_map(|name| [0x20, 1, name, 5, 0]).collect();
    let bytes = file(15, &[b"\xf2\x05\x01\x80", &200_000u32.to_be_bytes(), &[b'n'; 200_000], &keys]);
    let mut largest = 0;
    let count = |batch: &mut Reader<'_>| crate::files::read_all(batch).map(|data| data.len());
    let consume = |piece: Piece<'_, '_, usize>| {
        largest = largest.max(if let Piece::Batch(keys) = piece { keys } else { 1 });
        Ok(())
    };
    Reader::from_bytes(&bytes).unwrap().map_batches(snapdict::Threads::ONE, count, consume).unwrap();
    assert_eq!(largest, 2);
}
