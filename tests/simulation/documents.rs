//! The laws of merging, for every form of document, with members, tags and times of every JSON type.

use fastrand::Rng;
use serde_json::{Value, json};
use zmesh::error::Result;
use zmesh::store::{Access, Event, Store, Txn};
use zmesh::types::document::{self, Document};
use zmesh::types::set;
use zmesh::types::string::{self, Expiry};

use crate::seeds::{self, mutated, pair, pick, trace};
use crate::store::rig::{NOW, Rig};

const KEY: &[u8] = b"key";

#[derive(Clone, Copy, Debug)]
enum Form {
    Listed(&'static str, &'static str),
    TwoPhase,
    LastWrite(&'static str),
    Observed,
    Tagged,
    Counted,
    Register,
}

const FORMS: [Form; 9] = [
    Form::Listed("g-set", "e"),
    Form::TwoPhase,
    Form::Listed("u-set", "a"),
    Form::LastWrite("a"),
    Form::LastWrite("r"),
    Form::Observed,
    Form::Tagged,
    Form::Counted,
    Form::Register,
];

fn primitive(rng: &mut Rng) -> Value {
    let numbers = json!([1, 1.0, -2.5, u64::MAX, u64::MAX - 1, 1e30]);
    let others = json!([null, true, "true", "1", "", "it's \"é\"\n", "1.0.1@tv", "0.0.0@json:1"]);
    let choices = if rng.u8(..5) < 2 { numbers } else { others };
    pick(rng, choices.as_array().unwrap())
}

fn list(rng: &mut Rng, item: impl Fn(&mut Rng) -> Value) -> Value {
    (0..rng.usize(..5)).map(|_| item(rng)).collect()
}

fn time(rng: &mut Rng) -> Value {
    json!({"physical_time": pick(rng, &[0, 1, NOW.millis() + 5]), "logical": pick(rng, &[0, 1, u64::MAX])})
}

fn device(rng: &mut Rng) -> &'static str {
    pick(rng, &["tv", "phone", "", "json:1"])
}

fn tags_by_member(rng: &mut Rng) -> Value {
    let tag = |rng: &mut Rng| json!({"device_id": device(rng), "hlc": time(rng), "sequence": rng.u8(..2)});
    (0..rng.usize(..4)).map(|_| (pick(rng, &["1", "", "é"]), list(rng, tag))).collect()
}

fn update(rng: &mut Rng) -> Value {
    let value = if rng.u8(..4) == 0 { json!({"list": list(rng, primitive)}) } else { primitive(rng) };
    json!({"value": value, "timestamp": time(rng), "device_id": device(rng)})
}

impl Form {
    fn draw(self, rng: &mut Rng) -> String {
        let timed = |rng: &mut Rng| json!([primitive(rng), primitive(rng), primitive(rng)]);
        let tagged = |rng: &mut Rng| json!([primitive(rng), list(rng, primitive), list(rng, primitive)]);
        let counted = |rng: &mut Rng| json!([primitive(rng), pick(rng, &[0, 1, 2, 3, u64::MAX])]);
        let document = match self {
            Self::Listed(name, field) => json!({"type": name, field: list(rng, primitive)}),
            Self::TwoPhase => json!({"type": "2p-set", "a": list(rng, primitive), "r": list(rng, primitive)}),
            Self::LastWrite(bias) => json!({"type": "lww-e-set", "bias": bias, "e": list(rng, timed)}),
            Self::Observed if rng.u8(..4) > 0 => json!({"type": "or-set", "e": list(rng, tagged)}),
            Self::Observed | Self::Tagged => {
                json!({"elements": tags_by_member(rng), "tombstones": tags_by_member(rng)})
            }
            Self::Counted => json!({"type": "mc-set", "e": list(rng, counted)}),
            Self::Register if rng.bool() => update(rng),
            Self::Register => json!([update(rng), update(rng), update(rng)]),
        };
        trace!("{document}");
        document.to_string()
    }

    fn export(self, store: &Store) -> String {
        let form = if matches!(self, Self::Tagged) { document::Form::Tagged } else { document::Form::Own };
        let document = document::export(&open(store), KEY, form).unwrap().unwrap();
        String::from_utf8(document.to_bytes()).unwrap()
    }

    /// The export of an empty key after these documents. The key is then deleted again.
    fn join(self, store: &Store, documents: &[&String]) -> String {
        documents.iter().for_each(|document| _ = merge(&mut open(store), document.as_bytes()).unwrap());
        let export = self.export(store);
        open(store).delete(KEY, Event::Del);
        export
    }
}

fn open(store: &Store) -> Txn<'_> {
    let mut txn = store.shared(NOW);
    txn.lock(0, [KEY], Access::Write);
    txn
}

fn merge(txn: &mut Txn, document: &[u8]) -> Result<usize> {
    document::merge(txn, KEY, Document::parse(document, NOW.millis())?)
}

fn for_each_form(seeds: u64, property: impl Fn(&mut Rng, Form)) {
    seeds::for_each(seeds, |rng| FORMS.into_iter().for_each(|form| property(rng, form)));
}

#[test]
fn merging_is_commutative_associative_and_idempotent() {
    for_each_form(150, |rng, form| {
        let (rig, [a, b, c]) = (Rig::new(rng, 1), [(); 3].map(|()| form.draw(rng)));
        let join = |a: &String, b: &String| form.join(rig.store(0), &[a, b]);
        assert_eq!(join(&a, &b), join(&b, &a));
        assert_eq!(join(&join(&a, &b), &c), join(&a, &join(&b, &c)));
        assert_eq!(join(&a, &a), form.join(rig.store(0), &[&a]));
    });
}

#[test]
fn a_merge_writes_and_counts_exactly_if_the_export_changes() {
    for_each_form(100, |rng, form| {
        let (rig, documents) = (Rig::new(rng, 1), [(); 3].map(|()| form.draw(rng)));
        merge(&mut open(rig.store(0)), documents[0].as_bytes()).unwrap();
        for document in documents.iter().chain(&documents) {
            let (before, mut txn) = (form.export(rig.store(0)), open(rig.store(0)));
            let (count, has_written) = (merge(&mut txn, document.as_bytes()).unwrap(), txn.commit().is_some());
            drop(txn);
            let is_changed = form.export(rig.store(0)) != before;
            assert_eq!((count > 0, has_written), (is_changed, is_changed), "{document} into {before}");
        }
    });
}

#[test]
fn an_export_merged_into_an_empty_key_exports_the_same() {
    for_each_form(150, |rng, form| {
        let rig = Rig::new(rng, 2);
        for _ in 0..3 {
            let (mut txn, member) = (open(rig.store(0)), pick(rng, &["1", "true", "", "new"]).as_bytes());
            merge(&mut txn, form.draw(rng).as_bytes()).unwrap();
            // What a kind's rule refuses leaves a state as good as any.
            match (form, rng.bool()) {
                (Form::Register, true) => string::set(&mut txn, KEY, member, Expiry::Never, Event::Set),
                (_, true) => drop(set::add(&mut txn, KEY, member, Event::Sadd)),
                (_, false) => drop(set::remove(&mut txn, KEY, member, Event::Srem)),
            }
        }
        let export = form.export(rig.store(0));
        assert_eq!(form.join(rig.store(1), &[&export]), export);
        assert_eq!(merge(&mut open(rig.store(0)), export.as_bytes()), Ok(0));
    });
}

#[test]
fn documents_merged_on_any_nodes_in_any_order_give_what_one_node_gives() {
    for_each_form(60, |rng, form| {
        let (mut rig, documents) = (Rig::new(rng, 3), [(); 5].map(|()| form.draw(rng)));
        let mut arrivals: Vec<_> = documents.iter().chain(&documents[..2]).collect();
        let expected = form.join(Rig::new(rng, 1).store(0), &arrivals);
        rng.shuffle(&mut arrivals);
        for document in arrivals {
            let (at, other) = pair(rng, 3);
            merge(&mut open(rig.store(at)), document.as_bytes()).unwrap();
            match rng.u8(..8) {
                0..3 => rig.sync(rng, at, other),
                3 => rig.restart(rng, at),
                _ => {}
            }
        }
        rig.converge(rng);
        rig.stores().for_each(|store| assert_eq!(form.export(store), expected));
    });
}

#[test]
fn a_damaged_document_is_merged_or_is_refused_with_its_place() {
    for_each_form(100, |rng, form| {
        let (rig, document) = (Rig::new(rng, 1), form.draw(rng));
        for document in [document.replace('"', "'"), document] {
            for _ in 0..8 {
                let mut txn = open(rig.store(0));
                txn.delete(KEY, Event::Del);
                txn.lock(0, [KEY], Access::Write);
                if let Err(error) = merge(&mut txn, &mutated(rng, document.as_bytes())) {
                    let text = error.to_string();
                    assert!(text.contains(" at line ") || text.contains(" at $"), "{text}");
                    assert!(!text.contains(char::is_control) && !txn.has_written(), "{text}");
                }
            }
        }
    });
}
