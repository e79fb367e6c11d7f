//! Which words of a command name keys.

use super::Command;
use super::arguments::is;
use super::table::Words;
use crate::text::parse_integer;

/// The keys that a command or a log's record names, or `None` if it is unknown or malformed.
///
/// A command on a whole database, such as `FLUSHALL`, names none. Nor are the patterns of `SORT` keys.
#[cfg(any(test, feature = "tools"))]
pub(crate) fn key_names<'a>(words: &[&'a [u8]]) -> Option<Vec<&'a [u8]>> {
    let positions = Command::resolve_logged(words)
        .ok()
        .filter(|command| !command.name.is_empty())?
        .key_positions(words)?;
    Some(positions.into_iter().map(|position| words[position]).collect())
}

/// Where a command has keys that its row of the table cannot express.
#[derive(Clone, Copy)]
enum MovableKeys {
    /// After their number, which is at `at`, each `step` words from the last.
    Counted { at: usize, step: usize },
    /// In the first half of what follows `STREAMS`, which comes at `from` or later.
    Streams { from: usize },
    /// After the last `STORE` or `STOREDIST`, which comes at `from` or later.
    Stored { from: usize },
    /// At position 3, or after `KEYS`.
    Migrated,
}

impl Command {
    fn movable_keys(&self) -> Option<MovableKeys> {
        Some(match self.name {
            "lmpop" | "sintercard" | "zdiff" | "zinter" | "zintercard" | "zmpop" | "zunion" => {
                MovableKeys::Counted { at: 1, step: 1 }
            }
            "eval" | "evalsha" | "fcall" | "zdiffstore" | "zinterstore" | "zunionstore" => {
                MovableKeys::Counted { at: 2, step: 1 }
            }
            "msetex" => MovableKeys::Counted { at: 1, step: 2 },
            "xread" => MovableKeys::Streams { from: 1 },
            "xreadgroup" => MovableKeys::Streams { from: 4 },
            "sort" => MovableKeys::Stored { from: 2 },
            "georadius" => MovableKeys::Stored { from: 6 },
            "georadiusbymember" => MovableKeys::Stored { from: 5 },
            "migrate" => MovableKeys::Migrated,
            _ => return None,
        })
    }

    pub(super) fn has_movable_keys(&self) -> bool {
        self.movable_keys().is_some()
    }

    /// Where its keys are among `words`, whose number suits it. `None` if they are malformed.
    pub(super) fn key_positions(&self, words: Words<'_>) -> Option<Vec<usize>> {
        let mut positions = Vec::new();
        if let [first @ (1..), last, step] = self.keys {
            let last = if last < 0 { words.len() - usize::from(last.unsigned_abs()) } else { last as usize };
            positions.extend((first as usize..=last.min(words.len() - 1)).step_by(step as usize));
        }
        match self.movable_keys() {
            None => {}
            Some(MovableKeys::Counted { at, step }) => {
                let count = usize::try_from(parse_integer(words[at])?).ok()?;
                let keys = (at + 1..words.len()).step_by(step);
                let is_script = matches!(self.name, "eval" | "evalsha" | "fcall");
                if count > keys.len() || (count == 0 && !is_script) {
                    return None;
                }
                positions.extend(keys.take(count));
            }
            Some(MovableKeys::Streams { from }) => {
                let first = find_option(words, from, &["streams"], &[]).next()? + 1;
                let count = Some((words.len() - first) / 2).filter(|count| *count > 0)?;
                positions.extend(first..first + count);
            }
            Some(MovableKeys::Stored { from }) => {
                let valued = [("by", 1), ("get", 1), ("limit", 2), ("store", 1), ("storedist", 1)];
                let options = find_option(words, from, &["store", "storedist"], &valued);
                positions.extend(options.map(|option| option + 1).filter(|key| *key < words.len()).last());
            }
            Some(MovableKeys::Migrated) => {
                if let Some(option) = find_option(words, 6, &["keys"], &[("auth", 1), ("auth2", 2)]).next() {
                    return words[3].is_empty().then(|| (option + 1..words.len()).collect());
                }
            }
        }
        Some(positions)
    }
}

/// Where one of `names` stands as an option, and not as a value of one of the `valued` options.
fn find_option(
    words: Words<'_>,
    from: usize,
    names: &[&str],
    valued: &[(&str, usize)],
) -> impl Iterator<Item = usize> {
    let next = |at: &usize| {
        let word = words.get(*at)?;
        Some(at + 1 + valued.iter().find(|(name, _)| is(word, name)).map_or(0, |(_, values)| *values))
    };
    let is_named = |at: &usize| words.get(*at).is_some_and(|word| names.iter().any(|name| is(word, name)));
    std::iter::successors(Some(from), next).filter(is_named)
}
