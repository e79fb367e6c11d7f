//! Function libraries, which every primary needs a copy of.

use super::plan::Planner;
use crate::dataset::OnConflict;
use crate::migrate::net::{Command, Remote, ReplyExt, Request};
use crate::migrate::{Error, Summary};
use crate::rdb::{LossKind, Metadata};
use crate::text::Quoted;

/// The commands that load the libraries which the destination lacks.
pub(super) struct Functions(Vec<Request>);

impl Functions {
    /// Also counts as lost the records that no command can deliver.
    pub fn plan(
        metadata: Vec<Metadata>,
        remote: &mut Remote,
        planner: &mut Planner,
        on_conflict: OnConflict,
        summary: &mut Summary,
    ) -> Result<Self, Error> {
        let mut libraries = Vec::new();
        for record in &metadata {
            let name = record.function_name().unwrap_or_default();
            match record {
                Metadata::Function(code) if planner.view().holds(LossKind::Functions) => {
                    libraries.push((name, code))
                }
                Metadata::Function(_) => planner.lose(LossKind::Functions, name),
                Metadata::ModuleAux { id, .. } => {
                    planner.lose(LossKind::ModuleState, id.to_string().as_bytes())
                }
                _ => {}
            }
        }
        let nodes = if libraries.is_empty() { Vec::new() } else { remote.router.primaries() };
        let present: Vec<_> = nodes.iter().map(|node| remote.functions(*node)).collect::<Result<_, _>>()?;
        let mut loads = Vec::new();
        for (name, code) in libraries {
            if present.iter().any(|loaded| loaded.get(name).is_some_and(|other| other != code)) {
                let clash = format!("{} has another function library called {}", remote.name(), Quoted(name));
                match on_conflict {
                    OnConflict::Replace => {}
                    OnConflict::Skip => {
                        summary.notices.push(clash + ", which was kept");
                        continue;
                    }
                    OnConflict::Fail => return Err(Error::conflict(clash)),
                }
            }
            let lacking = nodes.iter().zip(&present).filter(|(_, loaded)| loaded.get(name) != Some(code));
            let load = Command::new("FUNCTION LOAD REPLACE").arg(code);
            loads.extend(lacking.map(|(node, _)| Request::to_node(*node, 0, load.clone())));
            summary.functions += 1;
        }
        Ok(Self(loads))
    }

    pub fn load(self, remote: &mut Remote) -> Result<(), Error> {
        let replies = remote.router.exchange(self.0)?;
        let place = format!("{}: loading a function library", remote.name());
        for (_, reply) in replies {
            reply.accepted(&place)?;
        }
        Ok(())
    }
}
