//! Keeps an application's state in a store, and saves it in the background while work goes on.
//!
//! `cargo run --example application_state [FILE]` picks up where the last run stopped.

use std::error::Error;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use snapdict::{Db, Store};

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os()
        .nth(1)
        .map_or_else(|| std::env::temp_dir().join("snapdict-state.rdb"), PathBuf::from);
    let mut store = Store::open_or_new(&path)?;
    let run = store.db_mut(0).increment("runs", 1)?;

    for visit in 0..1000 {
        record_visit(store.db_mut(0), visit % 37)?;
    }

    // The snapshot is made at once. The thread saves it as it was, whatever we write meanwhile.
    let snapshot = store.snapshot();
    let destination = path.clone();
    let background_save = thread::spawn(move || snapshot.save(destination));
    for visit in 0..1000 {
        record_visit(store.db_mut(0), visit % 11)?;
    }
    let saved = background_save.join().expect("saving does not panic")?;
    println!("run {run}: saved {} keys in the background, {} bytes", saved.keys, saved.bytes);

    // Housekeeping, and a last save for the writes that the snapshot did not have.
    store.sweep(1000);
    store.save(&path)?;
    for (user, visits) in store.db(0).sorted_set("visits")?.iter().rev().take(3) {
        println!("{}: {visits} visits", String::from_utf8_lossy(user));
    }
    println!("Redis and Valkey can load {}", path.display());
    Ok(())
}

fn record_visit(db: &mut Db, id: u32) -> Result<(), snapdict::Error> {
    let user = format!("user:{id}");
    db.insert_with(format!("session:{id}"), &user, Duration::from_secs(1800));
    db.hash_mut(&user)?.increment("visits", 1)?;
    db.sorted_set_mut("visits")?.increment(&user, 1.0)?;

    let mut recent = db.list_mut("recent")?;
    recent.push_front(&user);
    recent.remove_range(100..);
    Ok(())
}
