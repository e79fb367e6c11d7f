use std::fs;
use std::path::Path;

use snapdict::Timestamp;
use snapdict::rdb::{
    Key, Metadata, ModuleId, ModulePhase, OwnedValue, Reader, Record, WriteKeys, WriteOptions, Writer,
};
use tempfile::{NamedTempFile, tempdir};

use crate::crafted::{WITH_EMPTY_SET, field, file, key, rdb, string, with_flipped_byte};
use crate::support::{Outcome, all_fixtures, fixture, run, run_with_stdin, snapdict};

/// Converts to standard output.
fn convert(inputs: &[&Path], options: &str) -> Outcome {
    let inputs = inputs.iter().map(|path| path.to_str().unwrap());
    run(["convert", "-o", "-"].into_iter().chain(inputs).chain(options.split_whitespace()))
}

/// The string keys of a file, in order, as `db/name=value`.
fn listing(outcome: Outcome) -> String {
    let bytes = outcome.success().stdout;
    let mut words = Vec::new();
    let mut reader = Reader::from_bytes(&bytes).unwrap();
    while let Some(entry) = reader.next_key().unwrap() {
        let OwnedValue::String(value) = entry.value.to_owned_value().unwrap() else { panic!("not a string") };
        words.push(format!("{}/{}={}", entry.key.db, entry.key.name.escape_ascii(), value.escape_ascii()));
    }
    words.join(" ")
}

/// The opposite of [`listing`].
fn strings(listing: &str) -> NamedTempFile {
    let keys = listing.split(' ').map(|word| {
        let (db, (name, value)) =
            word.split_once('/').map(|(db, rest)| (db, rest.split_once('=').unwrap())).unwrap();
        (Key::new(db.parse().unwrap(), name.as_bytes()), string(value))
    });
    file(rdb("rdb-9", keys))
}

pub fn records(bytes: &[u8]) -> Vec<Metadata> {
    let mut reader = Reader::from_bytes(bytes).unwrap();
    let mut records = Vec::new();
    while let Some(record) = reader.next_record().unwrap() {
        if let Record::Metadata(record) = record {
            records.push(record);
        }
    }
    records
}

fn with_records(name: &str, records: &[Metadata]) -> NamedTempFile {
    let mut writer = Writer::new(Vec::new(), WriteOptions::new("rdb-10".parse().unwrap()));
    for record in records {
        writer.metadata(record).unwrap();
    }
    writer.key(&key(name), &string("v")).unwrap();
    file(writer.finish().unwrap().0)
}

/// Several batches' worth of keys in two databases, with one too large for a batch.
pub fn many_keys() -> NamedTempFile {
    let names: Vec<_> =
        (0..12_000).map(|number| format!("item:{}:{number}", ["a", "b", "c"][number % 3])).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let keys = names.iter().enumerate().map(|(number, name)| {
        let mut value = vec![0; if number == 5000 { 1_200_000 } else { 100 }];
        random.fill(&mut value);
        (Key::new(number as u32 / 8000, name.as_bytes()), string(value))
    });
    file(rdb("rdb-9", keys))
}

#[test]
fn with_no_target_a_file_keeps_its_format_data_and_save_time() {
    for path in all_fixtures() {
        let copy = file(convert(&[&path], "").success().stdout);
        snapdict!("diff", path, copy.path()).success();
        let [before, after] = [&path, copy.path()].map(|path| Reader::open(path).unwrap());
        assert_eq!((before.origin(), before.saved_at()), (after.origin(), after.saved_at()));
    }
}

#[test]
fn a_refusal_lists_every_loss_and_harms_no_file() {
    let directory = tempdir().unwrap();
    let out = directory.path().join("out.rdb");
    fs::write(&out, "precious").unwrap();
    snapdict!("convert", fixture("redis-8.6.rdb"), "-o", out, "--target", "redis-6.2")
        .exits_with(1)
        .stderr_has("hash field expiry in")
        .stderr_has("functions in")
        .stderr_has("idempotency records in");
    snapdict!("convert", file(with_flipped_byte()).path(), "-o", out).exits_with(1).stderr_has("checksum");
    assert_eq!(fs::read(&out).unwrap(), b"precious");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}

#[test]
fn a_file_converts_onto_itself() {
    let dump = file(fs::read(fixture("redis-7.4.rdb")).unwrap());
    snapdict!("convert", dump.path(), "-o", dump.path(), "--target", "valkey-9.1")
        .success()
        .stdout_has("Valkey RDB 80");
    snapdict!("diff", dump.path(), fixture("redis-7.4.rdb")).success();
}

#[test]
fn the_output_is_the_same_on_any_threads_and_from_a_pipe() {
    let dump = many_keys();
    let expected = convert(&[dump.path()], "--threads 1").success().stdout;
    assert!(convert(&[dump.path()], "--threads 5").stdout == expected);
    assert!(run_with_stdin(["convert", "-", "-o", "-"], fs::read(&dump).unwrap()).stdout == expected);
    let merged = ["convert", "-", dump.path().to_str().unwrap(), "-o", "-", "--on-conflict", "replace"];
    assert!(run_with_stdin(merged, fs::read(&dump).unwrap()).stderr_has("12000 keys").stdout == expected);
}

#[test]
fn a_merge_settles_conflicts_as_told() {
    let files = ["0/a=1 0/b=1 1/c=1", "0/b=2 0/c=2", "0/b=3"].map(strings);
    let paths = files.each_ref().map(NamedTempFile::path);
    convert(&paths, "").exits_with(1).stderr_has("2 keys (`b` in database 0").stdout_is("");
    assert_eq!(listing(convert(&paths, "--on-conflict skip")), "0/a=1 0/b=1 1/c=1 0/c=2");
    assert_eq!(listing(convert(&paths, "--on-conflict replace")), "0/a=1 1/c=1 0/c=2 0/b=3");
}

#[test]
fn an_empty_collection_displaces_no_key() {
    assert_eq!(
        listing(convert(&[file(WITH_EMPTY_SET).path(), strings("0/a=1").path()], "")),
        "0/gone=v 0/a=1"
    );
}

#[test]
fn new_names_and_databases_can_collide_in_one_file() {
    let dump = strings("0/new:a=1 0/old:a=2 0/old:b=3 1/old:b=4");
    let convert = |options| convert(&[dump.path()], options);
    assert_eq!(listing(convert("--map-db 0:1,1:0")), "1/new:a=1 1/old:a=2 1/old:b=3 0/old:b=4");
    convert("--map-db 1:0").exits_with(1).stderr_has("`old:b`");
    convert("--map-db 1:0,1:2").exits_with(2);
    convert("--rename-prefix old: new:").exits_with(1).stderr_has("`new:a`");
    assert_eq!(
        listing(convert("--rename-prefix old: new: --map-db 1:0 --on-conflict replace")),
        "0/new:a=2 0/new:b=4"
    );
    assert_eq!(listing(convert("--match old:* --db 0 --rename-prefix old: new:")), "0/new:a=2 0/new:b=3");
    assert_eq!(
        listing(snapdict!("convert", dump.path(), "-o", "-", "--db", "1", "--rename-prefix", "", "x:")),
        "1/x:old:b=4"
    );
}

#[test]
fn a_merge_holds_each_library_and_module_state_once() {
    let library = |code: &str| Metadata::Function(format!("#!lua name=lib\n{code}").into());
    let id = ModuleId::new("ft_index0", 1).unwrap();
    let state = |number| Metadata::ModuleAux { id, phase: ModulePhase::BeforeKeys, data: vec![2, number, 0] };
    let seed = |value: &str| Metadata::Aux { name: b"snapdict-seed".into(), value: value.into() };
    let first = with_records("a", &[seed("first"), library("one"), state(1)]);
    let same = with_records("b", &[seed("second"), library("one"), state(1)]);
    let other = with_records("c", &[library("two"), state(2)]);
    let kept = |with: &NamedTempFile, options| {
        let mut records = records(&convert(&[first.path(), with.path()], options).success().stdout);
        records.retain(Metadata::outlives_rewrite);
        records
    };
    assert_eq!(kept(&same, ""), [seed("first"), library("one"), state(1)]);
    convert(&[first.path(), other.path()], "")
        .exits_with(1)
        .stderr_has("library `lib`")
        .stderr_has("`ft_index0`");
    assert_eq!(kept(&other, "--on-conflict replace"), [seed("first"), library("two"), state(2)]);
    assert_eq!(kept(&other, "--on-conflict skip --drop-modules"), [seed("first"), library("one")]);
}

#[test]
fn a_merge_of_formats_takes_one_that_loses_nothing() {
    let expiring = |name, target, at| {
        file(rdb(target, [(key(name), OwnedValue::Hash(vec![field("f", "v", Some(at))]))]))
    };
    let old = strings("0/a=1");
    let redis = expiring("b", "redis-8.6", 1 << 42);
    for (deadline, target) in [(1 << 42, "redis-8.6"), (1 << 50, "valkey-9.1")] {
        let valkey = expiring("c", "valkey-9.1", deadline);
        convert(&[old.path(), valkey.path(), redis.path()], "").success().stderr_has(target);
    }
}

#[test]
fn size_hints_are_kept_only_where_they_stay_true() {
    let dump = fixture("redis-7.4.rdb");
    let hints = |bytes: &[u8]| -> Vec<_> {
        let hint =
            |record| if let Metadata::SizeHint { db, keys, .. } = record { Some((db, keys)) } else { None };
        records(bytes).into_iter().filter_map(hint).collect()
    };
    let after = |options| hints(&convert(&[dump.as_ref()], options).success().stdout);
    let before = hints(&fs::read(&dump).unwrap());
    assert_eq!((before.len(), after("")), (3, before.clone()));
    assert_eq!(after("--db 1 --map-db 1:7"), [(7, before[1].1)]);
    assert_eq!(after("--match user:*"), []);
}

#[test]
fn an_old_backup_can_be_revived() {
    let dump = file(rdb("rdb-9", [(key("old").expiring(Some(Timestamp::from_millis(1000))), string("v"))]));
    convert(&[dump.path()], "").success().stderr_has("drop 1 key as expired");
    assert_eq!(listing(convert(&[dump.path()], "--expired drop")), "");
    let revived = convert(&[dump.path()], "--expired persist").success().stdout;
    assert_eq!(Reader::from_bytes(&revived).unwrap().next_key().unwrap().unwrap().key, key("old"));
}

#[test]
fn a_failure_names_the_file_at_fault() {
    let dump = fixture("redis-7.4.rdb");
    snapdict!("convert", dump, "missing.rdb", "-o", "-").exits_with(2).stderr_has("error: missing.rdb");
    snapdict!("convert", dump, "-o", "missing/out.rdb").exits_with(2).stderr_has("error: missing/out.rdb");
    snapdict!("convert", "-", "-", "-o", "-").exits_with(2).stderr_has("only once");
}
