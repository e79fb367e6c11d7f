//! Running commits on a store.
//!
//! Most of the time goes to waiting for memory. So small commits are gathered into batches, and the
//! keys of a batch are fetched all at once before its commands run.

use std::collections::HashSet;

use super::commit::{CommandList, Commit, Logged};
use super::files::{Log, LogFile};
use super::origin::Origin;
use super::walk::Visitor;
use crate::command::{Replayer, Shortfall};
use crate::dict::Seed;
use crate::rdb::{Error, ErrorKind, LossKind, Reader, Target};
use crate::store::{LoadOptions, Store};

const BATCH_COMMANDS: usize = 32;
/// A larger commit is not worth copying.
const LARGEST_GATHERED: usize = 4 << 10;
/// How much of a command's name goes into a message.
const NAME_BYTES: usize = 32;

pub(super) struct Runner<'l> {
    options: &'l LoadOptions,
    /// What wrote the snapshot, once that is loaded.
    pub(super) snapshot_origin: Option<Target>,
    has_seed: bool,
    batch_bytes: Vec<u8>,
    batch: CommandList,
    target: Applier<'l>,
}

/// The store, and the run of commits that is being applied to it.
struct Applier<'l> {
    store: Store,
    replayer: Replayer,
    origin: Origin,
    allow_loss: bool,
    file: &'l LogFile,
    is_ours: bool,
    has_time: bool,
    /// The streams whose idempotency records have been counted as lost.
    counted_streams: HashSet<(u32, Vec<u8>)>,
}

impl<'l> Runner<'l> {
    /// The log has at least one file.
    pub(super) fn new(log: &'l Log, options: &'l LoadOptions) -> Self {
        let target = Applier {
            store: options.empty_store(),
            replayer: Replayer::new(),
            origin: Origin::of(log),
            allow_loss: options.replay.allow_loss,
            file: &log.files[0],
            is_ours: false,
            has_time: false,
            counted_streams: HashSet::new(),
        };
        Self {
            options,
            snapshot_origin: None,
            has_seed: false,
            batch_bytes: Vec::new(),
            batch: CommandList::default(),
            target,
        }
    }

    fn start_with(&mut self, mut store: Store) {
        self.options.set_clock_of(&mut store);
        store.set_expiring(false);
        self.has_seed = true;
        self.target.store = store;
        self.target.tell_origin();
    }

    /// Runs the commands that are waiting.
    pub(super) fn flush(&mut self) -> Result<(), Error> {
        let outcome = self.target.apply(&self.batch, &self.batch_bytes);
        self.batch.clear();
        self.batch_bytes.clear();
        outcome
    }

    /// The store, in which nothing expires yet.
    pub(super) fn finish(mut self) -> Result<Store, Error> {
        self.flush()?;
        let Applier { mut store, origin, .. } = self.target;
        if let Some(format) = origin.oldest_format() {
            store.raise_format(format);
        }
        Ok(store)
    }
}

impl<'l> Visitor<'l> for Runner<'l> {
    fn snapshot(&mut self, snapshot: Reader<'static>) -> Result<Option<u64>, Error> {
        self.snapshot_origin = Some(snapshot.origin());
        self.target.origin.note_snapshot(snapshot.origin());
        let mut store = self.options.for_base().load(snapshot)?;
        let end = store.take_unread_tail();
        self.start_with(store);
        Ok(end)
    }

    #[inline]
    fn commit(&mut self, file: &'l LogFile, commit: &Commit<'_>) -> Result<(), Error> {
        if !self.has_seed {
            self.start_with(Store::with_seed(seed_of(commit)));
        }
        let is_large = commit.bytes.len() > LARGEST_GATHERED;
        if is_large || !self.target.goes_on_with(file, commit) {
            self.flush()?;
            self.target.begin_run(file, commit);
        }
        if is_large {
            return self.target.apply(commit.list, commit.bytes);
        }
        self.batch.append(commit.list, self.batch_bytes.len());
        self.batch_bytes.extend_from_slice(commit.bytes);
        if self.batch.commands.len() >= BATCH_COMMANDS { self.flush() } else { Ok(()) }
    }
}

/// The seed of a log with no snapshot comes from its first commit, so it stays as the log grows.
/// Cursors depend on it.
#[cold]
fn seed_of(first: &Commit<'_>) -> Seed {
    Seed::from_bytes(siphasher::sip128::SipHasher13::new().hash(first.bytes).as_bytes())
}

impl<'l> Applier<'l> {
    #[inline]
    fn goes_on_with(&self, file: &LogFile, commit: &Commit<'_>) -> bool {
        std::ptr::eq(self.file, file)
            && self.is_ours == commit.is_ours
            && self.has_time == commit.time.is_some()
    }

    fn begin_run(&mut self, file: &'l LogFile, commit: &Commit<'_>) {
        self.file = file;
        self.is_ours = commit.is_ours;
        self.has_time = commit.time.is_some();
        if self.has_time {
            self.origin.note_timestamp();
        }
        self.tell_origin();
    }

    fn tell_origin(&mut self) {
        self.replayer.set_origin(self.origin.server().filter(|_| !self.is_ours));
    }

    fn apply(&mut self, list: &CommandList, bytes: &[u8]) -> Result<(), Error> {
        for batch in list.commands.chunks(2 * BATCH_COMMANDS) {
            for in_one_db in batch.chunk_by(|one, next| one.db == next.db).filter(|run| run.len() > 1) {
                let keys = in_one_db.iter().filter_map(|found| list.first_argument(found, bytes));
                self.store.db(in_one_db[0].db).warm(keys);
            }
            for found in batch {
                let command = list.logged(found, bytes);
                if self.origin.note_command(&command.words) {
                    self.tell_origin();
                }
                if let Err(shortfall) = self.replayer.run(&mut self.store, command.db, &command.words) {
                    self.fall_short(&command, shortfall)?;
                }
            }
        }
        Ok(())
    }

    #[cold]
    fn fall_short(&mut self, command: &Logged<'_>, shortfall: Shortfall) -> Result<(), Error> {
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
                return Err(error.at(command.offset).in_file(&self.file.path));
            }
            Shortfall::Skipped(_) => {
                let example = format!("{name} at {}:{}", self.file.name(), command.offset);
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
