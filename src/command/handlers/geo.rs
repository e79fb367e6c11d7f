//! `GEOADD`.

use super::prelude::*;
use super::sorted_sets::Flags;
use crate::Location;

pub(super) const COMMANDS: &[Command] = &[Command::write("geoadd", -5, add)];

fn add(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut flags = Flags::default();
    let (places @ [_, ..], []) = flags.take(&words[2..], &["nx", "xx", "ch"]).as_chunks() else {
        return Err(SYNTAX);
    };
    if flags.only_new && flags.only_existing {
        return Err(SYNTAX);
    }
    let members = places.iter().map(|[longitude, latitude, member]| {
        let (longitude, latitude) = (float(longitude)?, float(latitude)?);
        let place = Location::new(longitude, latitude).ok_or_else(|| {
            Refusal::new(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
        })?;
        Ok((*member, place.to_score()))
    });
    flags.apply(context, words[1], &members.collect::<Outcome<Vec<_>>>()?)
}
