//! Bit fields, HyperLogLogs, places, groups and libraries, where the typed API goes beyond the commands.

use snapdict::{
    BitField, BitOp, Claim, End, Error, GeoSearch, LibraryPolicy, Location, Overflow, SaveOptions, Store,
    StreamId,
};

#[test]
fn a_hyperloglog_has_the_bytes_and_the_counts_of_a_server() -> Result<(), Error> {
    let mut store = Store::new();
    let db = store.db_mut(0);
    assert!(db.hll_add("few", ["a", "b", "c"])?);
    assert!(!db.hll_add("few", ["b"])?);
    assert_eq!(
        db.get("few")?.unwrap(),
        b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x60\xf3\x80\x50\xb1\x84\x4b\xfb\x80\x42\x5a"
    );
    for thousand in 0..100 {
        db.hll_add("many", (0..1000).map(|number| (thousand * 1000 + number).to_string()))?;
    }
    assert_eq!(db.hll_count(["many"])?, 99565);
    Ok(())
}

#[test]
fn a_damaged_hyperloglog_is_refused_and_left_alone() -> Result<(), Error> {
    let mut store = Store::new();
    store.db_mut(0).hll_add("whole", (0..40).map(|number| number.to_string()))?;
    let whole = store.db(0).get("whole")?.unwrap().to_vec();
    let mut random = fastrand::Rng::with_seed(3);
    let mut refused = 0;
    for _ in 0..300 {
        let mut bytes = whole.clone();
        bytes[random.usize(..whole.len())] = random.u8(..);
        bytes.truncate(whole.len() - random.usize(..2));
        let db = store.db_mut(0);
        db.insert("hll", &bytes);
        if let Err(error) = db.hll_add("hll", ["new"]) {
            assert!(matches!(error, Error::NotAHyperLogLog | Error::DamagedHyperLogLog));
            assert!(db.hll_count(["hll"]).is_err() && db.hll_merge("whole", ["hll"]).is_err());
            assert_eq!([db.get("hll")?, db.get("whole")?], [Some(&bytes[..]), Some(&whole[..])]);
            refused += 1;
        }
    }
    assert!(refused > 150, "{refused}");
    Ok(())
}

#[test]
fn a_bit_field_that_overflows_changes_nothing() -> Result<(), Error> {
    let mut store = Store::new();
    let db = store.db_mut(0);
    let field = BitField::unsigned(3, 6).unwrap();
    assert!(matches!(db.set_bits("bits", field, 8, Overflow::Fail), Err(Error::Overflow)));
    let far = BitField::signed(64, u64::MAX).unwrap();
    assert!(matches!(db.set_bits("bits", far, 1, Overflow::Wrap), Err(Error::TooLong)));
    assert_eq!(db.get_bits("bits", far)?, 0);
    assert!(!db.contains("bits"));
    db.set_bits("bits", field, 7, Overflow::Fail)?;
    assert_eq!(db.get("bits")?, Some(&[0b11, 0x80][..]));
    assert_eq!(db.set_bits("bits", field, -1, Overflow::Saturate)?, 7);
    assert_eq!(db.get_bits("bits", field)?, 0);

    db.insert("a", [0b0011]);
    db.insert("b", [0b0101, 1]);
    db.combine_bits_into("neither", BitOp::Not, ["a", "b"])?;
    assert_eq!(db.get("neither")?, Some(&[0xf8, 0xfe][..]));
    assert_eq!(db.combine_bits_into("neither", BitOp::And, [""; 0])?, 0);
    assert!(!db.contains("neither"));
    Ok(())
}

#[test]
fn a_search_finds_what_a_look_at_every_place_finds() -> Result<(), Error> {
    let mut random = fastrand::Rng::with_seed(5);
    let mut somewhere = || Location::new(random.f64() * 360.0 - 180.0, random.f64() * 120.0 - 60.0).unwrap();
    let mut store = Store::new();
    for member in 0..2000 {
        store.db_mut(0).sorted_set_mut("places")?.insert(member.to_string(), somewhere().to_score())?;
    }
    let places = store.db(0).sorted_set("places")?;
    for kilometres in (100..3000).step_by(50) {
        let centre = somewhere();
        let radius = f64::from(kilometres) * 1000.0;
        let distances = places.iter().map(|(_, score)| centre.distance_to(Location::from_score(score)));
        let mut expected: Vec<_> = distances.filter(|distance| *distance <= radius).collect();
        expected.sort_by(f64::total_cmp);
        let found = places.search(&GeoSearch::circle(centre, radius));
        assert_eq!(found.iter().map(|place| place.distance).collect::<Vec<_>>(), expected);
    }
    let centre = somewhere();
    for nothing in
        [GeoSearch::circle(centre, -1.0), GeoSearch::rectangle(centre, f64::NAN, 1.0), GeoSearch::polygon([])]
    {
        assert_eq!(places.search(&nothing), []);
    }
    let farthest = GeoSearch::circle(centre, f64::INFINITY).farthest_first(true).limit(7);
    assert_eq!(store.db_mut(0).search_into("places", "places", &farthest)?, 7);
    Ok(())
}

#[test]
fn pops_and_subsequences_say_where_they_come_from() -> Result<(), Error> {
    let mut store = Store::new();
    let db = store.db_mut(0);
    db.list_mut("slow")?.extend(["a", "b", "c"]);
    assert_eq!(
        db.pop_from_lists(["fast", "slow"], End::Back, 2)?,
        Some(("slow", vec![b"c".to_vec(), b"b".to_vec()]))
    );
    db.insert_all([("one", "a cat, a mat"), ("other", "the cat sat")], None);
    assert_eq!(db.common_subsequence("one", "other")?, [(1..5, 3..7), (8..9, 7..8), (10..12, 9..11)]);
    db.insert("long", vec![0; 20_000]);
    assert!(matches!(db.common_subsequence("long", "long"), Err(Error::TooLong)));
    Ok(())
}

#[test]
fn a_missing_group_is_an_error_that_makes_no_stream() -> Result<(), Error> {
    let mut store = Store::new();
    let mut stream = store.db_mut(0).stream_mut("jobs")?;
    let id = StreamId::MIN;
    let errors = [
        stream.read_group("g", "c", 1).err(),
        stream.read_pending("g", "c", id, 1).err(),
        stream.acknowledge("g", id).err(),
        stream.seek_group("g", id, None).err(),
        stream.create_consumer("g", "c").err(),
        stream.remove_consumer("g", "c").err(),
        stream.claim("g", "c", [id], Claim::new()).err(),
        stream.claim_from("g", "c", id, 1, Claim::new()).err(),
    ];
    assert!(errors.iter().all(|error| matches!(error, Some(Error::NoSuchGroup))));
    assert!(!stream.remove_group("g"));
    assert!(!store.db(0).contains("jobs"));
    Ok(())
}

fn library(name: &str, function: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{function}', function() end)")
}

#[test]
fn libraries_count_as_changes_and_are_saved() -> Result<(), Error> {
    let mut store = Store::new();
    store.insert_library(library("one", "f"), LibraryPolicy::Append)?;
    let snapshot = store.snapshot();
    store.insert_library(library("'two'", "g"), LibraryPolicy::Append)?;
    assert_eq!([snapshot.libraries().count() as u64, snapshot.changes(), store.changes()], [1, 1, 2]);

    let mut file = Vec::new();
    store.write_to(&mut file, SaveOptions::new())?;
    let mut loaded = Store::from_bytes(&file)?;
    assert_eq!(loaded.libraries().map(|library| library.name).collect::<Vec<_>>(), [b"one", b"two"]);
    assert!(!loaded.remove_library("three"));
    assert_eq!(loaded.changes(), 0);
    loaded.clear_libraries();
    assert_eq!((loaded.libraries().count(), loaded.changes()), (0, 1));
    Ok(())
}

#[test]
fn libraries_are_restored_all_or_none() -> Result<(), Error> {
    let mut source = Store::new();
    source.insert_library(library("one", "f"), LibraryPolicy::Append)?;
    source.insert_library(library("two", "g"), LibraryPolicy::Append)?;
    let payload = source.dump_libraries();

    let mut store = Store::new();
    store.insert_library(library("three", "G"), LibraryPolicy::Append)?;
    for policy in [LibraryPolicy::Append, LibraryPolicy::Replace] {
        let error = store.restore_libraries(&payload, policy).unwrap_err();
        assert_eq!(error.to_string(), "the function library is refused: Function g already exists");
    }
    for len in 0..payload.len() {
        assert!(store.restore_libraries(&payload[..len], LibraryPolicy::Flush).is_err());
    }
    assert_eq!(store.changes(), 1);
    store.restore_libraries(&payload, LibraryPolicy::Flush)?;
    assert!(store.libraries().eq(source.libraries()));
    Ok(())
}

#[test]
fn no_code_makes_the_look_at_a_library_panic() {
    let pieces = [
        "register_function",
        "(",
        "{",
        "}",
        "[[",
        "[=[",
        "]]",
        "--",
        "'",
        "\"",
        "\\",
        "999",
        "end",
        "flags",
        "=",
        "\n",
    ];
    let mut random = fastrand::Rng::with_seed(9);
    let mut accepted = 0;
    for _ in 0..3000 {
        let code: String = (0..random.usize(..12)).map(|_| random.choice(pieces).unwrap()).collect();
        let outcome = Store::new().insert_library(format!("#!lua name=l\n{code}"), LibraryPolicy::Append);
        assert_eq!(outcome.is_ok(), code.contains("register_function"), "{code}");
        accepted += usize::from(outcome.is_ok());
    }
    assert!(accepted > 500);
}
