use std::io::{BufRead, BufReader};
use std::process::Stdio;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use snapdict::Timestamp;
use snapdict::rdb::{Key, OwnedValue};

use crate::crafted::{field, file, key, rdb, string, with_flipped_byte, words};
use crate::support::{SERVERS, command, expected_contents, fixture, run_with_stdin, snapdict};

fn export(bytes: &[u8], options: &[&str]) -> crate::support::Outcome {
    run_with_stdin([&["export", "-"], options].concat(), bytes)
}

/// The fixtures spell binary in hex, and an export in base64.
fn respelled(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(respelled).collect(),
        Value::Object(members) => match members.get("hex").and_then(Value::as_str) {
            Some(hex) => {
                let bytes =
                    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
                json!({"base64": STANDARD.encode(bytes.collect::<Vec<_>>())})
            }
            None => members.iter().map(|(name, value)| (name.clone(), respelled(value))).collect(),
        },
        other => other.clone(),
    }
}

/// The elements of a list, or the pairs of an object, in an order that compares.
fn unordered(value: &Value) -> Vec<String> {
    let mut items: Vec<_> = match value {
        Value::Object(members) => members.iter().map(|pair| json!(pair).to_string()).collect(),
        other => other.as_array().into_iter().flatten().map(Value::to_string).collect(),
    };
    items.sort();
    items
}

#[test]
fn json_lines_hold_what_the_server_reported() {
    for server in SERVERS {
        let expected = respelled(&expected_contents(server));
        let lines = snapdict!("export", fixture(&format!("{server}.rdb"))).success().no_stderr().json_lines();
        let (functions, keys): (Vec<_>, Vec<_>) = lines.iter().partition(|line| line["type"] == "function");
        let sources: Value = functions.iter().map(|line| line["value"].clone()).collect();
        assert_eq!(unordered(&sources), unordered(&expected["functions"]));
        assert_eq!(keys.len(), expected["keys"].as_array().unwrap().len());
        for wanted in expected["keys"].as_array().unwrap() {
            let line =
                keys.iter().find(|line| line["db"] == wanted["db"] && line["key"] == wanted["key"]).unwrap();
            assert_eq!((&line["type"], &line["expires_at_ms"]), (&wanted["type"], &wanted["expires_at_ms"]));
            assert_eq!(unordered(&line["field_expires_at_ms"]), unordered(&wanted["field_expiries"]));
            assert_same_value(wanted["type"].as_str().unwrap(), &line["value"], &wanted["value"]);
        }
    }
}

fn assert_same_value(kind: &str, ours: &Value, theirs: &Value) {
    let each = |list: &Value, convert: &dyn Fn(&Value) -> Value| -> Value {
        list.as_array().unwrap().iter().map(convert).collect()
    };
    let score = |score: &Value| score.to_string().trim_matches('"').parse::<f64>().unwrap().to_bits();
    match kind {
        "set" | "hash" => assert_eq!(unordered(ours), unordered(theirs)),
        "zset" => assert_eq!(
            unordered(&each(ours, &|scored| json!([scored["member"], score(&scored["score"])]))),
            unordered(&each(theirs, &|pair| json!([pair[0], score(&pair[1])])))
        ),
        "stream" => {
            assert_eq!(
                each(&ours["entries"], &|entry| json!([entry["id"], entry["fields"]])),
                theirs["entries"]
            );
            assert_eq!(ours["last_id"], theirs["last-generated-id"]);
            let pending = |entry: &Value| {
                json!([entry["id"], entry["consumer"], entry["delivered_at_ms"], entry["deliveries"]])
            };
            assert_eq!(
                each(&ours["groups"], &|group| json!([group["name"], each(&group["pending"], &pending)])),
                each(&theirs["groups"], &|group| json!([group["name"], group["pending"]]))
            );
        }
        _ => assert_eq!(ours, theirs),
    }
}

#[test]
fn output_is_the_same_at_any_thread_count_however_far_values_expand() {
    let names: Vec<_> = (0..60).map(|number| format!("key:{number}")).collect();
    let mut keys: Vec<_> = names.iter().map(|name| (key(name), string(vec![b'"'; 40_000]))).collect();
    let mut random = fastrand::Rng::with_seed(7);
    let mut fields: Vec<_> = (0..12)
        .map(|n| {
            field(
                n.to_string(),
                &std::iter::repeat_with(|| random.alphanumeric()).take(100_000).collect::<String>(),
                None,
            )
        })
        .collect();
    fields.push(field(b"\xff", "binary name", Some(5)));
    keys.insert(30, (Key::new(2, b"large"), OwnedValue::Hash(fields)));
    let bytes = rdb("rdb-12", keys);
    for format in ["jsonl", "resp"] {
        let [one, many] =
            ["1", "16"].map(|threads| export(&bytes, &["-f", format, "--threads", threads]).success());
        assert!(one.stdout == many.stdout && one.stdout.len() > 3_600_000);
    }
    let lines = export(&bytes, &["--threads", "16"]).json_lines();
    assert_eq!((lines.len(), &lines[30]["value"][12]), (61, &json!([{"base64": "/w=="}, "binary name"])));
}

#[test]
fn names_stay_text_in_a_spreadsheet() {
    let names: [&[u8]; 8] =
        [b"=1+1", b"a,\"b\"", b" @x", b"-1", b"'q", b"\t=2\r\n", b"\xff\\", "é".as_bytes()];
    let csv =
        export(&rdb("rdb-9", names.map(|name| (Key::new(0, name), string("v")))), &["-f", "csv"]).success();
    let rows = csv::Reader::from_reader(&csv.stdout[..]).into_records();
    let cells: Vec<_> = rows.map(|row| row.unwrap()[0].to_owned()).collect();
    assert_eq!(cells, ["'=1+1", "a,\"b\"", "' @x", "'-1", "''q", r"\t=2\r\n", r"\xff\\", "é"]);
}

#[test]
fn a_csv_row_describes_its_key() {
    let mut described = Key::new(3, b"user:1").expiring(Some(Timestamp::from_millis(9)));
    described.idle_seconds = Some(60);
    let bytes =
        rdb("redis-7.4", [(key("user:1"), string("hello")), (described, OwnedValue::Set(words("a b c")))]);
    let csv = export(&bytes, &["-f", "csv"]).success().text();
    let rows: Vec<_> = csv.lines().collect();
    assert_eq!(
        rows[0],
        "key,db,type,encoding,elements,size_bytes,memory_bytes,expires_at_ms,idle_seconds,frequency"
    );
    assert_eq!(rows[1], "\"user:1\",0,string,string,1,6,64,,,");
    assert!(rows[2].starts_with("\"user:1\",3,set,hashtable,3,7,") && rows[2].ends_with(",9,60,"), "{csv}");
}

#[test]
fn names_are_raw_in_a_pipe_unless_escaped() {
    let bytes = rdb("rdb-9", [(Key::new(0, b"a\nb\xff"), string("v"))]);
    export(&bytes, &["-f", "keys"]).success().stdout_is(b"a\nb\xff\n").stderr_has("--escape");
    export(&bytes, &["-f", "keys", "--escape"]).success().stdout_is("a\\nb\\xff\n").no_stderr();
}

#[test]
fn a_filtered_export_holds_only_keys_and_says_so() {
    let run = snapdict!("export", fixture("redis-7.4.rdb"), "--match", "user:1", "--db", "0").success();
    assert_eq!(run.stderr_has("function libraries").json()["key"], "user:1");
}

#[test]
fn expired_fields_follow_the_policy() {
    let bytes = rdb("rdb-12", [(key("k"), OwnedValue::Hash(vec![field("f", "v", Some(5))]))]);
    export(&bytes, &["--expired", "drop"]).success().stdout_is("");
    export(&bytes, &["--expired", "persist"])
        .stdout_is("{\"db\":0,\"key\":\"k\",\"type\":\"hash\",\"value\":{\"f\":\"v\"}}\n");
}

#[test]
fn large_keys_become_several_commands_with_absolute_deadlines() {
    let list = OwnedValue::List((0..2500).map(|number| number.to_string().into()).collect());
    let bytes = rdb("rdb-9", [(key("k").expiring(Some(Timestamp::from_millis(77))), list)]);
    let commands = export(&bytes, &["-f", "resp"]).success().text();
    assert_eq!(commands.matches("RPUSH").count(), 3);
    assert!(commands.ends_with("*3\r\n$9\r\nPEXPIREAT\r\n$1\r\nk\r\n$2\r\n77\r\n"));
}

#[test]
fn a_refused_loss_sends_no_commands_for_what_it_would_lose() {
    let bytes = rdb("rdb-12", [(key("k"), OwnedValue::Hash(vec![field("f", "v", Some(4_102_444_800_000))]))]);
    let options = ["-f", "resp", "--target", "valkey-8.1"];
    export(&bytes, &options)
        .exits_with(1)
        .stderr_has("hash field expiry")
        .stdout_is("*1\r\n$22\r\nSNAPDICT-EXPORT-FAILED\r\n");
    snapdict!("export", fixture("redis-7.4.rdb"), "-f", "resp", "--target", "valkey-8.1")
        .exits_with(1)
        .stdout_is("");
    export(&bytes, &[&options[..], &["--allow-loss"]].concat())
        .success()
        .stderr_has("lost")
        .stdout_has("HSET");
}

#[test]
fn a_failed_export_cannot_pass_for_a_whole_one() {
    let directory = tempfile::tempdir().unwrap();
    let damaged = file(with_flipped_byte());
    let out = directory.path().join("out");
    let partial = snapdict!("export", damaged.path()).exits_with(1).stdout;
    run_with_stdin(["import", "-", "-o", out.to_str().unwrap()], partial)
        .exits_with(1)
        .stderr_has("incomplete");
    snapdict!("export", damaged.path(), "-o", out).exits_with(1);
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn the_input_is_never_replaced_by_its_export() {
    let bytes = rdb("rdb-9", [(key("k"), string("v"))]);
    let input = file(&bytes);
    snapdict!("export", input.path(), "-o", input.path()).exits_with(2).stderr_has("is the input");
    assert_eq!(std::fs::read(input.path()).unwrap(), bytes);
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_blamed_on_the_output() {
    let run = snapdict!("export", fixture("redis-7.4.rdb"), "-o", "/dev/full").exits_with(2);
    assert!(run.stderr.starts_with("error: /dev/full: "), "{run}");
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let input = file(rdb("rdb-9", [(key("a"), string("v")), (key("b"), string(vec![b'x'; 3 << 20]))]));
    let mut child = command()
        .arg("export")
        .arg(input.path())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    assert!(BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap().contains("\"a\""));
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
}

#[test]
#[cfg(target_os = "linux")]
fn values_that_expand_past_the_memory_limit_are_exported_within_it() {
    // Each three bytes of LZF repeat a letter 264 times, so 1.2 MB of input is 105 MB of values.
    let packed = [&b"\x00a"[..], &b"\xe0\xff\x00".repeat(1000)].concat();
    let length = |length: usize| [&[0x80][..], &(length as u32).to_be_bytes()].concat();
    let value = [vec![0xc3], length(packed.len()), length(264_001), packed].concat();
    let keys = (0..400).flat_map(|number| [format!("\0\x03{number:03}").as_bytes(), &value].concat());
    let input = file([&b"REDIS0009"[..], &keys.collect::<Vec<_>>(), b"\xff\0\0\0\0\0\0\0\0"].concat());
    let script = r#"ulimit -d 65536 && "$0" export - --format resp --threads 8 < "$1" | wc -c"#;
    let mut shell = std::process::Command::new("sh");
    let output =
        shell.args(["-c", script, env!("CARGO_BIN_EXE_snapdict")]).arg(input.path()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert!(String::from_utf8_lossy(&output.stdout).trim().parse::<u64>().unwrap() > 400 * 264_001);
}

#[test]
fn raw_csv_leaves_text_unescaped_and_still_guards_formulas() {
    let names: [&[u8]; 4] = [br"App\Models\User", b"two\nlines", b"\t=\"1\"", b"\xff"];
    let input = rdb("rdb-9", names.map(|name| (snapdict::rdb::Key::new(0, name), string("v"))));
    let table = run_with_stdin(["export", "-", "-f", "csv", "--raw"], input).success().stdout;
    let cells: Vec<_> =
        csv::Reader::from_reader(&table[..]).records().map(|row| row.unwrap()[0].to_owned()).collect();
    assert_eq!(cells, [r"App\Models\User", "two\nlines", "'\t=\"1\"", r"\xff"]);
}

#[test]
fn a_name_that_promises_another_format_gets_a_warning() {
    let directory = tempfile::tempdir().unwrap();
    let out = directory.path().join("keys.csv");
    snapdict!("export", fixture("redis-7.4.rdb"), "-o", out)
        .success()
        .stderr_has("did you mean --format csv?");
    snapdict!("export", fixture("redis-7.4.rdb"), "-o", out, "-f", "jsonl").success().no_stderr();
}
