//! Keeping a save from replacing newer data with older.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, ThreadId};

use crate::disk::AtomicFile;
use crate::rdb::{WarningKind, Warnings};

/// Where a store or a snapshot stands among the states of one store.
#[derive(Debug, Default)]
pub(in crate::store) struct Lineage {
    shared: Arc<History>,
    /// For a snapshot, when it was taken.
    frozen: Option<Moment>,
}

#[derive(Debug, Default)]
struct History {
    moments: AtomicU64,
    /// The state that each file was last given, and the thread that saved it.
    saves: Mutex<HashMap<PathBuf, (Moment, ThreadId)>>,
}

#[derive(Clone, Copy, Debug)]
struct Moment {
    number: u64,
    changes: u64,
    thread: ThreadId,
}

impl Lineage {
    fn moment(&self, changes: u64) -> Moment {
        self.frozen.unwrap_or_else(|| Moment {
            number: self.shared.moments.fetch_add(1, Ordering::Relaxed),
            changes,
            thread: thread::current().id(),
        })
    }

    /// That of a snapshot of a state with this count of changes.
    pub(in crate::store) fn freeze(&self, changes: u64) -> Self {
        Self { shared: Arc::clone(&self.shared), frozen: Some(self.moment(changes)) }
    }

    /// Commits `file`, unless a later state of the same store has been saved there meanwhile.
    ///
    /// A thread that takes a snapshot, saves the store and then saves the snapshot means to go back.
    /// Anything else is a race between two saves.
    pub(super) fn commit(&self, file: AtomicFile, changes: u64) -> io::Result<()> {
        let Some(path) = file.destination()? else { return file.commit() };
        let ours = self.moment(changes);
        let this_thread = thread::current().id();
        let mut saves = self.shared.saves.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((saved, saver)) = saves.get(&path)
            && saved.number > ours.number
            && saved.changes != ours.changes
            && [*saver, ours.thread] != [this_thread; 2]
        {
            return Err(io::Error::new(
                io::ErrorKind::AlreadyExists,
                "a later state of the store has been saved to this file, so this snapshot does not replace it",
            ));
        }
        // With no snapshot about, no older state can come.
        if Arc::strong_count(&self.shared) == 1 {
            saves.clear();
        }
        // Noted first, since the file can be in place even if the commit fails.
        saves.insert(path, (ours, this_thread));
        file.commit()
    }
}

/// Refuses to replace a file of the log that the store was loaded from.
pub(super) fn refuse_own_log(log_files: &[PathBuf], path: &Path) -> io::Result<()> {
    if !log_files.is_empty() && path.canonicalize().is_ok_and(|path| log_files.contains(&path)) {
        let reason = "it is an append-only file or a part of one, and a save would destroy the log that the store was loaded from";
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    Ok(())
}

/// Refuses to replace an append-only file of which the store has read only the snapshot at its head.
pub(crate) fn refuse_unread_commands(load_warnings: &Warnings, path: &Path) -> io::Result<()> {
    let unread = load_warnings.iter().find(|warning| matches!(warning.kind, WarningKind::TrailingBytes(_)));
    let Some(snapshot_end) = unread.map(|warning| warning.offset).filter(|_| path.is_file()) else {
        return Ok(());
    };
    // The end mark, the checksum, and the byte that starts a command or an annotation.
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(snapshot_end.saturating_sub(9)))?;
    file.take(10).read_to_end(&mut bytes)?;
    match bytes[..] {
        [0xff, _, _, _, _, _, _, _, _, b'*' | b'#'] => Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "it is an append-only file, and a save would destroy the commands after its snapshot, which were not read",
        )),
        _ => Ok(()),
    }
}
