//! Unions, intersections and differences of sets and sorted sets.

use std::collections::{HashMap, HashSet};

use super::scores::owned;
use crate::rdb::Kind;
use crate::store::types::scored_order;
use crate::store::{Db, Error, Set, SortedSet, ValueRef};

/// A union, intersection or difference of keys, for [`Db::combine_sets`] and [`Db::combine_sorted_sets`].
///
/// A missing key is an empty set, and so is a combination of no keys.
///
/// ```
/// use snapdict::{Combine, Store};
///
/// let mut store = Store::new();
/// let db = store.db_mut(0);
/// db.set_mut("admins")?.extend(["ada", "bob"]);
/// db.set_mut("online")?.extend(["bob", "eve"]);
///
/// let both = Combine::intersection(["admins", "online"]);
/// assert_eq!(db.combine_sets(&both)?.collect::<Vec<_>>(), [b"bob"]);
/// assert_eq!(db.combine_sets_into("everyone", &Combine::union(["admins", "online"]))?, 3);
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Combine {
    operation: Operation,
    keys: Vec<Vec<u8>>,
    weights: Vec<f64>,
    aggregate: Aggregate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What a [`Combine`] makes of the scores that a member has in several keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aggregate {
    /// Their sum. Opposite infinities make 0.
    #[default]
    Sum,
    /// The lowest.
    Min,
    /// The highest.
    Max,
}

impl Aggregate {
    fn apply(self, so_far: f64, score: f64) -> f64 {
        match self {
            Self::Sum => zero_for_nan(so_far + score),
            Self::Min if score < so_far => score,
            Self::Max if score > so_far => score,
            Self::Min | Self::Max => so_far,
        }
    }
}

fn zero_for_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Combine {
    fn new(operation: Operation, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let keys = keys.into_iter().map(|key| key.as_ref().to_vec()).collect();
        Self { operation, keys, weights: Vec::new(), aggregate: Aggregate::Sum }
    }

    /// The members that are in any of the keys.
    #[doc(alias = "SUNION", alias = "ZUNION")]
    pub fn union(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::new(Operation::Union, keys)
    }

    /// The members that are in all of the keys.
    #[doc(alias = "SINTER", alias = "ZINTER")]
    pub fn intersection(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::new(Operation::Intersection, keys)
    }

    /// The members of the first key that are in none of the others.
    #[doc(alias = "SDIFF", alias = "ZDIFF")]
    pub fn difference(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::new(Operation::Difference, keys)
    }

    /// What to multiply each key's scores by, in the order of the keys. A key without one has 1.
    #[must_use]
    pub fn weights(self, weights: impl IntoIterator<Item = f64>) -> Self {
        Self { weights: weights.into_iter().collect(), ..self }
    }

    /// What to make of a member's several scores. The default is their sum.
    #[must_use]
    pub fn aggregate(self, aggregate: Aggregate) -> Self {
        Self { aggregate, ..self }
    }
}

/// A key that is combined. A plain set counts as a sorted one whose scores are all 1.
#[derive(Clone, Copy)]
enum Members<'a> {
    Missing,
    Plain(Set<'a>),
    Sorted(SortedSet<'a>),
}

#[derive(Clone, Copy)]
struct Input<'a> {
    members: Members<'a>,
    weight: f64,
}

impl<'a> Input<'a> {
    fn len(self) -> usize {
        match self.members {
            Members::Missing => 0,
            Members::Plain(set) => set.len(),
            Members::Sorted(set) => set.len(),
        }
    }

    /// A member's weighted score. As in servers, a NaN is left for the aggregate to deal with.
    fn score(self, member: &[u8]) -> Option<f64> {
        let score = match self.members {
            Members::Missing => None,
            Members::Plain(set) => set.contains(member).then_some(1.0),
            Members::Sorted(set) => set.score(member),
        };
        score.map(|score| score * self.weight)
    }

    /// The members with their weighted scores.
    fn iter(self) -> Scored<'a> {
        let weigh = move |(member, score): (&'a [u8], f64)| (member, zero_for_nan(score * self.weight));
        match self.members {
            Members::Missing => Box::new(std::iter::empty()),
            Members::Plain(set) => Box::new(set.iter().map(move |member| weigh((member, 1.0)))),
            Members::Sorted(set) => Box::new(set.iter().map(weigh)),
        }
    }
}

type Scored<'a> = Box<dyn Iterator<Item = (&'a [u8], f64)> + Send + 'a>;

impl Combine {
    /// Looks up all keys at one time. Where `kind` is a sorted set, plain sets will do too.
    fn inputs<'a>(&self, db: &'a Db, kind: Kind) -> Result<Vec<Input<'a>>, Error> {
        let reading = db.reading();
        let mut inputs = Vec::with_capacity(self.keys.len());
        for (index, key) in self.keys.iter().enumerate() {
            let members = match reading.entry(key).map(|found| (found.value(), found.kind())) {
                None => Members::Missing,
                Some((ValueRef::Set(set), _)) => Members::Plain(set),
                Some((ValueRef::SortedSet(set), found)) if found == kind => Members::Sorted(set),
                Some((_, found)) => return Err(Error::WrongType { expected: kind, found }),
            };
            inputs.push(Input { members, weight: self.weights.get(index).copied().unwrap_or(1.0) });
        }
        if self.operation != Operation::Difference {
            // Servers start from the smallest, and the order of a sum shows in its last digits.
            inputs.sort_by_key(|input| input.len());
        }
        Ok(inputs)
    }

    /// The result in no particular order. Only a union does its work before the first item.
    fn members<'a>(&self, inputs: Vec<Input<'a>>) -> Scored<'a> {
        let Some(first) = inputs.first().map(|input| input.iter()) else {
            return Box::new(std::iter::empty());
        };
        let aggregate = self.aggregate;
        match self.operation {
            Operation::Difference => Box::new(
                first
                    .filter(move |(member, _)| inputs[1..].iter().all(|other| other.score(member).is_none())),
            ),
            Operation::Intersection => Box::new(first.filter_map(move |(member, mut total)| {
                for other in &inputs[1..] {
                    total = aggregate.apply(total, other.score(member)?);
                }
                Some((member, total))
            })),
            Operation::Union => {
                let mut totals: HashMap<_, _> = first.collect();
                for (member, score) in inputs[1..].iter().flat_map(|other| other.iter()) {
                    let add = |total: &mut f64| *total = aggregate.apply(*total, score);
                    totals.entry(member).and_modify(add).or_insert(score);
                }
                Box::new(totals.into_iter())
            }
        }
    }
}

impl Db {
    /// The members of a combination of sets, in no particular order. They are found as you take them.
    #[doc(alias = "SINTERCARD")]
    pub fn combine_sets<'a>(
        &'a self,
        combine: &Combine,
    ) -> Result<impl Iterator<Item = &'a [u8]> + use<'a>, Error> {
        let inputs = combine.inputs(self, Kind::Set)?;
        let members: Scored<'a> = if combine.operation == Operation::Union {
            // With no scores to add up, a member can go out as soon as it is first seen.
            let mut seen = HashSet::new();
            Box::new(inputs.into_iter().flat_map(Input::iter).filter(move |(member, _)| seen.insert(*member)))
        } else {
            combine.members(inputs)
        };
        Ok(members.map(|(member, _)| member))
    }

    /// Replaces the key `to`, of any type, with a combination of sets. Returns its number of members.
    #[doc(alias = "SUNIONSTORE", alias = "SINTERSTORE", alias = "SDIFFSTORE")]
    pub fn combine_sets_into(&mut self, to: impl AsRef<[u8]>, combine: &Combine) -> Result<usize, Error> {
        self.at_one_time(|db| {
            let members: Vec<_> = db.combine_sets(combine)?.map(<[u8]>::to_vec).collect();
            db.remove(&to);
            db.set_mut(&to)?.extend(&members);
            Ok(members.len())
        })
    }

    /// The members of a combination of sorted sets with their scores, by rank. A plain set counts
    /// as one whose scores are all 1.
    pub fn combine_sorted_sets(&self, combine: &Combine) -> Result<Vec<(&[u8], f64)>, Error> {
        let mut members: Vec<_> = combine.members(combine.inputs(self, Kind::SortedSet)?).collect();
        members.sort_unstable_by(|a, b| scored_order(*a, *b));
        Ok(members)
    }

    /// Replaces the key `to`, of any type, with a combination of sorted sets. Returns its number of members.
    #[doc(alias = "ZUNIONSTORE", alias = "ZINTERSTORE", alias = "ZDIFFSTORE")]
    pub fn combine_sorted_sets_into(
        &mut self,
        to: impl AsRef<[u8]>,
        combine: &Combine,
    ) -> Result<usize, Error> {
        self.at_one_time(|db| {
            let members = owned(db.combine_sorted_sets(combine)?);
            db.replace_with_sorted_set(to.as_ref(), &members)
        })
    }

    /// How many members a combination of sorted sets has, counting no further than `limit`.
    #[doc(alias = "ZINTERCARD")]
    pub fn count_combined(&self, combine: &Combine, limit: usize) -> Result<usize, Error> {
        Ok(combine.members(combine.inputs(self, Kind::SortedSet)?).take(limit).count())
    }
}
