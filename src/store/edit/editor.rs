//! A key that is open for changes: made by the first, and removed by one that leaves it empty.

use super::ValueMut;
use crate::dict::{Entry, Hashed, Place};
use crate::rdb::{Key, Kind};
use crate::store::collection::View;
use crate::store::journal::Effect;
use crate::store::record::{self, Body, Flags, StreamData};
use crate::store::types::StreamEffect;
use crate::store::{Db, Error, KeyRef};
use crate::time::Timestamp;

#[derive(Debug)]
pub(in crate::store) struct Editor<'a> {
    db: &'a mut Db,
    hash: u32,
    kind: Kind,
    state: State,
    /// Whether the change has been counted, and the idle time cleared.
    changed: bool,
    /// The time by which fields count as expired, if the key is a hash in which some had a deadline.
    pub(in crate::store) opened_at: Option<Timestamp>,
}

/// Unless the key is live, its name is in [`Db::absent_name`]. A live key's is not copied.
#[derive(Clone, Copy, Debug)]
enum State {
    Live(Place),
    Missing,
    Expired(Place),
    /// This editor has emptied it. Filled again, it gets back its deadline and hints, which follow its name.
    Emptied {
        name_len: usize,
    },
}

impl<'a> Editor<'a> {
    #[inline(always)]
    pub(in crate::store) fn open(db: &'a mut Db, name: &[u8], kind: Kind) -> Result<Self, Error> {
        let hashed = db.seed.hash(name);
        let mut opened_at = None;
        let state = match db.table().find(hashed) {
            None => State::Missing,
            Some((place, entry)) if Flags::of(entry.value).is_timeless(kind) => State::Live(place),
            Some((place, entry)) => match KeyRef::stored(&entry, &db.seed).live(|| db.expiry_time()) {
                None => State::Expired(place),
                Some(found) => {
                    opened_at = found.expect(kind)?.now;
                    State::Live(place)
                }
            },
        };
        if !matches!(state, State::Live(_)) {
            name.clone_into(&mut db.absent_name);
        }
        Ok(Self { db, hash: hashed.hash, kind, state, changed: false, opened_at })
    }

    #[inline]
    pub(in crate::store) fn db(&self) -> &Db {
        self.db
    }

    pub(in crate::store) fn now(&self) -> Timestamp {
        self.db.now()
    }

    /// The key, with any fields that have expired.
    #[inline(always)]
    pub(in crate::store) fn key(&self) -> Option<KeyRef<'_>> {
        match self.state {
            State::Live(place) => Some(self.db.key_at(place)),
            _ => None,
        }
    }

    #[inline(always)]
    pub(in crate::store) fn view(&self) -> View<'_> {
        match self.state {
            State::Live(place) => self.db.view_at(place),
            _ => View::empty(&self.db.seed),
        }
    }

    pub(in crate::store) fn stream(&self) -> Option<&StreamData> {
        self.key()?.stream_data()
    }

    /// Takes one step in a stream.
    pub(in crate::store) fn change_stream(&mut self, effect: StreamEffect<'_>) {
        let (place, _) = self.place_for_write();
        self.db.record_stream(place, effect);
        effect.apply(self.value_to_change(place).stream());
    }

    /// Makes a change that has this `effect` on the key, and adds to it or at least does not empty it.
    #[inline(always)]
    pub(in crate::store) fn write<T>(
        &mut self,
        effect: Effect<'_>,
        change: impl FnOnce(&mut ValueMut<'_>) -> T,
    ) -> T {
        let (place, revived_deadline) = self.place_for_write();
        self.db.record_at(place, effect);
        if revived_deadline.is_some() {
            self.db.record_at(place, Effect::Deadline(revived_deadline));
        }
        change(&mut self.value_to_change(place))
    }

    /// Also returns the deadline of a key that had to be stored again.
    #[inline(always)]
    fn place_for_write(&mut self) -> (Place, Option<Timestamp>) {
        match self.state {
            State::Live(place) => (place, None),
            _ => self.create(),
        }
    }

    #[inline(always)]
    fn value_to_change(&mut self, place: Place) -> ValueMut<'_> {
        let mut value = ValueMut { db: self.db, place };
        if !std::mem::replace(&mut self.changed, true) {
            value.db.changes += 1;
            value.clear_idle_time();
        }
        value
    }

    /// Like [`write`](Self::write), for a change that takes elements out of a collection.
    #[inline(always)]
    pub(in crate::store) fn shrink(&mut self, effect: Effect<'_>, change: impl FnOnce(&mut ValueMut<'_>)) {
        let emptied = self.write(effect, |value| {
            change(value);
            value.settle().then_some(value.place)
        });
        if let Some(place) = emptied {
            self.remove_emptied(place);
        }
    }

    fn remove_emptied(&mut self, place: Place) {
        let mut kept = std::mem::take(&mut self.db.absent_name);
        let Entry { key, value, .. } = self.db.table().at(place);
        key.clone_into(&mut kept);
        kept.extend_from_slice(&value[..record::payload_start(value)]);
        self.state = State::Emptied { name_len: key.len() };
        self.db.absent_name = kept;
        self.db.discard(place);
    }

    /// Like [`shrink`](Self::shrink), for freeing what has expired, which callers cannot tell from no change.
    pub(in crate::store) fn tidy(&mut self, effect: Effect<'_>, change: impl FnOnce(&mut ValueMut<'_>)) {
        let changed = std::mem::replace(&mut self.changed, true);
        self.shrink(effect, change);
        self.changed = changed;
    }

    /// Stores an empty value. Returns its place, and its deadline if it has one.
    fn create(&mut self) -> (Place, Option<Timestamp>) {
        let kept = std::mem::take(&mut self.db.absent_name);
        let place = if let State::Emptied { name_len } = self.state {
            let (key, attributes) = kept.split_at(name_len);
            self.db.put_record(Hashed { hash: self.hash, key }, &[attributes], None)
        } else {
            if let State::Expired(place) = self.state {
                self.db.evict(place);
            }
            self.db.put(Hashed { hash: self.hash, key: &kept }, &Key::default(), Body::empty(self.kind))
        };
        self.db.absent_name = kept;
        self.state = State::Live(place);
        (place, self.db.key_at(place).expires_at())
    }
}
