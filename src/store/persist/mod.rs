//! A store's way from a file and back.

mod contents;
mod from_log;
mod guards;
mod load;
mod save;

pub(crate) use contents::FileContents;
pub(crate) use from_log::ReplayRules;
pub use from_log::Until;
pub(super) use guards::Lineage;
pub use load::LoadOptions;
pub use save::{SaveOptions, Saved};

use crate::dict::Seed;
use crate::rdb::Metadata;

/// The `AUX` field that holds the seed, as 32 lower-case hex digits, before the first key. Servers
/// ignore it. It is part of the stored format.
const SEED_FIELD: &[u8] = b"snapdict-seed";

fn seed_record(seed: Seed) -> Metadata {
    Metadata::Aux {
        name: SEED_FIELD.to_vec(),
        value: format!("{:032x}", u128::from_be_bytes(seed.to_bytes())).into_bytes(),
    }
}

fn is_seed_record(metadata: &Metadata) -> bool {
    matches!(metadata, Metadata::Aux { name, .. } if name == SEED_FIELD)
}

fn parse_seed_record(metadata: &Metadata) -> Option<Seed> {
    let Metadata::Aux { value, .. } = metadata else { return None };
    let digits =
        str::from_utf8(value).ok().filter(|digits| is_seed_record(metadata) && digits.len() == 32)?;
    u128::from_str_radix(digits, 16).ok().map(|number| Seed::from_bytes(number.to_be_bytes()))
}
