//! Running commits on a store.
//!
//! The calling thread reads and checks them, and gathers their commands into batches. Others
//! apply those meanwhile, one after another. The batches do not depend on the number of threads.

use std::sync::{Mutex, MutexGuard, PoisonError};

use smallvec::SmallVec;

use super::applier::{Applier, Provenance};
use super::batch::Batch;
use super::commit::{Commit, Logged};
use super::files::{Log, LogFile};
use super::origin::Origin;
use super::walk::Visitor;
use crate::dict::Seed;
use crate::parallel::{Pipeline, with_one_worker};
use crate::rdb::{Error, Reader, Target};
use crate::store::{LoadOptions, Store};

/// The size of a batch on a small store, and of one that has to stay in order.
const SMALL_BATCH: usize = if cfg!(test) { 2 << 10 } else { 256 << 10 };
const LARGEST_BATCH: usize = 8 << 20;
/// What a key of a snapshot is taken to weigh.
const KEY_BYTES: usize = 64;
/// A larger commit is applied where it lies, so that no huge value is held twice.
const LARGEST_GATHERED: usize = 2 << 20;

pub(super) struct Runner<'r, 'scope, 'env, 'l> {
    options: &'l LoadOptions,
    origin: Origin,
    snapshot_origin: Option<Target>,
    /// That of the store, once there is one.
    seed: Option<Seed>,
    batch: Batch,
    /// That of the batch, unless it is empty.
    provenance: Option<Provenance<'l>>,
    /// How much has gone into the store, in a snapshot and in batches.
    applied_bytes: usize,
    applier: &'r Mutex<Applier>,
    /// It gives each batch back, to be filled again.
    pipeline: &'r mut Pipeline<'scope, 'env, (Provenance<'l>, Batch), Result<Batch, Error>>,
}

pub(super) struct Ran {
    /// Nothing in it expires yet.
    pub(super) store: Store,
    /// What wrote the snapshot, if there is one.
    pub(super) snapshot_origin: Option<Target>,
}

fn locked(applier: &Mutex<Applier>) -> MutexGuard<'_, Applier> {
    applier.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs all that `read` shows to its runner. Also returns the result of `read`.
pub(super) fn run<'l, T>(
    log: &'l Log,
    options: &'l LoadOptions,
    read: impl FnOnce(&mut Runner<'_, '_, '_, 'l>) -> Result<T, Error>,
) -> Result<(Ran, T), Error> {
    let applier = Mutex::new(Applier::new(options));
    let apply = |(from, batch): (Provenance<'l>, Batch)| locked(&applier).apply(from, &batch).map(|()| batch);
    with_one_worker(options.threads, apply, |pipeline| {
        let mut runner = Runner {
            options,
            origin: Origin::of(log),
            snapshot_origin: None,
            seed: None,
            batch: Batch::default(),
            provenance: None,
            applied_bytes: 0,
            applier: &applier,
            pipeline,
        };
        let outcome = read(&mut runner);
        // The commands that are waiting come before whatever has stopped the reading.
        runner.catch_up()?;
        Ok((runner.finish(), outcome?))
    })
}

impl<'l> Runner<'_, '_, '_, 'l> {
    #[cold]
    fn start_with(&mut self, mut store: Store) -> Seed {
        self.options.set_clock_of(&mut store);
        store.set_expiring(false);
        let seed = *self.seed.insert(store.seed());
        locked(self.applier).store = store;
        seed
    }

    fn finish(self) -> Ran {
        let mut store = std::mem::take(&mut locked(self.applier).store);
        if let Some(format) = self.origin.oldest_format() {
            store.raise_format(format);
        }
        Ran { store, snapshot_origin: self.snapshot_origin }
    }

    /// The larger the store, the more commands it takes until some meet in one part of it.
    #[inline]
    fn takes_more(&self, from: Provenance<'l>) -> bool {
        let (all, in_order) = self.batch.bytes();
        self.provenance.is_some_and(|own| std::ptr::eq(own.file, from.file) && own.server == from.server)
            && all < (self.applied_bytes / 8).clamp(SMALL_BATCH, LARGEST_BATCH)
            && in_order < SMALL_BATCH
    }

    /// Sends off the commands that are waiting.
    fn submit(&mut self) -> Result<(), Error> {
        let Some(from) = self.provenance.take() else { return Ok(()) };
        self.applied_bytes = self.applied_bytes.saturating_add(self.batch.bytes().0);
        let oldest = self.pipeline.submit((from, std::mem::take(&mut self.batch)));
        oldest.map_or(Ok(()), |applied| self.take_back(applied))
    }

    /// Returns once every command so far has run.
    fn catch_up(&mut self) -> Result<(), Error> {
        self.submit()?;
        while let Some(applied) = self.pipeline.next_result() {
            self.take_back(applied)?;
        }
        Ok(())
    }

    fn take_back(&mut self, applied: Result<Batch, Error>) -> Result<(), Error> {
        // The errors of later batches must not be taken for the first.
        self.batch = applied.inspect_err(|_| while self.pipeline.next_result().is_some() {})?;
        self.batch.clear();
        Ok(())
    }
}

impl<'l> Visitor<'l> for Runner<'_, '_, '_, 'l> {
    fn snapshot(&mut self, snapshot: Reader<'static>) -> Result<Option<u64>, Error> {
        self.snapshot_origin = Some(snapshot.origin());
        self.origin.note_snapshot(snapshot.origin());
        let mut store = self.options.for_base().load(snapshot)?;
        let end = store.take_unread_tail();
        self.applied_bytes =
            store.databases().map(|(_, db)| db.stored_len()).sum::<usize>().saturating_mul(KEY_BYTES);
        self.start_with(store);
        Ok(end)
    }

    #[inline]
    fn commit(&mut self, file: &'l LogFile, commit: &Commit<'_>) -> Result<(), Error> {
        let seed = self.seed.unwrap_or_else(|| self.start_with(Store::with_seed(seed_of(commit))));
        if commit.time.is_some() {
            self.origin.note_timestamp();
        }
        let mut words = SmallVec::<[&[u8]; 8]>::new();
        for found in &commit.list.commands {
            words.clear();
            words.extend(commit.list.words_of(found, commit.bytes));
            self.origin.note_command(&words);
            let from = Provenance { file, server: self.origin.server().filter(|_| !commit.is_ours) };
            if commit.bytes.len() > LARGEST_GATHERED {
                self.catch_up()?;
                locked(self.applier)
                    .apply_one(from, &Logged { offset: found.offset, db: found.db, words: words.clone() })?;
                continue;
            }
            if !self.takes_more(from) {
                self.submit()?;
                self.provenance = Some(from);
            }
            self.batch.push(found.offset, found.db, &words, &seed);
        }
        Ok(())
    }
}

/// The seed of a log with no snapshot comes from its first commit, so it stays as the log grows.
/// Cursors depend on it.
#[cold]
fn seed_of(first: &Commit<'_>) -> Seed {
    Seed::from_bytes(siphasher::sip128::SipHasher13::new().hash(first.bytes).as_bytes())
}
