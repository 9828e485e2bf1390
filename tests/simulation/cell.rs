//! One cell on several replicas, against the model: ops in any causal order, state merges, backups and collection.

use std::sync::LazyLock;

use fastrand::Rng;
use zmesh::crdt::change::Erase;
use zmesh::crdt::{Cell, Change, Clock, NodeName, Origin, OriginId, Origins, Stamp, Sum, Time};
use zmesh::types::zset::{self, Condition};

use crate::model::{Action, History, Key, Quarters, Rule, Seen, Setting, Type, View};
use crate::seeds::{self, mutated, pair, pick, trace};

const KEY: Key = (0, "key");

/// Every assign that the replicas make, with its payload.
static ASSIGNS: LazyLock<Vec<(Action, Vec<u8>)>> = LazyLock::new(|| {
    let rules = [(Rule::Always, Condition::Always), (Rule::Greater, Condition::Greater), (Rule::Less, Condition::Less)];
    let assign = |score: Quarters, (rule, condition)| {
        let mut payload = Vec::new();
        zset::write_payload(score.float(), condition, &mut payload);
        (Action::Score(score, rule), payload)
    };
    (-30..30).flat_map(|score| rules.map(|rule| assign(Quarters(score * 101), rule))).collect()
});

#[derive(Clone, Default)]
struct State {
    cell: Cell<'static>,
    clock: Clock,
    seen: Seen,
}

struct Replica {
    origin: OriginId,
    state: State,
    backup: State,
    /// Markers that wait to be collected, and the ops that every replica must have first.
    sealed: (Vec<Stamp>, Seen),
}

#[derive(Default)]
struct World {
    origins: Origins,
    history: History,
    ops: Vec<(Stamp, Change<'static>)>,
    replicas: Vec<Replica>,
    /// Increments that were missing when their run's marker was collected. An op that brings one says what came before it.
    /// A state merge cannot, and may remove it.
    late: Seen,
}

impl World {
    fn new(rng: &mut Rng) -> Self {
        let mut world = Self::default();
        // Large numbers have a longer packed form.
        (0..pick(rng, &[0, 29, 61])).for_each(|_| _ = world.new_origin(rng));
        for _ in 0..rng.usize(2..5) {
            let origin = world.new_origin(rng);
            world.replicas.push(Replica {
                origin,
                state: <_>::default(),
                backup: <_>::default(),
                sealed: <_>::default(),
            });
        }
        world
    }

    fn new_origin(&self, rng: &mut Rng) -> OriginId {
        let node = NodeName::new(&rng.lowercase().to_string()).unwrap();
        self.origins.intern(&Origin { node, incarnation: rng.u64(..) }).unwrap().0
    }

    fn apply(&mut self, at: usize, op: usize) {
        let ((stamp, change), state) = (&self.ops[op], &mut self.replicas[at].state);
        state.cell.apply(*stamp, change, &self.origins);
        state.clock.advance(*stamp);
        state.seen.insert(op);
    }

    fn write(&mut self, rng: &mut Rng, at: usize) {
        let Replica { origin, ref state, .. } = self.replicas[at];
        let Origin { node, incarnation } = self.origins.get(origin);
        let mut draft = self.history.draft((node.to_string(), incarnation), &state.seen, Setting::default());
        let change = match rng.u8(..10) {
            0..2 => {
                let (action, payload) = &ASSIGNS[rng.usize(..ASSIGNS.len())];
                draft.write(KEY, Type::Zset, "", action.clone());
                Change::Assign { erase: state.cell.erase_as(origin), payload }
            }
            2..4 => {
                draft.delete(KEY);
                Change::Remove { erase: state.cell.erase_as(origin) }
            }
            _ => {
                let delta = Quarters(rng.i128(-1000..1000) * pick(rng, &[1, 4]));
                draft.write(KEY, Type::Zset, "", Action::Increment(delta));
                state.cell.increment_as(origin, Sum::from_float(delta.float()), None)
            }
        };
        // Small steps, so that times often tie.
        let time = Time(state.clock.newest().0 + rng.u64(1..4));
        draft.set_times(|_, _| time.0);
        let op = draft.commit(time.0..=time.0);
        trace!("{at} makes op {op} at {time:?}: {change:?}");
        self.ops.push((Stamp { origin, time }, change));
        self.apply(at, op);
    }

    /// Delivers up to `count` ops, each picked among those whose causes have arrived.
    fn deliver(&mut self, rng: &mut Rng, from: usize, to: usize, count: usize) {
        for _ in 0..count {
            let seen = &self.replicas[to].state.seen;
            let offered = self.replicas[from].state.seen.iter();
            let ready: Vec<_> =
                offered.filter(|&op| !seen.has(op) && seen.covers(&self.history.ops[op].seen)).collect();
            let Some(op) = rng.choice(ready) else { return };
            trace!("{to} receives op {op}");
            self.apply(to, op);
        }
    }

    fn can_lose_cuts(&self, a: &State, b: &State) -> bool {
        self.late.iter().any(|op| a.seen.has(op) != b.seen.has(op))
    }

    /// Also returns the runs whose cut was lost.
    fn merge(&self, mine: &State, theirs: &State) -> (State, Erase) {
        let mut merged = mine.clone();
        let lost = merged.cell.merge(&mine.clock, &theirs.cell, &theirs.clock, &self.origins);
        merged.clock.join(&theirs.clock);
        merged.seen.join(&theirs.seen);
        assert!(lost.runs.is_empty() || self.can_lose_cuts(mine, theirs), "{lost:?} went, and no increment was late");
        (merged, lost)
    }

    fn merged(&self, mine: &State, theirs: &State) -> State {
        self.merge(mine, theirs).0
    }

    /// Merges, and passes on the remove of any run whose cut was lost, as an origin that has no writes.
    fn merge_and_mend(&mut self, rng: &mut Rng, at: usize, other: usize) {
        trace!("{at} merges {other}");
        let (state, erase) = self.merge(&self.replicas[at].state, &self.replicas[other].state);
        self.replicas[at].state = state;
        if erase.runs.is_empty() {
            return;
        }
        let origin = self.new_origin(rng);
        let mut draft = self.history.draft(Default::default(), &self.replicas[at].state.seen, Setting::default());
        let is_lost = |op: usize| erase.runs.iter().any(|(origin, _)| *origin == self.ops[op].0.origin);
        let lost = draft.view().live(KEY).into_iter().filter(|write| !write.is_assign() && is_lost(write.op));
        let lost: Vec<usize> = lost.map(|write| write.index).collect();
        draft.erase_writes(KEY, &lost);
        let op = draft.commit(1..=1);
        trace!("{at} mends with op {op}: {erase:?}");
        self.ops.push((Stamp { origin, time: Time(1) }, Change::Remove { erase }));
        self.apply(at, op);
    }

    fn collect(&mut self, at: usize) {
        let Replica { state, sealed: (markers, cuts), .. } = &self.replicas[at];
        if !self.replicas.iter().all(|other| other.state.seen.covers(cuts) && state.seen.covers(&other.state.seen)) {
            return;
        }
        for (op, (stamp, _)) in self.ops.iter().enumerate() {
            if !state.seen.has(op) && markers.iter().any(|marker| marker.origin == stamp.origin) {
                self.late.insert(op);
            }
        }
        let Replica { state, sealed, .. } = &mut self.replicas[at];
        trace!("{at} collects {:?}", sealed.0);
        state
            .cell
            .collect(|last| sealed.0.iter().any(|marker| marker.origin == last.origin && last.time <= marker.time));
        *sealed = (state.cell.markers().collect(), state.seen.clone());
    }

    fn step(&mut self, rng: &mut Rng) {
        let (at, other) = pair(rng, self.replicas.len());
        match rng.u8(..40) {
            0..12 => self.write(rng, at),
            12..24 => {
                let count = pick(rng, &[1, 3, 100]);
                self.deliver(rng, other, at, count);
            }
            24..29 => self.merge_and_mend(rng, at, other),
            29..32 => self.replicas[at].backup = self.replicas[at].state.clone(),
            32..34 => {
                trace!("{at} restores its backup");
                let origin = self.new_origin(rng);
                let replica = &mut self.replicas[at];
                std::mem::swap(&mut replica.state, &mut replica.backup);
                (replica.origin, replica.sealed) = (origin, <_>::default());
            }
            _ => self.collect(at),
        }
        self.check(&self.replicas[at].state);
    }

    fn check(&self, state: &State) {
        let expected = View { history: &self.history, seen: &state.seen, now_ms: 0 }.element(KEY, Type::Zset, "");
        assert_eq!(zset::score(&state.cell).map(|score| score.to_string()), expected, "{:?}", state.cell);
    }
}

fn packed(cell: &Cell) -> Vec<u8> {
    let mut bytes = Vec::new();
    cell.encode(&mut bytes);
    bytes
}

/// `==` needs cells that borrow for equally long.
fn is_same(a: &Cell, b: &Cell) -> bool {
    a.assigns[..] == b.assigns[..] && a.runs[..] == b.runs[..]
}

/// The cell without its markers, which replicas collect at different times.
fn live(mut state: State) -> Cell<'static> {
    state.cell.runs.retain(|run| run.is_live());
    state.cell
}

#[test]
fn a_cell_follows_the_one_rule() {
    seeds::for_each(2000, |rng| {
        let mut world = World::new(rng);
        (0..150).for_each(|_| world.step(rng));
        let count = world.replicas.len();
        (1..count).for_each(|from| world.deliver(rng, from, 0, usize::MAX));
        (1..count).for_each(|to| world.deliver(rng, 0, to, usize::MAX));
        for replica in &world.replicas {
            world.check(&replica.state);
            assert_eq!(live(replica.state.clone()), live(world.replicas[0].state.clone()));
        }
    });
}

#[test]
fn state_merge_is_commutative_associative_and_idempotent() {
    seeds::for_each(500, |rng| {
        let (mut world, mut states) = (World::new(rng), Vec::new());
        for _ in 0..80 {
            world.step(rng);
            states.push(world.replicas[rng.usize(..world.replicas.len())].state.clone());
            let [a, b, c] = [(); 3].map(|()| &states[rng.usize(..states.len())]);
            assert_eq!(world.merged(a, a).cell, a.cell);
            // A merge that loses a cut is also a write.
            if !world.can_lose_cuts(a, b) && !world.can_lose_cuts(b, c) {
                let ab = world.merged(a, b);
                world.check(&ab);
                assert_eq!(ab.cell, world.merged(b, a).cell);
                assert_eq!(ab.cell, world.merged(&ab, b).cell);
                assert_eq!(live(world.merged(&ab, c)), live(world.merged(a, &world.merged(b, c))));
            }
        }
    });
}

#[test]
fn a_packed_cell_reads_back_and_a_damaged_one_is_refused_or_sound() {
    seeds::for_each(300, |rng| {
        let mut world = World::new(rng);
        for _ in 0..80 {
            world.step(rng);
            let State { cell, clock, .. } = &world.replicas[0].state;
            let numbering: Vec<_> = (0..world.origins.count() as u32).map(OriginId).collect();
            let (bytes, origins) = (packed(cell), &world.origins);
            assert!(is_same(&Cell::decode(&bytes), cell), "{cell:?}");
            assert!(zset::score(cell).is_none_or(|score| score == zset::packed_score(&bytes)), "{cell:?}");
            let assigned = Cell::decode(zmesh::crdt::packed::without_runs(&bytes));
            assert!(assigned.runs.is_empty() && assigned.assigns.as_slice() == cell.assigns.as_slice(), "{cell:?}");
            let imported = Cell::import(&bytes, &numbering, clock, origins);
            assert!(imported.map_or(cell.is_empty(), |imported| is_same(&imported, cell)), "{cell:?}");
            let other = &world.replicas[1].state;
            let (damaged, other_bytes) = (mutated(rng, &bytes), packed(&other.cell));
            if let Ok(mut imported) = Cell::import(&damaged, &numbering, clock, origins) {
                assert!(is_same(&Cell::decode(&packed(&imported)), &imported), "{imported:?}");
                let _ = imported.merge(clock, &Cell::decode(&other_bytes), &other.clock, origins);
                let score = zset::packed_score(&packed(&imported));
                assert!(!score.is_nan() && zset::score(&imported).is_none_or(|slow| slow == score), "{imported:?}");
            }
        }
    });
}
