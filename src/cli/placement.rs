//! Arguments that say where keys go, and what happens when the place is taken.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use snapdict::tools::{DatabaseMap, OnConflict};

use crate::failure::Failure;

#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct PlacementArgs {
    /// What to do with a key whose name is taken: skip keeps the earlier one, replace the later
    #[arg(long, value_name = "ACTION", default_value = "fail", value_parser = conflict_parser())]
    pub on_conflict: OnConflict,
    /// Move the keys of database FROM to database TO (comma-separated, or repeat)
    #[arg(long = "map-db", value_name = "FROM:TO", value_delimiter = ',', value_parser = parse_move)]
    moves: Vec<(u32, u32)>,
}

impl PlacementArgs {
    pub fn database_map(&self) -> Result<DatabaseMap, Failure> {
        let mut map = DatabaseMap::default();
        for &(from, to) in &self.moves {
            if let Some(other) = map.insert(from, to).filter(|other| *other != to) {
                return Err(Failure::usage(format_args!(
                    "--map-db sends database {from} to both {other} and {to}"
                )));
            }
        }
        Ok(map)
    }
}

fn conflict_parser() -> impl TypedValueParser<Value = OnConflict> {
    PossibleValuesParser::new(["fail", "skip", "replace"]).map(|action| match action.as_str() {
        "skip" => OnConflict::Skip,
        "replace" => OnConflict::Replace,
        _ => OnConflict::Fail,
    })
}

fn parse_move(text: &str) -> Result<(u32, u32), String> {
    let numbers = text.split_once(':').and_then(|(from, to)| from.parse().ok().zip(to.parse().ok()));
    numbers.ok_or_else(|| "expected two database numbers, such as 3:0".to_owned())
}
