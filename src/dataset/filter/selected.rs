//! The keys that a filter has taken, with their values under its expiry policy.

use crate::rdb::{
    Encoding, Error, ExpiryRule, Item, Key, Kind, ModuleId, RawValue, Value, ValueSource, Visitor,
};

/// The expiry policy, if it can change this value.
#[derive(Clone, Copy, Debug)]
pub(super) struct FieldPolicy(pub(super) Option<ExpiryRule>);

impl FieldPolicy {
    #[inline]
    fn around<E>(
        self,
        mut visit: impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> impl FnMut(Item<'_>) -> Result<(), E> {
        move |item| match self.0 {
            None => visit(item),
            Some(rule) => rule.item(item).map_or(Ok(()), &mut visit),
        }
    }
}

/// An entry that a [`Filter`](super::Filter) took.
#[derive(Debug)]
pub(crate) struct Selected<'r, 'a> {
    /// The key, with the expiry policy applied.
    pub key: Key<'r>,
    /// Its value.
    pub value: SelectedValue<'r, 'a>,
}

/// A [`Value`] under a filter's expiry policy, which can leave a hash with no items.
#[derive(Debug)]
pub(crate) struct SelectedValue<'r, 'a> {
    pub(super) depth: Depth<'r, 'a>,
    pub(super) policy: FieldPolicy,
}

#[derive(Debug)]
pub(super) enum Depth<'r, 'a> {
    Unread(Value<'r, 'a>),
    /// Its end had to be found to test it.
    Raw(RawValue<'r>),
}

impl<'r> SelectedValue<'r, '_> {
    /// The value's type.
    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        self.encoding().kind()
    }

    /// How the file stores it.
    #[inline]
    pub(crate) fn encoding(&self) -> Encoding {
        match &self.depth {
            Depth::Unread(value) => value.encoding(),
            Depth::Raw(raw) => raw.encoding(),
        }
    }

    /// See [`Value::walk`].
    #[inline]
    pub(crate) fn walk<E: From<Error>>(self, visit: impl FnMut(Item<'_>) -> Result<(), E>) -> Result<u64, E> {
        let visit = self.policy.around(visit);
        match self.depth {
            Depth::Unread(value) => value.walk(visit),
            Depth::Raw(raw) => raw.walk(visit).map(|()| raw.size()),
        }
    }

    /// The same value, with its type if it is a module's.
    pub(crate) fn with_module_id(self) -> Result<(Self, Option<ModuleId>), Error> {
        if self.kind() != Kind::Module {
            return Ok((self, None));
        }
        let SelectedRaw { raw, policy } = self.raw()?;
        let id = raw.module_id()?;
        Ok((Self { depth: Depth::Raw(raw), policy }, id))
    }

    /// See [`Value::raw`].
    #[inline]
    pub(crate) fn raw(self) -> Result<SelectedRaw<'r>, Error> {
        let raw = match self.depth {
            Depth::Unread(value) => value.raw()?,
            Depth::Raw(raw) => raw,
        };
        Ok(SelectedRaw { raw, policy: self.policy })
    }
}

/// A [`RawValue`] under a filter's expiry policy, to be written or gone through more than once.
#[derive(Debug)]
pub(crate) struct SelectedRaw<'r> {
    pub(super) raw: RawValue<'r>,
    pub(super) policy: FieldPolicy,
}

impl<'r> SelectedRaw<'r> {
    /// A value under no policy.
    #[inline(always)]
    pub(crate) fn whole(raw: RawValue<'r>) -> Self {
        Self { raw, policy: FieldPolicy(None) }
    }

    /// The value as it is stored, without the policy.
    pub(crate) fn stored(&self) -> &RawValue<'r> {
        &self.raw
    }
}

impl ValueSource for SelectedRaw<'_> {
    fn kind(&self) -> Kind {
        self.raw.kind()
    }

    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), Error> {
        self.raw.walk(self.policy.around(visit))
    }

    fn as_raw(&self) -> Option<&RawValue<'_>> {
        self.policy.0.is_none().then_some(&self.raw)
    }
}
