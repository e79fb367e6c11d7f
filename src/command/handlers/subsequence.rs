//! `LCS`.

use std::ops::Range;

use super::prelude::*;
use crate::Error;

pub(super) const COMMANDS: &[Command] = &[Command::read("lcs", -3, common_subsequence).keys(1, 2, 1)];

fn common_subsequence(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (Ok(first), Ok(_)) = (context.db().string(words[1]), context.db().string(words[2])) else {
        return Err(Refusal::new("The specified keys must contain string values"));
    };
    let mut options = Options::new(&words[3..]);
    let mut wants_len = false;
    let mut wants_runs = false;
    let mut with_run_len = false;
    let mut min_run_len = 0;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "len" => wants_len = true,
            "idx" => wants_runs = true,
            "withmatchlen" => with_run_len = true,
            "minmatchlen" => min_run_len = size(integer(options.value()?)?.max(0)),
            _ => return Err(SYNTAX),
        }
    }
    require(!(wants_len && wants_runs), "If you want both the length and indexes, please just use IDX.")?;
    let runs = match context.db().common_subsequence(words[1], words[2]) {
        Err(Error::TooLong) => {
            return Err(Refusal::new(
                "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
            ));
        }
        runs => runs?,
    };
    let len = Reply::count(runs.iter().map(|(run, _)| run.len()).sum::<usize>());
    if wants_len {
        return Ok(len);
    }
    if !wants_runs {
        return Ok(Reply::Bulk(runs.into_iter().flat_map(|(run, _)| &first[run]).copied().collect()));
    }
    let ends = |run: &Range<usize>| Reply::Array(vec![Reply::count(run.start), Reply::count(run.end - 1)]);
    let matches = runs.iter().rev().filter(|(run, _)| run.len() >= min_run_len).map(|(one, other)| {
        let run_len = with_run_len.then(|| Reply::count(one.len()));
        Reply::Array([ends(one), ends(other)].into_iter().chain(run_len).collect())
    });
    Ok(Reply::properties([("matches", Reply::Array(matches.collect())), ("len", len)]))
}
