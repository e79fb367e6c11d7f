//! What KeyDB and Dragonfly add to RDB 9.
//!
//! A value of theirs is rewritten into a standard layout as soon as its key is found, so nothing
//! else in the crate knows their layouts. `keydb` and `dragonfly` each hold one fork's facts.

pub(super) mod dragonfly;
pub(super) mod keydb;
mod translation;

pub(super) use self::translation::{Translated, Translator};
use super::input::Input;
use crate::encoding::Fault;
use crate::rdb::{Encoding, Format, Metadata, ModuleId};
use crate::time::Timestamp;

/// Which of the forks' records a file may hold.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Forks {
    /// Whether their types and opcodes are taken. KeyDB has no mark in the header, so any RDB 9 may be its.
    pub(super) are_possible: bool,
    /// A bit for each standard type that a fork may have used in its own way.
    doubtful_types: u32,
    /// Whether the header suggests one of them.
    #[cfg_attr(not(feature = "tools"), allow(dead_code, reason = "only converting looks ahead"))]
    pub(super) are_likely: bool,
    pub(super) is_dragonfly: bool,
    pub(super) saved_at: Option<Timestamp>,
}

impl Forks {
    /// For a file that opens with these `AUX` fields.
    pub(super) fn of(format: Format, fields: &[(String, String)], saved_at: Option<Timestamp>) -> Self {
        let field =
            |wanted: &str| fields.iter().find(|(name, _)| name == wanted).map(|(_, value)| &value[..]);
        if format.version() != 9 || field(Metadata::WRITER_FIELD).is_some() {
            return Self::default();
        }
        let is_dragonfly = field(dragonfly::VERSION_FIELD).is_some();
        let doubtful = keydb::COLLECTIONS.iter().chain([&dragonfly::OLD_JSON]);
        Self {
            are_possible: true,
            doubtful_types: doubtful.map(|encoding| 1 << *encoding as u32).sum(),
            are_likely: is_dragonfly || field("redis-ver").is_some_and(keydb::may_be_own_version),
            is_dragonfly,
            saved_at,
        }
    }

    /// Whether a value of this standard type needs a second look.
    #[inline(always)]
    pub(super) fn doubts(self, encoding: Encoding) -> bool {
        u64::from(self.doubtful_types) >> encoding as u32 & 1 == 1
    }

    /// The same for a run of records in which no value has needed that.
    pub(super) fn without_doubts(self) -> Self {
        Self { doubtful_types: 0, ..self }
    }

    pub(super) fn has_type(self, byte: u8) -> bool {
        self.are_possible && (byte == keydb::CRON_JOB || dragonfly::TYPES.contains(&byte))
    }
}

/// Steps over a value of one of the forks' own types.
pub(super) fn skip_value(input: &mut Input<'_>, type_byte: u8) -> Result<(), Fault> {
    if type_byte == keydb::CRON_JOB {
        input.step(keydb::skip_cron_job)
    } else {
        dragonfly::skip_value(input, type_byte)
    }
}

/// After a value of a [doubtful](Forks::doubts) type: steps over what a fork has added to it, and
/// returns whether the value may need translating.
#[inline]
pub(super) fn skip_additions(input: &mut Input<'_>, encoding: Encoding) -> Result<bool, Fault> {
    Ok(encoding == dragonfly::OLD_JSON
        || keydb::member_follows(input)? && !keydb::member_deadlines(input)?.is_empty())
}

/// The made-up module type under which a value is read that has no standard form.
fn stand_in_type(type_byte: u8) -> Option<ModuleId> {
    let name =
        if type_byte == keydb::CRON_JOB { keydb::CRON_NAME } else { dragonfly::name_of_type(type_byte)? };
    ModuleId::new(name, type_byte.into())
}

/// Whether a module type stands in for a fork's own, so that no server can load its values.
pub(crate) fn is_fork_type(id: ModuleId) -> bool {
    u8::try_from(id.version()).ok().and_then(stand_in_type) == Some(id)
}

/// Whether an `AUX` field is a fork's, and about one save or one key.
pub(in crate::rdb) fn is_fork_field(name: &[u8]) -> bool {
    keydb::FIELDS.iter().chain(&dragonfly::FIELDS).any(|field| field.as_bytes() == name)
}

/// The fork that wrote a file and its release, if the `AUX` fields leave no doubt.
#[cfg(feature = "tools")]
pub(crate) fn named_fork<'f>(field: impl Fn(&str) -> Option<&'f str>) -> Option<(&'static str, &'f str)> {
    match field(dragonfly::VERSION_FIELD) {
        Some(version) => Some(("Dragonfly", version.trim_start_matches("df-v"))),
        None => field("redis-ver")
            .filter(|version| keydb::is_own_version(version))
            .map(|version| ("KeyDB", version)),
    }
}
