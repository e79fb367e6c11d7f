//! Measures snapdict and its peers in turn, in one process, and prints a line for each sample:
//! the job, its unit, the case, who ran it and the figure, with tabs between. Any other line is a note.

mod collections;
mod commits;
mod rewrites;
mod strings;

use std::error::Error;
use std::time::Instant;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["collections"] => collections::run(),
        ["strings"] => strings::run(),
        ["commits", scratch] => commits::run(scratch.as_ref()),
        ["rewrites", scratch, dump] => rewrites::run(scratch.as_ref(), dump.as_ref()),
        _ => Err("this is a part of scripts/bench; run that instead".into()),
    }
}

fn report(job: &str, unit: &str, case: &str, who: &str, figure: f64) {
    println!("{job}\t{unit}\t{case}\t{who}\t{figure}");
}

fn note(text: &str) {
    println!("{text}");
}

/// The seconds that `call` takes for each of `inputs`, and the sum of its results, on which peers must agree.
fn time_each<I>(inputs: &[I], mut call: impl FnMut(&I) -> Result<usize>) -> Result<(f64, usize)> {
    let start = Instant::now();
    let mut sum = 0;
    for input in inputs {
        sum += call(input)?;
    }
    Ok((start.elapsed().as_secs_f64() / inputs.len() as f64, sum))
}

fn agree(job: &str, sums: &[usize]) -> Result<()> {
    if sums.iter().all(|sum| *sum == sums[0]) {
        Ok(())
    } else {
        Err(format!("the results of {job} disagree: {sums:?}").into())
    }
}

/// kevy with no files and no background thread.
fn kevy_in_memory() -> Result<kevy_embedded::Store> {
    Ok(kevy_embedded::Store::open(kevy_embedded::Config::default().with_ttl_reaper_manual())?)
}
