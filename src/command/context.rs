//! All that a handler can reach.

use super::arguments::int32;
use super::dispatcher::Dispatcher;
use super::refusal::{Outcome, Refusal};
use super::table::Words;
use super::{Command, Host, Protocol, Reply, Session};
use crate::{Db, Store};

pub(super) struct Context<'a> {
    pub(super) store: &'a mut Store,
    pub(super) session: &'a mut Session,
    pub(super) host: &'a mut dyn Host,
    pub(super) settings: &'a Dispatcher,
    /// The running command's name, for error texts.
    pub(super) command: &'static str,
}

impl Context<'_> {
    pub(super) fn run(&mut self, command: &Command, words: Words<'_>) -> Reply {
        self.command = command.name;
        (command.run)(self, words).unwrap_or_else(|refusal| self.refuse(refusal))
    }

    pub(super) fn db(&self) -> &Db {
        self.store.db(self.session.db)
    }

    pub(super) fn db_mut(&mut self) -> &mut Db {
        self.store.db_mut(self.session.db)
    }

    pub(super) fn now_millis(&self) -> i64 {
        self.store.now().as_millis()
    }

    pub(super) fn db_index(&self, word: &[u8]) -> Outcome<u32> {
        self.existing_db(int32(word)?)
    }

    pub(super) fn existing_db(&self, index: i32) -> Outcome<u32> {
        let index = u32::try_from(index).ok().filter(|index| *index < self.settings.databases);
        index.ok_or(Refusal::coded("ERR DB index is out of range"))
    }

    /// Takes two-element arrays, which RESP3 keeps and RESP2 runs together.
    pub(super) fn paired(&self, pairs: impl IntoIterator<Item = Reply>) -> Reply {
        let mut items = Vec::new();
        for pair in pairs {
            match pair {
                Reply::Array(both) if self.session.protocol == Protocol::Resp2 => items.extend(both),
                other => items.push(other),
            }
        }
        Reply::Array(items)
    }
}
