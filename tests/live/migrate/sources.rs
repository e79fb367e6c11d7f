//! Sources that have less than they seem to, or show less than they have.

use std::path::Path;

use super::cluster::Cluster;
use super::mock::{Action, Mock, reply};
use super::*;
use crate::harness::call;
use crate::support::snapdict;

#[test]
fn a_source_that_comes_back_empty_is_no_success() {
    // The second scan is that of the verification.
    for event in [("DUMP", 100), ("DUMP", 401)] {
        let mut source = with_lists(Release::Redis74, 400);
        let destination = Server::start(Release::Redis74);
        let from = Mock::before(&source);
        let outcome = from.during(
            || migrate(&[&from.url(), &destination.url(), "--verify"]),
            event,
            || source.restart(),
        );
        let outcome = outcome.exits_with(1).stderr_has("has 0 keys where it had 400");
        assert!(!outcome.text().contains("Verified"));
    }
}

#[test]
fn a_source_that_comes_back_whole_is_scanned_again() {
    let mut source = with_lists(Release::Valkey91, 2500);
    source.save();
    let destination = Server::start(Release::Valkey91);
    let from = Mock::before(&source);
    let outcome =
        from.during(|| migrate(&[&from.url(), &destination.url()]), ("DUMP", 100), || source.restart());
    outcome.success().stdout_has("Copied 2500 keys").stderr_has("scanned again");
    assert_equal(&source, &destination);
}

#[test]
fn a_source_that_comes_back_with_older_values_is_no_success() {
    let mut source = with_lists(Release::Redis74, 400);
    source.save();
    source.run("RPUSH list:1 unsaved");
    let from = Mock::before(&source);
    let file = scratch(&source, "out.rdb");
    let outcome = from.during(|| migrate(&[&from.url(), &file]), ("DUMP", 1), || source.restart());
    outcome.exits_with(1).stderr_has("had writes that it had not saved");
}

#[test]
fn a_source_that_is_flushed_or_swapped_is_no_success() {
    for (line, cause) in [("FLUSHALL", "was flushed"), ("SWAPDB 0 1", "were swapped")] {
        let source = with_lists(Release::Redis70, 400);
        let from = Mock::before(&source);
        let file = scratch(&source, "out.rdb");
        let outcome = from.during(|| migrate(&[&from.url(), &file]), ("DUMP", 100), || _ = source.run(line));
        outcome.exits_with(1).stderr_has(cause);
        assert!(!Path::new(&file).exists());
    }
}

#[test]
fn a_replica_is_read_only_while_it_is_in_step() {
    let mut primary = with_lists(Release::Redis74, 50);
    let replica = replica_of(&primary);
    let file = scratch(&replica, "out.rdb");
    migrate(&[&replica.url(), &file]).success().stdout_has("Copied 50 keys");
    let reader = user_with(&replica, "~* +@read +select +function|list");
    migrate(&[&reader, &file]).exits_with(1).stderr_has("nothing shows that it is in step");

    primary.kill();
    wait_until("the link is down", || info::<String>(&replica, "master_link_status") == "down");
    let never_synced = tcp(Release::Valkey91);
    never_synced.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    for source in [&replica, &never_synced] {
        migrate(&[&source.url(), &file, "--allow-loss"])
            .exits_with(1)
            .stderr_has("link to its primary is down");
        snapdict!("diff", source.url(), file).exits_with(1).stderr_has("link to its primary is down");
    }
}

#[test]
fn a_user_who_cannot_select_gets_no_success_from_database_0_alone() {
    let source = with_lists(Release::Redis62, 50);
    source.run("MOVE list:1 5");
    let file = scratch(&source, "out.rdb");
    let reader = user_with(&source, "~* +@read");
    migrate(&[&reader, &file, "--verify"])
        .exits_with(1)
        .stderr_has("outside database 0 cannot be found")
        .stderr_has("--db");
    migrate(&[&reader, &file, "--verify", "--db", "0"]).success().stdout_has("Copied 49 keys");
    migrate(&[&reader, &file, "--db", "5"]).exits_with(1).stderr_has("NOPERM");

    user_with(&source, "~* +@read +info");
    migrate(&[&reader, &file]).exits_with(1).stderr_has("NOPERM");
    source.run("SWAPDB 0 5");
    source.run("FLUSHDB");
    source.run("SWAPDB 0 5");
    migrate(&[&reader, &file]).success().stdout_has("Copied 49 keys");
}

#[test]
fn one_node_is_never_taken_for_its_cluster() {
    let cluster = Cluster::start(Release::Redis74);
    let node = &cluster.0[0];
    let file = scratch(node, "out.rdb");
    for rights in ["~* +@read +select", "~app:* +scan +dump +pexpiretime +select", "~* +@all -cluster"] {
        migrate(&[&user_with(node, rights), &file, "--allow-loss"])
            .exits_with(1)
            .stderr_has("one node of a cluster");
    }
    let mute = Mock::with(node, |words| match words[0] {
        "CLUSTER" | "INFO" | "HELLO" => reply("-ERR unknown command"),
        _ => Action::Pass,
    });
    migrate(&[&mute.url(), &file]).exits_with(1).stderr_has("one node of a cluster");
    migrate(&[&saved(&with_lists(Release::Redis74, 5)), &mute.url(), "--target", "redis-7.4"])
        .exits_with(1)
        .stderr_has("one node of a cluster");
}

#[test]
fn a_key_that_is_not_given_is_a_named_failure_and_the_rest_arrive() {
    let source = with_lists(Release::Redis74, 20);
    source.run("SET text 1");
    // As Garnet, Kvrocks and Dragonfly answer for some types, and as an ACL does.
    let cases = [
        ("$-1", "DUMP gives nothing"),
        ("-ERR this type cannot be dumped", "cannot be dumped"),
        ("$3\r\nabc", "its payload is unreadable"),
        ("-NOPERM No permissions to access a key", "NOPERM"),
    ];
    for (answer, cause) in cases {
        let from = Mock::with(&source, move |words| match words {
            ["DUMP", "list:7"] => reply(answer),
            _ => Action::Pass,
        });
        let destination = Server::start(Release::Redis74);
        for extra in [&["--dry-run"][..], &[]] {
            let outcome = migrate(&[&[&from.url()[..], &destination.url()], extra].concat()).exits_with(1);
            outcome.stdout_has(" 20 keys").stdout_has(cause).stdout_has("(`list:7`)");
        }
        assert_eq!(size(&destination), 20);
        let compared =
            snapdict!("diff", from.url(), source.save()).exits_with(1).stdout_has("? db 0  list:7");
        compared.stdout_has("0 added, 0 removed, 0 changed, 20 the same; 1 not comparable");

        let file = scratch(&destination, "out.rdb");
        migrate(&[&from.url(), &file]).exits_with(1).stderr_has("the file was not written");
        assert!(!Path::new(&file).exists());
        migrate(&[&from.url(), &file, "--allow-loss"]).exits_with(1).stdout_has("Copied 20 keys");
        assert_equal(&destination, &Server::load(Release::Redis74, &file));
        migrate(&[&from.url(), &file, "--type", "string"]).success().stdout_has("Copied 1 key");
    }
}

#[test]
fn databases_that_info_leaves_out_are_found() {
    let source = with_lists(Release::Redis74, 20);
    source.run("MOVE list:1 15");
    let edits: [fn(String) -> String; 3] = [
        |info| info.replace("\ndb", "\n#db"),
        |info| info.replace("\ndb15", "\n#db15"),
        |info| info.replace("keys=19", "keys=0").replace("keys=1,", "keys=0,"),
    ];
    for edit in edits {
        let from = Mock::with(&source, move |words| match words[0] {
            "INFO" => Action::Edit(edit),
            "DBSIZE" => reply(":0"),
            _ => Action::Pass,
        });
        let destination = Server::start(Release::Redis74);
        migrate(&[&from.url(), &destination.url(), "--verify"]).success();
        assert_equal(&source, &destination);
    }
}

#[test]
fn a_source_that_ignores_select_has_one_database() {
    let source = with_lists(Release::Redis74, 20);
    let from = Mock::with(&source, |words| if words[0] == "SELECT" { reply("+OK") } else { Action::Pass });
    migrate(&[&from.url(), &scratch(&source, "out.rdb")]).success().stdout_has("Copied 20 keys");
}

#[test]
fn an_odd_reply_is_never_read_as_nothing_there() {
    let source = with_lists(Release::Redis74, 20);
    call!(source.connection(), "FUNCTION", "LOAD", LIBRARY);
    let cases = [
        ("SCAN", "*2\r\n$1\r\n0\r\n$-1", "reply to SCAN makes no sense"),
        ("SCAN", "*2\r\n$1\r\n0\r\n*0", "SCAN listed 0 of the source's 20"),
        ("SCAN", "*2\r\n$1\r\n0\r\n*1\r\n$6\r\nlist:1", "SCAN listed 1 of the source's 20"),
        ("SCAN", "*2\r\n$1\r\n7\r\n*0", "its cursor does not move"),
        ("DUMP", ":0", "reply to DUMP makes no sense"),
        ("DUMP", "-ERR unknown command 'DUMP'", "unknown command"),
        ("PEXPIRETIME", "$-1", "reply to PEXPIRETIME makes no sense"),
        ("PEXPIRETIME", ":-3", "reply to PEXPIRETIME makes no sense"),
        ("SELECT", "$-1", "reply to SELECT makes no sense"),
        ("FUNCTION", "$-1", "reply to FUNCTION LIST makes no sense"),
        ("FUNCTION", "*1\r\n*0", "reply to FUNCTION LIST makes no sense"),
        ("FUNCTION", "*0", "INFO counts 1"),
        ("CLUSTER", "*0", "some slots have no node"),
    ];
    source.run("MOVE list:1 1");
    source.run("SET other 1");
    for (command, answer, cause) in cases {
        let from =
            Mock::with(&source, move |words| if words[0] == command { reply(answer) } else { Action::Pass });
        let databases = if command == "SELECT" { "0,1" } else { "0" };
        migrate(&[&from.url(), &scratch(&source, "out.rdb"), "--db", databases])
            .exits_with(1)
            .stderr_has(cause);
    }
}

#[test]
fn function_libraries_that_cannot_be_listed_are_a_loss() {
    let with_library = with_lists(Release::Redis74, 5);
    call!(with_library.connection(), "FUNCTION", "LOAD", LIBRARY);
    let source = Server::builder(Release::Redis74)
        .file(with_library.save())
        .args(["--rename-command", "FUNCTION", ""])
        .start();
    let destination = Server::start(Release::Redis74);
    let args = [&source.url(), &destination.url(), "--allow-loss"];
    migrate(&args[..2]).exits_with(1).stderr_has("function libraries cannot be read: INFO counts 1");
    assert_eq!(size(&destination), 0);
    migrate(&args).success().stderr_has("lost functions");

    // A destination without the command cannot hold them.
    let unable = without(Release::Redis74, &["FUNCTION"]);
    let args = [&with_library.url(), &unable.url(), "--allow-loss"];
    migrate(&args[..2]).exits_with(1).stderr_has("functions in 1 library (`lib`)");
    migrate(&args).success().stdout_has("Copied 5 keys");
}

#[test]
fn a_sentinel_is_not_taken_for_an_empty_server() {
    let source = Server::start(Release::Redis74);
    let from = Mock::with(&source, |words| match words[0] {
        "INFO" => Action::Edit(|info| info.replace("redis_mode:standalone", "redis_mode:sentinel")),
        _ => Action::Pass,
    });
    migrate(&[&from.url(), &scratch(&source, "out.rdb")]).exits_with(1).stderr_has("this is a Sentinel");
}

#[test]
fn a_library_that_is_deleted_as_it_is_listed_is_no_loss_but_a_short_list_is() {
    let source = with_lists(Release::Redis74, 1);
    let file = scratch(&source, "out.rdb");
    crate::harness::call!(source.connection(), "FUNCTION", "LOAD", LIBRARY);
    let hiding = mock::Mock::with(&source, |words| {
        if words[0] == "FUNCTION" { mock::reply("*0") } else { mock::Action::Pass }
    });
    migrate(&[&hiding.url(), &file]).exits_with(1).stderr_has("INFO counts 1");

    let from = mock::Mock::before(&source);
    from.during(|| migrate(&[&from.url(), &file]), ("FUNCTION", 1), || _ = source.run("FUNCTION FLUSH"))
        .success();
}
