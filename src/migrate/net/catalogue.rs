//! Finding what a server holds besides the keys themselves: databases, libraries and indexes.

use std::collections::{BTreeMap, BTreeSet};

use super::{Command, Remote, Reply, ReplyExt, Request, Status, unexpected};
use crate::migrate::{Error, ErrorKind, Remedy};

/// A server has this many databases unless it is set otherwise.
const USUAL_DATABASES: u32 = 16;
/// A proxy may accept any number.
const MOST_DATABASES: u32 = 4096;

/// The function libraries of one node.
pub(in crate::migrate) enum Libraries {
    /// The source code of each, by name.
    Listed(BTreeMap<Vec<u8>, Vec<u8>>),
    /// The node refused to list them, with this reply.
    Refused(Reply),
}

impl Remote {
    /// The databases that have keys, of those `wanted` if that names any.
    ///
    /// Forks and proxies leave databases out of `INFO`, or count none of their keys, so each is also
    /// asked for a key. Where neither way tells which there are, this fails.
    pub fn databases(&mut self, wanted: &[u32]) -> Result<Vec<u32>, Error> {
        let listed = self.first_statuses().flat_map(Status::keyspace);
        let listed: BTreeMap<_, _> = listed.map(|counts| (counts.db, counts.keys)).collect();
        let is_wanted = |db: &u32| wanted.is_empty() || wanted.contains(db);
        let mut found: BTreeSet<_> =
            listed.iter().filter(|(_, keys)| **keys > 0).map(|(db, _)| *db).collect();
        found.retain(is_wanted);

        let usual = if listed.is_empty() { MOST_DATABASES } else { USUAL_DATABASES };
        let mut candidates = BTreeSet::from_iter(wanted.iter().copied());
        if wanted.is_empty() {
            candidates.extend((0..usual).chain(listed.keys().copied()));
        }
        // A server that ignores `SELECT` shows the same keys under every number.
        if candidates.iter().any(|db| *db != 0) && self.has_keys(i32::MAX as u32).unwrap_or(false) {
            candidates.retain(|db| *db == 0 || listed.contains_key(db));
        }
        for db in candidates {
            if found.contains(&db) {
                continue;
            }
            match self.has_keys(db) {
                Ok(true) => _ = found.insert(db),
                Ok(false) => {}
                Err(error) if db == 0 || error.is_about_reach() => return Err(error),
                Err(error) if is_past_the_last(&error) || !listed.is_empty() => break,
                Err(error) => {
                    let cause = format_args!(
                        "; INFO lists no databases either, so keys outside database 0 cannot be found"
                    );
                    return Err(error.and(cause).suggest(Remedy::ChooseDatabases));
                }
            }
        }
        Ok(found.into_iter().collect())
    }

    fn has_keys(&mut self, db: u32) -> Result<bool, Error> {
        for node in self.primaries() {
            let (cursor, names) = self.scan(node, db, 0, 1, None)?;
            if cursor != 0 || !names.is_empty() || self.size(node, db)?.is_some_and(|keys| keys > 0) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// How many keys a node has in a database, if it says.
    pub fn size(&mut self, node: usize, db: u32) -> Result<Option<u64>, Error> {
        // As a question first, in case the server hangs up on it.
        if self.ask(node, "DBSIZE")?.integer().is_none() {
            return Ok(None);
        }
        let reply = self.router.call(Request::to_node(node, db, Command::new("DBSIZE")))?;
        Ok(reply.integer().and_then(|keys| keys.try_into().ok()))
    }

    /// Whether `INFO` and `DBSIZE` agree that a database is empty, or was when we connected.
    pub fn is_surely_empty(&mut self, db: u32) -> Result<bool, Error> {
        for node in self.primaries() {
            if self.size(node, db)? != Some(0) {
                return Ok(false);
            }
        }
        Ok(self.first_statuses().flat_map(Status::keyspace).all(|counts| counts.db != db))
    }

    /// One page of names, and the cursor of the next.
    pub fn scan(
        &mut self,
        node: usize,
        db: u32,
        cursor: u64,
        count: u64,
        pattern: Option<&[u8]>,
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        let mut scan = Command::new("SCAN").number(cursor).arg("COUNT").number(count);
        if let Some(pattern) = pattern {
            scan = scan.arg("MATCH").arg(pattern);
        }
        let reply = self.router.call(Request::to_node(node, db, scan))?.accepted(self.name())?;
        parse_page(reply).ok_or_else(|| unexpected(self.name(), "SCAN"))
    }

    pub fn libraries(&mut self, node: usize) -> Result<Libraries, Error> {
        let reply = self.ask(node, "FUNCTION LIST WITHCODE")?;
        if reply.error_code().is_some() {
            return Ok(Libraries::Refused(reply));
        }
        let parse = |library: &Reply| {
            let text = |name| Some(library.property(name)?.bytes()?.to_vec());
            text("library_name").zip(text("library_code"))
        };
        let libraries = reply.items().and_then(|libraries| libraries.iter().map(parse).collect());
        libraries.map(Libraries::Listed).ok_or_else(|| unexpected(self.name(), "FUNCTION LIST"))
    }

    /// The names of the search indexes. One that is only counted is called `unlisted`.
    pub fn search_indexes(&mut self) -> Result<BTreeSet<Vec<u8>>, Error> {
        let mut names = BTreeSet::new();
        for node in self.primaries() {
            let reply = self.ask(node, "FT._LIST")?;
            if let Some(listed) = reply.items() {
                let listed: Option<Vec<_>> =
                    listed.iter().map(|name| name.bytes().map(<[u8]>::to_vec)).collect();
                names.extend(listed.ok_or_else(|| unexpected(self.name(), "FT._LIST"))?);
                continue;
            }
            let counted = Status::new(&self.ask(node, "INFO modules")?).number("search_number_of_indexes");
            // An ACL is consulted only for commands that exist.
            if counted.map_or(reply.error_code() == Some("NOPERM"), |indexes| indexes > 0) {
                names.insert(b"unlisted".to_vec());
            }
        }
        Ok(names)
    }
}

/// The error for a scan that would never end.
pub(in crate::migrate) fn stuck_scan(server: &str) -> Error {
    unexpected(server, "SCAN").and(": its cursor does not move")
}

fn parse_page(reply: Reply) -> Option<(u64, Vec<Vec<u8>>)> {
    let Reply::Array(parts) = reply else { return None };
    let [cursor, Reply::Array(names)] = <[Reply; 2]>::try_from(parts).ok()? else { return None };
    let names = names.into_iter().map(|name| if let Reply::Bulk(name) = name { Some(name) } else { None });
    cursor.text()?.parse().ok().zip(names.collect())
}

/// Whether a `SELECT` was refused because there is no such database, rather than forbidden.
fn is_past_the_last(error: &Error) -> bool {
    let signs = ["out of range", "invalid DB index", "in cluster mode"];
    error.kind() == ErrorKind::Database && signs.iter().any(|sign| error.to_string().contains(sign))
}
