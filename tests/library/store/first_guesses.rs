//! What a newcomer writes before reading the manual.

use std::collections::BTreeMap;
use std::error::Error as _;
use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use snapdict::{Error, Kind, Store, StreamId, Timestamp, Ttl};

#[test]
fn result_and_kind_are_at_the_root() -> snapdict::Result<()> {
    let mut store = Store::new();
    store.db_mut(0).list_mut("jobs")?.push_back("resize");
    assert_eq!(store.db(0).kind("jobs"), Some(Kind::List));
    // A glob import of the alias leaves other errors usable.
    let other: snapdict::Result<u8, String> = Ok(1);
    assert_eq!(other, Ok(1));
    Ok(())
}

#[test]
fn an_io_error_converts_and_is_the_source() {
    fn read(path: &std::path::Path) -> snapdict::Result<Vec<u8>> {
        Ok(std::fs::read(path)?)
    }
    let directory = tempfile::tempdir().unwrap();
    let missing = directory.path().join("missing");
    for error in [read(&missing).unwrap_err(), Store::open(&missing).unwrap_err().into()] {
        let source = error.source().unwrap().downcast_ref::<io::Error>().unwrap();
        assert_eq!(source.kind(), io::ErrorKind::NotFound);
    }
}

#[test]
fn the_standard_times_are_expiries() {
    let mut store = Store::new();
    store.set_clock(Timestamp::from_millis(1000));
    let db = store.db_mut(0);
    let second = Duration::from_secs(1);
    db.insert_with("at", "", UNIX_EPOCH + 2 * second);
    db.insert_with("some", "", Some(second));
    db.insert_with("none", "", None);
    assert_eq!(
        ["at", "some", "none"].map(|key| db.ttl(key)),
        [Ttl::Left(second), Ttl::Left(second), Ttl::Forever]
    );
    assert!(db.expire("none", UNIX_EPOCH));
    assert!(!db.contains("none"));
}

#[test]
fn a_timestamp_becomes_a_system_time() {
    let time: SystemTime = Timestamp::from_millis(1500).into();
    assert_eq!(time, UNIX_EPOCH + Duration::from_millis(1500));
    assert_eq!(SystemTime::from(Timestamp::from_millis(-1)), UNIX_EPOCH - Duration::from_millis(1));
    assert!(SystemTime::from(Timestamp::from_millis(i64::MAX)) > SystemTime::now());
    assert!(SystemTime::from(Timestamp::from_millis(i64::MIN)) < UNIX_EPOCH);
}

#[test]
fn a_list_is_iterable_and_a_hash_handle_reads() -> snapdict::Result<()> {
    let mut store = Store::new();
    let db = store.db_mut(0);
    db.list_mut("jobs")?.extend(["resize", "upload"]);
    let mut seen = Vec::new();
    for job in db.list("jobs")? {
        seen.push(job);
    }
    assert_eq!(seen, [b"resize", b"upload"]);
    let mut user = db.hash_mut("user")?;
    user.insert("name", "Ada");
    assert_eq!(user.get("name"), Some(&b"Ada"[..]));
    Ok(())
}

#[test]
fn a_stream_is_iterable_and_its_handle_reads() -> snapdict::Result<()> {
    let mut store = Store::new();
    let db = store.db_mut(0);
    let id = StreamId::new(7, 0);
    let mut events = db.stream_mut("events")?;
    assert!(events.is_empty());
    events.append_with_id(id, [("kind", "login")])?;
    assert_eq!(events.len(), 1);
    assert_eq!(events.state().last_id, id);
    assert_eq!(events.get(id).unwrap().get("kind"), Some(&b"login"[..]));
    assert_eq!(events.range(..id).len(), 0);
    let mut seen = Vec::new();
    for (id, _) in &events {
        seen.push(id);
    }
    for (id, _) in db.stream("events")? {
        seen.push(id);
    }
    assert_eq!(seen, [id, id]);
    Ok(())
}

#[test]
fn a_value_reads_as_an_integer() -> snapdict::Result<()> {
    let mut store = Store::new();
    let db = store.db_mut(0);
    db.increment("visits", -3)?;
    db.insert("padded", "007");
    assert_eq!(db.get_integer("visits")?, Some(-3));
    assert_eq!(db.get_integer("missing")?, None);
    assert!(matches!(db.get_integer("padded"), Err(Error::NotAnInteger)));
    db.hash_mut("user")?.increment("logins", 2)?;
    assert_eq!(db.hash_mut("user")?.get_integer("logins")?, Some(2));
    assert_eq!(db.hash("user")?.get_integer("logouts")?, None);
    Ok(())
}

#[test]
fn serde_types_go_in_and_come_out() -> snapdict::Result<()> {
    let mut store = Store::new();
    let db = store.db_mut(0);
    let mut random = fastrand::Rng::with_seed(1);
    let floats: Vec<_> = (0..500).map(|_| random.f64() * 10f64.powi(random.i32(-200..200))).collect();
    db.insert_json_with("floats", &floats, Duration::from_secs(60))?;
    assert_eq!(db.get_json("floats")?, Some(floats));
    assert!(matches!(db.ttl("floats"), Ttl::Left(_)));

    assert!(db.hash_mut("user")?.insert_json("name", "Ada")?);
    assert_eq!(db.hash("user")?.get("name"), Some(&b"\"Ada\""[..]));
    assert_eq!(db.hash("user")?.get_json::<&str>("name")?, Some("Ada"));
    assert_eq!(db.hash_mut("user")?.get_json::<u8>("age")?, None);

    let mistyped = db.get_json::<String>("floats").unwrap_err();
    assert!(mistyped.source().unwrap().is::<serde_json::Error>(), "{mistyped}");
    assert!(matches!(db.insert_json("pairs", &BTreeMap::from([((1, 2), 3)])), Err(Error::Json(_))));
    assert!(!db.contains("pairs"));
    Ok(())
}
