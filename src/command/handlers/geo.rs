//! `GEOADD`.

use super::prelude::*;
use super::sorted_sets::AddOptions;
use crate::{Location, ScoreIf};

pub(super) const COMMANDS: &[Command] = &[Command::write("geoadd", -5, add)];

fn add(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = AddOptions::default();
    let (places @ [_, ..], []) = options.take(&words[2..], &["nx", "xx", "ch"]).as_chunks() else {
        return Err(SYNTAX);
    };
    if options.has_several(&[ScoreIf::Missing, ScoreIf::Present]) {
        return Err(SYNTAX);
    }
    let members = places.iter().map(|[longitude, latitude, member]| {
        let longitude = float(longitude)?;
        let latitude = float(latitude)?;
        let place = Location::new(longitude, latitude).ok_or_else(|| {
            Refusal::new(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
        })?;
        Ok((*member, place.to_score()))
    });
    options.apply(context, words[1], &members.collect::<Outcome<Vec<_>>>()?)
}
