//! Strings that are held as pages, so that concurrent changes to different parts all count, and a small change is a small
//! write. Commands take both kinds for strings.
//!
//! A page's assign holds the merge of those that it erases, and concurrent ones are merged as they are read. A string takes
//! a kind at the first command that needs it, by an assign of each page that is not blank. Two nodes that do so at once
//! write equal pages.

pub mod bitmap;
mod flips;
pub mod hyperloglog;
pub mod sketch;

use crate::error::Result;
use crate::store::{Event, Intent, Kind, Reach, Txn};

/// Gives a key these pages in place of whatever value it has. It lives on as it was.
pub(super) fn convert<M: AsRef<[u8]>>(
    txn: &mut Txn,
    key: &[u8],
    kind: Kind,
    pages: impl Iterator<Item = (M, Vec<u8>)>,
) -> Result<()> {
    for (number, (member, page)) in pages.enumerate() {
        let reach = if number == 0 { Reach::Value } else { Reach::Element };
        txn.edit(txn.element(key, kind, member.as_ref()), Event::Silent, reach, |_, payload| {
            payload.extend_from_slice(&page);
            Ok(Some(Intent::Reassign))
        })?;
    }
    Ok(())
}

pub(super) fn check_version(txn: &Txn) -> Result<()> {
    txn.check_version("bitmaps and HyperLogLogs")
}
