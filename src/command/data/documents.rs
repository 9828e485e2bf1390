//! Kinds of sets and sorted sets, and the JSON documents that devices exchange with the mesh.

use crate::command::{Args, Keyword};
use crate::error::{Error, Result, excerpt};
use crate::logging;
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::document::{self, Document, Form};
use crate::types::set::{self, ruled};
use crate::types::zset::board;

pub fn create(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, name) = (args.bytes()?, Keyword::new(args.bytes()?));
    let bias = if args.flag("bias") { Some(args.keyword().ok_or(Error::Syntax)?) } else { None };
    args.end()?;
    let (name, bias) = (String::from_utf8_lossy(&name), bias.as_deref().map(String::from_utf8_lossy));
    let unknown = || {
        let boards = "or for a sorted set highest-first or lowest-first";
        Error::err(format_args!("unknown set kind; expected {}, {boards}", ruled::NAMES))
    };
    board::named(&name).or(ruled::named(&name, None)).ok_or_else(unknown)?;
    match (board::named(&name).filter(|_| bias.is_none()), ruled::named(&name, bias.as_deref())) {
        (Some(kind), _) => board::create(txn, key, kind)?,
        (_, Some(kind)) => ruled::create(txn, key, kind)?,
        _ => return Err(Error::err("BIAS is a or r, and only an lww-e-set has one")),
    }
    out.ok();
    Ok(())
}

pub fn merge(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, (document, doubt)) = (args.bytes()?, Document::parse_with_doubt(args.bytes()?, txn.now_ms())?);
    out.count(document::merge(txn, key, document)?);
    if let Some(doubt) = doubt {
        logging::warn_seldom(format_args!("in a document that was merged into {:?}, {doubt}", excerpt(key, 128)));
    }
    Ok(())
}

pub fn export(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let form = if args.flag("tagged") { Form::Tagged } else { Form::Own };
    args.end()?;
    out.bulk_or_null(document::export(txn, key, form)?.map(|document| document.to_bytes()));
    Ok(())
}

pub fn newest(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let members = set::newest(txn, args.bytes()?, args.non_negative()?, args.non_negative()?)?;
    out.array(members.len());
    members.iter().for_each(|member| out.bulk(member));
    Ok(())
}

pub fn compact(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(ruled::compact(txn, args.bytes()?, args.non_negative()? as u64)?);
    Ok(())
}
