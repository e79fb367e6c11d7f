use std::io::{self, Write};
use std::sync::mpsc;
use std::time::Duration;

use snapdict::{ManualClock, SaveOptions, Snapshot, Store, Timestamp};

use crate::files::{data_of_file, data_of_store};

/// Takes turns with the writing thread, so that the save and the writes are sure to interleave.
struct InLockstep {
    bytes: Vec<u8>,
    turn: mpsc::SyncSender<()>,
}

impl Write for InLockstep {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.turn.send(()).unwrap();
        self.bytes.write(&bytes[..bytes.len().min(20_000)])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_everything(store: &mut Store, generation: u32, numbers: std::ops::Range<u32>) {
    let db = store.db_mut(0);
    for number in numbers {
        let name = number.to_string();
        let value = format!("{generation}:{}", "x".repeat((number + generation) as usize % 30));
        db.insert(&name, &value);
        db.hash_mut(format!("small:{}", number % 500)).unwrap().insert(&name, &value);
        db.hash_mut("hash").unwrap().insert(&name, &value);
        db.sorted_set_mut("ranks")
            .unwrap()
            .insert(&name, f64::from(number * (generation + 1) % 977))
            .unwrap();
        db.set_mut("set").unwrap().insert(format!("{generation}:{name}"));
        db.stream_mut("stream").unwrap().append([(&name, &value)]).unwrap();
        let mut list = db.list_mut("list").unwrap();
        list.set(number as usize, &value).unwrap_or_else(|_| list.push_back(&value));
    }
}

#[test]
fn a_snapshot_saved_while_every_key_is_overwritten_is_the_state_at_its_start() {
    const KEYS: u32 = 8000;
    let mut store = Store::new();
    write_everything(&mut store, 0, 0..KEYS);
    let before = data_of_store(&store);
    let snapshot = store.snapshot();
    let (turn, turns) = mpsc::sync_channel(0);
    let saver = std::thread::spawn(move || {
        let mut sink = InLockstep { bytes: Vec::new(), turn };
        snapshot.write_to(&mut sink, SaveOptions::new()).unwrap();
        sink.bytes
    });
    for start in (0..KEYS).step_by(500) {
        turns.recv().expect("the save must outlast the writes");
        write_everything(&mut store, 1, start..start + 500);
    }
    assert!(turns.iter().count() > 0);

    assert!(data_of_file(&saver.join().unwrap()).unwrap() == before);
    let after = data_of_store(&store);
    assert!(before.iter().all(|(key, old)| after[key] != *old));
}

#[test]
fn a_snapshot_is_shareable_and_its_clock_stands_still() {
    fn shareable<T: Send + Sync + 'static>(value: T) -> T {
        value
    }
    let mut store = Store::new();
    let clock = ManualClock::new(Timestamp::from_millis(0));
    store.set_clock(clock.clone());
    store.db_mut(0).insert_with("k", "v", Duration::from_secs(1));
    let snapshot: Snapshot = shareable(store.snapshot());
    clock.advance(Duration::from_secs(2));
    assert!(snapshot.db(0).contains("k") && !shareable(store).db(0).contains("k"));
}
