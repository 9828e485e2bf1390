//! Sets with a rule other than add-wins, and a JSON form that devices merge for themselves.
//!
//! A kind needs no replication of its own. A member's state is the payload of an assign in the ordinary cell; each
//! assign holds the merge of those that it erases, and concurrent ones resolve by the kind's merge in place of "newest".
//! A kind is one file that implements [`Rule`](super::rule::Rule), its row among the types, and one in [`RULES`].

use super::counted::Counted;
use super::grow_only::GrowOnly;
use super::last_write::LastWrite;
use super::member::{Edit, Operations, Ruled, States};
use super::observed::{self, Observed};
use super::rule::Now;
use super::two_phase::TwoPhase;
use super::unique::Unique;
use crate::crdt::Cell;
use crate::crdt::device::DeviceTime;
use crate::error::{Error, Result};
use crate::json::Node;
use crate::store::{Element, Event, Intent, Kind, Place, Txn};
use crate::types::{G_SET, LWW_ADD_SET, LWW_REMOVE_SET, MC_SET, OR_SET, TWO_PHASE_SET, U_SET};

/// For error messages.
pub const NAMES: &str = "g-set, 2p-set, u-set, lww-e-set, or-set or mc-set";

const RULES: [(Kind, &dyn Operations); 7] = [
    (G_SET, &Ruled::<GrowOnly>::RULE),
    (TWO_PHASE_SET, &Ruled::<TwoPhase>::RULE),
    (U_SET, &Ruled::<Unique>::RULE),
    (LWW_ADD_SET, &Ruled::<LastWrite<true>>::RULE),
    (LWW_REMOVE_SET, &Ruled::<LastWrite<false>>::RULE),
    (OR_SET, &Ruled::<Observed>::RULE),
    (MC_SET, &Ruled::<Counted>::RULE),
];

/// The rule of a kind that has one.
pub(in crate::types) fn rule(kind: Kind) -> Option<&'static dyn Operations> {
    RULES.iter().find(|(ruled, _)| *ruled == kind).map(|&(_, rule)| rule)
}

/// The kind with this name and bias. Without a bias, that is the first of the name.
pub fn named(name: &str, bias: Option<&str>) -> Option<Kind> {
    let mut of_name = RULES.iter().filter(|(kind, _)| kind.name() == name);
    of_name.find(|(_, rule)| bias.is_none() || bias == rule.bias()).map(|&(kind, _)| kind)
}

/// Reads a document whose `type` names `kind`, and settles its bias.
pub(in crate::types) fn read(mut kind: Kind, root: &Node) -> Result<(Kind, States)> {
    if rule(kind).is_some_and(|rule| rule.bias().is_some())
        && let Some(bias) = root.optional("bias")?
    {
        let biased = bias.text().ok().and_then(|bias| named(kind.name(), Some(bias)));
        kind = biased.ok_or_else(|| bias.fault("expected \"a\" or \"r\""))?;
    }
    Ok((kind, rule(kind).ok_or(Error::WrongType)?.read(root)?))
}

/// The kind and rule of a key that is a set with one.
fn find(txn: &Txn, place: Place) -> Option<(Kind, &'static dyn Operations)> {
    let kind = txn.shown(place).map(|shown| shown.kind).filter(|kind| kind.is_declared())?;
    Some((kind, rule(kind)?))
}

/// Whether the key is a set with a kind.
pub fn exists(txn: &Txn, key: &[u8]) -> bool {
    find(txn, txn.place(key)).is_some()
}

fn now(txn: &Txn) -> Now {
    Now { wall_ms: txn.now_ms(), stamp: DeviceTime::of(txn.next_stamp(), txn.origins()) }
}

/// Fails if the key's kind forbids the edit of any of these members. A command that edits several asks first.
pub fn check_edits<'m>(txn: &Txn, key: &[u8], edit: Edit, members: impl IntoIterator<Item = &'m [u8]>) -> Result<()> {
    let place = txn.place(key);
    let Some((kind, rule)) = find(txn, place) else { return Ok(()) };
    let now = now(txn);
    for member in members {
        rule.edit(member, &txn.cell(Element { place, kind, member }, &mut Vec::new()), edit, &now, &mut Vec::new())?;
    }
    Ok(())
}

/// SADD or SREM on a key that is no plain set. Returns whether the member's presence changed.
#[cold]
pub(super) fn edit(txn: &mut Txn, key: &[u8], member: &[u8], edit: Edit, event: Event) -> Result<bool> {
    let place = txn.place(key);
    let (kind, rule) = find(txn, place).ok_or(Error::WrongType)?;
    let (element, mut state) = (Element { place, kind, member }, Vec::new());
    let mut room = Vec::new();
    let cell = txn.cell(element, &mut room);
    let is_news = kind.lists(&cell) != (edit == Edit::Add);
    let is_changed = rule.edit(member, &cell, edit, &now(txn), &mut state)?;
    drop(cell);
    // An add is written even if it changes nothing, so that it beats a concurrent DEL.
    if is_changed || edit == Edit::Add {
        txn.declare(place, kind, event, Intent::Reassign);
        // Only now is the stamp known, of which a new tag is made.
        state.clear();
        rule.edit(member, &txn.cell(element, &mut Vec::new()), edit, &now(txn), &mut state)?;
        write_state(txn, element, state, event, if is_news { Intent::Assign } else { Intent::Reassign });
    }
    Ok(is_news)
}

/// A member with no state left is removed, whatever `intent` says.
fn write_state(txn: &mut Txn, element: Element, state: Vec<u8>, event: Event, intent: Intent) {
    txn.write_declared(element, event, if state.is_empty() { Intent::Remove } else { intent }, state);
}

/// Makes an empty set of this kind, unless the key is one already.
pub fn create(txn: &mut Txn, key: &[u8], kind: Kind) -> Result<()> {
    let place = txn.place(key);
    if !txn.exists_as(place, kind)? {
        txn.declare(place, kind, Event::Sadd, Intent::Assign);
    }
    Ok(())
}

/// Merges a document's states, and returns how many members they changed.
pub(in crate::types) fn merge(txn: &mut Txn, key: &[u8], kind: Kind, states: &States) -> Result<usize> {
    let (place, rule) = (txn.place(key), rule(kind).ok_or(Error::WrongType)?);
    create(txn, key, kind)?;
    let mut changed = 0;
    for (member, state) in states {
        let (element, mut merged) = (Element { place, kind, member }, Vec::new());
        if rule.absorb(&txn.cell(element, &mut Vec::new()), state, &mut merged) {
            if changed == 0 {
                txn.declare(place, kind, Event::Sadd, Intent::Assign);
            }
            write_state(txn, element, merged, Event::Sadd, Intent::Assign);
            changed += 1;
        }
    }
    Ok(changed)
}

/// Drops an or-set's removed tags that are older than `retention_ms`, and counts them.
pub fn compact(txn: &mut Txn, key: &[u8], retention_ms: u64) -> Result<usize> {
    let (place, kind) = (txn.place(key), OR_SET);
    txn.exists_as(place, kind)?;
    // A tag of this very millisecond is already a little old.
    let horizon_ms = (txn.now_ms() + 1).saturating_sub(retention_ms);
    let (mut states, mut dropped) = (Vec::new(), 0);
    for record in txn.shown(place).and_then(|shown| shown.unfold()).iter().flat_map(|part| part.all()) {
        let mut state = Vec::new();
        let count = observed::compact(&Cell::decode(record.value), horizon_ms, &mut state);
        states.extend((count > 0).then(|| (record.member.to_vec(), state)));
        dropped += count;
    }
    for (member, state) in states {
        txn.declare(place, kind, Event::Silent, Intent::Reassign);
        write_state(txn, Element { place, kind, member: &member }, state, Event::Silent, Intent::Assign);
    }
    Ok(dropped)
}
