//! An entry is checked against a plain map of cells, through seeded random histories that take it through every form.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::Contents;
use crate::collections::{Outcome, View};
use crate::crdt::cell::{Assign, Run};
use crate::crdt::{Cell, Clock, OriginId, Stamp, Sum, Time, life, packed};
use crate::store::entry::{Entry, Kind, Part, Schema, Threshold};
use crate::types::{self, HASH, SET, ZSET, zset};

/// What the writes of one history are like.
struct History {
    rng: Rng,
    kind: Kind,
    members: i64,
    /// The first integer, and the step from one to the next.
    integers: (i64, i64),
    origins: Vec<u32>,
    now: u64,
    /// One write in so many is of a sort that the smallest forms cannot hold.
    oddness: u32,
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

impl History {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            kind: pick(&mut rng, &[SET, SET, HASH, ZSET]),
            members: pick(&mut rng, &[1, 3, 20, 200]),
            integers: (pick(&mut rng, &[0, -5, i64::MIN, i64::MAX]), pick(&mut rng, &[1, -1, 977, i64::MAX / 7])),
            origins: pick(&mut rng, &[vec![0], vec![70], vec![2, 1, 31], vec![300, 62, 63, u32::MAX]]),
            now: pick(&mut rng, &[1, 7 << 50]),
            oddness: pick(&mut rng, &[4, 300, u32::MAX, u32::MAX]),
            rng,
        }
    }

    fn is_odd(&mut self) -> bool {
        self.rng.u32(..self.oddness) == 0
    }

    fn member(&mut self) -> Vec<u8> {
        if self.is_odd() {
            return pick(&mut self.rng, &["", "a", "-0", "01", "9223372036854775808"]).into();
        }
        let (first, step) = self.integers;
        first.wrapping_add(step.wrapping_mul(self.rng.i64(0..self.members))).to_string().into()
    }

    fn stamp(&mut self) -> Stamp {
        self.now += pick(&mut self.rng, &[1, 1, 1, 100, 1 << 20, 1 << 40]);
        let time = if self.rng.u8(..20) == 0 { self.rng.u64(1..=self.now) } else { self.now };
        Stamp { origin: OriginId(pick(&mut self.rng, &self.origins)), time: Time(time) }
    }

    /// A packed cell, and whether it is listed.
    fn cell(&mut self) -> (Vec<u8>, bool) {
        let len = if self.kind == SET && !self.is_odd() { 0 } else { pick(&mut self.rng, &[0, 4, 4, 5, 8, 30]) };
        let payload: Vec<u8> = (0..len).map(|_| pick(&mut self.rng, &[0, 0, 1, 0xff])).collect();
        let (mut cell, counts) = (Cell::default(), self.kind != SET && self.rng.bool());
        if counts || self.is_odd() {
            let Stamp { origin, time: start } = self.stamp();
            let last = Time(start.0 + self.rng.u64(..300));
            let total = Sum::from_float(pick(&mut self.rng, &[0.0, 5.0, -70_000.0, 0.5, 1e30]));
            let (cut, cut_total) = if self.is_odd() { (last, total) } else { (Time::ZERO, Sum::ZERO) };
            cell.runs.push(Run { origin, start, last, total, cut, cut_total, exact: None });
        }
        for _ in 0..usize::from(cell.is_empty()) + usize::from(self.is_odd()) {
            cell.assigns.push(Assign { stamp: self.stamp(), payload: &payload });
        }
        let mut bytes = Vec::new();
        cell.encode(&mut bytes);
        (bytes, cell.is_live())
    }
}

/// Each member's cell, and whether it is listed.
type Model = BTreeMap<Vec<u8>, (Vec<u8>, bool)>;

fn check(entry: &Entry, kind: Kind, schema: &Schema, model: &Model) {
    let held: Option<Model> = entry.inspect(kind, schema, |part| {
        let is_listed = |member| part.view.get(member).is_some();
        assert_eq!(part.view.total(), model.len());
        part.view.all().map(|record| (record.member.into(), (record.value.into(), is_listed(record.member)))).collect()
    });
    assert_eq!(&held.unwrap_or_default(), model);
    let Some(part) = entry.part_where(schema, |held| held == kind) else { return };
    let listed = || model.iter().filter(|(_, (_, listed))| *listed).map(|(member, (cell, _))| (&member[..], cell));
    assert_eq!((part.view.len(), part.view.total()), (listed().count(), model.len()));
    for (member, (cell, _)) in model {
        assert_eq!(part.view.cell(member, &mut Vec::new()), Some(&cell[..]));
    }
    if part.large.is_none() {
        let (summary, plain) = (part.summary(), entry.inspect(kind, schema, |part| part.summary()).unwrap());
        assert_eq!(summary.seen_as(OriginId(9)), plain.seen_as(OriginId(9)));
        for cell in model.values().map(|(cell, _)| Cell::decode(cell)) {
            let small = cell.assigns.iter().map(|assign| assign.stamp).filter(|stamp| stamp.origin.0 < 1000);
            assert!(small.map(|stamp| Clock::from_iter([stamp])).all(|clock| !summary.is_unseen_by(&clock)));
        }
    }
    if let Contents::Integers(integers) = part.view {
        let expected: BTreeSet<i64> =
            listed().map(|(member, _)| str::from_utf8(member).unwrap().parse().unwrap()).collect();
        assert!(integers.iter().eq(expected.iter().copied()));
        assert!((0..).map_while(|index| integers.nth(index)).eq(expected.iter().copied()));
        for probe in expected.iter().flat_map(|&held| [held.wrapping_sub(1), held, held.wrapping_add(1), !held]) {
            assert_eq!(integers.contains(probe.to_string().as_bytes()), expected.contains(&probe));
        }
    }
    if kind == ZSET {
        let mut order: Vec<_> = listed().map(|(member, cell)| (member, zset::packed_score(cell))).collect();
        order.sort_by(|a, b| a.1.partial_cmp(&b.1).unwrap());
        assert!(part.view.records().unwrap().range(0..usize::MAX, false).eq(order));
    }
}

fn store(cell: &[u8]) -> impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome {
    move |_, out| {
        out.extend_from_slice(cell);
        if cell.is_empty() { Outcome::Delete } else { Outcome::Listed }
    }
}

#[test]
fn an_entry_gives_back_the_cells_that_it_took_in_every_form() {
    let mut forms = BTreeMap::<&str, usize>::new();
    for seed in 0..300 {
        let (mut history, schema) = (History::new(seed), Schema::new(types::ALL));
        let (kind, name) = (history.kind, vec![b'k'; pick(&mut history.rng, &[0, 9, 63, 64, 300])]);
        let integers = pick(&mut history.rng, &[2, 512, 512]);
        schema.set_threshold(kind, Threshold { entries: pick(&mut history.rng, &[2, 128, 128]), value: 64, integers });
        let (mut entry, mut model, mut scratch) = (Entry::new(kind, &name), Model::new(), Vec::new());
        let mut birth = Vec::new();
        for step in 0..600 {
            let (member, (cell, is_listed)) = (history.member(), history.cell());
            let outcome = match history.rng.u32(..100) {
                0..5 => Outcome::Keep,
                percent if percent < [15, 15, 90][step / 200] => Outcome::Delete,
                _ if is_listed => Outcome::Listed,
                _ => Outcome::Hidden,
            };
            entry.update(kind, &member, &schema, &mut scratch, |old, out| {
                assert_eq!(old, model.get(&member).map(|(cell, _)| &cell[..]), "seed {seed}");
                assert!(out.is_empty());
                out.extend_from_slice(&cell);
                outcome
            });
            match outcome {
                Outcome::Keep => None,
                Outcome::Delete => model.remove(&member),
                _ => model.insert(member, (cell, is_listed)),
            };
            match history.rng.u32(..120) {
                0..4 => {
                    birth.clear();
                    if history.rng.bool() {
                        packed::begin_sole_assign(history.stamp(), &mut birth);
                        // No brief takes a payload of this length.
                        birth.extend(history.is_odd().then_some(1));
                    }
                    let change = |part: &mut Part| part.update(life::BIRTH, &schema, &mut Vec::new(), store(&birth));
                    match history.rng.bool() {
                        true => entry.with_part(Kind::LIFE, &schema, change),
                        false => entry.update(Kind::LIFE, life::BIRTH, &schema, &mut scratch, store(&birth)),
                    }
                }
                4 => entry.with_part(kind, &schema, |part| part.repack_integers(&schema)),
                5 => {
                    entry = Entry::of_parts(b"", entry.take_parts(&schema), &schema);
                    entry.rename(&name);
                }
                6 if step % 4 == 0 => {
                    entry.discard(kind, &schema);
                    model.clear();
                }
                _ if step % 16 != 0 => continue,
                _ => {}
            }
            check(&entry, kind, &schema, &model);
            let held = entry.inspect(Kind::LIFE, &schema, |part| part.view.get(life::BIRTH).map(Vec::from));
            assert_eq!((held.flatten().unwrap_or_default(), entry.name()), (birth.clone(), &name[..]), "seed {seed}");
            assert_eq!(entry.is_empty(), model.is_empty() && birth.is_empty(), "seed {seed}");
            let form = match entry.contents(kind) {
                Some(Contents::Integers(_)) => "integers",
                Some(Contents::Short(_)) => "short",
                Some(Contents::Cells(View::Table(_))) => "table",
                _ => "plain",
            };
            *forms.entry(form).or_default() += 1;
        }
    }
    assert!(forms.len() == 4 && forms.values().all(|&checks| checks > 200), "{forms:?}");
}

#[test]
fn small_members_that_are_added_together_take_few_bytes() {
    let schema = Schema::new(types::ALL);
    for (kind, count, payload, budget) in
        [(SET, 100, &[][..], 240), (ZSET, 20, &[7, 0, 0, 0], 140), (SET, 512, &[], 1600)]
    {
        let mut entry = Entry::new(kind, b"key");
        for number in 0..count {
            let mut cell = Vec::new();
            packed::begin_sole_assign(Stamp { origin: OriginId(80), time: Time((7 << 50) + number) }, &mut cell);
            cell.extend_from_slice(payload);
            entry.update(kind, number.to_string().as_bytes(), &schema, &mut Vec::new(), store(&cell));
        }
        assert!(entry.contents(kind).unwrap().bytes() <= budget, "{kind:?}");
    }
}
