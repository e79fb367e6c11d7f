//! The persistent store, on a real disk. Its unit tests crash it on a simulated one.

mod directory;
mod file;
mod model;
mod pinned;
mod writes;

use std::path::{Path, PathBuf};

use snapdict::{PersistentStore, Result};

fn set(store: &PersistentStore, key: &str, value: impl AsRef<[u8]>) -> Result<()> {
    store.write(|store| {
        store.db_mut(0).insert(key, value);
        Ok(())
    })
}

fn get(store: &PersistentStore, key: &str) -> Option<String> {
    store.read(|store| store.db(0).get(key).unwrap().map(|value| String::from_utf8_lossy(value).into_owned()))
}

/// The files in `directory` whose names have `part`, in order.
fn files_with(directory: &Path, part: &str) -> Vec<PathBuf> {
    let paths = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|path| path.file_name().unwrap().to_string_lossy().contains(part)).collect();
    paths.sort();
    paths
}

fn increment_of(directory: &Path) -> PathBuf {
    files_with(directory, "incr.aof").into_iter().rfind(|path| path.extension().unwrap() == "aof").unwrap()
}
