//! Random writes of every kind: commands, and the calls of the typed API that no command makes.

#[path = "../live/serve/workload.rs"]
#[allow(clippy::duplicate_mod, reason = "the live tests also have it for themselves")]
mod workload;

use std::time::Duration;

use fastrand::Rng;
use snapdict::command::{Command, Engine, Session};
use snapdict::rdb::OwnedValue;
use snapdict::{Db, Expiry, Kind, RestoreOptions, Result, Store, Timestamp};

use self::workload::Workload;

pub struct RandomWrites {
    random: Rng,
    commands: Workload,
    session: Session,
}

impl RandomWrites {
    pub fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), commands: Workload::new(seed), session: Session::new() }
    }

    /// Makes one write, or tries to. A refusal is part of the workload.
    pub fn apply(&mut self, store: &mut Store) {
        match self.random.u8(..20) {
            0..11 => self.run_command(store),
            11 => self.change_store(store),
            12..14 => _ = self.change_key(store.db_mut(0)),
            _ => _ = self.change_value(store.db_mut(0)),
        }
    }

    fn run_command(&mut self, store: &mut Store) {
        // Only Valkey runs a library that calls it `server`.
        let is_portable = |word: &Vec<u8>| !String::from_utf8_lossy(word).contains("server.register");
        let is_write = |words: &Vec<Vec<u8>>| {
            Command::find(words).is_some_and(Command::writes) && words.iter().all(is_portable)
        };
        let words = std::iter::repeat_with(|| self.commands.next()).find(is_write).unwrap();
        // An engine wants to own its store, and may for as long as it gives it back.
        let mut engine = Engine::new(std::mem::take(store));
        engine.execute(&mut self.session, &words);
        *store = engine.into_store();
    }

    fn key(&mut self) -> String {
        let kind = ["list", "set", "zset", "hash", "string", "stream"][self.random.usize(..6)];
        self.key_of(kind)
    }

    fn key_of(&mut self, kind: &str) -> String {
        format!("typed:{kind}:{}", self.random.u8(..2))
    }

    /// Mostly short, and now and then past each size at which a value changes its form.
    fn bytes(&mut self) -> Vec<u8> {
        let len = match self.random.u8(..60) {
            0 => 20_000,
            1 => 9000,
            2..5 => 300,
            _ => self.random.usize(..12),
        };
        vec![self.random.alphanumeric() as u8; len]
    }

    fn names(&mut self) -> Vec<String> {
        let count = if self.random.u8(..8) == 0 { 150 } else { self.random.usize(1..4) };
        let first = self.random.usize(..160);
        (first..first + count).map(|number| number.to_string()).collect()
    }

    fn expiry(&mut self) -> Expiry {
        match self.random.u8(..8) {
            0..3 => Expiry::In(Duration::from_millis(self.random.u64(..400))),
            3 => Expiry::At(Timestamp::from_millis(4_102_444_800_000 + self.random.i64(0..9))),
            4 => Expiry::Keep,
            _ => Expiry::Never,
        }
    }

    fn change_store(&mut self, store: &mut Store) {
        let (key, other) = (self.key(), self.key());
        let (from, to) = (self.random.u32(..2), self.random.u32(..3));
        match self.random.u8(..40) {
            0 => store.clear(),
            1..4 => store.swap_databases(from, to),
            4..14 => _ = store.move_key(key, from, to),
            14..24 => _ = store.copy_key((from, key), (to, other)),
            _ => _ = store.sweep(self.random.usize(..50)),
        }
    }

    fn change_key(&mut self, db: &mut Db) -> Result<()> {
        let (key, other) = (self.key(), self.key());
        match self.random.u8(..12) {
            0..5 => _ = db.expire(key, self.expiry()),
            5 => _ = db.remove(key),
            6 => db.rename(&key, key.replace(":0", ":1"))?,
            7 => _ = db.copy(&key, key.replace(":1", ":0")),
            8 => {
                _ = db.retain(|found| {
                    found.kind() != Kind::String || !found.name().starts_with(other.as_bytes())
                })
            }
            9 => db.insert_value(self.key_of("set"), &OwnedValue::Set(vec![self.bytes()]), self.expiry())?,
            _ => {
                let options = RestoreOptions::new().replace(true).expiry(self.expiry()).idle_seconds(7);
                db.restore(key.replace(":0", ":1"), db.dump(&key)?.unwrap_or_default(), options)?;
            }
        }
        Ok(())
    }

    /// Several changes through one handle, which may empty its key and fill it again.
    fn change_value(&mut self, db: &mut Db) -> Result<()> {
        let steps: Vec<_> = (0..self.random.u8(1..4)).map(|_| self.random.u8(..8)).collect();
        match self.random.u8(..6) {
            0 => {
                let mut list = db.list_mut(self.key_of("list"))?;
                for step in steps {
                    let index = self.random.usize(..=list.len());
                    match step {
                        0 | 1 => list.extend(self.names()),
                        2 => list.push_front(self.bytes()),
                        3 => list.insert(index, self.bytes())?,
                        4 => list.set(index, self.bytes())?,
                        5 => _ = list.remove_range(index..index + self.random.usize(..200)),
                        6 => _ = list.remove_last_matches(&self.names()[0], 2),
                        _ => _ = list.remove_range(..),
                    }
                }
            }
            1 => {
                let mut set = db.set_mut(self.key_of("set"))?;
                for step in steps {
                    match step {
                        0..3 => set.extend(self.names()),
                        3 => _ = set.insert(self.bytes()),
                        4 => _ = set.pop(),
                        5 => while set.pop().is_some() {},
                        _ => _ = self.names().iter().filter(|name| set.remove(name)).count(),
                    }
                }
            }
            2 => {
                let mut set = db.sorted_set_mut(self.key_of("zset"))?;
                for step in steps {
                    let rank = self.random.usize(..=set.len());
                    match step {
                        0..4 => {
                            for name in self.names() {
                                set.increment(name, self.random.f64() - 0.5)?;
                            }
                        }
                        4 => _ = set.insert(self.bytes(), f64::from_bits(self.random.u64(..)))?,
                        5 => _ = set.remove(&self.names()[0]),
                        6 => _ = set.remove_range(rank..rank + self.random.usize(..200)),
                        _ => _ = set.remove_range(..),
                    }
                }
            }
            3 => {
                let mut hash = db.hash_mut(self.key_of("hash"))?;
                for step in steps {
                    let (expiry, value) = (self.expiry(), self.bytes());
                    for name in self.names() {
                        match step {
                            0..3 => _ = hash.insert_with(name, &value[..value.len().min(400)], expiry),
                            3 => _ = hash.increment(name, 1),
                            4 => _ = hash.expire(name, expiry),
                            5 => _ = hash.persist(name),
                            6 if name.ends_with("00") => _ = hash.insert_with(name, &value, expiry),
                            _ => _ = hash.remove(name),
                        }
                    }
                }
            }
            4 => {
                let key = self.key_of("string");
                match steps[0] {
                    0 | 1 => db.insert_with(key, self.bytes(), self.expiry()),
                    2 | 3 => _ = db.append(key, self.bytes())?,
                    4 => _ = db.set_range(key, self.random.usize(..18_000), self.bytes())?,
                    5 => _ = db.set_bit(key, self.random.u64(..200), self.random.bool())?,
                    6 => db.insert_with(key, "7", self.expiry()),
                    _ => _ = db.increment(key, self.random.i64(-200..200))?,
                }
            }
            _ => {
                let mut stream = db.stream_mut(self.key_of("stream"))?;
                for step in steps {
                    match step {
                        0 => _ = stream.trim(self.random.usize(..3)),
                        _ => _ = stream.append([("field", self.bytes())])?,
                    }
                }
            }
        }
        Ok(())
    }
}
