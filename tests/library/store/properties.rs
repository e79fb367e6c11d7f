//! Random operations against the model, with scan pages, snapshots and reloads between them.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use snapdict::{Fsync, ManualClock, PersistentOptions, Timestamp};

use super::model::{Step, Type, compare, compare_with_rollback};
use crate::files::data_of_store;

fn step() -> impl Strategy<Value = Step> {
    let key = || 0..5u8;
    let lifetime = || prop::option::weighted(0.3, 1..60u64);
    let count = || prop_oneof![1..8u16, 100..160u16, 200..700u16];
    // Mostly the key's usual type, and sometimes a wrong one.
    let typed = || {
        (key(), prop::bool::weighted(0.1)).prop_map(|(key, wrong)| {
            (
                key,
                [Type::List, Type::Set, Type::SortedSet, Type::Hash, Type::Hash, Type::Set]
                    [usize::from(key + u8::from(wrong))],
            )
        })
    };
    prop_oneof![
        2 => (0..1500u16, 1..900u16, prop_oneof![9 => 0..30usize, 1 => 1000..1100usize], lifetime()).prop_map(|(from, count, len, lifetime)| Step::Strings { from, count, len, lifetime }),
        2 => (0..1000u16, 1..2000u16).prop_map(|(from, count)| Step::RemoveStrings { from, count }),
        8 => (typed(), 0..400u16, count(), any::<u8>(), lifetime()).prop_map(|((key, to), from, count, salt, lifetime)| Step::Add { key, to, from, count, salt, lifetime }),
        5 => (typed(), 0..300u16, count()).prop_map(|((key, of), from, count)| Step::Take { key, of, from, count }),
        1 => (key(), lifetime()).prop_map(|(key, lifetime)| Step::Expire { key, lifetime }),
        1 => prop_oneof![(key(), key()).prop_map(|(a, b)| Step::Rename(a, b)), (key(), key()).prop_map(|(a, b)| Step::Copy(a, b)), (key(), key()).prop_map(|(a, b)| Step::DumpAndRestore(a, b))],
        2 => (0..30u64).prop_map(Step::Wait),
        2 => (1..900usize).prop_map(Step::Sweep),
        8 => (1..150usize).prop_map(Step::Pages),
        1 => Just(Step::Snapshot),
        2 => Just(Step::Reload),
    ]
}

proptest! {
    #![proptest_config(Config { cases: 32, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_store_behaves_like_standard_collections(seed: [u8; 16], steps in prop::collection::vec(step(), 20..90)) {
        compare(seed, &steps);
    }

    #[test]
    fn so_does_a_persistent_one_through_a_rollback_and_reopening(steps in prop::collection::vec(step(), 10..40)) {
        let directory = tempfile::tempdir().unwrap();
        let clock = ManualClock::new(Timestamp::from_millis(1_000_000));
        let options = PersistentOptions::new().fsync(Fsync::Never).sweep(false).clock(clock.clone());
        let data = compare_with_rollback(&options.open(&directory).unwrap(), &clock, &steps);
        prop_assert!(options.open(&directory).unwrap().read(data_of_store) == data);
    }
}
