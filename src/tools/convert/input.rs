//! A source that can be read twice.

use std::fs::File;
use std::io::Seek;

use crate::dataset::Source;
use crate::dataset::spool::Spool;
use crate::rdb::{Error, Reader};

pub(super) struct Input<'s> {
    pub(super) source: &'s Source,
    /// The content of a pipe.
    copy: Option<File>,
}

impl<'s> Input<'s> {
    pub(super) fn once(source: &'s Source) -> Self {
        Self { source, copy: None }
    }

    pub(super) fn twice(source: &'s Source) -> Result<Self, Error> {
        if source.size().is_some() {
            return Ok(Self::once(source));
        }
        let Spool { file, damage } = Spool::of(source)?;
        damage.map_or(Ok(Self { source, copy: Some(file) }), Err)
    }

    pub(super) fn open(&self) -> Result<Reader<'static>, Error> {
        let Some(mut copy) = self.copy.as_ref() else { return self.source.open() };
        let copy = copy.rewind().and_then(|()| copy.try_clone());
        copy.map_err(Error::from).and_then(Reader::from_file).map_err(|error| self.source.blame(error))
    }
}
