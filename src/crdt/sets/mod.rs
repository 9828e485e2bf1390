//! Sets with a rule other than add-wins, and a JSON form that devices merge for themselves.
//!
//! A kind needs no replication of its own. A member's state is the payload of an assign in the ordinary cell; each
//! assign holds the merge of those that it erases, and concurrent ones resolve by the kind's merge in place of "newest".
//! A kind is one file that implements [`Rule`], and one row in [`KINDS`].

mod counted;
mod grow_only;
mod last_write;
mod member;
mod observed;
mod tag;
pub mod tagged;
mod two_phase;
mod unique;

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use member::{Edit, Operations, States};
pub use observed::compact;

use super::Kind;
use super::device::DeviceTime;
use crate::error::Result;
use crate::json::{Json, Node, Primitive};

/// What a kind's rule says against a change, in words that follow the kind's name.
type Forbidden = &'static str;

/// One member's state under a kind's rule. The default is that of a member never seen.
trait Rule: Default + Clone + PartialEq + Serialize + DeserializeOwned {
    /// The document's `type`.
    const NAME: &str;
    /// The document's lists of entries. All but the first may be left out.
    const LISTS: &[&str];
    const BIAS: Option<&str> = None;

    /// Commutative, associative and idempotent.
    fn merge(&mut self, other: Self);
    fn is_present(&self) -> bool;
    /// `now` is a time that no other write has.
    fn add(&mut self, now: &Now) -> std::result::Result<(), Forbidden>;
    fn remove(&mut self, now: &Now) -> std::result::Result<(), Forbidden>;

    /// Reads one entry of a list: a member, and what the entry says of it.
    fn read(list: &str, entry: &Node) -> Result<(Primitive, Self)>;
    /// The member's entry in a list, if it has one.
    fn write(&self, list: &str, member: Primitive) -> Option<Json>;

    /// When the member was last added, if the state says: a time, and a step within it.
    fn added_at(&self) -> Option<(Primitive, u64)> {
        None
    }
}

/// The moment of a local change.
pub struct Now {
    /// The wall clock, in milliseconds since 1970.
    pub wall_ms: u64,
    /// The stamp that the write gets.
    pub stamp: DeviceTime,
}

/// For error messages.
pub const NAMES: &str = "g-set, 2p-set, u-set, lww-e-set, or-set or mc-set";

const KINDS: [(Kind, &dyn Operations); 7] = [
    (Kind::GSet, &PhantomData::<grow_only::GrowOnly>),
    (Kind::TwoPhaseSet, &PhantomData::<two_phase::TwoPhase>),
    (Kind::USet, &PhantomData::<unique::Unique>),
    (Kind::LwwAddSet, &PhantomData::<last_write::LastWrite<true>>),
    (Kind::LwwRemoveSet, &PhantomData::<last_write::LastWrite<false>>),
    (Kind::OrSet, &PhantomData::<observed::Observed>),
    (Kind::McSet, &PhantomData::<counted::Counted>),
];

/// The rule of a set that has a kind.
#[inline]
pub fn rule(kind: Kind) -> Option<&'static dyn Operations> {
    KINDS.get((kind as usize).wrapping_sub(KINDS[0].0 as usize)).map(|row| row.1)
}

/// The kind with this name and bias. Without a bias, that is the first of the name.
pub fn named(name: &str, bias: Option<&str>) -> Option<Kind> {
    let is_wanted = |rule: &dyn Operations| rule.name() == name && (bias.is_none() || bias == rule.bias());
    KINDS.iter().find(|row| is_wanted(row.1)).map(|row| row.0)
}

/// Reads a document whose `type` names `kind`, and settles its bias.
pub(super) fn read(kind: Kind, root: &Node) -> Result<(Kind, States)> {
    let row_of = |kind: Kind| KINDS[kind as usize - KINDS[0].0 as usize];
    let mut row = row_of(kind);
    if row.1.bias().is_some()
        && let Some(bias) = root.optional("bias")?
    {
        let biased = bias.text().ok().and_then(|bias| named(row.1.name(), Some(bias)));
        row = row_of(biased.ok_or_else(|| bias.fault("expected \"a\" or \"r\""))?);
    }
    Ok((row.0, row.1.read(root)?))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_table_is_in_the_order_of_the_kinds() {
        assert!(super::KINDS.is_sorted_by(|a, b| a.0 as u8 + 1 == b.0 as u8));
    }
}
