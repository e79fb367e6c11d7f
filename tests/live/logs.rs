//! Real servers' logs, converted by the command and judged by those servers.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use crate::harness::{Contents, Dataset, Release, Server, assert_same, populate};
use crate::serve::workload::{TEMPLATES, Words, Workload, name};
use crate::support::served::eventually;
use crate::support::{Outcome, snapdict};

/// Forms whose replies or results may differ from ours, so that only their logs can be compared.
const MORE_TEMPLATES: &str = "
spop <set> [<small>]; pfdebug todense|getreg <hll>; pfcount <hll>; restore-asking <key> 0 <payload> replace
xadd <stream> * <val> <val>; xadd <stream> maxlen ~ <int> [limit <small>] <next> <val> <val>; xtrim <stream> minid ~ <id> [limit 1000]
set <str> <val> ifne <val> [<expiry>]; set <str> <val> ifdne 0123456789abcdef [get]; delex <str> [ifeq|ifne <val>]
bitop diff|diff1|andor|one <str> <str> <str> [<str>]; hexpire <hash> <s> <named> <if>
hsetex <hash> fields 1 <val> <val> [fnx|fxx] [<expiry>] [keepttl]; hgetex <hash> <named> <expiry>
xdelex <stream> [keepref|delref|acked] ids 2 <id> <id>; xdelex <stream> ids 1 <id> delref|acked
xackdel <stream> <group> [keepref|delref|acked] ids 3 <id> <id> <id>; xtrim <stream> minid <id> keepref|delref|acked
xtrim <stream> maxlen ~ <small> delref|acked; xadd <stream> keepref|delref maxlen <small> <next> <val> <val>";

/// The writes that would block or wipe a random workload, or that snapdict does not serve.
const RARE_WRITES: &str = "FLUSHALL;SET a b;FLUSHDB;RPUSH q 1 2 3 4 5 6 7 8;BLPOP q 1;BRPOP q 1;BRPOPLPUSH q r 1;\
    BLMOVE q r LEFT RIGHT 1;BLMPOP 1 1 q LEFT COUNT 2;ZADD z 1 a 2 b 3 c 4 d;BZPOPMIN z 1;BZPOPMAX z 1;BZMPOP 1 1 z MIN;\
    EVAL redis.call('incr','n')redis.call('sadd','s','a') 0";

/// Writes that no workload here has: they need a second server or a cluster, or are a named loss.
const TESTED_APART: &str = "migrate trimslots sflush xcfgset xidmprecord vadd vrem vsetattr";

fn commands(lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Words> {
    lines.into_iter().map(|line| line.as_ref().split(' ').map(Into::into).collect()).collect()
}

fn logging(release: Release, more: &[&str]) -> Server {
    Server::builder(release).args(["--appendonly", "yes", "--appendfsync", "no"]).args(more).start()
}

fn log_of(server: &Server) -> PathBuf {
    server.directory().join(if server.release() == Release::Redis62 {
        "appendonly.aof"
    } else {
        "appendonlydir"
    })
}

/// Has the server run and log the commands, whatever its replies.
fn send(server: &Server, commands: &[Words]) {
    let mut requests = Vec::new();
    for words in commands {
        requests.extend(redis::Cmd::new().arg(words).get_packed_command());
    }
    let mut connection = UnixStream::connect(server.socket()).unwrap();
    connection.write_all(&[&requests[..], b"EXEC\r\nQUIT\r\n"].concat()).unwrap();
    io::copy(&mut connection, &mut io::sink()).unwrap();
    // The server writes its log before it next reads a command.
    server.run("PING");
}

fn finish_rewrite(server: &Server) {
    eventually(|| {
        let info = server.query::<String>("INFO persistence");
        info.contains("aof_rewrite_in_progress:0") && info.contains("aof_rewrite_scheduled:0")
    });
}

/// Converts the server's log, and loads the result into another of its release.
fn converted(server: &Server, options: &[&str]) -> Result<(Server, Outcome), Outcome> {
    let (log, file) = (log_of(server), server.directory().join("converted.rdb"));
    let arguments =
        ["convert", log.to_str().unwrap(), "-o", file.to_str().unwrap(), "--target", server.release().name()];
    let outcome = crate::support::run([&arguments, options].concat());
    if outcome.status == Some(0) {
        Ok((Server::load(server.release(), &file), outcome))
    } else {
        Err(outcome)
    }
}

#[track_caller]
fn copy_of(server: &Server, options: &[&str]) -> Server {
    converted(server, options).unwrap_or_else(|outcome| panic!("{outcome}")).0
}

/// No log carries the times at which consumers were seen.
fn contents(server: &Server) -> Contents {
    let mut contents = Contents::read(server).without_overread_groups();
    for key in contents.keys.values_mut() {
        key.bookkeeping.retain(|label, _| !label.ends_with("-time"));
    }
    contents
}

/// Compares with what the server holds. Where `docs/logs.md` says that its log cannot carry something,
/// it compares with what the server itself makes of that log.
fn difference(server: &Server, copy: &Server) -> Option<String> {
    let (ours, held) = (contents(copy), contents(server));
    server.run("DEBUG LOADAOF");
    let is_carried = |mut contents: Contents| {
        if server.release() == Release::Redis62 {
            // It reads the clock again to log a lifetime, so only the presence of a deadline is exact.
            for key in contents.keys.values_mut() {
                key.expires_at_ms = key.expires_at_ms.map(|_| 0);
            }
        }
        contents.filter(|_, _, key| {
            key.kind != "stream" && (key.kind != "hash" || server.release() != Release::Redis74)
        })
    };
    ours.difference(&contents(server)).or_else(|| is_carried(ours).difference(&is_carried(held)))
}

fn is_replayable(release: Release, words: &Words) -> bool {
    let has = |option: &str| (1..words.len()).any(|at| name(words, at) == option);
    // A server's count of entries turns negative past this, and it then refuses its own log.
    if name(words, 0).starts_with('x') && has(&i64::MAX.to_string()) {
        return false;
    }
    // Redis 6.2 logs the lifetime of a RESTORE as it came.
    !(has("any") || (release == Release::Redis62 && name(words, 0) == "restore" && has("5000000000")))
}

fn write_commands(server: &Server) -> BTreeSet<String> {
    let rows = server.query::<Vec<Vec<redis::Value>>>("COMMAND");
    let flags = |row: &[redis::Value]| redis::from_redis_value_ref::<Vec<String>>(&row[2]).unwrap();
    let writes = rows.iter().filter(|row| flags(row).iter().any(|flag| flag == "write"));
    writes.map(|row| redis::from_redis_value_ref::<String>(&row[0]).unwrap().to_lowercase()).collect()
}

/// Runs seeded workloads before, during and after a rewrite, and compares on either side of it.
fn assert_converts_as_held(release: Release) {
    let templates = [TEMPLATES, MORE_TEMPLATES].concat().leak();
    let mut sent = BTreeSet::new();
    let mut offered = BTreeSet::new();
    for seed in crate::support::seeds(0..1) {
        for has_snapshot in ["yes", "no"] {
            for prefixes in ["", "x", "geo", "bit pf h set del"] {
                let server = logging(release, &["--aof-use-rdb-preamble", has_snapshot]);
                let mut workload =
                    Workload::of(templates, prefixes, 2 * seed + u64::from(has_snapshot == "no"));
                let mut run = |before: Vec<Words>, count| {
                    let random = std::iter::repeat_with(|| workload.next_whole());
                    let random = random.filter(|words| is_replayable(release, words)).take(count);
                    let commands: Vec<_> = before.into_iter().chain(random).collect();
                    sent.extend(commands.iter().map(|words| name(words, 0)));
                    send(&server, &commands);
                };
                let compare = |when| {
                    if let Some(difference) = difference(&server, &copy_of(&server, &[])) {
                        panic!(
                            "seed {seed}, snapshot {has_snapshot}, prefixes {prefixes:?}, {when}: {difference:.600}"
                        );
                    }
                };
                run(commands(RARE_WRITES.split(';')), 1500);
                compare("before a rewrite");
                run(commands(["BGREWRITEAOF"]), 500);
                finish_rewrite(&server);
                run(Vec::new(), 500);
                compare("after a rewrite");
                offered = write_commands(&server);
            }
        }
    }
    let apart = TESTED_APART.split(' ').map(str::to_owned);
    sent.extend(apart);
    assert!(offered.len() > 90);
    assert_eq!(offered.difference(&sent).collect::<Vec<_>>(), [""; 0], "writes that were never sent");
}

macro_rules! for_each_release {
    ($($test:ident: $release:ident,)*) => {$(
        #[test]
        fn $test() {
            assert_converts_as_held(Release::$release);
        }
    )*};
}

for_each_release! {
    the_log_of_redis_6_2_converts_to_what_it_holds: Redis62,
    the_log_of_redis_7_0_converts_to_what_it_holds: Redis70,
    the_log_of_redis_7_4_converts_to_what_it_holds: Redis74,
    the_log_of_redis_8_6_converts_to_what_it_holds: Redis86,
    the_log_of_valkey_8_1_converts_to_what_it_holds: Valkey81,
    the_log_of_valkey_9_1_converts_to_what_it_holds: Valkey91,
}

#[test]
fn a_trim_past_unacknowledged_entries_is_exact_or_says_that_it_is_not() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut outcomes = [0, 0];
    for round in 0..24 {
        let len = [20, 250][round % 2];
        let unacknowledged = [0.0, 0.1, 0.5][round % 3];
        let mut lines: Vec<_> = (1..=len).map(|id| format!("XADD s {id} a b")).collect();
        lines.extend(["XGROUP CREATE s g 0", "XREADGROUP GROUP g c STREAMS s >"].map(String::from));
        lines.extend((1..=len).filter(|_| random.f64() >= unacknowledged).map(|id| format!("XACK s g {id}")));
        lines.push(format!(
            "XTRIM s MAXLEN {}{} ACKED",
            if round % 8 < 6 { "" } else { "~ " },
            random.usize(1..len)
        ));
        let server = logging(Release::Redis86, &[]);
        send(&server, &commands(lines));
        match converted(&server, &[]) {
            Ok((copy, _)) => {
                assert_eq!(difference(&server, &copy), None, "round {round}");
                outcomes[0] += 1;
            }
            Err(refused) => {
                assert!(refused.stderr.contains("`XTRIM` cannot be replayed") && len > 100, "{refused}");
                outcomes[1] += 1;
            }
        }
    }
    assert!(outcomes[0] > 12 && outcomes[1] > 0, "{outcomes:?}");
}

#[test]
fn idempotent_writes_lose_only_their_records_and_vector_sets_are_skipped() {
    let server = logging(Release::Redis86, &[]);
    let lines = "XADD s IDMP p i * a b;XADD s IDMP p i * a c;XADD s IDMPAUTO p * a d;XADD s IDMPAUTO p * a d;\
                 XCFGSET s IDMP-MAXSIZE 5;XADD t 1 a b;XIDMPRECORD t p i 1-0;VADD v VALUES 2 1 1 e";
    send(&server, &commands(lines.split(';')));
    converted(&server, &[]).err().unwrap().exits_with(1).stderr_has("idempotency records");
    let (copy, outcome) = converted(&server, &["--allow-loss"]).ok().unwrap();
    outcome.stderr_has("lost stream idempotency records in 2 keys").stderr_has("in 1 command (`VADD at");
    assert_eq!(copy.query::<u64>("XLEN s"), 2);
    assert_eq!(copy.run("XRANGE s - +"), server.run("XRANGE s - +"));
}

#[test]
fn a_log_migrates_to_a_server_with_the_keys_that_have_moved_away_gone() {
    let source = logging(Release::Valkey91, &[]);
    let destination = Server::builder(Release::Valkey91).tcp().start();
    populate(&source, Dataset::full());
    source.run("SET moved 1");
    source.run(&format!("MIGRATE 127.0.0.1 {} moved 0 5000", destination.port()));
    destination.run("DEL moved");
    source.run("PING");
    snapdict!("migrate", log_of(&source), destination.url(), "--verify")
        .success()
        .stdout_has("; 0 different");
    assert!(contents(&destination).keys.len() > 10);
    source.run("DEBUG LOADAOF");
    assert_same(&contents(&destination), &contents(&source));
}

/// Runs the commands of the recipe under this heading of the manual, in the server's directory.
fn follow_recipe(server: &Server, heading: &str) -> String {
    let manual = include_str!("../../docs/logs.md");
    let script =
        manual.split_once(heading).unwrap().1.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let built = std::path::Path::new(env!("CARGO_BIN_EXE_snapdict")).parent().unwrap();
    let path = format!("{}:{}", built.display(), std::env::var("PATH").unwrap());
    let mut shell = std::process::Command::new("sh");
    let output =
        shell.args(["-ec", script]).env("PATH", path).current_dir(server.directory()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_manuals_recipe_undoes_a_flushall() {
    for release in Release::ALL.into_iter().filter(|release| *release != Release::Redis62) {
        let mut server = logging(release, &[]);
        let mut workload = Workload::of(TEMPLATES, "set rpush sadd hset zadd select", 1);
        send(&server, &commands(["FLUSHALL", "BGREWRITEAOF"]));
        finish_rewrite(&server);
        send(&server, &std::iter::repeat_with(|| workload.next_whole()).take(500).collect::<Vec<_>>());
        let before = contents(&server);
        assert!(before.keys.len() > 5);
        send(&server, &commands(["FLUSHALL", "SET afterwards 1"]));
        server.kill();
        follow_recipe(&server, "### FLUSHALL was run by mistake");
        server.restart();
        assert_same(&contents(&server), &before);
    }
}

#[test]
fn the_recipe_suits_a_server_whose_log_has_another_name() {
    let mut server = logging(Release::Redis74, &["--appendfilename", "my.aof"]);
    send(&server, &commands(["SET kept 1", "FLUSHALL"]));
    server.kill();
    follow_recipe(&server, "### FLUSHALL was run by mistake");
    server.restart();
    assert_eq!(server.query::<String>("GET kept"), "1");
}

#[test]
fn the_manuals_recipe_tells_when_a_key_changed() {
    let server = logging(Release::Valkey91, &["--aof-timestamp-enabled", "yes"]);
    send(&server, &commands(["HSET user:17 plan free", "SET other 1", "HSET user:17 plan pro"]));
    let said = follow_recipe(&server, "### When did this key change");
    let lines: Vec<_> = said.lines().collect();
    assert!(lines[0].ends_with("Z\t0\tHSET user:17 plan free") && lines[1].ends_with("plan pro"), "{said}");
    assert_eq!(lines[2..], ["plan", "free"]);

    let time = lines[1].split('\t').nth(1).unwrap();
    let second = || server.query::<Vec<u64>>("TIME")[0];
    let then = second();
    eventually(|| second() > then + 1);
    send(&server, &commands(["DEL user:17"]));
    assert_eq!(copy_of(&server, &["--until", time]).query::<String>("HGET user:17 plan"), "pro");
}
