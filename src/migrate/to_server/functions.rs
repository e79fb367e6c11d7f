//! Function libraries, which every primary needs a copy of.

use std::collections::BTreeSet;

use super::plan::Planner;
use super::probe;
use crate::dataset::{OnConflict, modules};
use crate::migrate::net::{Command, Libraries, Remote, ReplyExt, Request, unexpected};
use crate::migrate::{Error, Summary};
use crate::rdb::{LossKind, Metadata};
use crate::text::Quoted;

/// The commands that load the libraries which the destination lacks, each with its node.
pub(super) struct Functions(Vec<(usize, Command)>);

impl Functions {
    /// Also counts as lost the records that no command can deliver.
    pub fn plan(
        metadata: &[Metadata],
        remote: &mut Remote,
        planner: &mut Planner,
        on_conflict: OnConflict,
        summary: &mut Summary,
    ) -> Result<Self, Error> {
        let mut libraries = Vec::new();
        for record in metadata {
            match record {
                Metadata::Function(code) => {
                    libraries.push((record.function_name().unwrap_or_default(), code))
                }
                Metadata::ModuleAux { id, data, .. } if !modules::is_empty_state(*id, data) => {
                    planner.lose(LossKind::ModuleState, id.to_string().as_bytes());
                }
                _ => {}
            }
        }
        let mut has_functions = planner.view().holds(LossKind::Functions);
        let mut present = Vec::new();
        for node in if has_functions && !libraries.is_empty() { remote.primaries() } else { Vec::new() } {
            match remote.libraries(node)? {
                Libraries::Listed(loaded) => present.push((node, loaded)),
                Libraries::Refused(refusal) => {
                    if let Some(error) =
                        refusal.fatal(&format!("{}: listing function libraries", remote.name()))
                    {
                        return Err(error);
                    }
                    has_functions = false;
                }
            }
        }
        summary.functions = 0;
        let mut loads = Vec::new();
        for (name, code) in libraries {
            if !has_functions {
                planner.lose(LossKind::Functions, name);
                continue;
            }
            if present.iter().any(|(_, loaded)| loaded.get(name).is_some_and(|other| other != code)) {
                let clash = format!("{} has another function library called {}", remote.name(), Quoted(name));
                match on_conflict {
                    OnConflict::Replace => {}
                    OnConflict::Skip => {
                        summary.note(clash + ", which was kept");
                        continue;
                    }
                    OnConflict::Fail => return Err(Error::conflict(clash)),
                }
            }
            let lacking = present.iter().filter(|(_, loaded)| loaded.get(name) != Some(code));
            loads.extend(lacking.map(|(node, _)| (*node, Command::new("FUNCTION LOAD REPLACE").arg(code))));
            summary.functions += 1;
        }
        Ok(Self(loads))
    }

    /// The code of each library that would be loaded, once for each node that lacks it.
    pub fn codes(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter_map(|(_, load)| load.words().last())
    }

    /// Fails as [`load`](Self::load) would for lack of a right, and writes nothing.
    pub fn probe(&self, remote: &mut Remote) -> Result<(), Error> {
        for node in BTreeSet::from_iter(self.0.iter().map(|(node, _)| *node)) {
            probe::check_function_load(remote, node)?;
        }
        Ok(())
    }

    pub fn load(self, remote: &mut Remote) -> Result<(), Error> {
        let loads = self.0.into_iter().map(|(node, load)| Request::to_node(node, 0, load));
        let replies = remote.router.exchange(loads)?;
        let place = format!("{}: loading a function library", remote.name());
        for (_, reply) in replies {
            // The reply is the library's name.
            reply.accepted(&place)?.bytes().ok_or_else(|| unexpected(remote.name(), "FUNCTION LOAD"))?;
        }
        Ok(())
    }
}
