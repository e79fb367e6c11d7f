//! One file gives one result, however it is read.

use std::io::{self, Read};

use snapdict::rdb::{Error, ErrorKind, Item, OwnedValue, Piece, Reader, Record, WarningKind};
use snapdict::{LoadOptions, SaveOptions, Store, Threads, Timestamp};

use crate::files::{data_of_file, data_of_store, read_all, saved};
use crate::support::all_fixtures;

struct ByteByByte<'a>(&'a [u8]);

impl Read for ByteByByte<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut buffer[..1])
    }
}

/// Several batches of small keys in two databases, around values that outgrow a batch, the read
/// buffer, and the memory for a raw value.
fn large_file() -> Vec<u8> {
    let mut store = Store::new();
    let mut random = fastrand::Rng::with_seed(3);
    let mut noise = |len| {
        let mut bytes = vec![0; len];
        random.fill(&mut bytes);
        bytes
    };
    for number in 0..6000u32 {
        store.db_mut(number % 2).insert(number.to_string(), noise(200));
    }
    store.db_mut(0).list_mut("long list").unwrap().extend((0..5500).map(|_| noise(1000)));
    store.db_mut(1).insert("long string", noise(1_500_000));
    saved(&store)
}

#[test]
fn a_map_a_slice_and_a_trickle_agree_on_data_and_seed() {
    for path in all_fixtures() {
        let bytes = std::fs::read(&path).unwrap();
        let mapped = Store::open(&path).unwrap();
        for other in [
            Store::from_bytes(&bytes),
            Store::from_read(ByteByByte(&bytes)),
            LoadOptions::new().memory_map(false).open(&path),
        ] {
            let other = other.unwrap();
            assert_eq!((other.seed(), data_of_store(&other)), (mapped.seed(), data_of_store(&mapped)));
        }
    }
}

#[test]
fn large_values_stream_at_every_depth() {
    let bytes = large_file();
    let expected = data_of_file(&bytes).unwrap();
    assert!(read_all(&mut Reader::from_read(&bytes[..]).unwrap()).unwrap() == expected);

    let mut raw_reader = Reader::from_read(&bytes[..]).unwrap();
    let mut skipper = Reader::from_read(&bytes[..]).unwrap();
    let mut spilled = 0;
    while let Some(entry) = raw_reader.next_key().unwrap() {
        let start = entry.value.offset() as usize;
        let raw = entry.value.raw().unwrap();
        assert_eq!(skipper.next_key().unwrap().unwrap().value.skip().unwrap(), raw.size());
        assert!(OwnedValue::collect(&raw).unwrap() == expected[&(entry.key.db, entry.key.name.to_vec())].1);
        let mut copied = Vec::new();
        raw.copy_bytes(|piece| io::Write::write_all(&mut copied, piece)).unwrap();
        assert!(copied == bytes[start..start + raw.size() as usize]);
        spilled += usize::from(raw.as_bytes().is_none());
    }
    assert_eq!(spilled, 1);
    assert!(raw_reader.checksum().is_some());
}

type Names = Vec<(u32, Vec<u8>)>;

fn batches(mut reader: Reader<'_>, threads: usize) -> Result<Vec<Names>, Error> {
    let mut pieces = Vec::new();
    let work = |batch: &mut Reader<'_>| Ok::<_, Error>(read_all(batch)?.into_keys().collect());
    reader.map_batches(Threads::new(threads), work, |piece| {
        match piece {
            Piece::Batch(keys) => pieces.push(keys),
            Piece::Record(Record::Key(entry)) => pieces.push(vec![(entry.key.db, entry.key.name.to_vec())]),
            Piece::Record(Record::Metadata(_)) => {}
        }
        Ok(())
    })?;
    Ok(pieces)
}

#[test]
fn batches_and_saves_do_not_depend_on_threads() {
    let bytes = large_file();
    let alone = batches(Reader::from_bytes(&bytes).unwrap(), 1).unwrap();
    assert!(alone.len() > 5);
    assert_eq!(batches(Reader::from_read(&bytes[..]).unwrap(), 3).unwrap(), alone);
    let mut keys = alone.concat();
    keys.sort();
    assert!(keys.into_iter().eq(data_of_file(&bytes).unwrap().into_keys()));

    let resaved = [1, 3].map(Threads::new).map(|threads| {
        let store = LoadOptions::new()
            .threads(threads)
            .clock(Timestamp::from_millis(0))
            .load(Reader::from_bytes(&bytes).unwrap())
            .unwrap();
        let mut out = Vec::new();
        assert_eq!(
            store.write_to(&mut out, SaveOptions::new().threads(threads)).unwrap().bytes,
            out.len() as u64
        );
        out
    });
    assert!(resaved[0] == resaved[1]);
}

#[test]
fn a_failing_source_is_an_io_error_and_not_damage() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::TimedOut.into())
        }
    }
    let bytes = large_file();
    for cut in [0, 4, 700_000, bytes.len()] {
        let error = Store::from_read(bytes[..cut].chain(Broken)).unwrap_err();
        assert!(
            matches!(error.kind(), ErrorKind::Io(cause) if cause.kind() == io::ErrorKind::TimedOut),
            "{cut}: {error}"
        );
    }
}

#[test]
fn bytes_after_the_checksum_get_a_warning() {
    let snapshot = std::fs::read(&all_fixtures()[0]).unwrap();
    let bytes = [&snapshot[..], b"*1\r\n$4\r\nPING\r\n"].concat();
    for store in [Store::from_bytes(&bytes), Store::from_read(&bytes[..])] {
        let warnings: Vec<_> =
            store.unwrap().load_warnings().iter().map(|warning| (warning.kind, warning.offset)).collect();
        assert_eq!(warnings, [(WarningKind::TrailingBytes(14), snapshot.len() as u64)]);
    }
}

#[test]
fn a_walk_that_is_stopped_ends_the_reader() {
    let mut reader = Reader::open(crate::support::fixture("redis-7.0.rdb")).unwrap();
    let stop = |item: Item<'_>| {
        if matches!(item, Item::Element(_)) { Err(Error::from(io::Error::other("enough"))) } else { Ok(()) }
    };
    while reader.next_key().unwrap().unwrap().value.walk(stop).is_ok() {}
    assert!(matches!(reader.next_key().unwrap_err().kind(), ErrorKind::Stopped));
}
