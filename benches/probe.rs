//! The measurements that `scripts/bench` needs from inside a process, printed as JSON. Linux only.
//!
//! Each runs in a process of its own, so that one's memory does not count against another.

use std::collections::HashMap;
use std::error::Error;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use snapdict::rdb::{Item, PayloadEncoder, Reader, WriteOptions};
use snapdict::{SaveOptions, Seed, Store};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let measured = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["store", dump, output] => load_and_save(dump, output)?,
        ["table", "snapdict", dump] => table::<Store>(dump)?,
        ["table", "std", dump] => table::<HashMap<Vec<u8>, Vec<u8>>>(dump)?,
        ["churn", dump, output] => churn(dump, output)?,
        ["restore-commands", dump, output] => restore_commands(dump, output)?,
        _ => return Err("this is a part of scripts/bench; run that instead".into()),
    };
    println!("{measured}");
    Ok(())
}

/// A line of `/proc/self/status`, in bytes.
fn memory(field: &str) -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)).ok_or("no such field")?;
    Ok(line.trim_matches(|letter: char| !letter.is_ascii_digit()).parse::<u64>()? * 1024)
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (work(), start.elapsed().as_secs_f64())
}

fn load_and_save(dump: &str, output: &str) -> Result<Value> {
    let (store, load) = timed(|| Store::open(dump));
    let mut store = store?;
    let resident = memory("VmRSS")?;
    let peak = memory("VmHWM")?;
    let options = SaveOptions::new().target("valkey-9.1".parse()?);
    let (saved, save) = timed(|| store.save_with(output, options));
    let keys = store.db(0).len();
    let bytes = saved?.bytes;
    let (snapshot, snapshot_seconds) = timed(|| store.snapshot());
    let ((), first_write) = timed(|| store.db_mut(0).insert("first", "write"));
    std::mem::forget((store, snapshot));
    Ok(
        json!({"load": load, "save": save, "resident": resident, "peak": peak, "keys": keys, "bytes": bytes, "snapshot": snapshot_seconds, "first_write": first_write}),
    )
}

trait Table {
    fn empty() -> Self;
    fn put(&mut self, key: &[u8], value: &[u8]);
    fn find(&self, key: &[u8]) -> Option<&[u8]>;
}

impl Table for Store {
    /// With one seed, each pass splits the same segments at the same inserts.
    fn empty() -> Self {
        Self::with_seed(Seed::from_bytes([1; 16]))
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.db_mut(0).insert(key, value);
    }

    fn find(&self, key: &[u8]) -> Option<&[u8]> {
        self.db(0).get(key).ok()?
    }
}

impl Table for HashMap<Vec<u8>, Vec<u8>> {
    fn empty() -> Self {
        Self::new()
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.insert(key.to_vec(), value.to_vec());
    }

    fn find(&self, key: &[u8]) -> Option<&[u8]> {
        self.get(key).map(Vec::as_slice)
    }
}

/// Byte strings end to end, so that going through them costs the measured loop next to nothing.
#[derive(Default)]
struct Strings {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Strings {
    fn push(&mut self, string: &[u8]) {
        self.bytes.extend_from_slice(string);
        self.ends.push(self.bytes.len());
    }

    fn iter(&self) -> impl Iterator<Item = &[u8]> + Clone {
        [&0].into_iter().chain(&self.ends).zip(&self.ends).map(|(start, end)| &self.bytes[*start..*end])
    }

    fn shuffled(&self) -> Self {
        let mut order = self.iter().collect::<Vec<_>>();
        let mut shuffled = Self::default();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        for string in order {
            shuffled.push(string);
        }
        shuffled
    }
}

fn keys_and_values(dump: &str) -> Result<(Strings, Strings)> {
    let mut reader = Reader::open(dump)?;
    let mut keys = Strings::default();
    let mut values = Strings::default();
    while let Some(entry) = reader.next_key()? {
        keys.push(entry.key.name);
        entry.value.walk(|item| -> Result<()> {
            let Item::String(value) = item else { return Err("the dump must hold only strings".into()) };
            values.push(value);
            Ok(())
        })?;
    }
    Ok((keys, values))
}

/// Grows a table from empty and reads every value back in another order. Two more are grown
/// for the slowest insert, since timing each insert slows them all.
fn table<T: Table>(dump: &str) -> Result<Value> {
    let (keys, values) = keys_and_values(dump)?;
    let wanted = keys.shuffled();
    let mut table = T::empty();
    let before = memory("VmRSS")?;
    let ((), insert) = timed(|| {
        for (key, value) in keys.iter().zip(values.iter()) {
            table.put(key, value);
        }
    });
    let resident = memory("VmRSS")? - before;
    let (sum, get) = timed(|| {
        wanted.iter().filter_map(|key| table.find(key)?.last().copied().map(u64::from)).sum::<u64>()
    });

    std::mem::forget(table);

    let each_insert = || {
        let mut times = vec![Duration::MAX; keys.ends.len()];
        let mut table = T::empty();
        let mut last = Instant::now();
        for ((key, value), time) in keys.iter().zip(values.iter()).zip(&mut times) {
            table.put(key, value);
            let now = Instant::now();
            (*time, last) = (now - last, now);
        }
        std::mem::forget(table);
        times
    };
    let first = each_insert();
    let second = each_insert();
    let slowest = first.iter().max().map(Duration::as_secs_f64);
    // A stall of the machine hits different inserts in the two passes. A rehash hits the same one.
    let slowest_twice =
        first.iter().zip(&second).map(|(one, other)| one.min(other)).max().map(Duration::as_secs_f64);
    Ok(
        json!({"insert": insert, "get": get, "resident": resident, "slowest": slowest, "slowest_twice": slowest_twice, "sum": sum}),
    )
}

/// Resident memory during a save under writes, under endless overwrites, and after most keys go.
fn churn(dump: &str, output: &str) -> Result<Value> {
    let keys = keys_and_values(dump)?.0.shuffled();
    let before = memory("VmRSS")?;
    let mut random = fastrand::Rng::with_seed(2);
    let mut store = Store::open(dump)?;
    let resident = || Ok::<_, Box<dyn Error>>(memory("VmRSS")? - before);
    let mut overwrite = |store: &mut Store, key| store.put(key, &[b'v'; 80][..random.usize(16..=80)]);
    let loaded = resident()?;
    // This resets the peak.
    std::fs::write("/proc/self/clear_refs", "5")?;

    let snapshot = store.snapshot();
    let path = output.to_owned();
    let saver = std::thread::spawn(move || snapshot.into_file(path, SaveOptions::new()));
    let writes = keys
        .iter()
        .cycle()
        .take_while(|_| !saver.is_finished())
        .map(|key| overwrite(&mut store, key))
        .count();
    let saving = memory("VmHWM")? - before;
    saver.join().map_err(|_| "the save panicked")??;
    store.release_memory();
    let after_save = resident()?;

    let mut rounds = Vec::new();
    for _ in 0..4 {
        for key in keys.iter() {
            overwrite(&mut store, key);
        }
        rounds.push(resident()?);
    }
    for (_, key) in keys.iter().enumerate().filter(|(index, _)| index % 10 != 0) {
        store.db_mut(0).remove(key);
    }
    let deleted = resident()?;
    let allocated = store.memory_bytes();
    store.release_memory();
    Ok(
        json!({"loaded": loaded, "saving": saving, "writes": writes, "after_save": after_save, "rounds": rounds, "deleted": deleted, "allocated": allocated, "released": resident()?}),
    )
}

/// Writes the dump as ready-made `RESTORE` commands, for `redis-cli --pipe`.
fn restore_commands(dump: &str, output: &str) -> Result<Value> {
    let mut reader = Reader::open(dump)?;
    let mut commands = Vec::new();
    let mut encoder = PayloadEncoder::new(WriteOptions::new("valkey-9.1".parse()?));
    while let Some(entry) = reader.next_key()? {
        let deadline = entry.key.expires_at.map_or(0, |deadline| deadline.as_millis()).to_string();
        let payload = encoder.encode(&entry.key, &entry.value.raw()?)?.ok_or("a key has no payload")?;
        commands.extend_from_slice(b"*5\r\n");
        for word in [b"RESTORE", entry.key.name, deadline.as_bytes(), payload, b"ABSTTL"] {
            commands.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
    }
    std::fs::write(output, &commands)?;
    Ok(json!({"bytes": commands.len()}))
}
