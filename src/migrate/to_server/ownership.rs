//! Telling our own keys at the destination from those of others.
//!
//! A key that the destination already has may be our own: a command sent again after a dropped
//! connection, or the work of an interrupted run. It counts as ours if it equals what we are
//! sending, or if the ledger shows that we wrote that very value before the source changed it.
//! Anything else is a conflict, so no one else's data is overwritten.

use crate::Timestamp;
use crate::migrate::Error;
use crate::migrate::checkpoint::{Ledger, Provenance};
use crate::migrate::net::{Dump, Fetched, Remote};
use crate::migrate::view::{KeyDigest, TargetView};

/// Whose the key at the destination is.
pub(super) enum Owner {
    Nobody,
    /// It is what we would write.
    Us,
    /// We wrote it, and the source has changed since.
    UsEarlier,
    Other,
}

/// A key that we would write, and whose name is taken.
pub(super) struct Claim<'k> {
    pub from: Provenance,
    pub name: &'k [u8],
    /// Its digest through the view that [`owners`] is given.
    pub digest: KeyDigest,
}

/// A view that leaves out whatever a server may remove by itself before a later run looks.
pub(super) fn lasting(view: TargetView) -> TargetView {
    view.as_of(Timestamp::from_millis(i64::MAX))
}

/// The owner of each claimed name in database `db`. The source's deadlines may be `source_slack` ms off.
pub(super) fn owners(
    remote: &mut Remote,
    db: u32,
    claims: &[Claim<'_>],
    view: TargetView,
    ledger: &Ledger,
    source_slack: i64,
) -> Result<Vec<Owner>, Error> {
    let names: Vec<_> = claims.iter().map(|claim| claim.name).collect();
    let mut found = Vec::new();
    remote.fetch(db, &names, |_, fetched| {
        // What cannot be read cannot be shown to be ours.
        found.push(match fetched {
            Fetched::Found(Dump { payload, expires_at }) => {
                let digest = |view: TargetView| view.digest_of_payload(&payload, expires_at).ok();
                digest(view).zip(digest(lasting(view))).ok_or(Owner::Other)
            }
            Fetched::Absent => Err(Owner::Nobody),
            Fetched::Unreadable(_) => Err(Owner::Other),
        });
        Ok(())
    })?;
    let slack = source_slack.saturating_add(remote.deadline_slack());
    let judge = |(claim, found): (&Claim<'_>, Result<(KeyDigest, KeyDigest), Owner>)| match found {
        Err(owner) => owner,
        Ok((present, _)) if present.looks_like(&claim.digest, slack) => Owner::Us,
        Ok((_, lasting)) if ledger.may_have_written(claim.from, claim.name, &lasting) => Owner::UsEarlier,
        Ok(_) => Owner::Other,
    };
    Ok(claims.iter().zip(found).map(judge).collect())
}
