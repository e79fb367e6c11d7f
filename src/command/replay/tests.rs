//! The forms that only a log holds, where no server is needed to judge them.

use crate::command::{Engine, Reply, Session, key_names, split_line};
use crate::{Store, Timestamp, key_slot};

struct Replayer(Engine, Session);

impl Replayer {
    fn new() -> Self {
        let mut store = Store::new();
        store.set_clock(Timestamp::from_millis(0));
        Self(Engine::new(store), Session::replaying())
    }

    fn run(&mut self, line: &str) -> Reply {
        self.0.execute(&mut self.1, &split_line(line.as_bytes()).unwrap())
    }

    #[track_caller]
    fn run_all(&mut self, lines: &str) {
        for line in lines.split(';') {
            let reply = self.run(line);
            assert!(!reply.has_error(), "{line}: {reply:?}");
        }
    }
}

#[test]
fn what_cannot_be_replayed_is_told_from_a_refusal() {
    let mut replayer = Replayer::new();
    replayer.run_all("SADD set a b; GEOADD places 1 1 a 1 1 b 2 2 c; PFADD hll a; APPEND hll x");
    let before = replayer.0.store().changes();
    for line in [
        "EVAL 'return 1' 0",
        "EVALSHA abc 1 key",
        "VADD vectors VALUES 1 1 a",
        "JSON.SET key . 1",
        "XGROUP NEWER stream",
        "CLUSTER RESET",
        "SPOP set",
        "XADD stream * a b",
        "XTRIM stream MAXLEN ~ 1",
        "GEORADIUS places 1 1 900 km COUNT 2 ANY STORE near",
        "GEOSEARCHSTORE near places FROMLONLAT 0 0 BYRADIUS 900 km COUNT 1",
        "GEOSEARCHSTORE near places BYPOLYGON 3 0 80 120 80 -120 80",
        "SETRANGE long 536870920 x",
        "SETBIT long 4294967296 1",
        "PFADD hll b",
    ] {
        assert!(replayer.run(line).unreplayable().is_some(), "{line}");
    }
    for line in ["LPUSH set a", "SELECT 99", "SET key", "SET key value NEWER"] {
        let reply = replayer.run(line);
        assert!(reply.has_error() && reply.unreplayable().is_none(), "{line}");
    }
    replayer.run_all(
        "PING; REPLCONF GETACK *; PUBLISH a b; SPUBLISH a b; SCRIPT FLUSH; CLUSTER SETSLOT 1 STABLE",
    );
    replayer.run_all("CLUSTER SYNCSLOTS CONF a b; XADD stream IDMP producer 1 MAXLEN ~ 0 * a b");
    assert_eq!(replayer.0.store().changes(), before);

    replayer.run_all("MULTI; JSON.SET key . 1; SET key value");
    let Reply::Array(replies) = replayer.run("EXEC") else { panic!("the transaction was discarded") };
    assert!(replies[0].unreplayable().is_some() && replies[1] == Reply::OK);
}

#[test]
fn no_client_can_send_what_only_a_log_holds() {
    let mut engine = Engine::new(Store::new());
    for line in [
        "DELEX a",
        "PFDEBUG TODENSE a",
        "TRIMSLOTS RANGES 1 0 16383",
        "SET a b IFNE c",
        "BITOP ONE a b",
        "XTRIM a MAXLEN = 1 LIMIT 1",
        "XTRIM a MAXLEN 1 ACKED",
        "XADD a IDMP p 1 1 a b",
        "HSETEX a FIELDS 1 f v KEEPTTL",
    ] {
        let reply = engine.execute(&mut Session::new(), &split_line(line.as_bytes()).unwrap());
        assert!(reply.has_error() && reply.unreplayable().is_none(), "{line}");
    }
}

#[test]
fn slots_that_were_given_away_lose_their_keys() {
    let mut replayer = Replayer::new();
    replayer.run_all("MSET a 1 b 2 c 3 d 4; SELECT 2; SET {a}x 1");
    let [a, b, c] = ["a", "b", "c"].map(key_slot);
    replayer.run_all(&format!("CLUSTER FLUSHSLOT {a} ASYNC; TRIMSLOTS RANGES 2 0 {b} {c} {c}"));
    let left: Vec<_> = replayer.0.store().databases().flat_map(|(_, db)| db.keys("*")).collect();
    assert_eq!(left, [b"d"]);
    assert!(replayer.run("TRIMSLOTS RANGES 1 0 16384").has_error());
}

#[test]
fn a_claim_keeps_its_logged_time_whatever_the_clock_shows() {
    let mut replayer = Replayer::new();
    replayer.run_all("XADD s IDMP p i 1 a b; XCFGSET s IDMP-DURATION 5; XGROUP CREATE s g 0");
    replayer.run_all("XCLAIM s g c 0 1 TIME 5000 RETRYCOUNT 3 FORCE JUSTID LASTID 1");
    let group = replayer.0.store().db(0).stream("s").unwrap().group("g").unwrap();
    assert_eq!(
        [group.pending[0].delivered_at, group.consumers[0].seen_at],
        [Timestamp::from_millis(5000); 2]
    );
    assert_eq!(replayer.1.replay.unwrap().idempotency_dropped, 2);
}

#[test]
fn key_names_cover_what_only_a_log_holds() {
    for (line, expected) in [
        ("RESTORE-ASKING a 0 payload", Some("a")),
        ("pfdebug todense a", Some("a")),
        ("EVAL script 2 a b c", Some("a b")),
        ("EVAL script 0", Some("")),
        ("MSETEX 2 a 1 b 2 PXAT 5", Some("a b")),
        ("FLUSHALL", Some("")),
        ("EVAL script 3 a", None),
        ("JSON.SET a . 1", None),
        ("", None),
    ] {
        let words: Vec<_> = line.split_whitespace().map(str::as_bytes).collect();
        assert_eq!(key_names(&words).map(|names| names.join(&b' ')), expected.map(Into::into), "{line}");
    }
}
