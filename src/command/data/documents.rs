//! Set kinds, and the JSON documents that devices exchange with the mesh.

use crate::command::{Args, Keyword};
use crate::crdt::document::Document;
use crate::crdt::sets;
use crate::error::{Error, Result, excerpt};
use crate::logging;
use crate::resp::Reply;
use crate::store::Txn;

pub fn create(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, name) = (args.bytes()?, Keyword::new(args.bytes()?));
    let bias = if args.flag("bias") { Some(args.keyword().ok_or(Error::Syntax)?) } else { None };
    args.end()?;
    let (name, bias) = (String::from_utf8_lossy(&name), bias.as_deref().map(String::from_utf8_lossy));
    sets::named(&name, None).ok_or_else(|| Error::err(format_args!("unknown set kind; expected {}", sets::NAMES)))?;
    let kind = sets::named(&name, bias.as_deref())
        .ok_or_else(|| Error::err("BIAS is a or r, and only an lww-e-set has one"))?;
    txn.create_set(key, kind)?;
    out.ok();
    Ok(())
}

pub fn merge(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, (document, doubt)) = (args.bytes()?, Document::parse_with_doubt(args.bytes()?, txn.now_ms())?);
    out.count(txn.merge_document(key, document)?);
    if let Some(doubt) = doubt {
        logging::warn_seldom(format_args!("in a document that was merged into {:?}, {doubt}", excerpt(key, 128)));
    }
    Ok(())
}

pub fn export(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, is_tagged) = (args.bytes()?, args.flag("tagged"));
    args.end()?;
    out.bulk_or_null(txn.export(key, is_tagged)?.map(|document| document.to_bytes()));
    Ok(())
}

pub fn newest(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let members = txn.newest(args.bytes()?, args.non_negative()?, args.non_negative()?)?;
    out.array(members.len());
    members.iter().for_each(|member| out.bulk(member));
    Ok(())
}

pub fn compact(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    out.count(txn.compact(args.bytes()?, args.non_negative()? as u64)?);
    Ok(())
}
