//! Runs that are killed and resumed, and keys that are not ours.

use super::*;

#[test]
fn a_killed_run_resumes_and_removes_what_was_deleted_meanwhile() {
    let (source, destination) = pair();
    let checkpoint = scratch(&source, "move.json");
    let args = [&*source.url(), &destination.url(), "--checkpoint", &checkpoint];
    let writers = Writers::start([&source], 70);
    for round in 0..5 {
        drop(Following::in_step(&args));
        source.run(&format!("DEL list:{round}"));
    }
    writers.stop();
    source.run("FUNCTION FLUSH");
    Following::in_step(&args).finish().success();
    assert_equal(&source, &destination);
}

#[test]
fn a_key_of_anothers_is_never_removed() {
    for policy in ["skip", "fail", "replace"] {
        let (source, destination) = pair();
        destination.run("SET theirs 1");
        if policy == "skip" {
            // It equals the source's, and is still not ours.
            destination.run("RPUSH list:1 1 2");
        }
        let checkpoint = scratch(&source, "move.json");
        let args = [&*source.url(), &destination.url(), "--checkpoint", &checkpoint, "--on-conflict", policy];
        drop(Following::in_step(&args));
        destination.run("SET list:2 overwritten");
        source.run("DEL list:1 list:2");
        let following = Following::in_step(&args);
        destination.run("SET list:4 overwritten");
        source.run("FLUSHALL");
        if policy == "fail" {
            following
                .outcome()
                .exits_with(1)
                .stderr_has("`list:4` in database 0 was written by another client");
        } else {
            following.finish().success();
            assert_eq!(size(&destination), 3 + u64::from(policy == "skip"));
        }
        assert_eq!(destination.query::<u8>("EXISTS theirs list:2 list:4"), 3);
    }
}

#[test]
fn a_conflict_stops_the_run_at_the_start_or_when_it_arises() {
    let (source, destination) = pair();
    destination.run("SET list:7 theirs");
    migrate(&[&source.url(), &destination.url(), "--follow"]).exits_with(1).stderr_has("nothing was written");
    destination.run("RENAME list:7 later");
    let following = Following::in_step(&[&source.url(), &destination.url()]);
    source.run("SET later ours");
    following.outcome().exits_with(1).stderr_has("--on-conflict");
    assert_eq!(destination.query::<String>("GET later"), "theirs");
}

#[test]
fn two_keys_for_one_place_fail_the_finish_unless_one_has_gone_by_then() {
    for stays in [true, false] {
        let (source, destination) = pair();
        let mut following = Following::in_step(&[&source.url(), &destination.url(), "--map-db", "3:0"]);
        source.run("COPY list:1 list:1 DB 3");
        following.wait_for("1 key could not be copied so far");
        if !stays {
            source.run("DEL list:1");
        }
        following.finish().exits_with(stays.into());
        assert_eq!(size(&destination), 500);
    }
}

#[test]
fn a_checkpoint_serves_only_its_own_servers_and_its_own_kind_of_run() {
    let (source, destination) = pair();
    let other = with_lists(Release::Redis74, 600);
    let checkpoint = scratch(&source, "move.json");
    let [from, to, another] = [&source, &destination, &other].map(Server::url);
    drop(Following::in_step(&[&from, &to, "--checkpoint", &checkpoint]));
    let refused = |args: &[&str]| migrate(&[args, &["--checkpoint", &checkpoint]].concat()).exits_with(1);
    refused(&[&another, &to, "--follow"]).stderr_has("written for another source");
    refused(&[&from, &another, "--follow"]).stderr_has("written for another destination");
    refused(&[&from, &to]).stderr_has("a run that followed its source");
    assert_eq!((size(&destination), size(&other)), (500, 600));
}

#[test]
fn a_name_that_we_have_removed_is_anothers_to_use() {
    for is_killed in [true, false] {
        let (source, destination) = pair();
        let args = [&*source.url(), &destination.url(), "--checkpoint", &scratch(&source, "move.json")];
        source.run("SET lock 1");
        source.run("PFADD visitors a");
        let mut following = Following::in_step(&args);
        source.run("DEL lock visitors");
        following.wait_for_reply(&destination, "EXISTS lock visitors", 0);
        source.run("SET later 1");
        following.wait_for_reply(&destination, "GET later", 1);
        destination.run("SET lock 1");
        destination.run("PFADD visitors b");
        if is_killed {
            drop(following);
            following = Following::in_step(&args);
        } else {
            destination.run("SWAPDB 8 9");
        }
        following.finish().success().stderr_has("all keys were compared");
        assert_eq!(destination.query::<u8>("EXISTS lock visitors"), 2);
    }
}

#[test]
fn a_checkpoint_whose_log_is_short_is_refused() {
    let (source, destination) = pair();
    let checkpoint = scratch(&source, "move.json");
    let args = [&*source.url(), &destination.url(), "--checkpoint", &checkpoint];
    let mut following = Following::in_step(&args);
    following
        .wait_until("it is saved", |_| fs::read_to_string(&checkpoint).unwrap().contains(r#""marks":1000"#));
    drop(following);
    let log = format!("{checkpoint}.snapdict-log");
    File::options().write(true).open(&log).unwrap().set_len(7992).unwrap();
    Following::start(&args).outcome().exits_with(1).stderr_has("missing or has been cut short");
    fs::remove_file(log).unwrap();
    Following::start(&args).outcome().exits_with(1).stderr_has("none of them is removed");
}
