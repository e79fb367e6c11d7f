//! Keeps an application's state in a persistent store, which several threads write to.
//!
//! `cargo run --example application_state [DIRECTORY]` picks up where the last run stopped, however that ended.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use snapdict::{Db, PersistentStore, Result};

fn main() -> Result<()> {
    let path =
        std::env::args_os().nth(1).map_or_else(|| std::env::temp_dir().join("snapdict-state"), PathBuf::from);
    let store = PersistentStore::open(&path)?;
    let run = store.write(|store| store.db_mut(0).increment("runs", 1))?;

    // Each visit is on disk when its write returns. The threads share their syncs.
    let workers = [7, 11, 23, 37].map(|users| {
        let store = store.clone();
        thread::spawn(move || -> Result<()> {
            for visit in 0..250 {
                store.write(|store| record_visit(store.db_mut(0), visit % users))?;
            }
            Ok(())
        })
    });
    for worker in workers {
        worker.join().expect("a worker does not panic")?;
    }

    println!("run {run}, and the keenest users so far:");
    for (user, visits) in store.snapshot().db(0).sorted_set("visits")?.iter().rev().take(3) {
        println!("  {}: {visits} visits", String::from_utf8_lossy(user));
    }
    println!("Redis and Valkey can start on {}", path.display());
    store.close()
}

fn record_visit(db: &mut Db, id: u32) -> Result<()> {
    let user = format!("user:{id}");
    db.insert_with(format!("session:{id}"), &user, Duration::from_secs(1800));
    db.hash_mut(&user)?.increment("visits", 1)?;
    db.sorted_set_mut("visits")?.increment(&user, 1.0)?;

    let mut recent = db.list_mut("recent")?;
    recent.push_front(&user);
    recent.remove_range(100..);
    Ok(())
}
