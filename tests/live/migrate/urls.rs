//! Servers as the input of `info`, `report`, `export` and `diff`.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use snapdict::migrate::{CaptureOptions, ErrorKind, capture};
use snapdict::tools::{InfoOptions, ReportOptions, report};

use super::access::Authority;
use super::cluster::Cluster;
use super::mock::{Action, Mock, reply};
use super::tls::{ANY_CLIENT, serving};
use super::*;
use crate::harness::{Dataset, Module, call, populate};
use crate::support::{fixture, run, snapdict};

const WAYS: [&[&str]; 2] = [&[], &["--snapshot"]];
const COMMANDS: [&str; 3] = ["info", "report", "export"];

fn with(args: &[&str], more: &[&str]) -> Outcome {
    run([args, more].concat())
}

fn sorted_lines(outcome: Outcome) -> Vec<String> {
    let mut lines = Vec::from_iter(outcome.success().text().lines().map(str::to_owned));
    lines.sort();
    lines
}

#[test]
fn a_server_gives_what_its_dump_gives() {
    for release in Release::ALL {
        let server = tcp(release);
        populate(&server, Dataset::full().without_boundary_values());
        server.run("CONFIG SET repl-diskless-sync yes");
        let [url, dump] = [server.url(), saved(&server)];
        let facts = snapdict!("info", &dump, "--json").success().json();
        let sums = snapdict!("report", &dump, "--json").success().json();
        for way in WAYS {
            let live = with(&["info", &url, "--json"], way).success().no_stderr().json();
            for fact in ["format", "writer", "writer_version", "keys", "types", "databases"] {
                assert_eq!(live[fact], facts[fact], "{release} {way:?}: {fact}");
            }
            let libraries = |facts: &Value| facts["functions"].as_array().unwrap().len();
            assert_eq!(libraries(&live), libraries(&facts), "{release} {way:?}");
            let live = with(&["report", &url, "--json"], way).success().no_stderr().json();
            for sum in ["target", "keys", "elements", "memory_bytes", "expiring"] {
                assert_eq!(live[sum], sums[sum], "{release} {way:?}: {sum}");
            }
            let [lines, back] = ["all.jsonl", "back.rdb"].map(|name| scratch(&server, name));
            with(&["export", &url, "-o", &lines], way).success().no_stderr();
            snapdict!("import", &lines, "-o", &back, "--target", release.name()).success();
            assert_equal(&server, &Server::load(release, &back));
        }
    }
}

#[test]
fn info_tells_of_the_server_and_of_no_temporary_file() {
    let server = with_lists(Release::Valkey81, 30);
    let version: String = info(&server, "valkey_version");
    for way in WAYS {
        let text = with(&["info", &server.url()], way).success().text();
        let labels = Vec::from_iter(text.lines().take(5).map(|line| line[..15].trim_end()));
        assert_eq!(labels, ["Server", "Version", "Read at", "Server memory", "Keys"], "{text}");
        assert!(text.contains(&server.url()) && text.contains(&format!("Valkey {version}\n")), "{text}");

        let facts = with(&["info", &server.url(), "--json"], way).success().json();
        assert_eq!(facts["server"], json!(server.url()));
        for fact in ["size_bytes", "checksum", "written_for", "compression"] {
            assert_eq!(facts[fact], Value::Null, "{fact}");
        }
        assert!(!facts.to_string().contains("snapdict"), "{facts}");
    }
    let text = snapdict!("info", user_with(&server, "~* +@all -info")).success().text();
    assert!(!text.contains("Version") && !text.contains("memory") && text.contains("30"), "{text}");
}

#[test]
fn any_node_stands_for_its_cluster() {
    let single = with_lists(Release::Redis74, 300);
    let cluster = Cluster::start(Release::Redis74);
    let url = cluster.0[2].url();
    let dump = saved(&single);
    migrate(&[&dump, &url]).success();
    for way in WAYS {
        let facts = with(&["info", &url, "--json"], way).success().json();
        assert_eq!(facts["keys"], 300);
        assert!(facts["used_memory_bytes"].as_u64().unwrap() > 2 * info::<u64>(&single, "used_memory"));
        assert_eq!(sorted_lines(with(&["export", &url], way)), sorted_lines(snapdict!("export", &dump)));
        with(&["diff", &url, &single.url()], way).success().stdout_has("300 keys");
        let both = with(&["report", &url, &dump, "--json"], way).success().json();
        assert_eq!((&both["keys"], &both["files"][0]["name"]), (&json!(600), &json!(url)));
    }
}

#[test]
fn filters_and_a_database_in_the_url_apply_once() {
    let server = tcp(Release::Redis74);
    populate(&server, Dataset::full().without_boundary_values());
    let [url, dump] = [server.url(), saved(&server)];
    let filters: [&[&str]; 4] = [
        &["--match", "hash:*", "--exclude", "*large*"],
        &["--type", "list", "--min-size", "100"],
        &["--has-expiry", "--expired", "persist", "--now", "2200-01-01"],
        &["--expired", "drop", "--now", "2200-01-01"],
    ];
    for way in WAYS {
        let rows = |from: &str, more: &[&str]| sorted_lines(with(&["export", from, "-f", "csv"], more));
        for filter in filters {
            let expected = rows(&dump, filter);
            assert!(expected.len() > 1, "{filter:?}");
            assert_eq!(rows(&url, &[filter, way].concat()), expected, "{filter:?} {way:?}");
        }
        assert_eq!(rows(&format!("{url}/15"), way), rows(&dump, &["--db", "15"]));
        with(&["info", &format!("{url}/15"), "--db", "1"], way).exits_with(2).stderr_has("names database 15");
        with(&["info", &format!("{url}/99")], way).exits_with(1).stderr_has("database 99");
        with(&["diff", &format!("{url}/1"), &format!("{url}/15")], way).exits_with(1).stdout_has("1 added");
    }
}

#[test]
fn keys_that_the_server_withholds_are_no_success() {
    let server = with_lists(Release::Redis74, 20);
    let rule = |words: &[&str]| if words == ["DUMP", "list:7"] { reply("-ERR no") } else { Action::Pass };
    let mock = Mock::with(&server, rule);
    let url = mock.url();
    for command in COMMANDS {
        let outcome = snapdict!(command, &url).exits_with(1).stdout_is("");
        outcome.stderr_has("`list:7`").stderr_has("--allow-loss");
        let outcome = snapdict!(command, &url, "--allow-loss").exits_with(1);
        assert!(!outcome.stderr_has("`list:7`").stderr_has("lacks 1 key").stdout.is_empty());
        snapdict!(command, &url, "--exclude", "list:7").success().no_stderr();
    }
    let file = scratch(&server, "out.txt");
    snapdict!("export", &url, "-f", "keys", "-o", &file).exits_with(1);
    assert!(!Path::new(&file).exists());
    snapdict!("export", &url, "-f", "keys", "-o", &file, "--allow-loss").exits_with(1);
    assert_eq!(fs::read_to_string(&file).unwrap().lines().count(), 19);

    let error = capture(&url.parse().unwrap(), &CaptureOptions::default()).unwrap_err();
    assert_eq!((error.kind(), error.summary().unwrap().failed.total()), (ErrorKind::KeysFailed, 1));
}

#[test]
fn libraries_that_cannot_be_listed_stop_the_jobs_that_show_them() {
    let server = with_lists(Release::Redis74, 20);
    call!(server.connection(), "FUNCTION", "LOAD", LIBRARY);
    let url = user_with(&server, "~* +@all -function");
    let cause = "function libraries cannot be read";
    for command in ["info", "export"] {
        snapdict!(command, &url).exits_with(1).stdout_is("").stderr_has(cause);
        snapdict!(command, &url, "--allow-loss").success().stderr_has(cause);
        snapdict!(command, &url, "--snapshot").success().stdout_has("lib");
    }
    snapdict!("report", &url).success().stderr_has(cause);
    snapdict!("export", &url, "-f", "csv").success().stderr_has(cause);
    snapdict!("export", &url, "--match", "list:*").success().stderr_has(cause);
}

#[test]
fn what_only_a_snapshot_holds_is_named() {
    let start = || Server::builder(Release::Redis74).modules([Module::TimeSeries, Module::Search]).start();
    let server = start();
    for line in ["TS.CREATE raw", "TS.CREATE hourly", "TS.CREATERULE raw hourly AGGREGATION sum 100"] {
        server.run(line);
    }
    server.run("FT.CREATE titles SCHEMA title TEXT");
    let [url, dump] = [server.url(), saved(&server)];
    for command in ["info", "report"] {
        snapdict!(command, &url).success().stderr_has("did not read search").stderr_has("`raw`");
    }
    snapdict!("export", &url).exits_with(1).stderr_has("only a snapshot holds").stderr_has("`titles`");
    snapdict!("export", &url, "--match", "raw").exits_with(1).stderr_has("compaction rules");
    snapdict!("export", &url, "--allow-loss").success().stderr_has("`titles`").stderr_has("`raw`");
    snapdict!("export", &url, "--snapshot").success().no_stderr().stdout_has("ft_index0");
    snapdict!("info", &url, "--snapshot").success().no_stderr().stdout_has("ft_index0");

    snapdict!("diff", &dump, &url, "--snapshot").success().no_stderr();
    server.run("FT.DROPINDEX titles");
    snapdict!("diff", &dump, &url, "--snapshot").exits_with(1).stdout_has("ft_index0");
}

#[test]
fn a_password_is_used_and_never_shown() {
    let authority =
        Authority::signing("ours", rcgen::CertificateParams::new(["localhost".to_owned()]).unwrap());
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| authority.file(name));
    let builder = Server::builder(Release::Valkey81).tcp().password("hunter2");
    let (server, port) = serving(builder, [&ca, &cert, &key], &ANY_CLIENT);
    add_lists(&server, 10);
    let is_discreet = |outcome: Outcome| !format!("{}{}", outcome.text(), outcome.stderr).contains("hunter");
    let jobs: [&[&str]; 6] = [
        &["info"],
        &["info", "--json"],
        &["report"],
        &["report", "--json"],
        &["report", "--html", "-"],
        &["export"],
    ];
    for job in jobs {
        for url in [server.url(), server.unix_url()] {
            assert!(is_discreet(with(job, &[&url]).success()), "{job:?}");
            assert!(is_discreet(with(job, &[&url, "--snapshot"]).success()), "{job:?}");
            assert!(is_discreet(with(job, &[&url.replace("hunter2", "hunter3")]).exits_with(2)), "{job:?}");
            assert!(is_discreet(with(job, &[&url.replace("redis", "reddis")]).exits_with(2)), "{job:?}");
            assert!(is_discreet(with(job, &[&url, "--until", "2026-01-01"]).exits_with(2)), "{job:?}");
        }
        let url = format!("rediss://localhost:{port}");
        with(job, &[&url, "--cacert", &ca]).exits_with(2).stderr_has("authentication is required");
        for variable in ["SNAPDICT_SOURCE_PASSWORD", "REDISCLI_AUTH"] {
            let output =
                command().args(job).args([&url, "--cacert", &ca]).env(variable, "hunter2").output().unwrap();
            assert!(output.status.success(), "{output:?}");
        }
    }
    let page = scratch(&server, "report.html");
    snapdict!("report", server.url(), "--html", &page).success().stdout_has("Server   redis://127.0.0.1");
    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains(&format!("127.0.0.1:{}", server.port())) && !page.contains("hunter2"));
}

#[test]
fn options_for_servers_are_refused_for_files() {
    let dump = fixture("redis-7.4.rdb");
    for command in COMMANDS {
        snapdict!(command, &dump, "--snapshot").exits_with(2).stderr_has("only to a server");
        snapdict!(command, &dump, "--insecure").exits_with(2).stderr_has("only a rediss:// URL");
    }
    snapdict!("diff", &dump, &dump, "--snapshot").exits_with(2).stderr_has("only to a server");

    let directory = tempfile::tempdir().unwrap();
    fs::create_dir(directory.path().join("host:")).unwrap();
    fs::copy(&dump, directory.path().join("host:/dump.rdb")).unwrap();
    let output = command().current_dir(&directory).args(["info", "host:/dump.rdb"]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn a_signal_leaves_no_file_behind() {
    let server = with_lists(Release::Redis74, 2000);
    let directory = tempfile::tempdir().unwrap();
    let out = directory.path().join("out").to_str().unwrap().to_owned();
    let jobs: [&[&str]; 4] =
        [&["info"], &["report", "--html", &out], &["export", "-o", &out], &["diff", &server.url()]];
    for job in jobs {
        let mock = Mock::before(&server);
        let child = std::sync::OnceLock::new();
        let run = || {
            let mut running =
                command().args(job).arg(mock.url()).env("TMPDIR", directory.path()).spawn().unwrap();
            child.set(running.id()).unwrap();
            running.wait().unwrap()
        };
        let status = mock.during(run, ("DUMP", 1500), || {
            let kill = format!("kill -TERM {}", child.wait());
            assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        });
        assert_eq!((status.signal(), fs::read_dir(&directory).unwrap().count()), (Some(15), 0), "{job:?}");
    }
}

#[test]
fn the_library_reads_a_server_once_for_any_number_of_jobs() {
    let mut server = with_lists(Release::Redis86, 50);
    let url = server.url();
    let captures = [false, true].map(|snapshot| {
        capture(&url.parse().unwrap(), &CaptureOptions::default().snapshot(snapshot)).unwrap()
    });
    server.kill();
    for captured in captures {
        let facts = snapdict::tools::info(&captured.source, &InfoOptions::default()).unwrap();
        assert_eq!((facts.keys(), facts.server.as_ref(), facts.checksum), (50, Some(&url), None));
        assert_eq!(captured.source.load(&snapdict::LoadOptions::new()).unwrap().db(0).len(), 50);
        assert_eq!(report(&[captured.source], &ReportOptions::default()).unwrap().totals.keys, 50);
    }
}
