//! Work that must follow what changes, not what is there. A value that has not moved has not been copied.

#![allow(clippy::unit_arg, reason = "a table of calls reads best with one to a line")]

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use snapdict::command::Engine;
use snapdict::{
    Clock, Db, ExpireIf, Expiry, ManualClock, RestoreOptions, Result, SaveOptions, Store, Timestamp,
};

use crate::files::data_of_store;

const LARGE: usize = 1 << 20;
const LATER: Timestamp = Timestamp::from_millis(4_102_444_800_000);

#[test]
fn a_new_deadline_name_or_database_does_not_copy_a_large_string() {
    let mut store = Store::new();
    store.db_mut(0).insert("a", vec![0; LARGE]);
    let address = store.db(0).get("a").unwrap().unwrap().as_ptr();
    let db = store.db_mut(0);
    db.expire("a", LATER);
    db.set_bit("a", 7, true).unwrap();
    db.persist("a");
    db.rename("a", "b").unwrap();
    db.copy("b", "c");
    store.move_key("c", 0, 1);
    store.copy_key((1, "c"), (2, "d"));
    assert_eq!(store.db(2).get("d").unwrap().unwrap().as_ptr(), address);

    store.db_mut(2).append("d", "its own").unwrap();
    assert_eq!(store.db(0).get("b").unwrap().unwrap().len(), LARGE);
}

#[test]
fn a_change_beside_a_large_element_does_not_copy_it_even_under_a_snapshot() {
    let mut store = Store::new();
    let db = store.db_mut(0);
    db.list_mut("l").unwrap().push_back(vec![0; LARGE]);
    db.sorted_set_mut("z").unwrap().insert(vec![0; LARGE], 1.0).unwrap();
    db.hash_mut("h").unwrap().insert("large", vec![0; LARGE]);
    db.stream_mut("s").unwrap().append([("large", vec![0; LARGE])]).unwrap();
    let addresses = |db: &Db| {
        [
            db.list("l").unwrap().iter().find(|element| element.len() == LARGE).unwrap().as_ptr(),
            db.sorted_set("z").unwrap().range_by_score(1.0..=1.0).next().unwrap().0.as_ptr(),
            db.hash("h").unwrap().get("large").unwrap().as_ptr(),
            db.stream("s").unwrap().iter().next().unwrap().1.get("large").unwrap().as_ptr(),
        ]
    };
    let snapshot = store.snapshot();
    let db = store.db_mut(0);
    for number in 0..300 {
        db.list_mut("l").unwrap().push_front("small");
        db.list_mut("l").unwrap().push_back("small");
        db.list_mut("l").unwrap().pop_front();
        db.sorted_set_mut("z").unwrap().insert(number.to_string(), f64::from(number % 2 * 2)).unwrap();
        db.hash_mut("h").unwrap().insert_with(number.to_string(), "small", LATER);
        db.stream_mut("s").unwrap().append([("small", "")]).unwrap();
    }
    assert_eq!(addresses(db), addresses(snapshot.db(0)));
}

#[test]
fn a_sweep_looks_only_at_keys_with_deadlines_that_are_near_a_due_one() {
    let clock = ManualClock::default();
    let mut store = Store::new();
    store.set_clock(clock.clone());
    let db = store.db_mut(0);
    for number in 0..20_000 {
        db.insert(format!("permanent:{number}"), "");
    }
    for number in 0..100 {
        db.insert_with(format!("brief:{number}"), "", Duration::from_secs(1));
    }
    db.hash_mut("h").unwrap().insert_with("f", "v", LATER);
    assert_eq!(store.sweep(usize::MAX).examined, 0);

    clock.advance(Duration::from_secs(2));
    assert_eq!(store.db(0).len(), 20_001);
    let swept = store.sweep(200);
    assert!(swept.keys == 100 && swept.finished_round, "{swept:?}");
    assert_eq!(store.sweep(usize::MAX).examined, 0);
}

#[test]
fn a_forgotten_handle_leaves_its_changes_and_all_the_rest() {
    let mut store = Store::new();
    let db = store.db_mut(0);
    let names = || (0..500).map(|number| number.to_string());
    db.list_mut("l").unwrap().extend(names());
    db.set_mut("s").unwrap().extend(names());
    db.hash_mut("h").unwrap().extend(names().map(|name| (name, "v")));
    db.stream_mut("x").unwrap().append([("f", "v")]).unwrap();
    #[expect(clippy::forget_non_drop, reason = "that they have nothing to do on drop is the point")]
    {
        let mut list = db.list_mut("l").unwrap();
        list.push_back("one more");
        std::mem::forget(list);
        std::mem::forget(db.set_mut("s").unwrap());
        std::mem::forget(db.hash_mut("h").unwrap());
        std::mem::forget(db.stream_mut("x").unwrap());
    }
    let lens = [
        db.list("l").unwrap().len(),
        db.set("s").unwrap().len(),
        db.hash("h").unwrap().len(),
        db.stream("x").unwrap().len(),
    ];
    assert_eq!(lens, [501, 500, 500, 1]);
}

#[test]
fn a_handle_that_empties_its_key_and_fills_it_again_keeps_the_deadline() {
    let mut store = Store::new();
    let db = store.db_mut(0);
    db.list_mut("l").unwrap().push_back("only");
    db.expire("l", LATER);
    let mut list = db.list_mut("l").unwrap();
    let element = list.pop_front().unwrap();
    list.push_back(element);
    assert_eq!(db.entry("l").unwrap().expires_at(), Some(LATER));
}

#[test]
fn a_clone_of_an_engines_store_has_a_running_clock() {
    let clock = ManualClock::default();
    let mut store = Store::new();
    store.set_clock(clock.clone());
    store.db_mut(0).insert_with("k", "v", Duration::from_secs(1));
    let clone = Engine::new(store).store().clone();
    clock.advance(Duration::from_secs(2));
    assert!(!clone.db(0).contains("k"));
}

/// Moves on by a millisecond with every reading.
#[derive(Clone, Debug, Default)]
struct RestlessClock(Arc<AtomicI64>);

impl Clock for RestlessClock {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(self.0.fetch_add(1, Ordering::Relaxed))
    }
}

/// The keys expire between the first reading and the second, so an operation that took both would mix two states.
#[test]
fn each_operation_sees_one_time() {
    const SOON: Duration = Duration::from_secs(1);
    let operations: &[fn(&mut Store) -> Result<()>] = &[
        |store| store.db_mut(0).append("s", "2").map(drop),
        |store| store.db_mut(0).increment("s", 1).map(drop),
        |store| Ok(store.db_mut(0).insert_with("s", "v", Expiry::Keep)),
        |store| Ok(store.db_mut(0).insert_with("s", "v", Timestamp::default())),
        |store| Ok(_ = store.db_mut(0).expire("s", SOON)),
        |store| Ok(_ = store.db_mut(0).expire_if("s", LATER, ExpireIf::Later)),
        |store| Ok(_ = store.db_mut(0).persist("s")),
        |store| Ok(_ = store.db_mut(0).touch("s")),
        |store| Ok(_ = store.db_mut(0).remove("s")),
        |store| store.db_mut(0).rename("s", "h"),
        |store| Ok(_ = store.db_mut(0).copy("s", "h")),
        |store| Ok(_ = store.move_key("s", 0, 1)),
        |store| Ok(_ = store.copy_key((0, "h"), (1, "s"))),
        |store| {
            store
                .db_mut(0)
                .restore("new", b"\0\x01v\x09\0\0\0\0\0\0\0\0\0", RestoreOptions::new().expiry(SOON))
                .or(Ok(()))
        },
        |store| {
            store.db_mut(0).insert_value(
                "s",
                &snapdict::rdb::OwnedValue::String(vec![]),
                Timestamp::default(),
            )
        },
        |store| store.db_mut(0).hash_mut("h").map(|mut hash| _ = hash.insert("f", "w")),
        |store| store.db_mut(0).hash_mut("h")?.increment("f", 1).map(drop),
        |store| store.db_mut(0).hash_mut("h").map(|mut hash| _ = hash.persist("f")),
        |store| store.db_mut(0).hash_mut("h").map(|mut hash| _ = hash.remove("f")),
        |store| Ok(_ = store.sweep(10)),
        |store| Ok(_ = store.db(0).ttl("s")),
        |store| Ok(_ = store.db(0).len()),
        |store| Ok(_ = store.db(0).iter().count()),
        |store| Ok(_ = store.db(0).random_key()),
        |store| store.db(0).get_many(&["s", "s"]).map(drop),
        |store| store.db(0).dump("h").map(drop),
        |store| store.db(0).hash("h").map(|hash| _ = hash.len()),
        |store| Ok(_ = store.snapshot()),
    ];
    for (index, operation) in operations.iter().enumerate() {
        let deadline = Timestamp::from_millis(100);
        let mut restless = Store::new();
        restless.set_clock(Timestamp::default());
        for db in 0..2 {
            restless.db_mut(db).insert_with("s", "1", deadline - Duration::from_millis(db.into()));
        }
        restless.db_mut(0).hash_mut("h").unwrap().insert_with("f", "1", deadline);
        let mut still = restless.clone();
        still.set_clock(deadline);
        let clock = RestlessClock(Arc::new(deadline.as_millis().into()));
        restless.set_clock(clock.clone());

        operation(&mut still).unwrap();
        operation(&mut restless).unwrap();
        assert!(clock.now().as_millis() <= deadline.as_millis() + 1, "operation {index}");
        restless.set_clock(deadline);
        assert!(data_of_store(&restless) == data_of_store(&still), "operation {index}");
    }
}

#[test]
fn many_strings_are_got_as_they_are_one_by_one() {
    let mut store = Store::new();
    let db = store.db_mut(0);
    let names: Vec<_> = (0..3000).map(|number| number.to_string()).collect();
    assert_eq!(db.get_many(&names[..2]).unwrap(), [None, None]);
    for (number, name) in names.iter().enumerate().step_by(2) {
        db.insert(name, vec![b'v'; number % 1500]);
    }
    assert!(db.get_many(&names).unwrap().into_iter().eq(names.iter().map(|name| db.get(name).unwrap())));
    db.list_mut("1").unwrap().push_back("not a string");
    assert!(db.get_many(&names).is_err());
}

#[test]
fn a_save_and_a_load_tell_their_progress_and_can_be_cancelled() {
    use std::ops::ControlFlow::{Break, Continue};

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dump.rdb");
    let mut store = Store::new();
    store.db_mut(0).insert("k", "v");
    let is_cancelled =
        |error: snapdict::rdb::Error| matches!(error.kind(), snapdict::rdb::ErrorKind::Cancelled);
    assert!(is_cancelled(store.save_monitored(&path, SaveOptions::new(), |_| Break(())).unwrap_err()));
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);

    let last = Arc::new(Mutex::new(None));
    let told = Arc::clone(&last);
    let hook = move |progress: &snapdict::Progress| {
        Continue(*told.lock().unwrap() = Some((progress.done, progress.total)))
    };
    store.save_monitored(&path, SaveOptions::new(), hook).unwrap();
    assert_eq!(*last.lock().unwrap(), Some((1, Some(1))));
    assert!(is_cancelled(snapdict::LoadOptions::new().monitor(|_| Break(())).open(&path).unwrap_err()));
}
