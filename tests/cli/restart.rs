//! Each of the four scans, resumed in new processes while the table grows and shrinks.

use std::collections::BTreeMap;
use std::path::Path;

use snapdict::Store;

use crate::support::{fixture, snapdict};

const KEPT: u32 = 400;

/// Adds or removes names as keys of database 0 and as members of three collections in database 1.
fn change(path: &Path, names: impl Iterator<Item = String>, add: bool) {
    let mut store = Store::open_or_new(path).unwrap();
    for name in names {
        let db = store.db_mut(1);
        if add {
            db.set_mut("SSCAN").unwrap().insert(&name);
            db.hash_mut("HSCAN").unwrap().insert(&name, "1");
            db.sorted_set_mut("ZSCAN").unwrap().insert(&name, 1.0).unwrap();
            store.db_mut(0).insert(&name, "1");
        } else {
            assert!(
                db.set_mut("SSCAN").unwrap().remove(&name) && db.hash_mut("HSCAN").unwrap().remove(&name)
            );
            assert!(
                db.sorted_set_mut("ZSCAN").unwrap().remove(&name).is_some() && store.db_mut(0).remove(&name)
            );
        }
    }
    store.save(path).unwrap();
}

struct Progress {
    command: &'static str,
    cursor: String,
    seen: BTreeMap<String, u32>,
}

impl Progress {
    fn new(command: &'static str) -> Self {
        Self { command, cursor: "0".to_owned(), seen: BTreeMap::new() }
    }

    /// Reads one page in a process of its own, and returns whether more follow.
    fn page(&mut self, path: &Path, count: u32) -> bool {
        let command = self.command;
        let count = count.to_string();
        let outcome = match command {
            "SCAN" => snapdict!("exec", path, command, self.cursor, "COUNT", count),
            _ => snapdict!("exec", path, "-n", "1", command, command, self.cursor, "COUNT", count),
        };
        let text = outcome.success().text();
        let mut lines = text.lines().map(str::to_owned);
        self.cursor = lines.next().unwrap();
        for name in lines.step_by(if matches!(command, "HSCAN" | "ZSCAN") { 2 } else { 1 }) {
            *self.seen.entry(name).or_default() += 1;
        }
        self.cursor != "0"
    }
}

#[test]
fn every_scan_resumes_after_growing_thirtyfold_and_shrinking_back() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("state.rdb");
    let kept = (0..KEPT).map(|number| format!("kept:{number}"));
    let passing = (0..29 * KEPT).map(|number| format!("passing:{number}"));
    let mut scans = ["SCAN", "SSCAN", "HSCAN", "ZSCAN"].map(Progress::new);

    change(&path, kept.clone(), true);
    for scan in &mut scans {
        assert!(scan.page(&path, KEPT / 4));
    }
    change(&path, passing.clone(), true);
    for scan in &mut scans {
        assert!(scan.page(&path, 10 * KEPT));
    }
    change(&path, passing, false);
    for mut scan in scans {
        while scan.page(&path, KEPT / 4) {}
        assert!(scan.seen.values().all(|times| *times == 1), "{} repeated an element", scan.command);
        assert!(kept.clone().all(|name| scan.seen.contains_key(&name)), "{} missed an element", scan.command);
        assert!(scan.seen.len() > 10 * KEPT as usize);
    }
}

#[test]
fn a_scan_of_a_servers_file_resumes_before_and_after_the_first_save() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dump.rdb");
    std::fs::copy(fixture("redis-7.4.rdb"), &path).unwrap();
    let keys = Store::open(&path).unwrap().db(0).len();
    let mut scan = Progress::new("SCAN");
    assert!(scan.page(&path, 10) && scan.page(&path, 10));
    snapdict!("exec", path, "INCR", "visits").success();
    while scan.page(&path, 10) {}
    assert!(scan.seen.len() == keys && scan.seen.values().all(|times| *times == 1));
}
