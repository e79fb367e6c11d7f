//! `SCAN`, `SSCAN`, `HSCAN` and `ZSCAN`.

use super::prelude::*;
use crate::rdb::Kind;
use crate::{Cursor, Page, Scan};

pub(super) const COMMANDS: &[Command] = &[
    Command::read("scan", -2, scan).no_keys(),
    Command::read("sscan", -3, sscan),
    Command::read("hscan", -3, hscan),
    Command::read("zscan", -3, zscan),
];

fn cursor(word: &[u8]) -> Outcome<Cursor> {
    str::from_utf8(if word == b"-0" { b"0" } else { word })
        .ok()
        .and_then(|text| text.parse().ok())
        .ok_or(Refusal::coded("ERR invalid cursor"))
}

/// The scan, and whether it wants names only. Servers read no options for a key that is missing.
fn parse(context: &Context<'_>, words: Words<'_>, missing: bool) -> Outcome<(Scan, bool)> {
    let mut options = Options::new(words);
    let mut scan = Scan::new();
    let mut names_only = false;
    while let Some(keyword) = options.keyword().filter(|_| !missing) {
        match (keyword.as_str(), context.command) {
            ("count", _) => {
                let count = integer(options.value()?)?;
                scan = scan.count(Some(count).filter(|count| *count > 0).map(size).ok_or(SYNTAX)?);
            }
            ("match", _) => scan = scan.matching(options.value()?),
            ("type", "scan") => scan = scan.type_name(known_type(options.value()?)?),
            ("novalues", "hscan") | ("noscores", "zscan") => names_only = true,
            ("novalues", _) => return Err(Refusal::new("NOVALUES option can only be used in HSCAN")),
            ("noscores", _) => return Err(Refusal::new("NOSCORES option can only be used in ZSCAN")),
            _ => return Err(SYNTAX),
        }
    }
    Ok((scan, names_only))
}

/// The name of any module's type has nine characters.
fn known_type(name: &[u8]) -> Outcome<&[u8]> {
    if name.len() == 9 || Kind::ALL.iter().any(|kind| is(name, kind.name())) {
        return Ok(name);
    }
    Err(Refusal::new(format_args!("unknown type name '{}'", shown(name))))
}

fn page_reply<T, const N: usize>(page: Page<T>, names_only: bool, show: impl Fn(T) -> [Reply; N]) -> Outcome {
    let items =
        page.items.into_iter().flat_map(|item| show(item).into_iter().take(if names_only { 1 } else { N }));
    Ok(Reply::Array(vec![
        Reply::bulk(page.next.unwrap_or_default().to_string()),
        Reply::Array(items.collect()),
    ]))
}

fn scan(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let cursor = cursor(words[1])?;
    let (scan, _) = parse(context, &words[2..], false)?;
    page_reply(context.db().scan(cursor, &scan)?, true, |key| [Reply::bulk(key.name())])
}

fn sscan(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let cursor = cursor(words[2])?;
    let set = context.db().set(words[1])?;
    let (scan, _) = parse(context, &words[3..], set.is_empty())?;
    page_reply(set.scan(cursor, &scan)?, true, |member| [Reply::bulk(member)])
}

fn hscan(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let cursor = cursor(words[2])?;
    let hash = context.db().hash(words[1])?;
    let (scan, names_only) = parse(context, &words[3..], hash.is_empty())?;
    page_reply(hash.scan(cursor, &scan)?, names_only, |field| [field.name, field.value].map(Reply::bulk))
}

fn zscan(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let cursor = cursor(words[2])?;
    let set = context.db().sorted_set(words[1])?;
    let (scan, names_only) = parse(context, &words[3..], set.is_empty())?;
    page_reply(set.scan(cursor, &scan)?, names_only, |(member, score)| {
        [Reply::bulk(member), Reply::score_text(score)]
    })
}
