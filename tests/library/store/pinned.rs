//! Files and cursors that users may have stored. These values must never change.

use snapdict::{Cursor, Scan, Store};

use crate::support::fixture;

fn text(names: impl Iterator<Item = impl AsRef<[u8]>>) -> String {
    names.map(|name| String::from_utf8(name.as_ref().to_vec()).unwrap()).collect::<Vec<_>>().join(" ")
}

/// Pins the seed field, the hash and the cursor layout.
#[test]
fn a_stored_cursor_resumes_in_a_stored_file() {
    let store = Store::open(fixture("pinned/cursors.rdb")).unwrap();
    assert_eq!(store.seed().to_bytes(), *b"snapdict pinned!");
    let db = store.db(0);
    let cursor = Cursor::from(696_156_205_529_301);
    let scan = Scan::new().count(4);
    assert_eq!(db.scan(Cursor::START, &Scan::new().count(100)).unwrap().next, Some(cursor));

    let keys = db.scan(cursor, &scan).unwrap();
    assert_eq!(
        (text(keys.items.iter().map(|key| key.name())).as_str(), keys.next),
        ("key:85 key:146 key:185 key:83", Some(696_156_305_387_787.into()))
    );
    let members = "m26 m27 m20 m112";
    assert_eq!(text(db.set("set").unwrap().scan(cursor, &scan).unwrap().items.iter()), members);
    assert_eq!(
        text(db.hash("hash").unwrap().scan(cursor, &scan).unwrap().items.iter().map(|field| field.name)),
        members
    );
    assert_eq!(
        text(db.sorted_set("zset").unwrap().scan(cursor, &scan).unwrap().items.iter().map(|item| item.0)),
        members
    );
}

/// Pins how the seed of a server's file is derived: from its first 64 KiB, and nothing after.
#[test]
fn a_stored_cursor_resumes_in_a_servers_file() {
    let key = |number: u32| [b"\x00\x06", format!("{number:06}").as_bytes(), b"\x01v"].concat();
    for count in [7000, 9000] {
        let store =
            Store::from_bytes(&crate::files::file(9, &[&(0..count).flat_map(key).collect::<Vec<_>>()]))
                .unwrap();
        assert_eq!(u128::from_be_bytes(store.seed().to_bytes()), 0x7e12_54a2_0111_2e76_e8ef_d70d_8295_2a5b);
    }
}
