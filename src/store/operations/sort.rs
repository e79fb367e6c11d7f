//! `SORT`: ordering the elements of a collection, by themselves or by other keys.

use std::cmp::Ordering;

use crate::encoding::number::parse_score;
use crate::rdb::Kind;
use crate::store::{Db, Error, KeyRef, ValueRef};

/// How [`Db::sort`] orders elements, and what it gives for each.
///
/// A pattern names another key for each element: its first `*` stands for the element, and a
/// `->field` after that reads a field of a hash. The pattern `#` is the element itself.
///
/// ```
/// use snapdict::{Sort, Store};
///
/// let mut store = Store::new();
/// let db = store.db_mut(0);
/// db.set_mut("users")?.extend(["1", "2"]);
/// db.hash_mut("user:1")?.extend([("name", "Ada"), ("age", "36")]);
/// db.hash_mut("user:2")?.extend([("name", "Bob"), ("age", "29")]);
///
/// let by_age = Sort::new().by("user:*->age").get("user:*->name");
/// let names: Vec<_> = db.sort("users", &by_age)?.flatten().collect();
/// assert_eq!(names, [b"Bob", b"Ada"]);
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sort {
    by: Option<Vec<u8>>,
    get: Vec<Vec<u8>>,
    limit: Option<(usize, usize)>,
    descending: bool,
    alpha: bool,
}

impl Sort {
    /// All the elements as numbers, lowest first.
    pub fn new() -> Self {
        Self::default()
    }

    /// Orders by what this pattern names. One without a `*` leaves the collection's own order.
    #[must_use]
    pub fn by(self, pattern: impl AsRef<[u8]>) -> Self {
        Self { by: Some(pattern.as_ref().to_vec()), ..self }
    }

    /// Gives what this pattern names in place of each element. Several give one value each.
    #[must_use]
    pub fn get(mut self, pattern: impl AsRef<[u8]>) -> Self {
        self.get.push(pattern.as_ref().to_vec());
        self
    }

    /// Skips `offset` elements, and takes at most `count`.
    #[must_use]
    pub fn limit(self, offset: usize, count: usize) -> Self {
        Self { limit: Some((offset, count)), ..self }
    }

    /// Whether the highest comes first.
    #[must_use]
    pub fn descending(self, descending: bool) -> Self {
        Self { descending, ..self }
    }

    /// Whether to compare bytes rather than numbers.
    #[must_use]
    pub fn alpha(self, alpha: bool) -> Self {
        Self { alpha, ..self }
    }

    fn keeps_own_order(&self) -> bool {
        self.by.as_ref().is_some_and(|pattern| !pattern.contains(&b'*'))
    }

    fn directed(&self, order: Ordering) -> Ordering {
        if self.descending { order.reverse() } else { order }
    }
}

impl Db {
    /// The elements of a list, set or sorted set in the order of a [`Sort`]. An item is `None`
    /// where a [`get`](Sort::get) pattern finds nothing.
    ///
    /// # Errors
    /// [`Error::WrongType`], or [`Error::NotANumber`] if a sort by number meets other text.
    #[doc(alias = "SORT_RO")]
    pub fn sort<'a, 's, K: AsRef<[u8]>>(
        &'a self,
        key: K,
        sort: &'s Sort,
    ) -> Result<impl Iterator<Item = Option<&'a [u8]>> + use<'a, 's, K>, Error> {
        // Patterns are looked up as the caller takes items, so the time is fixed here.
        let now = self.reading().now();
        let entry = move |name: &[u8]| self.reading_at(now).entry(name);
        let mut elements: Vec<_> = match entry(key.as_ref()).map(|found| (found.value(), found.kind())) {
            None => Vec::new(),
            Some((ValueRef::List(list), _)) => list.iter().collect(),
            Some((ValueRef::Set(set), _)) => set.iter().collect(),
            Some((ValueRef::SortedSet(set), _)) => set.iter().map(|(member, _)| member).collect(),
            Some((_, found)) => return Err(Error::WrongType { expected: Kind::List, found }),
        };
        let find = move |pattern: &[u8], element| look_up(pattern, element, entry);
        let weight = |element| sort.by.as_ref().map_or(Some(element), |pattern| find(pattern, element));
        if sort.keeps_own_order() {
            if sort.descending {
                elements.reverse();
            }
        } else if sort.alpha {
            let mut weighed: Vec<_> =
                elements.into_iter().map(|element| (weight(element), element)).collect();
            weighed.sort_by(|a, b| sort.directed(a.0.cmp(&b.0)));
            elements = weighed.into_iter().map(|(_, element)| element).collect();
        } else {
            let weigh = |element| Ok((number(weight(element)).ok_or(Error::NotANumber)?, element));
            let mut weighed = elements.into_iter().map(weigh).collect::<Result<Vec<_>, Error>>()?;
            weighed.sort_unstable_by(|a, b| sort.directed(a.partial_cmp(b).unwrap_or(Ordering::Equal)));
            elements = weighed.into_iter().map(|(_, element)| element).collect();
        }
        let (offset, count) = sort.limit.unwrap_or((0, usize::MAX));
        Ok(elements.into_iter().skip(offset).take(count).flat_map(move |element| {
            let found = sort.get.iter().map(move |pattern| find(pattern, element));
            sort.get.is_empty().then_some(Some(element)).into_iter().chain(found)
        }))
    }

    /// Replaces the key `to`, of any type, with a list of what [`sort`](Self::sort) gives, and returns
    /// its length. What a pattern does not find becomes an empty element.
    pub fn sort_into(
        &mut self,
        to: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        sort: &Sort,
    ) -> Result<usize, Error> {
        self.sort_into_within(to.as_ref(), key.as_ref(), sort, usize::MAX)
    }

    /// The same, but [`Error::TooLong`] if the list would take more than about `max_bytes`.
    pub(crate) fn sort_into_within(
        &mut self,
        to: &[u8],
        key: &[u8],
        sort: &Sort,
        max_bytes: usize,
    ) -> Result<usize, Error> {
        self.at_one_time(|db| {
            let mut sort = sort.clone();
            // A set has no order of its own, and what is stored must not depend on chance.
            if sort.keeps_own_order() && db.kind(key) == Some(Kind::Set) {
                sort.by = None;
                sort.alpha = true;
            }
            let mut elements = Vec::new();
            let mut room = max_bytes;
            for element in db.sort(key, &sort)?.map(Option::unwrap_or_default) {
                room = room.checked_sub(size_of::<Vec<u8>>() + element.len()).ok_or(Error::TooLong)?;
                elements.push(element.to_vec());
            }
            db.remove(to);
            db.list_mut(to)?.extend(&elements);
            Ok(elements.len())
        })
    }
}

/// What a pattern names for an element.
fn look_up<'a>(
    pattern: &[u8],
    element: &'a [u8],
    entry: impl Fn(&[u8]) -> Option<KeyRef<'a>>,
) -> Option<&'a [u8]> {
    if pattern == b"#" {
        return Some(element);
    }
    let star = memchr::memchr(b'*', pattern)?;
    let before = &pattern[..star];
    let after = &pattern[star + 1..];
    // An arrow with nothing after it is part of the key's name.
    let (after, field) = match memchr::memmem::find(after, b"->").filter(|arrow| arrow + 2 < after.len()) {
        Some(arrow) => (&after[..arrow], Some(&after[arrow + 2..])),
        None => (after, None),
    };
    match (entry(&[before, element, after].concat())?.value(), field) {
        (ValueRef::Hash(hash), Some(field)) => hash.get(field),
        (ValueRef::String(string), None) => Some(string),
        _ => None,
    }
}

/// What is missing weighs nothing. As in C, a number ends at a zero byte.
fn number(text: Option<&[u8]>) -> Option<f64> {
    text.map_or(Some(0.0), |text| parse_score(text.split(|byte| *byte == 0).next()?))
}
