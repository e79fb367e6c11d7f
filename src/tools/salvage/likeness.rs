//! Whether a record looks like something a server wrote, rather than noise that happens to parse.

use crate::rdb::Metadata;

/// What matters about a key's name.
#[derive(Clone, Copy, Debug)]
pub(super) struct Look {
    len: usize,
    is_text: bool,
}

impl Look {
    #[inline]
    pub(super) fn of(name: &[u8]) -> Self {
        let printable = name.iter().fold(true, |printable, byte| printable & !byte.is_ascii_control());
        Self { len: name.len(), is_text: printable && (name.is_ascii() || str::from_utf8(name).is_ok()) }
    }

    pub(super) fn is_text(self) -> bool {
        self.is_text
    }

    /// Whether it is the kind of name that bytes near zero give.
    pub(super) fn is_noisy(self) -> bool {
        self.len == 0 || !self.is_text && self.len < 4
    }

    /// Whether noise would hardly ever give such a name.
    pub(super) fn is_convincing(self) -> bool {
        self.is_text && self.len >= 6
    }
}

/// The kinds of name that a file has shown.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Names {
    text: Lengths,
    binary: Lengths,
}

#[derive(Clone, Copy, Debug, Default)]
struct Lengths {
    count: u64,
    shortest: usize,
    longest: usize,
}

impl Names {
    #[inline]
    pub(super) fn learn(&mut self, look: Look) {
        let lengths = if look.is_text { &mut self.text } else { &mut self.binary };
        lengths.shortest = if lengths.count == 0 { look.len } else { lengths.shortest.min(look.len) };
        lengths.longest = lengths.longest.max(look.len);
        lengths.count += 1;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.text.count + self.binary.count == 0
    }

    /// How strongly a valid record of this name suggests that it is a true one.
    pub(super) fn evidence(&self, look: Look) -> u32 {
        match look {
            _ if look.is_convincing() => 16,
            _ if self.admit(look) => 8,
            Look { is_text: true, len: 1.. } => 4,
            _ => 1,
        }
    }

    /// Whether a name like this would be no surprise.
    #[inline]
    pub(super) fn admit(&self, look: Look) -> bool {
        let Self { text, binary } = self;
        if look.is_text {
            look.len >= 4 || text.count > 0 && look.len >= text.shortest.max(1)
        } else {
            7 * binary.count >= text.count && (binary.shortest..=binary.longest).contains(&look.len)
        }
    }
}

pub(super) fn is_likely_record(record: &Metadata) -> bool {
    match record {
        Metadata::Aux { name, .. } => name.len() >= 3 && name.iter().all(u8::is_ascii_graphic),
        Metadata::Function(source) => source.starts_with(b"#!") && record.function_name().is_some(),
        Metadata::SizeHint { keys, expiring, .. } => expiring <= keys,
        Metadata::ModuleAux { .. } | Metadata::SlotImport { .. } => true,
    }
}
