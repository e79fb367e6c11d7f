//! Logs as the library reads them. `tests/cli/logs` has the forms, the limits and the damage.

use std::fs;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use snapdict::command::{Engine, Session};
use snapdict::progress::Stage;
use snapdict::rdb::{ErrorKind, Expired, LossKind};
use snapdict::tools::{self, ConvertOptions, ExportFormat, ExportOptions, Source};
use snapdict::{
    Error, Fsync, LoadOptions, PersistentOptions, PersistentStore, SaveOptions, Store, Timestamp, Until,
};

fn log_of(script: &str) -> (tempfile::TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let mut bytes = b"#TS:1\r\n".to_vec();
    for line in script.split("; ") {
        bytes.extend(redis::Cmd::new().arg(line.split(' ').collect::<Vec<_>>()).get_packed_command());
    }
    let path = directory.path().join("appendonly.aof");
    fs::write(&path, bytes).unwrap();
    (directory, path)
}

#[test]
fn deadlines_are_judged_once_at_the_end() {
    let (_directory, path) = log_of(
        "SET renewed 1 PXAT 2000; INCR renewed; PEXPIREAT renewed 9000; SET over v PXAT 3000; \
         HSET h over v kept v; HPEXPIREAT h 3000 FIELDS 1 over; HSET all f v; HPEXPIREAT all 3000 FIELDS 1 f",
    );
    let at = Timestamp::from_millis;
    let load = |expired| LoadOptions::new().clock(at(5000)).expired(expired).open(&path).unwrap();
    for (expired, stored, live, fields, deadline) in [
        (Expired::Keep, 4, 2, 1, 9000),
        (Expired::Drop, 2, 2, 1, 9000),
        (Expired::Persist, 4, 4, 2, 9000),
        (Expired::Shift, 4, 4, 2, 13_000),
    ] {
        let store = load(expired);
        let db = store.db(0);
        assert_eq!(
            (db.stored_len(), db.iter().count(), db.hash("h").unwrap().len()),
            (stored, live, fields),
            "{expired:?}"
        );
        assert_eq!(db.get("renewed").unwrap(), Some(&b"2"[..]));
        assert_eq!(db.entry("renewed").unwrap().expires_at(), Some(at(deadline)));
    }
    assert_eq!(
        load(Expired::Shift).db(0).hash("h").unwrap().field("over").unwrap().expires_at,
        Some(at(7000))
    );
    assert_eq!(LoadOptions::new().until(Until::Time(at(1500))).open(&path).unwrap().now(), at(1500));
}

#[test]
fn skipped_commands_are_a_loss_for_whatever_writes_the_keys() {
    let (directory, path) =
        log_of("SET a 1; RESET; EVAL x 0; XADD s IDMP p i 1-1 f v; XCFGSET s IDMP-MAXSIZE 5");
    let error = Store::open(&path).unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::NotReplayable { command, .. } if command == "EVAL"), "{error}");
    assert_eq!(error.path(), Some(&*path));

    let store = LoadOptions::new().allow_loss(true).open(&path).unwrap();
    let count = |kind| store.load_warnings().losses().get(kind).unwrap().count;
    assert_eq!([LossKind::UnreplayedCommands, LossKind::IdempotencyRecords].map(count), [1, 1]);
    assert_eq!(store.db(0).stream("s").unwrap().len(), 1);
    let out = directory.path().join("out.rdb");
    assert!(matches!(store.save(&out).unwrap_err().kind(), ErrorKind::Loss(_)));
    assert_eq!(store.save_with(&out, SaveOptions::new().allow_loss(true)).unwrap().losses.data().count(), 2);

    let sources = [Source::file(&path).allow_loss(true)];
    assert!(tools::convert(&sources, Vec::new(), &ConvertOptions::default()).is_err());
    let converted =
        tools::convert(&sources, Vec::new(), &ConvertOptions::default().allow_loss(true)).unwrap();
    assert_eq!(converted.losses.data().count(), 2);
}

#[test]
fn a_job_replays_once_and_can_be_cancelled_there() {
    let (_directory, path) = log_of("SET a 1");
    let starts = Arc::new(Mutex::new(0));
    let counted = Arc::clone(&starts);
    let options = ExportOptions::default().format(ExportFormat::Resp).monitor(move |progress| {
        *counted.lock().unwrap() += u32::from(progress.stage == Stage::Replaying && progress.done == 0);
        ControlFlow::Continue(())
    });
    let source = Source::file(&path);
    assert_eq!(tools::export(&source, Vec::new(), &options).unwrap().keys, 1);
    assert_eq!(*starts.lock().unwrap(), 1);
    // The next job sees the log as it is then.
    let (_other, longer) = log_of("MSET a 1 b 2");
    fs::copy(longer, &path).unwrap();
    assert_eq!(tools::export(&source, Vec::new(), &options).unwrap().keys, 2);

    let error = tools::export(&source, Vec::new(), &options.monitor(|_| ControlFlow::Break(()))).unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::Cancelled));
}

#[test]
fn a_log_is_never_saved_over_or_opened_in_part_to_be_changed() {
    let (directory, path) = log_of("SET a 1");
    let state = directory.path().join("state");
    PersistentStore::create(&state, Store::open(&path).unwrap()).unwrap().close().unwrap();
    let parts = fs::read_dir(&state).unwrap().map(|entry| entry.unwrap().path());
    let parts: Vec<_> =
        parts.filter(|part| part.file_name().unwrap().to_str().unwrap().starts_with("appendonly")).collect();
    assert_eq!(parts.len(), 3);
    for file in parts.iter().chain([&path]) {
        let before = fs::read(file).unwrap();
        let store = Store::open(file).unwrap();
        assert!(store.save(file).is_err() && store.snapshot().into_file(file, SaveOptions::new()).is_err());
        assert!(PersistentStore::open_file(file).is_err());
        assert_eq!(fs::read(file).unwrap(), before);
    }
    for in_part in
        [LoadOptions::new().allow_loss(true), LoadOptions::new().until(Until::Time(Timestamp::now()))]
    {
        assert!(PersistentOptions::new().load(in_part).open(&state).is_err());
    }
}

#[test]
fn a_directory_can_be_read_while_it_is_written_and_rewritten() {
    let directory = tempfile::tempdir().unwrap();
    let store = PersistentOptions::new().fsync(Fsync::Never).open(&directory).unwrap();
    let count = |store: &Store, key| store.db(0).get(key).unwrap().map(<[u8]>::to_vec);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..300 {
                let both = |store: &mut Store| {
                    store.db_mut(0).increment("a", 1).and(store.db_mut(0).increment("b", 1))
                };
                store.write(both).map_err(|error: Error| error.to_string()).unwrap();
                if round % 10 == 0 {
                    store.rewrite().unwrap();
                }
            }
        });
        loop {
            let read = Store::open(&directory).unwrap();
            assert_eq!(count(&read, "a"), count(&read, "b"));
            if writer.is_finished() {
                break;
            }
            std::thread::sleep(Duration::from_micros(200));
        }
    });
    assert_eq!(count(&Store::open(&directory).unwrap(), "a"), Some(b"300".to_vec()));
}

#[test]
fn a_command_sees_every_key_that_it_reads_though_its_deadline_has_passed_since() {
    let sources = "SADD t 1 2; RPUSH l 2 1; ZADD z 1 1 2 2; SET s abc; SET w1 5; HSET h1 f 7; PFADD p a; GEOADD g 1 1 a; \
                   HPEXPIREAT h1 2000 FIELDS 1 f";
    let deadlines =
        ["t", "l", "z", "s", "w1", "h1", "p", "g"].map(|key| format!("PEXPIREAT {key} 2000")).join("; ");
    let commands = "SORT t STORE d; SORT l STORE d; SORT z STORE d; SORT l BY w* GET w* GET h*->f STORE d; \
                    SUNIONSTORE d t; SINTERSTORE d t t; SDIFFSTORE d t; SMOVE t d 1; ZUNIONSTORE d 2 z t; \
                    ZINTERSTORE d 2 z t; ZDIFFSTORE d 1 z; ZRANGESTORE d z 0 -1; BITOP NOT d s; PFMERGE d p; \
                    GEOSEARCHSTORE d g FROMLONLAT 1 1 BYRADIUS 9 km; GEORADIUS g 1 1 9 km STORE d; \
                    LMOVE l d LEFT LEFT; RPOPLPUSH l d; COPY h1 d; RENAME h1 d; RENAMENX s d";
    for command in commands.split("; ") {
        let (_directory, path) = log_of(&format!("{sources}; {deadlines}; {command}"));
        let [before, after] = [1000, 5000].map(|now| {
            let options = LoadOptions::new().clock(Timestamp::from_millis(now)).expired(Expired::Persist);
            let mut engine = Engine::new(options.open(&path).unwrap());
            ["EXISTS d", "SORT_RO d ALPHA", "GET d", "HGETALL d"].map(|line| {
                format!("{:?}", engine.execute(&mut Session::new(), &Vec::from_iter(line.split(' '))))
            })
        });
        assert_eq!(before, after, "{command}");
        assert!(before[0].contains('1'), "{command}");
    }
}

/// Redis 7.0 takes it, and may be the server that appended to any log.
#[test]
fn a_stream_may_be_set_back_below_a_deleted_entry() {
    let (_directory, path) = log_of("XADD x 30-0 f v; XDEL x 30-0; XSETID x 23-0; XADD x 24-0 f v");
    assert_eq!(Store::open(&path).unwrap().db(0).stream("x").unwrap().len(), 1);
}
