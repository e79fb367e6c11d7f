//! Every command takes a log, in every form.

use std::io::Write;

use super::*;
use crate::support::{run, run_with_stdin};

const LATER: &str = "SELECT 0; SET k new; SET fresh 1; DEL gone";

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_form_of_a_log_gives_its_last_state() {
    let scratch = Scratch::with_log(commands(LATER));
    let before = scratch.files();
    assert_eq!(strings_in(scratch.log()), "fresh=1 k=new");
    assert_eq!(strings_in(scratch.part(MANIFEST)), "fresh=1 k=new");
    let bare = [&b"#a note\n"[..], &commands("SET gone 1"), &commands(LATER)].concat();
    for single in [[preamble(), commands(LATER)].concat(), bare] {
        for bytes in [gzip(&single), zstd::encode_all(&single[..], 1).unwrap(), single] {
            assert_eq!(strings_in(scratch.file("any-name", &bytes)), "fresh=1 k=new");
            assert_eq!(exported(run_with_stdin(["export", "-"], &bytes).no_stderr()), "fresh=1 k=new");
            run_with_stdin(["exec", "-", "GET", "k"], &bytes).success().stdout_is("new\n");
        }
    }
    assert_eq!(scratch.files(), before);
}

#[test]
fn commands_after_an_ordinary_snapshot_are_replayed_or_refused_but_never_dropped() {
    let scratch = Scratch::new();
    let bytes = [snapshot(), commands(LATER)].concat();
    assert_eq!(strings_in(scratch.file("dump.rdb", &bytes)), "fresh=1 k=new");
    assert_eq!(strings_in(scratch.file("appendonly.aof.gz", gzip(&bytes))), "fresh=1 k=new");
    run_with_stdin(["check", "-"], &bytes).exits_with(1).stderr_has("ends in .aof");
}

#[test]
fn every_command_reads_a_log() {
    let scratch = Scratch::with_log(commands(&format!("@1; {LATER}")));
    let (log, out) = (scratch.log(), scratch.path("out.rdb"));
    let info = snapdict!("info", log, "--json").success().no_stderr().json();
    assert_eq!((&info["keys"], &info["log"]["commands"]), (&2.into(), &3.into()));
    assert_eq!((&info["saved_at_ms"], &info["rdb_version"]), (&(NOON * 1000).into(), &10.into()));
    snapdict!("info", log).success().stdout_has("2 files, 3 commands from 2026-03-01T12:00:01Z");
    snapdict!("check", log).success().stdout_has("2 keys").stdout_has("commands have no checksum");
    assert_eq!(snapdict!("report", log, "--json").success().json()["keys"], 2);
    assert!(snapdict!("dump", log, "k").success().stdout.starts_with(b"\0\x03new\x0a\0"));
    snapdict!("exec", log, "MGET", "k", "fresh").success().stdout_is("new\n1\n");
    for job in [&["convert", "-o"][..], &["salvage", "-o"], &["migrate"]] {
        let arguments = [job[0], log.to_str().unwrap()].into_iter().chain(job[1..].iter().copied());
        run(arguments.chain([out.to_str().unwrap()])).success();
        assert_eq!(strings_in(&out), "fresh=1 k=new");
        snapdict!("diff", out, log, "--detail").success();
        fs::remove_file(&out).unwrap();
    }
    snapdict!("split", log, "--by", "db", "-o", scratch.path("parts")).success().stdout_has("2 keys");
    let other = scratch.file("other.aof", commands("SELECT 2; SET x y"));
    snapdict!("convert", log, other, "-o", out).success();
    assert_eq!(strings_in(&out), "2/x=y fresh=1 k=new");
}

#[cfg(unix)]
#[test]
fn a_log_is_served_read_only() {
    let scratch = Scratch::new();
    let file = scratch.file("appendonly.aof", [preamble(), commands(LATER)].concat());
    let served = crate::support::served::Served::at(&file, &["--read-only"]);
    assert!(format!("{:?}", served.client().run("GET k")).contains("new"));
}

#[test]
fn a_part_named_alone_is_read_with_a_warning_that_names_its_directory() {
    let scratch = Scratch::with_log(commands(LATER));
    let warning = format!("name its directory, {}", scratch.log().display());
    for (part, expected) in [(BASE, "gone=1 k=old"), (INCREMENT, "fresh=1 k=new")] {
        assert_eq!(exported(snapdict!("export", scratch.part(part)).stderr_has(&warning)), expected);
        snapdict!("exec", scratch.part(part), "DBSIZE").success().stderr_has(&warning);
    }
    snapdict!("salvage", scratch.part(BASE), "-o", scratch.path("out.rdb")).success().stderr_has(&warning);
    snapdict!("check", scratch.file(BASE, snapshot())).success().no_stderr();
}

#[test]
fn no_file_of_a_log_is_changed() {
    let scratch = Scratch::with_log(commands(LATER));
    fs::write(scratch.part("single.aof"), [preamble(), commands(LATER)].concat()).unwrap();
    fs::write(scratch.part("bare.aof"), commands(LATER)).unwrap();
    let before = scratch.files();
    for name in [BASE, INCREMENT, MANIFEST, "single.aof", "bare.aof"] {
        let file = scratch.part(name);
        snapdict!("exec", file, "SET", "a", "b").exits_with(2).stderr_has("cannot be changed");
        snapdict!("serve", file, "--port", "0").exits_with(2).stderr_has("cannot be changed");
        let sources =
            if name.starts_with("append") { vec![file.clone(), scratch.log()] } else { vec![file.clone()] };
        for source in sources {
            snapdict!("convert", source, "-o", file).exits_with(1).stderr_has("would destroy");
            snapdict!("export", source, "-o", file).exits_with(2).stderr_has("is the input");
            snapdict!("salvage", source, "-o", file).exits_with(2).stderr_has("is the input");
            snapdict!("migrate", source, file).exits_with(2).stderr_has("same file");
        }
    }
    assert_eq!(scratch.files(), before);
}

#[test]
fn a_cursor_into_a_log_with_no_snapshot_lasts_as_the_log_grows() {
    let scratch = Scratch::new();
    let mut log: Vec<_> = (0..200).flat_map(|key| commands(&format!("SET key:{key} v"))).collect();
    let mut cursor = "0".to_owned();
    let mut seen = Vec::new();
    loop {
        let page =
            snapdict!("exec", scratch.file("a.aof", &log), "SCAN", cursor, "COUNT", "60").success().text();
        cursor = page.lines().next().unwrap().to_owned();
        seen.extend(page.lines().skip(1).map(str::to_owned));
        if cursor == "0" {
            break;
        }
        log.extend(commands("SET key:0 again"));
    }
    let distinct: std::collections::BTreeSet<_> = seen.iter().collect();
    assert_eq!((seen.len(), distinct.len()), (200, 200));
}

#[test]
fn a_command_that_cannot_be_replayed_stops_the_job_or_is_counted() {
    let start = commands("SET k new").len();
    for (line, name) in
        [("EVAL return 0", "`EVAL`"), ("JSON.SET doc . 1", "`JSON.SET`"), ("LPUSH k x", "WRONGTYPE")]
    {
        let scratch = Scratch::with_log(commands(&format!("SET k new; {line}; DEL gone; {line}")));
        let (log, out) = (scratch.log(), scratch.path("out.rdb"));
        let (log, out) = (log.to_str().unwrap(), out.to_str().unwrap());
        let reading = [&["info"][..], &["check"], &["report"], &["diff", log], &["exec", "DBSIZE"]];
        let writing = [&["convert", "-o", out][..], &["export"], &["dump", "k"], &["migrate", out]];
        for (jobs, verb) in [(&reading[..], "did not read"), (&writing[..], "lost")] {
            for job in jobs {
                let run_with = |options: &[&str]| run([&job[..1], options, &[log], &job[1..]].concat());
                let stopped =
                    run_with(&[]).exits_with(1).stdout_is("").stderr_has(name).stderr_has("--allow-loss");
                stopped.stderr_has(&format!("{INCREMENT}: byte {start}: "));
                let counted = format!("{verb} writes that cannot be replayed in 2 commands");
                run_with(&["--allow-loss"])
                    .success()
                    .stderr_has(&counted)
                    .stderr_has(&format!("{INCREMENT}:{start}"));
            }
        }
        assert_eq!(strings_in(out), "k=new");
        snapdict!("exec", log, "SET", "a", "b").exits_with(1).stderr_has("makes a store without");
    }
}

#[test]
fn the_server_that_wrote_a_log_is_told_from_its_form() {
    // Redis 6.2 hands over the record of a deleted entry, and later servers log its removal so.
    let claim = "XADD s 1-1 a b; XGROUP CREATE s g 0; XCLAIM s g c 0 1-1 FORCE JUSTID; XDEL s 1-1; XCLAIM s g d 0 1-1 FORCE JUSTID";
    let pending =
        |source: PathBuf| snapdict!("exec", source, "XPENDING", "s", "g").success().text().remove(0);
    let scratch = Scratch::with_log(commands(claim));
    assert_eq!(pending(scratch.file("appendonly.aof", commands(claim))), '1');
    assert_eq!(pending(scratch.log()), '0');
    assert_eq!(pending(scratch.file(INCREMENT, commands(claim))), '0');
    for sign in ["@0", "XGROUP CREATE t g 0 MKSTREAM ENTRIESREAD 0"] {
        assert_eq!(pending(scratch.file("appendonly.aof", commands(&format!("{sign}; {claim}")))), '0');
    }
}
