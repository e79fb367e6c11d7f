use std::time::Duration;

use snapdict::rdb::{Expired, Reader};
use snapdict::{ExpireIf, Expiry, LoadOptions, ManualClock, RestoreOptions, Store, Timestamp, Ttl};

use crate::files::saved;

const fn at(millis: i64) -> Timestamp {
    Timestamp::from_millis(millis)
}

fn store_at_100() -> (Store, ManualClock) {
    let mut store = Store::new();
    let clock = ManualClock::new(at(100));
    store.set_clock(clock.clone());
    (store, clock)
}

#[test]
fn a_key_lives_through_its_last_millisecond_and_is_then_gone_to_every_read() {
    let (mut store, clock) = store_at_100();
    store.db_mut(0).insert_with("k", "1", Duration::from_millis(50));
    assert_eq!(store.db(0).ttl("k"), Ttl::Left(Duration::from_millis(50)));
    clock.set(at(150));
    assert!(store.db(0).contains("k"));
    clock.set(at(151));

    let changes = store.changes();
    let db = store.db_mut(0);
    assert_eq!((db.get("k").unwrap(), db.ttl("k"), db.len(), db.stored_len()), (None, Ttl::Missing, 0, 1));
    assert!(
        db.is_empty()
            && db.random_key().is_none()
            && db.keys("*").next().is_none()
            && db.list("k").unwrap().is_empty()
    );
    assert!(
        db.dump("k").unwrap().is_none()
            && db.rename("k", "l").is_err()
            && !db.persist("k")
            && !db.remove("k")
    );
    assert_eq!(store.changes(), changes);
}

#[test]
fn writes_keep_or_clear_a_deadline_as_in_redis() {
    let (mut store, _) = store_at_100();
    let db = store.db_mut(0);
    db.insert_with("k", "1", at(500));
    db.increment("k", 1).unwrap();
    db.append("k", "0").unwrap();
    db.insert_with("k", "7", Expiry::Keep);
    db.rename("k", "l").unwrap();
    assert_eq!(db.entry("l").unwrap().expires_at(), Some(at(500)));
    db.insert("l", "fresh");
    assert_eq!(db.ttl("l"), Ttl::Forever);
    assert!(db.expire("l", at(100)) && db.stored_len() == 0);
}

#[test]
fn conditions_treat_no_deadline_as_the_latest() {
    let (mut store, _) = store_at_100();
    let db = store.db_mut(0);
    db.insert("k", "v");
    let tries = [
        (ExpireIf::Set, 300),
        (ExpireIf::Later, 300),
        (ExpireIf::Earlier, 300),
        (ExpireIf::Unset, 400),
        (ExpireIf::Earlier, 300),
        (ExpireIf::Later, 400),
    ];
    assert_eq!(
        tries.map(|(condition, millis)| db.expire_if("k", at(millis), condition)),
        [false, false, true, false, false, true]
    );
}

#[test]
fn a_hash_goes_with_its_last_field() {
    for fields in [3, 300] {
        let (mut store, clock) = store_at_100();
        for number in 0..fields {
            assert!(store.db_mut(0).hash_mut("h").unwrap().insert_with(
                number.to_string(),
                "v",
                at(200 + number)
            ));
        }
        clock.set(at(202));
        assert_eq!(store.db(0).hash("h").unwrap().len(), fields as usize - 2);
        clock.set(at(200 + fields));
        assert!(!store.db(0).contains("h") && store.db(0).is_empty());
        store.db_mut(0).list_mut("h").unwrap().push_back("now a list");
        assert_eq!(store.db(0).list("h").unwrap().len(), 1);
    }
}

#[test]
fn sweeps_are_bounded_and_together_free_all_that_has_expired() {
    let (mut store, clock) = store_at_100();
    for number in 0..3000u32 {
        let expiry = [Expiry::Never, at(200).into(), at(900).into()][number as usize % 3];
        store.db_mut(number % 2).insert_with(number.to_string(), "v", expiry);
        store.db_mut(5).hash_mut("h").unwrap().insert_with(number.to_string(), "v", expiry);
    }
    for now in [300, 1000] {
        clock.set(at(now));
        let changes = store.changes();
        let mut freed = (0, 0);
        loop {
            let swept = store.sweep(100);
            assert!(swept.examined + swept.fields <= 102, "{swept:?}");
            freed = (freed.0 + swept.keys, freed.1 + swept.fields);
            if swept.finished_round {
                break;
            }
        }
        assert_eq!((freed, store.changes()), ((1000, 1000), changes));
    }
    assert_eq!(store.sweep(100).examined, 0, "nothing is left that could expire");
}

#[test]
fn a_load_keeps_drops_or_revives_what_has_expired() {
    let (mut store, _) = store_at_100();
    store.db_mut(0).insert_with("old", "v", at(200));
    store.db_mut(0).insert_with("new", "v", at(900));
    store.db_mut(0).hash_mut("h").unwrap().insert_with("f", "v", at(200));
    let bytes = saved(&store);
    for (policy, live, stored) in [(Expired::Keep, 1, 3), (Expired::Drop, 1, 1), (Expired::Persist, 3, 3)] {
        let loaded = LoadOptions::new()
            .clock(at(500))
            .expired(policy)
            .load(Reader::from_bytes(&bytes).unwrap())
            .unwrap();
        assert_eq!((loaded.db(0).len(), loaded.db(0).stored_len()), (live, stored), "{policy:?}");
        assert_eq!(loaded.db(0).entry("new").unwrap().expires_at(), Some(at(900)));
    }
}

#[test]
fn restore_takes_a_lifetime_a_deadline_and_hints() {
    let (mut store, _) = store_at_100();
    let db = store.db_mut(0);
    db.insert("k", "v");
    let payload = db.dump("k").unwrap().unwrap();
    assert!(matches!(db.restore("k", &payload, RestoreOptions::new()), Err(snapdict::Error::KeyExists)));

    db.restore("a", &payload, RestoreOptions::new().expiry(Duration::from_millis(50)).idle_seconds(9))
        .unwrap();
    db.restore("b", &payload, RestoreOptions::new().expiry(at(700)).frequency(3)).unwrap();
    let facts = |db: &snapdict::Db, name| {
        db.entry(name).map(|key| (key.expires_at(), key.idle_seconds(), key.frequency()))
    };
    assert_eq!(
        [facts(db, "a"), facts(db, "b")],
        [Some((Some(at(150)), Some(9), None)), Some((Some(at(700)), None, Some(3)))]
    );
    assert!(db.touch("a") && facts(db, "a") == Some((Some(at(150)), None, None)));

    db.restore("k", &payload, RestoreOptions::new().replace(true).expiry(at(50))).unwrap();
    assert!(!db.contains("k"));
}
