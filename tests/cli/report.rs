use std::fs;

use serde_json::{Value, json};
use snapdict::Timestamp;

use crate::convert::many_keys;
use crate::crafted::{WITH_EMPTY_SET, file, key, rdb, string, with_flipped_byte};
use crate::support::{SERVERS, expected_contents, fixture, snapdict};

fn column<'v>(rows: &'v Value, name: &str) -> Vec<&'v Value> {
    rows.as_array().unwrap().iter().map(|row| &row[name]).collect()
}

fn sum(rows: &Value, name: &str) -> u64 {
    column(rows, name).iter().map(|count| count.as_u64().unwrap()).sum()
}

#[test]
fn every_breakdown_adds_up_to_what_the_server_held() {
    for server in SERVERS {
        let report = snapdict!("report", fixture(&format!("{server}.rdb")), "--json").success().json();
        let held = &expected_contents(server)["keys"];
        assert_eq!((&report["target"], &report["keys"]), (&json!(server), &json!(column(held, "key").len())));
        for row in report["types"].as_array().unwrap() {
            assert_eq!(
                row["keys"],
                column(held, "type").iter().filter(|kind| ***kind == row["type"]).count()
            );
        }
        for rows in ["databases", "types", "encodings", "expiry", "prefixes"] {
            assert_eq!(report["keys"], sum(&report[rows], "keys"), "{rows}");
            assert_eq!(
                report["memory_bytes"],
                sum(&report[rows], "memory_bytes") + report["overhead_bytes"].as_u64().unwrap()
            );
        }
    }
}

#[test]
fn prefixes_fold_ids_and_deadlines_fall_into_spans() {
    let at = |seconds: i64| Some(Timestamp::from_millis(1_800_000_000_000 + 1000 * seconds));
    let keys =
        [("user:17:cart", None), ("user:18:cart", at(-1)), ("user:18:name", at(3600)), ("motd", at(3601))];
    let dump = file(rdb("rdb-9", keys.map(|(name, at)| (key(name).expiring(at), string("v")))));
    let report = snapdict!("report", dump.path(), "--json", "--now", "1800000000").success().json();
    assert_eq!(column(&report["prefixes"], "prefix"), ["user:*:", "motd"]);
    let children = &report["prefixes"][0]["children"];
    assert_eq!(column(children, "prefix"), ["user:*:cart", "user:*:name"]);
    assert_eq!(column(children, "keys"), [2, 1]);
    assert_eq!(column(&report["expiry"], "keys"), [1, 1, 0, 1, 1, 0, 0, 0, 0]);
    snapdict!("report", dump.path(), "--no-expiry")
        .success()
        .stdout_has("Keys     1,")
        .stdout_has("user:*:cart");
}

#[test]
fn hottest_and_idlest_keys_show_where_the_file_records_them() {
    let report = |name| snapdict!("report", fixture(name), "--json", "--top", "1").success().json();
    let lfu = report("redis-7.4-lfu.rdb");
    let lru = report("redis-7.4-lru.rdb");
    assert_eq!((column(&lfu["hottest"], "key"), &lfu["idlest"]), (vec![&json!("hot")], &json!([])));
    assert_eq!((column(&lru["idlest"], "key"), &lru["hottest"]), (vec![&json!("cold")], &json!([])));
}

#[test]
fn several_files_add_up_the_same_on_any_threads() {
    let many = many_keys();
    let few = file(WITH_EMPTY_SET);
    let report = |threads| {
        snapdict!("report", few.path(), many.path(), "--json", "--now=0", "--threads", threads)
            .success()
            .json()
    };
    let single = report("1");
    assert_eq!(single, report("4"));
    assert_eq!(column(&single["files"], "keys"), [1, 12_000]);
    assert_eq!(
        (&single["biggest"][0]["key"], &single["biggest"][0]["file"]),
        (&json!("item:c:5000"), &json!(1))
    );
}

#[test]
fn names_stay_text_in_the_page_and_on_a_terminal() {
    let names = ["</script><img src=x onerror=alert(1)>", "<!-- scripts -->", "\x1b[2J"];
    let dump = file(rdb("rdb-9", names.map(|name| (key(name), string("v")))));
    let page = file("");
    let printed = snapdict!("report", dump.path(), "--html", page.path()).success().stdout_has(r"\x1b[2J");
    assert!(!printed.stdout.contains(&0x1b));
    let page = fs::read_to_string(&page).unwrap();
    assert!(
        !page.contains("<img")
            && !page.contains("<!--")
            && !page.contains("http:")
            && !page.contains("https:")
    );
    let data = page.split_once("application/json\">").unwrap().1.split_once("</script>").unwrap().0;
    assert_eq!(serde_json::from_str::<Value>(data).unwrap()["biggest"][0]["key"], names[0]);
}

#[test]
fn a_damaged_file_gets_no_report() {
    let damaged = file(with_flipped_byte());
    let page = file("precious");
    snapdict!("report", damaged.path(), "--html", page.path())
        .exits_with(1)
        .stderr_has("checksum")
        .stdout_is("");
    snapdict!("report", page.path(), "--html", page.path()).exits_with(2);
    assert_eq!(fs::read(&page).unwrap(), b"precious");
}

#[test]
fn prefix_rows_go_by_weight_at_any_depth() {
    let word =
        |n: usize| format!("{}{}", char::from(b'g' + (n / 10) as u8), char::from(b'g' + (n % 10) as u8));
    let heavy = (0..30).map(|n| (format!("top{}", word(n)), 10_000));
    let light = (0..100).map(|n| (format!("stat:{}:{}", word(n / 10), word(n % 10)), 10));
    let keys: Vec<_> = heavy.chain(light).collect();
    let input = crate::crafted::rdb(
        "rdb-9",
        keys.iter().map(|(name, len)| (crate::crafted::key(name), crate::crafted::string("x".repeat(*len)))),
    );
    let text = crate::support::run_with_stdin(["report", "-", "--top", "0"], input).success().text();
    let rows = |part: &str| text.lines().filter(|line| line.contains(part)).count();
    assert_eq!((rows("  top"), rows("stat:")), (30, 10), "{text}");
}
