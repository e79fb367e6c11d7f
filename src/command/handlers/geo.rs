//! Commands on single places.

use super::prelude::*;
use super::sorted_sets::AddOptions;
use crate::command::Protocol;
use crate::{Location, ScoreIf};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("geoadd", -5, add),
    Command::read("geopos", -2, locations),
    Command::read("geohash", -2, hashes),
    Command::read("geodist", -4, distance),
];

pub(super) fn location(longitude: &[u8], latitude: &[u8]) -> Outcome<Location> {
    let longitude = float(longitude)?;
    let latitude = float(latitude)?;
    Location::new(longitude, latitude).ok_or_else(|| {
        Refusal::new(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

pub(super) fn metres_in(unit: &[u8]) -> Outcome<f64> {
    match Keyword::new(unit).as_str() {
        "m" => Ok(1.0),
        "km" => Ok(1000.0),
        "ft" => Ok(0.3048),
        "mi" => Ok(1609.34),
        _ => Err(Refusal::new("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

/// Servers scale a distance before they round it to four decimals.
pub(super) fn distance_reply(distance: f64) -> Reply {
    let scaled = (distance * 1e4).round_ties_even() as u64;
    Reply::Bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000).into())
}

/// Servers give 17 decimals, less any zeros at the end.
pub(super) fn location_reply(context: &Context<'_>, location: Location) -> Reply {
    let coordinate = |degrees: f64| {
        let text = format!("{degrees:.17}");
        match context.session.protocol {
            Protocol::Resp2 => Reply::bulk(text.trim_end_matches('0').trim_end_matches('.')),
            _ => Reply::Double(text.parse().unwrap_or(degrees)),
        }
    };
    Reply::Array(vec![coordinate(location.longitude()), coordinate(location.latitude())])
}

fn add(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = AddOptions::default();
    let (places @ [_, ..], []) = options.take(&words[2..], &["nx", "xx", "ch"]).as_chunks() else {
        return Err(SYNTAX);
    };
    if options.has_several(&[ScoreIf::Missing, ScoreIf::Present]) {
        return Err(SYNTAX);
    }
    let members = places
        .iter()
        .map(|[longitude, latitude, member]| Ok((*member, location(longitude, latitude)?.to_score())));
    options.apply(context, words[1], &members.collect::<Outcome<Vec<_>>>()?)
}

fn locations(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let set = context.db().sorted_set(words[1])?;
    let reply =
        |member| set.location(member).map_or(Reply::NullArray, |place| location_reply(context, place));
    Ok(Reply::Array(words[2..].iter().map(reply).collect()))
}

fn hashes(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let set = context.db().sorted_set(words[1])?;
    Ok(Reply::Array(
        words[2..]
            .iter()
            .map(|member| Reply::optional(set.location(member).map(Location::to_geohash)))
            .collect(),
    ))
}

fn distance(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let unit = match words[4..] {
        [] => 1.0,
        [unit] => metres_in(unit)?,
        _ => return Err(SYNTAX),
    };
    let set = context.db().sorted_set(words[1])?;
    let places = set.location(words[2]).zip(set.location(words[3]));
    Ok(places.map_or(Reply::Null, |(one, other)| distance_reply(one.distance_to(other) / unit)))
}
