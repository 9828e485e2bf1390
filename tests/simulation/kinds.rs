//! The workload's part for sets that have a kind, and for registers: drawing documents, and reading exports.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use serde_json::{Value, json};
use zmesh::error::{Error, Result};
use zmesh::store::{Kind, Txn};
use zmesh::types::document::{self, Document, Form};
use zmesh::types::{self, set};

use crate::model::{SetKind, State, Update};
use crate::seeds::pick;

pub const KINDS: [(SetKind, Kind); 7] = [
    (SetKind::GrowOnly, types::G_SET),
    (SetKind::TwoPhase, types::TWO_PHASE_SET),
    (SetKind::Unique, types::U_SET),
    (SetKind::LastAdd, types::LWW_ADD_SET),
    (SetKind::LastRemove, types::LWW_REMOVE_SET),
    (SetKind::Observed, types::OR_SET),
    (SetKind::Counted, types::MC_SET),
];

pub fn any_states(rng: &mut Rng, kind: SetKind, members: &[&'static str]) -> BTreeMap<&'static str, State> {
    let marks = |rng: &mut Rng, least: usize| -> BTreeSet<u64> {
        let (most, choices): (_, &[u64]) = match kind {
            SetKind::GrowOnly | SetKind::TwoPhase | SetKind::Unique => (1, &[1]),
            SetKind::LastAdd | SetKind::LastRemove => (1, &[1, 2, 3, 3, Update::FUTURE]),
            SetKind::Observed => (2, &[1, 2, 3]),
            SetKind::Counted => (1, &[1, 2, 3, 6]),
        };
        (0..rng.usize(least..=most)).map(|_| pick(rng, choices)).collect()
    };
    let has_removals = !matches!(kind, SetKind::GrowOnly | SetKind::Unique | SetKind::Counted);
    let entry = |rng: &mut Rng| {
        let removed = if has_removals { marks(rng, 0) } else { BTreeSet::new() };
        (pick(rng, members), State { added: marks(rng, removed.is_empty().into()), removed })
    };
    (0..rng.usize(..3)).map(|_| entry(rng)).collect()
}

pub fn any_update(rng: &mut Rng, text: &str) -> Update {
    let physical = pick(rng, &[1, 2, Update::FUTURE, Update::FUTURE + 1]);
    Update {
        physical,
        logical: rng.u64(..3) * Update::TICK,
        device: pick(rng, &["a phone", "tv"]).into(),
        text: text.into(),
    }
}

pub fn set_document(kind: SetKind, states: &BTreeMap<&str, State>) -> Value {
    let list = |entry: fn(&str, &State) -> Option<Value>| -> Value {
        states.iter().filter_map(|(member, state)| entry(member, state)).collect()
    };
    let added = list(|member, state| state.added.last().map(|_| json!(member)));
    let mut document = match kind {
        SetKind::GrowOnly => json!({"e": added}),
        SetKind::Unique => json!({"a": added}),
        SetKind::TwoPhase => {
            json!({"a": added, "r": list(|member, state| state.removed.last().map(|_| json!(member)))})
        }
        SetKind::LastAdd | SetKind::LastRemove => json!({
            "bias": if kind == SetKind::LastAdd { "a" } else { "r" },
            "e": list(|member, state| Some(json!([member, state.added.last(), state.removed.last()]))),
        }),
        SetKind::Observed => json!({"e": list(|member, state| Some(json!([member, state.added, state.removed])))}),
        SetKind::Counted => json!({"e": list(|member, state| Some(json!([member, state.added.last()])))}),
    };
    document["type"] = kind.label().split(' ').next().into();
    document
}

pub fn update_document(Update { physical, logical, device, text }: &Update) -> Value {
    json!({"value": text, "timestamp": {"physical_time": physical, "logical": logical}, "device_id": device})
}

/// Merges a document, however far ahead its times are.
pub fn merge(txn: &mut Txn, key: &[u8], document: &Value) -> Result<usize> {
    document::merge(txn, key, Document::parse(document.to_string().as_bytes(), u64::MAX)?)
}

/// Whether [`read`] failed on a member that is not UTF-8, which only damage makes here.
pub fn is_not_text(error: &Error) -> bool {
    error.to_string().starts_with("ERR cannot export the member")
}

/// The kind of a set that has one, and each member of its export as [`SetKind::summary`] gives it.
pub fn read(txn: &Txn, key: &[u8]) -> Result<(SetKind, Vec<(String, String)>)> {
    let document: Value = serde_json::from_slice(&document::export(txn, key, Form::Own)?.unwrap().to_bytes()).unwrap();
    let label = [&document["type"], &document["bias"]].map(Value::as_str).into_iter().flatten().collect::<Vec<_>>();
    let kind = KINDS.iter().find(|row| row.0.label() == label.join(" bias ")).unwrap().0;
    let measure = |marks: &Value| marks.as_array().map(|tags| tags.len() as u64).or(marks.as_u64()).unwrap_or(0);
    let mut members = BTreeMap::<String, [u64; 2]>::new();
    let name = |member: &Value| member.as_str().map_or_else(|| member.to_string(), String::from);
    for list in ["e", "a", "r"] {
        for entry in document[list].as_array().into_iter().flatten() {
            if entry.is_array() {
                members.insert(name(&entry[0]), [&entry[1], &entry[2]].map(measure));
            } else {
                members.entry(name(entry)).or_default()[usize::from(list == "r")] = 1;
            }
        }
    }
    let set = set::read(txn, key)?;
    let is_present = |member: &str| set.is_some_and(|set| set.contains(member.as_bytes()));
    let count = members.keys().filter(|member| is_present(member)).count();
    assert_eq!(set.map_or((0, 0), |set| (set.count(), set.iter().count())), (count, count), "the count is off");
    let summary = |(member, measures): (&String, _)| (member.clone(), format!("{} {measures:?}", is_present(member)));
    Ok((kind, members.iter().map(summary).collect()))
}
