//! Every kind of write, mixed with rollbacks, expiry, rewrites and reopening.
//!
//! What the store held in memory is the model of what a rollback must leave, and of what its files must give.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use snapdict::rdb::{Metadata, OwnedValue};
use snapdict::{Error, Fsync, ManualClock, PersistentOptions, Store, Timestamp};

use crate::files::{Data, data_of_file, data_of_store, saved};
use crate::support::random_writes::RandomWrites;

/// All that is stored, expired or not, but for the times that no log can carry.
fn logged_state(store: &Store) -> (Data, Vec<Metadata>, usize) {
    let mut data = data_of_file(&saved(store)).unwrap();
    for (_, value) in data.values_mut() {
        if let OwnedValue::Stream { state, .. } = value {
            for consumer in state.groups.iter_mut().flat_map(|group| &mut group.consumers) {
                consumer.seen_at = Timestamp::default();
                consumer.active_at = None;
            }
        }
    }
    (data, store.metadata().to_vec(), store.databases().map(|(_, db)| db.len()).sum())
}

fn run(seed: u64, commits: usize) {
    let directory = tempfile::tempdir().unwrap();
    let clock = ManualClock::new(Timestamp::from_millis(1_700_000_000_000));
    let options = PersistentOptions::new().fsync(Fsync::Never).sweep(false).clock(clock.clone());
    let mut store = options.open(&directory).unwrap();
    let mut writes = RandomWrites::new(seed);
    let mut random = fastrand::Rng::with_seed(seed);
    let mut snapshots = Vec::new();
    for commit in 0..commits {
        let count = if random.u8(..10) == 0 { 40 } else { random.usize(1..4) };
        let mut write = |store: &mut Store| {
            for _ in 0..count {
                writes.apply(store);
            }
        };
        let at = format!("seed {seed}, commit {commit}");
        match random.u8(..100) {
            roll @ 0..14 => {
                let exactly = |store: &Store| (saved(store), store.changes());
                let before = store.read(exactly);
                let failed = catch_unwind(AssertUnwindSafe(|| {
                    store.write(|store| -> Result<(), Error> {
                        write(store);
                        if roll < 4 { resume_unwind(Box::new("on purpose")) } else { Err(Error::Overflow) }
                    })
                }));
                match failed {
                    Ok(outcome) => assert!(matches!(outcome, Err(Error::Overflow)), "{at}"),
                    Err(panic) => assert_eq!(panic.downcast_ref(), Some(&"on purpose"), "{at}"),
                }
                assert!(store.read(exactly) == before, "{at}");
            }
            14..17 => {
                let before = store.read(logged_state);
                store.close().unwrap();
                store = options.open(&directory).unwrap_or_else(|error| panic!("{at}: {error}"));
                let after = store.read(logged_state);
                let differs = before.0.iter().find(|(key, value)| after.0.get(key) != Some(value));
                assert!(
                    after == before,
                    "{at}: {:.2000}",
                    format!("{:?} became {:?}", differs, differs.map(|(key, _)| after.0.get(key)))
                );
            }
            17 => store.rewrite().unwrap(),
            18 => snapshots.push((store.snapshot(), store.read(data_of_store))),
            19..30 => clock.advance(Duration::from_millis(random.u64(..200))),
            _ => store
                .write(|store| {
                    write(store);
                    Ok(())
                })
                .unwrap(),
        }
        store.read(|store| assert_eq!(store.db(0).len(), store.db(0).iter().count(), "{at}"));
    }
    assert!(snapshots.iter().all(|(snapshot, data)| data_of_store(snapshot) == *data), "seed {seed}");
}

#[test]
fn rollbacks_leave_no_trace_and_the_files_give_what_was_written() {
    for seed in crate::support::seeds(0..4) {
        run(seed, 600);
    }
}
