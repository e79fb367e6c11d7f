//! Logs: manifests, records, and the commands in them.
//!
//! The first byte chooses the form of the rest. Sizes and checksums would stop most mutations at the
//! door, so two forms are lines of words, which are given their framing here.

use std::path::Path;

use snapdict::tools::{self, ListLogOptions, SalvageOptions, Source};
use snapdict::{LoadOptions, Store};

use crate::round_trip::{DAWN, assert_survives, load, meaning, target_for};

/// Stands between the manifest and the files `a`, `b` and `c` of a directory.
const NEXT_FILE: u8 = 0xfb;

pub fn log(input: &[u8]) {
    let Some((form, rest)) = input.split_first() else { return };
    match form % 4 {
        0 => drop(examine(&Source::bytes(rest), input)),
        1 => drop(examine(&Source::bytes(lines(rest).flat_map(command).collect::<Vec<_>>()), input)),
        2 => announced(rest, input),
        _ => {
            let directory = tempfile::tempdir().unwrap();
            write_directory(directory.path(), rest);
            examine(&Source::file(directory.path()), input);
        }
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| *byte == b'\n').filter(|line| !line.is_empty())
}

fn command(line: &[u8]) -> Vec<u8> {
    if line.starts_with(b"#") {
        return [line, b"\r\n"].concat();
    }
    framed(&line.split(|byte| *byte == b' ').collect::<Vec<_>>())
}

fn framed(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

/// Each line is a commit of our own, with semicolons between its commands. It is read whole, and
/// then with one byte changed.
fn announced(text: &[u8], input: &[u8]) {
    let crc = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);
    let mut bytes = Vec::new();
    for line in lines(text) {
        let body: Vec<_> = line.split(|byte| *byte == b';').flat_map(command).collect();
        let opening = format!("snapdict1 {} 0 {} ", bytes.len(), body.len());
        let checksum = crc.checksum(opening.as_bytes()) ^ crc.checksum(&body);
        bytes.extend(framed(&[b"PING", format!("{opening}{checksum:016x}").as_bytes()]));
        bytes.extend(body);
    }
    if examine(&Source::bytes(&bytes[..]), input).is_some() && !bytes.is_empty() {
        let at = crc.checksum(input) as usize % bytes.len();
        bytes[at] ^= input[0] | 1;
        examine(&Source::bytes(bytes), input);
    }
}

fn write_directory(directory: &Path, contents: &[u8]) {
    for (name, content) in
        ["log.manifest", "a", "b", "c"].iter().zip(contents.split(|byte| *byte == NEXT_FILE))
    {
        std::fs::write(directory.join(name), content).unwrap();
    }
}

/// Whether the log asks for much memory in a way that a server would grant too.
fn is_greedy(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input).to_lowercase();
    let longest_number = text.split(|letter: char| !letter.is_ascii_digit()).map(str::len).max();
    let reaches_far = ["setrange", "setbit", "bitfield"].iter().any(|name| text.contains(name));
    (reaches_far && longest_number > Some(5)) || text.matches("sort").count() > 3
}

fn assert_each_command_is_one_line(source: &Source) {
    let mut spelled = Vec::new();
    let listed = tools::list_log(source, &ListLogOptions::default(), |command| {
        assert!(!command.to_string().contains(['\n', '\x1b']));
        command.write_json(&mut spelled)
    });
    assert!(listed.is_err() || lines(&spelled).count() as u64 == listed.unwrap().summary.commands);
}

/// What replays also saves and loads, and salvage always writes a file that loads.
fn examine(source: &Source, input: &[u8]) -> Option<Store> {
    assert_each_command_is_one_line(source);
    if is_greedy(input) {
        return None;
    }
    let replayed = source.load(&LoadOptions::new().clock(DAWN).allow_loss(true));
    if let Ok(store) = &replayed {
        assert_survives(store, target_for(input));
    }
    let mut output = Vec::new();
    let mut options = SalvageOptions::default().allow_loss(true);
    options.filter.now = DAWN;
    match (tools::salvage(source, &mut output, &options), &replayed) {
        (Ok(salvaged), Ok(store)) if salvaged.damage.is_empty() && store.load_warnings().is_empty() => {
            let keys = |store: &Store| store.databases().map(|(_, db)| db.stored_len()).sum::<usize>();
            assert_eq!(keys(&load(&output).unwrap()), keys(store), "{}", meaning(store));
        }
        (Ok(_), _) => drop(load(&output).unwrap()),
        (Err(error), _) => {
            assert!(replayed.as_ref().map_or(true, |store| !store.load_warnings().is_empty()), "{error}")
        }
    }
    replayed.ok()
}
