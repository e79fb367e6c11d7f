//! What a live source holds that `DUMP` does not give: function libraries, which can be copied,
//! and search indexes and compaction rules, which can only be named as lost.

use std::collections::{BTreeMap, BTreeSet};

use super::Scanner;
use crate::dataset::modules;
use crate::migrate::net::{Libraries, Remote, ReplyExt, Request, Status};
use crate::migrate::view::any_item;
use crate::migrate::{Error, ErrorKind, Remedy};
use crate::rdb::{Item, Kind, LossKind, Losses, Metadata, ValueSource};
use crate::text::Quoted;

impl Scanner {
    /// The function libraries of all primaries. Those that cannot be read are a loss.
    pub fn functions(&mut self, allow_loss: bool, losses: &mut Losses) -> Result<Vec<Metadata>, Error> {
        let mut libraries = BTreeMap::new();
        let mut disputed = BTreeSet::new();
        let mut hidden = None;
        for node in self.remote.primaries() {
            let (status, found) = count_and_list_libraries(&mut self.remote, node)?;
            let counted = status.number("number_of_libraries");
            let (listed, refusal) = match found {
                Libraries::Listed(listed) => (listed, None),
                Libraries::Refused(refusal) => (BTreeMap::new(), Some(refusal)),
            };
            let text = refusal.as_ref().and_then(ReplyExt::error_text);
            let is_forbidden = refusal.is_some_and(|refusal| refusal.error_code() == Some("NOPERM"));
            let kind = if is_forbidden { ErrorKind::Permission } else { ErrorKind::Refused };
            match (counted, text) {
                (Some(counted), text) if counted > listed.len() as u64 => {
                    let reply = text.unwrap_or_else(|| format!("a list of {}", listed.len()));
                    hidden = Some((kind, format!("INFO counts {counted}, but FUNCTION LIST gives: {reply}")));
                }
                // An ACL is consulted only for commands that exist, so there may be some.
                (None, Some(text)) if is_forbidden => hidden = Some((kind, text)),
                (None, Some(_)) if status.target().is_none() => {
                    self.note("the source lists no function libraries and does not say whether it has any");
                }
                _ => {}
            }
            for (name, code) in listed {
                if *libraries.entry(name.clone()).or_insert_with(|| code.clone()) != code {
                    disputed.insert(name);
                }
            }
        }
        for name in disputed {
            let problem = format!(
                "{}: its primaries have different code for function library {}, and only one can be taken",
                self.remote.name(),
                Quoted(&name)
            );
            if !allow_loss {
                return Err(Error::new(ErrorKind::Conflict, problem).suggest(Remedy::AllowLoss));
            }
            self.note(problem);
        }
        if let Some((kind, cause)) = hidden {
            let problem = format!("{}: function libraries cannot be read: {cause}", self.remote.name());
            if !allow_loss {
                return Err(Error::new(kind, problem).suggest(Remedy::AllowLoss));
            }
            self.note(problem);
            losses.record(LossKind::Functions, b"unlisted");
        }
        Ok(libraries.into_values().map(Metadata::Function).collect())
    }

    /// Counts each search index as lost, unless the `destination` has one of its name.
    pub fn lose_indexes(
        &mut self,
        destination: Option<&mut Remote>,
        losses: &mut Losses,
    ) -> Result<(), Error> {
        let mut indexes = self.remote.search_indexes()?;
        if let Some(destination) = destination.filter(|_| !indexes.is_empty()) {
            let present = destination.search_indexes()?;
            indexes.retain(|name| name == b"unlisted" || !present.contains(name));
        }
        for name in indexes {
            losses.record(LossKind::SearchIndexes, &name);
        }
        Ok(())
    }
}

/// A library that is deleted between the two questions makes the list look short, so they are asked again.
fn count_and_list_libraries(remote: &mut Remote, node: usize) -> Result<(Status, Libraries), Error> {
    const ATTEMPTS: usize = 8;
    let mut attempt = 1;
    loop {
        let status = remote.status(node)?;
        let libraries = remote.libraries(node)?;
        let counted = status.number("number_of_libraries");
        let is_short = matches!(&libraries, Libraries::Listed(listed) if counted > Some(listed.len() as u64));
        if !is_short || attempt == ATTEMPTS {
            return Ok((status, libraries));
        }
        attempt += 1;
    }
}

pub(super) fn is_time_series(value: &dyn ValueSource) -> bool {
    let is_series = |item: Item<'_>| matches!(item, Item::Module { id, .. } if modules::is_time_series(id));
    value.kind() == Kind::Module && any_item(value, is_series).unwrap_or(false)
}

/// Those of these time series that have compaction rules, or will not say.
pub(super) fn with_rules<'n>(
    remote: &mut Remote,
    db: u32,
    series: Vec<&'n [u8]>,
) -> Result<Vec<&'n [u8]>, Error> {
    let replies = remote.router.exchange(series.iter().map(|name| Request::about(db, "TS.INFO", name)))?;
    let has_rules = replies.iter().map(|(_, reply)| {
        let rules = reply.property("rules").and_then(ReplyExt::items);
        rules.map_or(!reply.error_has("does not exist"), |rules| !rules.is_empty())
    });
    Ok(series.into_iter().zip(has_rules).filter(|(_, has_rules)| *has_rules).map(|(name, _)| name).collect())
}
