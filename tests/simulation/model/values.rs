//! What a key's live writes add up to: its type, its elements and its expiry.

use std::collections::BTreeSet;
use std::fmt;

use super::history::Write;
use super::{Action, Key, Rule, Type, View};

/// A number, counted in quarters. Floats add those without rounding, so the order of a sum does not matter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Quarters(pub i128);

impl Quarters {
    const FRACTIONS: [&str; 4] = ["", ".25", ".5", ".75"];

    pub fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_at(text.find('.').unwrap_or(text.len()));
        let fraction = Self::FRACTIONS.iter().position(|&known| known == fraction)? as i128;
        let size = whole.parse::<i128>().ok()?.abs() * 4 + fraction;
        Some(Self(if text.starts_with('-') { -size } else { size }))
    }

    pub fn float(self) -> f64 {
        self.0 as f64 / 4.0
    }
}

impl fmt::Display for Quarters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, size) = (if self.0 < 0 { "-" } else { "" }, self.0.abs());
        write!(f, "{sign}{}{}", size / 4, Self::FRACTIONS[(size % 4) as usize])
    }
}

impl fmt::Debug for Quarters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// All that a user can read of a key.
#[derive(Clone, Debug, PartialEq)]
pub struct Value {
    pub kind: Type,
    /// Members and their values: by rank in a sorted set, and otherwise by name.
    pub elements: Vec<(String, String)>,
    pub deadline: Option<u64>,
}

/// The newest assign, or zero, plus all increments. `writes` are one element's, oldest first.
fn total(writes: &[&Write]) -> Option<String> {
    if let Type::Ruled(kind) = writes.first()?.kind {
        return Some(kind.summary(writes));
    }
    let (mut score, mut text, mut added) = (None, None, None);
    for write in writes {
        match write.action {
            Action::Increment(delta) => *added.get_or_insert(0) += delta.0,
            Action::Score(new, Rule::Greater) => score = score.max(Some(new)),
            Action::Score(new, Rule::Less) => score = Some(score.map_or(new, |old| new.min(old))),
            Action::Score(new, _) => score = Some(new),
            Action::Text(ref new) => text = Some(new.clone()),
            Action::Update(ref new) => text = Some(new.text.clone()),
            ref other => unreachable!("{other:?} has no total"),
        }
    }
    let assigned = text.or(score.map(|score| score.to_string()));
    let Some(added) = added else { return assigned };
    let base = assigned.unwrap_or("0".into());
    Some(Quarters::parse(&base).map_or(base, |base| Quarters(base.0 + added).to_string()))
}

impl View<'_> {
    /// One element's value, whatever the key's type and expiry are.
    pub fn element(self, key: Key, kind: Type, member: &str) -> Option<String> {
        let mut live = self.live(key);
        live.retain(|write| (write.kind, write.member) == (kind, member));
        total(&live)
    }

    /// The key's type if it has data, expired or not.
    pub fn kind(self, key: Key) -> Option<Type> {
        let type_of =
            |write: &Write| if let Action::Declare(kind) = write.action { Type::Ruled(kind) } else { write.kind };
        self.live(key).into_iter().map(type_of).min().filter(|&kind| kind != Type::Expiry)
    }

    /// That and its deadline.
    pub fn held(self, key: Key) -> Option<(Type, Option<u64>)> {
        Some((self.kind(key)?, self.life(key).deadline()))
    }

    /// The key's type and deadline if users can see it.
    pub fn shown(self, key: Key) -> Option<(Type, Option<u64>)> {
        self.held(key).filter(|(_, deadline)| deadline.is_none_or(|deadline| self.now_ms <= deadline))
    }

    /// The elements of one type, in the order of [`Value::elements`].
    pub fn elements(self, key: Key, kind: Type) -> Vec<(&'static str, String)> {
        let live = self.live(key);
        let members: BTreeSet<_> = live.iter().filter(|write| write.kind == kind).map(|write| write.member).collect();
        let element = |member| {
            let writes: Vec<_> = live.iter().copied().filter(|w| (w.kind, w.member) == (kind, member)).collect();
            Some((member, total(&writes)?))
        };
        let mut elements: Vec<_> = members.into_iter().filter_map(element).collect();
        if kind == Type::Zset {
            elements.sort_by_key(|(_, score)| Quarters::parse(score));
        }
        elements
    }

    pub fn value(self, key: Key) -> Option<Value> {
        let (kind, deadline) = self.shown(key)?;
        let elements = self.elements(key, kind).into_iter().map(|(member, value)| (member.into(), value)).collect();
        Some(Value { kind, elements, deadline })
    }
}
