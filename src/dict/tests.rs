use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::parallel::Threads;

const SEED: Seed = Seed::from_bytes([7; 16]);

/// Ordered as the table is, apart from ties.
type Model = BTreeMap<(u32, Vec<u8>), (Vec<u8>, Option<u32>)>;

fn put(dict: &mut Dict<u32>, key: Hashed<'_>, value: &[u8]) {
    dict.insert(key, &[value], None, |_| ());
}

fn numbered(count: usize, value: &[u8]) -> Dict<u32> {
    let mut dict = Dict::default();
    (0..count).for_each(|number| put(&mut dict, SEED.hash(&number.to_le_bytes()), value));
    dict
}

fn assert_holds(dict: &Dict<u32>, model: &Model) {
    assert_eq!(dict.len(), model.len());
    assert!(dict.iter().is_sorted_by_key(|entry| entry.hash));
    let listed: Vec<_> = dict
        .iter()
        .map(|entry| ((entry.hash, entry.key.to_vec()), (entry.value.to_vec(), entry.attachment.copied())))
        .collect();
    assert_eq!(listed.len(), model.len());
    assert!(listed.into_iter().collect::<Model>() == *model);
    assert!(model.iter().all(|((hash, key), (value, _))| {
        dict.get(Hashed { hash: *hash, key }).is_some_and(|entry| entry.value == value)
    }));
}

#[derive(Clone, Debug)]
enum Step {
    Insert { from: u16, count: u16, len: usize, attach: bool },
    Remove { from: u16, count: u16 },
    Append { from: u16, len: usize },
    Range(u32, u32),
    Snapshot,
    Rebuild,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let len = || prop_oneof![4 => 0..40usize, 1 => 120..140usize, 1 => 1000..1040usize];
    let step = prop_oneof![
        5 => (0..4000u16, 1..2500u16, len(), prop::bool::weighted(0.15)).prop_map(|(from, count, len, attach)| Step::Insert { from, count, len, attach }),
        4 => (0..3000u16, 1..6000u16).prop_map(|(from, count)| Step::Remove { from: from.saturating_sub(1000), count }),
        1 => (0..4000u16, len()).prop_map(|(from, len)| Step::Append { from, len }),
        2 => any::<(u32, u32)>().prop_map(|(a, b)| Step::Range(a.min(b), a.max(b))),
        1 => Just(Step::Snapshot),
        1 => Just(Step::Rebuild),
    ];
    prop::collection::vec(step, 1..16)
}

proptest! {
    #![proptest_config(Config { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    /// The masks force equal hashes, the highest hash, and long shared prefixes.
    #[test]
    fn behaves_like_a_standard_map(steps in steps(), mask in prop::sample::select(vec![0, 0, 0x001f_ffff, 0xff80_0000])) {
        let (mut dict, mut model, mut snapshots) = (Dict::default(), Model::new(), Vec::new());
        let keys = |from: u16, count: u16| (from..from + count).map(|number| number.to_string().into_bytes()).map(|key| (SEED.hash(&key).hash | mask, key));
        for step in steps {
            match step {
                Step::Insert { from, count, len, attach } => for (hash, key) in keys(from, count) {
                    let (value, attachment) = (vec![from as u8; len], attach.then_some(hash));
                    let old = dict.insert(Hashed { hash, key: &key }, &[&value[..len / 2], &value[len / 2..]], attachment, |old| old.value.to_vec());
                    prop_assert_eq!(old, model.insert((hash, key), (value, attachment)).map(|old| old.0));
                },
                Step::Remove { from, count } => for (hash, key) in keys(from, count) {
                    let old = dict.remove(Hashed { hash, key: &key }, |old| old.value.to_vec());
                    prop_assert_eq!(old, model.remove(&(hash, key)).map(|old| old.0));
                },
                Step::Append { from, len } => for (hash, key) in keys(from, 200) {
                    let end = model.get(&(hash, key.clone())).map_or(0, |entry| entry.0.len());
 dict.patch(Hashed { hash, key: &key }, end, &vec![1; len]);
                    model.entry((hash, key)).and_modify(|entry| entry.0.extend(vec![1; len]));
                },
                Step::Range(start, end) => {
                    let expected = model.keys().map(|key| key.0).filter(|hash| (start..end).contains(hash));
                    prop_assert!(dict.range(start.into()..end.into()).map(|entry| entry.hash).eq(expected));
                }
                Step::Snapshot => snapshots.push((dict.clone(), model.clone())),
                Step::Rebuild => {
                    let mut builder = Builder::default();
                    model.iter().rev().for_each(|((hash, key), (value, attachment))| builder.push(Hashed { hash: *hash, key }, &[value], *attachment, 0));
                    dict = builder.build(Threads::ONE).unwrap();
                }
            }
        }
        assert_holds(&dict, &model);
        snapshots.iter().for_each(|(dict, model)| assert_holds(dict, model));
    }
}

#[test]
fn a_bulk_build_holds_everything_and_names_a_repeat() {
    let stage = || {
        let mut whole = Builder::default();
        for batch in (0..40_000u64).collect::<Vec<_>>().chunks(7000) {
            let mut part = Builder::default();
            batch.iter().for_each(|number| {
                part.push(
                    SEED.hash(&number.to_le_bytes()),
                    &[b"v"],
                    (number % 100 == 0).then_some(*number as u32),
                    *number,
                )
            });
            whole.append(part);
        }
        whole
    };
    let model = (0..40_000u64).map(|number| {
        (
            (SEED.hash(&number.to_le_bytes()).hash, number.to_le_bytes().to_vec()),
            (b"v".to_vec(), (number % 100 == 0).then_some(number as u32)),
        )
    });
    assert_holds(&stage().build(Threads::new(2)).unwrap(), &model.collect());

    let mut repeating = stage();
    repeating.push(SEED.hash(&500u64.to_le_bytes()), &[b"again"], None, 99_999);
    assert_eq!(
        repeating.build(Threads::new(2)).unwrap_err(),
        Repeated { key: 500u64.to_le_bytes().to_vec(), tag: 99_999 }
    );
}

/// The first keys of a scan share a long prefix. If their segment could not split, each insert
/// would walk all the keys before it.
#[test]
fn keys_that_arrive_in_hash_order_never_pile_up() {
    let (source, mut copy) = (numbered(60_000, b""), Dict::default());
    for entry in source.iter() {
        put(&mut copy, Hashed { hash: entry.hash, key: entry.key }, b"");
        let segment = &copy.segments[copy.locate(entry.hash.into()).unwrap()];
        assert!(segment.len() <= SPLIT_ABOVE + 32);
    }
    assert!(copy.directory.len() <= 2 * source.directory.len());
}

#[test]
fn colliding_keys_do_not_blow_up_the_directory() {
    let (mut dict, mut builder) = (Dict::default(), Builder::<u32>::default());
    for number in 0..3000u32 {
        let key = Hashed { hash: 0xdead_beef, key: &number.to_le_bytes() };
        put(&mut dict, key, b"v");
        builder.push(key, &[b"v"], None, 0);
    }
    for dict in [dict, builder.build(Threads::ONE).unwrap()] {
        assert!(dict.directory.len() <= 8 * 3000);
        assert_eq!(dict.range(0xdead_beef..0xdead_bef0).count(), 3000);
    }
}

#[test]
fn overwrites_and_deletes_give_space_back() {
    let mut dict = numbered(20_000, &[0; 50]);
    let full = dict.memory_bytes(|_| 0);
    for round in 0..12 {
        (0..20_000usize).for_each(|number| {
            put(&mut dict, SEED.hash(&number.to_le_bytes()), &vec![0; 45 + (number + round) % 10])
        });
        assert!(dict.memory_bytes(|_| 0) < full * 5 / 4);
    }
    (2000..20_000usize).for_each(|number| dict.remove(SEED.hash(&number.to_le_bytes()), |_| ()).unwrap());
    assert!(dict.memory_bytes(|_| 0) < full / 6);
    (1..2000usize).for_each(|number| dict.remove(SEED.hash(&number.to_le_bytes()), |_| ()).unwrap());
    assert_eq!((dict.directory.len(), dict.segments.len()), (1, 1));
}

#[test]
fn a_write_after_a_clone_copies_one_segment() {
    let mut dict = numbered(20_000, b"old");
    let frozen = dict.clone();
    put(&mut dict, SEED.hash(&5usize.to_le_bytes()), b"new");
    assert_eq!(dict.segments.iter().zip(&frozen.segments).filter(|(a, b)| !Arc::ptr_eq(a, b)).count(), 1);
    assert_eq!(frozen.get(SEED.hash(&5usize.to_le_bytes())).unwrap().value, b"old");
}

#[test]
fn ranges_of_a_size_cover_the_table() {
    let dict = numbered(20_000, &[0; 50]);
    let ranges = dict.ranges_of_size(100_000, |_| 0);
    assert!(ranges.len() > 5);
    assert_eq!(ranges.into_iter().map(|range| dict.range(range).count()).sum::<usize>(), 20_000);
}
