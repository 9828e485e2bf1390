//! The two kinds of element that the store keeps for itself, beside a key's data. They rank after every data type.

use super::kind::{DataType, Description, Existence, Kind};
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::{Cell, Origins, Stamp, life};
use crate::store::event::Event;

impl Kind {
    /// The records of the key's [`life`].
    pub const LIFE: Self = Self::of::<LifeRecords, 11, 254>();
    /// Says that the key is of the kind whose code is the member, even while it is empty. Every write to such a key
    /// assigns it again, so it outlives a concurrent DEL whenever that write does.
    pub const DECLARATION: Self = Self::of::<Declarations, 12, 255>();
}

struct LifeRecords;

impl DataType for LifeRecords {
    const NAME: &str = "expiry";
    const EXISTENCE: Existence = Existence::Never;
    const MERGE_EVENT: Event = Event::Silent;

    fn admits(member: &[u8]) -> bool {
        life::MEMBERS.contains(&member)
    }

    /// A copy has a life of its own.
    fn copy(_: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        None
    }

    fn describe(member: &[u8], assign: &Assign, _: &Origins) -> Description {
        let deadline = life::Payload::read(assign.payload).deadline.map_or("never".into(), |at| at.to_string());
        let (write, value) = match member {
            life::BIRTH => ("birth", Vec::new()),
            life::HELD => ("held", deadline.into()),
            life::PARTING => ("parting", deadline.into()),
            _ => ("assign", deadline.into()),
        };
        Description { write, value, device: None }
    }
}

struct Declarations;

impl DataType for Declarations {
    const NAME: &str = "kind";
    const EXISTENCE: Existence = Existence::Never;
    const MERGE_EVENT: Event = Event::Silent;

    fn winner(_: &Cell, _: &Origins) -> Option<Stamp> {
        None
    }

    /// A copy is declared anew.
    fn copy(_: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        None
    }
}
