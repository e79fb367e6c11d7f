//! The totals of a long diff, by prefix.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::KeyDifference;
use crate::dataset::id_folder::{DEFAULT_SEPARATORS, IdFolder};

/// A diff of up to this many keys is read at a glance.
const SHORT_DIFF: usize = 20;
const ROWS: usize = 12;

/// How many keys were added, removed and changed.
pub(super) type Counts = [u64; 3];

/// The prefixes with the most differences, and under `None` the rest. Empty for a short diff.
pub(super) fn totals(keys: &[KeyDifference]) -> Vec<(Option<Vec<u8>>, Counts)> {
    if keys.len() <= SHORT_DIFF {
        return Vec::new();
    }
    let folder = IdFolder::new(DEFAULT_SEPARATORS);
    let mut totals = HashMap::<Vec<u8>, Counts>::new();
    for key in keys {
        let mut pattern = Vec::new();
        folder.fold(&key.name, &mut pattern);
        totals.entry(pattern).or_default()[key.change() as usize] += 1;
    }
    // Whole patterns say most. Where there are too many, shorter prefixes gather them.
    let deepest = totals.keys().map(|pattern| folder.segments(pattern).count()).max().unwrap_or(0);
    for depth in (1..deepest).rev() {
        if totals.len() <= ROWS {
            break;
        }
        for (pattern, counts) in std::mem::take(&mut totals) {
            add(
                totals.entry(folder.segments(&pattern).take(depth).flatten().copied().collect()).or_default(),
                counts,
            );
        }
    }
    let mut rows: Vec<_> = totals.into_iter().map(|(pattern, counts)| (Some(pattern), counts)).collect();
    rows.sort_unstable_by(|a, b| {
        (Reverse(a.1.iter().sum::<u64>()), &a.0).cmp(&(Reverse(b.1.iter().sum()), &b.0))
    });
    if rows.len() > ROWS {
        let mut rest = Counts::default();
        for (_, counts) in rows.drain(ROWS..) {
            add(&mut rest, counts);
        }
        rows.push((None, rest));
    }
    rows
}

fn add(sum: &mut Counts, more: Counts) {
    for (sum, more) in sum.iter_mut().zip(more) {
        *sum += more;
    }
}
