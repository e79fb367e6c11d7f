//! Commits of one key each, beside other stores at the same durability.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::Instant;

use kevy_embedded::AppendFsync;
use snapdict::{Fsync, PersistentOptions};

use crate::{Result, report};

const VALUE: &[u8] = &[b'v'; 100];
const KEYS: usize = 100_000;
const ROUNDS: usize = 3;

/// Commits a value under a key.
type Commit = Box<dyn Fn(&[u8]) -> Result<()> + Sync>;
/// Opens a store in a directory, to sync each commit or none.
type Open = fn(&Path, bool) -> Result<Commit>;

fn snapdict(directory: &Path, synced: bool) -> Result<Commit> {
    let store =
        PersistentOptions::new().fsync(if synced { Fsync::Always } else { Fsync::Never }).open(directory)?;
    Ok(Box::new(move |key| {
        Ok(store.write(|store| {
            store.db_mut(0).insert(key, VALUE);
            Ok(())
        })?)
    }))
}

fn bare_loop(directory: &Path, _: bool) -> Result<Commit> {
    let file = File::options().append(true).create(true).open(directory.join("log"))?;
    Ok(Box::new(move |key| {
        (&file).write_all(&[key, VALUE].concat())?;
        Ok(file.sync_data()?)
    }))
}

fn redb(directory: &Path, synced: bool) -> Result<Commit> {
    const TABLE: redb::TableDefinition<&[u8], &[u8]> = redb::TableDefinition::new("keys");
    let database = redb::Database::create(directory.join("redb"))?;
    Ok(Box::new(move |key| {
        let mut transaction = database.begin_write()?;
        transaction.set_durability(if synced {
            redb::Durability::Immediate
        } else {
            redb::Durability::None
        })?;
        transaction.open_table(TABLE)?.insert(key, VALUE)?;
        Ok(transaction.commit()?)
    }))
}

fn fjall(directory: &Path, synced: bool) -> Result<Commit> {
    let database = fjall::Database::builder(directory).open()?;
    let keys = database.keyspace("keys", fjall::KeyspaceCreateOptions::default)?;
    Ok(Box::new(move |key| {
        keys.insert(key, VALUE)?;
        if synced {
            database.persist(fjall::PersistMode::SyncData)?;
        }
        Ok(())
    }))
}

fn kevy(directory: &Path, synced: bool) -> Result<Commit> {
    let fsync = if synced { AppendFsync::Always } else { AppendFsync::No };
    let store = kevy_embedded::Store::open(
        kevy_embedded::Config::default().with_persist(directory).with_appendfsync(fsync),
    )?;
    Ok(Box::new(move |key| Ok(store.set(key, VALUE).map(drop)?)))
}

/// The seconds for each commit, when `writers` threads make `commits` between them.
pub fn time_commits(
    commit: &(dyn Fn(&[u8]) -> Result<()> + Sync),
    writers: usize,
    commits: usize,
) -> Result<f64> {
    let write = |seed| -> Result<()> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut key = *b"key:00000000";
        for _ in 0..commits / writers {
            write!(&mut key[4..], "{:08}", random.usize(..KEYS))?;
            commit(&key)?;
        }
        Ok(())
    };
    let start = Instant::now();
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..writers as u64).map(|seed| scope.spawn(move || write(seed))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| "a writer panicked")?)
            .collect::<Result<Vec<()>>>()
    })?;
    Ok(start.elapsed().as_secs_f64() / commits as f64)
}

struct Job {
    name: &'static str,
    case: &'static str,
    synced: bool,
    writers: usize,
    commits: usize,
    /// The disk's pace drifts from second to second, so stores that do nothing in the background take turns.
    turns: usize,
    peers: &'static [(&'static str, Open)],
}

const STORES: &[(&str, Open)] = &[("redb", redb), ("fjall", fjall), ("kevy-embedded", kevy)];
const SYNCED: Job =
    Job { name: "Synced commit", case: "", synced: true, writers: 1, commits: 4000, turns: 1, peers: STORES };
const UNSYNCED: Job = Job { name: "Unsynced commit", synced: false, commits: 200_000, ..SYNCED };

const JOBS: [Job; 5] = [
    Job {
        case: "1 writer, beside a bare loop",
        commits: 40_000,
        turns: 400,
        peers: &[("append and fdatasync", bare_loop)],
        ..SYNCED
    },
    Job { case: "1 writer", ..SYNCED },
    Job { case: "8 writers", writers: 8, commits: 8000, ..SYNCED },
    Job { case: "survives a kill", peers: &[("fjall", fjall)], ..UNSYNCED },
    // These two keep such a commit in the process, which snapdict has no mode for.
    Job {
        case: "beside stores where a kill loses it",
        commits: 50_000,
        peers: &[("redb", redb), ("kevy-embedded", kevy)],
        ..UNSYNCED
    },
];

/// Has the stores share out the job's commits in turns, and reports each one's time.
fn compare(job: &Job, stores: &[(&str, Open)], scratch: &Path) -> Result<()> {
    let directories =
        stores.iter().map(|_| tempfile::tempdir_in(scratch)).collect::<std::io::Result<Vec<_>>>()?;
    let opened =
        stores.iter().zip(&directories).map(|((_, open), directory)| open(directory.path(), job.synced));
    let commits = opened.collect::<Result<Vec<_>>>()?;
    let mut seconds = vec![0.0; stores.len()];
    for _ in 0..job.turns {
        for (commit, seconds) in commits.iter().zip(&mut seconds) {
            *seconds += time_commits(commit, job.writers, job.commits / job.turns)? / job.turns as f64;
        }
    }
    for ((who, _), seconds) in stores.iter().zip(seconds) {
        report(job.name, "µs", job.case, who, seconds);
    }
    Ok(())
}

pub fn run(scratch: &Path) -> Result<()> {
    for job in &JOBS {
        let stores = [&[("snapdict", snapdict as Open)], job.peers].concat();
        for _ in 0..ROUNDS {
            for together in stores.chunks(if job.turns == 1 { 1 } else { stores.len() }) {
                compare(job, together, scratch)?;
            }
        }
    }
    Ok(())
}
