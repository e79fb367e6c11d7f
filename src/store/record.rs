//! How a key's type, deadline and value lie in the table.
//!
//! ```text
//! value bytes = flags, [i64 deadline], [u64 idle], [u8 frequency], [size, module data], payload
//! ```
//!
//! The payload is a string or a packed collection. Anything larger is the entry's attachment.

use triomphe::Arc;

use super::Hash;
use super::collection::{Collection, View};
use crate::dict::{self, Attachment, Dict, Seed};
use crate::rdb::{ArrayValue, Key, Kind, OwnedValue, StreamState};
use crate::sequence::{Packed, Rope, Sequence};
use crate::time::Timestamp;

pub(super) type Keys = Dict<Arc<Large>>;
pub(super) type KeyEntry<'a> = dict::Entry<'a, Arc<Large>>;

/// A longer string is [`Large`], so that a new deadline or name does not copy it.
pub(super) const LONGEST_IN_RECORD: usize = 16 << 10;

impl Attachment for Arc<Large> {
    const TIMED: bool = true;

    /// When the key or the first of its fields expires.
    #[inline]
    fn due(entry: &KeyEntry<'_>) -> Option<Timestamp> {
        let flags = Flags::of(entry.value);
        if !flags.depends_on_time() {
            return None;
        }
        // Finding a deadline hashes no name, so any seed will do.
        const SEED: Seed = Seed::from_bytes([0; 16]);
        let of_fields =
            flags.has_field_expiry().then(|| Hash::new(view(entry, &SEED), None).earliest_deadline());
        parse(entry).0.expires_at.into_iter().chain(of_fields.flatten()).min()
    }
}

/// A value that is shared between snapshots rather than packed.
#[derive(Clone, Debug)]
pub(super) enum Large {
    String(Vec<u8>),
    Collection(Collection),
    Stream(StreamData),
    /// A module's value or an array, which is only kept and written again.
    Opaque(Box<OwnedValue>),
}

#[derive(Clone, Debug, Default)]
pub(super) struct StreamData {
    /// Each entry is its ID in 16 bytes, then its packed fields.
    pub(super) entries: Rope,
    pub(super) state: Arc<StreamState>,
}

impl Large {
    pub(super) fn memory_bytes(&self) -> usize {
        let held = match self {
            Self::String(bytes) => bytes.capacity(),
            Self::Collection(collection) => {
                collection.items.memory_bytes()
                    + collection.table.as_ref().map_or(0, |table| table.memory_bytes(|()| 0))
            }
            Self::Stream(StreamData { entries, state }) => {
                let groups = state.groups.iter().map(|group| {
                    size_of_val(group) + size_of_val(&group.pending[..]) + size_of_val(&group.consumers[..])
                });
                entries.memory_bytes() + size_of::<StreamState>() + groups.sum::<usize>()
            }
            Self::Opaque(value) => size_of::<OwnedValue>() + opaque_size(value),
        };
        size_of::<usize>() + size_of::<Self>() + held
    }
}

fn opaque_size(value: &OwnedValue) -> usize {
    match value {
        OwnedValue::Module { data, .. } => data.len(),
        OwnedValue::Array { elements, .. } => {
            let strings = elements
                .iter()
                .map(|(_, value)| if let ArrayValue::Bytes(bytes) = value { bytes.len() } else { 0 });
            size_of_val(&elements[..]) + strings.sum::<usize>()
        }
        _ => 0,
    }
}

/// The first byte of a key's value: its type in three bits, and what follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Flags(u8);

impl Flags {
    pub(super) const PLAIN_STRING: Self = Self(Kind::String as u8);

    const KIND: u8 = 0b111;
    const DEADLINE: u8 = 1 << 3;
    const IDLE: u8 = 1 << 4;
    const FREQUENCY: u8 = 1 << 5;
    const MODULE_DATA: u8 = 1 << 6;
    const FIELD_EXPIRY: u8 = 1 << 7;

    #[inline]
    pub(super) fn of(value: &[u8]) -> Self {
        Self(value[0])
    }

    #[inline]
    fn has(self, flag: u8) -> bool {
        self.0 & flag != 0
    }

    #[inline]
    pub(super) fn kind(self) -> Kind {
        Kind::ALL[usize::from(self.0 & Self::KIND)]
    }

    #[inline]
    pub(super) fn has_deadline(self) -> bool {
        self.has(Self::DEADLINE)
    }

    /// Whether it is a hash in which some field has a deadline.
    #[inline]
    pub(super) fn has_field_expiry(self) -> bool {
        self.has(Self::FIELD_EXPIRY)
    }

    #[inline]
    pub(super) fn depends_on_time(self) -> bool {
        self.has(Self::DEADLINE | Self::FIELD_EXPIRY)
    }

    /// Whether it is of this type, and there whatever the time.
    #[inline]
    pub(super) fn is_timeless(self, kind: Kind) -> bool {
        self.0 & (Self::KIND | Self::DEADLINE | Self::FIELD_EXPIRY) == kind as u8
    }

    /// The length of the header that it starts.
    #[inline]
    fn header_len(self) -> usize {
        let words = [Self::DEADLINE, Self::IDLE, Self::MODULE_DATA].map(|flag| usize::from(self.has(flag)));
        1 + 8 * words.iter().sum::<usize>() + usize::from(self.has(Self::FREQUENCY))
    }

    /// Whether some format from RDB 9 on may be unable to hold it.
    #[inline]
    pub(super) fn may_need_newer_format(self) -> bool {
        self.has(Self::FIELD_EXPIRY | Self::MODULE_DATA) || matches!(self.kind(), Kind::Stream | Kind::Array)
    }
}

const _: () = assert!(Kind::ALL.len() == Flags::KIND as usize + 1);

/// All that comes before a payload, but the module data itself.
#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    bytes: [u8; 26],
    len: usize,
}

impl Header {
    #[inline]
    pub(super) fn new(key: &Key<'_>, kind: Kind, field_expiry: bool) -> Self {
        let mut header = Self { bytes: [0; 26], len: 1 };
        header.bytes[0] = kind as u8 | if field_expiry { Flags::FIELD_EXPIRY } else { 0 };
        header.push(Flags::DEADLINE, key.expires_at.map(|deadline| deadline.as_millis().to_le_bytes()));
        header.push(Flags::IDLE, key.idle_seconds.map(u64::to_le_bytes));
        header.push(Flags::FREQUENCY, key.frequency.map(u8::to_le_bytes));
        header.push(Flags::MODULE_DATA, key.module_data.map(|data| (data.len() as u64).to_le_bytes()));
        header
    }

    /// The one that starts a stored value.
    pub(super) fn of(value: &[u8]) -> Self {
        let mut header = Self { bytes: [0; 26], len: Flags::of(value).header_len() };
        header.bytes[..header.len].copy_from_slice(&value[..header.len]);
        header
    }

    #[inline]
    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    #[inline]
    fn push<const N: usize>(&mut self, flag: u8, field: Option<[u8; N]>) {
        if let Some(field) = field {
            self.bytes[0] |= flag;
            self.bytes[self.len..self.len + N].copy_from_slice(&field);
            self.len += N;
        }
    }

    #[inline]
    pub(super) fn flags(&self) -> Flags {
        Flags::of(&self.bytes)
    }

    /// The value to store, in pieces.
    #[inline]
    pub(super) fn with<'a>(&'a self, key: &Key<'a>, payload: &'a [u8]) -> [&'a [u8]; 3] {
        [self.as_bytes(), key.module_data.unwrap_or_default(), payload]
    }
}

/// What the header of `entry` says about its key, and the payload after it. The database is left at 0.
#[inline(always)]
pub(super) fn parse<'a>(entry: &KeyEntry<'a>) -> (Key<'a>, &'a [u8]) {
    #[inline(always)]
    fn field<const N: usize>(present: bool, rest: &mut &[u8]) -> Option<[u8; N]> {
        let (field, after) = rest.split_first_chunk().filter(|_| present)?;
        *rest = after;
        Some(*field)
    }
    let flags = Flags::of(entry.value);
    let mut rest = &entry.value[1..];
    let mut key = Key::new(0, entry.key);
    key.expires_at =
        field(flags.has(Flags::DEADLINE), &mut rest).map(i64::from_le_bytes).map(Timestamp::from_millis);
    if flags.has(Flags::IDLE | Flags::FREQUENCY | Flags::MODULE_DATA) {
        key.idle_seconds = field(flags.has(Flags::IDLE), &mut rest).map(u64::from_le_bytes);
        key.frequency = field(flags.has(Flags::FREQUENCY), &mut rest).map(u8::from_le_bytes);
        key.module_data = field(flags.has(Flags::MODULE_DATA), &mut rest)
            .and_then(|len| rest.split_off(..u64::from_le_bytes(len) as usize));
    }
    (key, rest)
}

/// Where the payload starts in a stored value.
#[inline(always)]
pub(super) fn payload_start(value: &[u8]) -> usize {
    let flags = Flags::of(value);
    let header_len = flags.header_len();
    match value[..header_len].last_chunk().filter(|_| flags.has(Flags::MODULE_DATA)) {
        Some(size) => header_len + u64::from_le_bytes(*size) as usize,
        None => header_len,
    }
}

/// The collection in `entry`.
#[inline(always)]
pub(super) fn view<'a>(entry: &KeyEntry<'a>, seed: &'a Seed) -> View<'a> {
    view_of(&entry.value[payload_start(entry.value)..], entry.attachment, seed)
}

#[inline(always)]
pub(super) fn view_of<'a>(payload: &'a [u8], large: Option<&'a Arc<Large>>, seed: &'a Seed) -> View<'a> {
    match large.map(|large| &**large) {
        Some(Large::Collection(collection)) => collection.view(seed),
        _ => View { items: Sequence::Packed(Packed::new(payload)), table: None, seed },
    }
}

/// A value apart from any key, on its way into the table.
#[derive(Debug)]
pub(super) struct Body<'a> {
    pub(super) kind: Kind,
    pub(super) field_expiry: bool,
    pub(super) payload: &'a [u8],
    pub(super) large: Option<Arc<Large>>,
}

impl<'a> Body<'a> {
    pub(super) fn empty(kind: Kind) -> Self {
        let large = (kind == Kind::Stream).then(|| Arc::new(Large::Stream(StreamData::default())));
        Self { kind, field_expiry: false, payload: &[], large }
    }

    #[inline]
    pub(super) fn string(bytes: &'a [u8]) -> Self {
        let short = Self { kind: Kind::String, field_expiry: false, payload: bytes, large: None };
        if bytes.len() <= LONGEST_IN_RECORD {
            return short;
        }
        Self { payload: &[], large: Some(Arc::new(Large::String(bytes.to_vec()))), ..short }
    }
}

/// How many keys of a database have each property that something needs to know of in advance.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Census {
    pub(super) with_deadline: usize,
    pub(super) with_field_expiry: usize,
    pub(super) with_idle_time: usize,
    pub(super) may_need_newer_format: usize,
}

impl Census {
    #[inline]
    pub(super) fn add(&mut self, flags: Flags) {
        self.with_deadline += usize::from(flags.has_deadline());
        self.with_field_expiry += usize::from(flags.has_field_expiry());
        self.with_idle_time += usize::from(flags.has(Flags::IDLE));
        self.may_need_newer_format += usize::from(flags.may_need_newer_format());
    }

    #[inline]
    pub(super) fn remove(&mut self, flags: Flags) {
        self.with_deadline -= usize::from(flags.has_deadline());
        self.with_field_expiry -= usize::from(flags.has_field_expiry());
        self.with_idle_time -= usize::from(flags.has(Flags::IDLE));
        self.may_need_newer_format -= usize::from(flags.may_need_newer_format());
    }

    pub(super) fn subtract(&mut self, other: Self) {
        self.with_deadline -= other.with_deadline;
        self.with_field_expiry -= other.with_field_expiry;
        self.with_idle_time -= other.with_idle_time;
        self.may_need_newer_format -= other.may_need_newer_format;
    }

    pub(super) fn append(&mut self, other: Self) {
        self.with_deadline += other.with_deadline;
        self.with_field_expiry += other.with_field_expiry;
        self.with_idle_time += other.with_idle_time;
        self.may_need_newer_format += other.may_need_newer_format;
    }
}
