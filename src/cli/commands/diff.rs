//! `snapdict diff`

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};

use snapdict::migrate::{Endpoint, Options, migrate};
use snapdict::text::Escaped;
use snapdict::tools::{Change, Diff, DiffOptions, JsonBytes, KeyDifference, KeyFacts, Source, diff};
use tempfile::TempDir;

use crate::args::{FilterArgs, ReadArgs};
use crate::connection::{self, ConnectionArgs};
use crate::failure::Failure;
use crate::show::{self, counted};
use crate::{interrupt, terminal};

/// Compare two files or servers by value
///
/// Lists the keys that were added (+), removed (-) or changed (~) from A to B, whatever the
/// versions, encodings and orders of the files. Function libraries and module state are compared
/// too, unless a filter narrows the keys. Exits 1 if anything differs.
///
/// A server or cluster is first scanned into a temporary file. URLs and passwords are as for
/// migrate, with A as the source and B as the destination. A URL that names a database narrows the
/// comparison to it, and two such URLs may name different ones.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict diff monday.rdb tuesday.rdb
  snapdict diff dump.rdb redis://localhost:6379 --expired drop
  snapdict diff old.rdb new.rdb --exclude 'cache:*' --json | jq -r '.removed[].key'")]
pub struct Args {
    /// The earlier RDB file, plain or compressed, or - for standard input, or a server's URL
    a: OsString,
    /// The later one
    b: OsString,
    /// Print one JSON object, with the keys under "added", "removed" and "changed"
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        if self.a == "-" && self.b == self.a {
            return Err(Failure::usage("only one of the two inputs can be standard input"));
        }
        let endpoints = self.connection.endpoints(&self.a, &self.b)?;
        let mut options = DiffOptions::default();
        options.filter = self.filter.filter();
        options.threads = self.read.threads();
        if options.filter.databases.is_empty() {
            options.filter.databases.extend(endpoints.iter().find_map(named_database));
        }
        let (a, _a_directory) = self.source(&endpoints[0], &options)?;
        let (b, _b_directory) = self.source(&endpoints[1], &options)?;
        let diff = diff(&a, &b, &options)?;
        for (source, warnings) in endpoints.iter().zip(&diff.warnings) {
            terminal::report_warnings(source, warnings);
        }
        let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        let written = if self.json { write_json(&diff, &mut out) } else { write_text(&diff, &mut out) };
        match written.and_then(|()| out.flush()) {
            // The verdict stands even if the reader has seen enough.
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ if diff.is_empty() => Ok(()),
            _ => Err(Failure::data_reported()),
        }
    }

    /// The input as a file, with the directory that holds it if it is a server's copy.
    fn source(&self, input: &Endpoint, compared: &DiffOptions) -> Result<(Source, Option<TempDir>), Failure> {
        match input {
            Endpoint::File(path) => return Ok((self.read.source(path), None)),
            Endpoint::Stdin => return Ok((self.read.source("-".as_ref()), None)),
            _ => {}
        }
        let directory = TempDir::with_prefix("snapdict-").map_err(Failure::usage)?;
        let leftover = directory.path().to_owned();
        interrupt::on_signal(move || _ = std::fs::remove_dir_all(leftover));
        let path = directory.path().join("scanned.rdb");
        let mut options = Options::default();
        options.filter.clone_from(&compared.filter);
        if let (Some(named), [compared_as]) = (named_database(input), &compared.filter.databases[..]) {
            options.filter.databases.clear();
            options.database_map.insert(named, *compared_as);
        }
        connection::show_progress(&mut options);
        migrate(input, &Endpoint::File(path.clone()), &options)?;
        Ok((Source::file(path), Some(directory)))
    }
}

fn named_database(input: &Endpoint) -> Option<u32> {
    if let Endpoint::Server(server) = input { server.database() } else { None }
}

const CHANGES: [Change; 3] = [Change::Added, Change::Removed, Change::Changed];

fn sign_and_word(change: Change) -> (char, &'static str) {
    match change {
        Change::Added => ('+', "added"),
        Change::Removed => ('-', "removed"),
        _ => ('~', "changed"),
    }
}

fn keys_with(diff: &Diff, change: Change) -> impl Iterator<Item = &KeyDifference> {
    diff.keys.iter().filter(move |key| key.change() == change)
}

fn aspects(key: &KeyDifference) -> impl Iterator<Item = &'static str> {
    let all = [
        ("type", key.type_changed()),
        ("value", key.value_changed),
        ("expiry", key.expiry_changed),
        ("field_expiry", key.field_expiry_changed),
    ];
    all.into_iter().filter_map(|(aspect, changed)| changed.then_some(aspect))
}

fn write_text(diff: &Diff, out: &mut impl Write) -> io::Result<()> {
    for key in &diff.keys {
        let (sign, _) = sign_and_word(key.change());
        writeln!(out, "{sign} db {}  {}  ({})", key.db, Escaped(&key.name), describe(key))?;
    }
    for (what, changes) in [("function library", &diff.functions), ("module state", &diff.module_state)] {
        for (name, change) in changes {
            writeln!(out, "{} {what}  {}", sign_and_word(*change).0, Escaped(name))?;
        }
    }
    if diff.is_empty() {
        return writeln!(out, "No differences in {}", counted(diff.same_keys, "key"));
    }
    let [added, removed, changed] = CHANGES.map(|change| keys_with(diff, change).count());
    writeln!(out, "Keys: {added} added, {removed} removed, {changed} changed, {} the same", diff.same_keys)
}

fn describe(key: &KeyDifference) -> String {
    let Some((before, after)) = key.before.zip(key.after) else {
        return key.before.or(key.after).map(|only| only.kind.to_string()).unwrap_or_default();
    };
    let expiry = |side: KeyFacts| side.expires_at.map_or("none".to_owned(), show::time);
    let described = aspects(key).map(|aspect| match aspect {
        "type" => format!("type {} -> {}", before.kind, after.kind),
        "expiry" => format!("expiry {} -> {}", expiry(before), expiry(after)),
        other => other.replace('_', " "),
    });
    described.collect::<Vec<_>>().join(", ")
}

/// Written piece by piece, since there may be millions of differences.
fn write_json(diff: &Diff, out: &mut impl Write) -> io::Result<()> {
    write!(out, "{{\"equal\":{},\"same_keys\":{}", diff.is_empty(), diff.same_keys)?;
    for change in CHANGES {
        write_list(out, sign_and_word(change).1, keys_with(diff, change), write_key)?;
    }
    for (list, changes) in [("functions", &diff.functions), ("module_state", &diff.module_state)] {
        write_list(out, list, changes, |out, (name, change)| {
            write!(out, "\"name\":{},\"change\":\"{}\"", JsonBytes(name), sign_and_word(*change).1)
        })?;
    }
    writeln!(out, "}}")
}

fn write_list<W: Write, T>(
    out: &mut W,
    name: &str,
    items: impl IntoIterator<Item = T>,
    write_members: impl Fn(&mut W, T) -> io::Result<()>,
) -> io::Result<()> {
    write!(out, ",\n\"{name}\":[")?;
    for (index, item) in items.into_iter().enumerate() {
        write!(out, "{}\n  {{", if index == 0 { "" } else { "," })?;
        write_members(out, item)?;
        write!(out, "}}")?;
    }
    write!(out, "]")
}

fn write_key(out: &mut impl Write, key: &KeyDifference) -> io::Result<()> {
    let members = |side: KeyFacts| {
        let expiry = side.expires_at.map(|at| format!(",\"expires_at_ms\":{}", at.as_millis()));
        format!("\"type\":\"{}\"{}", side.kind, expiry.unwrap_or_default())
    };
    write!(out, "\"db\":{},\"key\":{},", key.db, JsonBytes(&key.name))?;
    let Some((before, after)) = key.before.zip(key.after) else {
        return write!(out, "{}", key.before.or(key.after).map(members).unwrap_or_default());
    };
    let aspects = aspects(key).collect::<Vec<_>>().join("\",\"");
    write!(
        out,
        "\"changes\":[\"{aspects}\"],\"before\":{{{}}},\"after\":{{{}}}",
        members(before),
        members(after)
    )
}
