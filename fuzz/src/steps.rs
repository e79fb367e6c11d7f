//! Store operations against the model of the property tests.

use std::sync::LazyLock;

use snapdict::{Fsync, ManualClock, PersistentOptions, PersistentStore, Timestamp};

use crate::model::{Step, Type, compare, compare_with_rollback};

/// How many elements the steps of one input may touch together. It is enough to split a segment.
const BUDGET: u16 = 1100;

/// The first byte chooses the kind of store, and each five after it are one step.
pub fn store(input: &[u8]) {
    let Some((kind, input)) = input.split_first() else { return };
    let mut budget = BUDGET;
    let steps: Vec<_> = input.as_chunks().0.iter().take(16).map(|bytes| step(bytes, &mut budget)).collect();
    if kind % 2 == 0 { compare([1; 16], &steps) } else { with_a_journal(&steps) }
}

/// All inputs share one store, as making one takes several syncs.
fn with_a_journal(steps: &[Step]) {
    const START: Timestamp = Timestamp::from_millis(1_000_000);
    static SHARED: LazyLock<(PersistentStore, ManualClock)> = LazyLock::new(|| {
        let clock = ManualClock::new(START);
        let options = PersistentOptions::new().fsync(Fsync::Never).sweep(false).clock(clock.clone());
        let directory = format!("{}/target/store-{}", env!("CARGO_MANIFEST_DIR"), std::process::id());
        std::fs::create_dir_all(&directory).unwrap();
        (options.open(directory).unwrap(), clock)
    });
    let (store, clock) = &*SHARED;
    clock.set(START);
    let clear = |store: &mut snapdict::Store| {
        store.clear();
        Ok(())
    };
    store.write(clear).unwrap();
    compare_with_rollback(store, clock, steps);
}

fn step(&[what, which, from, count, extra]: &[u8; 5], budget: &mut u16) -> Step {
    let key = which % 5;
    let other = extra % 5;
    let kind = [Type::List, Type::Set, Type::SortedSet, Type::Hash][usize::from(which / 5 % 4)];
    // Mostly few elements, for speed, and sometimes enough to split a segment.
    let from = u16::from(from % 16);
    let count = match count {
        255 if extra == 0 => 1030,
        248.. => u16::from(count) - 120,
        _ => u16::from(count % 8),
    };
    let count = count.min(*budget);
    *budget -= count;
    let lifetime = (what >= 128).then_some(u64::from(extra % 32) + 1);
    match what % 16 {
        0 => Step::Strings {
            from,
            count,
            len: if extra == 255 { 1100 } else { usize::from(extra % 64) },
            lifetime,
        },
        1 => Step::RemoveStrings { from, count },
        2..=4 => Step::Add { key, to: kind, from, count, salt: extra, lifetime },
        5 | 6 => Step::Take { key, of: kind, from, count },
        7 => Step::Expire { key, lifetime },
        8 => Step::Rename(key, other),
        9 => Step::Copy(key, other),
        10 => Step::DumpAndRestore(key, other),
        11 => Step::Wait(u64::from(extra % 32)),
        12 => Step::Sweep(usize::from(count) + 1),
        13 => Step::Pages(usize::from(count) + 1),
        14 => Step::Snapshot,
        _ => Step::Reload,
    }
}
