use std::fs;
use std::path::{Path, PathBuf};

use snapdict::key_slot;
use snapdict::rdb::{Metadata, Reader};
use tempfile::tempdir;

use crate::convert::{many_keys, records};
use crate::crafted::{file, with_flipped_byte};
use crate::support::{fixture, snapdict};

fn files_in(directory: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

#[test]
fn each_database_gets_a_file_with_all_functions() {
    let dump = fixture("redis-7.4.rdb");
    let parts = tempdir().unwrap();
    snapdict!("split", dump, "--by", "db", "-o", parts.path()).success().stdout_has("db-15.rdb");
    assert_eq!(files_in(parts.path()).len(), 3);
    for db in ["0", "1", "15"] {
        let part = parts.path().join(format!("db-{db}.rdb"));
        snapdict!("diff", dump, part, "--db", db).success();
        let records = records(&fs::read(&part).unwrap());
        assert!(records.iter().any(|record| matches!(record, Metadata::Function(_))));
        assert_eq!(records.iter().filter(|record| matches!(record, Metadata::SizeHint { .. })).count(), 1);
    }
}

#[test]
fn shards_hold_their_slots_and_merge_back() {
    let dump = many_keys();
    let directory = tempdir().unwrap();
    let [shards, again, whole, merged] =
        ["shards", "again", "whole", "merged"].map(|name| directory.path().join(name));
    for (out, threads) in [(&shards, "1"), (&again, "4")] {
        snapdict!(
            "split",
            dump.path(),
            "--by=slots",
            "--shards=2",
            "--map-db=1:0",
            "--threads",
            threads,
            "-o",
            out
        )
        .success();
    }
    let files = files_in(&shards);
    for ((path, twin), slots) in files.iter().zip(files_in(&again)).zip([0..8192, 8192..16384]) {
        assert!(fs::read(path).unwrap() == fs::read(twin).unwrap());
        let mut reader = Reader::open(path).unwrap();
        while let Some(entry) = reader.next_key().unwrap() {
            assert!(slots.contains(&key_slot(entry.key.name)));
        }
    }
    snapdict!("convert", files[0], files[1], "-o", merged).success();
    snapdict!("convert", dump.path(), "--map-db=1:0", "-o", whole).success();
    snapdict!("diff", whole, merged).success();
}

#[test]
fn a_failed_split_leaves_nothing() {
    let dump = fixture("redis-7.4.rdb");
    let parent = tempdir().unwrap();
    let out = parent.path().join("new/shards");
    let nodes = file("id h:1@2 master - 0 0 1 connected 0-99\n");
    snapdict!("split", dump, "--by=slots", "--shards=3", "-o", out)
        .exits_with(1)
        .stderr_has("only database 0");
    snapdict!("split", dump, "--by=slots", "--nodes", nodes.path(), "-o", out)
        .exits_with(1)
        .stderr_has("no shard owns");
    snapdict!("split", file(with_flipped_byte()).path(), "--by=db", "-o", out)
        .exits_with(1)
        .stderr_has("checksum");
    snapdict!("split", dump, "--by=slots", "-o", out).exits_with(2);

    // Losses are counted over all files, and a library once.
    let whole = snapdict!("convert", dump, "--db=0", "--target=redis-6.2", "-o", "-");
    let split =
        snapdict!("split", dump, "--db=0", "--target=redis-6.2", "--by=slots", "--shards=4", "-o", out);
    let counts =
        |text: &str| text.lines().map(|line| line.split('(').next().unwrap().to_owned()).collect::<Vec<_>>();
    assert_eq!(counts(&split.exits_with(1).stderr), counts(&whole.stderr_has("functions in").stderr));
    assert_eq!(files_in(parent.path()), [] as [PathBuf; 0]);
}
