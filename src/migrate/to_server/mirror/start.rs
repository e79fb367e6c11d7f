//! What is settled before anything is written.

use std::time::Instant;

use crate::migrate::Error;
use crate::migrate::checkpoint::Checkpoint;
use crate::migrate::job::Job;
use crate::migrate::net::{FeedKind, Remote, Status};
use crate::migrate::read::{Scanner, WITHOUT_CHECKPOINT};
use crate::migrate::to_server::watch::Watch;

/// By default a server cuts a subscriber off once it has buffered this much for it.
const FEED_BUFFER: u64 = 32 << 20;

/// Fails on a source that cannot be followed to the end.
pub(in crate::migrate::to_server) fn check_source(job: &Job<'_>, scanner: &mut Scanner) -> Result<(), Error> {
    scanner.look_again(job, Instant::now(), true)?;
    for node in Vec::from_iter(scanner.layout.shards.iter().map(|shard| shard.node)) {
        match scanner.remote.open_feed(node)?.kind {
            FeedKind::Tracking => {}
            FeedKind::Events => {
                scanner.note("the source refuses client tracking, so its keyspace events are used")
            }
            FeedKind::UnconfirmedEvents => scanner.note(
                "the source refuses client tracking and does not say whether its keyspace events are on, \
                 so finishing compares all keys",
            ),
        }
    }
    let is_tight = |status: &Status| {
        status.has_evictable_keys() && status.headroom().is_some_and(|free| free < FEED_BUFFER)
    };
    if scanner.layout.shards.iter().any(|shard| is_tight(&shard.status)) {
        scanner.note(
            "the source is near its maxmemory, and evicts keys for the names that it has yet to send: \
             a few in a burst of writes, and up to 32 MiB if this process or the network stalls",
        );
    }
    if scanner.layout.shards.iter().any(|shard| shard.status.wipes().is_none()) {
        scanner.note("the source does not count its flushes and swaps, so finishing compares all keys");
    }
    Ok(())
}

/// Takes up the job's checkpoint, which must be for the same two servers.
pub(in crate::migrate::to_server) fn open_checkpoint(
    job: &Job<'_>,
    scanner: &mut Scanner,
    remote: &Remote,
    watch: &Watch,
    notices: &mut Vec<String>,
) -> Result<Option<Checkpoint>, Error> {
    let Some(checkpoint) = Checkpoint::open(job, || Ok("server".to_owned()), false)? else { return Ok(None) };
    let state = &checkpoint.state;
    let Some(earlier) = state.followed.as_ref().filter(|_| checkpoint.is_resumed) else {
        return Ok(Some(checkpoint));
    };
    scanner.take_up_followed(job, &checkpoint, earlier)?;
    let is_same = earlier.destination == remote.name()
        || !state.destination.is_disjoint(&watch.identity(remote))
        || watch.descends_from(&state.destination_marks);
    let problem = if !is_same {
        "this checkpoint was written for another destination"
    } else if checkpoint.stored_marks() < earlier.marks {
        "the log beside this checkpoint is missing or has been cut short"
    } else {
        if watch.replicas() < earlier.destination_replicas {
            notices.push(
                "the destination has fewer replicas than it had; if one has been promoted, it lacks keys"
                    .to_owned(),
            );
        }
        return Ok(Some(checkpoint));
    };
    Err(checkpoint.refusal(&format!("{problem}; {WITHOUT_CHECKPOINT}")))
}
