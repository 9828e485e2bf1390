//! A snapshot's small parts that this node holds too, in less memory than they would take as entries.
//!
//! Most are *twins*: equal to the node's own when they were decoded, so only their names are kept. The node's part may
//! change before the merge, but a write that it holds then, and had seen before the decoding, was in the twin too. The
//! twin's other writes are ones that the node has erased since, and no merge brings those back.

use serde::{Deserialize, Serialize};

use crate::codec;
use crate::collections::Pack;
use crate::crdt::{Cell, Clock};
use crate::store::entry::{KindNumber, Part, PartBuilder, Schema};

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Name<'a> {
    pub kind: KindNumber,
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
}

/// Those of one shard.
#[derive(Default)]
pub struct Rivals {
    /// A sequence of [`Name`].
    names: Vec<u8>,
    /// For each name its pack, or none for a twin.
    packs: Vec<Option<Pack>>,
}

/// Doubling would leave as much unused as this is meant to save.
fn make_room<T>(list: &mut Vec<T>, more: usize) {
    if list.capacity() - list.len() < more {
        list.reserve_exact(more + list.len() / 4);
    }
}

fn names_in(mut bytes: &[u8]) -> impl Iterator<Item = Name<'_>> {
    std::iter::from_fn(move || (!bytes.is_empty()).then(|| codec::take(&mut bytes).expect("it was encoded here")))
}

impl Rivals {
    pub fn push(&mut self, name: Name, pack: Option<Pack>) {
        const KIND_AND_LENGTH: usize = 16;
        make_room(&mut self.names, KIND_AND_LENGTH + name.key.len());
        codec::encode(&name, &mut self.names);
        make_room(&mut self.packs, 1);
        self.packs.push(pack);
    }

    pub fn names(&self) -> impl Iterator<Item = Name<'_>> {
        names_in(&self.names)
    }

    /// Takes the packs out, each with its name.
    pub fn drain(&mut self) -> impl Iterator<Item = (Name<'_>, Option<Pack>)> {
        names_in(&self.names).zip(self.packs.drain(..))
    }

    pub fn len(&self) -> usize {
        self.packs.len()
    }
}

/// As much of the twin of `mine` as matters to a merge. `seen` is the node's clock from before the decoding.
pub fn recall_twin(mine: &Part, seen: &Clock, schema: &Schema) -> Part {
    let mut twin = PartBuilder::new(schema, mine.kind());
    for record in mine.view().all() {
        let mut cell = Cell::decode(record.value);
        cell.assigns.retain(|assign| seen.has(assign.stamp));
        cell.terms.retain(|term| seen.has(term.stamp));
        cell.runs.retain(|run| seen.has(run.first_stamp()));
        twin.push(record.member, &cell);
    }
    twin.finish().expect("a part holds no member twice")
}
