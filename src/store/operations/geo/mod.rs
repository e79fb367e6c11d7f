//! Finding the members of a sorted set by where they are.

mod cells;
mod location;
mod shape;

pub use location::Location;
use shape::Shape;

use super::scores::owned;
use crate::store::{Db, Error, SortedSet};

/// An area to [search](SortedSet::search), and which of the places in it to give. Lengths are in metres.
///
/// ```
/// use snapdict::{GeoSearch, Location, Store};
///
/// let mut store = Store::new();
/// let palermo = Location::new(13.361389, 38.115556).expect("on the map");
/// store.db_mut(0).sorted_set_mut("cities")?.insert("Palermo", palermo.to_score())?;
///
/// let here = Location::new(15.0, 37.0).expect("on the map");
/// let found = store.db(0).sorted_set("cities")?.search(&GeoSearch::circle(here, 200_000.0).limit(5));
/// assert_eq!((found[0].member, found[0].distance.round()), (&b"Palermo"[..], 190_442.0));
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[doc(alias = "GEOSEARCH", alias = "GEORADIUS")]
pub struct GeoSearch {
    centre: Location,
    shape: Shape,
    farthest_first: bool,
    limit: usize,
    /// Whether to leave the places in the order in which they are found.
    pub(crate) unsorted: bool,
    /// Whether the limit applies to them as they are found, before any sorting.
    pub(crate) any: bool,
}

/// A member that a [`GeoSearch`] has found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Place<'a> {
    /// The member.
    pub member: &'a [u8],
    /// Its score.
    pub score: f64,
    /// Where that is.
    pub location: Location,
    /// How many metres it is from the centre of the search.
    pub distance: f64,
}

impl GeoSearch {
    fn new(centre: Location, shape: Shape) -> Self {
        Self { centre, shape, farthest_first: false, limit: usize::MAX, unsorted: false, any: false }
    }

    /// All places within `radius` of `centre`, nearest first. A negative radius counts as zero.
    #[doc(alias = "BYRADIUS")]
    pub fn circle(centre: Location, radius: f64) -> Self {
        Self::new(centre, Shape::Circle { radius: radius.max(0.0) })
    }

    /// The same for a rectangle around `centre`, whose width runs from west to east.
    #[doc(alias = "BYBOX")]
    pub fn rectangle(centre: Location, width: f64, height: f64) -> Self {
        Self::new(centre, Shape::Rectangle { width: width.max(0.0), height: height.max(0.0) })
    }

    /// The same for a polygon, whose edges are straight on a flat map of degrees. Its centre is the mean of its corners.
    #[doc(alias = "BYPOLYGON")]
    pub fn polygon(corners: impl IntoIterator<Item = Location>) -> Self {
        let corners: Vec<_> = corners.into_iter().collect();
        Self::new(shape::centroid(&corners), Shape::Polygon { corners })
    }

    /// Whether it is a polygon whose true centre lies beyond the map, nearer to a pole.
    pub(crate) fn is_off_centre(&self) -> bool {
        matches!(self.shape, Shape::Polygon { .. }) && self.centre.is_at_polar_edge()
    }

    /// Whether the farthest place comes first.
    #[must_use]
    #[doc(alias = "DESC")]
    pub fn farthest_first(self, farthest_first: bool) -> Self {
        Self { farthest_first, ..self }
    }

    /// Gives only the first `count` places.
    #[must_use]
    #[doc(alias = "COUNT")]
    pub fn limit(self, count: usize) -> Self {
        Self { limit: count, ..self }
    }
}

impl<'a> SortedSet<'a> {
    /// Where a member is, taking its score for a [`Location`].
    #[doc(alias = "GEOPOS")]
    pub fn location(self, member: impl AsRef<[u8]>) -> Option<Location> {
        self.score(member).map(Location::from_score)
    }

    /// The members in an area, taking their scores for [`Location`]s. It looks only at those nearby.
    pub fn search(self, search: &GeoSearch) -> Vec<Place<'a>> {
        let ranges = search.shape.score_ranges(search.centre);
        let nearby = ranges.into_iter().flat_map(|scores| self.range_by_score(scores));
        let inside = nearby.filter_map(|(member, score)| {
            let location = Location::from_score(score);
            let distance = search.shape.distance_within(search.centre, location)?;
            Some(Place { member, score, location, distance })
        });
        let mut places: Vec<_> = inside.take(if search.any { search.limit } else { usize::MAX }).collect();
        if !search.unsorted {
            let direction = if search.farthest_first { -1.0 } else { 1.0 };
            places.sort_by(|a, b| (direction * a.distance).total_cmp(&(direction * b.distance)));
        }
        places.truncate(search.limit);
        places
    }
}

impl Db {
    /// Replaces the key `to`, of any type, with the members of the sorted set `key` that a
    /// [search](SortedSet::search) finds. Returns their number.
    #[doc(alias = "GEOSEARCHSTORE")]
    pub fn search_into(
        &mut self,
        to: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        search: &GeoSearch,
    ) -> Result<usize, Error> {
        self.search_into_scored(to.as_ref(), key.as_ref(), search, |place| place.score)
    }

    /// The same, with a choice of the scores.
    pub(crate) fn search_into_scored(
        &mut self,
        to: &[u8],
        key: &[u8],
        search: &GeoSearch,
        score: impl Fn(&Place<'_>) -> f64,
    ) -> Result<usize, Error> {
        self.at_one_time(|db| {
            let members =
                owned(db.sorted_set(key)?.search(search).iter().map(|place| (place.member, score(place))));
            db.replace_with_sorted_set(to, &members)
        })
    }
}
