//! What a write promises, in either form.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::time::Duration;

use snapdict::command::{Reply, Session};
use snapdict::rdb::ErrorKind;
use snapdict::{Error, Fsync, ManualClock, PersistentOptions, PersistentStore, Store};
use tempfile::tempdir;

use super::{get, increment_of, set};
use crate::support::served::eventually;

/// Runs `test` with a way to open a store, once for each form.
fn in_both_forms(options: &PersistentOptions, test: impl Fn(&dyn Fn() -> snapdict::Result<PersistentStore>)) {
    let directory = tempdir().unwrap();
    test(&|| options.open(directory.path().join("a/new/state")));
    test(&|| options.open_file(directory.path().join("state.rdb")));
}

#[test]
fn writers_on_many_threads_lose_no_update_and_readers_see_whole_commits() {
    in_both_forms(&PersistentOptions::new(), |open| {
        let store = open().unwrap();
        std::thread::scope(|scope| {
            for store in vec![store.clone(); 4] {
                scope.spawn(move || {
                    for _ in 0..50 {
                        store
                            .write(|store| {
                                store.db_mut(0).increment("n", 1).and(store.db_mut(1).increment("n", 1))
                            })
                            .unwrap();
                        store.read(|store| {
                            assert_eq!(store.db(0).get("n").unwrap(), store.db(1).get("n").unwrap())
                        });
                    }
                });
            }
        });
        drop(store);
        assert_eq!(get(&open().unwrap(), "n").unwrap(), "200");
    });
}

#[test]
fn readers_run_side_by_side() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let both_inside = Barrier::new(2);
    // The store's own thread takes no write lock here, so nothing can come between the two.
    let leaders = std::thread::scope(|scope| {
        let readers = [(); 2].map(|()| scope.spawn(|| store.read(|_| both_inside.wait().is_leader())));
        readers.map(|reader| reader.join().unwrap())
    });
    assert_ne!(leaders[0], leaders[1]);
}

#[test]
fn it_has_one_owner_until_it_is_closed() {
    in_both_forms(&PersistentOptions::new().lock_holder("the test"), |open| {
        let store = open().unwrap();
        let refused = open().unwrap_err();
        assert!(matches!(refused, Error::Locked { .. }) && refused.to_string().contains("the test (process"));
        set(&store, "k", "v").unwrap();
        let clone = store.clone();
        store.close().unwrap();
        assert!(matches!(set(&clone, "k", "w"), Err(Error::NotWritable { .. })));
        assert!(clone.sync().is_err() && clone.rewrite().is_err() && clone.close().is_ok());
        assert_eq!([get(&clone, "k"), get(&open().unwrap(), "k")], [Some("v".into()), Some("v".into())]);
    });
}

#[test]
fn a_write_that_replaces_the_store_or_a_database_is_refused_and_undone() {
    let replacements: [fn(&mut Store); 3] = [
        |store| *store = Store::new(),
        |store| *store = store.clone(),
        |store| std::mem::swap(store.db_mut(0), Store::new().db_mut(0)),
    ];
    in_both_forms(&PersistentOptions::new(), |open| {
        let store = open().unwrap();
        for (round, replace) in replacements.into_iter().enumerate() {
            set(&store, "kept", round.to_string()).unwrap();
            store.sync().unwrap();
            let outcome = store.write(|store| {
                store.db_mut(0).insert("half", "done");
                replace(store);
                store.db_mut(1).increment("after", 1)
            });
            assert!(matches!(outcome, Err(Error::Replaced)));
            assert_eq!((get(&store, "kept"), get(&store, "half")), (Some(round.to_string()), None));
        }
        set(&store, "kept", "last").unwrap();
        drop(store);
        assert_eq!(get(&open().unwrap(), "kept").unwrap(), "last");
    });
}

#[test]
fn using_the_handle_inside_its_own_write_panics_and_does_not_hang() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let nested = || store.write(|inner| inner.db_mut(0).increment("n", 1).map(|_| store.snapshot()));
    assert!(catch_unwind(AssertUnwindSafe(nested)).is_err());
    assert_eq!(get(&store, "n"), None);
    set(&store, "n", "1").unwrap();
}

#[test]
fn an_error_of_the_caller_rolls_back_and_comes_out_as_it_is() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let outcome = store.try_write(|store| -> Result<(), Box<dyn std::error::Error>> {
        store.db_mut(0).increment("balance", -5)?;
        Err("overdrawn".into())
    });
    assert_eq!((outcome.unwrap_err().to_string(), get(&store, "balance")), ("overdrawn".into(), None));
}

#[test]
fn a_write_that_the_target_cannot_hold_is_refused() {
    in_both_forms(&PersistentOptions::new().target("redis-7.0".parse().unwrap()), |open| {
        let store = open().unwrap();
        let outcome = store.write(|store| {
            store.db_mut(0).insert("k", "v");
            Ok(store.db_mut(0).hash_mut("h")?.insert_with("f", "v", Duration::from_secs(60)))
        });
        assert!(matches!(outcome, Err(Error::Rdb(error)) if matches!(error.kind(), ErrorKind::Loss(_))));
        assert!(store.read(|store| store.db(0).is_empty()));
        set(&store, "k", "v").unwrap();
    });
}

#[test]
fn expired_keys_are_freed_in_the_background_and_stay_gone() {
    let clock = ManualClock::default();
    in_both_forms(&PersistentOptions::new().clock(clock.clone()), |open| {
        let store = open().unwrap();
        let push = |element| {
            store.write(|store| store.db_mut(0).list_mut("l").map(|mut list| list.push_back(element)))
        };
        push("old").unwrap();
        store.write(|store| Ok(store.db_mut(0).expire("l", Duration::from_secs(1)))).unwrap();
        clock.advance(Duration::from_secs(2));
        eventually(|| store.read(|store| store.db(0).stored_len() == 0));
        push("new").unwrap();
        store.close().unwrap();
        assert!(open().unwrap().read(|store| store.db(0).list("l").unwrap().iter().eq([b"new"])));
    });
}

#[test]
fn a_transaction_is_one_commit() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let mut session = Session::new();
    for words in [&["MULTI"][..], &["SET", "a", "1"], &["INCR", "b"]] {
        store.execute(&mut session, words);
    }
    assert_eq!(store.execute(&mut session, &["EXEC"]), Reply::Array(vec![Reply::OK, Reply::Integer(1)]));
    let log = String::from_utf8(std::fs::read(increment_of(directory.path())).unwrap()).unwrap();
    let words = log.split("\r\n").filter(|word| ["MULTI", "SET", "INCRBY", "EXEC"].contains(word));
    assert!(words.eq(["MULTI", "SET", "INCRBY", "EXEC"]), "{log}");
}

#[test]
fn a_small_change_to_a_large_value_logs_little() {
    let directory = tempdir().unwrap();
    let store = PersistentOptions::new().fsync(Fsync::Never).open(&directory).unwrap();
    let mut session = Session::new();
    let mut run = |line: &str| {
        assert!(!store.execute(&mut session, &line.split(' ').collect::<Vec<_>>()).has_error(), "{line}")
    };
    let numbers: String = (0..3000).map(|number| format!(" {number} {number}")).collect();
    for line in ["HSET h", "SADD s", "ZADD z", "RPUSH l", "XADD x 1-1"] {
        run(&(line.to_owned() + &numbers));
    }
    run("SETRANGE b 100000 x");
    let size = || increment_of(directory.path()).metadata().unwrap().len();
    let changes = "HSET h 5 five; HINCRBYFLOAT h 6 0.5; HEXPIRE h 90 FIELDS 1 7; HPERSIST h FIELDS 1 7; HDEL h 8; SPOP s; SMOVE s t 9; \
                   ZINCRBY z 1 5; ZREMRANGEBYRANK z 0 999; LINSERT l BEFORE 700 new; LREM l 0 800; LSET l 9 x; LTRIM l 1000 -1000; \
                   LMOVE l l LEFT RIGHT; XADD x 2-1 f v; XGROUP CREATE x g 0; XREADGROUP GROUP g c COUNT 1 STREAMS x >; XTRIM x MAXLEN 1; \
                   SETBIT b 77 1; APPEND b y; BITFIELD b INCRBY u8 0 1; EXPIRE b 90; RENAME b c; COPY h i; MOVE i 1; SWAPDB 0 1";
    for line in changes.split("; ") {
        let before = size();
        run(line);
        assert!((1..700).contains(&(size() - before)), "{line}: {} bytes", size() - before);
    }
}

#[test]
fn a_bit_field_that_ends_beyond_the_longest_string_is_replayed() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let reply = store.execute(&mut Session::new(), &["BITFIELD", "k", "SET", "i64", "4294967295", "-1"]);
    assert!(!reply.has_error());
    drop(store);
    let store = Store::open(&directory).unwrap();
    let end = store.db(0).get_range("k", (512 << 20) - 1..).unwrap();
    assert_eq!(end, [1, 255, 255, 255, 255, 255, 255, 255, 254]);
}
