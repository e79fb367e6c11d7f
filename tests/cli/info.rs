use serde_json::json;
use snapdict::Timestamp;

use crate::crafted::{key, rdb, string};
use crate::support::{SERVERS, expected_contents, fixture, run_with_stdin, snapdict};

#[test]
fn counts_agree_with_the_server() {
    for server in SERVERS {
        let expected = expected_contents(server);
        let keys = expected["keys"].as_array().unwrap();
        let info = snapdict!("info", fixture(&format!("{server}.rdb")), "--json").success().json();
        assert_eq!((&info["rdb_version"], &info["keys"]), (&expected["rdb_version"], &json!(keys.len())));
        let writer =
            format!("{}-{}", info["writer"].as_str().unwrap(), info["writer_version"].as_str().unwrap());
        assert!(writer.to_lowercase().starts_with(server), "{writer}");
        assert_eq!(
            info["functions"].as_array().unwrap().len(),
            expected["functions"].as_array().unwrap().len()
        );
        for database in info["databases"].as_array().unwrap() {
            let own = || keys.iter().filter(|key| key["db"] == database["db"]);
            assert_eq!(database["expiring"], own().filter(|key| key.get("expires_at_ms").is_some()).count());
            for (kind, count) in database["types"].as_object().unwrap() {
                assert_eq!(*count, own().filter(|key| key["type"] == *kind).count());
            }
        }
    }
}

#[test]
fn modules_are_listed() {
    snapdict!("info", fixture("redis-7.4-modules.rdb"))
        .success()
        .stdout_has("ReJSON-RL (1 key")
        .stdout_has("state)");
}

#[test]
fn our_own_files_name_snapdict_and_their_target() {
    let expiring = key("old").expiring(Some(Timestamp::from_millis(5000)));
    let bytes = rdb("valkey-8.1", [(expiring, string("1")), (key("new"), string("2"))]);
    run_with_stdin(["info", "-"], &bytes)
        .success()
        .stdout_has(concat!("snapdict ", env!("CARGO_PKG_VERSION"), ", for valkey-8.1"))
        .stdout_has("db  keys  expiring  expired  string\n 0     2         1        1       2\n");
    let info =
        run_with_stdin(["info", "-", "--json", "--match", "o*", "--now", "1"], &bytes).success().json();
    assert_eq!(
        info["databases"],
        json!([{"db": 0, "keys": 1, "expiring": 1, "expired": 0, "types": {"string": 1}}])
    );
}
