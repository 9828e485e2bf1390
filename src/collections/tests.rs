//! Every collection is checked against a plain map, through seeded random histories.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::record::ScoreFn;
use super::{Bookmark, Outcome, Pack, Record, Sorting, Table, TableBuilder, View};

/// Each member's value, and whether it is listed.
type Model = BTreeMap<Vec<u8>, (Vec<u8>, bool)>;

const KINDS: [Option<ScoreFn>; 2] = [None, Some(score)];

fn score(value: &[u8]) -> f64 {
    value.first_chunk().map_or(0.0, |bytes| f64::from_le_bytes(*bytes))
}

fn value(score: f64, len: usize) -> Vec<u8> {
    score.to_le_bytes().into_iter().cycle().take(len).collect()
}

/// Members of many lengths, among them the empty one, long ones, and ones that differ only in trailing zeros.
fn member(id: usize) -> Vec<u8> {
    match id {
        0..4 => vec![0; id],
        _ if id % 97 == 5 => format!("{}{id}", "long".repeat(id % 13 * 60)).into_bytes(),
        _ if id.is_multiple_of(3) => format!("a shared prefix of some length:{id}").into_bytes(),
        _ if id % 7 == 1 => [&[0xff; 60][..id % 61], &id.to_be_bytes()].concat(),
        _ => format!("m{id}").into_bytes(),
    }
}

/// A source of random writes, which it also applies to a model. If the test fails it prints its seed.
struct History {
    seed: u64,
    rng: Rng,
    model: Model,
    members: usize,
    /// How many different scores are drawn.
    scores: u32,
}

impl Drop for History {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("seed {}, {} members, {} scores", self.seed, self.members, self.scores);
        }
    }
}

impl History {
    fn new(seed: u64, members: usize, scores: u32) -> Self {
        Self { seed, rng: Rng::with_seed(seed), model: Model::new(), members, scores }
    }

    fn member(&mut self) -> Vec<u8> {
        member(self.rng.usize(..self.members))
    }

    fn score(&mut self) -> f64 {
        match self.rng.u32(..self.scores) {
            0 if self.rng.bool() => -0.0,
            1 => f64::INFINITY,
            2 => f64::NEG_INFINITY,
            number if number % 5 == 3 => -f64::from(number),
            // Neighbouring floats, which differ only in their last bytes.
            number if number % 5 == 4 => f64::from_bits(1e12f64.to_bits() + u64::from(number)),
            number => f64::from(number),
        }
    }

    fn value(&mut self) -> Vec<u8> {
        let len = match self.rng.u32(..100) {
            0 => self.rng.usize(..4000),
            1..20 => self.rng.usize(..200),
            _ => 9,
        };
        value(self.score(), len)
    }

    /// Decides on a write to `member`, whose value the collection reports as `old`.
    fn decide(&mut self, member: &[u8], old: Option<&[u8]>, scratch: &mut Vec<u8>, delete_percent: u32) -> Outcome {
        assert_eq!(old, self.model.get(member).map(|(value, _)| &value[..]));
        assert!(scratch.is_empty());
        *scratch = self.value();
        if self.rng.u32(..100) < delete_percent {
            self.model.remove(member);
            return Outcome::Delete;
        }
        let (outcome, listed) = match self.rng.u32(..10) {
            0 => return Outcome::Keep,
            1 => (Outcome::Hidden, false),
            _ => (Outcome::Listed, true),
        };
        self.model.insert(member.to_vec(), (scratch.clone(), listed));
        outcome
    }

    fn write(&mut self, table: &mut Table, writes: usize, delete_percent: u32) {
        let mut scratch = Vec::new();
        for _ in 0..writes {
            let member = self.member();
            table.prefetch(&member);
            table.prefetch_record(&member);
            table.update(&member, &mut scratch, |old, scratch| self.decide(&member, old, scratch, delete_percent));
        }
    }

    fn check(&mut self, view: View, sorted: bool) {
        let listed = records(&self.model, |listed| listed);
        assert_eq!((view.len(), view.is_empty(), view.total()), (listed.len(), listed.is_empty(), self.model.len()));
        assert_eq!(by_member(view.all()), records(&self.model, |_| true));
        assert_eq!(by_member(view.listed()), listed);
        assert_eq!(by_member((0..=listed.len()).map_while(|index| view.nth(index))), listed);
        let mut scanned = Vec::new();
        let mut cursor = view.scan(0, 7, |record| scanned.push(record));
        while cursor != 0 {
            cursor = view.scan(cursor, 7, |record| scanned.push(record));
        }
        assert_eq!(by_member(scanned.into_iter()), listed);
        for member in (0..self.members).map(member) {
            let expected = self.model.get(&member);
            let value = expected.map(|(value, _)| &value[..]);
            let is_listed = expected.is_some_and(|&(_, listed)| listed);
            assert_eq!((view.get_any(&member), view.get(&member)), (value, value.filter(|_| is_listed)));
            assert_eq!(view.rank(&member).is_some(), sorted && is_listed);
        }
        if sorted {
            self.check_order(view);
        }
    }

    fn check_order(&mut self, view: View) {
        let probes: Vec<_> = (0..20).map(|_| (self.score(), self.member())).collect();
        let listed = records(&self.model, |listed| listed);
        let mut order: Vec<_> = listed.iter().map(|record| (record.member, score(record.value))).collect();
        order.sort_by(|a, b| a.1.partial_cmp(&b.1).unwrap());
        let exact = |(member, score): (&[u8], f64)| (member.to_vec(), score.to_bits());
        assert!(view.range(0..usize::MAX, false).map(exact).eq(order.iter().copied().map(exact)));
        assert!(view.range(0..usize::MAX, true).eq(order.iter().copied().rev()));
        for (rank, &(member, score)) in order.iter().enumerate() {
            assert_eq!(view.rank(member), Some((rank, score)));
        }
        for (score, member) in probes {
            assert_eq!(view.count_below(score, false), order.partition_point(|other| other.1 < score));
            assert_eq!(view.count_below(score, true), order.partition_point(|other| other.1 <= score));
            let point = view.partition_point(|other| *other < *member);
            assert!(point <= order.len());
            if self.scores == 1 {
                assert_eq!(point, order.partition_point(|other| *other.0 < *member));
            }
            let start = self.rng.usize(..order.len() + 3);
            let end = (start + self.rng.usize(..200)).saturating_sub(2);
            let expected = order.get(start..end.min(order.len())).unwrap_or_default().iter().copied();
            assert!(view.range(start..end, false).eq(expected.clone()));
            assert!(view.range(start..end, true).eq(expected.rev()));
        }
    }
}

fn records(model: &Model, wanted: fn(bool) -> bool) -> Vec<Record<'_>> {
    let entries = model.iter().filter(|(_, (_, listed))| wanted(*listed));
    entries.map(|(member, (value, _))| Record { member, value }).collect()
}

fn by_member<'a>(records: impl Iterator<Item = Record<'a>>) -> Vec<Record<'a>> {
    let mut records: Vec<_> = records.collect();
    records.sort_by_key(|record| record.member);
    records
}

fn store(value: &[u8], outcome: Outcome) -> impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome {
    move |_, scratch| {
        scratch.extend_from_slice(value);
        outcome
    }
}

fn put(table: &mut Table, member: &[u8], value: &[u8], outcome: Outcome) {
    table.update(member, &mut Vec::new(), store(value, outcome));
}

fn sorting(score: Option<ScoreFn>) -> Sorting {
    score.map_or(Sorting::None, Sorting::ByScore)
}

fn empty_table(score: Option<ScoreFn>) -> Table {
    Table::from_pack(&Pack::new(0), sorting(score))
}

#[test]
fn a_pack_and_the_table_made_from_it_match_the_model() {
    for seed in 0..36 {
        let kind = KINDS[seed % 2];
        let mut history = History::new(seed as u64, [1, 12, 250][seed / 2 % 3], [1, 6, 1000][seed / 6 % 3]);
        let (mut pack, mut scratch) = (Pack::new(seed as u8), Vec::new());
        for step in 0..1200 {
            let (member, delete_percent) = (history.member(), if step < 800 { 10 } else { 80 });
            pack.update(sorting(kind).ranking(), &member, &mut scratch, |old, out| {
                history.decide(&member, old, out, delete_percent)
            });
            assert_eq!((pack.tag(), pack.is_empty()), (seed as u8, history.model.is_empty()));
            if step % 100 == 0 {
                history.check(View::Pack(&pack, kind), kind.is_some());
                history.check(View::Table(&Table::from_pack(&pack, sorting(kind))), kind.is_some());
            }
        }
    }
}

#[test]
fn a_pack_keeps_its_name_and_note_while_its_only_value_is_resized() {
    for seed in 0..24 {
        let mut history = History::new(seed, 1 + seed as usize % 3, 1);
        let (mut pack, mut name, mut note) = (Pack::named(7, b"name"), b"name".to_vec(), Vec::new());
        for _ in 0..1000 {
            let (member, len) = (history.member(), history.rng.usize(..256) >> history.rng.u32(..9));
            match history.rng.u8(..5) {
                0 => {
                    (name, note) = (history.value(), vec![history.rng.u8(..); len]);
                    pack.set_head(&name, &[&note[..len / 2], &note[len / 2..]]);
                }
                1 => {
                    note.resize(len, 0);
                    assert_eq!(pack.resize_note(len), note);
                }
                2 => {
                    let is_only = history.model.len() == 1;
                    let only = history.model.values_mut().next().filter(|_| is_only).map(|(value, _)| {
                        value.resize(len * len / 8, 0);
                        &mut value[..]
                    });
                    assert_eq!(pack.resize_sole_value(len * len / 8), only);
                }
                _ => pack.update(None, &member, &mut Vec::new(), |old, out| history.decide(&member, old, out, 40)),
            }
            assert_eq!((pack.tag(), pack.name(), pack.note()), (7, &name[..], &note[..]));
            assert_eq!(pack.is_empty(), history.model.is_empty());
            history.check(View::Pack(&pack, None), false);
        }
    }
}

#[test]
fn a_table_lends_every_value_and_leaves_a_frozen_view_alone() {
    let (mut history, mut table) = (History::new(1, 6000, 100), empty_table(None));
    history.write(&mut table, 9000, 10);
    let (frozen, before) = (table.freeze(), history.model.clone());
    let invert = |value: &mut [u8]| value.iter_mut().for_each(|byte| *byte = !*byte);
    table.for_each_value(invert);
    history.model.values_mut().for_each(|(value, _)| invert(value));
    history.check(View::Table(&table), false);
    assert_eq!(by_member(frozen.all()), records(&before, |_| true));
}

#[test]
fn an_unsorted_pack_keeps_the_order_of_listing() {
    use Outcome::{Hidden, Listed};
    let mut pack = Pack::new(0);
    let writes = [("c", "", Listed), ("x", "", Hidden), ("a", "", Listed), ("c", "longer", Listed), ("x", "", Listed)];
    for (member, value, outcome) in writes {
        pack.update(None, member.as_bytes(), &mut Vec::new(), store(value.as_bytes(), outcome));
    }
    assert!(View::Pack(&pack, None).listed().map(|record| record.member).eq([b"c", b"a", b"x"]));
}

#[test]
fn a_pack_of_one_short_value_adds_two_bytes() {
    let mut pack = Pack::new(0);
    pack.update(None, b"", &mut Vec::new(), store(&[7; 16], Outcome::Listed));
    assert_eq!(View::Pack(&pack, None).bytes(), 18);
    assert_eq!(size_of::<Option<Pack>>(), 8);
}

#[test]
fn a_table_matches_the_model_as_it_grows_and_shrinks() {
    let shapes = [(40, 3), (400, 1), (400, 1000), (15_000, 1), (15_000, 4), (15_000, 20), (15_000, 1 << 30)];
    for (seed, (members, scores)) in shapes.into_iter().enumerate() {
        for kind in KINDS {
            let (mut history, mut table) = (History::new(seed as u64, members, scores), empty_table(kind));
            for delete_percent in [0, 0, 30, 90, 100, 10, 100, 100, 100] {
                history.write(&mut table, members * 3 / 2, delete_percent);
                history.check(View::Table(&table), kind.is_some());
                assert_eq!(View::Table(&table).total() == 0, history.model.is_empty());
            }
        }
    }
}

#[test]
fn a_built_table_matches_the_model_and_takes_writes() {
    let sizes = [0, 1, 52, 53, 57, 105, 2704, 2705, 9000];
    for (seed, (len, scores)) in sizes.into_iter().flat_map(|len| [(len, 1), (len, 50)]).enumerate() {
        let mut history = History::new(seed as u64, len + 50, scores);
        let [mut builder, mut repeating] = [(); 2].map(|()| TableBuilder::new(Sorting::ByScore(score)));
        let mut ids: Vec<_> = (0..len + 10).collect();
        history.rng.shuffle(&mut ids);
        for id in ids {
            let value = history.value();
            let record = Record { member: &member(id), value: &value };
            builder.push(record, id < len);
            (0..1 + usize::from(id == len / 2)).for_each(|_| repeating.push(record, id < len));
            history.model.insert(member(id), (value, id < len));
        }
        assert!(repeating.finish().is_none());
        let mut table = builder.finish().unwrap();
        history.check(View::Table(&table), true);
        history.write(&mut table, len + 50, 30);
        history.check(View::Table(&table), true);
    }
}

#[test]
fn ranks_hold_when_a_table_fills_and_drains_from_either_end() {
    const LEN: usize = 12_000;
    for (fill_down, drain_down) in [(false, false), (false, true), (true, false), (true, true)] {
        let ids = |down: bool| (0..LEN).map(move |id| if down { LEN - 1 - id } else { id });
        let mut table = empty_table(Some(score));
        ids(fill_down).for_each(|id| put(&mut table, &member(id), &value(id as f64, 8), Outcome::Listed));
        for id in ids(drain_down) {
            assert_eq!(View::Table(&table).rank(&member(id)), Some((if drain_down { id } else { 0 }, id as f64)));
            put(&mut table, &member(id), b"", Outcome::Delete);
        }
        assert_eq!(View::Table(&table).total(), 0);
    }
}

#[test]
fn a_scan_visits_every_lasting_member_through_growth_and_shrinking() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let mut table = empty_table(None);
        let lasting = rng.usize(1..300);
        (0..lasting).for_each(|id| put(&mut table, &member(id), b"", Outcome::Listed));
        let (mut len, mut cursor, mut seen) = (lasting, 0, BTreeSet::new());
        loop {
            let target = lasting + (rng.usize(..2000) >> rng.u32(..8));
            (len..target).for_each(|id| put(&mut table, &member(id), b"", Outcome::Listed));
            (target..len).for_each(|id| put(&mut table, &member(id), b"", Outcome::Delete));
            len = target;
            cursor = View::Table(&table).scan(cursor, rng.usize(..20), |record| {
                seen.insert(record.member.to_vec());
            });
            if cursor == 0 {
                break;
            }
        }
        assert!((0..lasting).all(|id| seen.contains(&member(id))), "seed {seed}");
    }
}

#[test]
fn a_scan_step_stops_early_among_hidden_records_and_takes_any_cursor() {
    let mut table = empty_table(None);
    (0..5000).for_each(|id| put(&mut table, &member(id), b"", Outcome::Hidden));
    let step = |cursor, count| View::Table(&table).scan(cursor, count, |_| panic!("visited a hidden record"));
    assert_ne!(step(0, 1), 0);
    assert_eq!(step(u64::MAX, 1), 0);
    assert_eq!(step(0x1234_5678_9abc_def0, usize::MAX), 0);
}

#[test]
fn a_frozen_view_is_unaffected_by_later_writes() {
    let (mut history, mut table) = (History::new(1, 4000, 100), empty_table(Some(score)));
    let mut views = Vec::new();
    for delete_percent in [0, 20, 100, 0, 60] {
        history.write(&mut table, 5000, delete_percent);
        views.push((table.freeze(), history.model.clone()));
    }
    history.check(View::Table(&table), true);
    drop(table);
    let reader = std::thread::spawn(move || {
        for (frozen, model) in views {
            assert_eq!(frozen.total(), model.len());
            assert_eq!(by_member(frozen.all()), records(&model, |_| true));
        }
    });
    reader.join().unwrap();
}

#[test]
fn a_table_is_small_and_gives_memory_back_after_deletes() {
    const LEN: usize = 87_500;
    let name = |id: usize| format!("member:{id:010}").into_bytes();
    for (kind, value_len, budget) in [(KINDS[0], 9, 36), (KINDS[1], 17, 55)] {
        let (mut table, mut rng) = (empty_table(kind), Rng::with_seed(1));
        for id in 0..LEN {
            put(&mut table, &name(id), &value(rng.f64(), value_len), Outcome::Listed);
            assert!(id != 128 || View::Table(&table).bytes() < 16_000);
        }
        assert!(View::Table(&table).bytes() < LEN * budget);
        (LEN / 10..LEN).for_each(|id| put(&mut table, &name(id), b"", Outcome::Delete));
        assert!(View::Table(&table).bytes() < LEN / 10 * budget * 3 / 2);
        (0..LEN / 10).for_each(|id| put(&mut table, &name(id), b"", Outcome::Delete));
        assert!(View::Table(&table).bytes() < 16_000);
    }
}

#[test]
fn a_sequence_matches_the_model_and_a_pass_misses_nothing_that_stays() {
    for (seed, members) in [(0, 30), (1, 400), (2, 12_000)] {
        let (mut history, mut table) =
            (History::new(seed, members, 1), Table::from_pack(&Pack::new(0), Sorting::ByMember));
        for (round, delete_percent) in [0, 30, 90, 10, 50, 100, 0].into_iter().enumerate() {
            let (mut bookmark, mut unmet): (_, BTreeSet<_>) =
                (Bookmark::Start, history.model.keys().cloned().collect());
            for _ in 0..members {
                let (member, value) = (history.member(), history.value());
                // Only the last rounds hide records, which gives it an index.
                let outcome = match history.rng.u32(..100) {
                    0 if round >= 4 => Outcome::Hidden,
                    draw if draw < delete_percent => Outcome::Delete,
                    _ => Outcome::Listed,
                };
                put(&mut table, &member, &value, outcome);
                if outcome == Outcome::Delete {
                    history.model.remove(&member);
                    unmet.remove(&member);
                } else {
                    history.model.insert(member, (value, outcome == Outcome::Listed));
                }
                if bookmark != Bookmark::End {
                    bookmark = View::Table(&table).pass(&bookmark, |record| _ = unmet.remove(record.member));
                }
            }
            assert!(bookmark == Bookmark::End && unmet.is_empty());
            let (view, listed) = (View::Table(&table), records(&history.model, |listed| listed));
            assert!(view.records(0..usize::MAX, false).eq(listed.iter().copied()));
            for member in (0..members).map(member) {
                assert_eq!(view.get_any(&member), history.model.get(&member).map(|(value, _)| &value[..]));
                assert_eq!(view.count_before(&member), listed.partition_point(|record| *record.member < *member));
            }
        }
    }
}

#[test]
fn a_sequence_is_not_built_of_a_member_that_comes_twice() {
    for (repeated, is_built) in [(None, true), (Some(0), false), (Some(77), false)] {
        let mut builder = TableBuilder::new(Sorting::ByMember);
        (0..200).chain(repeated).for_each(|id| builder.push(Record { member: &member(id), value: b"" }, true));
        assert_eq!(builder.finish().is_some(), is_built);
    }
}
