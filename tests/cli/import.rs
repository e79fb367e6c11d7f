use std::fs;

use snapdict::rdb::{ArrayValue, OwnedValue, Reader};

use crate::crafted::{field, file, string};
use crate::support::{Outcome, all_fixtures, fixture, run_with_stdin, snapdict};

fn import(json: impl AsRef<[u8]>, options: &[&str]) -> Outcome {
    run_with_stdin([&["import", "-", "-o", "-"], options].concat(), json)
}

fn round_trip(json: impl AsRef<[u8]>, options: &[&str]) -> String {
    run_with_stdin(["export", "-"], import(json, options).success().stdout).success().text()
}

fn sample() -> String {
    fs::read_to_string(fixture("sample.jsonl")).unwrap()
}

#[test]
fn the_pinned_sample_imports_and_exports_to_the_byte() {
    assert_eq!(round_trip(sample(), &[]), sample());

    let bytes = import(sample(), &[]).stdout;
    let mut reader = Reader::from_bytes(&bytes).unwrap();
    let mut values = Vec::new();
    while let Some(entry) = reader.next_key().unwrap() {
        values.push(entry.value.to_owned_value().unwrap());
    }
    assert_eq!(values[1], string(b"\x80\x81"));
    assert_eq!(values[8], OwnedValue::Hash(vec![field("name", "Ada", None), field(b"\xff", "x", Some(1))]));
    assert!(
        matches!(&values[9], OwnedValue::Stream { state, .. } if state.groups[0].pending[0].consumer == Some(1))
    );
    assert!(
        matches!(&values[12], OwnedValue::Array { elements, .. } if elements[1] == (1, ArrayValue::Integer(i64::MIN)))
    );
}

#[test]
fn every_fixture_survives_export_and_import() {
    for path in all_fixtures() {
        let json = file(snapdict!("export", path).success().stdout);
        let imported = file("");
        snapdict!("import", json.path(), "-o", imported.path()).success();
        snapdict!("check", imported.path()).success().no_stderr();
        snapdict!("diff", path, imported.path()).success();

        // In its own format, the bookkeeping comes back too.
        let version = snapdict!("info", path, "--json").json()["rdb_version"].clone();
        let again = round_trip(fs::read(&json).unwrap(), &["--target", &format!("rdb-{version}")]);
        assert!(again == fs::read_to_string(&json).unwrap(), "{}", path.display());
    }
}

#[test]
fn the_format_is_the_oldest_that_loses_nothing() {
    let sample = sample();
    let line = |part: &str| sample.lines().find(|line| line.contains(part)).unwrap().to_owned();
    for (json, header) in [
        (String::new(), "REDIS0009"),
        (line("stream:empty"), "REDIS0009"),
        (line("\"function\""), "REDIS0010"),
        (line("hash:expiring"), "REDIS0012"),
        (line("module_data"), "REDIS0013"),
        (line("\"array\""), "REDIS0014"),
        (line("hash:expiring").replace("4102444800001", "9000000000000000"), "VALKEY080"),
    ] {
        assert!(import(&json, &[]).success().stdout.starts_with(header.as_bytes()), "{json}");
    }
    assert!(import(&sample, &["--type", "list"]).success().stdout.starts_with(b"REDIS0010"));
}

#[test]
fn a_refused_loss_harms_no_file() {
    let out = file("precious");
    let sample = fixture("sample.jsonl");
    snapdict!("import", sample, "-o", out.path(), "--target", "redis-7.0")
        .exits_with(1)
        .stderr_has("arrays in 1 key");
    assert_eq!(fs::read(out.path()).unwrap(), b"precious");
    snapdict!("import", sample, "-o", out.path(), "--target", "redis-7.0", "--allow-loss")
        .success()
        .stderr_has("lost");
}

#[test]
fn text_is_read_as_people_save_it() {
    let sample = sample();
    let windows = format!("\u{feff}\r\n{}  \r\n", sample.replace('\n', "\r\n\r\n"));
    for saved in [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        sample.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        sample.replace("4102444800000", "4102444800000.0").replace(":15,", ":1.5e1,").into_bytes(),
        sample.trim_end().replace('\n', "\r").into_bytes(),
        sample.replace("\n{", "\n\u{feff}{").into_bytes(),
    ] {
        assert_eq!(round_trip(saved, &[]), sample);
    }
    assert_eq!(
        round_trip(
            r#" { "value": [{"score": 1E2, "member": "\u00e9"}], "expires_at_ms": null, "type": "zset", "key": "k" }"#,
            &[]
        ),
        "{\"db\":0,\"key\":\"k\",\"type\":\"zset\",\"value\":[{\"member\":\"é\",\"score\":100}]}\n"
    );
}

#[test]
fn filters_apply() {
    let keys =
        |options| round_trip(sample(), options).lines().filter(|line| line.contains("\"key\"")).count();
    assert_eq!(keys(&["--db", "15"]), 2);
    assert_eq!(keys(&["--max-size", "1"]), 1);
    assert!(
        round_trip(sample(), &["--expired", "drop"])
            .contains(r#""hash:binary","type":"hash","value":{"name":"Ada"}}"#)
    );
}

#[test]
fn an_error_names_the_line_and_the_cause() {
    let of = |kind: &str, rest: &str| format!(r#"{{"key":"k","type":"{kind}","value":{rest}}}"#);
    for (line, cause) in [
        (of("string", r#""v","ttl":5"#), "unknown field `ttl`"),
        (of("string", r#""v","value":"w""#), "duplicate field `value`"),
        (of("string", "[]"), "expected a string or {\"base64\": \"...\"} (column 36)"),
        (of("string", r#"{"base64":"!"}"#), "bad base64"),
        (of("string", r#""v","expires_at_ms":"soon""#), "expected a whole number"),
        (of("string", r#""v","expires_at_ms":1.5"#), "found 1.5"),
        (of("string", r#""v","expires_at_ms":1e18"#), "found 1e18"),
        (of("string", r#""v","db":-1"#), "-1 is out of range"),
        (of("string", r#""v","field_expires_at_ms":{}"#), "does not go with the type `string`"),
        (of("strng", r#""v""#), "unknown type"),
        (of("function", r#""v""#), "`key` does not go with"),
        (of("list", "[]"), "no elements"),
        (of("set", r#"["a",{"base64":"YQ=="}]"#), "key `k`: `a` appears twice"),
        (of("hash", r#"{"f":"1","f":"2"}"#), "`f` appears twice"),
        (of("hash", r#"{"f":"1"},"field_expires_at_ms":{"g":1}"#), "`g` has a deadline, but"),
        (of("zset", r#"[{"member":"a","score":"nan"}]"#), "not a number"),
        (of("zset", r#"[{"member":"a","score":1e999}]"#), "expected a number"),
        (
            of("stream", r#"{"entries":[{"id":"2-0","fields":{}},{"id":"1-0","fields":{}}]}"#),
            "IDs must ascend",
        ),
        (of("module", r#"{"module":"sampletyp","version":1,"data":"x"}"#), "module data"),
        (of("string", r#""v""#).replace("\"k\"", "\"first\""), "key `first`: the key appears twice"),
        (r#"{"type":"string","value":"v"}"#.into(), "missing field `key`"),
        (r#"{"key":"k","type":"string","val"#.into(), "the line ends inside"),
        (r#"{"\u001b[2J":1}"#.into(), "unknown field `\\x1b[2J`"),
        ("{".into(), "jq -c"),
        ("[]".into(), "not an array"),
    ] {
        let json = format!("{}\r\n\n{line}\n", r#"{"key":"first","type":"string","value":"v"}"#);
        import(json, &[]).exits_with(1).stderr_has("standard input: line 3").stderr_has(cause);
    }
    import(b"\n{\"key\":\"caf\xe9\"}", &[]).exits_with(1).stderr_has("line 2: the text is not UTF-8");
    let function = sample().lines().next().unwrap().to_owned();
    import(format!("{function}\n{function}"), &[])
        .exits_with(1)
        .stderr_has("line 2: the library `sample` appears twice");
}

#[test]
fn lines_are_counted_across_threads() {
    let line = |number| format!("{{\"key\":\"{number}\",\"type\":\"string\",\"value\":\"{:200}\"}}\n", "");
    let json: String = (1..=4000).chain([5]).map(line).collect();
    import(json, &["--threads", "3"]).exits_with(1).stderr_has("line 4001, key `5`");
}

#[test]
fn empty_input_is_an_empty_database_and_a_warning() {
    let bytes = import("", &[]).success().stderr_has("warning: standard input gave no keys").stdout;
    run_with_stdin(["check", "-"], bytes).success().stdout_has("0 keys");
}

#[test]
fn whatever_damaged_text_imports_is_a_sound_file() {
    use snapdict::tools::{CheckOptions, ImportOptions, Source, check};

    let sample = sample();
    let mut random = fastrand::Rng::with_seed(3);
    let mut accepted = 0;
    let lines: Vec<_> = sample.lines().collect();
    for _ in 0..4000 {
        let mut line = lines[random.usize(..lines.len())].as_bytes().to_vec();
        let from = random.usize(..line.len());
        let to = random.usize(..line.len());
        if random.bool() {
            line[to] = line[from];
        } else {
            line.drain(from.min(to)..from.max(to));
        }
        let mut file = Vec::new();
        if snapdict::tools::import(&Source::bytes(&line[..]), &mut file, &ImportOptions::default()).is_ok() {
            accepted += 1;
            let checked = check(&Source::bytes(file), &CheckOptions::default());
            assert!(checked.is_ok(), "{}: {checked:?}", line.escape_ascii());
        }
    }
    assert!(accepted > 100);
}

#[test]
fn numbers_and_booleans_stand_for_their_spelling() {
    let line =
        r#"{"key":17,"type":"hash","value":{"price":1.50,"id":123456789012345678901234567890,"on":true}}"#;
    let expected = r#"{"db":0,"key":"17","type":"hash","value":{"price":"1.50","id":"123456789012345678901234567890","on":"true"}}"#;
    assert_eq!(round_trip(line, &[]).trim_end(), expected);
    import(r#"{"key":"k","type":"list","value":[1,null]}"#, &[])
        .exits_with(1)
        .stderr_has("expected a string");
}

#[test]
fn a_missing_type_is_inferred_where_only_one_fits() {
    let mut inferred = 0;
    for line in sample().lines().filter(|line| line.contains("\"key\"")) {
        let mut object: serde_json::Map<_, _> = serde_json::from_str(line).unwrap();
        let kind = object.remove("type").unwrap();
        let untyped = line.replacen(&format!(",\"type\":{kind}"), "", 1);
        if kind == "list" || kind == "set" {
            import(untyped, &[]).exits_with(1).stderr_has("could be a `list` or a `set`");
        } else if object["value"].as_object().is_some_and(|value| value.keys().eq(["base64"])) {
            import(untyped, &[]).exits_with(1).stderr_has("could be a `string` or a `hash`");
        } else {
            assert_eq!(round_trip(untyped, &["--target", "rdb-14"]).trim_end(), line);
            inferred += 1;
        }
    }
    assert!(inferred >= 9, "{inferred}");
}

#[test]
fn deadlines_that_look_like_seconds_get_a_warning() {
    let lines = concat!(
        r#"{"key":"a","value":"v","expires_at_ms":4102444800000}"#,
        "\n",
        r#"{"key":"b","value":"v","expires_at_ms":4102444800}"#,
        "\n",
        r#"{"key":"c","value":{"f":"v"},"field_expires_at_ms":{"f":1790000000}}"#,
    );
    import(lines, &[]).success().stderr_has("in 2 keys, from line 2 on, a deadline looks like seconds");
    assert!(!import(sample(), &[]).stderr.contains("seconds"));
}

#[test]
fn a_json_document_is_readable_and_an_edit_of_it_is_never_ignored() {
    let exported = round_trip("{\"key\":\"doc\",\"json\":{\"n\":1.0,\t\"text\":\"\u{202e}\"}}", &[]);
    assert!(exported.contains(r#""value":{"module":"ReJSON-RL","version":3,"#), "{exported}");
    assert!(exported.ends_with("\"json\":{\"n\":1.0,\"text\":\"\\u202e\"}}\n"), "{exported}");
    assert_eq!(round_trip(exported.replace("1.0", "1"), &[]), exported);
    import(exported.replace("1.0", "2"), &[]).exits_with(1).stderr_has("hold different documents");
    snapdict!("export", fixture("redis-7.4-modules.rdb")).stdout_has(r#""json":{"#);
}

/// Such a line is checked and written without its elements being held.
#[test]
fn a_very_long_line_is_as_any_other() {
    let names = || (0..4200).map(|n| format!("\"{n:01000}\""));
    let set = format!(
        "{{\"db\":0,\"key\":\"s\",\"type\":\"set\",\"value\":[{}]}}\n",
        names().collect::<Vec<_>>().join(",")
    );
    let fields = names().take(1100).map(|name| name + ":\"v\"").collect::<Vec<_>>().join(",");
    let last = format!("\"{:01000}\"", 1099);
    let hash = format!(
        "{{\"db\":0,\"key\":\"h\",\"type\":\"hash\",\"value\":{{{fields}}},\"field_expires_at_ms\":{{{last}:4102444800000}}}}\n"
    );
    let short = "{\"db\":0,\"key\":\"k\",\"type\":\"string\",\"value\":\"v\"}\n";
    let lines = [short, &set, &hash].concat();
    assert!(round_trip(&lines, &[]) == lines);
    let repeated = [short, &set.replace("4199\"", "0007\"")].concat();
    import(repeated, &["--target", "rdb-9"])
        .exits_with(1)
        .stderr_has("line 2, key `s`: `000")
        .stderr_has("appears twice");
}
