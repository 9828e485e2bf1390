//! A sorted set's member: its cell read as a score.
//!
//! An assign's payload is the score, in four bytes if it is a small integer and else in eight, and then a byte for
//! GT or LT. On a [board](super::board) that ranks ties, seven more may say since when the member has had that score. Live assigns are replayed oldest first, each with its condition, so a concurrent lower `ZADD GT` cannot
//! replace a high score.

use crate::crdt::cell::Assign;
use crate::crdt::packed::{Input, SoleRun, put_time};
use crate::crdt::short::{self, Value};
use crate::crdt::{Cell, OriginId, Sum, Time, packed};

/// When an assign replaces an older, concurrent one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Always,
    Greater,
    Less,
}

#[inline]
pub fn write_payload(score: f64, condition: Condition, out: &mut Vec<u8>) {
    if f64::from(score as i32).to_bits() == score.to_bits() {
        out.extend_from_slice(&(score as i32).to_le_bytes());
    } else {
        out.extend_from_slice(&score.to_le_bytes());
    }
    match condition {
        Condition::Always => {}
        Condition::Greater => out.push(b'>'),
        Condition::Less => out.push(b'<'),
    }
}

/// What an assign's payload holds.
pub struct Assigned {
    pub score: f64,
    pub condition: Condition,
    /// When the member got that score, if that was before this assign. Version 1 does not have it.
    pub since: Option<Time>,
}

impl Assigned {
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        write_payload(self.score, self.condition, out);
        self.since.inspect(|&since| put_time(since, out));
    }

    /// Whether it replaces an older, concurrent assign of this score.
    #[inline]
    pub fn replaces(&self, old: f64) -> bool {
        match self.condition {
            Condition::Always => true,
            Condition::Greater => self.score > old,
            Condition::Less => self.score < old,
        }
    }
}

/// Any bytes read as some score, never NaN.
#[inline]
pub fn read_payload(payload: &[u8]) -> Assigned {
    /// A payload with a time is longer than any without.
    const TIMED: usize = 11;
    let (payload, since) = match payload.len() {
        ..TIMED => (payload, None),
        len => (&payload[..len - 7], Input(&payload[len - 7..]).time()),
    };
    let (score, rest) = match (payload.split_first_chunk(), payload.split_first_chunk()) {
        (Some((&float, rest)), _) => (f64::from_le_bytes(float), rest),
        (None, Some((&integer, rest))) => (i32::from_le_bytes(integer).into(), rest),
        (None, None) => (0.0, payload),
    };
    let condition = match rest {
        b">" => Condition::Greater,
        b"<" => Condition::Less,
        _ => Condition::Always,
    };
    Assigned { score: if score.is_nan() { 0.0 } else { score }, condition, since }
}

/// The assign that the increments are added to.
#[inline]
pub fn winner<'c, 'a>(cell: &'c Cell<'a>) -> Option<&'c Assign<'a>> {
    cell.assigns.iter().reduce(|held, next| {
        if read_payload(next.payload).replaces(read_payload(held.payload).score) { next } else { held }
    })
}

#[inline]
fn base(cell: &Cell) -> f64 {
    winner(cell).map_or(0.0, |assign| read_payload(assign.payload).score)
}

/// The member's score, if it exists.
#[inline]
pub fn score(cell: &Cell) -> Option<f64> {
    match (cell.increments(), cell.exact()) {
        (None, _) => cell.is_live().then(|| base(cell)),
        (Some(_), Some(exact)) => Some(read_payload(exact).score),
        (Some(increments), None) => Some((Sum::from_float(base(cell)) + increments).float()),
    }
}

/// The score of a packed cell that is live.
#[inline]
pub fn packed_score(bytes: &[u8]) -> f64 {
    match packed::sole_assign(bytes) {
        Some(assign) => read_payload(assign.payload).score,
        None if packed::has_terms(bytes) => any_score(bytes),
        None => counted_score(bytes),
    }
}

/// The score of a packed cell that holds more than an assign.
#[inline]
fn counted_score(bytes: &[u8]) -> f64 {
    let base = |assigned: Option<&[u8]>| assigned.map_or(0.0, |payload| read_payload(payload).score);
    match packed::sole_run(bytes) {
        Some(SoleRun::Exact(value)) => read_payload(value).score,
        // Both are exact, so one addition rounds as the compensated sum would.
        Some(SoleRun::Small { assigned, increments }) => base(assigned) + increments as f64,
        Some(SoleRun::Other { assigned: None, increments }) => (Sum::ZERO + increments).float(),
        Some(SoleRun::Other { assigned, increments }) => (Sum::from_float(base(assigned)) + increments).float(),
        None => whole_score(bytes).unwrap_or_else(|| any_score(bytes)),
    }
}

/// The same for a short cell.
#[inline]
pub fn short_score(bytes: &[u8]) -> f64 {
    match short::value(bytes) {
        Value::Word(word) => (word as i32).into(),
        Value::Payload(payload) => read_payload(payload).score,
        Value::Total(total) => total as f64,
        Value::Whole(cell) => packed_score(cell),
    }
}

/// The score of whole increments on at most one assign.
#[inline(never)]
fn whole_score(bytes: &[u8]) -> Option<f64> {
    let (increments, rest) = packed::whole_increments(bytes)?;
    let base = if rest.is_empty() { 0.0 } else { read_payload(packed::sole_assign(rest)?.payload).score };
    Some(increments.map_or(base, |sum| (Sum::from_float(base) + Sum::from_integer(sum)).float()))
}

#[inline(never)]
fn any_score(bytes: &[u8]) -> f64 {
    score(&Cell::skim(bytes)).unwrap_or_default()
}

/// How an increment is written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// As an increment. With `exact`, the run also carries the result, which the rounded total would miss.
    Increment { result: f64, exact: bool },
    /// As an assign of the result: the member holds opposite infinities, to which nothing can be added.
    Assign { result: f64 },
}

/// Plans an increment by `origin`, where `stepwise` is the present score plus `delta`, as Redis would compute it.
#[inline]
pub fn step(cell: &Cell, origin: OriginId, delta: f64, stepwise: f64) -> Step {
    let total = Sum::from_float(base(cell)) + cell.increments_after(origin, Sum::from_float(delta));
    if total.is_undefined() {
        Step::Assign { result: stepwise }
    } else if cell.has_sole_writer(origin) {
        Step::Increment { result: stepwise, exact: total.float().to_bits() != stepwise.to_bits() }
    } else {
        Step::Increment { result: total.float(), exact: false }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crdt::cell::Run;
    use crate::crdt::change::Exact;
    use crate::crdt::{Stamp, Time};

    #[test]
    fn a_packed_cell_has_the_score_of_the_decoded_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let values =
            [0.0, -0.0, 1.0, -7.0, 4e4, -3e9, 1e14, 7e15, 0.1, -2.5, 1e-9, 9e18, -9e18, 1e30, f64::MAX, f64::INFINITY];
        for _ in 0..50_000 {
            let [assigned, computed] = [(); 2].map(|()| random.choice(values).unwrap().to_le_bytes());
            let (mut cell, mut bytes) = (Cell::default(), Vec::new());
            let stamps = [0, 70].map(|origin| Stamp { origin: OriginId(origin), time: Time(5) });
            cell.assigns.extend(stamps[..random.usize(..3)].iter().map(|&stamp| Assign { stamp, payload: &assigned }));
            for origin in [OriginId(random.u32(..200)), OriginId(200)].into_iter().take(random.usize(1..3)) {
                let total = (0..3).fold(Sum::ZERO, |sum, _| sum + Sum::from_float(random.choice(values).unwrap()));
                let (cut, cut_total) =
                    if random.u8(..4) == 0 { (Time(9), Sum::from_float(0.5)) } else { Default::default() };
                let exact = Exact { base: stamps.get(random.usize(..3)).copied(), value: &computed };
                let exact = random.bool().then_some(exact);
                cell.runs.push(Run {
                    origin,
                    start: Time(9),
                    last: Time(10 + (random.u64(..) >> random.u32(10..64))),
                    total,
                    cut,
                    cut_total,
                    exact,
                });
            }
            cell.encode(&mut bytes);
            assert_eq!(Some(packed_score(&bytes).to_bits()), score(&cell).map(f64::to_bits), "{cell:?}");
        }
    }
}
