//! The commands that share a sync, whichever clients they came from.
//!
//! They run in batches, each under one hold of the store and with one append to its log. Their
//! replies are true only once the round is [settled](Round::settle).

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering;

use slab::Slab;

use super::conversation::{Conversation, Mark};
use super::shared::Shared;
use crate::Error;
use crate::persistent::{Batch, Finished, refusal_of};

/// A batch ends with the turn that takes it to this many, so that the program's own threads get the store too.
const BATCH_COMMANDS: usize = 128;

pub(super) type Clients<'a> = Slab<Conversation<'a>>;

pub(super) struct Round<'a> {
    shared: &'a Shared,
    is_shut_down: bool,
    /// Each turn that a client has had, in order.
    turns: Vec<(usize, Mark)>,
    /// How many of them are in the log.
    appended: usize,
    finished: Option<Finished<'a>>,
}

impl<'a> Round<'a> {
    pub(super) fn new(shared: &'a Shared) -> Self {
        Self { shared, is_shut_down: false, turns: Vec::new(), appended: 0, finished: None }
    }

    /// Whether a client has sent `SHUTDOWN`, which has saved what it was to save. No command runs after it.
    pub(super) fn is_shut_down(&self) -> bool {
        self.is_shut_down
    }

    pub(super) fn needs_sync(&self) -> bool {
        self.finished.as_ref().is_some_and(Finished::needs_sync)
    }

    /// Gives a turn to each of `keys` that has commands.
    pub(super) fn run(&mut self, clients: &mut Clients<'_>, keys: &[usize]) {
        let shared = self.shared;
        let mut batch = None;
        let mut batched = 0;
        for &key in keys {
            let client = &mut clients[key];
            if self.is_shut_down || !client.can_run() {
                continue;
            }
            self.turns.push((key, client.mark()));
            let open = batch.get_or_insert_with(|| shared.store.batch());
            // A panic, as in a program's own clock, must not take the unsaved data with it.
            let Ok(turn) = catch_unwind(AssertUnwindSafe(|| client.take_turn(open))) else {
                open.undo_running_write();
                client.dismiss("its command caused a panic");
                continue;
            };
            self.is_shut_down = turn.shuts_down;
            shared.commands.fetch_add(turn.commands as u64, Ordering::Relaxed);
            batched += turn.commands;
            if batched >= BATCH_COMMANDS {
                batched = 0;
                self.append(clients, batch.take());
            }
        }
        self.append(clients, batch);
    }

    fn append(&mut self, clients: &mut Clients<'_>, batch: Option<Batch<'a>>) {
        match batch.map(Batch::finish) {
            None => {}
            Some(Ok(finished)) => self.finished = Some(finished.after(self.finished.take())),
            Some(Err(error)) => self.take_back(clients, self.appended, &error),
        }
        self.appended = self.turns.len();
    }

    /// Waits until all that has run is as safe as the store's mode says, and begins the next round.
    pub(super) fn settle(&mut self, clients: &mut Clients<'_>) {
        if let Some(Err(error)) = self.finished.take().map(Finished::wait) {
            self.take_back(clients, 0, &error);
        }
        self.turns.clear();
        self.appended = 0;
    }

    /// Refuses the commands of each turn from `first` on. The last go first, since their marks would move.
    #[cold]
    fn take_back(&mut self, clients: &mut Clients<'_>, first: usize, error: &Error) {
        let refusal = refusal_of(error);
        for (key, mark) in self.turns.drain(first..).rev() {
            clients[key].take_back(mark, &refusal);
        }
    }
}
