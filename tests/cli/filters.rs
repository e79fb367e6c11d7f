//! Lists of names, texts in values, shifted deadlines, and filters that choose nothing.

use std::fs;

use serde_json::json;
use tempfile::NamedTempFile;

use crate::crafted::{by_hand, file, imported, key, names_in, rdb, string};
use crate::support::{fixture, run, run_with_stdin, snapdict};

fn with_keys(names: &[&str]) -> NamedTempFile {
    file(rdb("rdb-9", names.iter().map(|name| (key(name), string("v")))))
}

fn chosen(dump: &NamedTempFile, options: &[&str]) -> String {
    names_in(run([&["convert", dump.path().to_str().unwrap(), "-o", "-"], options].concat()).success().stdout)
}

#[test]
fn a_filter_that_chooses_nothing_replaces_no_file() {
    let dump = with_keys(&["user:1"]);
    let bytes = fs::read(&dump).unwrap();
    let json = file(snapdict!("export", dump.path()).stdout);
    let directory = tempfile::tempdir().unwrap();
    let other = directory.path().join("slots-0-16383.rdb");
    let [dump_path, json_path, directory_path, other_path] =
        [dump.path(), json.path(), directory.path(), &other].map(|path| path.to_str().unwrap());
    for job in [
        &["convert", dump_path, "-o", dump_path][..],
        &["convert", dump_path, "-o", other_path],
        &["export", dump_path, "-o", other_path],
        &["import", json_path, "-o", other_path],
        &["migrate", dump_path, other_path],
        &["split", dump_path, "--by", "slots", "--shards", "1", "-o", directory_path],
    ] {
        fs::write(&dump, &bytes).unwrap();
        fs::write(&other, "precious").unwrap();
        run([job, &["--match", "usr:*"]].concat())
            .exits_with(1)
            .stderr_has("chose no key")
            .stderr_has("--allow-empty");
        assert!(fs::read(&dump).unwrap() == bytes && fs::read(&other).unwrap() == b"precious", "{job:?}");
        run([job, &["--match", "usr:*", "--allow-empty"]].concat())
            .success()
            .stderr_has("warning: the filter chose no key");
    }
    for job in [
        &["info"][..],
        &["report"],
        &["export"],
        &["diff", dump_path],
        &["convert", "-o", "-"],
        &["salvage", "-o", "-"],
    ] {
        run([job, &[dump_path, "--type", "list"]].concat())
            .success()
            .stderr_has("warning: the filter chose no key");
    }
}

#[test]
fn listed_names_are_literal_and_the_absent_ones_are_reported() {
    let dump = with_keys(&["user:1", "user:2", "a*", "ab", "two words", r"App\new"]);
    let list = file("user:2\na*\nuser:9\ntwo words\nuser:2\nApp\\new\nuser:?\n");
    let absent = file("");
    let outcome = snapdict!(
        "convert",
        dump.path(),
        "-o",
        "-",
        "--keys-from",
        list.path(),
        "--absent-keys",
        absent.path()
    )
    .success()
    .stderr_has("of 6 names listed, did not find 2 (`user:9`, `user:?`)");
    assert_eq!(names_in(outcome.stdout), r"App\new a* two words user:2");
    assert_eq!(fs::read_to_string(&absent).unwrap(), "user:9\nuser:?\n");
    // A name that another test turns away is there all the same.
    let turned_away =
        run_with_stdin(["info", dump.path().to_str().unwrap(), "--keys-from", "-", "--type", "set"], "ab");
    assert!(!turned_away.success().stderr.contains("did not find"));
    assert_eq!(chosen(&dump, &["--keys-from", file("").path().to_str().unwrap()]), "");
    run_with_stdin(["info", "-", "--keys-from", "-"], "").exits_with(2).stderr_has("only once");
    snapdict!("info", dump.path(), "--keys-from", dump.path())
        .exits_with(2)
        .stderr_has("not a list of names");
    snapdict!("info", dump.path(), "--keys-from", list.path(), "--absent-keys", dump.path()).exits_with(2);
}

#[test]
fn a_list_is_read_as_people_save_it() {
    let dump = with_keys(&["café", "=sum", "a,\"b\"", "other"]);
    let exported = |format| snapdict!("export", dump.path(), "-f", format, "--exclude", "other").stdout;
    let windows = "\u{feff}café\r\n\r\n=sum\r\na,\"b\"\r\n";
    for list in [
        windows.into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        zstd::encode_all(windows.as_bytes(), 1).unwrap(),
        "café\r=sum\ra,\"b\"".into(),
        " café \n\t=sum\n\"a,\"\"b\"\"\"\n".into(),
        "1) \"caf\\xc3\\xa9\"\n2) \"=sum\"\n3) \"a,\\\"b\\\"\"\n".into(),
        "[\n \"caf\\u00e9\", \"=sum\",\n \"a,\\\"b\\\"\"]".into(),
        "size;Key\r\n1;café\r\n2;=sum\r\n3;\"a,\"\"b\"\"\"\r\n;\r\n".into(),
        "sep=;\r\nkey;n\r\ncafé;1\r\n=sum;2\r\n\"a,\"\"b\"\"\";3".into(),
        exported("keys"),
        exported("csv"),
        exported("jsonl"),
    ] {
        let outcome =
            snapdict!("convert", dump.path(), "-o", "-", "--keys-from", file(&list).path()).success();
        assert!(!outcome.stderr.contains("warning"), "{outcome}");
        assert_eq!(names_in(outcome.stdout), "=sum a,\"b\" café", "{}", list.escape_ascii());
    }
    run_with_stdin(["info", dump.path().to_str().unwrap(), "--keys-from", "-"], "other ")
        .stderr_has("note: found 1 (`other`) by taking blanks");
}

#[test]
fn many_patterns_choose_what_each_would() {
    let dump = with_keys(&["user:7:cart", "user:77:cart", "user:7000:cart", "job:7", "x"]);
    let globs: Vec<_> = (0..100).map(|n| format!("user:{n}:*")).chain(["?".into()]).collect();
    let options = |flag| globs.iter().flat_map(|glob| [flag, glob.as_str()]).collect::<Vec<_>>();
    assert_eq!(chosen(&dump, &options("--match")), "user:77:cart user:7:cart x");
    assert_eq!(chosen(&dump, &options("--exclude")), "job:7 user:7000:cart");
}

#[test]
fn a_text_is_found_in_the_decoded_bytes_of_every_type() {
    let lines = [
        json!({"key": "string", "value": format!("{0}needle{0}", "hay ".repeat(100))}),
        json!({"key": "list", "type": "list", "value": ["nee", "dle", "a needle"]}),
        json!({"key": "set", "type": "set", "value": ["needles"]}),
        json!({"key": "zset", "value": [{"member": "needle", "score": 1}]}),
        json!({"key": "field", "value": {"needle": "v"}}),
        json!({"key": "value", "value": {"f": "needle"}, "field_expires_at_ms": {"f": 1}}),
        json!({"key": "stream", "value": {"entries": [{"id": "1-0", "fields": {"f": "needle"}}]}}),
        json!({"key": "document", "json": {"text": "needle"}}),
        json!({"key": "needle", "type": "list", "value": ["nee", "dle", "Needle"]}),
        json!({"key": "number", "value": 1234567}),
    ];
    let lines = lines.map(|line| line.to_string() + "\n").concat();
    let dump = imported(&lines);
    assert_eq!(chosen(&dump, &["--contains", "needle"]), "document field list set stream string value zset");
    assert_eq!(chosen(&dump, &["--contains", "345", "--contains", "Need"]), "needle number");
    assert_eq!(chosen(&dump, &["--contains", "needle", "--type", "hash", "--expired", "drop"]), "field");
    assert_eq!(
        names_in(run_with_stdin(["import", "-", "-o", "-", "--contains", "345"], lines).stdout),
        "number"
    );
}

#[test]
fn a_shift_gives_each_key_and_field_the_time_it_had_left() {
    let at = |millis: i64| [&[0xfc][..], &millis.to_le_bytes()].concat();
    let hash = [&b"\x16\x01h\x01\x01f\x01v"[..], &1_000_007_000i64.to_le_bytes()].concat();
    let records = [
        at(1_000_060_000),
        b"\x00\x01k\x01v".into(),
        at(999_999_000),
        b"\x00\x04gone\x01v\x00\x01p\x01v".into(),
        hash,
    ]
    .concat();
    let backup = file(by_hand("VALKEY080", &[b"\xfa\x05ctime\x071000000", &records]));
    let shift = ["--expired", "shift", "--now", "4000000000"];
    let directory = tempfile::tempdir().unwrap();
    let out = directory.path().join("out.rdb");
    let [backup_path, out_path] = [backup.path(), &out].map(|path| path.to_str().unwrap());
    for job in
        [&["convert", backup_path, "-o"][..], &["salvage", backup_path, "-o"], &["migrate", backup_path]]
    {
        run([job, &[out_path], &shift].concat()).success();
        // The result counts as saved now, so a second shift moves nothing.
        let lines = run([&["export", out_path][..], &shift].concat()).json_lines();
        let deadlines: Vec<_> = lines.iter().map(|line| line["expires_at_ms"].as_i64()).collect();
        assert_eq!(deadlines, [Some(4_000_000_060_000), Some(3_999_999_999_000), None, None]);
        assert_eq!(lines[3]["field_expires_at_ms"]["f"], 4_000_000_007_000i64);
    }
    run([&["exec"][..], &shift, &[backup_path, "TTL", "k"]].concat()).stdout_is("60\n");
    let undated = by_hand("VALKEY080", &[&records]);
    run_with_stdin(["info", "-", "--expired", "shift"], undated)
        .exits_with(2)
        .stderr_has("when it was saved");
}

#[test]
fn one_module_can_be_dropped_alone() {
    let modules = fixture("redis-7.4-modules.rdb");
    let listed = |bytes: &[u8]| {
        let info = run_with_stdin(["info", "-", "--json"], bytes).json();
        info["modules"]
            .as_array()
            .unwrap()
            .iter()
            .map(|module| module["name"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    let all = listed(&fs::read(&modules).unwrap());
    for (name, gone) in [("ft_index0", "ft_index0"), ("rejson-rl", "ReJSON-RL"), ("json", "ReJSON-RL")] {
        let output = snapdict!("convert", modules, "-o", "-", "--drop-module", name)
            .success()
            .stderr_has("note: dropped");
        assert!(all.iter().any(|module| module == gone));
        assert!(listed(&output.stdout).iter().eq(all.iter().filter(|module| *module != gone)), "{name}");
    }
    snapdict!("convert", modules, "-o", "-", "--drop-module", "jsno")
        .success()
        .stderr_has("nothing of a module `jsno`");
}

#[test]
fn a_list_of_names_is_never_also_an_output() {
    let dump = with_keys(&["a"]);
    let lines = file(snapdict!("export", dump.path()).success().stdout);
    let list = file("a\nb\n");
    let directory = tempfile::tempdir().unwrap();
    fs::create_dir(directory.path().join("sub")).unwrap();
    let out = directory.path().join("out");
    let respelt = directory.path().join("sub/../out");
    for (command, input, flag) in [
        ("convert", &dump, "-o"),
        ("export", &dump, "-o"),
        ("salvage", &dump, "-o"),
        ("import", &lines, "-o"),
        ("report", &dump, "--html"),
    ] {
        snapdict!(command, input.path(), flag, out, "--keys-from", list.path(), "--absent-keys", respelt)
            .exits_with(2)
            .stderr_has("the same file");
        snapdict!(command, input.path(), flag, list.path(), "--keys-from", list.path())
            .exits_with(2)
            .stderr_has("the same file");
    }
    let split = |absent: &str| {
        let absent = out.join(absent);
        snapdict!(
            "split",
            dump.path(),
            "--by",
            "db",
            "-o",
            out,
            "--keys-from",
            list.path(),
            "--absent-keys",
            absent
        )
    };
    split("db0.rdb").exits_with(2).stderr_has("like a data file");
    assert!(!out.exists());
    split("absent.txt").success();
    assert_eq!(fs::read(list.path()).unwrap(), b"a\nb\n");
}

#[test]
fn a_table_names_the_keys_that_are_empty_or_blank() {
    for names in [&["", "a"][..], &[" ", "a"]] {
        let mut table = snapdict!("export", with_keys(names).path(), "--format", "csv").success().stdout;
        table.extend(b",,,\n");
        let dump = with_keys(&["", " ", "a", "b"]);
        let list = file(table);
        let taken =
            snapdict!("export", dump.path(), "--format", "keys", "--keys-from", list.path()).success();
        assert_eq!(taken.stdout, format!("{}\n", names.join("\n")).as_bytes());
    }
}
