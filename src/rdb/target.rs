//! The server that a file or payload is written for.

use std::fmt;
use std::str::FromStr;

use super::{BackLength, Format, Metadata, Needs};

/// One of the two lines of servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Family {
    /// Redis.
    Redis,
    /// Valkey.
    Valkey,
}

impl Family {
    fn name(self) -> &'static str {
        match self {
            Self::Redis => "redis",
            Self::Valkey => "valkey",
        }
    }
}

/// What to write for: a server release such as `redis-7.4` or `valkey-9.1`, or a bare format such
/// as `rdb-9`.
///
/// ```
/// use snapdict::rdb::Target;
/// let target: Target = "valkey-8.1".parse()?;
/// assert_eq!(target.format().version(), 11);
/// # Ok::<(), snapdict::rdb::ParseTargetError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    format: Format,
    server: Option<(Family, Release)>,
    back_length: BackLength,
}

type Release = (u16, u16);

/// The first release to write each format, oldest first within a family.
const RELEASES: [(Family, Release, u16); 12] = [
    (Family::Redis, (2, 6), 6),
    (Family::Redis, (3, 2), 7),
    (Family::Redis, (4, 0), 8),
    (Family::Redis, (5, 0), 9),
    (Family::Redis, (7, 0), 10),
    (Family::Redis, (7, 2), 11),
    (Family::Redis, (7, 4), 12),
    (Family::Redis, (8, 6), 13),
    (Family::Redis, (8, 8), 14),
    (Family::Redis, (8, 10), 15),
    (Family::Valkey, (7, 2), 11),
    (Family::Valkey, (9, 0), 80),
];

/// Where each family gives its release, in `AUX` and in `INFO`. Valkey comes first, since it also
/// gives the release of Redis that it was forked from.
const VERSION_FIELDS: [(Family, &str, &str); 2] =
    [(Family::Valkey, "valkey-ver", "valkey_version"), (Family::Redis, "redis-ver", "redis_version")];

impl Target {
    const OLDEST_WRITTEN: u16 = 6;
    /// Every server from Redis 5 on loads it.
    const OLDEST_DEFAULT: u16 = 9;

    /// The target for a server release, or `None` if it is older than `DUMP` (Redis 2.6).
    ///
    /// A release newer than this crate gets the newest format of its family, which it can load.
    pub fn server(family: Family, major: u16, minor: u16) -> Option<Self> {
        let release = (major, minor);
        let (.., version) = RELEASES.iter().rfind(|(line, first, _)| *line == family && *first <= release)?;
        let narrow = release >= if family == Family::Valkey { (9, 1) } else { (8, 8) };
        let back_length = if narrow { BackLength::Narrow } else { BackLength::Wide };
        Some(Self { format: Format::from_version(*version)?, server: Some((family, release)), back_length })
    }

    /// The target for a server that reports `version`, such as `7.4.1`.
    pub fn server_version(family: Family, version: &str) -> Option<Self> {
        let mut numbers = version.split('.').map(str::parse);
        Self::server(family, numbers.next()?.ok()?, numbers.next().unwrap_or(Ok(0)).ok()?)
    }

    /// The target for a bare format, or `None` for one before RDB 6, which is read but not written.
    pub fn rdb(format: Format) -> Option<Self> {
        let back_length = if format.version() >= 14 { BackLength::Narrow } else { BackLength::Wide };
        (format.version() >= Self::OLDEST_WRITTEN).then_some(Self { format, server: None, back_length })
    }

    /// The format that is written.
    pub fn format(self) -> Format {
        self.format
    }

    /// The family of servers, unless the format is one that both share and no server was named.
    pub fn family(self) -> Option<Family> {
        match self.server {
            Some((family, _)) => Some(family),
            None if self.format.is_valkey() => Some(Family::Valkey),
            None => (self.format.version() > Format::LAST_SHARED).then_some(Family::Redis),
        }
    }

    /// The major and minor release, if a server was named.
    pub fn release(self) -> Option<(u16, u16)> {
        self.server.map(|(_, release)| release)
    }

    /// The form of listpack back-length that the server expects.
    pub fn back_length(self) -> BackLength {
        self.back_length
    }

    /// The same target with another back-length, for a server whose release does not tell.
    #[must_use]
    pub fn with_back_length(self, back_length: BackLength) -> Self {
        Self { back_length, ..self }
    }

    /// The target that displays as `name`, whatever release a server has reported.
    pub(crate) fn named(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().split_once('-')? {
            ("redis", version) => Self::server_version(Family::Redis, version),
            ("valkey", version) => Self::server_version(Family::Valkey, version),
            ("rdb", version) => version.parse().ok().and_then(Format::from_version).and_then(Self::rdb),
            _ => None,
        }
    }

    /// The release that a server names in `INFO`, whose fields `field` looks up.
    pub(crate) fn from_info<'i>(field: impl Fn(&str) -> Option<&'i str>) -> Option<Self> {
        VERSION_FIELDS.iter().find_map(|(family, _, name)| Self::server_version(*family, field(name)?))
    }

    /// The target that a file names in its `AUX` fields, which `field` looks up.
    pub(crate) fn from_aux(field: impl Fn(&str) -> Option<String>) -> Option<Self> {
        let own = field(Metadata::TARGET_FIELD).and_then(|name| Self::named(&name));
        own.or_else(|| {
            VERSION_FIELDS.iter().find_map(|(family, name, _)| Self::server_version(*family, &field(name)?))
        })
    }

    /// A release far past the known ones is a slip, such as `redis-74` for `redis-7.4`.
    fn is_plausible(self) -> bool {
        self.server.is_none_or(|(family, (major, _))| {
            RELEASES.iter().any(|(line, (known, _), _)| *line == family && major <= known + 1)
        })
    }

    /// What a file of `format` is rewritten as unless told otherwise.
    pub(crate) fn keeping(format: Format) -> Self {
        Self::rdb(format).filter(|_| format.version() >= Self::OLDEST_DEFAULT).unwrap_or_default()
    }

    /// This target if it holds all that the data `needs`, and otherwise the oldest format that
    /// does, staying in the same family where possible. If none does, this target.
    #[must_use]
    pub fn raised_to(self, needs: Needs) -> Self {
        if needs.are_met_by(self.format) {
            return self;
        }
        let own_family = (self.family() == Some(Family::Valkey)).then_some(Format::VALKEY.version());
        let versions = own_family
            .into_iter()
            .chain(self.format.version().min(Format::LAST_SHARED)..=Format::VALKEY.version());
        let mut formats = versions.filter_map(Format::from_version);
        formats.find(|format| needs.are_met_by(*format)).and_then(Self::rdb).unwrap_or(self)
    }
}

/// RDB 9, which every server from Redis 5 on loads.
impl Default for Target {
    fn default() -> Self {
        const FORMAT: Format = Format::from_version(Target::OLDEST_DEFAULT).expect("a supported version");
        Self { format: FORMAT, server: None, back_length: BackLength::Wide }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.server {
            Some((family, (major, minor))) => write!(out, "{}-{major}.{minor}", family.name()),
            None => write!(out, "rdb-{}", self.format.version()),
        }
    }
}

/// The text names no [`Target`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "unknown target {0:?}: name a server from redis-2.6 to redis-9 or from valkey-7.2 to valkey-10 (such as redis-7.4 or valkey-9.1), or a format (rdb-6 to rdb-15, rdb-80)"
)]
pub struct ParseTargetError(String);

/// A major release more than one above the newest that this crate knows is refused as a slip.
impl FromStr for Target {
    type Err = ParseTargetError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let target = Self::named(text).filter(|target| target.is_plausible());
        target.ok_or_else(|| ParseTargetError(text.to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rdb::LossKind;

    #[test]
    fn names_give_formats() {
        let cases = [
            ("redis-2.8", 6),
            ("redis-6.2", 9),
            ("redis-7", 10),
            ("Redis-7.4.1", 12),
            ("redis-8.4", 12),
            ("redis-8.6", 13),
            ("redis-8.10", 15),
            ("valkey-8.1", 11),
            ("valkey-9.1", 80),
            ("rdb-9", 9),
        ];
        for (name, version) in cases {
            assert_eq!(name.parse::<Target>().unwrap().format().version(), version, "{name}");
        }
        for name in ["redis-2.4", "valkey-6", "rdb-5", "rdb-16", "redis", "keydb-6", "redis-x"] {
            assert!(name.parse::<Target>().is_err(), "{name}");
        }
    }

    #[test]
    fn a_far_release_is_refused_from_a_person_and_taken_from_a_server() {
        for (name, taken) in [
            ("redis-9.2", true),
            ("valkey-10", true),
            ("redis-10", false),
            ("redis-74", false),
            ("valkey-11", false),
            ("valkey-99", false),
        ] {
            assert_eq!(name.parse::<Target>().is_ok(), taken, "{name}");
        }
        let unstable = Target::server_version(Family::Redis, "255.255.255").unwrap();
        assert_eq!(Target::named(&unstable.to_string()), Some(unstable));
    }

    #[test]
    fn a_target_rises_within_its_family_where_it_can() {
        let cases = [
            ("rdb-9", LossKind::Functions, "rdb-10"),
            ("rdb-9", LossKind::FieldExpiry, "rdb-12"),
            ("valkey-8.1", LossKind::FieldExpiry, "rdb-80"),
            ("valkey-9.1", LossKind::IdempotencyRecords, "rdb-13"),
            ("redis-7.4", LossKind::DistantFieldExpiry, "rdb-80"),
            ("redis-8.6", LossKind::FieldExpiry, "redis-8.6"),
        ];
        for (from, need, to) in cases {
            let mut needs = Needs::default();
            needs.add(need);
            assert_eq!(from.parse::<Target>().unwrap().raised_to(needs).to_string(), to);
        }
    }
}
