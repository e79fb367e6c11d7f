//! The end of the log, where commits are appended. Only the holder of the store's lock touches it.

use std::io;
use std::sync::Arc;

use super::{Syncer, Ticket};
use crate::disk::GrowingFile;
use crate::log::{CommitBody, CommitPlace, frame};
use crate::store::{Commands, Result};
use crate::time::Timestamp;

pub(in crate::persistent) struct LogEnd {
    file: Arc<dyn GrowingFile>,
    /// The ticket of the start of the file.
    first: u64,
    len: u64,
    /// Whether the last commit says that all before it is synced, and holds nothing itself.
    is_sealed: bool,
    /// Commits that are not yet in the file.
    queued: Vec<u8>,
    /// What a reader knows at the end of the file, and after what is queued.
    context: Context,
    queued_context: Context,
}

#[derive(Clone, Copy, Default)]
struct Context {
    db: u32,
    second: Option<i64>,
}

/// A commit with nothing in it, at `offset` in a file that is synced up to there.
pub(super) fn seal_at(offset: u64) -> Vec<u8> {
    let mut seal = Vec::new();
    frame(&mut seal, CommitPlace { offset, synced: offset }, CommitBody::default());
    seal
}

impl LogEnd {
    /// The end of a file that is synced and sealed, and has `db` selected.
    pub(super) fn new(file: Arc<dyn GrowingFile>, first: Ticket, len: u64, db: u32) -> Self {
        let context = Context { db, second: None };
        Self {
            file,
            first: first.0,
            len,
            is_sealed: true,
            queued: Vec::new(),
            context,
            queued_context: context,
        }
    }

    pub(super) fn file(&self) -> &Arc<dyn GrowingFile> {
        &self.file
    }

    pub(in crate::persistent) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn ticket(&self) -> Ticket {
        Ticket(self.first + self.len)
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.is_sealed
    }

    /// The database that the next commit starts in.
    #[inline]
    pub(in crate::persistent) fn db(&self) -> u32 {
        self.queued_context.db
    }

    #[inline]
    pub(in crate::persistent) fn queue(&mut self, commands: Commands<'_>, now: Timestamp, syncer: &Syncer) {
        if commands.count == 0 {
            return;
        }
        let second = Some(now.as_millis().max(0) / 1000);
        let place = CommitPlace {
            offset: self.len + self.queued.len() as u64,
            synced: syncer.synced().0 - self.first,
        };
        let stamp = second.filter(|_| second != self.queued_context.second);
        frame(
            &mut self.queued,
            place,
            CommitBody { second: stamp, commands: commands.bytes, count: commands.count },
        );
        self.queued_context = Context { db: commands.db, second };
    }

    /// Appends what is queued, and returns whether there was anything.
    #[inline]
    pub(in crate::persistent) fn flush(&mut self, syncer: &Syncer) -> Result<bool> {
        if self.queued.is_empty() {
            return Ok(false);
        }
        if let Err(error) = self.file.append(&self.queued) {
            // Some of the commits may be whole, and their writers are about to hear that they failed.
            self.file.truncate(self.len).ok();
            return Err(syncer.fail(io::Error::new(error.kind(), format!("writing the log: {error}"))));
        }
        self.len += self.queued.len() as u64;
        self.context = self.queued_context;
        self.is_sealed = false;
        self.discard_queued();
        syncer.note_written(self.ticket());
        Ok(true)
    }

    #[inline]
    pub(in crate::persistent) fn discard_queued(&mut self) {
        self.queued.clear();
        self.queued.shrink_to(1 << 20);
        self.queued_context = self.context;
    }

    /// Does nothing unless all is synced.
    pub(super) fn seal(&mut self, syncer: &Syncer) -> Result<()> {
        syncer.check()?;
        if !self.is_sealed && syncer.synced() >= self.ticket() {
            self.queued = seal_at(self.len);
            let flushed = self.flush(syncer);
            self.discard_queued();
            self.is_sealed = flushed?;
        }
        Ok(())
    }
}
