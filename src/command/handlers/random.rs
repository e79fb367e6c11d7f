//! The counts of `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER`.

use super::prelude::*;

/// The count and option of `HRANDFIELD` or `ZRANDMEMBER`, if there is a count.
pub(super) fn count_and_option(words: Words<'_>, option: &str) -> Outcome<Option<(i64, bool)>> {
    let Some(count) = words.get(2).map(|word| negatable(word)).transpose()? else { return Ok(None) };
    match words[3..] {
        [] => Ok(Some((count, false))),
        [word] if is(word, option) => {
            require(count.abs() <= i64::MAX / 2, "value is out of range").map(|()| Some((count, true)))
        }
        _ => Err(SYNTAX),
    }
}

/// Up to `count` different elements, or for a negative count that many with repeats.
pub(super) fn sample_replies<T>(
    count: i64,
    sample: impl FnOnce(usize) -> Vec<T>,
    mut random: impl FnMut() -> Option<T>,
    reply: impl Fn(T) -> Reply,
) -> Outcome<Vec<Reply>> {
    let wanted = size(count);
    if count >= 0 {
        return Ok(sample(wanted).into_iter().map(reply).collect());
    }
    if wanted > MAX_REPLY_WEIGHT / size_of::<Reply>() && random().is_some() {
        return Err(REPLY_TOO_LARGE);
    }
    bounded(std::iter::from_fn(random).take(wanted).map(reply))
}
