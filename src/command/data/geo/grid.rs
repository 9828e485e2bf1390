//! Places as scores.
//!
//! The map is cut in half 26 times each way, and a place's score interleaves its row and column. So every square of a
//! coarser grid is one range of scores. The arithmetic is in Redis's order, so that results agree to the bit.

use std::f64::consts::PI;
use std::ops::Range;

/// The number of halvings behind a score.
const FINEST: u32 = 26;
const MAX_LONGITUDE: f64 = 180.0;
/// Where the square Mercator map ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
const EARTH_RADIUS: f64 = 6_372_797.560_856;
/// Half the width of the Mercator map, in metres.
const HALF_MAP: f64 = 20_037_726.37;
const DEGREE: f64 = PI / 180.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_map(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn score(self) -> f64 {
        Square::around(self, FINEST, MAX_LATITUDE).bits() as f64
    }

    /// The middle of the square that `score` names.
    pub fn from_score(score: f64) -> Self {
        let bits = if score < 0.0 { score as i64 as u64 } else { score as u64 };
        let square = Square { column: even_bits(bits >> 1), row: even_bits(bits), depth: FINEST };
        let middle = |span: Range<f64>, max: f64| ((span.start + span.end) / 2.0).clamp(-max, max);
        Self {
            longitude: middle(square.longitudes(), MAX_LONGITUDE),
            latitude: middle(square.latitudes(), MAX_LATITUDE),
        }
    }

    /// The standard geohash, whose map reaches the poles. A score has no bits for the last letter.
    pub fn geohash(self) -> [u8; 11] {
        let bits = Square::around(self, FINEST, 90.0).bits();
        let letter = |index| if index < 10 { (bits >> (47 - 5 * index)) as usize % 32 } else { 0 };
        std::array::from_fn(|index| b"0123456789bcdefghjkmnpqrstuvwxyz"[letter(index)])
    }

    /// The distance along a great circle, in metres.
    pub fn distance(self, other: Self) -> f64 {
        let across = ((other.longitude * DEGREE - self.longitude * DEGREE) / 2.0).sin();
        if across == 0.0 {
            return self.distance_north(other);
        }
        let (from, to) = (self.latitude * DEGREE, other.latitude * DEGREE);
        let up = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS * (up * up + from.cos() * to.cos() * across * across).sqrt().asin()
    }

    fn distance_north(self, other: Self) -> f64 {
        EARTH_RADIUS * (other.latitude * DEGREE - self.latitude * DEGREE).abs()
    }
}

/// An area around a point, measured in metres.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// The distance from `centre` to `point`, if the point is inside.
    pub fn reach(self, centre: Point, point: Point) -> Option<f64> {
        match self {
            Self::Circle { radius } => Some(centre.distance(point)).filter(|&distance| distance <= radius),
            Self::Box { width, height } => {
                let abreast = Point { longitude: centre.longitude, ..point };
                let inside = point.distance_north(centre) <= height / 2.0 && point.distance(abreast) <= width / 2.0;
                inside.then(|| centre.distance(point))
            }
        }
    }

    /// Up to nine distinct ranges of scores that cover the shape, in the order in which Redis searches them.
    pub fn cover(self, centre: Point) -> Vec<Range<f64>> {
        let (east, north, radius) = match self {
            Self::Circle { radius } => (radius, radius, radius),
            Self::Box { width, height } => (width / 2.0, height / 2.0, (width / 2.0).hypot(height / 2.0)),
        };
        let tall = north / EARTH_RADIUS / DEGREE;
        // A metre spans the most longitude at the edge nearer to the pole.
        let wide = east / EARTH_RADIUS / ((centre.latitude.abs() + tall) * DEGREE).cos() / DEGREE;
        let (west_edge, east_edge) = (centre.longitude - wide, centre.longitude + wide);
        let (south_edge, north_edge) = (centre.latitude - tall, centre.latitude + tall);

        let mut middle = Square::around(centre, depth_for(radius, centre.latitude), MAX_LATITUDE);
        let falls_short = middle.moved(0, 1).latitudes().end < north_edge
            || middle.moved(0, -1).latitudes().start > south_edge
            || middle.moved(1, 0).longitudes().end < east_edge
            || middle.moved(-1, 0).longitudes().start > west_edge;
        if falls_short && middle.depth > 1 {
            middle = Square::around(centre, middle.depth - 1, MAX_LATITUDE);
        }

        let is_beyond = |step: i32, span: Range<f64>, low: f64, high: f64| {
            middle.depth > 1 && ((step < 0 && span.start < low) || (step > 0 && span.end > high))
        };
        let mut ranges = Vec::with_capacity(9);
        for (right, up) in [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)] {
            let needless = is_beyond(right, middle.longitudes(), west_edge, east_edge)
                || is_beyond(up, middle.latitudes(), south_edge, north_edge);
            let scores = if (right, up) == (0, 0) { middle } else { middle.moved(right, up) }.scores();
            if !needless && !ranges.contains(&scores) {
                ranges.push(scores);
            }
        }
        ranges
    }
}

/// The depth at which a square and its neighbours are likely to cover `radius`.
fn depth_for(radius: f64, latitude: f64) -> u32 {
    let doublings = (0..64).take_while(|&count| radius * 2_f64.powi(count) < HALF_MAP).count() as u32;
    // Squares narrow towards the poles.
    let narrowing = u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    doublings.saturating_sub(1 + narrowing).clamp(1, FINEST)
}

/// A square of the grid that `depth` halvings make.
#[derive(Clone, Copy)]
struct Square {
    column: u32,
    row: u32,
    depth: u32,
}

impl Square {
    fn around(point: Point, depth: u32, max_latitude: f64) -> Self {
        let index = |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << depth)) as u32;
        Self { column: index(point.longitude, MAX_LONGITUDE), row: index(point.latitude, max_latitude), depth }
    }

    /// A neighbour. The map wraps around at its edges.
    fn moved(self, right: i32, up: i32) -> Self {
        let wrap = |index: u32, step| index.wrapping_add_signed(step) % (1 << self.depth);
        Self { column: wrap(self.column, right), row: wrap(self.row, up), ..self }
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FINEST - self.depth))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    fn longitudes(self) -> Range<f64> {
        self.span(self.column, MAX_LONGITUDE)
    }

    fn latitudes(self) -> Range<f64> {
        self.span(self.row, MAX_LATITUDE)
    }

    fn span(self, index: u32, max: f64) -> Range<f64> {
        let edge = |index: u32| -max + f64::from(index) / f64::from(1 << self.depth) * (2.0 * max);
        edge(index)..edge(index.wrapping_add(1))
    }
}

/// Runs of 1, 2, 4, 8, 16 and 32 set bits, each followed by as many clear ones.
const RUNS: [u64; 6] =
    [u64::MAX / 3, u64::MAX / 5, u64::MAX / 0x11, u64::MAX / 0x101, u64::MAX / 0x1_0001, 0xffff_ffff];

/// Moves bit `n` to bit `2n`.
fn spread(value: u32) -> u64 {
    (0..5).rev().fold(value.into(), |bits: u64, level| (bits | bits << (1 << level)) & RUNS[level])
}

/// Undoes [`spread`].
fn even_bits(bits: u64) -> u32 {
    (0..5).fold(bits & RUNS[0], |bits, level| (bits | bits >> (1 << level)) & RUNS[level + 1]) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cover_holds_every_point_of_the_shape_once() {
        let mut inside = 0;
        for seed in 0..20_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let size = 10_f64.powf(random.f64() * 6.0);
            let mut within = |max: f64| (random.f64() * 2.0 - 1.0) * max;
            let centre = Point { longitude: within(179.0), latitude: within(70.0) };
            let near = Point {
                longitude: centre.longitude + within(size / 1e5),
                latitude: centre.latitude + within(size / 1e5),
            };
            for shape in [Shape::Circle { radius: size }, Shape::Box { width: 2.0 * size, height: size }] {
                if near.is_on_map() && shape.reach(centre, Point::from_score(near.score())).is_some() {
                    let covers = shape.cover(centre).iter().filter(|range| range.contains(&near.score())).count();
                    assert_eq!(covers, 1, "seed {seed}");
                    inside += 1;
                }
            }
        }
        assert!(inside > 10_000);
    }
}
