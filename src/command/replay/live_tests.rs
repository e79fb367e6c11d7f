//! Real servers' logs, replayed here and by those servers. A replaying session is private to the crate,
//! so these cannot be among the other live tests. `cargo test --lib -- --ignored` runs them.

use std::io::{self, BufRead, Write};
use std::os::unix::net::UnixStream;

use self::compare::{Words, name};
use self::workload::{TEMPLATES, Workload};
use crate::command::{Engine, Session};
use crate::harness::{Contents, Release, Server};
use crate::rdb::Target;
use crate::{SaveOptions, Store};

#[allow(dead_code, reason = "the differential test uses the rest")]
#[path = "../../../tests/live/serve/workload.rs"]
mod workload;

/// What the workload takes from the module beside it.
mod compare {
    pub type Words = Vec<Vec<u8>>;

    pub fn name(words: &Words, at: usize) -> String {
        words.get(at).map(|word| String::from_utf8_lossy(word).to_lowercase()).unwrap_or_default()
    }
}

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

/// Has a server run the commands, and gives what it has logged.
fn log_of(server: &Server, commands: &[Words]) -> Vec<Words> {
    let mut requests = Vec::new();
    for words in commands {
        requests.extend(redis::Cmd::new().arg(words).get_packed_command());
    }
    let mut connection = UnixStream::connect(server.socket()).unwrap();
    connection.write_all(&[&requests[..], b"EXEC\r\nQUIT\r\n"].concat()).unwrap();
    io::copy(&mut connection, &mut io::sink()).unwrap();
    // The server writes its log before it next reads a command.
    server.run("PING");

    let file = if server.release() == Release::Redis62 {
        "appendonly.aof"
    } else {
        "appendonlydir/appendonly.aof.1.incr.aof"
    };
    let log = std::fs::read(server.directory().join(file)).unwrap();
    let mut rest = &log[..];
    let size = |rest: &mut &[u8]| rest.lines().next().unwrap().unwrap()[1..].parse::<usize>().unwrap();
    let mut records = Vec::new();
    while !rest.is_empty() {
        let mut words = Vec::new();
        for _ in 0..size(&mut rest) {
            let len = size(&mut rest);
            words.push(rest.split_off(..len + 2).unwrap()[..len].to_vec());
        }
        records.push(words);
    }
    records
}

fn logging(release: Release) -> Server {
    Server::builder(release).args(["--appendonly", "yes", "--appendfsync", "no"]).start()
}

fn replay(release: Release, log: &[Words]) -> Result<Store, String> {
    let mut engine = Engine::new(Store::new());
    let mut session = Session::replaying();
    session.replay.as_mut().unwrap().origin = Some(release.name().parse().unwrap());
    for words in log {
        let reply = engine.execute(&mut session, words);
        if reply.has_error() {
            return Err(format!("{:.200}: {reply:?}", words.join(&b' ').escape_ascii().to_string()));
        }
    }
    Ok(engine.into_store())
}

/// Compares with what the server makes of its own log, since a log does not carry everything.
fn difference(server: &Server, store: &Store) -> Option<String> {
    let file = server.directory().join("replayed.rdb");
    let target: Target = server.release().name().parse().unwrap();
    store.save_with(&file, SaveOptions::new().target(target)).unwrap();
    server.run("DEBUG LOADAOF");
    let [ours, theirs] = [&Server::load(server.release(), &file), server].map(|server| {
        let mut contents = Contents::read(server);
        for key in contents.keys.values_mut() {
            key.bookkeeping.retain(|label, _| !label.ends_with("-time"));
        }
        contents
    });
    ours.difference(&theirs)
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

#[test]
#[ignore = "needs the real servers"]
fn each_servers_log_replays_as_that_server_replays_it() {
    let templates = [TEMPLATES, MORE_TEMPLATES].concat().leak();
    let seeds = std::env::var("SNAPDICT_SEEDS").unwrap_or("0..1".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut failures = Vec::new();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        for release in Release::ALL {
            for prefixes in ["", "x", "geo", "bit pf h set del"] {
                let mut workload = Workload::of(templates, prefixes, seed);
                let commands = std::iter::repeat_with(|| workload.next_whole())
                    .filter(|words| is_replayable(release, words));
                let server = logging(release);
                let log = log_of(&server, &commands.take(2000).collect::<Vec<_>>());
                assert!(log.len() > 100, "{release} logged only {} commands", log.len());
                if let Some(failure) =
                    replay(release, &log).map_or_else(Some, |store| difference(&server, &store))
                {
                    failures.push(format!("{release}, seed {seed}, prefixes {prefixes:?}: {failure:.600}"));
                }
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn commands(lines: impl IntoIterator<Item = String>) -> Vec<Words> {
    lines.into_iter().map(|line| line.split(' ').map(Into::into).collect()).collect()
}

#[test]
#[ignore = "needs the real servers"]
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
        let server = logging(Release::Redis86);
        match replay(Release::Redis86, &log_of(&server, &commands(lines))) {
            Ok(store) => {
                assert_eq!(difference(&server, &store), None, "round {round}");
                outcomes[0] += 1;
            }
            Err(failure) => {
                assert!(failure.contains("UNREPLAYABLE") && len > 100, "{failure}");
                outcomes[1] += 1;
            }
        }
    }
    assert!(outcomes[0] > 12 && outcomes[1] > 0, "{outcomes:?}");
}

#[test]
#[ignore = "needs the real servers"]
fn idempotent_writes_lose_only_their_records() {
    let server = logging(Release::Redis86);
    let lines = "XADD s IDMP p i * a b;XADD s IDMP p i * a c;XADD s IDMPAUTO p * a d;XADD s IDMPAUTO p * a d;\
                 XCFGSET s IDMP-MAXSIZE 5;XADD t 1 a b;XIDMPRECORD t p i 1-0";
    let log = log_of(&server, &commands(lines.split(';').map(String::from)));
    let store = replay(Release::Redis86, &log).unwrap();
    let ours: Vec<_> = store.db(0).stream("s").unwrap().iter().map(|(id, _)| id.to_string()).collect();
    let theirs: Vec<(String, redis::Value)> = server
        .query::<Vec<redis::Value>>("XRANGE s - +")
        .iter()
        .map(|entry| redis::from_redis_value_ref(entry).unwrap())
        .collect();
    assert_eq!(ours.len(), 2);
    assert_eq!(ours, theirs.into_iter().map(|(id, _)| id).collect::<Vec<_>>());
}
