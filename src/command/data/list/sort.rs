//! SORT and SORT_RO. Their patterns name further keys, which are locked as they come up.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::Range;

use crate::command::data::batch::Batch;
use crate::command::{Args, flag};
use crate::error::{Error, Result};
use crate::number::parse_f64;
use crate::resp::Reply;
use crate::store::{Access, Event, Txn};
use crate::types::zset::Order;
use crate::types::{self, End, hash, list, set, string, zset};

#[derive(Default)]
struct Sort<'a> {
    by: Option<&'a [u8]>,
    /// Whether a BY has named no keys, which leaves the elements as they are.
    keeps_order: bool,
    limit: Option<(i64, i64)>,
    gets: Vec<&'a [u8]>,
    is_descending: bool,
    is_alphabetical: bool,
    destination: Option<&'a [u8]>,
}

/// What an element is sorted by. All have the same form.
#[derive(PartialEq, PartialOrd)]
enum Weight {
    Number(f64),
    Text(Option<Vec<u8>>),
}

/// The value that a pattern gives for an element: itself, a string, or a field of a hash.
fn look_up<'t>(txn: &'t mut Txn, pattern: &[u8], element: &'t [u8]) -> Option<Cow<'t, [u8]>> {
    if pattern == b"#" {
        return Some(element.into());
    }
    let star = memchr::memchr(b'*', pattern)?;
    let (before, after) = (&pattern[..star], &pattern[star + 1..]);
    let arrow = memchr::memmem::find(after, b"->").filter(|arrow| arrow + 2 < after.len());
    let key = [before, element, &after[..arrow.unwrap_or(after.len())]].concat();
    if !txn.is_set_back() {
        txn.lock(txn.db(), [&key[..]], Access::Read);
    }
    match arrow {
        _ if txn.is_set_back() => None,
        Some(arrow) => hash::read(txn, &key).ok()??.get(&after[arrow + 2..]),
        None => string::read(txn, &key).ok()?,
    }
}

impl<'a> Sort<'a> {
    fn parse(args: &mut Args<'a>) -> Result<Self> {
        let mut sort = Self::default();
        while let Some(option) = args.keyword() {
            match &*option {
                b"asc" => sort.is_descending = false,
                b"desc" => sort.is_descending = true,
                b"alpha" => sort.is_alphabetical = true,
                b"limit" if args.len() >= 2 => sort.limit = Some((args.integer()?, args.integer()?)),
                b"store" if args.spec().has(flag::WRITE) => sort.destination = Some(args.bytes()?),
                b"by" => sort.keeps_order |= !sort.by.insert(args.bytes()?).contains(&b'*'),
                b"get" => sort.gets.push(args.bytes()?),
                _ => return Err(Error::Syntax),
            }
        }
        Ok(sort)
    }

    fn elements(&mut self, txn: &Txn, key: &[u8], is_nested: bool) -> Result<Batch<()>> {
        let is_reversed = self.keeps_order && self.is_descending;
        Ok(match txn.kind(key) {
            Some(kind) if kind == types::SET => {
                // A set has no order to keep, and what is written must not depend on how it is stored.
                if self.keeps_order && (self.destination.is_some() || is_nested) {
                    (self.by, self.keeps_order, self.is_alphabetical) = (None, false, true);
                }
                Batch::of(set::read(txn, key)?.into_iter().flat_map(|set| set.iter()))
            }
            Some(kind) if kind == types::ZSET => {
                let order = if is_reversed { Order::HighestFirst } else { Order::LowestFirst };
                let members = zset::read(txn, key)?.into_iter().flat_map(|zset| zset.range(0..usize::MAX, order));
                Batch::of(members.map(|(member, _)| member))
            }
            _ => {
                let from = if is_reversed { End::Tail } else { End::Head };
                Batch::of(list::read(txn, key)?.into_iter().flat_map(|list| list.range(0..usize::MAX, from)))
            }
        })
    }

    fn weigh(&self, txn: &mut Txn, element: &[u8]) -> Result<Weight> {
        let value = match self.by {
            Some(pattern) => look_up(txn, pattern, element),
            None => Some(element.into()),
        };
        if self.is_alphabetical {
            return Ok(Weight::Text(value.filter(|_| self.by.is_some()).map(Vec::from)));
        }
        let number = value.filter(|text| !text.is_empty()).map_or(Some(0.0), |text| parse_f64(text.trim_ascii_start()));
        number.map(Weight::Number).ok_or_else(|| Error::err("One or more scores can't be converted into double"))
    }

    fn sorted<'e>(&self, txn: &mut Txn, elements: &'e Batch<()>) -> Result<Vec<&'e [u8]>> {
        let elements = elements.iter().map(|(element, ())| element);
        if self.keeps_order {
            return Ok(elements.collect());
        }
        let mut weighed =
            elements.map(|element| Ok((self.weigh(txn, element)?, element))).collect::<Result<Vec<_>>>()?;
        weighed.sort_unstable_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
        if self.is_descending {
            weighed.reverse();
        }
        Ok(weighed.into_iter().map(|(_, element)| element).collect())
    }

    fn chosen(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = offset.clamp(0, len as i64) as usize;
        start..usize::try_from(count).map_or(len, |count| len.min(start.saturating_add(count)))
    }
}

pub fn sort(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, mut sort) = (args.bytes()?, Sort::parse(args)?);
    let is_nested = txn.is_joint();
    let access = if args.spec().has(flag::WRITE) { Access::Write } else { Access::Read };
    let names_keys = sort.by.iter().chain(&sort.gets).any(|pattern| pattern.contains(&b'*'));
    if names_keys && !txn.begin_joint(txn.db(), [key].into_iter().chain(sort.destination), access) {
        return Ok(());
    }
    let elements = sort.elements(txn, key, is_nested)?;
    let sorted = sort.sorted(txn, &elements)?;
    let chosen = &sorted[sort.chosen(sorted.len())];
    let gets = if sort.gets.is_empty() { &[&b"#"[..]][..] } else { &sort.gets };
    let wanted = chosen.iter().flat_map(|&element| gets.iter().map(move |&pattern| (pattern, element)));
    let Some(destination) = sort.destination else {
        out.array(chosen.len() * gets.len());
        for (pattern, element) in wanted {
            out.bulk_or_null(look_up(txn, pattern, element));
            out.check_room(0)?;
        }
        return Ok(());
    };
    let (mut values, mut bytes) = (Vec::new(), 0);
    for (pattern, element) in wanted {
        let value = look_up(txn, pattern, element).unwrap_or_default().into_owned();
        bytes += value.len() + size_of::<Vec<u8>>();
        out.check_room(bytes).map_err(|_| Error::err("the result would be too large"))?;
        values.push(value);
    }
    txn.check_version("lists")?;
    if !txn.is_set_back() {
        txn.delete(destination, if values.is_empty() { Event::Del } else { Event::Silent });
    }
    if !txn.is_set_back() {
        out.count(list::push(txn, destination, End::Tail, values.iter().map(Vec::as_slice), Event::SortStore)?);
    }
    Ok(())
}
