//! Choosing elements for `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER`.

use std::collections::HashSet;

use super::prelude::*;

/// The count and option of `HRANDFIELD` or `ZRANDMEMBER`, if there is a count.
pub(super) fn count_and_option(words: Words<'_>, option: &str) -> Outcome<Option<(i64, bool)>> {
    let Some(count) = words.get(2).map(|word| symmetric(word)).transpose()? else { return Ok(None) };
    match words[3..] {
        [] => Ok(Some((count, false))),
        [word] if is(word, option) => {
            require(count.abs() <= i64::MAX / 2, "value is out of range").map(|()| Some((count, true)))
        }
        _ => Err(SYNTAX),
    }
}

/// Up to `count` different elements of `len`, or for a negative count that many with repeats.
///
/// An element is its name and whatever goes with it.
pub(super) fn sample<'a, T>(
    count: i64,
    len: usize,
    all: impl Iterator<Item = (&'a [u8], T)>,
    random: impl FnMut() -> Option<(&'a [u8], T)>,
    show: impl Fn((&'a [u8], T)) -> Reply,
) -> Outcome<Vec<Reply>> {
    let (wanted, draws) = (size(count), std::iter::from_fn(random));
    if count < 0 {
        if len > 0 && wanted > MAX_REPLY_WEIGHT / size_of::<Reply>() {
            return Err(REPLY_TOO_LARGE);
        }
        bounded(draws.take(wanted).map(show))
    } else if wanted > len / 4 {
        Ok(fastrand::choose_multiple(all, wanted.min(len)).into_iter().map(show).collect())
    } else {
        let mut seen = HashSet::new();
        Ok(draws.filter(|(name, _)| seen.insert(*name)).take(wanted).map(show).collect())
    }
}
