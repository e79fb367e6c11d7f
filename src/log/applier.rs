//! Applying commands to the store that a log is replayed into.

use std::collections::HashSet;

use smallvec::SmallVec;

use super::batch::{Batch, Head, Pile};
use super::commit::Logged;
use super::files::LogFile;
use crate::command::{Replayer, Shortfall};
use crate::parallel::{Threads, side_by_side};
use crate::rdb::{Error, ErrorKind, LossKind, Target};
use crate::store::{LoadOptions, Store};

/// For how many commands the keys are fetched from memory at once.
const FETCHED_TOGETHER: usize = 32;
/// With less in its piles, a batch is not worth a second thread.
const WORTH_HALVING: usize = if cfg!(test) { 1 << 10 } else { 1 << 20 };
/// How much of a command's name goes into a message.
const NAME_BYTES: usize = 32;

/// What the commands of a batch have in common.
#[derive(Clone, Copy)]
pub(super) struct Provenance<'l> {
    pub(super) file: &'l LogFile,
    /// By whose rules they replay.
    pub(super) server: Option<Target>,
}

pub(super) struct Applier {
    pub(super) store: Store,
    threads: Threads,
    allow_loss: bool,
    /// The streams whose idempotency records have been counted as lost.
    counted_streams: HashSet<(u32, Vec<u8>)>,
}

impl Applier {
    pub(super) fn new(options: &LoadOptions) -> Self {
        Self {
            store: options.empty_store(),
            threads: options.threads,
            allow_loss: options.replay.allow_loss,
            counted_streams: HashSet::new(),
        }
    }

    pub(super) fn apply_one(&mut self, from: Provenance<'_>, command: &Logged<'_>) -> Result<(), Error> {
        let outcome = Replayer::new(from.server).run(&mut self.store, command.db, &command.words);
        outcome.or_else(|shortfall| self.fall_short(from.file, command, shortfall))
    }

    /// Errors and losses are those that the log's own order gives.
    pub(super) fn apply(&mut self, from: Provenance<'_>, batch: &Batch) -> Result<(), Error> {
        let allow_loss = self.allow_loss;
        let (all, in_order) = batch.bytes();
        let mut shortfalls = Vec::new();
        if all - in_order < WORTH_HALVING {
            shortfalls = run_piles(&mut self.store, &batch.piles, from, allow_loss);
        } else {
            let (lower_piles, upper_piles) = batch.piles.split_at(batch.piles.len() / 2);
            let halves = self.store.in_halves(|[lower, upper]| {
                side_by_side(self.threads, [(lower, lower_piles), (upper, upper_piles)], |(store, piles)| {
                    run_piles(store, piles, from, allow_loss)
                })
            });
            shortfalls.extend(halves.into_iter().flatten());
        }
        shortfalls.extend(run_piles(&mut self.store, std::slice::from_ref(&batch.rest), from, allow_loss));
        shortfalls.sort_unstable_by_key(|(command, _)| command.offset);
        for (command, shortfall) in shortfalls {
            self.fall_short(from.file, &command, shortfall)?;
        }
        Ok(())
    }

    #[cold]
    fn fall_short(
        &mut self,
        file: &LogFile,
        command: &Logged<'_>,
        shortfall: Shortfall,
    ) -> Result<(), Error> {
        let name = String::from_utf8_lossy(&command.words[0][..command.words[0].len().min(NAME_BYTES)]);
        match shortfall {
            _ if !self.allow_loss => {
                let reason = match shortfall {
                    Shortfall::Skipped(reason) => reason,
                    Shortfall::Idempotency => {
                        "a stream's idempotency records are not rebuilt from a log".to_owned()
                    }
                };
                let error = Error::from(ErrorKind::NotReplayable { command: name.into_owned(), reason });
                return Err(error.at(command.offset).in_file(&file.path));
            }
            Shortfall::Skipped(_) => {
                let example = format!("{name} at {}:{}", file.name(), command.offset);
                self.store.load_warnings_mut().lose(LossKind::UnreplayedCommands, example.as_bytes());
            }
            Shortfall::Idempotency => {
                let key = command.words[1];
                if self.counted_streams.insert((command.db, key.to_vec())) {
                    self.store.load_warnings_mut().lose(LossKind::IdempotencyRecords, key);
                }
            }
        }
        Ok(())
    }
}

/// Returns the commands that fell short. Unless that is allowed, a pile ends with the first of its own.
fn run_piles<'p>(
    store: &mut Store,
    piles: &'p [Pile],
    from: Provenance<'_>,
    allow_loss: bool,
) -> Vec<(Logged<'p>, Shortfall)> {
    let mut replayer = Replayer::new(from.server);
    let mut shortfalls = Vec::new();
    'piles: for pile in piles {
        let mut words = pile.words();
        let in_one_db = pile.heads.chunk_by(|one, next| one.db == next.db);
        for group in in_one_db.flat_map(|heads| heads.chunks(FETCHED_TOGETHER)) {
            let hashes: SmallVec<[u32; FETCHED_TOGETHER]> = group.iter().map(|head| head.hash).collect();
            store.db(group[0].db).warm(&hashes);
            for &Head { offset, db, .. } in group {
                let words = words.advance();
                if let Err(shortfall) = replayer.run(store, db, words) {
                    shortfalls.push((Logged { offset, db, words: words.into() }, shortfall));
                    if !allow_loss {
                        continue 'piles;
                    }
                }
            }
        }
    }
    shortfalls
}
