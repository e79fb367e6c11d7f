//! Adding up one key, item by item.

use super::layout::{Layout, POINTER};
use super::nodes::{self, Nodes};
use crate::encoding::listpack_size::{LISTPACK_FRAME, packed, packed_integer, packed_text};
use crate::encoding::server_limits::{
    INTSET_MEMBERS, PACKED_ELEMENT_BYTES, PACKED_HASH_FIELDS, PACKED_MEMBERS,
};
use crate::rdb::{ArrayValue, Encoding, Item, Key, Kind};
use crate::text::parse_integer;

/// The estimate for one key, begun by [`MemoryModel::key`](super::MemoryModel::key).
#[derive(Clone, Debug)]
pub struct KeyMemory<'m> {
    layout: &'m Layout,
    encoding: Encoding,
    name_len: u64,
    expires: bool,
    elements: u64,
    longest: usize,
    /// The elements as a listpack. Which form the server picks is known only at the end.
    packed: u64,
    /// The elements in allocations of their own. For a string, the whole key.
    apart: u64,
    /// The bytes of the widest member, while all are integers.
    integer_width: Option<u64>,
    expiring_fields: u64,
    nodes: Nodes,
}

impl<'m> KeyMemory<'m> {
    #[inline]
    pub(super) fn new(layout: &'m Layout, key: &Key<'_>, encoding: Encoding) -> Self {
        Self {
            layout,
            encoding,
            name_len: key.name.len() as u64,
            expires: key.expires_at.is_some(),
            elements: 0,
            longest: 0,
            packed: LISTPACK_FRAME,
            apart: 0,
            integer_width: Some(2),
            expiring_fields: 0,
            nodes: Nodes::new(layout.heap),
        }
    }

    /// Takes the next item of the value.
    #[inline]
    pub fn add(&mut self, item: &Item<'_>) {
        if let Item::String(text) = *item {
            self.elements = 1;
            self.apart = match parse_integer(text) {
                Some(value) => self.layout.integer_key(self.name_len, self.expires, value),
                None => self.layout.string_key(self.name_len, self.expires, text.len() as u64),
            };
        } else {
            self.add_to_collection(item);
        }
    }

    #[inline]
    fn add_to_collection(&mut self, item: &Item<'_>) {
        match *item {
            Item::String(_) | Item::ArrayStart { .. } => return,
            Item::StreamState(state) => return self.apart += nodes::stream_state(self.layout.heap, state),
            Item::Element(element) if self.encoding.kind() == Kind::List => self.nodes.push_element(element),
            Item::Element(member) => self.add_member(member),
            Item::Scored { member, score } => {
                self.apart += self.layout.member(member.len() as u64);
                if self.elements < PACKED_MEMBERS {
                    self.pack(member);
                    self.packed += packed_score(score);
                }
            }
            Item::Field { name, value, expires_at } => {
                self.apart += self.layout.field(name.len() as u64, value.len() as u64, expires_at.is_some());
                self.expiring_fields += u64::from(expires_at.is_some());
                if self.elements < PACKED_HASH_FIELDS {
                    self.pack(name);
                    self.pack(value);
                }
            }
            Item::StreamEntry { id, fields } => self.nodes.push_entry(id, fields),
            // Only the module knows its layout, so its serialised size stands in.
            Item::Module { data, .. } => {
                self.apart += 2 * POINTER + self.layout.heap.block(data.len() as u64)
            }
            Item::ArrayElement { value: ArrayValue::Bytes(bytes), .. } if bytes.len() >= POINTER as usize => {
                self.apart += POINTER + self.layout.heap.string(bytes.len() as u64);
            }
            Item::ArrayElement { .. } => self.apart += POINTER,
        }
        self.elements += 1;
    }

    #[inline]
    fn pack(&mut self, element: &[u8]) {
        self.longest = self.longest.max(element.len());
        self.packed += packed(element);
    }

    #[inline]
    fn add_member(&mut self, member: &[u8]) {
        self.apart += self.layout.heap.string(member.len() as u64);
        if self.elements < INTSET_MEMBERS {
            let integer = parse_integer(member);
            self.longest = self.longest.max(member.len());
            self.packed += integer.map_or_else(|| packed_text(member.len() as u64), packed_integer);
            self.integer_width = self.integer_width.zip(integer).map(|(width, value)| match value {
                -0x8000..0x8000 => width,
                -0x8000_0000..0x8000_0000 => width.max(4),
                _ => 8,
            });
        }
    }

    /// How many elements, members, fields or entries were added. A string or module value is one.
    #[inline]
    pub fn elements(&self) -> u64 {
        self.elements
    }

    /// The bytes that the key takes with its name, deadline and value, or zero if it has no value.
    ///
    /// Its slot in the database's table is counted by [`MemoryModel::database`](super::MemoryModel::database).
    #[inline]
    pub fn bytes(&self) -> u64 {
        match self.encoding.kind() {
            Kind::String => self.apart,
            kind if self.elements == 0 && kind != Kind::Stream => 0,
            kind => self.layout.key(self.name_len, self.expires) + self.collection_bytes(kind),
        }
    }

    fn collection_bytes(&self, kind: Kind) -> u64 {
        let layout = self.layout;
        let len = self.elements;
        match kind {
            Kind::List => self.nodes.list_bytes(layout.packs_sets_and_lists),
            Kind::Stream => self.nodes.stream_bytes() + self.apart,
            Kind::Set => match self.integer_width {
                Some(width) if len <= INTSET_MEMBERS => self.layout.heap.block(8 + width * len),
                _ if layout.packs_sets_and_lists && self.fits(PACKED_MEMBERS) => {
                    self.layout.heap.block(self.packed)
                }
                _ => layout.set_table(len) + self.apart,
            },
            Kind::SortedSet if self.fits(PACKED_MEMBERS) => self.layout.heap.block(self.packed),
            Kind::SortedSet => layout.sorted_set_table(len) + self.apart,
            Kind::Hash => self.hash_bytes(),
            Kind::String | Kind::Module | Kind::Array => self.apart,
        }
    }

    fn hash_bytes(&self) -> u64 {
        /// What links a hash into the server's index of field deadlines.
        const EXPIRY_HEADER: u64 = 40;
        let layout = self.layout;
        let len = self.elements;
        let expiring = if layout.has_field_expiry { self.expiring_fields } else { 0 };
        match (self.fits(PACKED_HASH_FIELDS), expiring) {
            (true, 0) => self.layout.heap.block(self.packed),
            (false, 0) => layout.hash_table(len) + self.apart,
            // Every field gets a third entry: its deadline, or zero.
            (true, _) if layout.packs_field_expiry => {
                EXPIRY_HEADER + self.layout.heap.block(self.packed + 2 * len + 8 * expiring)
            }
            _ => EXPIRY_HEADER + layout.hash_table(len) + self.apart,
        }
    }

    /// Whether the value loads as a listpack. One that is packed in the file has only its count checked.
    fn fits(&self, limit: u64) -> bool {
        self.elements <= limit
            && (self.longest <= PACKED_ELEMENT_BYTES || self.encoding.name().starts_with("listpack"))
    }
}

/// A whole score is packed as an integer, and any other as its shortest text.
#[inline]
fn packed_score(score: f64) -> u64 {
    if score as i64 as f64 == score {
        packed_integer(score as i64)
    } else {
        packed_text(zmij::Buffer::new().format(score).len() as u64)
    }
}
