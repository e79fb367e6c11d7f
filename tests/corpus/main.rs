//! Public RDB files from two other parsers' test suites, in the directory `SNAPDICT_CORPUS` names.
#![allow(clippy::unwrap_used)]

#[path = "../live/harness/mod.rs"]
mod harness;
#[path = "../support/mod.rs"]
mod support;

mod inspecting;
mod reading;
mod rewriting;
mod servers;

use std::path::PathBuf;

const REFUSED: [&str; 2] = ["librdb/future_v19.rdb", "librdb/invalid_chksum_v8.rdb"];

fn root() -> PathBuf {
    std::env::var_os("SNAPDICT_CORPUS")
        .expect("set SNAPDICT_CORPUS to the corpus directory: see docs/testing.md")
        .into()
}

/// Every file that a reader should accept.
fn readable_files() -> Vec<PathBuf> {
    let folders = ["hdt3213-rdb", "librdb"].map(|folder| root().join(folder).read_dir().unwrap());
    let mut files: Vec<_> = folders.into_iter().flatten().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(files.len(), 82, "the corpus is incomplete");
    files.retain(|file| !REFUSED.iter().any(|refused| file.ends_with(refused)));
    files.sort();
    files
}
