//! Store operations against the model of the property tests.

use crate::model::{Step, Type, compare};

/// Each five bytes of the input are one step.
pub fn store(input: &[u8]) {
    compare([1; 16], &input.as_chunks().0.iter().take(40).map(step).collect::<Vec<_>>());
}

fn step(&[what, which, from, count, extra]: &[u8; 5]) -> Step {
    let key = which % 5;
    let other = extra % 5;
    let kind = [Type::List, Type::Set, Type::SortedSet, Type::Hash][usize::from(which / 5 % 4)];
    // Mostly few elements, for speed, and sometimes enough to split a segment.
    let from = u16::from(from);
    let count = if count > 250 { u16::from(count - 250) * 250 } else { u16::from(count) };
    let lifetime = (what >= 128).then_some(u64::from(extra % 32) + 1);
    match what % 16 {
        0 => Step::Strings { from, count, len: usize::from(extra) * 5, lifetime },
        1 => Step::RemoveStrings { from, count },
        2..=4 => Step::Add { key, to: kind, from, count, salt: extra, lifetime },
        5 | 6 => Step::Take { key, of: kind, from, count },
        7 => Step::Expire { key, lifetime },
        8 => Step::Rename(key, other),
        9 => Step::Copy(key, other),
        10 => Step::DumpAndRestore(key, other),
        11 => Step::Wait(u64::from(extra % 32)),
        12 => Step::Sweep(usize::from(count) + 1),
        13 => Step::Pages(usize::from(count) + 1),
        14 => Step::Snapshot,
        _ => Step::Reload,
    }
}
