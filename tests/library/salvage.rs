//! Salvage on files damaged in every place and manner.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;

use snapdict::Timestamp;
use snapdict::rdb::{ErrorKind, Key, OwnedField, OwnedValue, Reader, WriteKeys, WriteOptions, Writer};
use snapdict::tools::{CheckOptions, Checksum, Repair, SalvageOptions, Salvaged, Source, check, salvage};

/// A database and a name.
type Id = (u32, Vec<u8>);
type Keys = BTreeMap<Id, (Option<Timestamp>, OwnedValue)>;

/// A file, with the bytes that each key takes.
struct Sample {
    bytes: Vec<u8>,
    places: Vec<(Range<usize>, Id)>,
    keys: Keys,
}

impl Sample {
    fn of(bytes: Vec<u8>) -> Self {
        let mut places = Vec::new();
        let mut keys = Keys::new();
        let mut reader = Reader::from_bytes(&bytes).unwrap();
        while let Some(entry) = reader.next_key().unwrap() {
            let start = entry.offset as usize;
            let id = (entry.key.db, entry.key.name.to_vec());
            keys.insert(id.clone(), (entry.key.expires_at, entry.value.to_owned_value().unwrap()));
            places.push((start..reader.offset() as usize, id));
        }
        drop(reader);
        Self { bytes, places, keys }
    }

    fn written(keys: impl IntoIterator<Item = (Vec<u8>, OwnedValue)>) -> Self {
        let mut writer = Writer::new(
            Vec::new(),
            WriteOptions::new("redis-7.4".parse().unwrap()).now(Timestamp::from_millis(1_800_000_000_000)),
        );
        for (number, (name, value)) in (0..).zip(keys) {
            let deadline = (number % 3 == 0).then_some(Timestamp::from_millis(4_102_444_800_000 + number));
            writer.key(&Key::new(0, &name).expiring(deadline), &value).unwrap();
        }
        Self::of(writer.finish().unwrap().0)
    }

    /// 100 keys of several types, of which key 50 is compressed.
    fn hundred(name: impl Fn(u32) -> Vec<u8>) -> Self {
        let words =
            |number: u32| (0..1 + number % 5).map(move |word| format!("w{word}-{number}").into_bytes());
        Self::written((0..100).map(|number| {
            let value = match number % 6 {
                _ if number == 50 => OwnedValue::String(b"compressible ".repeat(40)),
                0 => OwnedValue::List(words(number).collect()),
                1 => OwnedValue::Set(words(number).collect()),
                2 => OwnedValue::SortedSet(words(number).zip([0.0, 1.0, 2.5, 3.0, 4.0]).collect()),
                3 => OwnedValue::String(number.to_string().into()),
                _ => OwnedValue::String(format!("value {number}").into()),
            };
            (name(number), value)
        }))
    }

    fn keys_where(&self, wanted: impl Fn(&Range<usize>) -> bool) -> Keys {
        let ids = self.places.iter().filter(|(place, _)| wanted(place));
        ids.map(|(_, id)| (id.clone(), self.keys[id].clone())).collect()
    }
}

fn text_name(number: u32) -> Vec<u8> {
    format!("key:{number}").into()
}

fn binary_name(number: u32) -> Vec<u8> {
    fastrand::Rng::with_seed(number.into()).u64(..).to_be_bytes().into()
}

fn fixture(name: &str) -> Sample {
    Sample::of(std::fs::read(format!("{}/fixtures/{name}.rdb", env!("CARGO_MANIFEST_DIR"))).unwrap())
}

fn recover(bytes: &[u8]) -> (Keys, Salvaged) {
    let mut output = Vec::new();
    let salvaged = salvage(&Source::bytes(bytes), &mut output, &SalvageOptions::default()).unwrap();
    let recovered = Sample::of(output);
    assert_eq!(
        (recovered.keys.len(), salvaged.keys as usize),
        (recovered.places.len(), recovered.places.len())
    );
    (recovered.keys, salvaged)
}

#[test]
fn a_sound_file_comes_through_whole_and_vouched_for() {
    for name in ["redis-6.2", "redis-8.6", "valkey-9.1", "redis-7.4-modules", "valkey-9.1-cluster"] {
        let sample = fixture(name);
        let (keys, salvaged) = recover(&sample.bytes);
        assert!(keys == sample.keys, "{name}");
        assert_eq!((salvaged.checksum, salvaged.damage), (Checksum::Verified, Vec::new()), "{name}");
    }
}

#[test]
fn a_cut_at_any_offset_leaves_exactly_the_whole_keys_before_it() {
    let sample = Sample::hundred(text_name);
    for cut in 1..sample.bytes.len() {
        let (keys, salvaged) = recover(&sample.bytes[..cut]);
        assert!(keys == sample.keys_where(|place| place.end <= cut), "cut at {cut}: {salvaged:?}");
        assert_eq!(salvaged.checksum, Checksum::Missing, "cut at {cut}");
        assert_eq!(salvaged.damage.last().unwrap().range.end, cut as u64);
    }
}

#[test]
fn so_does_a_cut_inside_each_key_of_a_real_file() {
    let sample = fixture("redis-8.6");
    for cut in sample.places.iter().map(|(place, _)| place.start.midpoint(place.end)) {
        assert!(
            recover(&sample.bytes[..cut]).0 == sample.keys_where(|place| place.end <= cut),
            "cut at {cut}"
        );
    }
}

#[test]
fn a_damaged_compressed_value_costs_one_key() {
    let sample = Sample::hundred(text_name);
    let mut bytes = sample.bytes.clone();
    let (place, id) = &sample.places[50];
    // The first item of the body becomes a reference to bytes before its start.
    let body = bytes.windows(12).position(|window| window == b"compressible").unwrap() - 1;
    bytes[body] = 0xff;
    let (keys, salvaged) = recover(&bytes);
    assert!(keys.len() == 99 && keys == sample.keys_where(|other| other != place));
    let [damage] = &salvaged.damage[..] else { panic!("{salvaged:?}") };
    assert_eq!((damage.range.clone(), damage.key.as_ref()), (place.start as u64..place.end as u64, Some(id)));
    assert_eq!(salvaged.checksum, Checksum::Wrong);
}

/// Overwrites `len` bytes in many places. Returns how many intact keys were lost and how many invented.
fn overwrite(sample: &Sample, len: usize, mut byte: impl FnMut() -> u8) -> (usize, usize) {
    let mut lost = 0;
    let mut invented = 0;
    let first = sample.places[0].0.start;
    let last = sample.bytes.len() - 9 - len;
    for start in (first..last).step_by((last - first) / 150) {
        let mut bytes = sample.bytes.clone();
        bytes[start..start + len].fill_with(&mut byte);
        let (keys, salvaged) = recover(&bytes);
        assert!(
            salvaged.checksum == Checksum::Wrong
                || bytes == sample.bytes
                || salvaged.repair.is_some() && keys == sample.keys
        );
        let intact = sample.keys_where(|place| place.end <= start || place.start >= start + len);
        lost += intact.iter().filter(|(id, key)| keys.get(id) != Some(key)).count();
        // Damage inside a name that leaves its length alone gives a key that nothing can tell from a true one.
        let touched = sample.keys.len() - intact.len();
        let strangers = keys.keys().filter(|id| !intact.contains_key(id)).count();
        invented += strangers.saturating_sub(touched.min(2));
    }
    (lost, invented)
}

#[test]
fn keys_on_both_sides_of_a_hole_are_found_and_none_is_invented() {
    for sample in [Sample::hundred(text_name), Sample::hundred(binary_name)] {
        let mut random = fastrand::Rng::with_seed(1);
        for len in [1, 7, 300] {
            assert_eq!(overwrite(&sample, len, || 0), (0, 0), "{len} zeros");
            assert_eq!(overwrite(&sample, len, || 0xff), (0, 0), "{len} end marks");
            // Noise can make a string end just where a later key does, which leaves no trace.
            let (lost, invented) = overwrite(&sample, len, || random.u8(..));
            assert!(lost <= 2 && invented == 0, "{len} bytes of noise: {lost} lost, {invented} invented");
        }
    }
}

#[test]
fn a_length_that_reaches_the_end_of_a_later_key_does_not_swallow_those_between() {
    let sample = Sample::hundred(text_name);
    // Key 42 has a deadline, which takes nine bytes.
    for (last, beyond) in [(12, 0), (41, 0), (41, 9), (75, 0)] {
        let mut bytes = sample.bytes.clone();
        let (place, id) = &sample.places[10];
        let length_at = place.end - b"value 10".len() - 1;
        let length = (sample.places[last].0.end + beyond - length_at - 2) as u16;
        bytes[length_at..length_at + 2].copy_from_slice(&(0x4000 | length).to_be_bytes());
        let (keys, salvaged) = recover(&bytes);
        assert!(keys == sample.keys_where(|other| other != place), "{salvaged:?}");
        let [damage] = &salvaged.damage[..] else { panic!("{salvaged:?}") };
        assert_eq!(damage.range, place.start as u64..place.end as u64, "{id:?}");
    }
}

#[test]
fn a_false_record_inside_a_damaged_value_does_not_swallow_the_keys_after_it() {
    let strings = |numbers: Range<u32>| {
        numbers.map(|number| (text_name(number), OwnedValue::String(format!("value {number}").into())))
    };
    // What follows the type and name of each: a count of one, and all of an element up to its last string.
    let hash_with_deadlines = [&[0; 8][..], b"\x01\x00\x01f"].concat();
    for (kind, opening) in [(4, &b"\x01\x01f"[..]), (22, b"\x01\x00\x01f"), (24, &hash_with_deadlines)] {
        for before in [0, 20] {
            let decoy = [&[kind][..], b"\x06f91f8d", opening, b"\x40\x00"].concat();
            let large = (b"large".to_vec(), OwnedValue::String(decoy.clone()));
            let sample = Sample::written(strings(0..before).chain([large]).chain(strings(before..100)));
            let place = &sample.places[before as usize].0;
            let mut bytes = sample.bytes.clone();
            let length = (sample.places[70].0.end - place.end) as u16;
            bytes[place.end - 2..place.end].copy_from_slice(&(0x4000 | length).to_be_bytes());
            bytes[place.start..place.end - decoy.len()].fill(0xee);
            let (keys, salvaged) = recover(&bytes);
            assert!(keys == sample.keys_where(|other| other != place), "{kind} {before} {salvaged:?}");
        }
    }
}

#[test]
fn doubting_many_sound_values_leaves_the_search_after_a_hole_its_budget() {
    // Each holds what look like the starts of streams, and a try on one reads to the end of the file.
    let decoy = || {
        OwnedValue::Set(
            (0..2)
                .map(|n| [&b"\x0f\x05key:1\x01\x10................\x80\x7f\xff\xff"[..], &[n]].concat())
                .collect(),
        )
    };
    let options = WriteOptions::new("rdb-9".parse().unwrap()).compress(false);
    let mut writer = Writer::new(Vec::new(), options);
    for number in 0..3000 {
        let value = if number < 2900 { decoy() } else { OwnedValue::String(b"value".into()) };
        writer.key(&Key::new(0, &text_name(number)), &value).unwrap();
    }
    let sample = Sample::of(writer.finish().unwrap().0);
    let place = &sample.places[2901].0;
    let mut bytes = sample.bytes.clone();
    bytes[place.start..place.start + 4].fill(0xee);
    let (keys, salvaged) = recover(&bytes);
    assert!(keys == sample.keys_where(|other| other != place), "{salvaged:?}");
}

#[test]
fn noise_between_records_gives_no_key() {
    let sample = Sample::hundred(text_name);
    let (before, after) = sample.bytes.split_at(sample.places[40].0.start);
    for (seed, highest) in [(1, 255), (2, 255), (3, 127), (4, 3), (5, 5)] {
        let mut random = fastrand::Rng::with_seed(seed);
        let noise: Vec<_> = (0..100_000).map(|_| random.u8(..=highest)).collect();
        let (keys, salvaged) = recover(&[before, &noise, after].concat());
        assert!(keys == sample.keys, "seed {seed}: {salvaged:?}");
        assert_eq!(recover(&[b"REDIS0012", &noise[..]].concat()).0, Keys::new(), "seed {seed}");
    }
}

#[test]
fn a_value_that_looks_like_records_gives_no_key() {
    let field = |number: u32| OwnedField {
        name: format!("field:{number}").into(),
        value: b"value".into(),
        expires_at: (number == 0).then_some(Timestamp::from_millis(4_102_444_800_000)),
    };
    let hash = (b"hash".to_vec(), OwnedValue::Hash((0..30).map(field).collect()));
    let lists = (0..10).map(|number| (text_name(number), OwnedValue::List(vec![b"x".into()])));
    let sample = Sample::written([hash].into_iter().chain(lists));
    let mut bytes = sample.bytes.clone();
    let at = bytes.windows(7).position(|window| window == b"field:3").unwrap();
    bytes[at - 1] = 0xee;
    assert!(recover(&bytes).0 == sample.keys_where(|place| place.start > at));

    let dump = OwnedValue::String(Sample::hundred(text_name).bytes);
    let mut writer = Writer::new(Vec::new(), WriteOptions::new(Default::default()).compress(false));
    writer.key(&Key::new(0, b"backup"), &dump).unwrap();
    assert_eq!(recover(&writer.finish().unwrap().0[..2000]).0, Keys::new());
}

#[test]
fn the_end_of_a_set_after_zeros_is_no_key() {
    let members = |number| (0..4).map(|member| format!("member-{number}-{member}").into_bytes()).collect();
    let sample =
        Sample::written((0..400).map(|number| (text_name(number), OwnedValue::Set(members(number)))));
    let mut bytes = sample.bytes.clone();
    let place = &sample.places[301].0;
    bytes[place.start..place.end - 2 * (1 + "member-301-0".len())].fill(0);
    assert!(recover(&bytes).0 == sample.keys_where(|other| other != place));
}

#[test]
fn a_damaged_header_costs_no_key() {
    for name in ["redis-7.4", "valkey-9.1"] {
        let sample = fixture(name);
        let mut bytes = sample.bytes.clone();
        bytes[..9].fill(b'?');
        let (keys, salvaged) = recover(&bytes);
        assert!(keys == sample.keys && salvaged.target.to_string() == name, "{salvaged:?}");
        assert_eq!((salvaged.checksum, salvaged.damage[0].range.clone()), (Checksum::Verified, 0..9));

        // With the writer's name gone as well, the types tell the family.
        bytes[..60].fill(0);
        let (keys, salvaged) = recover(&bytes);
        assert!(keys == sample.keys, "{salvaged:?}");
    }
    let sample = fixture("redis-7.4");
    assert!(recover(&[b"REDIS0010", &sample.bytes[9..]].concat()).0 == sample.keys);
}

#[test]
fn another_kind_of_file_is_refused() {
    let mut random = fastrand::Rng::with_seed(5);
    for bytes in
        [b"{\"key\": 1}\n".repeat(500), (0..300_000).map(|_| random.u8(..)).collect(), vec![0; 50_000]]
    {
        let error = salvage(&Source::bytes(bytes), Vec::new(), &SalvageOptions::default()).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::NotRdb(_)), "{error}");
    }
}

#[test]
fn a_compressed_file_cut_short_gives_what_unpacks() {
    let sample = Sample::hundred(text_name);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&sample.bytes[..sample.places[70].0.start]).unwrap();
    gzip.flush().unwrap();
    let (keys, salvaged) = recover(gzip.get_ref());
    assert!(keys == sample.keys_where(|place| place.start < sample.places[70].0.start));
    assert!(salvaged.damage.last().unwrap().reason.contains("gzip"), "{salvaged:?}");
}

#[test]
fn of_what_repeats_the_first_is_kept() {
    let text = |text: &str| OwnedValue::String(text.into());
    let repeats = OwnedValue::Set(vec![b"a".into(), b"b".into(), b"a".into()]);
    let keys = [("twice", text("first")), ("repeats", repeats), ("twice", text("second"))];
    let sample = Sample::written(keys.map(|(name, value)| (name.into(), value)));
    let (keys, salvaged) = recover(&sample.bytes);
    assert_eq!(
        keys.into_values().map(|(_, value)| value).collect::<Vec<_>>(),
        [OwnedValue::Set(vec![b"a".into(), b"b".into()]), text("first")]
    );
    assert_eq!((salvaged.damage.len(), salvaged.mended), (1, vec![(0, b"repeats".to_vec())]));
}

#[test]
fn whatever_the_damage_the_output_is_valid() {
    let mut random = fastrand::Rng::with_seed(7);
    for name in ["redis-6.2", "redis-8.6", "valkey-9.1", "redis-7.4-modules"] {
        let sample = fixture(name);
        for _ in 0..25 {
            let mut bytes = sample.bytes.clone();
            let mut output = Vec::new();
            for _ in 0..random.usize(1..20) {
                let at = random.usize(9..bytes.len());
                match random.u8(..3) {
                    0 => bytes[at] = random.u8(..),
                    1 => bytes.insert(at, random.u8(..)),
                    _ => drop(bytes.drain(at..bytes.len().min(at + 9))),
                }
            }
            salvage(&Source::bytes(bytes), &mut output, &SalvageOptions::default()).unwrap();
            check(&Source::bytes(output), &CheckOptions::default()).unwrap();
        }
    }
}

/// Each of these offsets opens a list that runs to the end, so trying them all would take hours.
#[test]
fn input_crafted_against_the_search_still_ends() {
    let trap = b"\x0e\x01\x07a-name!\x80\x7f\xff\xff\xff".repeat(40_000);
    let (keys, _) = recover(&[b"REDIS0009\xee", &trap[..]].concat());
    assert_eq!(keys, Keys::new());
}

/// The keys inside the false name used to be dropped with it, and no damage reported.
#[test]
fn keys_inside_the_name_of_a_false_empty_collection_are_found() {
    let sample = Sample::hundred(text_name);
    let start = sample.places[20].0.start;
    let end = sample.places[30].0.end;
    let name_len = 0x4000 | (end - start) as u16;
    let bytes = [
        &sample.bytes[..start],
        &[4],
        &name_len.to_be_bytes(),
        &sample.bytes[start..end],
        &[0],
        &sample.bytes[end..],
    ]
    .concat();
    let (keys, salvaged) = recover(&bytes);
    assert!(sample.keys_where(|place| place.end != end).iter().all(|(id, key)| keys.get(id) == Some(key)));
    assert_eq!(salvaged.damage[0].range.start, start as u64);
}

#[test]
fn a_flipped_bit_is_found_anywhere_and_whatever_follows_the_file() {
    let sample = Sample::hundred(text_name);
    let tails: [&[u8]; 3] = [b"", &[0; 100], b"0123456789abcdef0123456789abcdef01234567\n"];
    for (at, tail) in (0..sample.bytes.len()).rev().step_by(23).zip(tails.iter().cycle()) {
        let mut bytes = [&sample.bytes, *tail].concat();
        bytes[at] ^= 1 << (at % 8);
        let (keys, salvaged) = recover(&bytes);
        assert!(
            matches!(salvaged.repair, Some(Repair::FlippedBit { offset, .. }) if offset == at as u64),
            "{at}"
        );
        assert!(
            keys == sample.keys && salvaged.checksum == Checksum::Verified && salvaged.damage.is_empty(),
            "{salvaged:?}"
        );
    }
}

#[test]
fn no_repair_is_claimed_for_a_file_that_would_still_fail_its_check() {
    let text = || OwnedValue::String(b"value".into());
    let mut bytes = Sample::written([(b"twice".into(), text()), (b"twice".into(), text())]).bytes;
    *bytes.last_mut().unwrap() ^= 1;
    let (_, salvaged) = recover(&bytes);
    assert_eq!((salvaged.repair, salvaged.checksum), (None, Checksum::Wrong));
}

#[test]
fn a_value_with_a_zeroed_sector_is_named() {
    let mut random = fastrand::Rng::with_seed(1);
    let noise = OwnedValue::String(std::iter::repeat_with(|| random.u8(1..)).take(3000).collect());
    let mut bytes = Sample::written((0..3).map(|number| (text_name(number), noise.clone()))).bytes;
    bytes[4096..4608].fill(0);
    let (keys, salvaged) = recover(&bytes);
    assert_eq!((keys.len(), salvaged.zeroed), (3, vec![(0, text_name(1))]));
}

#[test]
fn a_file_that_is_joined_to_the_first_is_read_in_its_own_format() {
    let first = Sample::hundred(text_name);
    let second = fixture("valkey-9.1");
    let third = Sample::hundred(|number| text_name(number + 90));
    let (keys, salvaged) = recover(&[&first.bytes[..], &second.bytes, &[0; 7], &third.bytes].concat());
    let mut expected = third.keys;
    expected.extend(second.keys);
    expected.extend(first.keys);
    assert!(keys == expected);
    let joined: Vec<_> = salvaged.joined.iter().map(|file| (file.keys, file.repeated_keys)).collect();
    assert_eq!(
        (joined, salvaged.checksum, salvaged.damage),
        (vec![(40, 0), (100, 10)], Checksum::Verified, Vec::new())
    );
}

#[test]
fn a_right_checksum_does_not_vouch_for_what_follows_a_gap() {
    let unknown = b"\x3f\x03odd\x00\x0bnot-a-key:1\x01v";
    let known = |number| [&b"\x00\x07known:"[..], &[number], b"\x01v"].concat();
    let bytes = crate::files::file(12, &[&known(b'1'), unknown, &known(b'2'), &known(b'3')]);
    let (_, salvaged) = recover(&bytes);
    assert_eq!(salvaged.checksum, Checksum::VerifiedWithGaps);
    assert!(salvaged.suspects.contains(&(0, b"not-a-key:1".to_vec())), "{salvaged:?}");
}
