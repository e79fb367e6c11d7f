//! A map from byte strings that allocates nothing for each of them.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

/// Values by byte string, numbered in the order in which they came.
pub(crate) struct Interner<V> {
    /// The strings end to end, and perhaps the beginning of a candidate.
    text: Vec<u8>,
    ends: Vec<u32>,
    pub(crate) values: Vec<V>,
    numbers: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl<V> Default for Interner<V> {
    fn default() -> Self {
        Self {
            text: Vec::new(),
            ends: Vec::new(),
            values: Vec::new(),
            numbers: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
        }
    }
}

#[inline]
fn string<'t>(text: &'t [u8], ends: &[u32], number: usize) -> &'t [u8] {
    let start = number.checked_sub(1).map_or(0, |previous| ends[previous]);
    &text[start as usize..ends[number] as usize]
}

impl<V> Interner<V> {
    /// The number of the string that `spell` appends. A new one gets the value from `create`.
    #[inline]
    pub(crate) fn intern(&mut self, spell: impl FnOnce(&mut Vec<u8>), create: impl FnOnce() -> V) -> usize {
        let start = self.text.len();
        spell(&mut self.text);
        let Self { text, ends, values, numbers, hasher } = self;
        let hash = hasher.hash_one(&text[start..]);
        if let Some(known) = numbers.find(hash, |known| string(text, ends, *known as usize) == &text[start..])
        {
            text.truncate(start);
            return *known as usize;
        }
        let number = values.len();
        ends.push(text.len() as u32);
        values.push(create());
        numbers
            .insert_unique(hash, number as u32, |known| hasher.hash_one(string(text, ends, *known as usize)));
        number
    }

    #[inline]
    pub(crate) fn find(&self, wanted: &[u8]) -> Option<usize> {
        let found =
            self.numbers.find(self.hasher.hash_one(wanted), |known| self.string(*known as usize) == wanted);
        found.map(|number| *number as usize)
    }

    /// How many more bytes of strings it can hold.
    pub(crate) fn room(&self) -> usize {
        u32::MAX as usize - self.text.len()
    }

    pub(crate) fn string(&self, number: usize) -> &[u8] {
        string(&self.text, &self.ends, number)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &V)> {
        self.values.iter().enumerate().map(|(number, value)| (self.string(number), value))
    }
}
