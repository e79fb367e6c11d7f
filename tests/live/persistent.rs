//! Real servers on a persistent store's directory.

use std::fs;
use std::path::Path;
use std::time::Duration;

use snapdict::{
    Error, Fsync, ManualClock, PersistentOptions, PersistentStore, SaveOptions, Store, Timestamp,
};

use crate::harness::{Contents, Dataset, Release, Server, assert_same, populate};
use crate::support::random_writes::RandomWrites;
use crate::support::snapdict;

const WITH_DIRECTORIES: [Release; 5] =
    [Release::Redis70, Release::Redis74, Release::Redis86, Release::Valkey81, Release::Valkey91];

fn server_on(release: Release, directory: &Path) -> Server {
    let (parent, name) = (directory.parent().unwrap().as_os_str(), directory.file_name().unwrap());
    let arguments = ["--dir".as_ref(), parent, "--appenddirname".as_ref(), name];
    Server::builder(release).args(arguments).args(["--appendonly", "yes", "--appendfsync", "always"]).start()
}

/// What `store` holds, as a server reads it from a snapshot.
fn contents_of(store: &Store, release: Release) -> Contents {
    let file = tempfile::NamedTempFile::new().unwrap();
    store.save_with(file.path(), SaveOptions::new().target(release.name().parse().unwrap())).unwrap();
    Contents::read(&Server::load(release, file.path())).without_bookkeeping()
}

/// The store's clock is an hour behind, so the short deadlines have all passed when a server replays them.
fn write_at_random(release: Release, directory: &Path, seed: u64) -> PersistentStore {
    let clock = ManualClock::new(Timestamp::now() - Duration::from_secs(3600));
    let options = PersistentOptions::new()
        .fsync(Fsync::Never)
        .clock(clock.clone())
        .target(release.name().parse().unwrap());
    let store = options.open(directory).unwrap();
    let mut writes = RandomWrites::new(seed);
    for commit in 0..1500 {
        let outcome = store.write(|store| {
            for _ in 0..1 + commit % 3 {
                writes.apply(store);
            }
            Ok(())
        });
        assert!(matches!(outcome, Ok(()) | Err(Error::Rdb(_))), "{outcome:?}");
        clock.advance(Duration::from_millis(5));
        if commit == 500 {
            store.rewrite().unwrap();
        }
    }
    // A server hides expired fields from some reads only.
    clock.set(Timestamp::now());
    store.write(|store| Ok(store.sweep(usize::MAX))).unwrap();
    store.close().unwrap();
    store
}

#[test]
fn each_server_starts_on_the_directory_and_we_open_what_it_adds() {
    for (seed, release) in crate::support::seeds(0..5).zip(WITH_DIRECTORIES.into_iter().cycle()) {
        let scratch = tempfile::tempdir().unwrap();
        let directory = scratch.path().join("state");
        let written = write_at_random(release, &directory, seed).snapshot();
        let server = server_on(release, &directory);
        assert!(!server.log().contains("CRITICAL"), "{release}, seed {seed}: {}", server.log());
        println!("{release}, seed {seed}");
        assert_same(&Contents::read(&server).without_bookkeeping(), &contents_of(&written, release));

        let refusal = PersistentStore::open(&directory).unwrap_err();
        assert!(
            matches!(&refusal, Error::Locked { holder: Some(holder), .. } if holder.contains("server")),
            "{refusal}"
        );
        for line in [
            "RPUSH theirs a b",
            "COPY theirs theirs DB 5",
            "PEXPIRE theirs 90000000",
            "SADD theirs:set 1 2 3",
            "SPOP theirs:set",
        ] {
            server.run(line);
        }
        let held = Contents::read(&server).without_bookkeeping();
        drop(server);
        let store = PersistentStore::open(&directory).unwrap();
        assert_same(&contents_of(&store.snapshot(), release), &held);
        assert_eq!(store.read(Store::seed), written.seed());

        store.write(|store| store.db_mut(0).increment("ours again", 1)).unwrap();
        store.close().unwrap();
        assert_same(
            &Contents::read(&server_on(release, &directory)).without_bookkeeping(),
            &contents_of(&store.snapshot(), release),
        );
    }
}

#[test]
fn a_directory_that_a_server_made_becomes_a_store_and_goes_back() {
    for (release, as_snapshot) in
        [(Release::Redis70, "yes"), (Release::Redis74, "no"), (Release::Valkey91, "yes")]
    {
        let scratch = tempfile::tempdir().unwrap();
        let directory = scratch.path().join("state");
        let server = server_on(release, &directory);
        populate(&server, Dataset::full());
        server.run(&format!("CONFIG SET aof-use-rdb-preamble {as_snapshot}"));
        server.run("BGREWRITEAOF");
        crate::support::served::eventually(|| {
            server.query::<String>("INFO persistence").contains("aof_rewrite_in_progress:0")
        });
        server.run("SET theirs 1");
        drop(server);

        let store = PersistentStore::open(&directory).unwrap();
        store.write(|store| store.db_mut(0).increment("theirs", 1)).unwrap();
        store.close().unwrap();
        assert_eq!(Store::open(&directory).unwrap().seed(), store.read(Store::seed));
        assert_same(
            &Contents::read(&server_on(release, &directory)).without_bookkeeping(),
            &contents_of(&store.snapshot(), release),
        );
    }
}

/// It cuts the commit, keeps the announcement, and writes on after that.
#[test]
fn a_server_may_cut_a_torn_commit_and_go_on() {
    for release in WITH_DIRECTORIES {
        let scratch = tempfile::tempdir().unwrap();
        let directory = scratch.path().join("state");
        let store = PersistentStore::open(&directory).unwrap();
        for key in ["whole", "torn"] {
            store.write(|store| store.db_mut(0).append(key, "a value")).unwrap();
        }
        let log = directory.join("appendonly.aof.2.incr.aof");
        let bytes = fs::read(&log).unwrap();
        drop(store);
        fs::write(&log, &bytes[..memchr::memmem::rfind(&bytes, b"value").unwrap()]).unwrap();

        server_on(release, &directory).run("SET theirs 1");
        let store = PersistentStore::open(&directory).unwrap();
        let has = |key| store.read(|store| store.db(0).contains(key));
        assert!(has("whole") && has("theirs") && !has("torn"), "{release}");
    }
}

/// Whatever the server makes of the transaction, its own writes are never cut off as a torn tail.
#[test]
fn a_server_that_goes_on_after_a_torn_transaction_loses_nothing_in_silence() {
    let first_writes = [&["SET theirs 1"][..], &["MULTI", "SET theirs 1", "SET too 1", "EXEC"]];
    for release in WITH_DIRECTORIES {
        for (torn_in, writes) in
            ["first", "second"].into_iter().flat_map(|key| first_writes.map(|writes| (key, writes)))
        {
            let scratch = tempfile::tempdir().unwrap();
            let directory = scratch.path().join("state");
            let store = PersistentStore::open(&directory).unwrap();
            store.write(|store| store.db_mut(0).append("whole", "1")).unwrap();
            let both = |store: &mut Store| {
                store.db_mut(0).append("first", "1")?;
                store.db_mut(0).append("second", "2".repeat(1000))
            };
            store.write(both).unwrap();
            let log = directory.join("appendonly.aof.2.incr.aof");
            let bytes = fs::read(&log).unwrap();
            drop(store);
            fs::write(&log, &bytes[..memchr::memmem::rfind(&bytes, torn_in.as_bytes()).unwrap()]).unwrap();
            {
                let server = server_on(release, &directory);
                let mut connection = server.connection();
                for line in writes {
                    redis::Cmd::new().arg(Vec::from_iter(line.split(' '))).exec(&mut connection).unwrap();
                }
            }

            let case = format!("{release}, torn in {torn_in}, {writes:?}");
            let store = Store::open(&directory).unwrap_or_else(|error| {
                assert!(error.to_string().contains("a server has written on inside it"), "{case}: {error}");
                assert_ne!(release, Release::Valkey91);
                let salvaged = scratch.path().join("salvaged.rdb");
                snapdict!("salvage", &directory, "-o", &salvaged);
                Store::open(&salvaged).unwrap()
            });
            let has = ["whole", "theirs", "first", "second"].map(|key| store.db(0).contains(key));
            assert_eq!(has, [true, true, false, false], "{case}");
        }
    }
}

/// A server keeps the nodes that it loads, so ours must be as full as its own.
#[test]
fn a_saved_stream_or_list_takes_no_more_memory_than_the_servers_own() {
    let server = Server::start(Release::Valkey91);
    let fields: String =
        (0..12).map(|number| format!(" a-rather-long-name-of-a-field-{number} {number}")).collect();
    let mut connection = server.connection();
    let mut commands = redis::pipe();
    for number in 1..3000u64 {
        commands.cmd("XADD").arg("stream").arg(number).arg(fields.split_whitespace().collect::<Vec<_>>());
        commands.cmd("RPUSH").arg("list").arg(vec![1_700_000_000_000 + number; 10]);
    }
    commands.exec(&mut connection).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    Store::open(server.save()).unwrap().save(file.path()).unwrap();
    let reloaded = Server::load(Release::Valkey91, file.path());
    for key in ["stream", "list"] {
        let [theirs, ours] =
            [&server, &reloaded].map(|server| server.query::<u64>(&format!("MEMORY USAGE {key} SAMPLES 0")));
        assert!(ours < theirs + theirs / 20, "{key}: {ours} against {theirs}");
    }
}
