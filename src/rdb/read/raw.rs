//! The bytes of one value, which can be gone through more than once.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::io;

use super::decode::{self, Oddities, Templates};
use super::input::{Backing, Held, Input, RELEASE_LAG};
use super::skip;
use crate::rdb::{Encoding, Error, Format, Item, Kind, ModuleId, ValueSource, Visitor, Warnings};

/// A payload stands alone, so it can refer to no template.
static NO_TEMPLATES: Templates = Templates::new();

/// A value as it lies in a file or payload. It is checked each time it is walked or written.
pub struct RawValue<'r> {
    pub(super) held: Held<'r>,
    pub(super) encoding: Encoding,
    pub(super) format: Format,
    pub(super) offset: u64,
    pub(super) size: u64,
    pub(super) name: Option<&'r [u8]>,
    pub(super) templates: &'r Templates,
    /// Where the first complete walk reports what it found.
    pub(super) warnings: Option<&'r RefCell<Warnings>>,
    pub(super) walked: Cell<bool>,
}

impl<'r> RawValue<'r> {
    /// The value at the start of `bytes`, which lie at `offset` in a payload.
    pub(in crate::rdb) fn delimit(
        bytes: &'r [u8],
        offset: u64,
        encoding: Encoding,
        format: Format,
    ) -> Result<Self, Error> {
        let mut input = Input::new(Backing::Slice(bytes, None), offset, None);
        skip::value(&mut input, encoding, &NO_TEMPLATES).map_err(|fault| input.locate(fault))?;
        let size = input.offset() - offset;
        Ok(Self {
            held: Held::Slice(&bytes[..size as usize], None),
            encoding,
            format,
            offset,
            size,
            name: None,
            templates: &NO_TEMPLATES,
            warnings: None,
            walked: Cell::new(false),
        })
    }

    /// The value's type.
    pub fn kind(&self) -> Kind {
        self.encoding.kind()
    }

    /// How it is stored.
    pub fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// The format that it comes from.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Its size in bytes, as stored.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The type of a module value.
    pub(crate) fn module_id(&self) -> Result<Option<ModuleId>, Error> {
        if self.encoding != Encoding::Module {
            return Ok(None);
        }
        Ok(Some(ModuleId::from_bits(Input::new(self.held.backing()?, self.offset, None).length()?)))
    }

    /// Its bytes, unless they are kept in a temporary file.
    pub fn as_bytes(&self) -> Option<&'r [u8]> {
        match self.held {
            Held::Slice(bytes, _) => Some(bytes),
            Held::Spilled(_) => None,
        }
    }

    /// Decodes and checks the value as [`Value::walk`](super::Value::walk) does.
    #[inline]
    pub fn walk<E: From<Error>>(&self, visit: impl FnMut(Item<'_>) -> Result<(), E>) -> Result<(), E> {
        self.walk_and_judge(visit).map(drop)
    }

    /// Like [`walk`](Self::walk), but passes on a member that repeats, however the value is stored.
    #[cfg(feature = "tools")]
    pub(crate) fn walk_with_repeats(&self, visit: &mut Visitor<'_>) -> Result<(), Error> {
        let mut input = Input::new(self.held.backing()?, self.offset, None);
        decode::walk_with_repeats(&mut input, self.encoding, self.templates, visit)
    }

    /// Checks the value, and returns whether every server that has its encoding takes it as it is.
    pub(in crate::rdb) fn check_portable(&self) -> Result<bool, Error> {
        self.walk_and_judge(|_| Ok(())).map(|oddities| oddities.portable)
    }

    #[inline]
    fn walk_and_judge<E: From<Error>>(
        &self,
        visit: impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<Oddities, E> {
        let backing = self.held.backing().map_err(Error::from)?;
        let oddities = decode::walk(
            &mut Input::new(backing, self.offset, None),
            self.encoding,
            self.templates,
            self.name,
            visit,
        )?;
        if let Some(warnings) = self.warnings.filter(|_| !self.walked.replace(true)) {
            oddities.report(warnings, self.offset, self.name);
        }
        if let Held::Slice(bytes, Some(map)) = self.held
            && bytes.len() > RELEASE_LAG
        {
            map.release(bytes);
        }
        Ok(oddities)
    }

    /// Passes the bytes to `take` in pieces, unchecked.
    #[inline]
    pub fn copy_bytes(&self, take: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        self.held.copy_to(take)
    }
}

impl ValueSource for RawValue<'_> {
    fn kind(&self) -> Kind {
        self.encoding.kind()
    }

    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), Error> {
        self.walk(visit)
    }

    fn as_raw(&self) -> Option<&RawValue<'_>> {
        Some(self)
    }
}

impl fmt::Debug for RawValue<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("RawValue")
            .field("encoding", &self.encoding)
            .field("size", &self.size)
            .finish_non_exhaustive()
    }
}
