//! Serving a fork's value from its translation.

use super::Reader;
use super::forks::{Translated, Translator};
use super::input::{Backing, Input};
use super::value::Phase;
use crate::rdb::{Encoding, Error, LossKind};

pub(super) struct Translation<'a> {
    translator: Translator,
    /// The latest value.
    pub(super) input: Input<'a>,
}

impl<'a> Reader<'a> {
    /// Finds out whether a fork has made more of a value than its standard type says.
    #[inline(never)]
    pub(super) fn look_for_fork(&mut self, encoding: Encoding) -> Result<(), Error> {
        if !self.translate(|translator, input| translator.doubtful_type(input, encoding))? {
            self.phase = Phase::AtValue(encoding);
        }
        Ok(())
    }

    /// Has the value of the key found last served from what `read` makes of it. Returns whether it made anything.
    pub(super) fn translate(
        &mut self,
        read: impl FnOnce(&mut Translator, &mut Input<'a>) -> Result<Option<Translated>, Error>,
    ) -> Result<bool, Error> {
        self.phase = Phase::Failed;
        let offset = self.input.offset();
        let translation = self.translation.get_or_insert_with(|| {
            let input = Input::new(Backing::Slice(&[], None), 0, None);
            Box::new(Translation { translator: Translator::new(self.records.forks), input })
        });
        let translated = read(&mut translation.translator, &mut self.input)
            .map_err(|error| error.at(offset).in_key(self.records.key().name))?;
        let Some(Translated { encoding, bytes, lost_deadlines }) = translated else { return Ok(false) };
        translation.input = Input::new(bytes, offset, None);
        self.phase = Phase::AtTranslation(encoding);
        if lost_deadlines {
            self.records.lose(LossKind::MemberExpiry);
            self.warnings.get_mut().lose(LossKind::MemberExpiry, self.records.key().name);
        }
        Ok(true)
    }
}
