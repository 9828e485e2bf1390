//! Containers of *records*: a member with an opaque value. Nothing here knows what a value means.
//!
//! A record is *listed* or *hidden*. A hidden record is kept, and found by `update`, `get_any` and `all`, but every
//! other operation passes over it. A sorted collection has a [`Ranking`], and orders its listed records by score and
//! then by member.
//!
//! A small collection is a [`Pack`], a large one is a [`Table`], and a [`View`] reads either.

mod arena;
mod btree;
mod checklist;
mod fingers;
mod index;
mod key;
mod node;
mod pack;
mod prefetch;
mod record;
mod sorted;
mod table;
#[cfg(test)]
mod tests;
mod thin;
mod view;

pub use arena::Frozen;
pub use checklist::Checklist;
pub use pack::{Pack, PackBuilder};
pub use prefetch::{prefetch_address, prefetch_for_write};
pub use record::{Outcome, Ranking, Record, ScoreFn, SortKey};
pub use sorted::SortedList;
pub use table::{Bookmark, Sorting, Table, TableBuilder};
pub use thin::{PackOr, Usage};
pub use view::View;
