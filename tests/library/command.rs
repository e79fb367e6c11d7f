//! The command layer on its own, and the typed operations behind it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicI64, Ordering};

use snapdict::command::{Command, Engine, Reply, Session, split_line};
use snapdict::{Clock, Store, Timestamp};

use crate::support::fixture;

fn run(engine: &mut Engine, session: &mut Session, line: &str) -> Reply {
    engine.execute(session, &split_line(line.as_bytes()).unwrap())
}

#[test]
fn the_manual_lists_exactly_the_commands_of_the_table() {
    let manual = include_str!("../../docs/commands.md");
    let section = manual.split("\n## ").find(|section| section.starts_with("Supported")).unwrap();
    let rows = section.lines().filter(|line| line.starts_with('|'));
    let listed: Vec<_> = rows.flat_map(|row| row.split('`').skip(1).step_by(2)).map(str::to_owned).collect();
    let table: BTreeSet<_> =
        Command::all().map(|command| command.name().replace('|', " ").to_uppercase()).collect();
    assert_eq!(listed.iter().cloned().collect::<BTreeSet<_>>(), table);
    assert_eq!((listed.len(), Command::all().count()), (table.len(), table.len()));

    let differences = manual.split("\n## ").find(|section| section.starts_with("Differences")).unwrap();
    let subjects = differences.lines().filter_map(|row| row.strip_prefix("| ")?.split('|').next());
    for name in subjects.flat_map(|cell| cell.split('`').skip(1).step_by(2)) {
        assert!(table.contains(name), "{name} has a difference, and is no command");
    }
}

/// Moves a second each time that it is read.
#[derive(Debug, Default)]
struct Hasty(AtomicI64);

impl Clock for Hasty {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(self.0.fetch_add(1000, Ordering::Relaxed))
    }
}

#[test]
fn time_stands_still_within_a_transaction() {
    let mut store = Store::new();
    store.set_clock(Hasty::default());
    let mut engine = Engine::new(store);
    let mut session = Session::new();
    for line in ["MULTI", "SET a 1 PX 5", "PTTL a"] {
        _ = run(&mut engine, &mut session, line);
    }
    assert_eq!(run(&mut engine, &mut session, "EXEC"), Reply::Array(vec![Reply::OK, Reply::Integer(5)]));
    assert_eq!(run(&mut engine, &mut session, "PTTL a"), Reply::Integer(-2));
    let store = engine.into_store();
    assert!(store.now() < store.now());
}

#[test]
fn an_engine_alone_has_no_file_and_no_network() {
    let mut engine = Engine::new(Store::new());
    let mut session = Session::new();
    run(&mut engine, &mut session, "SADD a 1");
    for (line, reason) in [
        ("SAVE", "no file"),
        ("MIGRATE localhost 0 a 0 1", "no network"),
        ("SUBSCRIBE news", "does not support pub/sub"),
        ("SRANDMEMBER a -9000000000", "larger than 1 GiB"),
    ] {
        let reply = run(&mut engine, &mut session, line);
        assert!(matches!(&reply, Reply::Error(text) if text.contains(reason)), "{line}: {reply:?}");
    }
}

#[test]
fn random_members_are_members_and_repeat_only_on_request() {
    let mut engine = Engine::new(Store::new());
    let mut session = Session::new();
    for index in 0..300 {
        for line in [format!("SADD s {index}"), format!("HSET h {index} v"), format!("ZADD z 1 {index}")] {
            run(&mut engine, &mut session, &line);
        }
    }
    let cases = [(5, 5, 5..=5), (200, 200, 200..=200), (999, 300, 300..=300), (-999, 999, 200..=300)];
    for (command, (count, len, distinct)) in ["SRANDMEMBER s", "HRANDFIELD h", "ZRANDMEMBER z"]
        .into_iter()
        .flat_map(|name| cases.clone().map(|case| (name, case)))
    {
        let Reply::Array(items) = run(&mut engine, &mut session, &format!("{command} {count}")) else {
            panic!()
        };
        let number = |item: &Reply| {
            if let Reply::Bulk(text) = item { snapdict::text::parse_integer(text) } else { None }
        };
        let seen: BTreeSet<_> =
            items.iter().map(|item| number(item).filter(|number| *number < 300).unwrap()).collect();
        assert!(items.len() == len && distinct.contains(&seen.len()), "{command} {count}");
    }
}

/// Keys of every kind, and the numbers at which arithmetic goes wrong.
#[test]
fn no_arguments_cause_a_panic_and_no_read_changes_anything() {
    let words = "0 1 2 -1 9223372036854775807 -9223372036854775808 18446744073709551615 inf -inf 1e308 ( [a - + * 1-* \
                 fields count limit full ex pxat bit rank rev byscore withscores maxlen by get store weights absttl";
    let mut random = fastrand::Rng::with_seed(7);
    let commands = Command::all().collect::<Vec<_>>();
    for file in ["redis-8.6.rdb", "valkey-9.1.rdb"] {
        let store = Store::open(fixture(file)).unwrap();
        let keys: Vec<_> = store.db(0).keys("*").collect();
        let words: Vec<_> = words.split(' ').map(str::as_bytes).chain([&b""[..]]).collect();
        for _ in 0..600 {
            let mut engine = Engine::new(store.clone());
            let mut session = Session::new();
            for _ in 0..50 {
                let command = random.choice(&commands).unwrap();
                let mut line: Vec<_> = command.name().split('|').map(str::as_bytes).collect();
                line.push(random.choice(&keys).unwrap());
                for _ in 0..random.usize(..6) {
                    line.push(random.choice(&words).unwrap());
                }
                let before = engine.store().changes();
                let refused = matches!(engine.execute(&mut session, &line), Reply::Error(_));
                assert!(
                    engine.store().changes() == before || (command.writes() && !refused),
                    "{}",
                    command.name()
                );
            }
        }
    }
}
