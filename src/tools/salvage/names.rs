//! Whether a record looks like something a server wrote, rather than noise that happens to parse.

use crate::rdb::Metadata;

/// What matters about a key's name.
#[derive(Clone, Copy, Debug)]
pub(super) struct NameShape {
    len: usize,
    is_text: bool,
    is_noisy: bool,
    /// A hash of its first bytes.
    stem: u8,
}

impl NameShape {
    #[inline]
    pub(super) fn of(name: &[u8]) -> Self {
        let printable = name.iter().fold(true, |printable, byte| printable & !byte.is_ascii_control());
        let is_text = printable && (name.is_ascii() || str::from_utf8(name).is_ok());
        let is_noisy = name.is_empty() || !is_text && (name.len() < 4 || name.iter().all(|byte| *byte < 16));
        let stem = name.iter().take(4).fold(0u8, |stem, byte| stem.wrapping_mul(31) ^ byte);
        Self { len: name.len(), is_text, is_noisy, stem }
    }

    pub(super) fn is_text(self) -> bool {
        self.is_text
    }

    /// Whether it is the kind of name that bytes near zero give.
    pub(super) fn is_noisy(self) -> bool {
        self.is_noisy
    }

    /// Whether noise would hardly ever give such a name.
    pub(super) fn is_convincing(self) -> bool {
        self.is_text && self.len >= 6
    }
}

/// The kinds of name that a file has shown.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct KnownNames {
    text: Lengths,
    binary: Lengths,
    /// A bit for each stem.
    stems: [u64; 4],
}

#[derive(Clone, Copy, Debug, Default)]
struct Lengths {
    count: u64,
    shortest: usize,
    longest: usize,
}

impl KnownNames {
    #[inline]
    pub(super) fn learn(&mut self, shape: NameShape) {
        if shape.is_noisy {
            return;
        }
        self.stems[usize::from(shape.stem / 64)] |= 1 << (shape.stem % 64);
        let lengths = if shape.is_text { &mut self.text } else { &mut self.binary };
        lengths.shortest = if lengths.count == 0 { shape.len } else { lengths.shortest.min(shape.len) };
        lengths.longest = lengths.longest.max(shape.len);
        lengths.count += 1;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.text.count + self.binary.count == 0
    }

    /// Whether the name begins as none before it, in a file whose names seldom do.
    pub(super) fn is_novel(&self, shape: NameShape) -> bool {
        let stems: u32 = self.stems.iter().map(|bits| bits.count_ones()).sum();
        self.text.count > 200 * u64::from(stems) && !self.has_stem(shape)
    }

    /// Whether some earlier name may have begun as this one does.
    pub(super) fn has_stem(&self, shape: NameShape) -> bool {
        self.stems[usize::from(shape.stem / 64)] >> (shape.stem % 64) & 1 == 1
    }

    /// How strongly a valid record of this name suggests that it is a true one.
    pub(super) fn evidence(&self, shape: NameShape) -> u32 {
        match shape {
            _ if shape.is_convincing() => 16,
            _ if self.admit(shape) => 8,
            NameShape { is_text: true, len: 1.., .. } => 4,
            _ => 1,
        }
    }

    /// Whether a name like this would be no surprise.
    #[inline]
    pub(super) fn admit(&self, shape: NameShape) -> bool {
        let Self { text, binary, .. } = self;
        if shape.is_noisy {
            false
        } else if shape.is_text {
            shape.len >= 4 || text.count > 0 && shape.len >= text.shortest
        } else {
            7 * binary.count >= text.count && (binary.shortest..=binary.longest).contains(&shape.len)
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
