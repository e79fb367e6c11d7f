//! Append-only logs as sources, built here byte by byte. `tests/live/logs.rs` has real servers' logs.

mod damage;
mod listing;
mod sources;
mod stores;
mod until;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use snapdict::rdb::{Key, OwnedValue, Target, WriteKeys, WriteOptions, Writer};
use snapdict::{PersistentStore, Timestamp};
use tempfile::TempDir;

use crate::support::{Outcome, snapdict};

const BASE: &str = "appendonly.aof.1.base.rdb";
const INCREMENT: &str = "appendonly.aof.1.incr.aof";
const MANIFEST: &str = "appendonly.aof.manifest";
/// When [`snapshot`] was saved: 2026-03-01T12:00:00Z.
const NOON: i64 = 1_772_366_400;

fn command(words: &[&[u8]]) -> Vec<u8> {
    redis::Cmd::new().arg(words).get_packed_command()
}

/// Commands with semicolons between them. `@5` is the timestamp of five seconds after noon.
fn commands(script: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in script.split(';').map(str::trim).filter(|line| !line.is_empty()) {
        match line.strip_prefix('@') {
            Some(seconds) => {
                bytes.extend(format!("#TS:{}\r\n", NOON + seconds.parse::<i64>().unwrap()).bytes())
            }
            None => bytes.extend(command(&line.split(' ').map(str::as_bytes).collect::<Vec<_>>())),
        }
    }
    bytes
}

/// An RDB file with `k=old` and `gone=1`.
fn snapshot() -> Vec<u8> {
    let options = WriteOptions::new(Target::default()).now(Timestamp::from_millis(NOON * 1000));
    let mut writer = Writer::new(Vec::new(), options);
    for (name, value) in [("k", "old"), ("gone", "1")] {
        writer.key(&Key::new(0, name.as_bytes()), &OwnedValue::String(value.into())).unwrap();
    }
    writer.finish().unwrap().0
}

/// The same, marked as a server marks the head of its log. It has no checksum.
fn preamble() -> Vec<u8> {
    let file = snapshot();
    [&file[..9], b"\xfa\x0caof-preamble\xc0\x01", &file[9..file.len() - 8], &[0; 8]].concat()
}

/// A directory with a log in `log`, and room for outputs beside that.
struct Scratch(TempDir);

impl Scratch {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// The log of [`snapshot`] and one increment.
    fn with_log(increment: impl AsRef<[u8]>) -> Self {
        let scratch = Self::new();
        fs::create_dir(scratch.log()).unwrap();
        fs::write(scratch.part(BASE), snapshot()).unwrap();
        fs::write(scratch.part(INCREMENT), increment).unwrap();
        fs::write(
            scratch.part(MANIFEST),
            format!("file {BASE} seq 1 type b\nfile {INCREMENT} seq 1 type i\n"),
        )
        .unwrap();
        scratch
    }

    /// A persistent store's log, with a commit for each of `key:0` to `key:9`. Also gives its increment.
    fn with_store() -> (Self, PathBuf) {
        let scratch = Self::new();
        let store = PersistentStore::open(scratch.log()).unwrap();
        for number in 0..10 {
            let write = |store: &mut snapdict::Store| {
                store.db_mut(0).insert(format!("key:{number}"), format!("value:{number}"));
                Ok::<_, snapdict::Error>(())
            };
            store.write(write).unwrap();
        }
        store.close().unwrap();
        let increment = scratch.files().into_keys().rfind(|name| name.ends_with(".incr.aof")).unwrap();
        let increment = scratch.part(&increment);
        (scratch, increment)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn file(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), bytes).unwrap();
        self.path(name)
    }

    fn log(&self) -> PathBuf {
        self.path("log")
    }

    fn part(&self, name: &str) -> PathBuf {
        self.log().join(name)
    }

    fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let entries = fs::read_dir(self.log()).unwrap().map(Result::unwrap);
        entries
            .map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap()))
            .collect()
    }
}

/// The strings of an export, as `a=1 b=2`, with the database before those that are not in 0.
#[track_caller]
fn exported(export: Outcome) -> String {
    let spell = |key: &serde_json::Value| {
        let db = if key["db"] == 0 { String::new() } else { format!("{}/", key["db"]) };
        format!("{db}{}={}", key["key"].as_str().unwrap(), key["value"].as_str().unwrap())
    };
    let mut keys: Vec<_> = export.success().json_lines().iter().map(spell).collect();
    keys.sort();
    keys.join(" ")
}

#[track_caller]
fn strings_in(source: impl AsRef<Path>) -> String {
    exported(snapdict!("export", source.as_ref()))
}

fn find(bytes: &[u8], part: &str) -> usize {
    bytes.windows(part.len()).position(|window| window == part.as_bytes()).unwrap()
}
