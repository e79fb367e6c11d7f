//! Reading a log up to a time or a position.

use super::*;

const HISTORY: &str = "@10; SET k a; @20; MULTI; SET k b; @30; SET fresh 1; EXEC; @40; FLUSHALL; SET late 1";

fn until(scratch: &Scratch, point: &str) -> Outcome {
    snapdict!("export", scratch.log(), "--until", point)
}

#[test]
fn a_time_takes_its_whole_second_and_whole_transactions() {
    let scratch = Scratch::with_log(commands(HISTORY));
    for (time, expected) in [
        ("00", "gone=1 k=old"),
        ("09.999", "gone=1 k=old"),
        ("10", "gone=1 k=a"),
        ("20", "fresh=1 gone=1 k=b"),
        ("39", "fresh=1 gone=1 k=b"),
        ("59", "late=1"),
    ] {
        assert_eq!(
            exported(until(&scratch, &format!("2026-03-01T12:00:{time}Z")).no_stderr()),
            expected,
            "{time}"
        );
    }
    let changes =
        snapdict!("diff", scratch.log(), scratch.log(), "--until", "2026-03-01T12:00:39Z", "--json");
    assert_eq!(changes.exits_with(1).json()["removed"].as_array().unwrap().len(), 3);
}

#[test]
fn each_listed_position_gives_the_state_before_its_commit() {
    let scratch = Scratch::with_log(commands(HISTORY));
    let listed = snapdict!("log", scratch.log(), "--json").success().json_lines();
    let states: Vec<_> =
        listed.iter().map(|line| exported(until(&scratch, line["position"].as_str().unwrap()))).collect();
    assert_eq!(states, ["gone=1 k=old", "gone=1 k=a", "gone=1 k=a", "fresh=1 gone=1 k=b", ""]);
}

#[test]
fn a_point_that_is_not_in_the_log_is_an_error_that_says_why() {
    let scratch = Scratch::with_log(commands(HISTORY));
    for (point, why) in [
        ("2026-03-01T11:59:59Z", "The earliest is --until 2026-03-01T12:00:00Z"),
        ("appendonly.aof.7.incr.aof:0", "may have been rewritten"),
        (&format!("{INCREMENT}:9999"), "past the file's end"),
        (&format!("{BASE}:20"), "inside the snapshot"),
    ] {
        until(&scratch, point).exits_with(1).stdout_is("").stderr_has(why);
    }
    until(&Scratch::with_log(commands("SET k a")), "2027-01-01").exits_with(1).stderr_has("no timestamps");
    let bare = scratch.file("bare.aof", commands(HISTORY));
    snapdict!("check", bare, "--until", "2026-03-01T12:00:05Z").exits_with(1).stderr_has("12:00:10Z");
    let file = scratch.file("dump.rdb", snapshot());
    snapdict!("check", file, "--until", "2027-01-01").exits_with(1).stderr_has("not a log");
    snapdict!("exec", "--until", "2027-01-01", file, "SET", "a", "b").exits_with(1).stderr_has("not a log");

    let before = scratch.files();
    snapdict!("exec", "--until", "2026-03-01T12:00:10Z", scratch.log(), "SET", "a", "b").exits_with(2);
    assert_eq!(scratch.files(), before);
}

#[test]
fn commands_before_the_first_timestamp_are_taken_with_a_warning() {
    let scratch = Scratch::with_log(commands("SET k a; @10; SET k b"));
    assert_eq!(exported(until(&scratch, "2026-03-01T12:00:05Z").stderr_has("first timestamp")), "gone=1 k=a");
}

#[test]
fn the_clock_stands_at_the_time_unless_it_is_set() {
    let deadline = (NOON + 60) * 1000;
    let scratch = Scratch::with_log(commands(&format!("@10; FLUSHALL; SET k v PXAT {deadline}; @90; DEL k")));
    let (log, time) = (scratch.log(), "2026-03-01T12:00:20Z");
    snapdict!("exec", "--until", time, log, "TTL", "k").success().stdout_is("40\n");
    snapdict!("exec", "--until", time, "--now", "2026-03-01T12:00:50Z", log, "TTL", "k")
        .success()
        .stdout_is("10\n");
    assert_eq!(exported(snapdict!("export", log, "--until", time, "--expired", "drop")), "k=v");
    assert_eq!(
        exported(snapdict!("export", log, "--until", time, "--expired", "drop", "--now", "2026-04-01")),
        ""
    );
    let out = scratch.path("out.rdb");
    snapdict!("convert", log, "-o", out, "--until", time, "--expired", "shift", "--now", "2026-04-01")
        .success();
    snapdict!("exec", "--now", "2026-04-01", out, "TTL", "k").success().stdout_is("40\n");
}

#[test]
fn damage_past_the_point_does_not_matter() {
    let sound = commands("@10; SET k a; @20; SET k b");
    let scratch = Scratch::with_log([&sound[..], b"noise", &commands("SET k c; SET k d")].concat());
    snapdict!("check", scratch.log()).exits_with(1).stderr_has(&format!("byte {}", sound.len()));
    assert_eq!(exported(until(&scratch, &format!("{INCREMENT}:{}", sound.len()))), "gone=1 k=b");
    assert_eq!(exported(until(&scratch, "2026-03-01T12:00:15Z")), "gone=1 k=a");
}
