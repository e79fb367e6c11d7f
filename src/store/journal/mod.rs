//! What a write has done so far: how to undo it, and the commands that do it again.
//!
//! A plain store has no journal and pays nothing. One that is given a journal lends it to the
//! database that is being written, since a [`Db`] cannot reach its store. That also tells when a
//! caller has moved the store or a database away, out of the journal's sight: it does not come back.

mod effect;
mod redo;
mod undo;

use std::sync::atomic::{AtomicU64, Ordering};

pub(super) use effect::Effect;
pub(crate) use redo::{Commands, Redo};
pub(crate) use undo::Mark;
pub(super) use undo::{Undo, UndoLog};

use super::{Db, Store};

#[derive(Debug)]
pub(crate) struct Journal {
    id: JournalId,
    /// The database that it is lent to.
    pub(super) db: u32,
    pub(super) undo: UndoLog,
    /// `None` for a store that keeps no log and has no target to keep to.
    pub(crate) redo: Option<Redo>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct JournalId(u64);

impl Journal {
    pub(crate) fn new(redo: Option<Redo>) -> Box<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = JournalId(NEXT_ID.fetch_add(1, Ordering::Relaxed));
        Box::new(Self { id, db: 0, undo: UndoLog::default(), redo })
    }

    #[inline]
    pub(super) fn record(&mut self, db: u32, key: &[u8], effect: Effect<'_>) {
        if let Some(redo) = self.redo.as_mut().filter(|redo| redo.is_kept || effect.may_not_fit()) {
            effect.write(redo, db, key);
        }
    }

    /// Starts on a write, for a log that has selected `db`. Earlier writes can still be undone.
    #[inline]
    pub(crate) fn begin(&mut self, db: u32) -> Mark {
        if let Some(redo) = &mut self.redo {
            redo.begin(db);
        }
        self.undo.mark()
    }

    #[inline]
    pub(crate) fn has_changes_since(&self, mark: Mark) -> bool {
        self.undo.has_changes_since(mark)
    }

    /// Undoes what came after `mark`, on the store that the journal was [taken back](Store::take_journal) from.
    pub(crate) fn roll_back(&mut self, store: &mut Store, mark: Mark) {
        self.undo.roll_back(store, mark);
    }

    pub(crate) fn roll_back_all(&mut self, store: &mut Store) {
        self.roll_back(store, Mark::default());
    }

    /// Lets all writes stand.
    #[inline]
    pub(crate) fn clear(&mut self) {
        self.undo.clear();
    }
}

/// Where a store's journal is.
#[derive(Debug, Default)]
pub(super) enum Custody {
    /// It has none, or has lost it.
    #[default]
    None,
    Kept(Box<Journal>),
    Lent {
        db: u32,
        id: JournalId,
    },
}

impl Store {
    /// Has every change noted in `journal` until it is [taken back](Self::take_journal).
    pub(crate) fn give_journal(&mut self, journal: Box<Journal>) -> JournalId {
        let id = journal.id;
        self.journal = Custody::Kept(journal);
        id
    }

    /// `None` if the store or one of its databases has been replaced since it got that journal.
    pub(crate) fn take_journal(&mut self, id: JournalId) -> Option<Box<Journal>> {
        self.recall_journal().filter(|journal| journal.id == id)
    }

    fn recall_journal(&mut self) -> Option<Box<Journal>> {
        match std::mem::take(&mut self.journal) {
            Custody::None => None,
            Custody::Kept(journal) => Some(journal),
            Custody::Lent { db, id } => {
                self.databases.get_mut(&db)?.journal.take_if(|journal| journal.id == id)
            }
        }
    }

    /// The journal, for a change to the store as a whole.
    pub(super) fn journal(&mut self) -> Option<&mut Journal> {
        self.journal = Custody::Kept(self.recall_journal()?);
        match &mut self.journal {
            Custody::Kept(journal) => Some(journal),
            _ => None,
        }
    }

    /// Database `index`, with the journal in it.
    pub(super) fn lend_journal(&mut self, index: u32) -> &mut Db {
        if matches!(self.journal, Custody::Lent { db, .. } if db == index) {
            return self.databases.entry(index).or_insert_with(|| self.blank.blank_like());
        }
        let journal = self.recall_journal();
        let db = self.databases.entry(index).or_insert_with(|| self.blank.blank_like());
        if let Some(mut journal) = journal {
            self.journal = Custody::Lent { db: index, id: journal.id };
            journal.db = index;
            journal.undo.push(index, Undo::Changes(db.changes));
            db.journal = Some(journal);
        }
        db
    }
}
