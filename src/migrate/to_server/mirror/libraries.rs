//! Keeping function libraries in step. No feed names them, so they are compared whole.

use std::collections::BTreeSet;

use super::Mirror;
use crate::migrate::Error;
use crate::migrate::net::{Command, Libraries, ReplyExt, Request};
use crate::migrate::to_server::functions::Functions;
use crate::migrate::view::place_fingerprint;
use crate::rdb::{LossKind, Losses, Metadata};

/// Libraries are known by their marks.
#[derive(Default)]
pub(super) struct LibraryState {
    /// The source's at the last comparison, if that still holds for the destination.
    pub of_source: Option<BTreeSet<u64>>,
    /// Those that we have loaded.
    pub loaded: BTreeSet<u64>,
    /// Those of the destination that have been sought in the history.
    seen: BTreeSet<u64>,
    pub losses: Losses,
}

/// The mark of a library that we have loaded. No key is in this database.
fn mark_of(code: &[u8]) -> u64 {
    place_fingerprint(u32::MAX, code) as u64
}

impl Mirror<'_> {
    /// Also looks for search indexes. Returns whether the source's libraries have changed since the last time.
    pub(super) fn compare_libraries(&mut self) -> Result<bool, Error> {
        let options = self.writer.job.options;
        let scanner = &mut *self.scanner;
        let mut losses = Losses::default();
        let libraries = scanner.functions(options.allow_loss, &mut losses)?;
        scanner.lose_indexes(Some(&mut self.writer.to.remote), &mut losses)?;
        let code = |library: &Metadata| {
            if let Metadata::Function(code) = library { Some(mark_of(code)) } else { None }
        };
        let marks: BTreeSet<_> = libraries.iter().filter_map(code).collect();
        // Libraries that the source will not list may still be there.
        if losses.get(LossKind::Functions).is_none() {
            self.remove_libraries_but(&marks)?;
        }

        let to = &mut *self.writer.to;
        let functions = Functions::plan(
            &libraries,
            &mut to.remote,
            &mut to.planner,
            options.on_conflict,
            &mut to.summary,
        )?;
        losses.append(to.planner.take_losses());
        self.libraries.losses = losses.refuse_unless(options.allow_loss)?;
        for code in functions.codes() {
            self.writer.history.add(mark_of(code));
            self.libraries.loaded.insert(mark_of(code));
        }
        self.writer.history.commit()?;
        functions.load(&mut self.writer.to.remote)?;
        Ok(self.libraries.of_source.replace(marks) != self.libraries.of_source)
    }

    /// Removes the libraries that we loaded and that are not among those `kept`.
    fn remove_libraries_but(&mut self, kept: &BTreeSet<u64>) -> Result<(), Error> {
        let remote = &mut self.writer.to.remote;
        let mut present = Vec::new();
        for node in remote.primaries() {
            match remote.libraries(node)? {
                Libraries::Listed(listed) => {
                    present.extend(listed.into_iter().map(|(name, code)| (node, name, mark_of(&code))));
                }
                Libraries::Refused(_) if self.libraries.loaded.is_subset(kept) => {}
                Libraries::Refused(refusal) => _ = refusal.accepted(remote.name())?,
            }
        }
        let unknown =
            present.iter().map(|(_, _, mark)| *mark).filter(|mark| self.libraries.seen.insert(*mark));
        self.libraries.loaded.extend(self.writer.history.known(unknown)?);
        present.retain(|(_, _, mark)| self.libraries.loaded.contains(mark) && !kept.contains(mark));
        let deletes = present
            .into_iter()
            .map(|(node, name, _)| Request::to_node(node, 0, Command::new("FUNCTION DELETE").arg(name)));
        for (request, reply) in remote.router.exchange(deletes)? {
            if !(request.resent && reply.error_has("not found")) {
                reply.accepted(&format!("{}: removing a function library", remote.name()))?;
            }
        }
        Ok(())
    }
}
