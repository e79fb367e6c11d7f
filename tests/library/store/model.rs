//! Runs the same steps on a store and on standard collections. The `store` fuzz target uses it too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use snapdict::rdb::{OwnedField, OwnedValue, Reader};
use snapdict::{
    Clock, Cursor, Error, Expiry, LoadOptions, ManualClock, PersistentStore, RestoreOptions, Scan, Seed,
    Store, Timestamp,
};

use crate::files::{Data, data_of_store, saved};

type Bytes = Vec<u8>;

#[derive(Clone, Debug)]
enum Value {
    String(Bytes),
    List(Vec<Bytes>),
    Set(BTreeSet<Bytes>),
    SortedSet(BTreeMap<Bytes, f64>),
    Hash(BTreeMap<Bytes, (Bytes, Option<Timestamp>)>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    List,
    Set,
    SortedSet,
    Hash,
}

impl Value {
    fn is(&self, wanted: Type) -> bool {
        matches!(
            (self, wanted),
            (Self::List(_), Type::List)
                | (Self::Set(_), Type::Set)
                | (Self::SortedSet(_), Type::SortedSet)
                | (Self::Hash(_), Type::Hash)
        )
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::String(_) => false,
            Self::List(elements) => elements.is_empty(),
            Self::Set(members) => members.is_empty(),
            Self::SortedSet(members) => members.is_empty(),
            Self::Hash(fields) => fields.is_empty(),
        }
    }

    fn contains(&self, name: &Bytes) -> bool {
        match self {
            Self::String(_) => name.is_empty(),
            Self::List(elements) => elements.contains(name),
            Self::Set(members) => members.contains(name),
            Self::SortedSet(members) => members.contains_key(name),
            Self::Hash(fields) => fields.contains_key(name),
        }
    }

    fn names(&self) -> BTreeSet<Bytes> {
        match self {
            Self::String(_) => BTreeSet::from([Vec::new()]),
            Self::List(elements) => elements.iter().cloned().collect(),
            Self::Set(members) => members.clone(),
            Self::SortedSet(members) => members.keys().cloned().collect(),
            Self::Hash(fields) => fields.keys().cloned().collect(),
        }
    }

    fn owned(&self) -> OwnedValue {
        let mut owned = match self.clone() {
            Self::String(bytes) => OwnedValue::String(bytes),
            Self::List(elements) => OwnedValue::List(elements),
            Self::Set(members) => OwnedValue::Set(members.into_iter().collect()),
            Self::SortedSet(members) => OwnedValue::SortedSet(members.into_iter().collect()),
            Self::Hash(fields) => OwnedValue::Hash(
                fields
                    .into_iter()
                    .map(|(name, (value, expires_at))| OwnedField { name, value, expires_at })
                    .collect(),
            ),
        };
        owned.normalize();
        owned
    }
}

#[derive(Clone, Debug)]
pub enum Step {
    Strings { from: u16, count: u16, len: usize, lifetime: Option<u64> },
    RemoveStrings { from: u16, count: u16 },
    Add { key: u8, to: Type, from: u16, count: u16, salt: u8, lifetime: Option<u64> },
    Take { key: u8, of: Type, from: u16, count: u16 },
    Expire { key: u8, lifetime: Option<u64> },
    Rename(u8, u8),
    Copy(u8, u8),
    DumpAndRestore(u8, u8),
    Wait(u64),
    Sweep(usize),
    Pages(usize),
    Snapshot,
    Reload,
}

/// A scan under way.
#[derive(Default)]
struct Watch {
    cursor: Cursor,
    seen: BTreeSet<Bytes>,
    /// What has been present since its first page, or `None` before that.
    owed: Option<BTreeSet<Bytes>>,
}

impl Watch {
    fn page(&mut self, present: BTreeSet<Bytes>, (names, next): (Vec<&[u8]>, Option<Cursor>)) {
        for name in names {
            assert!(present.contains(name), "the scan returned what is not there");
            assert!(self.seen.insert(name.to_vec()), "the scan returned an element twice");
        }
        let owed = self.owed.get_or_insert(present);
        match next {
            Some(next) => self.cursor = next,
            None => {
                assert!(owed.is_subset(&self.seen), "the scan missed an element");
                *self = Self::default();
            }
        }
    }
}

type Model = BTreeMap<Bytes, (Option<Timestamp>, Value)>;

struct Pair<'a> {
    store: &'a mut Store,
    clock: &'a ManualClock,
    model: Model,
    /// One for each collection key, and a last one for the keys themselves.
    watches: [Watch; 6],
}

fn numbered(from: u16, count: u16) -> impl Iterator<Item = (u16, Bytes)> {
    (from..from + count).map(|number| (number, number.to_string().into_bytes()))
}

impl<'a> Pair<'a> {
    fn new(store: &'a mut Store, clock: &'a ManualClock, model: Model) -> Self {
        Self { store, clock, model, watches: Default::default() }
    }

    fn deadline(&self, lifetime: Option<u64>) -> (Option<Timestamp>, Expiry) {
        let deadline = lifetime.map(|millis| self.clock.now() + Duration::from_millis(millis));
        (deadline, deadline.map_or(Expiry::Never, Expiry::At))
    }

    fn names(&self, watch: usize) -> BTreeSet<Bytes> {
        if watch == 5 {
            self.model.keys().cloned().collect()
        } else {
            self.model.get(&vec![watch as u8]).map(|(_, value)| value.names()).unwrap_or_default()
        }
    }

    fn data(&self) -> Data {
        self.model
            .iter()
            .map(|(key, (deadline, value))| ((0, key.clone()), (*deadline, value.owned())))
            .collect()
    }

    /// Applies one change to a collection on both sides. `adding` holds the salt and lifetime of an add.
    fn edit(
        &mut self,
        key: u8,
        wanted: Type,
        from: u16,
        count: u16,
        adding: Option<(u8, Option<u64>)>,
    ) -> Result<(), Error> {
        let (deadline, expiry) = self.deadline(adding.and_then(|(_, lifetime)| lifetime));
        let blank =
            [Value::List(vec![]), Value::Set([].into()), Value::SortedSet([].into()), Value::Hash([].into())]
                .into_iter()
                .find(|blank| blank.is(wanted));
        let db = self.store.db_mut(0);
        let value = &mut self.model.entry(vec![key]).or_insert((None, blank.unwrap())).1;
        let salt = adding.map(|(salt, _)| salt);
        let pad = |number: u16| vec![b'v'; if salt == Some(255) { 90 } else { usize::from(number % 5) }];
        match (wanted, value) {
            (Type::List, Value::List(model)) => {
                let mut list = db.list_mut([key])?;
                let start = usize::from(from).min(model.len());
                let taken = model
                    .drain(
                        start..if salt.is_some() {
                            start
                        } else {
                            model.len().min(start + usize::from(count))
                        },
                    )
                    .count();
                assert_eq!(
                    if salt.is_some() { 0 } else { list.remove_range(start..start + usize::from(count)) },
                    taken
                );
                for (number, element) in numbered(from, if salt.is_some() { count } else { 0 }) {
                    let index = [0, model.len(), start][usize::from(number % 3)];
                    list.insert(index, &element)?;
                    model.insert(index, element);
                }
            }
            (Type::Set, Value::Set(model)) => {
                let mut set = db.set_mut([key])?;
                for (_, member) in numbered(from, count) {
                    let (ours, theirs) = if salt.is_some() {
                        (set.insert(&member), model.insert(member))
                    } else {
                        (set.remove(&member), model.remove(&member))
                    };
                    assert_eq!(ours, theirs);
                }
            }
            (Type::SortedSet, Value::SortedSet(model)) => {
                let mut set = db.sorted_set_mut([key])?;
                for (number, member) in numbered(from, count) {
                    match salt.map(|salt| f64::from((u32::from(number) * u32::from(salt)) % 50) - 9.5) {
                        Some(score) => assert_eq!(set.insert(&member, score)?, model.insert(member, score)),
                        None => assert_eq!(set.remove(&member), model.remove(&member)),
                    }
                }
                let OwnedValue::SortedSet(ranked) = Value::SortedSet(model.clone()).owned() else {
                    unreachable!()
                };
                assert!(
                    ranked
                        .iter()
                        .enumerate()
                        .step_by(7)
                        .all(|(rank, (member, _))| set.view().rank(member) == Some(rank))
                );
                let within = ranked
                    .iter()
                    .filter(|(_, score)| (0.5..20.5).contains(score))
                    .map(|(member, score)| (&member[..], *score));
                assert!(set.view().range_by_score(0.5..20.5).eq(within));
            }
            (Type::Hash, Value::Hash(model)) => {
                let mut hash = db.hash_mut([key])?;
                for (number, name) in numbered(from, count) {
                    match salt {
                        Some(_) => assert_eq!(
                            hash.insert_with(&name, pad(number), expiry),
                            model.insert(name, (pad(number), deadline)).is_none()
                        ),
                        None => assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                    }
                }
                assert_eq!(hash.view().len(), model.len());
            }
            _ => {
                let refused = match wanted {
                    Type::List => db.list_mut([key]).err(),
                    Type::Set => db.set_mut([key]).err(),
                    Type::SortedSet => db.sorted_set_mut([key]).err(),
                    Type::Hash => db.hash_mut([key]).err(),
                };
                assert!(matches!(refused, Some(Error::WrongType { .. })));
            }
        }
        Ok(())
    }

    fn pages(&mut self, count: usize) -> Result<(), Error> {
        let scan = Scan::new().count(count);
        for watch in 0..6 {
            let db = self.store.db(0);
            let cursor = self.watches[watch].cursor;
            let key = [watch as u8];
            let present = self.names(watch);
            let page = match self.model.get(&key[..]).map(|(_, value)| value) {
                _ if watch == 5 => db
                    .scan(cursor, &scan)
                    .map(|page| (page.items.iter().map(|key| key.name()).collect(), page.next)),
                Some(Value::Set(_)) | None => {
                    db.set(key)?.scan(cursor, &scan).map(|page| (page.items, page.next))
                }
                Some(Value::SortedSet(_)) => db
                    .sorted_set(key)?
                    .scan(cursor, &scan)
                    .map(|page| (page.items.iter().map(|item| item.0).collect(), page.next)),
                Some(Value::Hash(_)) => db
                    .hash(key)?
                    .scan(cursor, &scan)
                    .map(|page| (page.items.iter().map(|field| field.name).collect(), page.next)),
                Some(_) => continue,
            };
            self.watches[watch].page(present, page?);
        }
        Ok(())
    }

    fn apply(&mut self, step: &Step) -> Result<(), Error> {
        match *step {
            Step::Strings { from, count, len, lifetime } => {
                let (deadline, expiry) = self.deadline(lifetime);
                for (_, key) in numbered(from, count) {
                    self.store.db_mut(0).insert_with(&key, vec![from as u8; len], expiry);
                    self.model.insert(key, (deadline, Value::String(vec![from as u8; len])));
                }
            }
            Step::RemoveStrings { from, count } => {
                for (_, key) in numbered(from, count) {
                    assert_eq!(self.store.db_mut(0).remove(&key), self.model.remove(&key).is_some());
                }
            }
            Step::Add { key, to, from, count, salt, lifetime } => {
                self.edit(key, to, from, count, Some((salt, lifetime)))?
            }
            Step::Take { key, of, from, count } => self.edit(key, of, from, count, None)?,
            Step::Expire { key, lifetime } => {
                let (deadline, expiry) = self.deadline(lifetime);
                assert_eq!(
                    self.store.db_mut(0).expire([key], expiry),
                    self.model.get_mut(&vec![key]).map(|entry| entry.0 = deadline).is_some()
                );
            }
            Step::Rename(from, to) => assert_eq!(
                self.store.db_mut(0).rename([from], [to]).is_ok(),
                self.model.remove(&vec![from]).map(|entry| self.model.insert(vec![to], entry)).is_some()
            ),
            Step::Copy(from, to) => assert_eq!(
                self.store.db_mut(0).copy([from], [to]),
                self.model
                    .get(&vec![from])
                    .cloned()
                    .map(|entry| self.model.insert(vec![to], entry))
                    .is_some()
            ),
            Step::DumpAndRestore(from, to) => {
                if let Some(payload) = self.store.db(0).dump([from])? {
                    self.store.db_mut(0).restore([to], payload, RestoreOptions::new().replace(true))?;
                    self.model.insert(vec![to], (None, self.model[&vec![from]].1.clone()));
                }
            }
            Step::Wait(millis) => self.clock.advance(Duration::from_millis(millis)),
            Step::Sweep(limit) => assert!(self.store.sweep(limit).examined <= limit + 1),
            Step::Pages(count) => self.pages(count)?,
            Step::Reload => {
                *self.store = LoadOptions::new()
                    .clock(self.clock.clone())
                    .load(Reader::from_bytes(&saved(self.store))?)?
            }
            Step::Snapshot => {}
        }
        self.settle();
        Ok(())
    }

    fn run(&mut self, steps: &[Step]) -> Data {
        let mut snapshots = Vec::new();
        self.settle();
        for step in steps {
            self.apply(step).unwrap();
            if matches!(step, Step::Snapshot) {
                snapshots.push((self.store.snapshot(), self.data()));
            }
        }
        assert!(snapshots.iter().all(|(snapshot, data)| data_of_store(snapshot) == *data));
        let data = self.data();
        assert!(data_of_store(self.store) == data);
        data
    }

    /// Drops from the model what has expired or become empty, and from each scan's debts what is gone.
    fn settle(&mut self) {
        let now = self.clock.now();
        let alive = |deadline: &Option<Timestamp>| deadline.is_none_or(|deadline| deadline >= now);
        self.model.retain(|_, (deadline, value)| {
            if let Value::Hash(fields) = value {
                fields.retain(|_, (_, deadline)| alive(deadline));
            }
            alive(deadline) && !value.is_empty()
        });
        for (key, watch) in (0..).zip(&mut self.watches) {
            let Some(owed) = &mut watch.owed else { continue };
            match self.model.get(&[key][..]) {
                _ if key == 5 => owed.retain(|name| self.model.contains_key(name)),
                Some((_, value)) => owed.retain(|name| value.contains(name)),
                None => owed.clear(),
            }
        }
        assert_eq!(self.store.db(0).len(), self.model.len());
    }
}

/// Panics at the first difference, in a result, a scan, a snapshot or the final data.
pub fn compare(seed: [u8; 16], steps: &[Step]) {
    let clock = ManualClock::new(Timestamp::from_millis(1_000_000));
    let mut store = Store::with_seed(Seed::from_bytes(seed));
    store.set_clock(clock.clone());
    Pair::new(&mut store, &clock, Model::new()).run(steps);
}

/// Commits the first half of `steps` to an empty store, and rolls the second half back. Returns the data that is left.
pub fn compare_with_rollback(store: &PersistentStore, clock: &ManualClock, steps: &[Step]) -> Data {
    // The clock stands still during a write, and a write may not replace the store.
    let steps: Vec<_> =
        steps.iter().filter(|step| !matches!(step, Step::Wait(_) | Step::Reload)).cloned().collect();
    let (committed, undone) = steps.split_at(steps.len() / 2);
    let commit = |store: &mut Store| {
        let mut pair = Pair::new(store, clock, Model::new());
        Ok((pair.run(committed), pair.model))
    };
    let (data, model) = store.write(commit).unwrap();
    let committed_at = clock.now();
    clock.advance(Duration::from_millis(16));
    let outcome = store.write(|store| -> Result<(), Error> {
        Pair::new(store, clock, model).run(undone);
        Err(Error::Overflow)
    });
    assert!(matches!(outcome, Err(Error::Overflow)));
    clock.set(committed_at);
    assert!(store.read(data_of_store) == data);
    data
}
