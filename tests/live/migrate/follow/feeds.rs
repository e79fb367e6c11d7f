//! Sources that tell of their changes in other ways, or not at all.

use super::*;

const NO_TRACKING: &str = "~* &* +@all -client|tracking";

#[test]
fn keyspace_events_stand_in_for_tracking() {
    for (seed, (release, flags)) in (50..).zip([(Release::Redis74, "AE"), (Release::Valkey91, "Kg$lshzxet")])
    {
        let (source, destination) = (tcp(release), tcp(release));
        source.run(&format!("CONFIG SET notify-keyspace-events {flags}"));
        let setting = source.run("CONFIG GET notify-keyspace-events");
        let mut following =
            Following::in_step(&[&user_with(&source, NO_TRACKING), &destination.url(), "--verify"]);
        source.run("PUBLISH __keyevent@junk__:set x");
        source.run("SET early 1");
        following.wait_for_reply(&destination, "GET early", 1);
        source.run("FLUSHALL");
        following.wait_for_reply(&destination, "DBSIZE", 0);
        Writers::start([&source], seed).stop();
        following.finish().success().stderr_has("its keyspace events are used");
        assert_equal(&source, &destination);
        assert_eq!(source.run("CONFIG GET notify-keyspace-events"), setting);
    }
}

#[test]
fn commands_that_silence_events_have_all_keys_compared() {
    let silent_writes = [
        "SAVE\r\nRPUSH list:1 undone\r\n|DEBUG RELOAD NOSAVE\r\n",
        "RPUSH list:1 heard\r\n|CONFIG SET notify-keyspace-events E\r\nRPUSH list:1 3\r\nCONFIG SET notify-keyspace-events AE\r\n",
    ];
    for (heard, unheard) in silent_writes.map(|writes| writes.split_once('|').unwrap()) {
        let (source, destination) = pair();
        source.run("CONFIG SET notify-keyspace-events AE");
        let mut following = Following::in_step(&[&user_with(&source, NO_TRACKING), &destination.url()]);
        send(&source.socket(), heard.as_bytes()).unwrap();
        following.wait_for_reply(&destination, "LLEN list:1", 3);
        send(&source.socket(), unheard.as_bytes()).unwrap();
        following.finish().success();
        assert_equal(&source, &destination);
    }
}

#[test]
fn a_source_with_no_feed_is_told_what_to_enable() {
    let (source, destination) = pair();
    let urls = [user_with(&source, NO_TRACKING), destination.url()];
    for flags in ["\"\"", "E$"] {
        source.try_query::<()>(&format!("CONFIG SET notify-keyspace-events {flags}")).ok();
        for more in ["--verify", "--dry-run"] {
            let outcome = migrate(&[&urls[0], &urls[1], "--follow", more]).exits_with(1);
            outcome.stderr_has("+client|tracking").stderr_has("notify-keyspace-events to AE");
        }
    }
    assert_eq!(size(&destination), 0);

    source.run("CONFIG SET notify-keyspace-events AE");
    let following = Following::in_step(&[&urls[0], &urls[1]]);
    source.run("CONFIG SET notify-keyspace-events E");
    following.outcome().exits_with(1).stderr_has("events were turned off");
}

#[test]
fn events_that_cannot_be_confirmed_are_not_relied_on() {
    let (source, destination) = pair();
    let from = user_with(&source, &format!("{NO_TRACKING} -config"));
    source.run("CONFIG SET notify-keyspace-events E$");
    let following = Following::in_step(&[&from, &destination.url()]);
    source.run("SET heard 1");
    source.run("RPUSH list:1 unheard");
    following.finish().success().stderr_has("finishing compares all keys");
    assert_equal(&source, &destination);

    destination.run("FLUSHALL");
    let following = Following::in_step(&[&from, &destination.url()]);
    add_lists(&source, 500);
    following.outcome().exits_with(1).stderr_has("no keyspace event for any write");
}

#[test]
fn a_source_without_info_is_compared_in_full_at_the_finish() {
    let (source, destination) = pair();
    let mut following =
        Following::in_step(&[&user_with(&source, "~* &* +@all -info"), &destination.url(), "--allow-loss"]);
    source.run("COPY list:1 new DB 9");
    following
        .wait_until("the new database is found", |_| Contents::read(&destination).get(9, "new").is_some());
    source.run("SWAPDB 0 9");
    following.finish().success().stderr_has("finishing compares all keys");
    assert_equal(&source, &destination);
}

#[test]
fn the_rights_that_the_manual_names_are_enough() {
    let (source, destination) = pair();
    let from = user_with(&source, "~* &__redis__:invalidate +@read +@connection +info +time +subscribe");
    let to = user_with(&destination, "~* +@read +@connection +info +time +restore +unlink");
    let following = Following::in_step(&[&from, &to, "--verify"]);
    source.run("RENAME list:1 renamed");
    following.finish().success();
    assert_equal(&source, &destination);
}

#[test]
fn a_stalled_destination_makes_the_source_buffer_nothing() {
    let (source, destination) = pair();
    let mut following = Following::in_step(&[&source.url(), &destination.url()]);
    destination.run("CLIENT PAUSE 120000 WRITE");
    source.run("SET first 1");
    following.wait_until("the write is held", |_| info::<u32>(&destination, "blocked_clients") == 1);
    for _ in 0..10 {
        add_lists(&source, 2000);
    }
    following.wait_for("behind, 500 keys copied, 2001 waiting");
    assert!(source.query::<String>("CLIENT LIST TYPE pubsub").contains(" omem=0 "));
    following.wait_for("warning: not keeping up: 2001 keys waiting");
    destination.run("CLIENT UNPAUSE");
    following.finish().success();
    assert_equal(&source, &destination);
}

#[test]
fn only_a_server_is_followed_and_only_into_a_server() {
    let source = tcp(Release::Redis74);
    let (url, file) = (source.url(), saved(&source));
    migrate(&[&file, &url, "--follow"]).exits_with(2).stderr_has("no changes to follow");
    migrate(&[&url, &file, "--follow"]).exits_with(2).stderr_has("cannot be kept in step");
    migrate(&[&url, &url, "--follow", "--snapshot"]).exits_with(2).stderr_has("cannot be followed");
    migrate(&[&url, &url, "--follow"]).exits_with(2).stderr_has("the same server");
}
