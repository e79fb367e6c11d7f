//! Listing the commands of a log.

mod spelling;

use std::io;

use crate::command::key_names;
use crate::dataset::{Examined, Source};
use crate::log::{Commit, LogFile, LogSummary, Visitor, walk};
use crate::progress::{Monitor, Stage};
use crate::rdb::{Error, Warnings};
use crate::setters::setters;
use crate::text::parse_integer;
use crate::{Pattern, Timestamp, Until};

/// The settings of [`list_log`]. The default takes every command.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ListLogOptions {
    /// If there are any, only commands that may change one of these databases.
    pub databases: Vec<u32>,
    /// If there are any, only commands with a key that matches one. `FLUSHALL` and the other commands
    /// that may change keys without naming them count as matching.
    pub patterns: Vec<Pattern>,
    /// If there are any, only commands of these names, in any case.
    pub commands: Vec<String>,
    monitor: Monitor,
}

impl ListLogOptions {
    setters! {
        databases: [u32],
        patterns: [Pattern],
        commands: [String],
        monitor,
    }

    fn takes(&self, db: u32, words: &[&[u8]]) -> bool {
        (self.commands.is_empty() || is_one_of(words[0], &self.commands))
            && (self.databases.is_empty()
                || self.databases.iter().any(|wanted| may_change(*wanted, db, words)))
            && (self.patterns.is_empty() || self.matches_keys(words))
    }

    fn matches_keys(&self, words: &[&[u8]]) -> bool {
        let matches = |key: &&[u8]| self.patterns.iter().any(|pattern| pattern.matches(key));
        match key_names(words) {
            // Any argument of an unknown command may be a key.
            None => words[1..].iter().any(matches),
            Some(keys) if keys.is_empty() => may_change_any_key(words),
            Some(keys) => keys.iter().any(matches),
        }
    }
}

fn is_one_of(word: &[u8], names: &[impl AsRef<str>]) -> bool {
    names.iter().any(|name| word.eq_ignore_ascii_case(name.as_ref().as_bytes()))
}

fn may_change_any_key(words: &[&[u8]]) -> bool {
    is_one_of(words[0], &["flushall", "flushdb", "swapdb", "trimslots", "eval", "evalsha", "fcall"])
        || (is_one_of(words[0], &["cluster"])
            && words.get(1).is_some_and(|word| is_one_of(word, &["flushslot"])))
}

/// Whether a command that ran in database `db` may change the `wanted` one.
fn may_change(wanted: u32, db: u32, words: &[&[u8]]) -> bool {
    let is = |name| is_one_of(words[0], &[name]);
    let names_it = |word: &[u8]| parse_integer(word) == Some(wanted.into());
    match words[1..] {
        [one, other] if is("swapdb") => names_it(one) || names_it(other),
        [_, to] if is("move") => db == wanted || names_it(to),
        [_, _, ref options @ ..] if is("copy") => db == wanted || options.iter().any(|word| names_it(word)),
        _ => db == wanted || is("flushall") || is("trimslots") || is("cluster"),
    }
}

/// One command of a log. It displays as a line of text, in which no byte can steer a terminal.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct LogCommand<'a> {
    /// The name of the file that has it.
    pub file: &'a str,
    /// Where it starts in that file.
    pub offset: u64,
    /// The second in which it ran, if the log has timestamps.
    pub time: Option<Timestamp>,
    /// The database that was selected.
    pub db: u32,
    /// If it is in a transaction, where that starts.
    pub transaction: Option<u64>,
    /// Its name and its arguments.
    pub words: &'a [&'a [u8]],
}

impl LogCommand<'_> {
    /// The point just before it, or before its transaction.
    pub fn position(&self) -> Until {
        Until::Position { file: self.file.to_owned(), offset: self.offset }
    }
}

/// What [`list_log`] went through.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ListedLog {
    /// How many commands it took.
    pub listed: u64,
    /// All that it read.
    pub summary: LogSummary,
    /// What is odd about the log.
    pub warnings: Warnings,
}

/// Has `visit` called with each command of a log that the options take, in order, without running any.
///
/// It holds one command in memory at a time, and no more than a megabyte of those around it. A pipe or a
/// compressed source is kept in a temporary file. The keys of a snapshot are not listed, and nor are
/// `SELECT`, `MULTI`, `EXEC` and `PING`.
///
/// ```
/// use snapdict::tools::{ListLogOptions, Source, list_log};
///
/// let log = Source::bytes(*b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n*1\r\n$8\r\nFLUSHALL\r\n");
/// let mut mistake = None;
/// list_log(&log, &ListLogOptions::default().commands(["flushall".into()]), |command| {
///     mistake = Some(command.position());
///     Ok(())
/// })?;
/// let before = log.until(mistake.unwrap()).load(&Default::default())?;
/// assert_eq!(before.db(0).get("k")?, Some(&b"v"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Damage, once the commands before it have been visited. The first error of `visit`.
pub fn list_log(
    source: &Source,
    options: &ListLogOptions,
    visit: impl FnMut(&LogCommand<'_>) -> io::Result<()>,
) -> Result<ListedLog, Error> {
    let log = match source.examine()? {
        Examined::Log(log) => log,
        Examined::Snapshot(snapshot) => {
            snapshot.open()?;
            return Err(source.blame(crate::log::not_a_log()));
        }
    };
    let mut lister = Lister { options, visit, listed: 0 };
    let walked = walk(&log, &source.options_for(&log, &options.monitor), Stage::Reading, &mut lister);
    let walked = walked.map_err(|error| if error.is_about_data() { source.blame(error) } else { error })?;
    Ok(ListedLog { listed: lister.listed, summary: walked.summary, warnings: walked.warnings })
}

struct Lister<'o, V> {
    options: &'o ListLogOptions,
    visit: V,
    listed: u64,
}

impl<'l, V: FnMut(&LogCommand<'_>) -> io::Result<()>> Visitor<'l> for Lister<'_, V> {
    fn commit(&mut self, file: &'l LogFile, commit: &Commit<'_>) -> Result<(), Error> {
        for command in commit.commands().filter(|command| self.options.takes(command.db, &command.words)) {
            self.listed += 1;
            (self.visit)(&LogCommand {
                file: &file.name(),
                offset: command.offset,
                time: commit.time,
                db: command.db,
                transaction: commit.is_transaction.then_some(commit.range.start),
                words: &command.words,
            })?;
        }
        Ok(())
    }
}
