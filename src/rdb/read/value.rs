//! A value that the reader has reached but not yet read.

use std::cell::RefCell;
use std::fmt;

use super::input::Input;
use super::raw::RawValue;
use super::records::Records;
use super::{decode, skip};
use crate::rdb::{Encoding, Error, Format, Item, Kind, OwnedValue, Warnings};

/// Where a reader stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Between,
    AtValue(Encoding),
    /// Past a fork's value, whose translation is yet to be read.
    AtTranslation(Encoding),
    Ended,
    /// Somewhere inside a record, with no way to find the next.
    Failed,
}

/// The value of an [`Entry`](super::Entry), to be read at the depth you choose.
pub struct Value<'r, 'a> {
    input: &'r mut Input<'a>,
    phase: &'r mut Phase,
    records: &'r Records,
    warnings: &'r RefCell<Warnings>,
    encoding: Encoding,
}

impl<'r, 'a> Value<'r, 'a> {
    #[inline]
    pub(super) fn new(
        input: &'r mut Input<'a>,
        phase: &'r mut Phase,
        records: &'r Records,
        warnings: &'r RefCell<Warnings>,
    ) -> Self {
        let (Phase::AtValue(encoding) | Phase::AtTranslation(encoding)) = *phase else {
            unreachable!("the reader has just found a key")
        };
        Self { input, phase, records, warnings, encoding }
    }

    /// The value's type.
    #[inline]
    pub fn kind(&self) -> Kind {
        self.encoding.kind()
    }

    /// How the file stores it.
    pub fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// Where it starts.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// Steps over the value without decoding it, and returns its size in the file.
    pub fn skip(self) -> Result<u64, Error> {
        let start = self.input.offset();
        *self.phase = Phase::Failed;
        skip::value(self.input, self.encoding, &self.records.templates)
            .map_err(|fault| self.input.locate(fault).in_key(self.records.key().name))?;
        *self.phase = Phase::Between;
        Ok(self.input.offset() - start)
    }

    /// Decodes and checks the value, passing each item to `visit`, and returns its size in the file.
    ///
    /// A repeated member is noticed in a packed value only, since in a large one that takes memory.
    /// An empty collection gives no item and a warning; servers treat its key as absent. An error,
    /// also one from `visit`, ends the reader.
    #[inline]
    pub fn walk<E: From<Error>>(self, visit: impl FnMut(Item<'_>) -> Result<(), E>) -> Result<u64, E> {
        let start = self.input.offset();
        let name = self.records.key().name;
        *self.phase = Phase::Failed;
        let findings = decode::walk(self.input, self.encoding, &self.records.templates, Some(name), visit)?;
        findings.report(self.warnings, start, Some(name));
        *self.phase = Phase::Between;
        Ok(self.input.offset() - start)
    }

    /// Copies the whole value.
    pub fn to_owned_value(self) -> Result<OwnedValue, Error> {
        let mut value = OwnedValue::empty(self.kind());
        self.walk(|item| value.push(item))?;
        Ok(value)
    }

    /// Finds the end of the value and lends its bytes, unchecked, to be walked or written.
    ///
    /// Damage inside them does not end the reader. Nothing is copied from a map or from memory.
    /// From any other source, a value of more than a few megabytes goes to a temporary file.
    #[inline]
    pub fn raw(self) -> Result<RawValue<'r>, Error> {
        let Self { input, phase, records, warnings, encoding } = self;
        let offset = input.offset();
        let name = records.key().name;
        let templates = &*records.templates;
        let mut end = offset;
        *phase = Phase::Failed;
        let held = input
            .capture(|input| skip::value(input, encoding, templates).map(|()| end = input.offset()))
            .map_err(|error| error.in_key(name))?;
        *phase = Phase::Between;
        Ok(RawValue {
            held,
            encoding,
            // A fork's hash with deadlines has been given Valkey's layout, whatever the file's format.
            format: if encoding == Encoding::HashValkeyExpiring { Format::VALKEY } else { records.format },
            offset,
            size: end - offset,
            name: Some(name),
            templates,
            warnings: Some(warnings),
            walked: false.into(),
        })
    }
}

impl fmt::Debug for Value<'_, '_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Value")
            .field("encoding", &self.encoding)
            .field("offset", &self.offset())
            .finish_non_exhaustive()
    }
}
