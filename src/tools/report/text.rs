//! A report as tables for a terminal.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::fmt::{self, Formatter};

use super::{KeyReport, Prefix, Report, TimeLeft, Totals};
use crate::text::Escaped;

const PREFIX_ROWS: usize = 40;
const NAME_BYTES: usize = 100;

impl fmt::Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        self.write_summary(out)?;
        if self.totals.keys == 0 {
            return Ok(());
        }
        let databases = self.databases.iter().map(|(db, totals)| (db.to_string(), *totals));
        self.write_totals(out, "Database", databases)?;

        let mut kinds = Vec::new();
        for (kind, totals) in &self.kinds {
            let encodings: Vec<_> = self.encodings.iter().filter(|((of, _), _)| of == kind).collect();
            match encodings[..] {
                [((_, only), _)] if *only == kind.name() => kinds.push((kind.to_string(), *totals)),
                [((_, only), _)] => kinds.push((format!("{kind} ({only})"), *totals)),
                _ => {
                    kinds.push((kind.to_string(), *totals));
                    kinds.extend(encodings.iter().map(|((_, name), totals)| (format!("  {name}"), **totals)));
                }
            }
        }
        self.write_totals(out, "Type and encoding", kinds)?;

        let expiry = TimeLeft::ALL
            .iter()
            .filter_map(|(expiry, _, label)| Some(((*label).to_owned(), *self.expiry.get(expiry)?)));
        self.write_totals(out, "Expires", expiry.filter(|(_, totals)| totals.keys > 0))?;
        self.write_prefixes(out)?;

        let size = |key: &KeyReport| bytes(key.totals.file_bytes);
        self.write_keys(out, "Biggest keys", &self.biggest, ("In file", size))?;
        self.write_keys(out, "Longest collections", &self.longest, ("In file", size))?;
        self.write_keys(
            out,
            "Hottest keys",
            &self.hottest,
            ("Counter", |key| key.frequency.unwrap_or(0).to_string()),
        )?;
        self.write_keys(
            out,
            "Idlest keys",
            &self.idlest,
            ("Idle", |key| duration(key.idle_seconds.unwrap_or(0))),
        )
    }
}

impl Report {
    fn write_summary(&self, out: &mut Formatter<'_>) -> fmt::Result {
        if let [file] = &self.files[..] {
            match file.is_server {
                true => writeln!(out, "Server   {}", file.name)?,
                false => writeln!(out, "File     {} ({})", file.name, file.format)?,
            }
        }
        let memory = self.memory_bytes();
        let in_keys = self.totals.memory_bytes;
        writeln!(
            out,
            "Keys     {}, taking {} on disk",
            count(self.totals.keys),
            bytes(self.totals.file_bytes)
        )?;
        writeln!(
            out,
            "Memory   {} estimated for {}: {} in keys, {} in tables and the server itself",
            bytes(memory),
            self.target,
            bytes(in_keys),
            bytes(memory.saturating_sub(in_keys))
        )?;
        if self.files.len() < 2 {
            return Ok(());
        }
        let row = |file: &super::FileReport| {
            [bytes(file.memory_bytes), count(file.keys), file.format.to_string(), file.name.clone()]
        };
        table(out, ["Memory", "Keys", "Format", "File"], self.files.iter().map(row))
    }

    fn write_totals(
        &self,
        out: &mut Formatter<'_>,
        title: &str,
        rows: impl IntoIterator<Item = (String, Totals)>,
    ) -> fmt::Result {
        let row = |(label, totals): (String, Totals)| {
            let share = 100.0 * totals.memory_bytes as f64 / self.totals.memory_bytes as f64;
            let Totals { keys, expiring, elements, file_bytes, memory_bytes } = totals;
            [
                bytes(memory_bytes),
                format!("{share:.1}%"),
                count(keys),
                count(expiring),
                count(elements),
                bytes(file_bytes),
                label,
            ]
        };
        table(
            out,
            ["Memory", "Share", "Keys", "Expiring", "Elements", "In file", title],
            rows.into_iter().map(row),
        )
    }

    fn write_prefixes(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut outline = Outline::of(&self.prefixes);
        outline.add(&self.prefixes, self.totals, 0);
        self.write_totals(out, "Prefix", outline.rows)?;
        if outline.has_approximate {
            writeln!(out, "~ marks lower bounds: there were too many distinct prefixes to follow them all.")?;
        }
        Ok(())
    }

    fn write_keys(
        &self,
        out: &mut Formatter<'_>,
        title: &str,
        keys: &[KeyReport],
        (heading, cell): (&str, fn(&KeyReport) -> String),
    ) -> fmt::Result {
        if keys.is_empty() {
            return Ok(());
        }
        let row = |key: &KeyReport| {
            let file = self.files.get(key.file).filter(|_| self.files.len() > 1);
            let label = name(&key.name) + &file.map(|file| format!("  ({})", file.name)).unwrap_or_default();
            let kind = key.encoding.kind().to_string();
            [
                bytes(key.totals.memory_bytes),
                count(key.totals.elements),
                cell(key),
                kind,
                key.db.to_string(),
                label,
            ]
        };
        table(out, ["Memory", "Elements", heading, "Type", "DB", title], keys.iter().map(row))
    }
}

/// The heaviest part of the prefix tree, as indented rows.
struct Outline<'r> {
    /// The prefixes that get a row.
    chosen: HashSet<&'r [u8]>,
    rows: Vec<(String, Totals)>,
    has_approximate: bool,
}

impl<'r> Outline<'r> {
    /// Chooses by weight alone, at whatever depth. A prefix outweighs those under it, so it comes first.
    fn of(prefixes: &'r [Prefix]) -> Self {
        let mut candidates: Vec<_> = prefixes.iter().collect();
        let mut chosen = HashSet::new();
        while chosen.len() < PREFIX_ROWS
            && let Some(heaviest) =
                (0..candidates.len()).min_by_key(|at| Reverse(candidates[*at].totals.memory_bytes))
        {
            let prefix = candidates.remove(heaviest);
            chosen.insert(&prefix.pattern[..]);
            candidates.extend(&prefix.children);
        }
        Self { chosen, rows: Vec::new(), has_approximate: false }
    }

    fn add(&mut self, siblings: &[Prefix], parent: Totals, depth: usize) {
        let shown: Vec<_> =
            siblings.iter().filter(|prefix| self.chosen.contains(&prefix.pattern[..])).collect();
        let indent = "  ".repeat(depth);
        for prefix in &shown {
            self.has_approximate |= prefix.is_approximate();
            let mark = if prefix.is_approximate() { "~ " } else { "" };
            self.rows.push((format!("{indent}{mark}{}", name(&prefix.pattern)), prefix.totals));
            self.add(&prefix.children, prefix.totals, depth + 1);
        }
        let rest = parent.without(shown.iter().copied());
        if rest.keys > 0 && (depth == 0 || !shown.is_empty()) {
            self.rows.push((format!("{indent}(other)"), rest));
        }
    }
}

/// Aligns all columns to the right but the last, which holds names of any width.
fn table<const N: usize>(
    out: &mut Formatter<'_>,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let rows: Vec<_> = std::iter::once(headings.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).fold(9, usize::max));
    writeln!(out)?;
    for row in &rows {
        for (cell, width) in row[..N - 1].iter().zip(widths) {
            write!(out, "{cell:>width$}  ")?;
        }
        writeln!(out, "{}", row[N - 1])?;
    }
    Ok(())
}

fn name(name: &[u8]) -> String {
    match name.split_at_checked(NAME_BYTES) {
        Some((shown, [_, ..])) => format!("{}...", Escaped(shown)),
        _ if name.is_empty() => "\"\"".to_owned(),
        _ => Escaped(name).to_string(),
    }
}

fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

fn bytes(size: u64) -> String {
    match size.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{size} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize - 1];
            format!("{:.1} {unit}", size as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

fn duration(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} d", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_read_as_people_write_them() {
        assert_eq!([0, 999, 1000, 12_000_034].map(count), ["0", "999", "1,000", "12,000,034"]);
        assert_eq!([0, 1023, 1536, u64::MAX].map(bytes), ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]);
    }
}
