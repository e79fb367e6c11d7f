use serde_json::json;
use snapdict::Timestamp;
use snapdict::rdb::{Consumer, Group, Key, ModuleId, OwnedValue, Pending, StreamId, StreamState};

use crate::crafted::{field, file, key, rdb, string, words};
use crate::support::{Outcome, fixture, run_with_stdin, snapdict};

fn diff(before: &[u8], after: &[u8], options: &[&str]) -> Outcome {
    let before = file(before);
    run_with_stdin([&["diff", before.path().to_str().unwrap(), "-"], options].concat(), after)
}

fn differ(before: OwnedValue, after: OwnedValue) -> bool {
    let [before, after] = [before, after].map(|value| rdb("rdb-14", [(key("k"), value)]));
    diff(&before, &after, &["--json"]).json()["equal"] == false
}

#[test]
fn versions_and_encodings_make_no_difference() {
    for (a, b) in [("redis-6.2", "valkey-8.1"), ("redis-7.0", "redis-6.2"), ("redis-7.4", "valkey-9.1")] {
        let [a, b] = [a, b].map(|server| fixture(&format!("{server}.rdb")));
        snapdict!("diff", a, b, "--type", "string,list,set,zset,hash").success().stdout_has("No differences");
    }
}

#[test]
fn each_kind_of_change_is_named() {
    let at = |name, millis| key(name).expiring(Some(Timestamp::from_millis(millis)));
    let hash = |deadline| OwnedValue::Hash(vec![field("f", "v", deadline)]);
    let before = rdb(
        "rdb-12",
        [
            (key("same"), string("1")),
            (key("moved\x1b"), string("1")),
            (key("type"), OwnedValue::List(words("a"))),
            (key("both"), string("1")),
            (key("field"), hash(None)),
        ],
    );
    let after = rdb(
        "rdb-80",
        [
            (key("field"), hash(Some(9))),
            (at("both", 1000), string("2")),
            (Key::new(3, b"moved\x1b"), string("1")),
            (key("type"), OwnedValue::Set(words("a"))),
            (key("same"), string("1")),
        ],
    );
    diff(&before, &after, &[]).exits_with(1).stdout_is(
        "~ db 0  both  (value, expiry none -> 1970-01-01T00:00:01Z)\n\
         ~ db 0  field  (field expiry)\n\
         - db 0  moved\\x1b  (string)\n\
         ~ db 0  type  (type list -> set)\n\
         + db 3  moved\\x1b  (string)\n\
         Keys: 1 added, 1 removed, 3 changed, 1 the same\n",
    );
    let report = diff(&before, &after, &["--json"]).exits_with(1).json();
    assert_eq!(report["added"], json!([{"db": 3, "key": "moved\x1b", "type": "string"}]));
    assert_eq!(report["changed"][0]["changes"], json!(["value", "expiry"]));
    assert_eq!(report["changed"][0]["after"], json!({"type": "string", "expires_at_ms": 1000}));
}

#[test]
fn order_counts_only_where_the_type_has_one() {
    use OwnedValue::{Hash, List, Set, SortedSet};
    let scored = |members, scores: [f64; 2]| SortedSet(words(members).into_iter().zip(scores).collect());
    let hash = |pairs: [(&str, &str); 2]| Hash(pairs.map(|(name, value)| field(name, value, None)).into());
    assert!(differ(List(words("a b")), List(words("b a"))));
    assert!(differ(List(words("ab c")), List(words("a bc"))));
    assert!(!differ(Set(words("a b")), Set(words("b a"))));
    assert!(!differ(scored("a b", [0.0, 2.0]), scored("b a", [2.0, -0.0])));
    assert!(differ(scored("a b", [1.0, 2.0]), scored("a b", [2.0, 1.0])));
    assert!(!differ(hash([("a", "1"), ("b", "2")]), hash([("b", "2"), ("a", "1")])));
    assert!(differ(hash([("a", "1"), ("b", "2")]), hash([("a", "2"), ("b", "1")])));
}

#[test]
fn a_streams_bookkeeping_is_no_difference_but_its_groups_are() {
    let stream = |change: fn(&mut StreamState)| {
        let mut state = StreamState::default();
        let mut group = Group::default();
        let mut pending = Pending::default();
        pending.id = StreamId::new(1, 0);
        pending.consumer = Some(0);
        group.pending = vec![pending];
        group.consumers = vec![Consumer::default()];
        state.groups.push(group);
        change(&mut state);
        OwnedValue::Stream {
            entries: vec![(pending.id, vec![("a".into(), "1".into())])],
            state: state.into(),
        }
    };
    let bookkeeping: [fn(&mut StreamState); 3] = [
        |state| (state.entries_added, state.groups[0].entries_read) = (9, Some(1)),
        |state| state.groups[0].consumers[0].active_at = Some(Timestamp::from_millis(5)),
        |state| state.idempotency.duplicates_seen = 2,
    ];
    let data: [fn(&mut StreamState); 6] = [
        |state| state.last_id = StreamId::MAX,
        |state| state.groups[0].last_delivered = StreamId::MAX,
        |state| state.groups[0].pending[0].deliveries = 4,
        |state| state.groups[0].pending[0].consumer = None,
        |state| state.groups[0].consumers[0].name = "other".into(),
        |state| state.idempotency.max_ids = 7,
    ];
    assert_eq!(bookkeeping.map(|change| differ(stream(|_| ()), stream(change))), [false; 3]);
    assert_eq!(data.map(|change| differ(stream(|_| ()), stream(change))), [true; 6]);
}

#[test]
fn module_values_compare_without_their_compression() {
    let module = |data: &[u8]| OwnedValue::Module { id: ModuleId::from_bits(1), data: data.to_vec() };
    assert!(!differ(module(b"\x05\x04aaaa\x00"), module(b"\x05\xc3\x04\x04\x00a\x20\x00\x00")));
    assert!(differ(module(b"\x05\x04aaaa\x00"), module(b"\x05\x04aaab\x00")));
}

#[test]
fn function_libraries_are_compared_unless_keys_are_filtered() {
    let with = |code: &[u8]| [b"REDIS0010\xf5\x10#!lua name=lib\n", code, b"\xff\0\0\0\0\0\0\0\0"].concat();
    diff(&with(b"1"), &with(b"1"), &[]).success();
    diff(&with(b"1"), &with(b"2"), &[]).exits_with(1).stdout_has("~ function library  lib");
    diff(&with(b"1"), &rdb("rdb-9", []), &[]).exits_with(1).stdout_has("- function library  lib");
    diff(&with(b"1"), &with(b"2"), &["--db", "0"]).success();
}

#[test]
fn a_repeated_key_is_damage_on_either_side() {
    let [none, once, twice] = [0, 1, 2].map(|count| rdb("rdb-9", vec![(key("k"), string("v")); count]));
    for (before, after) in [(&twice, &once), (&once, &twice), (&none, &twice)] {
        diff(before, after, &[]).exits_with(1).stderr_has("key `k`: the key appears twice").stdout_is("");
    }
    snapdict!("diff", "-", "-").exits_with(2);
}

#[test]
fn details_show_what_changed_inside_each_type() {
    let long = |middle: &str| format!("{}{middle}{}", "a".repeat(300), "z".repeat(300));
    let side = |values: [serde_json::Value; 8]| {
        let kinds = ["hash", "set", "zset", "list", "string", "string", "string", "stream"];
        let line = |(n, value): (usize, _)| {
            json!({"key": format!("k{n}"), "type": kinds[n], "value": value}).to_string() + "\n"
        };
        crate::crafted::imported(&values.into_iter().enumerate().map(line).collect::<String>())
    };
    let entry = |id: &str| json!({"id": id, "fields": {"n": id}});
    let before = side([
        json!({"same": "1", "email": "a@x", "gone": "x", "long": long("old")}),
        json!(["a", "b"]),
        json!([{"member": "ada", "score": 1}]),
        json!(["1", "2", "3", "4", "5", "6"]),
        json!("old"),
        json!(long("ab-------------cd")),
        json!(long("")),
        json!({"entries": [entry("1-0")]}),
    ]);
    let after = side([
        json!({"new": "\u{1b}", "email": "b@x", "same": "1", "long": long("new")}),
        json!(["c", "a"]),
        json!([{"member": "ada", "score": 2.5}]),
        json!(["3", "4", "x", "6", "7"]),
        json!("new"),
        json!(long("AB-------------cD")),
        json!(long("more")),
        json!({"entries": [entry("1-0"), entry("2-0")]}),
    ]);
    let excerpt = |middle| format!("{}{middle}{}", "a".repeat(20), "z".repeat(177));
    let expected = format!(
        r#"~ db 0  k0  (value)
    ~ field email  `a@x` -> `b@x`
    - field gone  `x`
    ~ field long  `{}` -> `{}`  (excerpt)
    + field new  `\x1b`
~ db 0  k1  (value)
    - member b
    + member c
~ db 0  k2  (value)
    ~ member ada  `1` -> `2.5`
~ db 0  k3  (value)
    - elements 0-1  `["1", "2"]`
    ~ elements 4  `["5"]` -> `["x"]`
    + elements 4  `["7"]`
~ db 0  k4  (value)
    ~ value  `old` -> `new`
~ db 0  k5  (value)
    ~ bytes 300-301  `ab` -> `AB`
    ~ bytes 316  `d` -> `D`
~ db 0  k6  (value)
    + bytes 300-303  `more`
~ db 0  k7  (value)
    + entry 2-0  `["n", "2-0"]`
    ~ last ID  `1-0` -> `2-0`
Keys: 0 added, 0 removed, 8 changed, 0 the same
"#,
        excerpt("old"),
        excerpt("new")
    );
    snapdict!("diff", before.path(), after.path(), "--detail").exits_with(1).stdout_is(expected);
    let piped = ["diff", "-", after.path().to_str().unwrap(), "--detail=1", "--json"];
    let hash = &crate::support::run_with_stdin(piped, std::fs::read(&before).unwrap()).json()["changed"][0];
    assert_eq!(
        hash["details"],
        json!([{"part": "field", "name": "email", "before": "a@x", "after": "b@x", "excerpt": false}])
    );
    assert_eq!(hash["more_details"], 3);
}

#[test]
fn a_long_diff_ends_with_totals_by_prefix() {
    let side = |users: std::ops::Range<u32>, value: &str| {
        let names = users.map(|n| format!("user:{n}:cart")).chain((0..5).map(|n| format!("job:{n}")));
        crate::crafted::imported(
            &names.map(|name| json!({"key": name, "value": value}).to_string() + "\n").collect::<String>(),
        )
    };
    let before = side(0..20, "old");
    let after = side(2..23, "new");
    snapdict!("diff", before.path(), after.path()).stdout_has(
        "
    Added    Removed    Changed  Prefix
        3          2         18  user:*:cart
        0          0          5  job:*

Keys: 3 added",
    );
    let totals = &snapdict!("diff", before.path(), after.path(), "--json").json()["prefixes"];
    assert_eq!(totals[1], json!({"prefix": "job:*", "added": 0, "removed": 0, "changed": 5}));
}
