//! XGROUP.

use super::words::{check_group, parse_bound, parse_group, parse_id};
use crate::command::Args;
use crate::error::{Error, Result};
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::stream::{self, Beginning, Group, Stream};

fn existing<'t>(txn: &'t Txn, key: &[u8]) -> Result<Stream<'t>> {
    stream::read(txn, key)?.ok_or_else(|| {
        Error::err(
            "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
             option to create an empty stream automatically.",
        )
    })
}

fn existing_with<'t>(txn: &'t Txn, group: Group) -> Result<Stream<'t>> {
    existing(txn, group.key).and_then(|stream| check_group(stream, group).map(|()| stream))
}

/// What follows the id of CREATE and SETID.
#[derive(Default)]
struct Options {
    may_create: bool,
    read: Option<u64>,
}

impl Options {
    fn parse(args: &mut Args, takes_mkstream: bool) -> Result<Self> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match &*option {
                b"mkstream" if takes_mkstream => options.may_create = true,
                b"entriesread" if !args.is_done() => match args.integer()? {
                    ..-1 => return Err(Error::err("value for ENTRIESREAD must be positive or -1")),
                    read => options.read = read.try_into().ok(),
                },
                _ => return Err(args.bad_subcommand()),
            }
        }
        Ok(options)
    }

    /// No group has read more than its stream has had.
    fn read_of(&self, stream: Option<Stream>) -> Option<u64> {
        self.read.map(|read| read.min(stream.map_or(0, |stream| stream.summary().added)))
    }
}

pub fn create_group(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (group, id, words) = (parse_group(args)?, args.bytes()?, args.len());
    let options = Options::parse(args, true)?;
    let stream = if options.may_create { stream::read(txn, group.key)? } else { Some(existing(txn, group.key)?) };
    if words > 3 {
        return Err(args.bad_subcommand());
    }
    let beginning = if id == b"$" { Beginning::Now } else { Beginning::After(parse_id(id)?) };
    if stream.is_some_and(|stream| group.exists(stream)) {
        return Err(Error::coded("BUSYGROUP Consumer Group name already exists"));
    }
    group.create(txn, beginning, options.read_of(stream))?;
    out.ok();
    Ok(())
}

pub fn set_group_id(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (group, id, words) = (parse_group(args)?, args.bytes()?, args.len());
    let (options, stream) = (Options::parse(args, false)?, existing_with(txn, group)?);
    if words > 2 {
        return Err(args.bad_subcommand());
    }
    let beginning = if id == b"$" { Beginning::Now } else { Beginning::After(parse_bound(id, 0)?) };
    group.set_id(txn, beginning, options.read_of(Some(stream)))?;
    out.ok();
    Ok(())
}

pub fn destroy_group(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let group = parse_group(args)?;
    let exists = group.exists(existing(txn, group.key)?);
    out.count(exists.into());
    if exists { group.destroy(txn) } else { Ok(()) }
}

pub fn create_consumer(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (group, name) = (parse_group(args)?, args.bytes()?);
    let is_new = group.consumer(existing_with(txn, group)?, name).is_none();
    out.count(is_new.into());
    if is_new { group.see_consumer(txn, name, false) } else { Ok(()) }
}

pub fn delete_consumer(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (group, name) = (parse_group(args)?, args.bytes()?);
    existing_with(txn, group)?;
    out.count(group.remove_consumer(txn, name)?);
    Ok(())
}
