//! What is remembered of each key, and finding it again by name.

use super::KeyFacts;
use crate::Timestamp;
use crate::dataset::digest::{Digest, comparable};
use crate::dataset::fingerprint::Fingerprinter;
use crate::rdb::{Error, ErrorKind, Key, Kind};

#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub(super) digest: Digest,
    deadline: Timestamp,
    /// Where the key's name ends in [`Summaries::names`].
    name_end: usize,
    pub(super) db: u32,
    pub(super) kind: Kind,
    expires: bool,
    /// Whether the other side has the key too.
    pub(super) matched: bool,
}

// The documented cost of a key rests on this.
const _: () = assert!(size_of::<Summary>() <= 48);

impl Summary {
    pub(super) fn facts(&self) -> KeyFacts {
        KeyFacts { kind: self.kind, expires_at: self.expires.then_some(self.deadline) }
    }

    /// Whether both are module values whose bytes differ, and which may yet be equal.
    #[inline]
    pub(super) fn is_not_comparable_with(&self, other: &Self) -> bool {
        let outlines = self.digest.outline(self.kind).zip(other.digest.outline(other.kind));
        outlines.is_some_and(|(a, b)| self.digest.value != other.digest.value && a.may_equal(b))
    }

    pub(super) fn expiry(&self) -> Option<i64> {
        self.expires.then(|| comparable(self.deadline))
    }
}

/// Keys in the order of their file.
#[derive(Default)]
pub(super) struct Summaries {
    pub(super) keys: Vec<Summary>,
    names: Vec<u8>,
}

impl Summaries {
    #[inline]
    pub(super) fn push(&mut self, key: &Key<'_>, kind: Kind, digest: Digest) {
        self.names.extend_from_slice(key.name);
        self.keys.push(Summary {
            digest,
            deadline: key.expires_at.unwrap_or_default(),
            name_end: self.names.len(),
            db: key.db,
            kind,
            expires: key.expires_at.is_some(),
            matched: false,
        });
    }

    pub(super) fn append(&mut self, later: &Self) {
        let start = self.names.len();
        self.keys.extend(later.keys.iter().map(|key| Summary { name_end: start + key.name_end, ..*key }));
        self.names.extend_from_slice(&later.names);
    }

    /// The database and name of the key at `position`.
    #[inline]
    pub(super) fn identity(&self, position: usize) -> (u32, &[u8]) {
        let start = position.checked_sub(1).map_or(0, |previous| self.keys[previous].name_end);
        let key = &self.keys[position];
        (key.db, &self.names[start..key.name_end])
    }
}

/// Positions in a [`Summaries`] by database and name, with linear probing.
///
/// A slot is a position plus one in its low bits. The rest are bits of the hash, which spare most
/// comparisons of names.
pub(super) struct Index {
    slots: Vec<u64>,
    prints: Fingerprinter,
}

impl Index {
    const POSITION: u64 = (1 << 40) - 1;

    pub(super) fn new(summaries: &Summaries, prints: Fingerprinter) -> Result<Self, Error> {
        let len = summaries.keys.len();
        let mut index = Self { slots: vec![0; len + len / 2 + 1], prints };
        for position in 0..len {
            let identity = summaries.identity(position);
            match index.probe(summaries, identity) {
                Ok(_) => return Err(Error::from(ErrorKind::RepeatedKey).in_key(identity.1)),
                Err((slot, tag)) => index.slots[slot] = tag | (position as u64 + 1),
            }
        }
        Ok(index)
    }

    pub(super) fn find(&self, summaries: &Summaries, identity: (u32, &[u8])) -> Option<usize> {
        self.probe(summaries, identity).ok()
    }

    /// The key's position, or else the vacant slot and the hash bits that it would get.
    #[inline]
    fn probe(&self, summaries: &Summaries, identity: (u32, &[u8])) -> Result<usize, (usize, u64)> {
        let print = self.prints.of(identity.0.into(), identity.1);
        let tag = print as u64 & !Self::POSITION;
        let mut slot = (((print >> 64) * self.slots.len() as u128) >> 64) as usize;
        while let Some(position) = ((self.slots[slot] & Self::POSITION) as usize).checked_sub(1) {
            if self.slots[slot] & !Self::POSITION == tag && summaries.identity(position) == identity {
                return Ok(position);
            }
            slot = if slot + 1 == self.slots.len() { 0 } else { slot + 1 };
        }
        Err((slot, tag))
    }
}
