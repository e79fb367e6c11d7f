//! The areas that a search can cover.

use std::ops::Range;

use super::Location;
use super::cells::{Bounds, score_ranges};
use super::location::{EARTH_RADIUS, degrees, radians};

/// An area around a centre. Lengths are in metres.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Shape {
    Circle { radius: f64 },
    Rectangle { width: f64, height: f64 },
    Polygon { corners: Vec<Location> },
}

/// The direction in which the corners lie on average, seen from the middle of the Earth.
pub(super) fn centroid(corners: &[Location]) -> Location {
    let mean = |coordinate: fn(f64, f64) -> f64| {
        let each =
            corners.iter().map(|corner| coordinate(radians(corner.longitude()), radians(corner.latitude())));
        each.sum::<f64>() / corners.len().max(1) as f64
    };
    let x = mean(|longitude, latitude| latitude.cos() * longitude.cos());
    let y = mean(|longitude, latitude| latitude.cos() * longitude.sin());
    let z = mean(|_, latitude| latitude.sin());
    Location::nearest(degrees(y.atan2(x)), degrees(z.atan2((x * x + y * y).sqrt())))
}

impl Shape {
    /// How far a place is from the centre, if it is inside.
    pub(super) fn distance_within(&self, centre: Location, place: Location) -> Option<f64> {
        match self {
            Self::Circle { radius } => Some(centre.distance_to(place)).filter(|distance| distance <= radius),
            Self::Rectangle { width, height } => {
                // The width is measured at the place's own latitude.
                let level = Location::nearest(centre.longitude(), place.latitude());
                let inside =
                    level.distance_to(centre) <= height / 2.0 && place.distance_to(level) <= width / 2.0;
                inside.then(|| centre.distance_to(place))
            }
            Self::Polygon { corners } => encloses(corners, place).then(|| centre.distance_to(place)),
        }
    }

    pub(super) fn score_ranges(&self, centre: Location) -> Vec<Range<f64>> {
        match self {
            Self::Circle { radius } => {
                score_ranges(centre, *radius, &bounds_around(centre, *radius, *radius))
            }
            Self::Rectangle { width, height } => {
                let east = width / 2.0;
                let north = height / 2.0;
                score_ranges(
                    centre,
                    (east * east + north * north).sqrt(),
                    &bounds_around(centre, east, north),
                )
            }
            Self::Polygon { corners } => {
                let span = |coordinate: fn(Location) -> f64| {
                    let each = || corners.iter().copied().map(coordinate);
                    each().fold(f64::INFINITY, f64::min)..each().fold(f64::NEG_INFINITY, f64::max)
                };
                let bounds =
                    Bounds { longitudes: span(Location::longitude), latitudes: span(Location::latitude) };
                let mut radius = 0.0;
                for longitude in [bounds.longitudes.start, bounds.longitudes.end] {
                    for latitude in [bounds.latitudes.start, bounds.latitudes.end] {
                        radius = centre.distance_to(Location::nearest(longitude, latitude)).max(radius);
                    }
                }
                score_ranges(centre, radius, &bounds)
            }
        }
    }
}

/// What reaches `east` metres to either side of a centre, and `north` metres up and down.
fn bounds_around(centre: Location, east: f64, north: f64) -> Bounds {
    let latitude = centre.latitude();
    let up = degrees(north / EARTH_RADIUS);
    // The same metres are most degrees on the edge that is nearer to a pole.
    let poleward = if latitude < 0.0 { latitude - up } else { latitude + up };
    let aside = degrees(east / EARTH_RADIUS / radians(poleward).cos());
    Bounds {
        longitudes: centre.longitude() - aside..centre.longitude() + aside,
        latitudes: latitude - up..latitude + up,
    }
}

/// Whether a line due east from `place` crosses an odd number of edges, on a flat map of degrees.
fn encloses(corners: &[Location], place: Location) -> bool {
    let edges = corners.iter().zip(corners.iter().cycle().skip(corners.len().saturating_sub(1)));
    let crossed = edges.filter(|(from, to)| {
        let east = to.longitude() - from.longitude();
        let north = to.latitude() - from.latitude();
        (from.latitude() > place.latitude()) != (to.latitude() > place.latitude())
            && place.longitude() < east * (place.latitude() - from.latitude()) / north + from.longitude()
    });
    crossed.count() % 2 == 1
}
