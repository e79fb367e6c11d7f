//! A replay in piles and on several threads, beside one that runs each command in its turn.

use fastrand::Rng;

use crate::command::Replayer;
use crate::rdb::{ErrorKind, LossKind};
use crate::resp::encode::{push_argument, push_header};
use crate::{LoadOptions, SaveOptions, Store, Threads, Timestamp};

const NOW: Timestamp = Timestamp::from_millis(1000);

/// `#` is one of many numbers, `?` one of few, and `@` the number of the command.
const ON_ONE_KEY: [&str; 17] = [
    "SET s# @",
    "set s# @ PXAT 9000@",
    "INCR s#",
    "APPEND s# 1",
    "PEXPIREAT s# 9000@",
    "PERSIST s#",
    "DEL s#",
    "HSET h# f? @",
    "HPEXPIREAT h# 9000@ FIELDS 1 f?",
    "HDEL h# f?",
    "RPUSH l# @",
    "LPOP l#",
    "SADD t# ?",
    "ZADD z? # m#",
    "ZPOPMIN z?",
    "XADD x? 1-@ f v",
    // It fails if the key is there.
    "LPUSH s# @",
];
const ON_SEVERAL: [&str; 7] = [
    "DEL s# s# h#",
    "MSET s# @ s# @",
    "COPY h# h# REPLACE",
    "LMOVE l# l# LEFT RIGHT",
    "SUNIONSTORE t# t# t#",
    "SWAPDB 0 1",
    "FLUSHDB",
];

struct Line {
    offset: u64,
    db: u32,
    words: Vec<String>,
}

/// One command in `rarity` is about several keys.
fn random_log(random: &mut Rng, keys: usize, rarity: usize) -> (Vec<u8>, Vec<Line>) {
    let mut bytes = Vec::new();
    let mut push = |words: &[String]| {
        let offset = bytes.len() as u64;
        push_header(&mut bytes, b'*', words.len());
        for word in words {
            push_argument(&mut bytes, word.as_bytes());
        }
        offset
    };
    let mut lines = Vec::new();
    let mut db = 0;
    for number in 1..12_000 {
        if random.u8(..100) == 0 {
            db = random.u32(..2) + number / 11_000;
            push(&["SELECT".to_owned(), db.to_string()]);
        }
        let shapes = if random.usize(..rarity) == 0 { &ON_SEVERAL[..] } else { &ON_ONE_KEY };
        let mut text = String::new();
        for letter in shapes[random.usize(..shapes.len())].chars() {
            text += &match letter {
                '#' => random.usize(..keys).to_string(),
                '?' => random.usize(..3).to_string(),
                '@' => number.to_string(),
                _ => letter.to_string(),
            };
        }
        let words: Vec<_> = text.split(' ').map(str::to_owned).collect();
        lines.push(Line { offset: push(&words), db, words });
    }
    (bytes, lines)
}

/// A file has the counts of keys and deadlines too.
fn saved(store: &Store) -> Vec<u8> {
    let mut file = Vec::new();
    let options = SaveOptions::new().target("valkey-9.1".parse().unwrap()).allow_loss(true).compress(false);
    store.write_to(&mut file, options).unwrap();
    file
}

#[test]
fn the_state_the_losses_and_the_first_error_are_those_of_the_order_of_the_log() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("appendonly.aof");
    for (seed, keys, rarity) in [(1, 3, 1000), (2, 3000, usize::MAX), (3, 300, 200), (4, 50, 5)] {
        let (bytes, lines) = random_log(&mut Rng::with_seed(seed), keys, rarity);
        std::fs::write(&path, bytes).unwrap();
        for threads in [1, 2] {
            let options = LoadOptions::new().clock(NOW).threads(Threads::new(threads));
            let error = options.open(&path).unwrap_err();
            let replayed = options.allow_loss(true).open(&path).unwrap();

            let mut expected = Store::with_seed(replayed.seed());
            expected.share_clock(std::sync::Arc::new(NOW));
            let mut replayer = Replayer::new(None);
            let mut failed = Vec::new();
            for Line { offset, db, words } in &lines {
                let words: Vec<_> = words.iter().map(String::as_bytes).collect();
                if replayer.run(&mut expected, *db, &words).is_err() {
                    failed.push(*offset);
                }
            }
            assert!(saved(&replayed) == saved(&expected), "seed {seed}");
            assert_eq!(replayed.changes(), expected.changes());
            let skipped = replayed.load_warnings().losses().get(LossKind::UnreplayedCommands).unwrap();
            assert_eq!(skipped.count, failed.len() as u64);
            assert!(matches!(error.kind(), ErrorKind::NotReplayable { .. }), "{error}");
            assert_eq!(error.offset(), Some(failed[0]));
        }
    }
}

#[test]
fn a_command_too_large_to_gather_runs_in_its_turn() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("appendonly.aof");
    let large = vec![b'-'; 3 << 20];
    let mut bytes = Vec::new();
    for suffix in [b"<", &large[..], b">"] {
        push_header(&mut bytes, b'*', 3);
        for word in [b"APPEND", &b"key"[..], suffix] {
            push_argument(&mut bytes, word);
        }
    }
    std::fs::write(&path, bytes).unwrap();
    assert!(
        Store::open(&path).unwrap().db(0).get("key").unwrap() == Some(&[b"<", &large[..], b">"].concat())
    );
}
