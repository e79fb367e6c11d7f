//! The arguments that choose keys, and what to say when they choose less than was meant.

use std::ffi::OsString;
use std::io::{BufWriter, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use snapdict::Until;
use snapdict::rdb::{Expired, Kind};
use snapdict::text::{Escaped, Quoted};
use snapdict::tools::{Filter, KeyNames};
use snapdict::{Pattern, Timestamp};

use crate::args::{ClockArgs, file_or_stdin, parse_size, parse_slots, parse_time};
use crate::failure::Failure;
use crate::replay::UntilArgs;
use crate::show::counted;
use crate::{output, terminal};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Filters", about = None, long_about = None)]
pub struct FilterArgs {
    /// Only these databases (comma-separated, or repeat)
    #[arg(long = "db", value_name = "N", value_delimiter = ',')]
    databases: Vec<u32>,
    /// Only the keys named in this file, one a line and taken literally (- for standard input)
    #[arg(long, value_name = "FILE")]
    keys_from: Option<PathBuf>,
    /// With --keys-from, write all the names that were not found to this file
    #[arg(long, value_name = "OUT", requires = "keys_from")]
    absent_keys: Option<PathBuf>,
    /// Only keys that match this pattern (repeat for any of several)
    #[arg(long = "match", value_name = "GLOB")]
    patterns: Vec<OsString>,
    /// No keys that match this pattern (may repeat)
    #[arg(long = "exclude", value_name = "GLOB")]
    excluded: Vec<OsString>,
    /// Only these types: string, list, set, zset, hash, stream, module, array
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    kinds: Vec<Kind>,
    /// Only these cluster slots, such as 0-5460,9000
    #[arg(long = "slot", value_name = "RANGES", value_delimiter = ',', value_parser = parse_slots)]
    slots: Vec<RangeInclusive<u16>>,
    /// Only values that take at least this much in the file, such as 512, 10kb or 1mb
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    min_size: Option<u64>,
    /// Only values that take at most this much in the file
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
    /// Only keys with this text in a value, field or member (repeat for any of several)
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    contains: Vec<OsString>,
    /// Only keys that have an expiry
    #[arg(long)]
    has_expiry: bool,
    /// Only keys that have no expiry
    #[arg(long, conflicts_with_all = ["has_expiry", "expires_before", "expires_after"])]
    no_expiry: bool,
    /// Only keys that expire before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    expires_before: Option<Timestamp>,
    /// Only keys that expire at or after this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    expires_after: Option<Timestamp>,
    /// Replace an existing output file even if the filters choose no key, or a server has none
    #[arg(long)]
    allow_empty: bool,
    #[command(flatten)]
    clock: ClockArgs,
}

impl FilterArgs {
    /// The filter for a command that reads these `inputs`.
    pub fn filter(&self, inputs: &[impl AsRef<Path>]) -> Result<Filter, Failure> {
        let pattern = |glob: &OsString| Pattern::new(glob.as_encoded_bytes());
        let mut filter = Filter::default()
            .databases(self.databases.iter().copied())
            .patterns(self.patterns.iter().map(pattern))
            .excluded(self.excluded.iter().map(pattern))
            .kinds(self.kinds.iter().copied())
            .slots(self.slots.iter().cloned())
            .size(self.min_size.unwrap_or(0)..=self.max_size.unwrap_or(u64::MAX))
            .contains(self.contains.iter().map(|text| text.as_encoded_bytes().to_vec()))
            .expired(self.clock.expired)
            .allow_empty(self.allow_empty);
        filter.names = self.names(inputs)?;
        filter.has_expiry = (self.has_expiry || self.no_expiry).then_some(self.has_expiry);
        filter.expires_before = self.expires_before;
        filter.expires_after = self.expires_after;
        filter.now = self.clock.now.unwrap_or(filter.now);
        Ok(filter)
    }

    /// The same for a command that may read a log up to a time. That time is then the present.
    pub fn filter_at(&self, inputs: &[impl AsRef<Path>], until: &UntilArgs) -> Result<Filter, Failure> {
        let mut filter = self.filter(inputs)?;
        if let (Some(Until::Time(time)), None) = (&until.until, self.clock.now)
            && self.clock.expired != Expired::Shift
        {
            filter.now = *time;
        }
        Ok(filter)
    }

    /// The one file that a filter writes.
    pub fn output(&self) -> Option<&Path> {
        self.absent_keys.as_deref()
    }

    /// Fails if a list of names is also a file with another `role`, or could be one of the data files in that directory.
    pub fn keep_lists_from(&self, role: &str, path: Option<&Path>) -> Result<(), Failure> {
        let is_file = |path: &&Path| *path != Path::new("-");
        let Some(path) = path.filter(is_file).map(output::resolved) else { return Ok(()) };
        let lists = [
            ("--keys-from", self.keys_from.as_deref().filter(is_file)),
            ("--absent-keys", self.absent_keys.as_deref()),
        ];
        for (flag, list) in lists {
            let Some(list) = list.map(output::resolved) else { continue };
            if list == path {
                return Err(Failure::usage(format_args!("{flag} and {role} are the same file")));
            }
            let is_data =
                list.extension().is_some_and(|end| end == "rdb" || end == "aof" || end == "manifest");
            if is_data && list.parent() == Some(&path) {
                return Err(Failure::usage(format_args!(
                    "{flag} is named like a data file in the directory of {role}; choose another name"
                )));
            }
        }
        Ok(())
    }

    fn names(&self, inputs: &[impl AsRef<Path>]) -> Result<Option<KeyNames>, Failure> {
        let Some(list) = &self.keys_from else { return Ok(None) };
        let read = inputs.iter().map(AsRef::as_ref).chain([&**list]);
        if read.clone().filter(|path| *path == Path::new("-")).count() > 1 {
            return Err(Failure::usage("standard input can be read only once"));
        }
        for input in read {
            output::refuse_to_replace(&file_or_stdin(input), self.absent_keys.as_deref(), "--absent-keys")?;
        }
        Ok(Some(KeyNames::read(&file_or_stdin(list)).map_err(Failure::usage)?))
    }

    /// After a job that took this many `keys`: warns if that is none, and of listed names that it did not meet.
    pub fn report(&self, filter: &Filter, keys: u64) -> Result<(), Failure> {
        if filter.chose_nothing(keys) {
            terminal::warn("the filter chose no key");
        }
        let Some(names) = &filter.names else { return Ok(()) };
        if let Some(tidied) = examples(names.found_by_tidying()) {
            terminal::note(format_args!(
                "found {tidied} by taking blanks, quotes or escapes off lines of the list"
            ));
        }
        if let Some(absent) = examples(names.absent()) {
            terminal::warn(format_args!(
                "of {} listed, did not find {absent}",
                counted(names.iter().len() as u64, "name")
            ));
        }
        match &self.absent_keys {
            None => Ok(()),
            Some(path) => output::write_to(Some(path), |out| {
                let mut out = BufWriter::new(out);
                for name in names.absent() {
                    writeln!(out, "{}", Escaped(name))?;
                }
                Ok(out.flush()?)
            }),
        }
    }
}

/// Like ``12 (`a`, `b`, ...)``, or `None` if there are no names.
fn examples<'n>(mut names: impl Iterator<Item = &'n [u8]>) -> Option<String> {
    const SHOWN: usize = 10;
    let shown: Vec<_> = names.by_ref().take(SHOWN).map(|name| Quoted(name).to_string()).collect();
    let more = names.count();
    (!shown.is_empty()).then(|| {
        format!("{} ({}{})", shown.len() + more, shown.join(", "), if more > 0 { ", ..." } else { "" })
    })
}
