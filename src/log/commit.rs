//! Commands as they lie in a log's bytes.

use std::ops::Range;

use smallvec::SmallVec;

use crate::time::Timestamp;

/// Commands that took effect together, or a piece of very many that did.
pub(crate) struct Commit<'a> {
    /// Where the whole commit lies in its file.
    pub(crate) range: Range<u64>,
    /// The last timestamp before it in its file.
    pub(crate) time: Option<Timestamp>,
    /// Whether it is announced, and so not a server's.
    pub(crate) is_ours: bool,
    #[cfg(feature = "tools")]
    pub(crate) is_transaction: bool,
    pub(super) bytes: &'a [u8],
    pub(super) list: &'a CommandList,
}

/// A command that is not about the log itself, as `SELECT` and `MULTI` are.
pub(crate) struct Logged<'a> {
    pub(crate) offset: u64,
    pub(crate) db: u32,
    pub(crate) words: SmallVec<[&'a [u8]; 8]>,
}

#[cfg(feature = "tools")]
impl<'a> Commit<'a> {
    #[inline]
    pub(crate) fn commands(&self) -> impl Iterator<Item = Logged<'a>> + use<'a> {
        let list = self.list;
        let bytes = self.bytes;
        list.commands.iter().map(move |found| list.logged(found, bytes))
    }
}

/// Where commands and their words lie in some bytes.
#[derive(Default)]
pub(super) struct CommandList {
    pub(super) commands: Vec<Found>,
    words: Vec<Range<usize>>,
}

pub(super) struct Found {
    /// Where it is in its file.
    offset: u64,
    pub(super) db: u32,
    words: Range<usize>,
}

impl CommandList {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.commands.clear();
        self.words.clear();
    }

    /// Adds a command whose `words` are counted from `at`.
    #[inline]
    pub(super) fn push(&mut self, offset: u64, db: u32, at: usize, words: &[Range<usize>]) {
        let first = self.words.len();
        self.words.extend(words.iter().map(|word| at + word.start..at + word.end));
        self.commands.push(Found { offset, db, words: first..self.words.len() });
    }

    /// Adds the commands of another list, whose bytes have been put at `at`.
    #[inline]
    pub(super) fn append(&mut self, other: &Self, at: usize) {
        for found in &other.commands {
            self.push(found.offset, found.db, at, &other.words[found.words.clone()]);
        }
    }

    #[inline]
    pub(super) fn logged<'a>(&self, found: &Found, bytes: &'a [u8]) -> Logged<'a> {
        let mut words = SmallVec::new();
        for word in &self.words[found.words.clone()] {
            words.push(&bytes[word.clone()]);
        }
        Logged { offset: found.offset, db: found.db, words }
    }

    /// The word after a command's name, which is its key if it has just one.
    #[inline]
    pub(super) fn first_argument<'a>(&self, found: &Found, bytes: &'a [u8]) -> Option<&'a [u8]> {
        self.words[found.words.clone()].get(1).map(|word| &bytes[word.clone()])
    }
}
