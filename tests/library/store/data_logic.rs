//! The operations that stand on the lowest ones. Valkey judges their results through the commands.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use snapdict::{
    Aggregate, BitField, BitOp, Clock, Combine, Db, End, Error, ExpireIf, Expiry, GeoSearch, InsertIf, Kind,
    Location, Overflow, ScoreIf, Sort, Store, StreamId, Timestamp, Ttl,
};

const HOUR: Duration = Duration::from_secs(3600);

/// Stands still, and counts how often it is read.
#[derive(Clone, Debug, Default)]
struct Counting(Arc<AtomicI64>);

impl Clock for Counting {
    fn now(&self) -> Timestamp {
        self.0.fetch_add(1, Ordering::Relaxed);
        Timestamp::from_millis(0)
    }
}

/// Two keys of each type, all with deadlines.
fn sample(clock: impl Clock) -> Store {
    let mut store = Store::new();
    store.set_clock(clock);
    let db = store.db_mut(0);
    for (number, members) in [(1, ["1", "2"]), (2, ["2", "3"])] {
        db.insert(format!("string{number}"), members[0]);
        db.list_mut(format!("list{number}")).unwrap().extend(members);
        db.set_mut(format!("set{number}")).unwrap().extend(members);
        db.hash_mut(format!("hash{number}")).unwrap().extend(members.map(|name| (name, name)));
        for member in members {
            db.sorted_set_mut(format!("zset{number}")).unwrap().insert(member, f64::from(number)).unwrap();
        }
    }
    db.hll_add("hll", ["1"]).unwrap();
    for name in db.keys("*").map(<[u8]>::to_vec).collect::<Vec<_>>() {
        db.expire(name, HOUR);
    }
    store
}

type Operation = fn(&mut Db) -> Result<(), Error>;

#[test]
fn an_operation_of_several_steps_reads_the_clock_once() {
    let operations: &[Operation] = &[
        |db| db.set_range("string1", 3, "x").map(drop),
        |db| db.set_bit("string1", 99, true).map(drop),
        |db| db.increment_float("string1", 0.5).map(drop),
        |db| db.insert_if("string1", "x", HOUR, InsertIf::Equal(b"1")).map(drop),
        |db| db.insert_all_if([("string1", "x"), ("string2", "y")], HOUR, InsertIf::Present).map(drop),
        |db| db.remove_if_equal("string1", "1").map(drop),
        |db| db.move_element("list1", End::Front, "list2", End::Back).map(drop),
        |db| db.move_member("set1", "set2", "1").map(drop),
        |db| db.combine_sets(&Combine::union(["set1", "set2"])).map(|members| _ = members.count()),
        |db| db.combine_sets_into("set1", &Combine::intersection(["set1", "set2"])).map(drop),
        |db| db.combine_sorted_sets_into("zset1", &Combine::union(["zset1", "set2"])).map(drop),
        |db| db.sort("list1", &Sort::new().by("string*").get("hash*->2")).map(|items| _ = items.count()),
        |db| db.pop_from_lists(["none", "list1"], End::Front, 2).map(drop),
        |db| db.pop_from_sorted_sets(["none", "zset1"], End::Back, 1).map(drop),
        |db| db.combine_bits_into("string1", BitOp::Xor, ["string1", "string2"]).map(drop),
        |db| db.increment_bits("string1", BitField::signed(8, 4).unwrap(), 1, Overflow::Wrap).map(drop),
        |db| db.common_subsequence("string1", "string2").map(drop),
        |db| db.hll_add("hll", ["new"]).map(drop),
        |db| db.hll_merge("hll", ["hll", "none"]),
        |db| db.search_into("zset2", "zset1", &GeoSearch::circle(Location::from_score(1.0), 9.0)).map(drop),
        |db| db.sort_into("list2", "set1", &Sort::new().by("string*")).map(drop),
        |db| {
            db.remove_matching("*1");
            Ok(())
        },
    ];
    for (index, operation) in operations.iter().enumerate() {
        let clock = Counting::default();
        let mut store = sample(clock.clone());
        clock.0.store(0, Ordering::Relaxed);
        operation(store.db_mut(0)).unwrap();
        assert_eq!(clock.0.load(Ordering::Relaxed), 1, "operation {index}");
    }
}

#[test]
fn an_operation_that_fails_changes_nothing() {
    let operations: &[Operation] = &[
        |db| db.set_range("new", 512 << 20, "x").map(drop),
        |db| db.set_range("new", usize::MAX, "x").map(drop),
        |db| db.set_bit("new", 1 << 32, true).map(drop),
        |db| db.increment_float("new", f64::INFINITY).map(drop),
        |db| db.increment_float("new", f64::NAN).map(drop),
        |db| db.hash_mut("new")?.increment_float("field", f64::NEG_INFINITY).map(drop),
        |db| db.sorted_set_mut("zset1")?.insert_if("1", f64::NAN, ScoreIf::Missing).map(drop),
        |db| db.insert_all_if([("string1", "x"), ("list1", "y")], None, InsertIf::Equal(b"1")).map(drop),
        |db| db.move_element("list1", End::Front, "set1", End::Back).map(drop),
        |db| db.move_member("set1", "list1", "1").map(drop),
        |db| db.combine_sets_into("set1", &Combine::union(["set2", "zset1"])).map(drop),
        |db| db.combine_sorted_sets_into("zset1", &Combine::union(["zset2", "list1"])).map(drop),
        |db| db.combine_bits_into("string1", BitOp::Or, ["string2", "list1"]).map(drop),
        |db| db.hll_merge("new", ["hll", "string1"]),
        |db| db.search_into("zset1", "set1", &GeoSearch::polygon([])).map(drop),
        |db| db.sort_into("list1", "hash1", &Sort::new()).map(drop),
    ];
    for (index, operation) in operations.iter().enumerate() {
        let mut store = sample(Timestamp::from_millis(0));
        let before = store.changes();
        assert!(operation(store.db_mut(0)).is_err(), "operation {index}");
        assert_eq!(store.changes(), before, "operation {index}");
    }
}

#[test]
fn combinations_take_any_number_of_keys_and_weights() -> Result<(), Error> {
    let store = sample(Timestamp::from_millis(0));
    let db = store.db(0);
    let none: [&str; 0] = [];
    for combine in [Combine::union(none), Combine::intersection(none), Combine::difference(none)] {
        assert_eq!(db.combine_sets(&combine)?.count(), 0);
        assert_eq!(db.combine_sorted_sets(&combine)?, []);
    }
    let weighted = Combine::union(["zset1", "zset2"]).weights([10.0]);
    assert_eq!(db.combine_sorted_sets(&weighted)?, [(&b"3"[..], 2.0), (b"1", 10.0), (b"2", 12.0)]);
    assert_eq!(db.count_combined(&weighted, 2)?, 2);
    let lowest = Combine::intersection(["zset2", "set1"]).aggregate(Aggregate::Min);
    assert_eq!(db.combine_sorted_sets(&lowest)?, [(&b"2"[..], 1.0)]);
    Ok(())
}

#[test]
fn a_list_of_one_keeps_its_deadline_as_it_turns() -> Result<(), Error> {
    let mut store = sample(Timestamp::from_millis(0));
    let db = store.db_mut(0);
    db.list_mut("list1")?.pop_back();
    for (from, to) in [(End::Front, End::Back), (End::Back, End::Back)] {
        assert_eq!(db.move_element("list1", from, "list1", to)?, Some(b"1".to_vec()));
        assert_eq!(db.ttl("list1"), Ttl::Left(HOUR));
        assert_eq!(db.list("list1")?.len(), 1);
    }
    Ok(())
}

#[test]
fn bit_ranges_agree_with_single_bits() -> Result<(), Error> {
    let mut store = Store::new();
    let db = store.db_mut(0);
    db.insert("bits", [0x00, 0xff, 0xff, 0x10, 0, 0, 0, 0, 0, 0, 0xfe]);
    let bits: Vec<_> = (0..88).map(|index| db.get_bit("bits", index).unwrap()).collect();
    for start in 0..92 {
        for end in 0..92 {
            let with = |value| {
                (start..end).filter(|index| bits.get(*index as usize) == Some(&value)).collect::<Vec<_>>()
            };
            assert_eq!(db.count_bits("bits", start..end)?, with(true).len() as u64);
            for value in [false, true] {
                assert_eq!(db.find_bit("bits", value, start..end)?, with(value).first().copied());
            }
        }
    }
    assert_eq!(db.find_bit("bits", false, 80..=u64::MAX)?, Some(87));
    assert_eq!(db.get_range("bits", 9..99)?, [0, 0xfe]);
    Ok(())
}

#[test]
fn floats_add_up_in_decimal_and_keep_the_deadline() -> Result<(), Error> {
    let mut store = sample(Timestamp::from_millis(0));
    let db = store.db_mut(0);
    db.increment_float("string1", 0.1)?;
    assert_eq!(db.increment_float("string1", 0.2)?, 1.3);
    assert_eq!(db.get("string1")?, Some(&b"1.3"[..]));
    assert_eq!(db.ttl("string1"), Ttl::Left(HOUR));
    db.increment_float("large", f64::MAX)?;
    assert!(matches!(db.increment_float("large", f64::MAX), Err(Error::Overflow)));

    let mut hash = db.hash_mut("hash1")?;
    assert!(hash.expire_if("1", Timestamp::from_millis(5), ExpireIf::Unset));
    assert!(!hash.expire_if("1", Timestamp::from_millis(4), ExpireIf::Later));
    assert_eq!(hash.increment_float("1", -0.25)?, 0.75);
    assert_eq!(hash.view().field("1").unwrap().expires_at, Some(Timestamp::from_millis(5)));
    assert!(hash.insert_if("1", "text", Expiry::Keep, InsertIf::Equal(b"0.75")));
    assert!(matches!(hash.increment_float("1", 1.0), Err(Error::NotAFloat)));
    Ok(())
}

#[test]
fn a_sample_has_no_repeats() -> Result<(), Error> {
    let mut store = Store::new();
    let db = store.db_mut(0);
    for member in (0..400).map(|number| number.to_string()) {
        db.set_mut("set")?.insert(&member);
        db.hash_mut("hash")?.insert(&member, "");
        db.sorted_set_mut("zset")?.insert(&member, 0.0)?;
    }
    for count in [0, 1, 100, 101, 400, usize::MAX] {
        let samples: [BTreeSet<_>; 3] = [
            db.set("set")?.sample(count).into_iter().collect(),
            db.hash("hash")?.sample(count).into_iter().map(|field| field.name).collect(),
            db.sorted_set("zset")?.sample(count).into_iter().map(|(member, _)| member).collect(),
        ];
        assert_eq!(samples.map(|sample| sample.len()), [count.min(400); 3]);
    }
    assert_eq!(db.sorted_set("missing")?.random(), None);
    Ok(())
}

#[test]
fn keys_go_by_pattern_or_predicate_and_entries_by_id() -> Result<(), Error> {
    let mut store = sample(Timestamp::from_millis(0));
    let db = store.db_mut(0);
    db.insert("", "a name may be empty");
    assert_eq!(db.remove_matching("*set?"), 4);
    assert_eq!(db.retain(|key| key.kind() == Kind::List), 6);
    assert_eq!(db.keys("*").collect::<BTreeSet<_>>(), BTreeSet::from([&b"list1"[..], b"list2"]));

    let mut stream = db.stream_mut("events")?;
    for millis in 1..=5 {
        stream.append_with_id(StreamId::new(millis, 0), [("n", "")])?;
    }
    assert_eq!(stream.trim_before(StreamId::new(3, 0)), 2);
    assert_eq!(stream.iter().next().unwrap().0, StreamId::new(3, 0));
    Ok(())
}
