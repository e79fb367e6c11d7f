use snapdict::rdb::{ArrayValue, Key, OwnedValue};

use crate::crafted::{WITH_EMPTY_SET, field, file, key, rdb, string, with_flipped_byte, words};
use crate::support::{SERVERS, expected_contents, fixture, run_with_stdin, snapdict};

#[test]
fn sound_files_pass_with_the_count_that_their_server_gave() {
    for server in SERVERS {
        let keys = expected_contents(server)["keys"].as_array().unwrap().len();
        snapdict!("check", fixture(&format!("{server}.rdb")))
            .success()
            .stdout_has(&format!(", {keys} keys, checksum verified"))
            .no_stderr();
    }
}

#[test]
fn a_repeated_key_is_named_with_its_offset_at_any_thread_count() {
    let names: Vec<_> = (0..30_000).chain([7]).map(|number| format!("key:{number}")).collect();
    let bytes = rdb("rdb-9", names.iter().map(|name| (key(name), string("some value"))));
    let offset = bytes.windows(7).rposition(|window| window == b"\x00\x05key:7").unwrap();
    let file = file(&bytes);
    for (input, threads) in [("-", "1"), ("-", "3"), (file.path().to_str().unwrap(), "2")] {
        run_with_stdin(["check", input, "--threads", threads], &bytes)
            .exits_with(1)
            .stderr_has(&format!("byte {offset}, key `key:7`: the key appears twice"));
    }
}

#[test]
fn one_name_in_two_databases_or_one_member_in_two_keys_is_no_repeat() {
    let bytes = rdb("rdb-9", [0, 1].map(|db| (Key::new(db, b"k"), OwnedValue::Set(words("a b")))));
    run_with_stdin(["check", "-"], bytes).success().stdout_has("2 keys");
}

#[test]
fn a_repeated_member_is_found_in_every_plain_encoding() {
    let scored = || OwnedValue::SortedSet(words("a b a").into_iter().zip([1.0, 2.0, 3.0]).collect());
    let hash = |deadline| OwnedValue::Hash(vec![field("a", "1", deadline), field("a", "2", None)]);
    let array = OwnedValue::Array { last_insert: None, elements: vec![(4, ArrayValue::Integer(1)); 2] };
    for (target, value) in [
        ("rdb-9", OwnedValue::Set(words("1 b 1"))),
        ("rdb-9", scored()),
        ("rdb-7", scored()),
        ("rdb-9", hash(None)),
        ("rdb-12", hash(Some(5))),
        ("rdb-80", hash(Some(5))),
        ("rdb-14", array),
    ] {
        let file = file(rdb(target, [(key("twice"), value)]));
        snapdict!("check", file.path())
            .exits_with(1)
            .stderr_has("key `twice`: a member or field appears twice");
        snapdict!("dump", file.path(), "twice").exits_with(1).stdout_is("");
    }
    run_with_stdin(["check", "-"], rdb("rdb-9", [(key("list"), OwnedValue::List(words("a a")))])).success();
}

#[test]
fn an_empty_collection_is_no_key_to_any_job() {
    let run = |args: &[&str]| run_with_stdin(args, WITH_EMPTY_SET).success();
    run(&["check", "-"]).stdout_has("1 key, no checksum").stderr_has("the collection is empty");
    assert_eq!(run(&["info", "-", "--json"]).json()["keys"], 1);
    assert_eq!(run(&["export", "-"]).json_lines().len(), 1);
    run(&["export", "-", "--format", "keys"]).stdout_is("gone\n");
    assert_eq!(run(&["export", "-", "--format", "csv"]).text().lines().count(), 2);
    assert!(!run(&["export", "-", "--format", "resp"]).text().contains("DEL"));
    let plain = file(rdb("rdb-9", [(key("gone"), string("v"))]));
    run(&["diff", "-", plain.path().to_str().unwrap()]);
}

#[test]
fn every_inspecting_job_exits_1_on_a_flipped_byte() {
    let damaged = file(with_flipped_byte());
    let sound = fixture("redis-7.4.rdb");
    let damaged = damaged.path().to_str().unwrap();
    for args in [
        &["check", damaged][..],
        &["info", damaged],
        &["dump", damaged, "first"],
        &["diff", damaged, &sound],
        &["diff", &sound, damaged],
        &["export", damaged, "--format", "resp"],
    ] {
        crate::support::run(args)
            .exits_with(1)
            .stderr_has(damaged)
            .stderr_has("wrong checksum")
            .stdout_is("");
    }
    for format in ["jsonl", "csv", "keys"] {
        snapdict!("export", damaged, "--format", format).exits_with(1).stderr_has("wrong checksum");
    }
}

#[test]
fn a_missing_file_is_not_the_datas_fault() {
    snapdict!("check", "no-such.rdb").exits_with(2).stderr_has("no-such.rdb");
}

#[test]
fn a_function_library_that_stops_a_server_fails() {
    let with = |sources: &[&str]| {
        let records: Vec<u8> = sources
            .iter()
            .flat_map(|source| [&[0xf5, source.len() as u8], source.as_bytes()].concat())
            .collect();
        snapdict!("check", file([b"REDIS0010", &records[..], b"\xff\0\0\0\0\0\0\0\0"].concat()).path())
    };
    with(&["#!lua NAME=a\n", "#!lua name=b\n"]).success();
    with(&["#!lua nema=a\n"]).exits_with(1).stderr_has("does not begin like");
    with(&["#!lua name=a\n1", "#!lua name=a\n2"]).exits_with(1).stderr_has("appears twice");
}
