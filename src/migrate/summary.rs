//! What became of the keys.

use std::fmt;

use crate::rdb::{Losses, Target, Warnings};
use crate::text::Quoted;

/// What a migration did, or in a dry run would do. Keys that the filter leaves out are not counted.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Summary {
    /// What the data was written for.
    pub target: Target,
    /// How many keys were copied, by this run and any that it resumed. After following, those that are left.
    pub copied: u64,
    /// How many of those went in pieces.
    pub split: u64,
    /// How often a key was copied again while the source was followed.
    pub updated: u64,
    /// How many keys were removed while the source was followed, since it no longer had them.
    pub removed: u64,
    /// How many function libraries were copied.
    pub functions: u64,
    /// The keys that were left out on purpose.
    pub skipped: Tally,
    /// The keys that the source did not give, or the destination did not take.
    pub failed: Tally,
    /// How many keys were compared, if verification ran.
    pub verified: Option<u64>,
    /// The keys that verification found wanting.
    pub different: Tally,
    /// The module values that verification could call neither equal nor different.
    pub not_comparable: Tally,
    /// What the destination could not hold.
    pub losses: Losses,
    /// What was odd about a source file.
    pub warnings: Warnings,
    /// Anything else worth telling, such as that a checkpoint no longer applied.
    pub notices: Vec<String>,
}

/// Keys counted by reason.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally(Vec<Count>);

/// The keys that share one reason. It prints as ``2 already expired (`a`, `b`)``.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    /// The reason.
    pub reason: Reason,
    /// How many keys it applies to.
    pub keys: u64,
    /// The names of the first few. A very long name is cut short.
    pub examples: Vec<Vec<u8>>,
}

/// Why a key was skipped, failed or differs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The destination has a key of that name.
    Exists,
    /// Its deadline has passed.
    Expired,
    /// It was deleted from the source between being listed and being read.
    Vanished,
    /// It has no elements, or is an allowed loss.
    NotHeld,
    /// The destination cannot read values of this module type.
    MissingModule(String),
    /// The destination gave this error reply.
    Refused(String),
    /// The destination lacks it.
    Missing,
    /// The destination has another value.
    DifferentValue,
    /// The destination has another deadline.
    DifferentDeadline,
    /// A server has it, or may have, and does not give it for this reason.
    Unreadable(String),
    /// Its bytes differ, as those of its module's type may between equal values.
    UnstableBytes,
}

impl Summary {
    /// Adds a notice, unless it is there already.
    pub(super) fn note(&mut self, notice: impl Into<String>) {
        let notice = notice.into();
        if !self.notices.contains(&notice) {
            self.notices.push(notice);
        }
    }

    /// Forgets what became of the keys, which are about to be sent again.
    pub(super) fn forget_keys(&mut self) {
        let Self { target, functions, losses, warnings, notices, .. } = std::mem::take(self);
        *self = Self { target, functions, losses, warnings, notices, ..Self::default() };
    }
}

impl Reason {
    /// Its name for scripts.
    pub(super) fn label(&self) -> &'static str {
        match self {
            Self::Exists => "exists",
            Self::Expired => "expired",
            Self::Vanished => "vanished",
            Self::NotHeld => "not_held",
            Self::MissingModule(_) => "missing_module",
            Self::Refused(_) => "refused",
            Self::Missing => "missing",
            Self::DifferentValue => "different_value",
            Self::DifferentDeadline => "different_deadline",
            Self::Unreadable(_) => "unreadable",
            Self::UnstableBytes => "unstable_bytes",
        }
    }
}

impl Tally {
    const EXAMPLES: usize = 3;
    /// Error replies can differ for each key, so past this many they are counted together.
    const REASONS: usize = 20;

    /// How many keys there are in all.
    pub fn total(&self) -> u64 {
        self.iter().map(|count| count.keys).sum()
    }

    /// How many keys have this reason.
    pub fn of(&self, reason: &Reason) -> u64 {
        self.iter().find(|count| count.reason == *reason).map_or(0, |count| count.keys)
    }

    /// Each reason that occurred.
    pub fn iter(&self) -> impl Iterator<Item = &Count> {
        self.0.iter()
    }

    pub(super) fn record(&mut self, reason: Reason, name: &[u8]) {
        let count = self.add(reason, 1);
        if count.examples.len() < Self::EXAMPLES {
            count.examples.push(name[..name.len().min(Quoted::SHOWN + 1)].to_vec());
        }
    }

    pub(super) fn add(&mut self, mut reason: Reason, keys: u64) -> &mut Count {
        if self.0.len() >= Self::REASONS
            && self.of(&reason) == 0
            && let Reason::Refused(text) | Reason::Unreadable(text) = &mut reason
        {
            "other errors".clone_into(text);
        }
        let index = self.0.iter().position(|count| count.reason == reason).unwrap_or_else(|| {
            self.0.push(Count { reason, keys: 0, examples: Vec::new() });
            self.0.len() - 1
        });
        self.0[index].keys += keys;
        &mut self.0[index]
    }
}

impl fmt::Display for Count {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.keys, self.reason)?;
        if self.examples.is_empty() {
            return Ok(());
        }
        let examples: Vec<_> = self.examples.iter().map(|name| Quoted(name).to_string()).collect();
        let more = if self.keys > examples.len() as u64 { ", ..." } else { "" };
        write!(out, " ({}{more})", examples.join(", "))
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exists => out.write_str("already at the destination"),
            Self::Expired => out.write_str("already expired"),
            Self::Vanished => out.write_str("gone from the source in mid-scan"),
            Self::NotHeld => out.write_str("empty, or more than the destination can hold"),
            Self::MissingModule(name) => {
                write!(out, "of module type {name}, whose module is missing or too old at the destination")
            }
            Self::Refused(reply) => write!(out, "refused: {reply}"),
            Self::Missing => out.write_str("missing from the destination"),
            Self::DifferentValue => out.write_str("with a different value"),
            Self::DifferentDeadline => out.write_str("with a different deadline"),
            Self::Unreadable(why) => write!(out, "unreadable: {why}"),
            Self::UnstableBytes => out.write_str("not comparable, as their module's bytes are not stable"),
        }
    }
}
