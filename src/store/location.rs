//! Places on Earth as the scores of a sorted set.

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
#[doc(alias = "GEOADD", alias = "GEOPOS")]
pub struct Location {
    longitude: f64,
    latitude: f64,
}

const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator map ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
/// The cells along each axis. A score interleaves the bits of the two cell numbers, latitude lowest.
const CELLS: f64 = (1 << 26) as f64;

impl Location {
    /// The place at these degrees, or `None` beyond ±180 of longitude or ±85.05112878 of latitude.
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (longitude.abs() <= MAX_LONGITUDE && latitude.abs() <= MAX_LATITUDE)
            .then_some(Self { longitude, latitude })
    }

    /// The middle of the cell, less than a metre wide, that a score names.
    pub fn from_score(score: f64) -> Self {
        let degrees = |bits: u64, max: f64| {
            // Every second bit belongs to this axis.
            let cell: u64 = (0..32).map(|bit| (bits >> (2 * bit) & 1) << bit).sum();
            ((cell as f64 + 0.5) / CELLS * 2.0 * max - max).min(max)
        };
        Self {
            longitude: degrees(score as u64 >> 1, MAX_LONGITUDE),
            latitude: degrees(score as u64, MAX_LATITUDE),
        }
    }

    /// Its geohash, as a score.
    pub fn to_score(self) -> f64 {
        let spread = |degrees: f64, max: f64| {
            let cell = ((degrees + max) / (2.0 * max) * CELLS) as u64;
            (0..32).map(|bit| (cell >> bit & 1) << (2 * bit)).sum::<u64>()
        };
        (spread(self.longitude, MAX_LONGITUDE) << 1 | spread(self.latitude, MAX_LATITUDE)) as f64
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
