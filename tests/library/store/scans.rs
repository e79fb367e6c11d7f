use std::collections::BTreeSet;

use snapdict::rdb::Kind;
use snapdict::{Cursor, Error, Scan, Seed, Store};

use crate::files::saved;
use crate::support::fixture;

fn numbers(seed: u8, count: u32) -> Store {
    let mut store = Store::with_seed(Seed::from_bytes([seed; 16]));
    for number in 0..count {
        store.db_mut(0).insert(number.to_string(), "");
    }
    store
}

#[test]
fn a_page_does_work_in_proportion_to_count_whatever_the_filter() {
    let store = numbers(1, 5000);
    let scan = Scan::new().count(50).matching("nothing*").kind(Kind::Hash);
    let pages =
        std::iter::successors(Some(Cursor::START), |cursor| store.db(0).scan(*cursor, &scan).unwrap().next);
    assert_eq!(pages.count(), 100);
}

#[test]
fn a_foreign_or_made_up_cursor_is_refused() {
    let ours = numbers(1, 100);
    let theirs = numbers(2, 100);
    let foreign = theirs.db(0).scan(Cursor::START, &Scan::new()).unwrap().next.unwrap();
    for cursor in [foreign, 17.into(), u64::MAX.into(), (1 << 53).into()] {
        assert!(matches!(ours.db(0).scan(cursor, &Scan::new()), Err(Error::ForeignCursor)));
        assert!(matches!(
            ours.db(0).set("missing").unwrap().scan(cursor, &Scan::new()),
            Err(Error::ForeignCursor)
        ));
    }
}

#[test]
fn shares_are_disjoint_and_complete_with_or_without_pages() {
    let mut store = numbers(1, 3000);
    store.db_mut(1).set_mut("small").unwrap().extend((0..50).map(|number| number.to_string()));
    let mut keys = Vec::new();
    let mut members = Vec::new();
    for share in Scan::new().count(100).shares(7) {
        let mut paged = Vec::new();
        let mut cursor = Some(Cursor::START);
        while let Some(page) = cursor.map(|cursor| store.db(0).scan(cursor, &share).unwrap()) {
            paged.extend(page.items.iter().map(|key| key.name()));
            cursor = page.next;
        }
        assert!((300..560).contains(&paged.len()));
        assert!(store.db(0).scan_iter(&share).map(|key| key.name()).eq(paged.iter().copied()));
        keys.extend(paged);
        members.extend(store.db(1).set("small").unwrap().scan(Cursor::START, &share).unwrap().items);
    }
    assert_eq!((keys.len(), keys.iter().collect::<BTreeSet<_>>().len()), (3000, 3000));
    assert_eq!((members.len(), members.iter().collect::<BTreeSet<_>>().len()), (50, 50));
}

#[test]
fn a_small_collection_comes_in_one_page() {
    let mut store = Store::new();
    for (len, pages_left) in [(128, false), (129, true)] {
        store.db_mut(0).set_mut("s").unwrap().extend((0..len).map(|number| number.to_string()));
        assert_eq!(
            store.db(0).set("s").unwrap().scan(Cursor::START, &Scan::new().count(1)).unwrap().next.is_some(),
            pages_left
        );
    }
}

/// A packed collection that ignored its cursor, as in Redis, would repeat the first page here.
#[test]
fn a_collection_that_becomes_packed_in_mid_scan_repeats_nothing() {
    let mut store = Store::new();
    store.db_mut(0).set_mut("s").unwrap().extend((0..1000).map(|number| number.to_string()));
    let page = store.db(0).set("s").unwrap().scan(Cursor::START, &Scan::new().count(500)).unwrap();
    let (mut seen, cursor): (Vec<_>, _) =
        (page.items.iter().map(|member| member.to_vec()).collect(), page.next.unwrap());
    for number in 100..1000 {
        assert!(store.db_mut(0).set_mut("s").unwrap().remove(number.to_string()));
    }

    let packed = Store::from_bytes(&saved(&store)).unwrap();
    let rest = packed.db(0).set("s").unwrap().scan(cursor, &Scan::new()).unwrap();
    assert!(
        rest.next.is_none() && rest.items.iter().all(|member| !seen.iter().any(|earlier| earlier == member))
    );
    seen.extend(rest.items.iter().map(|member| member.to_vec()));
    assert!((0..100).all(|number| seen.contains(&number.to_string().into_bytes())));
}

#[test]
fn types_are_selected_by_kind_or_by_a_modules_name() {
    let store = Store::open(fixture("redis-7.4-modules.rdb")).unwrap();
    let count = |scan: Scan| store.db(0).scan_iter(&scan).count();
    let json = count(Scan::new().type_name("rejson-rl"));
    assert!(json > 0 && json < count(Scan::new().kind(Kind::Module)));
    assert_eq!(count(Scan::new().type_name("no such type")), 0);
}

#[test]
fn different_server_files_get_different_seeds() {
    let [one, other] =
        ["redis-7.0.rdb", "redis-7.4.rdb"].map(|name| Store::open(fixture(name)).unwrap().seed());
    assert_ne!(one, other);
    assert_ne!(Store::new().seed(), Store::new().seed());
}
