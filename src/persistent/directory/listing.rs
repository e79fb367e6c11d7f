//! Making the files of a log, and changing which of them count.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use super::end::seal_at;
use crate::disk::{Directory, GrowingFile};
use crate::log::{Listed, Log, Manifest, Replayed, Role, replay};
use crate::progress::Monitor;
use crate::rdb::{self, ErrorKind};
use crate::store::{FileContents, LoadOptions, Saved};

/// A directory, and the name that its log's files start with.
#[derive(Debug)]
pub(super) struct Listing {
    pub(super) directory: Arc<dyn Directory>,
    pub(super) prefix: String,
}

/// An increment with nothing in it but a seal, which tells a reader whose file it is.
pub(super) struct NewIncrement {
    pub(super) listed: Listed,
    pub(super) file: Arc<dyn GrowingFile>,
    pub(super) len: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    Intact,
    /// A file is missing, or the base has another size.
    Incomplete,
    /// The manifest lists other files, which may hold somebody's data.
    Superseded,
}

impl Listing {
    /// What servers use unless configured otherwise.
    pub(super) const DEFAULT_PREFIX: &str = "appendonly.aof";

    pub(super) fn manifest_name(&self) -> String {
        format!("{}.manifest", self.prefix)
    }

    fn staged_manifest_name(&self) -> String {
        format!("temp-{}.manifest", self.prefix)
    }

    fn staged_base_name(&self) -> String {
        format!("temp-{}.base", self.prefix)
    }

    pub(super) fn path_of(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Names the file in an error.
    pub(super) fn about<T>(&self, name: &str, work: impl FnOnce() -> io::Result<T>) -> Result<T, rdb::Error> {
        work().map_err(|error| rdb::Error::from(error).in_file(self.path_of(name)))
    }

    pub(super) fn create(&self, name: &str) -> io::Result<Arc<dyn GrowingFile>> {
        self.directory.create(name, &self.manifest_name())
    }

    pub(super) fn replay(&self, options: &LoadOptions) -> Result<(Replayed, Log, Manifest), rdb::Error> {
        let (log, manifest) = Log::listed_in(&*self.directory, &self.manifest_name())?;
        Ok((replay(&log, options)?, log, manifest))
    }

    /// What another program has done to the files of `manifest`. What cannot be looked at counts as intact.
    pub(super) fn inspect(&self, manifest: &Manifest, base_bytes: u64) -> Condition {
        let is_missing = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
        let text =
            self.directory.read(&self.manifest_name()).and_then(|file| file.read_at(0, Manifest::MAX_BYTES));
        let is_ours =
            |text: &[u8]| Manifest::parse(text).is_ok_and(|found| found.parts().eq(manifest.parts()));
        let is_lost = |listed: &Listed| match self.directory.read(&listed.name) {
            Ok(file) => listed.role == Role::Base && file.len() != base_bytes,
            Err(error) => is_missing(&error),
        };
        match text {
            Ok(text) if !is_ours(&text) => Condition::Superseded,
            Err(error) if is_missing(&error) => Condition::Incomplete,
            _ if manifest.parts().any(is_lost) => Condition::Incomplete,
            _ => Condition::Intact,
        }
    }

    /// Whether a file that no manifest lists has nothing in it that anyone could miss.
    pub(super) fn is_blank(&self, name: &str) -> bool {
        match self.directory.read(name) {
            Ok(content) => content.len() <= seal_at(0).len() as u64,
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        }
    }

    /// The name and number for the next file with this role.
    fn next(
        &self,
        manifest: &Manifest,
        role: Role,
        is_free: impl Fn(&str) -> bool,
    ) -> Result<Listed, rdb::Error> {
        let last = manifest.with_role(role).next_back().map_or(0, |listed| listed.sequence);
        let ending = if role == Role::Base { "base.rdb" } else { "incr.aof" };
        let numbered = (1..=1000).filter_map(|step| last.checked_add(step));
        let mut candidates = numbered.map(|sequence| Listed {
            name: format!("{}.{sequence}.{ending}", self.prefix),
            sequence,
            role,
        });
        let found = candidates
            .find(|new| manifest.0.iter().all(|listed| listed.name != new.name) && is_free(&new.name));
        found.ok_or_else(|| {
            rdb::Error::from(ErrorKind::Corrupt("no name is free for the log's next file"))
                .in_file(self.directory.path())
        })
    }

    pub(super) fn create_increment(&self, manifest: &Manifest) -> Result<NewIncrement, rdb::Error> {
        let listed = self.next(manifest, Role::Increment, |name| self.is_blank(name))?;
        let seal = seal_at(0);
        let file = self.about(&listed.name, || {
            let file = self.create(&listed.name)?;
            file.append(&seal)?;
            file.sync()?;
            Ok(file)
        })?;
        Ok(NewIncrement { listed, file, len: seal.len() as u64 })
    }

    pub(super) fn write_base(
        &self,
        manifest: &Manifest,
        contents: FileContents,
    ) -> Result<(Listed, Saved), rdb::Error> {
        let listed = self.next(manifest, Role::Base, |_| true)?;
        let staged = self.staged_base_name();
        let write = || {
            let mut sink = PacedWriter { file: self.create(&staged)?, unsynced: 0 };
            let saved = contents.write(&mut sink, &Monitor::default())?;
            sink.file.sync()?;
            self.directory.rename(&staged, &listed.name)?;
            Ok(saved)
        };
        let saved = write().map_err(|error: rdb::Error| {
            // On a full disk, the log needs the room.
            self.directory.remove(&staged).ok();
            error.in_file(self.path_of(&listed.name))
        })?;
        Ok((listed, saved))
    }

    /// Does all of replacing the manifest that can come before the moment when it counts.
    pub(super) fn stage(&self, manifest: &Manifest) -> Result<(), rdb::Error> {
        self.about(&self.manifest_name(), || {
            let file = self.create(&self.staged_manifest_name())?;
            file.append(manifest.to_text().as_bytes())?;
            file.sync()?;
            // The names of the files that it lists must last before its own does.
            self.directory.sync()
        })
    }

    /// Puts the staged manifest in place. After an error, a crash may leave either.
    pub(super) fn publish(&self) -> io::Result<()> {
        self.directory.rename(&self.staged_manifest_name(), &self.manifest_name())?;
        self.directory.sync()
    }

    /// Removes what a rewrite has replaced or left unfinished. What stays is tried again at the next opening.
    pub(super) fn tidy(&self, manifest: &Manifest) {
        for listed in manifest.with_role(Role::History) {
            self.directory.remove_gently(&listed.name).ok();
        }
        for name in [self.staged_base_name(), self.staged_manifest_name()] {
            self.directory.remove(&name).ok();
        }
    }
}

/// Keeps the disk close behind. On most file systems the log's sync waits for whatever else is being
/// written back, so a base that went out all at once would stall every writer.
struct PacedWriter {
    file: Arc<dyn GrowingFile>,
    unsynced: usize,
}

impl Write for PacedWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        const PACE: usize = 512 << 10;
        let piece = &bytes[..bytes.len().min(PACE - self.unsynced)];
        self.file.append(piece)?;
        self.unsynced = (self.unsynced + piece.len()) % PACE;
        if self.unsynced == 0 {
            self.file.write_back()?;
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
