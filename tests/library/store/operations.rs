use std::collections::BTreeSet;
use std::ops::Bound;

use snapdict::rdb::{Kind, StreamId};
use snapdict::{Error, Expiry, Store, Timestamp};

use crate::files::{data_of_store, saved};
use crate::support::fixture;

#[test]
fn a_wrong_type_is_an_error_that_names_both_types() {
    let mut store = Store::open(fixture("redis-7.4.rdb")).unwrap();
    let db = store.db_mut(0);
    assert!(matches!(db.get("tags"), Err(Error::WrongType { expected: Kind::String, found: Kind::Set })));
    assert_eq!(db.hash_mut("greeting").unwrap_err().to_string(), "the key holds a string, not a hash");
    assert!(
        db.increment("orders", 1).is_err() && db.append("tags", "x").is_err() && db.stream("tags").is_err()
    );
    assert_eq!(store.changes(), 0);
}

#[test]
fn only_writes_that_change_something_count() {
    let mut store = Store::open(fixture("redis-7.4.rdb")).unwrap();
    let before = data_of_store(&store);
    let db = store.db_mut(0);
    assert!(!db.set_mut("tags").unwrap().insert("red") && !db.hash_mut("missing").unwrap().remove("f"));
    assert!(
        db.list_mut("missing").unwrap().pop_back().is_none()
            && db.stream_mut("orders").unwrap().trim(99) == 0
    );
    assert!(matches!(db.increment("greeting", 1), Err(Error::NotAnInteger)));
    assert!(matches!(db.increment("string:int64", -1), Err(Error::Overflow)));
    assert!(matches!(
        db.sorted_set_mut("zset:small").unwrap().increment("at -inf", f64::INFINITY),
        Err(Error::NotANumber)
    ));
    assert!(matches!(db.list_mut("queue:emails").unwrap().set(3, "x"), Err(Error::IndexOutOfRange)));
    assert_eq!((store.changes(), data_of_store(&store)), (0, before));
    store.db_mut(3).insert("k", "v");
    assert_eq!(store.changes(), 1);
}

#[test]
fn keys_move_and_are_copied_between_databases() {
    let mut store = Store::new();
    store.db_mut(0).list_mut("l").unwrap().extend((0..500).map(|number| number.to_string()));
    assert!(store.copy_key((0, "l"), (7, "l")) && !store.move_key("l", 0, 7) && !store.move_key("l", 0, 0));
    store.db_mut(7).list_mut("l").unwrap().pop_front();
    assert!(store.move_key("l", 0, u32::MAX));
    store.swap_databases(7, 1);
    let reloaded = Store::from_bytes(&saved(&store)).unwrap();
    assert_eq!(
        reloaded.databases().map(|(index, db)| (index, db.list("l").unwrap().len())).collect::<Vec<_>>(),
        [(1, 499), (u32::MAX, 500)]
    );
    store.clear();
    assert_eq!(store.databases().count(), 0);
}

#[test]
fn long_keys_and_values_work_like_short_ones() {
    let mut store = Store::new();
    let long = vec![0xfe; 70_000];
    let db = store.db_mut(0);
    for round in 0..300 {
        assert_eq!(db.append(&long, "0123456789").unwrap(), 10 * (round + 1));
    }
    db.hash_mut("h").unwrap().insert(&long, &long);
    db.sorted_set_mut("z").unwrap().insert(&long, -0.0).unwrap();
    db.set_mut("s").unwrap().insert(&long);
    let reloaded = Store::from_bytes(&saved(&store)).unwrap();
    assert!(data_of_store(&reloaded) == data_of_store(&store));
    assert_eq!(reloaded.db(0).hash("h").unwrap().get(&long), Some(&long[..]));
    assert!(reloaded.db(0).sorted_set("z").unwrap().score(&long).unwrap().is_sign_negative());
}

#[test]
fn random_picks_reach_every_element() {
    let mut store = Store::new();
    for number in 0..200 {
        store.db_mut(0).insert(number.to_string(), "");
    }
    store.db_mut(1).set_mut("s").unwrap().extend((0..200).map(|number| number.to_string()));
    fastrand::seed(1);
    assert_eq!(
        (0..8000).map(|_| store.db(0).random_key().unwrap().name()).collect::<BTreeSet<_>>().len(),
        200
    );
    assert_eq!(
        std::iter::from_fn(|| store.db_mut(1).set_mut("s").unwrap().pop()).collect::<BTreeSet<_>>().len(),
        200
    );
    assert!(!store.db(1).contains("s"));
}

#[test]
fn score_and_member_ranges_honour_their_bounds() {
    let mut store = Store::new();
    for (member, score) in [("a", 1.0), ("b", 2.0), ("c", 2.0), ("d", f64::INFINITY)] {
        store.db_mut(0).sorted_set_mut("z").unwrap().insert(member, score).unwrap();
    }
    let set = store.db(0).sorted_set("z").unwrap();
    assert_eq!(
        [
            set.ranks_by_score(2.0..=2.0),
            set.ranks_by_score(..2.0),
            set.ranks_by_score((Bound::Excluded(2.0), Bound::Unbounded))
        ],
        [1..3, 0..1, 3..4]
    );
    assert!(
        set.ranks_by_score(3.0..1.0).is_empty()
            && set.ranks_by_score(f64::NAN..).is_empty()
            && set.ranks_by_score(..f64::NAN).is_empty()
    );
    assert_eq!(set.ranks_by_member(Bound::Excluded(b"a"), Bound::Included(b"c")), 1..3);
    assert_eq!(store.db_mut(0).sorted_set_mut("z").unwrap().pop_max(), Some((b"d".to_vec(), f64::INFINITY)));
}

#[test]
fn appending_to_a_stream_keeps_its_groups_and_never_reuses_an_id() {
    let mut store = Store::open(fixture("redis-8.6.rdb")).unwrap();
    store.set_clock(Timestamp::from_millis(5));
    let before = store.db(0).stream("orders").unwrap().state().clone();
    let mut orders = store.db_mut(0).stream_mut("orders").unwrap();
    assert!(matches!(orders.append_with_id(before.last_id, [("f", "v")]), Err(Error::StreamIdTooSmall)));
    assert!(matches!(orders.append([("", ""); 0]), Err(Error::EmptyStreamEntry)));
    let id = orders.append([("f", "1"), ("f", "2")]).unwrap();
    assert_eq!(Some(id), before.last_id.next());
    assert!(orders.remove(before.last_id) && orders.trim(2) == 6);

    let reloaded = Store::from_bytes(&saved(&store)).unwrap();
    let orders = reloaded.db(0).stream("orders").unwrap();
    assert_eq!(
        orders.range(..=id).rev().map(|(id, fields)| (id, fields.iter().count())).collect::<Vec<_>>(),
        [(id, 2), (StreamId::new(1_700_000_008_000, 0), 2)]
    );
    assert_eq!(
        (&orders.state().groups, orders.state().entries_added, orders.state().max_deleted_id),
        (&before.groups, 11, before.last_id)
    );
}

#[test]
fn values_cross_between_stores_with_different_seeds() {
    for name in ["valkey-9.1.rdb", "redis-7.4-modules.rdb"] {
        let source = Store::open(fixture(name)).unwrap();
        let mut copy = Store::new();
        for (index, db) in source.databases() {
            for key in db.iter() {
                copy.db_mut(index)
                    .insert_value(key.name(), &key, key.expires_at().map_or(Expiry::Never, Expiry::At))
                    .unwrap();
            }
        }
        assert_eq!(data_of_store(&copy), data_of_store(&source));
    }
}

#[test]
fn a_database_swapped_in_from_another_store_keeps_its_keys_findable() {
    let mut live = Store::new();
    let mut rebuilt = Store::new();
    rebuilt.db_mut(0).set_mut("s").unwrap().extend((0..300).map(|number| number.to_string()));
    std::mem::swap(live.db_mut(1), rebuilt.db_mut(0));
    live.swap_databases(0, 1);
    assert!(live.copy_key((0, "s"), (2, "s")));
    for index in [0, 2] {
        assert!((0..300).all(|number| !live.db_mut(index).set_mut("s").unwrap().insert(number.to_string())));
    }
    assert_eq!(data_of_store(&Store::from_bytes(&saved(&live)).unwrap()), data_of_store(&live));
}
