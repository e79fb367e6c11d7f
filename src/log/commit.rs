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

impl<'a> Commit<'a> {
    #[cfg(feature = "tools")]
    #[inline]
    pub(crate) fn commands(&self) -> impl Iterator<Item = Logged<'a>> + use<'a> {
        let list = self.list;
        let bytes = self.bytes;
        list.commands.iter().map(move |found| Logged {
            offset: found.offset,
            db: found.db,
            words: list.words_of(found, bytes).collect(),
        })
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
    pub(super) offset: u64,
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

    #[inline]
    pub(super) fn words_of<'a>(&self, found: &Found, bytes: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        self.words[found.words.clone()].iter().map(|word| &bytes[word.clone()])
    }
}
