//! A command that is kept in memory, ready to send.

use super::{encode, parse};

/// The name and arguments of a command, encoded but for the count that precedes them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Command {
    bytes: Vec<u8>,
    count: usize,
}

impl Command {
    /// A command that starts with these blank-separated words.
    pub fn new(words: &str) -> Self {
        words.split(' ').fold(Self::default(), Self::arg)
    }

    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), count: 0 }
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.count = 0;
    }

    #[must_use]
    pub fn arg(mut self, argument: impl AsRef<[u8]>) -> Self {
        self.push(argument);
        self
    }

    #[must_use]
    pub fn number(mut self, number: impl itoa::Integer) -> Self {
        encode::push_integer_argument(&mut self.bytes, number);
        self.count += 1;
        self
    }

    #[inline]
    pub fn push(&mut self, argument: impl AsRef<[u8]>) {
        encode::push_argument(&mut self.bytes, argument.as_ref());
        self.count += 1;
    }

    #[inline]
    pub fn push_score(&mut self, score: f64) {
        encode::push_score_argument(&mut self.bytes, score);
        self.count += 1;
    }

    /// Adds the words of another.
    pub fn append(&mut self, more: &Self) {
        self.bytes.extend_from_slice(&more.bytes);
        self.count += more.count;
    }

    /// How many words it has, its name among them.
    pub fn count(&self) -> usize {
        self.count
    }

    /// All but the header.
    pub fn body(&self) -> &[u8] {
        &self.bytes
    }

    pub fn words(&self) -> impl Iterator<Item = &[u8]> {
        let mut at = 0;
        std::iter::from_fn(move || {
            let range = parse::argument(&self.bytes, at, usize::MAX).ok()??;
            at = range.end + 2;
            Some(&self.bytes[range])
        })
    }

    /// The word at `index`, where the name is word 0. Empty if there is none.
    pub fn word(&self, index: usize) -> &[u8] {
        self.words().nth(index).unwrap_or_default()
    }
}
