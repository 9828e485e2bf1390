//! Unions, intersections and differences of large keys, as the store makes them with no lock held.

use std::any::Any;

use ahash::RandomState;
use hashbrown::HashTable;

use super::zset::{self, Assigned, Condition, board};
use crate::crdt::Time;
use crate::store::{Assigner, Recipe, Source};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    #[inline]
    pub fn apply(self, held: f64, next: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(held + next),
            Self::Min if next < held => next,
            Self::Max if next > held => next,
            Self::Min | Self::Max => held,
        }
    }
}

#[inline]
pub fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// How one key counts.
#[derive(Clone, Copy, PartialEq)]
pub struct Term {
    /// If not, it is a set, whose scores are all 1.
    pub is_sorted: bool,
    pub weight: f64,
}

pub struct Combination {
    pub operation: Operation,
    /// With none, the result is a set.
    pub aggregate: Option<Aggregate>,
    pub terms: Vec<Term>,
    /// The positions of the terms, in the order in which their scores are summed.
    pub order: Vec<usize>,
    /// Whether each member says when it got the last of its scores, for a board that ranks ties.
    pub is_timed: bool,
}

impl Combination {
    /// Of sets.
    pub fn unscored(operation: Operation, order: Vec<usize>) -> Self {
        let terms = vec![Term { is_sorted: false, weight: 1.0 }; order.len()];
        Self { operation, aggregate: None, terms, order, is_timed: false }
    }

    /// The members of one sorted set, as they are.
    pub fn identity(is_timed: bool) -> Self {
        let terms = vec![Term { is_sorted: true, weight: 1.0 }];
        Self { operation: Operation::Union, aggregate: Some(Aggregate::Sum), terms, order: vec![0], is_timed }
    }
}

struct Tally<'a> {
    member: &'a [u8],
    score: f64,
    since: Time,
    /// How many of the keys have it.
    count: u32,
    hash: u32,
}

fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Recipe for Combination {
    /// The order only says how sums are rounded, and follows sizes that may change.
    fn is_same(&self, other: &dyn Any) -> bool {
        other.downcast_ref().is_some_and(|other: &Self| {
            (self.operation, self.aggregate, &self.terms) == (other.operation, other.aggregate, &other.terms)
                && self.is_timed == other.is_timed
        })
    }

    fn make<'a>(&self, sources: &[Source<'a>], assign: Assigner<'_, 'a>) {
        let is_union = self.operation == Operation::Union;
        let room = if is_union { sources.iter().map(|source| source.most()).max() } else { None };
        let room = room.unwrap_or(sources[self.order[0]].most());
        let (mut tallies, hasher) = (Vec::<Tally>::with_capacity(room), RandomState::new());
        let mut index = HashTable::<u32>::with_capacity(if sources.len() > 1 { room } else { 0 });
        for (turn, &position) in self.order.iter().enumerate() {
            let Term { is_sorted, weight } = self.terms[position];
            for record in sources[position].listed() {
                let (member, score) =
                    (record.member, if is_sorted { zset::packed_score(record.value) } else { 1.0 } * weight);
                let since = if self.is_timed && is_sorted { board::packed_arrival(record.value) } else { Time::ZERO };
                let hash = hasher.hash_one(member) as u32;
                let is_same =
                    |&number: &u32| tallies[number as usize].hash == hash && tallies[number as usize].member == member;
                match index.find(widen(hash), is_same).filter(|_| turn > 0) {
                    Some(&number) => {
                        let tally = &mut tallies[number as usize];
                        let score = if is_union { zero_if_nan(score) } else { score };
                        if let Some(aggregate) = self.aggregate {
                            tally.score = aggregate.apply(tally.score, score);
                        }
                        tally.since = tally.since.max(since);
                        tally.count += 1;
                    }
                    None if turn == 0 || is_union => {
                        if turn + 1 < sources.len() {
                            index.insert_unique(widen(hash), tallies.len() as u32, |&number| {
                                widen(tallies[number as usize].hash)
                            });
                        }
                        tallies.push(Tally { member, score: zero_if_nan(score), since, count: 1, hash });
                    }
                    None => {}
                }
            }
        }
        drop(index);
        let mut payload = Vec::new();
        for Tally { member, score, since, count, .. } in tallies {
            let is_in = match self.operation {
                Operation::Union => true,
                Operation::Intersection => count as usize == sources.len(),
                Operation::Difference => count == 1,
            };
            payload.clear();
            if self.aggregate.is_some() {
                let since = self.is_timed.then_some(since);
                Assigned { score: score + 0.0, condition: Condition::Always, since }.write(&mut payload);
            }
            if is_in {
                assign(member, &payload, None);
            }
        }
    }
}
