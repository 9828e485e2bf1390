//! Where an element is in its list. Positions sort as bytes, and there is room between any two.
//!
//! A position is one or more *segments*. Each is a signed *place* and then the tag of the origin that chose it. A push
//! takes one segment, whose place is the write's time at the tail and the negative of that at the head. Any other position
//! goes part of the way with its neighbours, and ends in the time too. So no position is ever made twice.

use std::fmt::Write;

use crate::crdt::Time;
use crate::types::sequence::Member;

const SEGMENT_BYTES: usize = 11;
const TAG_BITS: u32 = 31;
/// Every place is at least the negative of this, and below it.
const PLACES: i64 = Time::END.0 as i64;
/// How far from its only neighbour a place is that follows other segments. That leaves room for 32 more between the two.
const STRIDE: i64 = 1 << 32;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Segment {
    place: i64,
    tag: u32,
}

impl Segment {
    /// No position ends in this, so there is always room before one.
    const LOWEST: Self = Self { place: -PLACES, tag: 0 };

    #[inline]
    fn read(bytes: &[u8; SEGMENT_BYTES]) -> Self {
        let mut wide = [0; 16];
        wide[16 - SEGMENT_BYTES..].copy_from_slice(bytes);
        let bits = u128::from_be_bytes(wide);
        Self { place: (bits >> TAG_BITS) as i64 - PLACES, tag: bits as u32 % (1 << TAG_BITS) }
    }

    #[inline]
    fn write(self, out: &mut Member) {
        let bits = ((self.place + PLACES) as u128) << TAG_BITS | u128::from(self.tag);
        out.extend_from_slice(&bits.to_be_bytes()[16 - SEGMENT_BYTES..]);
    }
}

#[inline]
fn segments(position: &[u8]) -> impl DoubleEndedIterator<Item = Segment> {
    position.as_chunks().0.iter().map(Segment::read)
}

pub fn is_valid(position: &[u8]) -> bool {
    position.len().is_multiple_of(SEGMENT_BYTES)
        && segments(position).next_back().is_some_and(|last| last != Segment::LOWEST)
}

/// Its places, in words.
pub fn describe(position: &[u8]) -> String {
    segments(position).fold(String::new(), |mut text, Segment { place, tag }| {
        let _ = write!(text, "{}{place}/{tag}", if text.is_empty() { "" } else { "." });
        text
    })
}

/// A new position between two neighbours. An empty one stands for the list's end, and if both are, that is its tail.
#[inline]
pub fn between(lower: &[u8], upper: &[u8], time: Time, tag: u32) -> Member {
    let own = |place| Segment { place, tag };
    let (time, mut position) = (time.0.min(Time::END.0 - 1) as i64, Member::new());
    let (mut lower, mut upper) = (segments(lower), Some(segments(upper)));
    loop {
        let (low, high) = (lower.next(), upper.as_mut().and_then(Iterator::next));
        let is_first = position.is_empty();
        let pushed = match (low, high) {
            (low, None) if low < Some(own(time)) => Some(own(time)),
            (None, Some(high)) if own(-time) < high => Some(own(-time)),
            _ => None,
        };
        if let Some(pushed) = pushed.filter(|_| is_first) {
            pushed.write(&mut position);
            return position;
        }
        // At an end it goes just past its neighbour, so that the time soon catches up.
        let stride = if is_first { 1 } else { STRIDE };
        let (floor, ceiling) = (low.map_or(-PLACES - 1, |low| low.place), high.map_or(PLACES, |high| high.place));
        let place = match (low, high) {
            (Some(_), None) => floor.midpoint(ceiling).min(floor + stride),
            (None, Some(_)) => floor.midpoint(ceiling).max(ceiling - stride),
            _ => floor.midpoint(ceiling),
        };
        if floor < place && place < ceiling {
            own(place).write(&mut position);
            own(time).write(&mut position);
            return position;
        }
        let shared = low.unwrap_or(Segment::LOWEST);
        shared.write(&mut position);
        upper = upper.filter(|_| high == Some(shared));
    }
}

/// The position of a first element that comes by the head.
#[inline]
pub fn first_at_head(time: Time, tag: u32) -> Member {
    let mut position = Member::new();
    Segment { place: -(time.0.min(Time::END.0 - 1) as i64), tag }.write(&mut position);
    position
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Inserts at the places that `choose` gives, and returns the longest position.
    fn insert_all(mut list: Vec<Member>, count: u64, mut choose: impl FnMut(usize) -> usize) -> usize {
        for time in 1..=count {
            let at = choose(list.len());
            let lower = at.checked_sub(1).map_or(&[][..], |before| &list[before]);
            let upper = list.get(at).map_or(&[][..], |after| after);
            let position = between(lower, upper, Time((1 << 52) + time), 1_000_000 + time as u32 % 3);
            assert!(is_valid(&position) && *lower < *position && (upper.is_empty() || *position < *upper));
            list.insert(at, position);
        }
        list.iter().map(Member::len).max().unwrap()
    }

    fn position(segments: &[(i64, u32)]) -> Member {
        let mut position = Member::new();
        segments.iter().for_each(|&(place, tag)| Segment { place, tag }.write(&mut position));
        position
    }

    #[test]
    fn pushes_take_one_segment_and_runs_of_inserts_a_few() {
        let pair = || vec![position(&[(5, 1)]), position(&[(6, 1)])];
        assert_eq!(insert_all(pair(), 3000, |len| len), SEGMENT_BYTES);
        assert_eq!(insert_all(pair(), 3000, |_| 0), SEGMENT_BYTES);
        assert!(insert_all(pair(), 3000, |_| 1) <= 3 * SEGMENT_BYTES);
        assert!(insert_all(pair(), 3000, |len| len - 1) <= 3 * SEGMENT_BYTES);
        assert!(insert_all(pair(), 3000, |len| len / 2) <= 3000 / 2);
    }

    #[test]
    fn there_is_room_beside_any_position() {
        let places = [-PLACES, -PLACES + 1, -1, 0, 1, 1 << 53, PLACES - 2, PLACES - 1];
        for seed in 0..300 {
            println!("seed {seed}");
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut draw = || {
                let segments = (0..rng.usize(1..4)).map(|_| (places[rng.usize(..places.len())], rng.u32(..2) << 30));
                position(&segments.collect::<Vec<_>>())
            };
            let mut list: Vec<_> = (0..6).map(|_| draw()).filter(|position| is_valid(position)).collect();
            list.sort();
            list.dedup();
            insert_all(list, 60, |len| rng.usize(..=len));
        }
    }
}
