//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores are all 1.
//!
//! Scores are summed from the smallest input to the largest, as in Redis, so that they round alike.

use std::cell::OnceCell;
use std::cmp::Ordering;
use std::sync::Arc;

use ahash::AHashMap;

use crate::command::Args;
use crate::command::data::batch::Batch;
use crate::error::{Error, Result};
use crate::number::parse_f64;
use crate::resp::Reply;
use crate::store::{Event, Sources, Txn};
use crate::types::combination::{self, Aggregate, Operation, Term, zero_if_nan};
use crate::types::set::{self, Item, Set};
use crate::types::zset::{self, Zset, board};

/// One key, which is a sorted set, a set or absent.
struct Input<'t> {
    /// Its place among the arguments.
    position: usize,
    zset: Option<Zset<'t>>,
    set: Option<Set<'t>>,
    /// The members of `set`, once they are wanted.
    items: OnceCell<Vec<Item<'t>>>,
    weight: f64,
}

impl<'t> Input<'t> {
    /// Reads a count of keys and the keys.
    fn parse_all(args: &mut Args, txn: &'t Txn) -> Result<Vec<Self>> {
        let Ok(count @ 1..) = usize::try_from(args.integer()?) else {
            return Err(Error::err(format_args!("at least 1 input key is needed for '{}' command", args.spec().name)));
        };
        let open = |(position, key)| match zset::read(txn, key) {
            Ok(zset) => Ok(Self { position, items: OnceCell::new(), zset, set: None, weight: 1.0 }),
            Err(_) => Ok(Self { position, items: OnceCell::new(), zset: None, set: set::read(txn, key)?, weight: 1.0 }),
        };
        args.several(count).ok_or(Error::Syntax)?.iter().enumerate().map(open).collect()
    }

    fn count(&self) -> usize {
        self.zset.map_or(0, Zset::count) + self.set.map_or(0, Set::count)
    }

    fn members(&self) -> impl Iterator<Item = (&[u8], f64)> {
        let items = self.items.get_or_init(|| self.set.into_iter().flat_map(Set::iter).collect());
        let all = self.zset.into_iter().flat_map(Zset::iter).chain(items.iter().map(|member| (&**member, 1.0)));
        all.map(move |(member, score)| (member, zero_if_nan(score * self.weight)))
    }

    fn score(&self, member: &[u8]) -> Option<f64> {
        let score = match self.set {
            Some(set) => set.contains(member).then_some(1.0),
            None => self.zset?.score(member),
        };
        score.map(|score| score * self.weight)
    }
}

/// The arguments of a combination, after any destination.
struct Combination<'t> {
    operation: Operation,
    inputs: Vec<Input<'t>>,
    aggregate: Aggregate,
    with_scores: bool,
}

impl<'t> Combination<'t> {
    fn parse(args: &mut Args, txn: &'t Txn, operation: Operation, stores: bool) -> Result<Self> {
        let (mut inputs, mut aggregate, mut with_scores) = (Input::parse_all(args, txn)?, Aggregate::Sum, false);
        let merges = operation != Operation::Difference;
        while let Some(option) = args.keyword() {
            match &*option {
                b"weights" if merges && args.len() >= inputs.len() => {
                    for (input, weight) in inputs.iter_mut().zip(&mut *args) {
                        input.weight = parse_f64(weight).ok_or_else(|| Error::err("weight value is not a float"))?;
                    }
                }
                b"aggregate" if merges => {
                    aggregate = match args.keyword().as_deref() {
                        Some(b"sum") => Aggregate::Sum,
                        Some(b"min") => Aggregate::Min,
                        Some(b"max") => Aggregate::Max,
                        _ => return Err(Error::Syntax),
                    }
                }
                b"withscores" if !stores => with_scores = true,
                _ => return Err(Error::Syntax),
            }
        }
        if merges {
            inputs.sort_by_key(Input::count);
        }
        Ok(Self { operation, inputs, aggregate, with_scores })
    }

    /// How many members it must go through.
    fn effort(&self) -> usize {
        match self.operation {
            Operation::Union => self.inputs.iter().map(Input::count).sum(),
            Operation::Intersection | Operation::Difference => self.inputs[0].count(),
        }
    }

    fn recipe(&self, is_timed: bool) -> combination::Combination {
        let mut terms = vec![Term { is_sorted: true, weight: 1.0 }; self.inputs.len()];
        for input in &self.inputs {
            terms[input.position] = Term { is_sorted: input.set.is_none(), weight: input.weight };
        }
        let order = self.inputs.iter().map(|input| input.position).collect();
        combination::Combination { operation: self.operation, aggregate: Some(self.aggregate), terms, order, is_timed }
    }

    /// The result, by score and then by member.
    fn members(&self) -> Vec<(&[u8], f64)> {
        let (first, others) = (self.inputs[0].members(), &self.inputs[1..]);
        let mut members: Vec<_> = match self.operation {
            Operation::Union => {
                let mut scores = AHashMap::with_capacity(self.inputs.last().map_or(0, Input::count));
                for (member, score) in self.inputs.iter().flat_map(|input| input.members()) {
                    scores.entry(member).and_modify(|held| *held = self.aggregate.apply(*held, score)).or_insert(score);
                }
                scores.into_iter().collect()
            }
            Operation::Intersection => {
                let merge = |(member, score)| {
                    let add = |held, other: &Input| Some(self.aggregate.apply(held, other.score(member)?));
                    Some((member, others.iter().try_fold(score, add)?))
                };
                first.filter_map(merge).collect()
            }
            Operation::Difference => {
                first.filter(|(member, _)| others.iter().all(|other| other.score(member).is_none())).collect()
            }
        };
        members.sort_unstable_by(|a, b| a.1.partial_cmp(&b.1).unwrap_or(Ordering::Equal).then_with(|| a.0.cmp(b.0)));
        members
    }
}

fn list(args: &mut Args, txn: &Txn, out: &mut Reply, operation: Operation) -> Result<()> {
    let combination = Combination::parse(args, txn, operation, false)?;
    let members = combination.members();
    super::list(members.iter().copied(), members.len(), combination.with_scores, out);
    Ok(())
}

fn store(args: &mut Args, txn: &mut Txn, out: &mut Reply, operation: Operation, event: Event) -> Result<()> {
    let target = args.bytes()?;
    let mut combination = Combination::parse(&mut args.clone(), txn, operation, true)?;
    let keys: Vec<_> = args.clone().skip(1).take(combination.inputs.len()).collect();
    if txn.is_long(combination.effort()) {
        let kind = board::kind_to_store(txn, target, &keys);
        let sources =
            Sources { keys: keys.clone(), ranks: None, recipe: Arc::new(combination.recipe(kind.is_variant())) };
        if let Some(count) = txn.fill(target, kind, sources, event) {
            out.count(count);
            return Ok(());
        }
        combination = Combination::parse(args, txn, operation, true)?;
    }
    let members = Batch::from_iter(combination.members());
    out.count(members.store(txn, target, &keys, event)?);
    Ok(())
}

pub fn zunion(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Operation::Union)
}

pub fn zinter(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Operation::Intersection)
}

pub fn zdiff(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Operation::Difference)
}

pub fn zunionstore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    store(args, txn, out, Operation::Union, Event::ZunionStore)
}

pub fn zinterstore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    store(args, txn, out, Operation::Intersection, Event::ZinterStore)
}

pub fn zdiffstore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    store(args, txn, out, Operation::Difference, Event::ZdiffStore)
}

pub fn zintercard(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (mut inputs, limit) = (Input::parse_all(args, txn)?, crate::command::data::set::parse_limit(args)?);
    inputs.sort_by_key(Input::count);
    let is_shared = |(member, _): &(&[u8], f64)| inputs[1..].iter().all(|other| other.score(member).is_some());
    out.count(inputs[0].members().filter(is_shared).take(limit).count());
    Ok(())
}
