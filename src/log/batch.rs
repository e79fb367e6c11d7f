//! Commands on their way to a store, in an order that is quicker to run and ends in the same state.
//!
//! In a log's own order, each command waits for another corner of memory. But those that keep to one
//! key need only stay in order with the others on that key. So they are dealt into piles by its hash,
//! and each pile works on a slice of the table that fits in the cache.

use crate::command::Replayer;
use crate::dict::Seed;
use crate::encoding::varint;

const PILE_BITS: u32 = 8;

#[derive(Default)]
pub(super) struct Batch {
    /// By ascending hash, or none. They can run in any order.
    pub(super) piles: Vec<Pile>,
    /// The first command that does not keep to one key, and all that follow. They run last.
    pub(super) rest: Pile,
    bytes: usize,
}

/// Commands in the order of their log.
#[derive(Default)]
pub(super) struct Pile {
    pub(super) heads: Vec<Head>,
    /// For each command the number of its words, and each of those after its size.
    words: Vec<u8>,
}

pub(super) struct Head {
    pub(super) offset: u64,
    pub(super) db: u32,
    /// That of the word after its name, which is mostly a key.
    pub(super) hash: u32,
}

impl Batch {
    /// The size of its commands, in all and of those that are [left in order](Self::rest).
    #[inline]
    pub(super) fn bytes(&self) -> (usize, usize) {
        (self.bytes, self.rest.words.len())
    }

    #[inline]
    pub(super) fn push(&mut self, offset: u64, db: u32, words: &[&[u8]], seed: &Seed) {
        let hash = seed.hash(words.get(1).copied().unwrap_or_default()).hash;
        let pile = if self.rest.heads.is_empty() && Replayer::keeps_to_one_key(words) {
            self.piles.resize_with(1 << PILE_BITS, Pile::default);
            &mut self.piles[(hash >> (32 - PILE_BITS)) as usize]
        } else {
            &mut self.rest
        };
        let before = pile.words.len();
        pile.heads.push(Head { offset, db, hash });
        varint::put(&mut pile.words, words.len());
        for word in words {
            varint::put_bytes(&mut pile.words, word);
        }
        self.bytes += size_of::<Head>() + pile.words.len() - before;
    }

    pub(super) fn clear(&mut self) {
        self.bytes = 0;
        for pile in self.piles.iter_mut().chain([&mut self.rest]) {
            // Otherwise a log that dwells on one key after another would leave every pile as large as a batch.
            pile.heads.shrink_to(2 * pile.heads.len());
            pile.words.shrink_to(2 * pile.words.len());
            pile.heads.clear();
            pile.words.clear();
        }
    }
}

impl Pile {
    pub(super) fn words(&self) -> Words<'_> {
        Words { rest: &self.words, current: Vec::new() }
    }
}

/// Goes through the commands of a pile.
pub(super) struct Words<'p> {
    rest: &'p [u8],
    current: Vec<&'p [u8]>,
}

impl<'p> Words<'p> {
    /// Those of the next command.
    #[inline]
    pub(super) fn advance(&mut self) -> &[&'p [u8]] {
        self.current.clear();
        for _ in 0..varint::take(&mut self.rest) {
            self.current.push(varint::take_bytes(&mut self.rest));
        }
        &self.current
    }
}
