//! The file reader, and the jobs that take whole files.

use snapdict::Threads;
use snapdict::rdb::{Reader, Record, WriteKeys, WriteOptions, Writer};
use snapdict::tools::{self, CheckOptions, ExportOptions, ImportOptions, SalvageOptions, Source};

use crate::round_trip::{DAWN, assert_survives, load, meaning, target_for};

/// Ends the input with an end mark and the checksum that means "none", so that it can be accepted.
fn closed(input: &[u8]) -> Vec<u8> {
    [input, b"\xff\0\0\0\0\0\0\0\0"].concat()
}

pub fn file(input: &[u8]) {
    let bytes = closed(input);
    let loaded = load(&bytes);
    let mut options = CheckOptions::default();
    options.threads = Threads::ONE;
    let checked = tools::check(&Source::bytes(&bytes[..]), &options);
    // A store takes libraries that a server would refuse, so that the keys beside them can be reached.
    let bad_library = checked.as_ref().is_err_and(|error| error.to_string().contains("function library"));
    assert!(
        bad_library || checked.is_ok() == loaded.is_ok(),
        "{:?} against {:?}",
        checked.err(),
        loaded.err()
    );
    let Ok(store) = loaded else { return };
    assert_survives(&store, target_for(input));

    let mut reader = Reader::from_bytes(&bytes).unwrap();
    let mut writer = Writer::new(Vec::new(), WriteOptions::new(target_for(input)).now(DAWN).allow_loss(true));
    while let Some(record) = reader.next_record().unwrap() {
        match record {
            Record::Key(entry) => drop(writer.key(&entry.key, &entry.value.raw().unwrap()).unwrap()),
            Record::Metadata(metadata) => writer.metadata(&metadata).unwrap(),
        }
    }
    let (copy, losses) = writer.finish().unwrap();
    let copied = load(&copy).unwrap();
    if losses.is_empty() {
        assert_eq!(meaning(&copied), meaning(&store));
    }
    if !bad_library {
        assert_survives_export(&bytes);
    }
}

fn imported(text: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut options = ImportOptions::default();
    options.filter.now = DAWN;
    options.allow_loss = true;
    tools::import(&Source::bytes(text), &mut bytes, &options).ok().map(|_| bytes)
}

fn assert_survives_export(file: &[u8]) {
    let mut text = Vec::new();
    // What a fork's set members lose here, they lose in a store too.
    tools::export(&Source::bytes(file), &mut text, &ExportOptions::default().allow_loss(true)).unwrap();
    let mut again = Vec::new();
    let mut options = ImportOptions::default();
    options.filter.now = DAWN;
    options.allow_loss = true;
    options.target = "rdb-15".parse().ok();
    let report = tools::import(&Source::bytes(&text[..]), &mut again, &options)
        .unwrap_or_else(|error| panic!("{error} in {}", String::from_utf8_lossy(&text)));
    if report.losses.is_empty() {
        assert_eq!(meaning(&load(&again).unwrap()), meaning(&load(file).unwrap()));
    }
}

pub fn import(input: &[u8]) {
    if let Some(file) = imported(input) {
        assert_survives_export(&file);
    }
}

/// Whatever is salvaged is a valid file, and a sound file is salvaged whole.
pub fn salvage(input: &[u8]) {
    for bytes in [input, &closed(input)] {
        let mut output = Vec::new();
        let mut options = SalvageOptions::default();
        options.filter.now = DAWN;
        options.allow_loss = true;
        match (tools::salvage(&Source::bytes(bytes), &mut output, &options), load(bytes)) {
            (Ok(report), Ok(sound)) if report.losses.is_empty() && sound.load_warnings().is_empty() => {
                assert_eq!(meaning(&load(&output).unwrap()), meaning(&sound))
            }
            (Ok(_), _) => drop(load(&output).unwrap()),
            (Err(error), original) => assert!(original.is_err(), "{error}"),
        }
    }
}
