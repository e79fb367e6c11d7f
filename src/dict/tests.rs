use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::parallel::Threads;

const SEED: Seed = Seed::from_bytes([7; 16]);

/// Ordered as the table is, apart from ties.
type Model = BTreeMap<(u32, Vec<u8>), (Vec<u8>, Option<u32>)>;

impl Attachment for u32 {
    const TIMED: bool = true;

    /// A value of one byte is a time.
    fn due(entry: &Entry<'_, Self>) -> Option<Timestamp> {
        <[u8; 1]>::try_from(entry.value).ok().map(|[time]| Timestamp::from_millis(time.into()))
    }
}

fn remove(dict: &mut Dict<u32>, key: Hashed<'_>) -> Option<Vec<u8>> {
    let (place, old) = dict.find(key).map(|(place, entry)| (place, entry.value.to_vec()))?;
    dict.remove(place);
    Some(old)
}

fn put(dict: &mut Dict<u32>, key: Hashed<'_>, value: &[u8]) {
    let (place, _) = dict.insert(key, &[value], None, |_| ());
    dict.note_due(place);
}

fn numbered(count: usize, value: &[u8]) -> Dict<u32> {
    let mut dict = Dict::default();
    for number in 0..count {
        put(&mut dict, SEED.hash(&number.to_le_bytes()), value);
    }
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
                    let (place, old) = dict.insert(Hashed { hash, key: &key }, &[&value[..len / 2], &value[len / 2..]], attachment, |old| old.value.to_vec());
                    prop_assert_eq!(dict.at(place).key, &key);
                    prop_assert_eq!(old, model.insert((hash, key), (value, attachment)).map(|old| old.0));
                },
                Step::Remove { from, count } => for (hash, key) in keys(from, count) {
                    let old = remove(&mut dict, Hashed { hash, key: &key });
                    prop_assert_eq!(old, model.remove(&(hash, key)).map(|old| old.0));
                },
                Step::Append { from, len } => for (hash, key) in keys(from, 200) {
                    if let Some((place, old)) = dict.find(Hashed { hash, key: &key }) {
                        let end = old.value.len();
                        dict.edit(place, end + len, |value| value[end..].fill(1));
                    }
                    model.entry((hash, key)).and_modify(|entry| entry.0.extend(vec![1; len]));
                },
                Step::Range(start, end) => {
                    let expected = model.keys().map(|key| key.0).filter(|hash| (start..end).contains(hash));
                    prop_assert!(dict.range(start.into()..end.into()).map(|entry| entry.hash).eq(expected));
                }
                Step::Snapshot => snapshots.push((dict.clone(), model.clone())),
                Step::Rebuild => {
                    let mut builder = Builder::default();
                    for ((hash, key), (value, attachment)) in model.iter().rev() {
                        builder.push(Hashed { hash: *hash, key }, &[value], *attachment, 0);
                    }
                    dict = builder.build(Threads::ONE).unwrap();
                }
            }
        }
        assert_holds(&dict, &model);
        for (dict, model) in &snapshots {
            assert_holds(dict, model);
        }
    }
}

#[test]
fn a_bulk_build_holds_everything_and_names_a_repeat() {
    let stage = || {
        let mut whole = Builder::default();
        for batch in (0..40_000u64).collect::<Vec<_>>().chunks(7000) {
            let mut part = Builder::default();
            for number in batch {
                part.push(
                    SEED.hash(&number.to_le_bytes()),
                    &[b"v"],
                    (number % 100 == 0).then_some(*number as u32),
                    *number,
                );
            }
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
        for number in 0..20_000usize {
            put(&mut dict, SEED.hash(&number.to_le_bytes()), &vec![0; 45 + (number + round) % 10]);
        }
        assert!(dict.memory_bytes(|_| 0) < full * 5 / 4);
    }
    for number in 2000..20_000usize {
        remove(&mut dict, SEED.hash(&number.to_le_bytes())).unwrap();
    }
    assert!(dict.memory_bytes(|_| 0) < full / 6);
    for number in 1..2000usize {
        remove(&mut dict, SEED.hash(&number.to_le_bytes())).unwrap();
    }
    assert_eq!((dict.directory.len(), dict.segments.len()), (1, 1));
}

#[test]
fn a_write_after_a_clone_copies_one_segment() {
    let mut dict = numbered(20_000, b"old");
    let frozen = dict.clone();
    put(&mut dict, SEED.hash(&5usize.to_le_bytes()), b"new");
    assert_eq!(
        dict.segments
            .iter()
            .zip(&frozen.segments)
            .filter(|(a, b)| !triomphe::Arc::ptr_eq(&a.slots, &b.slots))
            .count(),
        1
    );
    assert_eq!(frozen.get(SEED.hash(&5usize.to_le_bytes())).unwrap().value, b"old");
}

#[test]
fn parts_of_a_size_cover_the_table() {
    let dict = numbered(20_000, &[0; 50]);
    let ranges = dict.parts(100_000, |_| 0);
    assert!(ranges.len() > 5);
    let mut count = 0;
    for part in ranges {
        let counted = part.visit(|_, _| {
            count += 1;
            Ok::<_, ()>(())
        });
        counted.unwrap();
    }
    assert_eq!(count, 20_000);
}

#[test]
fn writes_beside_a_clone_leave_most_other_records_where_they_are() {
    let mut dict = numbered(20_000, &[0; 50]);
    let frozen = dict.clone();
    for number in 0..2000usize {
        put(&mut dict, SEED.hash(&number.to_le_bytes()), &[1; 60]);
    }
    let address =
        |dict: &Dict<u32>, number: usize| dict.get(SEED.hash(&number.to_le_bytes())).unwrap().value.as_ptr();
    let moved = (2000..20_000).filter(|number| address(&dict, *number) != address(&frozen, *number)).count();
    // Only a tail that was there before is copied.
    assert!(moved < 18_000 / 10, "{moved}");
}

/// A scan that removes what it finds leaves the rest in a small part of hash space.
#[test]
fn a_random_entry_is_fair_however_the_entries_lie() {
    let mut dict = numbered(50_000, b"");
    let scanned: Vec<_> = dict.iter().take(48_500).map(|entry| entry.key.to_vec()).collect();
    for key in scanned {
        remove(&mut dict, SEED.hash(&key));
    }
    fastrand::seed(1);
    let mut counts = BTreeMap::new();
    for _ in 0..60_000 {
        *counts.entry(dict.random().unwrap().key).or_insert(0) += 1;
    }
    assert_eq!(counts.len(), 1500);
    assert!(counts.values().all(|count| (15..75).contains(count)));
}

#[test]
fn only_timed_entries_near_a_due_one_are_looked_at() {
    let at = Timestamp::from_millis;
    let mut dict = numbered(30_000, b"permanent");
    for number in 0..3000usize {
        put(&mut dict, SEED.hash(&number.to_le_bytes()), &[if number < 2 { 10 } else { 200 }]);
    }
    assert_eq!((dict.earliest_due(), dict.maybe_due(0, at(10)).count()), (Some(at(10)), 0));
    let near: Vec<_> = dict.maybe_due(0, at(11)).map(|entry| entry.value.to_vec()).collect();
    assert!(near.len() < 300 && near.iter().filter(|value| **value == [10]).count() == 2);

    for number in 0..2usize {
        remove(&mut dict, SEED.hash(&number.to_le_bytes()));
    }
    dict.review_due(0..HASH_SPACE, at(11));
    assert_eq!((dict.earliest_due(), dict.maybe_due(0, at(11)).count()), (Some(at(200)), 0));
    assert_eq!(dict.maybe_due(0, at(201)).count(), 2998);
}

#[test]
fn a_loaded_table_keeps_its_blocks_and_its_size_under_changes_of_length() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut model = Model::new();
    let mut builder = Builder::default();
    for number in 0..3000u32 {
        let key = number.to_le_bytes();
        let value = vec![number as u8; random.usize(16..80)];
        builder.push(SEED.hash(&key), &[&value], None, 0);
        model.insert((SEED.hash(&key).hash, key.to_vec()), (value, None));
    }
    let mut dict: Dict<u32> = builder.build(Threads::ONE).unwrap();
    let blocks = |dict: &Dict<u32>| -> Vec<_> {
        dict.segments.iter().map(|segment| segment.arena.at(0).as_ptr()).collect()
    };
    let before = (blocks(&dict), dict.memory_bytes(|_| 0));
    for step in 0..40_000 {
        let key = random.u32(..3000).to_le_bytes();
        let hashed = SEED.hash(&key);
        let value = vec![step as u8; random.usize(16..80)];
        match dict.find(hashed) {
            // An edit leaves slack behind, and a replacement does not.
            Some((place, _)) if step % 20 == 0 => {
                dict.edit(place, value.len(), |bytes| bytes.fill(step as u8))
            }
            _ => put(&mut dict, hashed, &value),
        }
        model.insert((hashed.hash, key.to_vec()), (value, None));
    }
    assert_holds(&dict, &model);
    assert_eq!(blocks(&dict), before.0);
    assert!(dict.memory_bytes(|_| 0) < before.1 * 5 / 4);
}

#[test]
fn halves_that_grow_and_shrink_apart_join_again() {
    for (before, after) in [(0, 0), (0, 5000), (1, 1), (700, 10), (5000, 0), (5000, 30), (5000, 9000)] {
        let mut halves = numbered(before, b"value").into_halves();
        let mut model = Model::new();
        for number in 0..before.max(after) {
            let name = number.to_le_bytes();
            let key = SEED.hash(&name);
            let half = &mut halves[key.hash as usize >> 31];
            assert_eq!(half.get(key).is_some(), number < before);
            if number < after {
                put(half, key, &[7]);
                model.insert((key.hash, name.to_vec()), (vec![7], None));
            } else {
                remove(half, key);
            }
        }
        let [lower, upper] = halves;
        let whole = Dict::from_halves(lower, upper);
        assert_holds(&whole, &model);
        assert_eq!(whole.earliest_due(), (after > 0).then_some(Timestamp::from_millis(7)));
    }
}

#[test]
fn a_table_that_outgrows_the_cache_finds_keys_in_arenas_and_apart() {
    let name = |number: usize| number.to_le_bytes();
    for attachment in [None, Some(1)] {
        let mut builder = Builder::<u32>::default();
        for number in 0..=OUTGROWS_CACHE {
            builder.push(SEED.hash(&name(number)), &[], attachment, 0);
        }
        let dict = builder.build(Threads::ONE).unwrap();
        for number in (0..2 * OUTGROWS_CACHE).step_by(97) {
            assert_eq!(dict.get(SEED.hash(&name(number))).is_some(), number <= OUTGROWS_CACHE);
        }
    }
}
