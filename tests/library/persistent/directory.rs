//! The form with a log.

use std::fs;
use std::io::Write;

use snapdict::rdb::WarningKind;
use snapdict::tools::{self, SalvageOptions, Source};
use snapdict::{Cursor, Error, Fsync, PersistentOptions, PersistentStore, SaveOptions, Scan, Store};
use tempfile::tempdir;

use super::{files_with, get, increment_of, set};
use crate::files::data_of_store;
use crate::support::fixture;
use crate::support::served::eventually;

#[test]
fn a_file_becomes_a_directory_and_a_file_again() {
    let scratch = tempdir().unwrap();
    let (directory, file) = (scratch.path().join("state"), scratch.path().join("copy.rdb"));
    let original = Store::open(fixture("redis-7.4.rdb")).unwrap();
    let cursor = original.db(0).scan(Cursor::START, &Scan::new()).unwrap().next.unwrap();
    drop(PersistentStore::create(&directory, original.clone()).unwrap());
    assert!(
        PersistentStore::create(&directory, Store::new())
            .unwrap_err()
            .to_string()
            .contains("already holds a store")
    );

    PersistentStore::open(&directory).unwrap().snapshot().save(&file).unwrap();
    for copy in [Store::open(&file).unwrap(), Store::open(&directory).unwrap()] {
        assert!(data_of_store(&copy) == data_of_store(&original));
        assert!(copy.db(0).scan(cursor, &Scan::new()).is_ok());
    }
}

#[test]
fn a_new_store_keeps_its_seed_from_the_start() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    assert_eq!(Store::open(&directory).unwrap().seed(), store.read(Store::seed));
}

#[test]
fn a_torn_tail_is_moved_aside_and_told_of() {
    let directory = tempdir().unwrap();
    set(&PersistentStore::open(&directory).unwrap(), "k", "v").unwrap();
    let mut log = fs::File::options().append(true).open(increment_of(directory.path())).unwrap();
    log.write_all(b"*2\r\n$4\r\nPI").unwrap();
    let is_told =
        |store: &Store| store.load_warnings().iter().any(|warning| warning.kind == WarningKind::TornTail(10));
    assert!(is_told(&Store::open(&directory).unwrap()) && files_with(directory.path(), "torn").is_empty());

    let store = PersistentStore::open(&directory).unwrap();
    assert!(store.read(is_told) && get(&store, "k").is_some());
    assert_eq!(fs::read(&files_with(directory.path(), "torn")[0]).unwrap(), b"*2\r\n$4\r\nPI");
    store.close().unwrap();
    assert!(Store::open(&directory).unwrap().load_warnings().is_empty());
}

#[test]
fn no_store_is_made_among_other_data() {
    for (name, advice) in [
        ("dump.rdb", "one file"),
        ("appendonlydir", "name that directory"),
        ("appendonly.aof.1.base.rdb", "manifest is missing"),
    ] {
        let directory = tempdir().unwrap();
        fs::write(directory.path().join(name), "data").unwrap();
        let refusal = PersistentStore::open(&directory).unwrap_err().to_string();
        assert!(refusal.contains(name) && refusal.contains(advice), "{refusal}");
        assert_eq!(directory.path().read_dir().unwrap().count(), 1);
        assert!(
            PersistentStore::open(directory.path().join(name))
                .unwrap_err()
                .to_string()
                .contains("it is a file")
        );
    }
}

#[test]
fn a_store_that_has_lost_a_file_is_refused() {
    for lost in ["manifest", "base", "incr"] {
        let directory = tempdir().unwrap();
        set(&PersistentStore::open(&directory).unwrap(), "k", "v").unwrap();
        fs::remove_file(&files_with(directory.path(), lost)[0]).unwrap();
        assert!(PersistentStore::open(&directory).unwrap_err().to_string().contains("missing"), "{lost}");
    }
}

#[test]
fn a_store_whose_log_was_emptied_is_refused() {
    for len in [0, 52] {
        let directory = tempdir().unwrap();
        set(&PersistentStore::open(&directory).unwrap(), "k", "v").unwrap();
        fs::File::options().write(true).open(increment_of(directory.path())).unwrap().set_len(len).unwrap();
        assert!(PersistentStore::open(&directory).unwrap_err().to_string().contains("emptied"));
        assert!(Store::open(&directory).unwrap_err().to_string().contains("emptied"));
    }
}

#[test]
fn what_a_server_appends_to_a_torn_timestamp_is_not_cut_off() {
    let cuts = [(1, 1), (6, 1), (15, 1), (6, 60), (6, 110), (6, 500)];
    let openings = ["", "*1\r\n$5\r\nMULTI\r\n", "#TS:1800000000\r\n*1\r\n$5\r\nMULTI\r\n"];
    for ((kept, value_len), opening) in
        cuts.into_iter().flat_map(|cut| openings.map(|opening| (cut, opening)))
    {
        let directory = tempdir().unwrap();
        set(&PersistentStore::open(&directory).unwrap(), "torn", "v".repeat(100)).unwrap();
        let log = increment_of(directory.path());
        let mut bytes = fs::read(&log).unwrap();
        bytes.truncate(memchr::memmem::find(&bytes, b"#TS:").unwrap() + kept);
        let value = "v".repeat(value_len);
        bytes.extend(opening.as_bytes());
        write!(
            bytes,
            "*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${value_len}\r\n{value}\r\n"
        )
        .unwrap();
        fs::write(&log, &bytes).unwrap();
        assert!(PersistentStore::open(&directory).is_err(), "{kept}, {value_len}");
        assert_eq!(fs::read(&log).unwrap(), bytes);
    }
}

#[test]
fn no_synced_write_is_acknowledged_once_the_log_is_gone() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    fs::remove_file(increment_of(directory.path())).unwrap();
    assert!(set(&store, "k", "v").unwrap_err().to_string().contains("removed"));
}

#[test]
fn writes_that_a_server_would_misplace_or_skip_are_refused() {
    let writes: [fn(&mut Store); 5] = [
        |store| store.db_mut(16).insert("k", "v"),
        |store| _ = store.move_key("k", 0, 20),
        |store| _ = store.copy_key((0, "k"), (20, "k")),
        |store| store.swap_databases(20, 0),
        |store| {
            let deadline = snapdict::Timestamp::from_millis(1 << 47);
            store.db_mut(0).hash_mut("h").unwrap().insert_with("f", "v", deadline);
        },
    ];
    for write in writes {
        let attempt = |options: PersistentOptions, highest| {
            let directory = tempdir().unwrap();
            let mut start = Store::new();
            start.db_mut(0).insert("k", "v");
            start.db_mut(highest).insert("other", "v");
            options.create(&directory, start).unwrap().write(|store| {
                write(store);
                Ok(())
            })
        };
        assert!(matches!(attempt(PersistentOptions::new(), 15), Err(Error::Rdb(_))));
        attempt(PersistentOptions::new().target("valkey-9.1".parse().unwrap()), 20).unwrap();
    }
}

#[test]
fn options_that_would_lose_writes_are_refused() {
    let directory = tempdir().unwrap();
    let old = PersistentOptions::new().target("redis-6.2".parse().unwrap());
    for options in [old, PersistentOptions::new().save(SaveOptions::new().allow_loss(true))] {
        assert!(options.open(&directory).is_err());
    }
    let with_field_deadlines = Store::open(fixture("redis-7.4.rdb")).unwrap();
    let too_old = PersistentOptions::new().target("redis-7.0".parse().unwrap());
    assert!(
        too_old
            .create(&directory, with_field_deadlines.clone())
            .unwrap_err()
            .to_string()
            .contains("field expiry")
    );
    drop(PersistentStore::create(&directory, with_field_deadlines).unwrap());
    assert!(too_old.open(&directory).unwrap_err().to_string().contains("field expiry"));
}

#[test]
fn the_log_is_rewritten_when_it_outgrows_the_base_and_at_the_latest_on_closing() {
    let options = PersistentOptions::new().fsync(Fsync::Never).rewrite_after(Some(20_000));
    let directory = tempdir().unwrap();
    let size = || {
        files_with(directory.path(), "")
            .iter()
            .filter_map(|path| Some(path.metadata().ok()?.len()))
            .sum::<u64>()
    };
    let store = options.open(&directory).unwrap();
    for number in 0..3000 {
        set(&store, "k", number.to_string()).unwrap();
    }
    eventually(|| size() < 22_000);
    set(&store, "k", [b'v'; 30_000]).unwrap();
    set(&store, "k", "last").unwrap();
    store.close().unwrap();
    assert!(size() < 22_000);
    assert_eq!(get(&options.open(&directory).unwrap(), "k").unwrap(), "last");
}

#[test]
fn writes_stop_when_another_program_takes_the_log_away_or_writes_to_it() {
    for removes in [true, false] {
        let directory = tempdir().unwrap();
        let store = PersistentStore::open(&directory).unwrap();
        let log = increment_of(directory.path());
        if removes {
            fs::remove_file(log).unwrap();
        } else {
            fs::File::options().append(true).open(log).unwrap().write_all(b"*1\r\n$4\r\nPING\r\n").unwrap();
        }
        eventually(|| matches!(set(&store, "k", "v"), Err(Error::NotWritable { .. })));
        assert!(store.close().is_err());
    }
}

#[test]
fn a_base_or_manifest_that_another_program_removes_is_written_again() {
    for (part, waits) in [("base", true), ("base", false), ("manifest", true), ("manifest", false)] {
        let directory = tempdir().unwrap();
        let store = PersistentOptions::new().rewrite_after(None).open(&directory).unwrap();
        set(&store, "in the base", "1").unwrap();
        store.rewrite().unwrap();
        set(&store, "later", "2").unwrap();
        fs::remove_file(&files_with(directory.path(), part)[0]).unwrap();
        let is_whole = || Store::open(&directory).is_ok_and(|store| store.db(0).len() == 2);
        if waits {
            eventually(is_whole);
        }
        store.close().unwrap();
        assert!(is_whole(), "{part}");
    }
}

#[test]
fn an_emptied_base_is_written_again_while_the_store_is_open_and_refused_afterwards() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    set(&store, "in the base", "1").unwrap();
    store.rewrite().unwrap();
    let empty_the_base = || fs::write(&files_with(directory.path(), "base.rdb")[0], "").unwrap();
    empty_the_base();
    store.close().unwrap();
    assert_eq!(Store::open(&directory).unwrap().db(0).len(), 1);
    empty_the_base();
    assert!(PersistentStore::open(&directory).unwrap_err().to_string().contains("emptied"));
}

#[test]
fn writes_stop_when_an_older_manifest_is_put_back() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let manifest = directory.path().join("appendonly.aof.manifest");
    let older = fs::read(&manifest).unwrap();
    store.rewrite().unwrap();
    fs::write(&manifest, &older).unwrap();
    eventually(|| matches!(set(&store, "k", "v"), Err(Error::NotWritable { .. })));
    assert!(store.close().is_err());
    assert_eq!(fs::read(&manifest).unwrap(), older);
}

#[test]
fn salvage_never_runs_a_torn_value_that_looks_like_a_servers_log() {
    let select = "*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n";
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    set(&store, "kept", "1").unwrap();
    let both = |store: &mut Store| {
        store.db_mut(0).append("backup", format!("{select}*1\r\n$8\r\nFLUSHALL\r\n"))?;
        store.db_mut(0).append("half", "1")
    };
    store.write(both).unwrap();
    let log = increment_of(directory.path());
    let bytes = fs::read(&log).unwrap();
    drop(store);
    let end = memchr::memmem::rfind(&bytes, b"EXEC").unwrap();
    let between_commands = memchr::memmem::rfind(&bytes[..end], b"*3").unwrap();
    let with_a_server =
        [&bytes[..between_commands], select.as_bytes(), b"*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n"].concat();
    let cuts = (end - 80..end).map(|cut| (&bytes[..cut], 1));
    for (torn, keys) in cuts.chain([(&with_a_server[..], 2)]) {
        fs::write(&log, torn).unwrap();
        let mut output = Vec::new();
        tools::salvage(&Source::file(directory.path()), &mut output, &SalvageOptions::default()).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, output).unwrap();
        let salvaged = Store::open(&file).unwrap();
        assert!(salvaged.db(0).contains("kept") && salvaged.db(0).len() == keys, "{}", torn.len());
    }
}

#[test]
fn writes_stop_when_a_removed_base_cannot_be_written_again() {
    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    fs::create_dir(directory.path().join("temp-appendonly.aof.base")).unwrap();
    fs::remove_file(&files_with(directory.path(), "base.rdb")[0]).unwrap();
    eventually(|| matches!(set(&store, "k", "v"), Err(Error::NotWritable { .. })));
    assert!(store.close().is_err());
}

#[test]
#[cfg(unix)]
fn new_files_are_no_more_open_than_the_manifest() {
    use std::os::unix::fs::PermissionsExt;

    let directory = tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    fs::set_permissions(&files_with(directory.path(), "manifest")[0], fs::Permissions::from_mode(0o600))
        .unwrap();
    store.rewrite().unwrap();
    let modes = files_with(directory.path(), "appendonly")
        .into_iter()
        .map(|path| path.metadata().unwrap().permissions().mode() & 0o777);
    assert!(modes.eq([0o600; 3]));
}
