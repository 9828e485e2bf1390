//! HyperLogLogs.

use crate::command::Args;
use crate::error::Result;
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::string::{Sketch, hyperloglog};

pub fn pfadd(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let mut is_changed = args.is_done() && hyperloglog::prepare(txn, key)?;
    for element in args {
        is_changed |= hyperloglog::add(txn, key, element)?;
    }
    out.count(is_changed.into());
    Ok(())
}

fn union(keys: Args, txn: &Txn) -> Result<Sketch> {
    let mut sketch = Sketch::default();
    for key in keys {
        hyperloglog::absorb_key(&mut sketch, txn, key)?;
    }
    Ok(sketch)
}

pub fn pfcount(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    union(args.clone(), txn).map(|sketch| out.integer(sketch.count().try_into().unwrap_or(i64::MAX)))
}

pub fn pfmerge(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let sketch = union(args.clone(), txn)?;
    hyperloglog::unite(txn, args.bytes()?, &sketch).map(|()| out.ok())
}
