//! Matching a name against thousands of patterns at about the cost of one.
//!
//! A pattern can match only a name that holds each of its runs of plain bytes. So each pattern is
//! filed under its most telling run, and one pass over a name finds the few that are worth trying.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use aho_corasick::AhoCorasick;

use crate::Pattern;

/// Up to this many patterns are quicker to try in turn.
const FEW: usize = 4;

/// An index of one list of patterns. The default suits any list, and tries them all.
#[derive(Clone, Debug, Default)]
pub(super) struct PatternIndex(Option<Arc<Index>>);

#[derive(Debug)]
struct Index {
    runs: AhoCorasick,
    /// For each run, the positions of the patterns that are filed under it.
    filed: Vec<Vec<usize>>,
    /// Those that have no plain byte.
    unfiled: Vec<usize>,
}

impl PatternIndex {
    pub(super) fn of(patterns: &[Pattern]) -> Self {
        if patterns.len() <= FEW {
            return Self(None);
        }
        let mut uses = HashMap::<_, usize>::new();
        for run in patterns.iter().flat_map(Pattern::literals) {
            *uses.entry(run).or_default() += 1;
        }
        let mut filed = BTreeMap::<_, Vec<_>>::new();
        let mut unfiled = Vec::new();
        for (position, pattern) in patterns.iter().enumerate() {
            match pattern.literals().min_by_key(|run| (uses[run], Reverse(run.len()))) {
                Some(run) => filed.entry(run).or_default().push(position),
                None => unfiled.push(position),
            }
        }
        // Building fails only past billions of states, and trying each pattern is still right then.
        let runs = AhoCorasick::new(filed.keys()).ok();
        Self(runs.map(|runs| Arc::new(Index { runs, filed: filed.into_values().collect(), unfiled })))
    }

    /// Whether any of the `patterns` that it was made of matches.
    #[inline]
    pub(super) fn any_matches(&self, patterns: &[Pattern], name: &[u8]) -> bool {
        match &self.0 {
            None => patterns.iter().any(|pattern| pattern.matches(name)),
            Some(index) => index.any_matches(patterns, name),
        }
    }
}

impl Index {
    fn any_matches(&self, patterns: &[Pattern], name: &[u8]) -> bool {
        let any_of = |positions: &[usize]| positions.iter().any(|position| patterns[*position].matches(name));
        let mut tries = 0;
        for run in self.runs.find_overlapping_iter(name) {
            let filed = &self.filed[run.pattern()];
            tries += filed.len();
            // A long name can hold one run many times over.
            if tries > patterns.len() {
                return patterns.iter().any(|pattern| pattern.matches(name));
            }
            if any_of(filed) {
                return true;
            }
        }
        any_of(&self.unfiled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_agrees_with_trying_each_pattern() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut text = |parts: &[&str], most| -> String {
            (0..random.usize(..most)).map(|_| parts[random.usize(..parts.len())]).collect()
        };
        let mut matches = 0;
        for _ in 0..200 {
            let parts = ["a", "b", "c", "ab", ":", "*", "?", "[ab]", "\\*"];
            let patterns: Vec<_> = (0..8).map(|_| Pattern::new(text(&parts, 6))).collect();
            let index = PatternIndex::of(&patterns);
            assert!(index.0.is_some());
            for _ in 0..50 {
                let name = text(&["a", "b", "c", ":", "*"], 8);
                let expected = patterns.iter().any(|pattern| pattern.matches(&name));
                assert_eq!(index.any_matches(&patterns, name.as_bytes()), expected, "{name} in {patterns:?}");
                matches += usize::from(expected);
            }
        }
        assert!((1000..9000).contains(&matches), "{matches}");
    }
}
