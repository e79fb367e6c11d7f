//! Which ranges of scores a search has to look at.
//!
//! A prefix of a score names a square cell of the map. A search takes the cell of its centre and those
//! of the eight around it that it may reach, at a size that covers it. The sizes and the order are a
//! server's, since they decide the order of an unsorted reply, and what is found at the map's edges.

use std::ops::Range;

use super::Location;
use super::location::{Axis, LATITUDE, LONGITUDE, SCORE_BITS_PER_AXIS, interleave};

/// Degrees that enclose a search.
pub(super) struct Bounds {
    pub(super) longitudes: Range<f64>,
    pub(super) latitudes: Range<f64>,
}

/// How many bits of each axis name a cell about as wide as `radius` metres.
fn precision(mut radius: f64, latitude: f64) -> u32 {
    const HALF_MAP_METRES: f64 = 20_037_726.37;
    if radius == 0.0 {
        return SCORE_BITS_PER_AXIS;
    }
    let mut bits: i32 = -1;
    while radius < HALF_MAP_METRES {
        radius *= 2.0;
        bits += 1;
    }
    // Cells narrow toward the poles.
    bits -= i32::from(latitude.abs() > 66.0) + i32::from(latitude.abs() > 80.0);
    bits.clamp(1, SCORE_BITS_PER_AXIS as i32) as u32
}

/// The cells along one axis: that of the centre, and its neighbours below and above.
struct Strip {
    middle: u64,
    below: Option<u64>,
    above: Option<u64>,
    /// Whether the three reach as far as the search.
    covers: bool,
}

impl Strip {
    fn new(axis: Axis, degrees: f64, wanted: &Range<f64>, bits: u32) -> Self {
        let middle = axis.cell(degrees, bits);
        let below = middle.wrapping_sub(1) % (1 << bits);
        let above = (middle + 1) % (1 << bits);
        let own = axis.extent(middle, bits);
        let falls_short =
            axis.extent(below, bits).start > wanted.start || axis.extent(above, bits).end < wanted.end;
        // A neighbour is of no use where the middle cell already reaches past the search.
        let is_spare = |reaches_past: bool| bits > 1 && reaches_past;
        Self {
            middle,
            below: (!is_spare(own.start < wanted.start)).then_some(below),
            above: (!is_spare(own.end > wanted.end)).then_some(above),
            covers: !falls_short,
        }
    }
}

/// The ranges of scores that hold all within `bounds`, which lie within `radius` metres of `centre`.
pub(super) fn score_ranges(centre: Location, radius: f64, bounds: &Bounds) -> Vec<Range<f64>> {
    let strips = |bits| {
        let columns = Strip::new(LONGITUDE, centre.longitude(), &bounds.longitudes, bits);
        (columns, Strip::new(LATITUDE, centre.latitude(), &bounds.latitudes, bits))
    };
    let mut bits = precision(radius, centre.latitude());
    let (columns, rows) = strips(bits);
    if bits > 1 && !(columns.covers && rows.covers) {
        bits -= 1;
    }
    let (columns, rows) = strips(bits);
    let cells = [
        (Some(columns.middle), Some(rows.middle)),
        (Some(columns.middle), rows.above),
        (Some(columns.middle), rows.below),
        (columns.above, Some(rows.middle)),
        (columns.below, Some(rows.middle)),
        (columns.above, rows.above),
        (columns.below, rows.above),
        (columns.above, rows.below),
        (columns.below, rows.below),
    ];
    let unused_bits = 2 * (SCORE_BITS_PER_AXIS - bits);
    let mut ranges = Vec::new();
    for (column, row) in cells.into_iter().filter_map(|(column, row)| column.zip(row)) {
        let prefix = interleave(column, row);
        let range = (prefix << unused_bits) as f64..((prefix + 1) << unused_bits) as f64;
        // On a map of two cells by two, both neighbours are the same cell.
        if !ranges.contains(&range) {
            ranges.push(range);
        }
    }
    ranges
}
