//! What is settled before anything is written.

use std::time::Instant;

use crate::migrate::Error;
use crate::migrate::checkpoint::{Checkpoint, Followed};
use crate::migrate::job::Job;
use crate::migrate::net::{FeedKind, Remote};
use crate::migrate::read::Scanner;
use crate::migrate::to_server::watch::Watch;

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
    if scanner.layout.shards.iter().any(|shard| shard.status.wipes().is_none()) {
        scanner.note("the source does not count its flushes and swaps, so finishing compares all keys");
    }
    Ok(())
}

/// Takes up the job's checkpoint, which must be for the same two servers.
pub(in crate::migrate::to_server) fn open_checkpoint(
    job: &Job<'_>,
    scanner: &Scanner,
    remote: &Remote,
    watch: &Watch,
) -> Result<Option<Checkpoint>, Error> {
    let Some(mut checkpoint) = Checkpoint::open(job, || Ok("server".to_owned()), false)? else {
        return Ok(None);
    };
    let followed =
        Followed { source: scanner.remote.name().to_owned(), destination: remote.name().to_owned() };
    if let Some(earlier) = checkpoint.state.followed.as_ref().filter(|_| checkpoint.is_resumed) {
        scanner.check_same_source(&checkpoint, earlier.source == followed.source)?;
        let state = &checkpoint.state;
        let is_same = earlier.destination == followed.destination
            || !state.destination.is_disjoint(&watch.identity(remote))
            || watch.descends_from(&state.destination_marks);
        if !is_same {
            let problem = "this checkpoint was written for another destination; remove it to start over";
            return Err(checkpoint.refusal(problem));
        }
    }
    checkpoint.state.followed = Some(followed);
    Ok(Some(checkpoint))
}
