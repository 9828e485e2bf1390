//! What all kinds share: a member's state as a payload, and whole documents, in terms of one [`Rule`].

use std::collections::BTreeMap;
use std::marker::PhantomData;

use serde::{Deserialize, Serialize};

use super::rule::{Now, Rule};
use crate::codec;
use crate::crdt::carried::Carried;
use crate::crdt::cell::Assign;
use crate::crdt::{Cell, Origins, Stamp};
use crate::error::{Error, Result};
use crate::json::{Json, Node, Primitive, not_text};
use crate::store::{DataType, Description, Event, Existence, Kind};
use crate::types::SET;

/// A document's members as set commands see them, each with its state as a payload.
pub type States = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edit {
    Add,
    Remove,
}

/// A kind's rule, applied to cells. A state is written to `out`, where no bytes at all stand for the default.
pub trait Operations: Sync {
    fn bias(&self) -> Option<&'static str>;
    fn added_at(&self, cell: &Cell) -> Option<(Primitive, u64)>;

    /// Adds or removes the member, unless the rule forbids it. Returns whether its state changed.
    fn edit(&self, member: &[u8], cell: &Cell, edit: Edit, now: &Now, out: &mut Vec<u8>) -> Result<bool>;

    /// Merges a payload with the cell's. Returns whether that changed its state.
    fn absorb(&self, cell: &Cell, payload: &[u8], out: &mut Vec<u8>) -> bool;

    fn read(&self, root: &Node) -> Result<States>;

    /// The document of these members and their packed cells.
    fn write(&self, members: &mut dyn Iterator<Item = (&[u8], &[u8])>) -> Result<Json>;
}

/// The JSON values `"1"` and `1` are two members of a document, and one to a set command, so a member has two states.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Member<R> {
    text: R,
    /// That of the number, boolean or null with this spelling. It is seldom there, and then costs one byte.
    literal: Option<R>,
}

impl<R: Rule> Member<R> {
    fn decode(payload: &[u8]) -> Self {
        codec::decode(payload).unwrap_or_default()
    }

    pub fn of(cell: &Cell) -> Self {
        cell.assigns.iter().map(|assign| Self::decode(assign.payload)).reduce(Self::merged).unwrap_or_default()
    }

    pub fn encode(&mut self, out: &mut Vec<u8>) {
        self.literal.take_if(|state| *state == R::default());
        if *self != Self::default() {
            codec::encode(self, out);
        }
    }

    fn merged(mut self, other: Self) -> Self {
        self.text.merge(other.text);
        other.literal.into_iter().for_each(|state| self.literal.get_or_insert_default().merge(state));
        self
    }

    fn states(&self) -> impl Iterator<Item = &R> {
        std::iter::once(&self.text).chain(&self.literal)
    }

    pub fn states_mut(&mut self) -> impl Iterator<Item = &mut R> {
        std::iter::once(&mut self.text).chain(&mut self.literal)
    }

    /// Its states, each with the JSON member that it is of.
    pub fn entries(self, member: &[u8]) -> Result<impl Iterator<Item = (Primitive, R)> + use<R>> {
        let text = str::from_utf8(member).map_err(|_| not_text("the member", member))?;
        let literal = self.literal.map(|state| match serde_json::from_str(text) {
            Ok(Json::Primitive(literal)) => (literal, state),
            _ => (text.into(), state),
        });
        Ok([(text.into(), self.text)].into_iter().chain(literal).filter(|(_, state)| *state != R::default()))
    }
}

/// Gathers a document's entries. A member may be listed any number of times.
#[derive(Default)]
pub(super) struct Gathered<R>(BTreeMap<Vec<u8>, Member<R>>);

impl<R: Rule> Gathered<R> {
    pub fn add(&mut self, member: Primitive, state: R) {
        match member {
            Primitive::Text(text) => self.0.entry(text.as_bytes().into()).or_default().text.merge(state),
            literal => {
                self.0.entry(Json::from(literal).to_bytes()).or_default().literal.get_or_insert_default().merge(state)
            }
        }
    }

    pub fn finish(self) -> States {
        let encode = |(member, mut state): (Vec<u8>, Member<R>)| {
            let mut payload = Vec::new();
            state.encode(&mut payload);
            (member, payload)
        };
        self.0.into_iter().map(encode).collect()
    }
}

fn lists<R: Rule>(entries: &[(Primitive, R)]) -> impl Iterator<Item = (crate::json::Text, Json)> {
    let list = |list| Json::array(entries.iter().filter_map(|(member, state)| state.write(list, member.clone())));
    R::LISTS.iter().map(move |&name| (name.into(), list(name)))
}

/// The data type of a set with this rule.
pub struct Ruled<R>(PhantomData<R>);

impl<R> Ruled<R> {
    pub(super) const RULE: Self = Self(PhantomData);
}

impl<R: Rule> DataType for Ruled<R> {
    const NAME: &'static str = R::NAME;
    const FAMILY: Option<Kind> = Some(SET);
    const EXISTENCE: Existence = Existence::WhileDeclared;
    const MERGE_EVENT: Event = Event::Sadd;

    fn lists(cell: &Cell) -> bool {
        Member::<R>::of(cell).states().any(R::is_present)
    }

    fn winner(_: &Cell, _: &Origins) -> Option<Stamp> {
        None
    }

    fn copy(cell: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        let mut payload = Vec::new();
        Member::<R>::of(cell).encode(&mut payload);
        Some(payload)
    }

    /// The assign's state, as the document's entries for it.
    fn describe(member: &[u8], assign: &Assign, _: &Origins) -> Description {
        let (member, state) = (String::from_utf8_lossy(member), Member::<R>::decode(assign.payload));
        let entries: Vec<_> = state.entries(member.as_bytes()).into_iter().flatten().collect();
        Description::assign(Json::Object(lists(&entries).collect()).to_bytes())
    }

    fn describe_declaration() -> String {
        R::BIAS.map_or(R::NAME.into(), |bias| format!("{} bias {bias}", R::NAME))
    }
}

impl<R: Rule + Sync> Operations for Ruled<R> {
    fn bias(&self) -> Option<&'static str> {
        R::BIAS
    }

    fn added_at(&self, cell: &Cell) -> Option<(Primitive, u64)> {
        Member::<R>::of(cell).states().filter(|state| state.is_present()).filter_map(R::added_at).max()
    }

    fn edit(&self, member: &[u8], cell: &Cell, edit: Edit, now: &Now, out: &mut Vec<u8>) -> Result<bool> {
        let before = Member::<R>::of(cell);
        let mut after = before.clone();
        // A command means the string, unless only the literal has been seen or is present.
        let is_unseen = after.text == R::default();
        let means_literal = |literal: &R| is_unseen || (literal.is_present() && !after.text.is_present());
        let edited = match (edit, &mut after.literal) {
            (Edit::Add, Some(literal)) if means_literal(literal) => literal.add(now),
            (Edit::Add, _) => after.text.add(now),
            (Edit::Remove, Some(literal)) if is_unseen => literal.remove(now),
            (Edit::Remove, _) => after.states_mut().try_for_each(|state| state.remove(now)),
        };
        let shown = member[..member.len().min(128)].escape_ascii();
        edited.map_err(|rule| Error::err(format_args!("this {} {rule}: \"{shown}\"", R::NAME)))?;
        after.encode(out);
        Ok(after != before)
    }

    fn absorb(&self, cell: &Cell, payload: &[u8], out: &mut Vec<u8>) -> bool {
        let before = Member::<R>::of(cell);
        let mut after = before.clone().merged(Member::decode(payload));
        after.encode(out);
        after != before
    }

    fn read(&self, root: &Node) -> Result<States> {
        let mut gathered = Gathered::default();
        for (index, &name) in R::LISTS.iter().enumerate() {
            let Some(list) = (if index == 0 { Some(root.field(name)?) } else { root.optional(name)? }) else {
                continue;
            };
            for entry in list.items()? {
                let (member, state) = R::read(name, &entry)?;
                gathered.add(member, state);
            }
        }
        Ok(gathered.finish())
    }

    fn write(&self, members: &mut dyn Iterator<Item = (&[u8], &[u8])>) -> Result<Json> {
        let mut entries = Vec::new();
        for (member, cell) in members {
            entries.extend(Member::<R>::of(&Cell::decode(cell)).entries(member)?);
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        let head = [("type", Some(R::NAME)), ("bias", R::BIAS)].into_iter();
        let head = head.filter_map(|(name, value)| Some((name.into(), value?.into())));
        Ok(Json::Object(head.chain(lists(&entries)).collect()))
    }
}
