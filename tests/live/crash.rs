//! A process killed in the middle of a save.

use std::path::Path;

use snapdict::Store;

use crate::harness::{Release, Server};
use crate::support::{command, snapdict};

const KEYS: u64 = 60_000;

/// The sizes of the temporary files in `directory`.
fn unfinished(directory: &Path) -> Vec<u64> {
    let entries = directory
        .read_dir()
        .unwrap()
        .flatten()
        .filter(|entry| entry.file_name().to_string_lossy().contains("snapdict-tmp"));
    entries.filter_map(|entry| Some(entry.metadata().ok()?.len())).collect()
}

#[test]
fn a_server_loads_the_file_and_temporary_files_do_not_pile_up() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dump.rdb");
    let mut store = Store::new();
    let mut random = fastrand::Rng::with_seed(1);
    for number in 1..KEYS {
        store.db_mut(0).insert(number.to_string(), format!("{:x}{:x}", random.u128(..), random.u128(..)));
    }
    store.db_mut(0).insert("saves", "0");
    let size = store.save(&path).unwrap().bytes;

    let mut saves = 0;
    let mut caught = 0;
    for attempt in 0..40 {
        // Each kill comes later in the save than the last, so a leftover is told from a live file by its size.
        let kill_at = unfinished(directory.path()).first().copied().unwrap_or(0) + size / 8;
        let mut writer = command()
            .args(["exec".as_ref(), path.as_os_str(), "INCR".as_ref(), "saves".as_ref()])
            .stdout(std::process::Stdio::null())
            .spawn()
            .unwrap();
        while writer.try_wait().unwrap().is_none()
            && unfinished(directory.path()).iter().all(|written| *written < kill_at)
        {
            std::thread::yield_now();
        }
        writer.kill().unwrap();
        writer.wait().unwrap();

        let server = Server::load(Release::Valkey91, &path);
        let leftovers = unfinished(directory.path()).len();
        let now: u64 = server.query("GET saves");
        assert_eq!(server.query::<u64>("DBSIZE"), KEYS);
        assert!(leftovers <= 1 && now == saves + u64::from(leftovers == 0), "attempt {attempt}");
        saves = now;
        caught += leftovers;
        if caught == 3 {
            break;
        }
    }
    assert_eq!(caught, 3, "too few kills landed inside a save");
    snapdict!("exec", path, "INCR", "saves").success();
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}
