//! Places on Earth as the scores of a sorted set.
//!
//! The arithmetic keeps to the order of a server's, since distances are stored and must agree to the last bit.

use std::f64::consts::PI;
use std::ops::Range;

/// A place, which a sorted set holds as a member's score, as `GEOADD` does.
///
/// ```
/// use snapdict::{Location, Store};
///
/// let mut store = Store::new();
/// let palermo = Location::new(13.361389, 38.115556).expect("on the map");
/// store.db_mut(0).sorted_set_mut("cities")?.insert("Palermo", palermo.to_score())?;
///
/// let score = store.db(0).sorted_set("cities")?.score("Palermo").expect("just added");
/// assert_eq!(score, 3479099956230698.0);
/// assert!((Location::from_score(score).latitude() - 38.115556).abs() < 1e-5);
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[doc(alias = "GEOADD")]
pub struct Location {
    longitude: f64,
    latitude: f64,
}

/// In metres.
pub(super) const EARTH_RADIUS: f64 = 6_372_797.560_856;
/// A score interleaves the numbers of a column and a row, each of this many bits.
pub(super) const SCORE_BITS_PER_AXIS: u32 = 26;

/// An axis of the map, which runs from minus this many degrees to plus as many.
#[derive(Clone, Copy)]
pub(super) struct Axis(f64);

pub(super) const LONGITUDE: Axis = Axis(180.0);
/// It ends where the Web Mercator map does.
pub(super) const LATITUDE: Axis = Axis(85.051_128_78);

impl Axis {
    /// The cell that holds a coordinate, where `bits` number the cells.
    pub(super) fn cell(self, degrees: f64, bits: u32) -> u64 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << bits)) as u64
    }

    /// The degrees that a cell covers.
    pub(super) fn extent(self, cell: u64, bits: u32) -> Range<f64> {
        let edge = |cell: u64| cell as f64 / f64::from(1 << bits) * (2.0 * self.0) - self.0;
        edge(cell)..edge(cell + 1)
    }

    fn middle(self, cell: u64) -> f64 {
        let extent = self.extent(cell, SCORE_BITS_PER_AXIS);
        (extent.start + extent.end) / 2.0
    }
}

/// Takes bits from both in turn, with the row's lowest.
pub(super) fn interleave(column: u64, row: u64) -> u64 {
    let spread = |cell: u64| (0..32).map(|bit| (cell >> bit & 1) << (2 * bit)).sum::<u64>();
    spread(column) << 1 | spread(row)
}

/// Closes up every second bit. A search does this for each place that it looks at, so it moves ever larger blocks.
fn even_bits(bits: u64) -> u64 {
    let mut cell = bits & 0x5555_5555_5555_5555;
    cell = (cell | cell >> 1) & 0x3333_3333_3333_3333;
    cell = (cell | cell >> 2) & 0x0f0f_0f0f_0f0f_0f0f;
    cell = (cell | cell >> 4) & 0x00ff_00ff_00ff_00ff;
    cell = (cell | cell >> 8) & 0x0000_ffff_0000_ffff;
    (cell | cell >> 16) & 0xffff_ffff
}

pub(super) fn radians(degrees: f64) -> f64 {
    degrees * (PI / 180.0)
}

pub(super) fn degrees(radians: f64) -> f64 {
    radians / (PI / 180.0)
}

impl Location {
    /// The place at these degrees, or `None` beyond ±180 of longitude or ±85.05112878 of latitude.
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (longitude.abs() <= LONGITUDE.0 && latitude.abs() <= LATITUDE.0)
            .then_some(Self { longitude, latitude })
    }

    /// The place on the map that is nearest to these degrees.
    pub(super) fn nearest(longitude: f64, latitude: f64) -> Self {
        Self {
            longitude: longitude.clamp(-LONGITUDE.0, LONGITUDE.0),
            latitude: latitude.clamp(-LATITUDE.0, LATITUDE.0),
        }
    }

    pub(super) fn is_at_polar_edge(self) -> bool {
        self.latitude.abs() == LATITUDE.0
    }

    /// The middle of the cell, less than a metre wide, that a score names.
    pub fn from_score(score: f64) -> Self {
        let bits = score as u64;
        Self::nearest(LONGITUDE.middle(even_bits(bits >> 1)), LATITUDE.middle(even_bits(bits)))
    }

    /// Its geohash, as a score.
    pub fn to_score(self) -> f64 {
        self.interleaved(LATITUDE) as f64
    }

    fn interleaved(self, latitudes: Axis) -> u64 {
        interleave(
            LONGITUDE.cell(self.longitude, SCORE_BITS_PER_AXIS),
            latitudes.cell(self.latitude, SCORE_BITS_PER_AXIS),
        )
    }

    /// Its standard geohash, as servers give it: ten characters, and then a `0`.
    #[doc(alias = "GEOHASH")]
    pub fn to_geohash(self) -> String {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        // The standard's map runs from pole to pole.
        let bits = self.interleaved(Axis(90.0));
        let letter =
            |place: u32| char::from(ALPHABET[(bits >> (2 * SCORE_BITS_PER_AXIS - 5 * place)) as usize % 32]);
        (1..=10).map(letter).chain(['0']).collect()
    }

    /// How many metres away another place is, taking the Earth for a sphere.
    #[doc(alias = "GEODIST")]
    pub fn distance_to(self, other: Self) -> f64 {
        let from = radians(self.latitude);
        let to = radians(other.latitude);
        let east = ((radians(other.longitude) - radians(self.longitude)) / 2.0).sin();
        if east == 0.0 {
            return EARTH_RADIUS * (to - from).abs();
        }
        let north = ((to - from) / 2.0).sin();
        let haversine = north * north + from.cos() * to.cos() * east * east;
        2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin()
    }

    /// Degrees east.
    pub fn longitude(self) -> f64 {
        self.longitude
    }

    /// Degrees north.
    pub fn latitude(self) -> f64 {
        self.latitude
    }
}
