//! The command table.

use std::sync::LazyLock;

use super::arguments::is;
use super::context::Context;
use super::handlers::{GROUPS, logged};
use super::refusal::{Outcome, Refusal, shown};

/// A command's words, with its name first.
pub(super) type Words<'a> = &'a [&'a [u8]];
pub(super) type Handler = fn(&mut Context<'_>, Words<'_>) -> Outcome;

/// A supported command or subcommand.
///
/// ```
/// use snapdict::command::Command;
///
/// assert!(Command::find(&["hset", "user:1", "name", "Ada"]).is_some_and(Command::writes));
/// assert!(Command::all().any(|command| command.name() == "object|encoding"));
/// ```
#[derive(Debug)]
pub struct Command {
    pub(super) name: &'static str,
    /// How many words it takes, or minus the least.
    pub(super) arity: i8,
    pub(super) role: Role,
    /// The first key's position, the last one's (negative from the end), and the step between keys.
    pub(super) keys: [i8; 3],
    pub(super) run: Handler,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Read,
    Write,
    /// Writes the file, not the store.
    Save,
    /// Touches no key.
    Plain,
    /// Runs at once within a transaction.
    Control,
    /// Runs before `AUTH`.
    Greeting,
    /// Only has subcommands.
    Container,
}

impl Command {
    pub(super) const fn new(name: &'static str, arity: i8, role: Role, run: Handler) -> Self {
        Self { name, arity, role, keys: [0; 3], run }
    }

    pub(super) const fn read(name: &'static str, arity: i8, run: Handler) -> Self {
        Self::new(name, arity, Role::Read, run).keys(1, 1, 1)
    }

    pub(super) const fn write(name: &'static str, arity: i8, run: Handler) -> Self {
        Self::new(name, arity, Role::Write, run).keys(1, 1, 1)
    }

    pub(super) const fn plain(name: &'static str, arity: i8, run: Handler) -> Self {
        Self::new(name, arity, Role::Plain, run)
    }

    pub(super) const fn container(name: &'static str) -> Self {
        Self::new(name, -2, Role::Container, |context, _| Err(Refusal::arity(context.command)))
    }

    pub(super) const fn keys(self, first: i8, last: i8, step: i8) -> Self {
        Self { keys: [first, last, step], ..self }
    }

    pub(super) const fn no_keys(self) -> Self {
        self.keys(0, 0, 0)
    }

    /// Every command and subcommand.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        GROUPS.iter().flat_map(|(_, commands)| commands.iter())
    }

    /// The command that these words would run, if it exists and their number suits it.
    pub fn find(words: &[impl AsRef<[u8]>]) -> Option<&'static Self> {
        Self::resolve(&words.iter().map(AsRef::as_ref).collect::<Vec<_>>()).ok()
    }

    /// Its name in lower case. That of a subcommand is like `object|encoding`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Whether it may change the store or write its file.
    pub fn writes(&self) -> bool {
        matches!(self.role, Role::Write | Role::Save)
    }

    pub(super) fn named(name: &[u8]) -> Option<&'static Self> {
        // Every command pays for this lookup, so it makes no copy in lower case. The hash need not
        // resist attack, since clients add nothing to the table.
        const SLOTS: usize = 1 << 10;
        fn probes(name: &[u8]) -> impl Iterator<Item = usize> {
            let sum =
                name.iter().take(32).fold(0u32, |sum, byte| sum.rotate_left(5) ^ u32::from(byte | 0x20));
            let home = (sum.wrapping_mul(0x9e37_79b1) >> (32 - SLOTS.ilog2())) as usize;
            (home..home + SLOTS).map(|slot| slot % SLOTS)
        }
        static BY_NAME: LazyLock<[Option<&Command>; SLOTS]> = LazyLock::new(|| {
            let mut slots = [None; SLOTS];
            for command in Command::all() {
                let free = probes(command.name.as_bytes()).find(|slot| slots[*slot].is_none());
                slots[free.expect("there are more slots than commands")] = Some(command);
            }
            slots
        });
        let slots = &*BY_NAME;
        probes(name).map_while(|slot| slots[slot]).find(|command| is(name, command.name))
    }

    pub(super) fn subcommands(&self) -> impl Iterator<Item = &'static Self> {
        Self::all().filter(|other| other.name.split_once('|').is_some_and(|(parent, _)| parent == self.name))
    }

    pub(super) fn resolve(words: Words<'_>) -> Outcome<&'static Self> {
        Self::identify(words, Self::named)?.check_arity(words)
    }

    /// The same for a log, which holds more commands. One that is unknown fails only when it runs.
    pub(super) fn resolve_logged(words: Words<'_>) -> Outcome<&'static Self> {
        let named = |name: &[u8]| {
            Self::named(name).or_else(|| logged::COMMANDS.iter().find(|row| is(name, row.name)))
        };
        Self::identify(words, named).unwrap_or(&logged::UNKNOWN).check_arity(words)
    }

    /// The command or subcommand that the words name, however many they are.
    pub(super) fn identify(
        words: Words<'_>,
        named: impl Fn(&[u8]) -> Option<&'static Self>,
    ) -> Outcome<&'static Self> {
        let name = words.first().copied().unwrap_or_default();
        let found = named(name).filter(|_| !name.contains(&b'|'));
        let command = found.ok_or_else(|| unknown(name, words.get(1..).unwrap_or_default()))?;
        let Some(word) = words.get(1).filter(|_| command.role == Role::Container) else { return Ok(command) };
        named(&[name, word].join(&b'|')).ok_or_else(|| {
            let parent = command.name.to_ascii_uppercase();
            Refusal::new(format_args!("unknown subcommand '{}'. Try {parent} HELP.", clipped(word, 128)))
        })
    }

    pub(super) fn check_arity(&self, words: Words<'_>) -> Outcome<&Self> {
        let wanted = usize::from(self.arity.unsigned_abs());
        let fits = if self.arity < 0 { words.len() >= wanted } else { words.len() == wanted };
        if fits { Ok(self) } else { Err(Refusal::arity(self.name)) }
    }
}

/// The start of a word that may be anything at all.
fn clipped(word: &[u8], room: usize) -> std::borrow::Cow<'_, str> {
    shown(&word[..word.len().min(room)])
}

/// Families that servers have and a snapshot has no use for.
const LEFT_OUT: &[(&str, &str)] = &[
    ("scripting", "eval eval_ro evalsha evalsha_ro fcall fcall_ro script"),
    ("replication", "failover psync replconf replicaof role slaveof sync wait waitaof"),
    (
        "pub/sub",
        "psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe sunsubscribe unsubscribe",
    ),
    ("blocking commands", "blmove blmpop blpop brpop brpoplpush bzmpop bzpopmax bzpopmin"),
    ("cluster mode", "asking cluster readonly readwrite"),
];

/// Clients look for the words `unknown command`, so every such error starts with them.
fn unknown(name: &[u8], arguments: Words<'_>) -> Refusal {
    let is_it = |known: &str| known.as_bytes().eq_ignore_ascii_case(name);
    if let Some((family, _)) = LEFT_OUT.iter().find(|(_, names)| names.split(' ').any(is_it)) {
        return Refusal::new(format_args!(
            "unknown command '{}': snapdict does not support {family}",
            clipped(name, 128)
        ));
    }
    let mut listed = String::new();
    for argument in arguments {
        let Some(room @ 1..) = 128usize.checked_sub(listed.len()) else { break };
        listed += &format!("'{}' ", clipped(argument, room));
    }
    Refusal::new(format_args!("unknown command '{}', with args beginning with: {listed}", clipped(name, 128)))
}
