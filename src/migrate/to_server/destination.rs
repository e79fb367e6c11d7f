//! A server that is being written to, with all that outlasts one pass over the source.

use super::plan::Planner;
use super::watch::Watch;
use crate::dataset::SelectedRaw;
use crate::migrate::checkpoint::{Checkpoint, Temporary};
use crate::migrate::job::Job;
use crate::migrate::net::{Command, Remote, ReplyExt, Request};
use crate::migrate::{Error, Summary};
use crate::rdb::Key;

pub(super) struct Destination {
    pub remote: Remote,
    pub watch: Watch,
    pub planner: Planner,
    pub checkpoint: Option<Checkpoint>,
    pub summary: Summary,
    /// Whether it may have keys of ours already, from an earlier run or an earlier pass.
    pub has_our_keys: bool,
}

/// The memory that a key takes on its node.
pub(super) struct Need {
    node: usize,
    bytes: u64,
}

impl Destination {
    /// From the first refused loss on nothing is written, but reading goes on so as to name them all.
    #[inline]
    pub fn is_stopped_by_loss(&self, job: &Job<'_>) -> bool {
        self.planner.has_lost_data() && !job.options.allow_loss
    }

    /// Takes a key's memory from its node's credit. What that does not cover needs [room](Self::require_room).
    pub fn uncovered_need(
        &mut self,
        key: &Key<'_>,
        value: &SelectedRaw<'_>,
        payload_bytes: u64,
    ) -> Result<Option<Need>, Error> {
        // While it is read, a payload lies in the server's buffer and in its argument.
        let bytes = self.planner.memory(key, value)? + 2 * payload_bytes;
        let node = self.remote.router.topology.node_for(key.name);
        Ok((!self.watch.spend(node, bytes)).then_some(Need { node, bytes }))
    }

    /// Fails rather than have the destination evict keys. Nothing may be in flight.
    pub fn require_room(&mut self, Need { node, bytes }: Need) -> Result<(), Error> {
        self.watch.look(&mut self.remote)?;
        self.watch.require_room(&self.remote, node, bytes)?;
        self.watch.spend(node, bytes);
        Ok(())
    }

    /// Has a later run know under which name a large key may lie half built.
    pub fn note_temporary(&mut self, temporary: Option<Temporary>) -> Result<(), Error> {
        let Some(checkpoint) = &mut self.checkpoint else { return Ok(()) };
        checkpoint.state.temporary = temporary;
        if checkpoint.state.temporary.is_some() { checkpoint.save() } else { Ok(()) }
    }

    /// Removes the key that an earlier run left half built, and saves the checkpoint.
    pub fn remove_temporary(&mut self) -> Result<(), Error> {
        let Some(checkpoint) = &mut self.checkpoint else { return Ok(()) };
        if let Some(Temporary { db, name }) = checkpoint.state.temporary.take() {
            let unlink = Request::keyed(db, Command::new("UNLINK").arg(name));
            self.remote.router.call(unlink)?.accepted(self.remote.name())?;
        }
        checkpoint.save()
    }
}
