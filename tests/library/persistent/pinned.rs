//! A directory that every later release must open: see `fixtures/README.md`.

use std::fs;

use snapdict::rdb::WarningKind;
use snapdict::{Cursor, PersistentOptions, Scan, StreamId, Timestamp};

use super::{files_with, set};
use crate::support::fixture;

const DEADLINE: Timestamp = Timestamp::from_millis(4_102_444_800_000);

#[test]
fn the_committed_directory_opens_whole() {
    let directory = tempfile::tempdir().unwrap();
    for file in files_with(fixture("pinned/store").as_ref(), "") {
        fs::copy(&file, directory.path().join(file.file_name().unwrap())).unwrap();
    }
    let store = PersistentOptions::new().open(&directory).unwrap();
    store.read(|store| {
        let db = store.db(0);
        assert_eq!(db.get("in the base").unwrap().unwrap(), b"and then the log");
        assert_eq!(db.entry("counter").unwrap().expires_at(), Some(DEADLINE));
        assert_eq!(db.get_integer("counter").unwrap(), Some(42));
        assert!(db.list("list").unwrap().iter().eq([&b"a"[..], b"between", b"b", b"d"]));
        assert!(db.set("set").unwrap().iter().eq([b"kept"]));
        assert!(db.sorted_set("scores").unwrap().iter().eq([(&b"ada"[..], 0.1 + 0.2)]));
        assert_eq!(db.hash("hash").unwrap().field("token").unwrap().expires_at, Some(DEADLINE));
        assert_eq!(db.stream("stream").unwrap().group("workers").unwrap().pending[0].id, StreamId::new(1, 1));
        assert_eq!(store.db(3).get("moved").unwrap().unwrap(), b"\0\xff\r\n");
        assert!(store.libraries().map(|library| library.name).eq([b"pinned"]));
        assert_eq!((db.len(), store.db(3).len()), (7, 1));

        assert!(store.load_warnings().iter().all(|warning| matches!(warning.kind, WarningKind::TornTail(_))));
        assert_eq!(files_with(directory.path(), "torn").len(), 1);
        let rest = db.scan(Cursor::from(PINNED_CURSOR), &Scan::new()).unwrap();
        assert_eq!(rest.items.len(), 4);
    });
    set(&store, "more", "v").unwrap();
}

/// What `SCAN 0 COUNT 3` gave when the directory was made.
const PINNED_CURSOR: u64 = 4_158_294_846_492_042;
