//! What a target format cannot hold.

use std::collections::BTreeMap;
use std::fmt;

use super::tags::LATEST_REDIS_FIELD_EXPIRY;
use super::{Error, ErrorKind, Format, Item, Key, Kind, Metadata, StreamState};
use crate::encoding::text::Quoted;

/// Something that not every format can hold.
///
/// Losing [data](Self::is_data) stops a write unless allowed. The rest is bookkeeping, whose loss
/// is only reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum LossKind {
    /// Streams, before RDB 9.
    Streams,
    /// Values of module types, before RDB 8.
    ModuleValues,
    /// Arrays, before Redis RDB 14.
    Arrays,
    /// Deadlines of hash fields, before RDB 12.
    FieldExpiry,
    /// Field deadlines that Redis cannot take: past the year 10889 in a file, or 4199 in a command.
    DistantFieldExpiry,
    /// Pending stream entries that no consumer owns, before Redis RDB 14.
    UnownedPendingEntries,
    /// A stream's idempotency records or settings, before Redis RDB 13.
    IdempotencyRecords,
    /// Module data attached to a key, before Redis RDB 13.
    KeyModuleData,
    /// Function libraries, before RDB 10.
    Functions,
    /// Module state that belongs to no key, before RDB 9.
    ModuleState,
    /// Values too long for a live server's `proto-max-bulk-len` even in pieces. No format loses them.
    OversizedValues,
    /// Bookkeeping: idle times and use counters, before RDB 9.
    EvictionHints,
    /// Bookkeeping: a stream's counters of added, deleted and read entries, before RDB 10.
    StreamCounters,
    /// Bookkeeping: when a consumer last read, before RDB 11.
    ConsumerActiveTime,
    /// Bookkeeping: a stream's count of idempotent writes, before Redis RDB 13.
    IdempotencyCounters,
    /// Bookkeeping: `AUX` fields, the hash seed among them, before RDB 7.
    AuxFields,
    /// Bookkeeping: when consumers were last seen, where a stream is rebuilt with commands.
    ConsumerSeenTime,
    /// Search indexes of a live server, which no command gives. No format loses them.
    SearchIndexes,
    /// The rules by which one time series feeds another, which `DUMP` and `RESTORE` drop.
    CompactionRules,
    /// Keys or fields that are alive by the source's clock, and have expired by a live destination's.
    EarlyExpiry,
    /// The deadlines that KeyDB and Dragonfly give to members of sets and sorted sets. No format holds them.
    MemberExpiry,
    /// KeyDB's cron jobs, and Dragonfly's filters and sketches. No format holds them.
    ForkValues,
    /// Bookkeeping: Dragonfly's flags for memcached and against eviction. No format holds them.
    ForkFlags,
    /// Commands of a log that cannot be replayed, such as scripts. No format loses them.
    UnreplayedCommands,
}

impl LossKind {
    const DATA: [Self; 17] = [
        Self::Streams,
        Self::ModuleValues,
        Self::Arrays,
        Self::FieldExpiry,
        Self::DistantFieldExpiry,
        Self::UnownedPendingEntries,
        Self::IdempotencyRecords,
        Self::KeyModuleData,
        Self::Functions,
        Self::ModuleState,
        Self::OversizedValues,
        Self::SearchIndexes,
        Self::CompactionRules,
        Self::EarlyExpiry,
        Self::MemberExpiry,
        Self::ForkValues,
        Self::UnreplayedCommands,
    ];

    /// Whether losing it changes the data or its behaviour.
    pub fn is_data(self) -> bool {
        Self::DATA.contains(&self)
    }

    /// Whether `format` holds it.
    pub fn is_held_by(self, format: Format) -> bool {
        match self {
            Self::OversizedValues
            | Self::ConsumerSeenTime
            | Self::UnreplayedCommands
            | Self::SearchIndexes
            | Self::CompactionRules
            | Self::EarlyExpiry => true,
            Self::MemberExpiry | Self::ForkValues | Self::ForkFlags => false,
            Self::AuxFields => format.since(7),
            Self::ModuleValues => format.since(8),
            Self::Streams | Self::ModuleState | Self::EvictionHints => format.since(9),
            Self::Functions | Self::StreamCounters => format.since(10),
            Self::ConsumerActiveTime => format.since(11),
            Self::FieldExpiry => format.since(12) || format.is_valkey(),
            Self::DistantFieldExpiry => format.is_valkey(),
            Self::IdempotencyRecords | Self::IdempotencyCounters | Self::KeyModuleData => format.since(13),
            Self::Arrays | Self::UnownedPendingEntries => format.since(14),
        }
    }

    /// What it is, what is counted (singular and plural), and what becomes of it.
    fn wording(self) -> (&'static str, [&'static str; 2], &'static str) {
        const KEYS: [&str; 2] = ["key", "keys"];
        match self {
            Self::Streams => ("streams", KEYS, "the keys are left out"),
            Self::ModuleValues => ("module values", KEYS, "the keys are left out"),
            Self::Arrays => ("arrays", KEYS, "the keys are left out"),
            Self::FieldExpiry => {
                ("hash field expiry", KEYS, "the fields become permanent, or go if already expired")
            }
            Self::DistantFieldExpiry => (
                "field deadlines too distant for Redis",
                KEYS,
                "they move up to the latest it takes: the year 10889 in a file, 4199 in a command",
            ),
            Self::UnownedPendingEntries => {
                ("pending stream entries with no owner", KEYS, "a consumer of the group gets them")
            }
            Self::IdempotencyRecords => {
                ("stream idempotency records", KEYS, "a producer's retry is no longer recognised")
            }
            Self::KeyModuleData => ("module data attached to keys", KEYS, "it is left out"),
            Self::Functions => ("functions", ["library", "libraries"], "they are left out"),
            Self::ModuleState => ("module state", ["record", "records"], "it is left out"),
            Self::OversizedValues => (
                "a string, element or module value over the server's proto-max-bulk-len",
                KEYS,
                "the keys are left out, since no command can build them, not even APPEND; raise that setting",
            ),
            Self::SearchIndexes => (
                "search definitions",
                ["index", "indexes"],
                "no command copies them; create them at the destination first, or use the source's own dump",
            ),
            Self::CompactionRules => (
                "time series compaction rules",
                KEYS,
                "the samples arrive, and the rules must be created again",
            ),
            Self::EarlyExpiry => (
                "deadlines that only the destination's clock has passed",
                KEYS,
                "the keys or fields are left out; set the clocks right",
            ),
            Self::MemberExpiry => (
                "members' deadlines that only KeyDB or Dragonfly can hold",
                KEYS,
                "the members become permanent",
            ),
            Self::ForkValues => (
                "cron jobs, filters or sketches that only KeyDB or Dragonfly can hold",
                KEYS,
                "the keys are left out",
            ),
            Self::ForkFlags => ("Dragonfly's memcached and sticky flags", KEYS, "they are left out"),
            Self::UnreplayedCommands => (
                "writes that cannot be replayed",
                ["command", "commands"],
                "they are skipped, so the keys that they changed are not as the server had them",
            ),
            Self::ConsumerSeenTime => ("consumers' seen and active times", KEYS, "they become the present"),
            Self::EvictionHints => ("idle times and use counters", KEYS, "eviction starts afresh"),
            Self::StreamCounters => ("stream counters", KEYS, "group lag becomes an estimate"),
            Self::ConsumerActiveTime => ("consumers' active times", KEYS, "their seen times stand in"),
            Self::IdempotencyCounters => ("stream idempotency counters", KEYS, "they restart at zero"),
            Self::AuxFields => ("AUX fields", ["field", "fields"], "saved scan cursors no longer apply"),
        }
    }

    /// What a format needs in order to hold any value of this kind.
    pub(crate) fn of_kind(kind: Kind) -> Option<Self> {
        match kind {
            Kind::Stream => Some(Self::Streams),
            Kind::Module => Some(Self::ModuleValues),
            Kind::Array => Some(Self::Arrays),
            _ => None,
        }
    }

    /// All that a stream with this state and `len` entries asks of a format.
    pub(crate) fn of_stream(state: &StreamState, len: u64) -> impl Iterator<Item = Self> {
        let groups = || state.groups.iter();
        let idempotency = &state.idempotency;
        // A server that loads the old format works the count out again at either end of the stream.
        let is_estimated = |group: &super::Group| {
            group
                .entries_read
                .is_none_or(|read| read <= 1 || (read == len && group.last_delivered == state.last_id))
        };
        [
            (
                Self::UnownedPendingEntries,
                groups().flat_map(|group| &group.pending).any(|entry| entry.consumer.is_none()),
            ),
            (Self::IdempotencyRecords, idempotency.affects_writes()),
            (Self::IdempotencyCounters, idempotency.ids_added != 0 || idempotency.duplicates_seen != 0),
            (
                Self::StreamCounters,
                state.entries_added != len
                    || state.max_deleted_id != Default::default()
                    || groups().any(|group| !is_estimated(group)),
            ),
            (
                Self::ConsumerActiveTime,
                groups()
                    .flat_map(|group| &group.consumers)
                    .any(|consumer| consumer.active_at != Some(consumer.seen_at)),
            ),
        ]
        .into_iter()
        .filter_map(|(kind, present)| present.then_some(kind))
    }
}

/// One kind of loss, how often it occurs, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// What is lost.
    pub kind: LossKind,
    /// How many keys, libraries or records it touches.
    pub count: u64,
    /// The names of the first few. A very long name is cut short.
    pub examples: Vec<Vec<u8>>,
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, units, effect) = self.kind.wording();
        let examples: Vec<_> = self.examples.iter().map(|name| Quoted(name).to_string()).collect();
        let more = if self.count > examples.len() as u64 { ", ..." } else { "" };
        write!(
            out,
            "{what} in {} {} ({}{more}): {effect}",
            self.count,
            units[usize::from(self.count != 1)],
            examples.join(", ")
        )
    }
}

/// All that a write left out or would leave out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Losses(BTreeMap<LossKind, Loss>);

impl Losses {
    const EXAMPLES: usize = 3;

    /// The losses that change the data or its behaviour.
    pub fn data(&self) -> impl Iterator<Item = &Loss> {
        self.0.values().filter(|loss| loss.kind.is_data())
    }

    /// The losses of bookkeeping, which deserve a notice only.
    pub fn bookkeeping(&self) -> impl Iterator<Item = &Loss> {
        self.0.values().filter(|loss| !loss.kind.is_data())
    }

    /// The loss of one kind, if there is any.
    pub fn get(&self, kind: LossKind) -> Option<&Loss> {
        self.0.get(&kind)
    }

    /// Whether nothing at all is lost.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns `self` if no data is lost or that is `allowed`, and otherwise an [`ErrorKind::Loss`].
    pub fn refuse_unless(self, allowed: bool) -> Result<Self, Error> {
        if allowed || self.data().next().is_none() { Ok(self) } else { Err(ErrorKind::Loss(self).into()) }
    }

    /// Counts one loss in the key, library or record called `name`.
    pub fn record(&mut self, kind: LossKind, name: &[u8]) {
        let loss = self.entry(kind);
        loss.count += 1;
        if loss.examples.len() < Self::EXAMPLES {
            loss.examples.push(name[..name.len().min(Quoted::SHOWN + 1)].to_vec());
        }
    }

    /// Adds the losses of a later write.
    pub fn append(&mut self, later: Self) {
        for (kind, more) in later.0 {
            let loss = self.entry(kind);
            loss.count += more.count;
            loss.examples.extend(more.examples);
            loss.examples.truncate(Self::EXAMPLES);
        }
    }

    fn entry(&mut self, kind: LossKind) -> &mut Loss {
        self.0.entry(kind).or_insert(Loss { kind, count: 0, examples: Vec::new() })
    }
}

/// Lists the losses of data, one to a line.
impl fmt::Display for Losses {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let of_transfer = [
            LossKind::SearchIndexes,
            LossKind::CompactionRules,
            LossKind::EarlyExpiry,
            LossKind::UnreplayedCommands,
        ];
        let is_of_format = of_transfer.iter().all(|kind| self.get(*kind).is_none());
        out.write_str(if is_of_format {
            "the target cannot hold all of the data:"
        } else {
            "not all of the data would arrive:"
        })?;
        for loss in self.data() {
            write!(out, "\n  {loss}")?;
        }
        Ok(())
    }
}

/// What some data asks of a format, for choosing one with [`Target::raised_to`](super::Target::raised_to).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs(u32);

impl Needs {
    /// Adds one need.
    pub fn add(&mut self, kind: LossKind) {
        self.0 |= 1 << kind as u32;
    }

    /// Adds the needs of other data.
    pub fn append(&mut self, other: Self) {
        self.0 |= other.0;
    }

    /// Adds what a key needs apart from its value.
    pub fn add_key(&mut self, key: &Key<'_>) {
        if key.module_data.is_some() {
            self.add(LossKind::KeyModuleData);
        }
    }

    /// Adds what one item of a value needs.
    pub fn add_item(&mut self, item: &Item<'_>) {
        match item {
            Item::Field { expires_at: Some(deadline), .. }
                if deadline.as_millis() > LATEST_REDIS_FIELD_EXPIRY =>
            {
                self.add(LossKind::DistantFieldExpiry)
            }
            Item::Field { expires_at: Some(_), .. } => self.add(LossKind::FieldExpiry),
            Item::StreamState(state) => {
                for kind in LossKind::of_stream(state, 0).chain([LossKind::Streams]) {
                    self.add(kind);
                }
            }
            Item::Module { .. } => self.add(LossKind::ModuleValues),
            Item::ArrayStart { .. } => self.add(LossKind::Arrays),
            _ => {}
        }
    }

    /// Adds what a record other than a key needs.
    pub fn add_metadata(&mut self, metadata: &Metadata) {
        match metadata {
            Metadata::Function(_) => self.add(LossKind::Functions),
            Metadata::ModuleAux { .. } => self.add(LossKind::ModuleState),
            _ => {}
        }
    }

    /// Whether `format` loses no data. Bookkeeping does not count.
    pub fn are_met_by(self, format: Format) -> bool {
        LossKind::DATA.iter().all(|kind| self.0 >> *kind as u32 & 1 == 0 || kind.is_held_by(format))
    }
}
