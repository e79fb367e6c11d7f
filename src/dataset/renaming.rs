//! Giving keys new prefixes, by pairs of a prefix and its replacement.

type Prefixes = [(Vec<u8>, Vec<u8>)];

/// The two parts of a key's new name, by the first prefix that it begins with, if any.
#[inline]
pub(crate) fn apply<'a>(prefixes: &'a Prefixes, name: &'a [u8]) -> Option<[&'a [u8]; 2]> {
    prefixes.iter().find_map(|(from, to)| Some([&to[..], name.strip_prefix(&from[..])?]))
}

/// Whether two keys can end up with one name. Putting one prefix before every key keeps them apart.
pub(crate) fn can_collide(prefixes: &Prefixes) -> bool {
    prefixes.first().is_some_and(|(from, _)| !from.is_empty())
}

/// Whether two keys may both have ended up with this name.
#[cfg(feature = "migrate")]
#[inline]
pub(crate) fn may_share(prefixes: &Prefixes, name: &[u8]) -> bool {
    can_collide(prefixes) && prefixes.iter().any(|(_, to)| name.starts_with(to))
}
