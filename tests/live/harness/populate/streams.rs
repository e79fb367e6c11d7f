//! Streams, their consumer groups and their producers.

use redis::Connection;

use super::YEAR_2100_MS;
use crate::harness::call;

pub fn entries(connection: &mut Connection) {
    call!(*connection, "XGROUP", "CREATE", "stream:empty", "gone", "$", "MKSTREAM");
    call!(*connection, "XGROUP", "DESTROY", "stream:empty", "gone");
    call!(*connection, "XADD", "stream:emptied", "MAXLEN", 0, "7-7", "a", 1);

    let key = "stream:small";
    call!(*connection, "XADD", key, "5-9", "a", 1, "b", "two");
    call!(*connection, "XADD", key, "6-0", "a", "", "b", b"\x00\xff");
    call!(*connection, "XADD", key, "6-1", "other", "fields");
    call!(*connection, "XADD", key, "7-0", "same", 1, "same", 2);
    call!(*connection, "XADD", key, format!("{0}-{0}", u64::MAX - 1), "b", 2, "a", 1);

    for n in 1..=350 {
        call!(*connection, "XADD", "stream:large", format!("{n}-{}", n % 3), "n", n);
    }
    // The first entry, the first of the second node, one in the middle, and the last.
    call!(*connection, "XDEL", "stream:large", "1-1", "101-2", "150-0", "350-2");
}

pub fn groups(connection: &mut Connection) {
    let key = "stream:groups";
    for n in 1..=6 {
        call!(*connection, "XADD", key, format!("{n}-0"), "job", n);
    }
    call!(*connection, "XGROUP", "CREATE", key, "unread", 0);
    call!(*connection, "XGROUP", "CREATE", key, "caught-up", "$");
    call!(*connection, "XGROUP", "CREATE", key, "workers", 0);
    call!(*connection, "XGROUP", "CREATECONSUMER", key, "workers", "idle");
    call!(*connection, "XREADGROUP", "GROUP", "workers", "first", "COUNT", 5, "STREAMS", key, ">");
    call!(*connection, "XACK", key, "workers", "1-0");
    // Claiming fixes the delivery times, which would otherwise be the time of the run.
    for (n, owner) in (2_i64..).zip(["first", "second", "first", "second"]) {
        let time = 1_700_000_000_000 + n;
        call!(
            *connection,
            "XCLAIM",
            key,
            "workers",
            owner,
            0,
            format!("{n}-0"),
            "TIME",
            time,
            "RETRYCOUNT",
            n
        );
    }
    call!(*connection, "XDEL", key, "3-0");
}

pub fn idempotent_producers(connection: &mut Connection) {
    let key = "stream:idmp";
    // IDMP needs generated IDs. After an ID in the future they are predictable, and never age out.
    call!(*connection, "XADD", key, format!("{YEAR_2100_MS}-0"), "n", 0);
    call!(*connection, "XCFGSET", key, "IDMP-DURATION", 86_400, "IDMP-MAXSIZE", 50);
    for (producer, id) in [("p1", "a"), ("p1", "b"), ("p2", "a"), ("p1", "a")] {
        call!(*connection, "XADD", key, "IDMP", producer, id, "*", "from", producer);
    }
}
