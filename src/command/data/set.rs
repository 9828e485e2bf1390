//! Sets.

use std::sync::Arc;

use ahash::AHashSet;

use super::batch::Batch;
use super::random::{self, Picks};
use crate::command::Args;
use crate::error::{Error, Result};
use crate::number::parse_i64;
use crate::resp::Reply;
use crate::store::{Event, Sources, Txn};
use crate::types;
use crate::types::combination::{Combination, Operation};
use crate::types::set::{self, Edit, Item, Set, ruled};

pub fn sadd(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let mut met = None;
    if args.len() > 1 && ruled::exists(txn, key) {
        ruled::check_edits(txn, key, Edit::Add, args.clone())?;
        // Each add to an or-set writes all of the member's tags, so repeats would cost the square of their number.
        met = Some(AHashSet::new());
    }
    let members = args.filter(|&member| met.as_mut().is_none_or(|met| met.insert(member)));
    out.count(members.map(|member| set::add(txn, key, member, Event::Sadd).map(usize::from)).sum::<Result<_>>()?);
    Ok(())
}

pub fn srem(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    if args.len() > 2 {
        let mut members = args.clone();
        ruled::check_edits(txn, members.bytes()?, Edit::Remove, members)?;
    }
    super::keyspace::remove_members(args, txn, out, set::remove, Event::Srem)
}

fn contains(set: Option<Set>, member: &[u8]) -> bool {
    set.is_some_and(|set| set.contains(member))
}

pub fn sismember(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(contains(set::read(txn, args.bytes()?)?, args.bytes()?).into());
    Ok(())
}

pub fn smismember(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let set = set::read(txn, args.bytes()?)?;
    out.array(args.len());
    args.for_each(|member| out.count(contains(set, member).into()));
    Ok(())
}

pub fn scard(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(set::read(txn, args.bytes()?)?.map_or(0, Set::count));
    Ok(())
}

/// Whether Redis would keep these members as a sorted array of integers. Applications come to rely on that order.
pub fn is_intset<'a>(mut members: impl Iterator<Item = Item<'a>>, count: usize, txn: &Txn) -> bool {
    count <= txn.threshold(types::SET).integers && members.all(|member| parse_i64(&member).is_some())
}

/// Visits `count` members, in numeric order if Redis would.
pub fn in_order<'a, I>(members: impl Fn() -> I, count: usize, txn: &Txn, mut visit: impl FnMut(&[u8]))
where
    I: Iterator<Item = Item<'a>>,
{
    if is_intset(members(), count, txn) {
        let mut sorted: smallvec::SmallVec<[_; 32]> = members().filter_map(|member| parse_i64(&member)).collect();
        sorted.sort_unstable();
        sorted.iter().for_each(|&integer| visit(itoa::Buffer::new().format(integer).as_bytes()));
    } else {
        members().for_each(|member| visit(&member));
    }
}

pub fn smembers(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let set = set::read(txn, args.bytes()?)?;
    out.set(set.map_or(0, Set::count));
    match set {
        Some(set) if set.is_integers() => set.iter().for_each(|member| out.bulk(member)),
        Some(set) => in_order(|| set.iter(), set.count(), txn, |member| out.bulk(member)),
        None => {}
    }
    Ok(())
}

fn any_member(set: Set<'_>) -> Option<Item<'_>> {
    set.nth(random::any(set.count()))
}

pub fn spop(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let members = match args.len() {
        0 => {
            let member = set::read(txn, key)?.and_then(any_member);
            out.bulk_or_null(member);
            Batch::of(member)
        }
        1 => {
            let (count, set) = (args.non_negative()?, set::read(txn, key)?);
            let indexes = random::distinct(set.map_or(0, Set::count), count);
            let members = Batch::of(indexes.into_iter().filter_map(|index| set?.nth(index)));
            out.set(members.iter().len());
            members.iter().for_each(|(member, ())| out.bulk(member));
            members
        }
        _ => return Err(Error::Syntax),
    };
    ruled::check_edits(txn, key, Edit::Remove, members.iter().map(|(member, ())| member))?;
    members.remove_from(txn, key, set::remove, Event::Spop)
}

pub fn srandmember(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    match args.len() {
        0 => out.bulk_or_null(set::read(txn, key)?.and_then(any_member)),
        1 => {
            let (picks, set) = (Picks::parse(args, "")?, set::read(txn, key)?);
            picks.reply(set.map_or(0, Set::count), out, |index, out| {
                out.bulk_or_null(set.and_then(|set| set.nth(index)))
            })?;
        }
        _ => return Err(Error::Syntax),
    }
    Ok(())
}

pub fn smove(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (source, target, member) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let found = match set::read(txn, source)? {
        Some(set) => set::read(txn, target).map(|_| set.contains(member))?,
        None => false,
    };
    if found && source != target {
        ruled::check_edits(txn, target, Edit::Add, [member])?;
        set::remove(txn, source, member, Event::Srem)?;
        set::add(txn, target, member, Event::Sadd)?;
    }
    out.count(found.into());
    Ok(())
}

/// The sets to combine, of which there is at least one. An absent key is `None`.
type Inputs<'t> = Vec<Option<Set<'t>>>;

fn open<'a, 't>(keys: impl Iterator<Item = &'a [u8]>, txn: &'t Txn) -> Result<Inputs<'t>> {
    keys.map(|key| set::read(txn, key)).collect()
}

fn union(sets: Inputs<'_>) -> Vec<Item<'_>> {
    let mut met = AHashSet::new();
    sets.into_iter().flatten().flat_map(Set::iter).filter(|member| met.insert(*member)).collect()
}

fn shared(mut sets: Inputs<'_>) -> impl Iterator<Item = Item<'_>> {
    sets.sort_by_key(|set| set.map_or(0, Set::count));
    sets[0].into_iter().flat_map(Set::iter).filter(move |member| sets[1..].iter().all(|set| contains(*set, member)))
}

fn difference(sets: Inputs<'_>) -> Vec<Item<'_>> {
    let mut members: Vec<_> = sets[0].into_iter().flat_map(Set::iter).collect();
    // Each set costs no more than the smaller of its size and the first's.
    let (small, large): (Vec<Set>, _) = sets[1..].iter().flatten().partition(|set| set.count() < members.len());
    let unwanted: AHashSet<_> = small.into_iter().flat_map(Set::iter).collect();
    members.retain(|member| !unwanted.contains(member) && !large.iter().any(|set| set.contains(member)));
    members
}

fn combine(operation: Operation, sets: Inputs<'_>) -> Vec<Item<'_>> {
    match operation {
        Operation::Union => union(sets),
        Operation::Intersection => shared(sets).collect(),
        Operation::Difference => difference(sets),
    }
}

fn list(args: &mut Args, txn: &Txn, out: &mut Reply, operation: Operation) -> Result<()> {
    let members = combine(operation, open(args, txn)?);
    out.set(members.len());
    in_order(|| members.iter().copied(), members.len(), txn, |member| out.bulk(member));
    Ok(())
}

fn store(args: &mut Args, txn: &mut Txn, out: &mut Reply, operation: Operation, event: Event) -> Result<()> {
    let target = args.bytes()?;
    let counts: Vec<_> = open(args.clone(), txn)?.into_iter().map(|set| set.map_or(0, Set::count)).collect();
    let mut order: Vec<_> = (0..counts.len()).collect();
    if operation == Operation::Intersection {
        order.sort_by_key(|&position| counts[position]);
    }
    let effort = if operation == Operation::Union { counts.iter().sum() } else { counts[order[0]] };
    // A set that has a kind keeps it, and so is changed member by member.
    if txn.is_long(effort) && !ruled::exists(txn, target) {
        let recipe = Arc::new(Combination::unscored(operation, order));
        if let Some(count) =
            txn.fill(target, types::SET, Sources { keys: args.clone().collect(), ranks: None, recipe }, event)
        {
            out.count(count);
            return Ok(());
        }
    }
    let members = Batch::of(combine(operation, open(args, txn)?));
    out.count(members.store(txn, target, event)?);
    Ok(())
}

pub fn sunion(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Operation::Union)
}

pub fn sinter(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Operation::Intersection)
}

pub fn sdiff(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    list(args, txn, out, Operation::Difference)
}

pub fn sunionstore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    store(args, txn, out, Operation::Union, Event::SunionStore)
}

pub fn sinterstore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    store(args, txn, out, Operation::Intersection, Event::SinterStore)
}

pub fn sdiffstore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    store(args, txn, out, Operation::Difference, Event::SdiffStore)
}

pub fn sintercard(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let count = args.at_least(1, "numkeys should be greater than 0")?;
    let keys = args.several(count).ok_or_else(|| Error::err("Number of keys can't be greater than number of args"))?;
    let limit = parse_limit(args)?;
    out.count(shared(open(keys.iter(), txn)?).take(limit).count());
    Ok(())
}

/// Reads the options of SINTERCARD and ZINTERCARD, where a limit of zero is none.
pub fn parse_limit(args: &mut Args) -> Result<usize> {
    let mut limit = 0;
    while args.flag("limit") {
        limit = args.at_least(0, "LIMIT can't be negative")?;
    }
    args.end()?;
    Ok(if limit == 0 { usize::MAX } else { limit })
}
