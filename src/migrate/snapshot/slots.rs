//! Making sure that each key of a cluster is in the snapshot of exactly one shard.
//!
//! The shards fork at different moments. A key that moves between two of them may be in both
//! snapshots or in neither, and nothing in the files shows the latter.

use crate::SLOT_COUNT;
use crate::migrate::net::{Layout, Remote, Shard};
use crate::migrate::{Error, ErrorKind};

fn unstable(remote: &Remote, cause: &str) -> Error {
    Error::new(ErrorKind::Unstable, format!("{}: {cause}", remote.name()))
}

/// Fails unless each slot is wholly with one shard.
pub(super) fn refuse_unsettled(remote: &Remote, layout: &Layout) -> Result<(), Error> {
    let is_disputed = |slot: &u16| layout.shards.iter().filter(|shard| shard.has_slot(*slot)).count() > 1;
    let Some(slot) = layout.moving.first().copied().or_else(|| (0..SLOT_COUNT).find(is_disputed)) else {
        return Ok(());
    };
    let cause = format!(
        "slot {slot} is being moved, so snapshots of the shards could miss its keys; \
         finish or undo the move, and try again"
    );
    Err(unstable(remote, &cause))
}

/// Fails unless the same processes have held the same slots all along.
pub(super) fn refuse_changes(remote: &Remote, before: &Layout, after: &Layout) -> Result<(), Error> {
    // Keys can also go to another node and back, in a move that is given up.
    let arrivals = |shard: &Shard| shard.status.get("cmdstat_restore-asking").map(str::to_owned);
    let has_imported = !before.shards.iter().map(arrivals).eq(after.shards.iter().map(arrivals));
    if before.is_same_as(after) && !has_imported {
        return Ok(());
    }
    let is_kept =
        |earlier: &Shard| after.successor_of(earlier).is_some_and(|later| later.holder() == earlier.holder());
    let event = if before.shards.iter().all(is_kept) {
        "slots moved"
    } else {
        "a node restarted, failed over or gave up its slots"
    };
    let cause = format!("{event} while the snapshot was taken, so it may lack keys; try again");
    Err(unstable(remote, &cause))
}
