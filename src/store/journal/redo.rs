//! The commands of one write, as they go into a log.

use std::ops::Range;

use crate::rdb::{self, ErrorKind, Format, LossKind, Losses, Needs, Target};
use crate::resp::encode::{push_argument, push_command, push_command_header, push_integer_argument};
use crate::resp::rebuild::field_deadline_loss;
use crate::time::Timestamp;

/// Commands that bring a server, or a replay, from the state before a write to the state after it.
#[derive(Debug)]
pub(crate) struct Redo {
    bytes: Vec<u8>,
    count: usize,
    /// The database that the log has selected after these commands.
    db: u32,
    /// The last command, if more arguments may join it.
    open: Option<OpenCommand>,
    /// The server that must be able to load the log, if one was named.
    target: Option<Target>,
    /// How many databases a server must have to start on the log at all.
    databases: u32,
    /// If not, only the effects that the target may have no place for are worked out.
    pub(in crate::store) is_kept: bool,
    failure: Option<rdb::Error>,
}

/// Those of a finished write.
#[derive(Clone, Copy)]
pub(crate) struct Commands<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) count: usize,
    /// The database that they leave selected.
    pub(crate) db: u32,
}

#[derive(Debug)]
struct OpenCommand {
    name: &'static str,
    key: Range<usize>,
    /// Where its header is, which has a single digit until it is closed.
    header: usize,
    arguments: usize,
}

impl Redo {
    /// The oldest format of a server that has an append-only directory.
    pub(crate) const OLDEST_FORMAT: Format = Format::from_version(10).expect("a supported version");
    const FIRST_WITH_FIELD_DEADLINES: Format = Format::from_version(12).expect("a supported version");
    /// Keeps each command short, for a reader that streams the log.
    const MOST_ARGUMENTS: usize = 1024;

    pub(crate) fn new(target: Option<Target>, databases: u32) -> Self {
        Self {
            bytes: Vec::new(),
            count: 0,
            db: 0,
            open: None,
            target,
            databases,
            is_kept: true,
            failure: None,
        }
    }

    /// One that only finds out whether a write fits the target.
    pub(crate) fn checking(target: Target) -> Self {
        Self { is_kept: false, ..Self::new(Some(target), u32::MAX) }
    }

    /// Starts on a write to a log that has selected `db`.
    #[inline]
    pub(super) fn begin(&mut self, db: u32) {
        self.bytes.clear();
        self.bytes.shrink_to(1 << 20);
        self.count = 0;
        self.db = db;
        self.open = None;
        self.failure = None;
    }

    /// # Errors
    /// A loss, if the write stored what the target cannot hold.
    pub(crate) fn finish(&mut self) -> Result<Commands<'_>, rdb::Error> {
        self.close_command();
        self.failure.take().map_or(Ok(Commands { bytes: &self.bytes, count: self.count, db: self.db }), Err)
    }

    /// Makes the commands that follow apply to `db`.
    #[inline]
    pub(super) fn select(&mut self, db: u32) {
        if db != self.db {
            self.require_database(db);
            self.db = db;
            // Servers write it in upper case, which is how a reader tells their work from ours.
            push_integer_argument(self.start("select", 1), db);
        }
    }

    /// Opens a command, whose `arguments` the caller appends.
    #[inline]
    pub(super) fn start(&mut self, name: &str, arguments: usize) -> &mut Vec<u8> {
        self.close_command();
        self.count += 1;
        push_command_header(&mut self.bytes, arguments + 1);
        push_argument(&mut self.bytes, name.as_bytes());
        &mut self.bytes
    }

    /// Adds a command, given with its name.
    #[inline]
    pub(super) fn command(&mut self, words: &[&[u8]]) {
        self.close_command();
        self.count += 1;
        push_command(&mut self.bytes, words);
    }

    /// Like [`start`](Self::start) for a command that takes any number of such `arguments` after its
    /// key. They join the last command if that is the same.
    #[inline]
    pub(super) fn extend(&mut self, name: &'static str, key: &[u8], arguments: usize) -> &mut Vec<u8> {
        match &mut self.open {
            Some(open)
                if open.name == name
                    && open.arguments < Self::MOST_ARGUMENTS
                    && self.bytes[open.key.clone()] == *key =>
            {
                open.arguments += arguments;
            }
            _ => {
                self.close_command();
                let header = self.bytes.len();
                push_argument(self.start(name, 1), key);
                let key_end = self.bytes.len() - 2;
                self.open = Some(OpenCommand {
                    name,
                    key: key_end - key.len()..key_end,
                    header,
                    arguments: arguments + 2,
                });
            }
        }
        &mut self.bytes
    }

    #[inline]
    fn close_command(&mut self) {
        match self.open.take() {
            None => {}
            Some(OpenCommand { header, arguments: count @ ..10, .. }) => {
                self.bytes[header + 1] = b'0' + count as u8
            }
            Some(OpenCommand { header, arguments, .. }) => {
                self.bytes.splice(header + 1..header + 2, itoa::Buffer::new().format(arguments).bytes());
            }
        }
    }

    /// What to write a payload for: the named target, or the oldest that meets its `needs`.
    pub(super) fn target_for(&self, needs: Needs) -> Target {
        self.target.unwrap_or_else(|| Target::rdb(Self::OLDEST_FORMAT).unwrap_or_default().raised_to(needs))
    }

    /// Fails the write if the named target has no place for this.
    pub(super) fn require(&mut self, need: LossKind, name: &[u8]) {
        if self.target.is_some_and(|target| !need.is_held_by(target.format())) {
            self.lose(need, name);
        }
    }

    /// A server that lacks the database would start all the same, and apply its writes to another.
    pub(super) fn require_database(&mut self, db: u32) {
        if self.is_kept && db >= self.databases && self.databases < u32::MAX {
            let what = "the number of a database in this log";
            self.fail(
                ErrorKind::LimitExceeded { what, found: db.into(), limit: (self.databases - 1).into() }
                    .into(),
            );
        }
    }

    /// With no target named, it must suit both families. Redis would skip it, and keep the field's earlier deadline.
    pub(super) fn check_field_deadline(&mut self, deadline: Timestamp, key: &[u8]) {
        let format = self.target.map_or(Self::FIRST_WITH_FIELD_DEADLINES, |target| target.format());
        if let Some(loss) = field_deadline_loss(format, deadline) {
            self.lose(loss, key);
        }
    }

    fn lose(&mut self, loss: LossKind, name: &[u8]) {
        let mut losses = Losses::default();
        losses.record(loss, name);
        self.fail(ErrorKind::Loss(losses).into());
    }

    pub(super) fn fail(&mut self, error: rdb::Error) {
        self.failure.get_or_insert(error);
    }
}
