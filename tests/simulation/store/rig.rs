//! A few stores, and the plainest ways to carry writes between them.

use std::sync::Arc;

use fastrand::Rng;
use zmesh::codec::{self, Malformed};
use zmesh::crdt::{Clock, MemberId, NodeName, Origin, OriginId, Stamp, Time};
use zmesh::store::{Acknowledged, Capture, Checkpoint, Image, Layout, Offer, Receipt, Record, Store, Threshold};
use zmesh::types;

use crate::seeds::{pair, pick, trace};

/// A wall clock for tests in which time does not matter.
pub const NOW: Time = Time(1_700_000_000_000 << 12);

/// A store that takes this for its time follows every other store's stamps.
const FAR_AHEAD: Time = Time::HORIZON;

/// A store that has not begun. With small thresholds a few members already make a table.
pub fn empty_store(rng: &mut Rng) -> Store {
    let short_work = pick(rng, &[1, 2, 4096]);
    store_with(rng, short_work)
}

/// One that leaves the work on more than so many elements to errands.
pub fn store_with(rng: &mut Rng, short_work: usize) -> Store {
    let store = Store::new(Layout { shards: pick(rng, &[2, 4, 8]), seed: Some(rng.u64(..)), short_work }, types::ALL);
    let entries = pick(rng, &[0, 1, 2, 128]);
    let threshold = Threshold { entries, value: pick(rng, &[8, 64]), integers: entries * 4 };
    for kind in [types::ZSET, types::HASH, types::SET, types::LIST, types::STREAM] {
        store.set_threshold(kind, threshold);
    }
    store
}

pub fn begin(rng: &mut Rng, store: &Store, number: usize) {
    let origin = Origin { node: NodeName::new(&format!("n{number}")).unwrap(), incarnation: rng.u64(..) };
    store.begin(origin, MemberId(number as u128)).unwrap();
    store.set_time(FAR_AHEAD);
}

/// The number in `to` of each origin of `from`.
pub fn numbering(from: &Store, to: &Store) -> Vec<OriginId> {
    from.origins().list_from(0).iter().map(|origin| to.intern(origin).unwrap()).collect()
}

fn renumbered(clock: &Clock, numbering: &[OriginId]) -> Clock {
    clock.stamps().map(|stamp| Stamp { origin: numbering[stamp.origin.index()], ..stamp }).collect()
}

#[derive(Clone)]
pub struct Snapshot {
    pub checkpoint: Checkpoint,
    pub chunks: Vec<Vec<u8>>,
}

impl Snapshot {
    pub fn read(capture: Capture) -> Self {
        let (checkpoint, mut chunks) = (capture.checkpoint().clone(), Vec::new());
        let Ok(()) = capture.for_each_chunk(|chunk| {
            chunks.push(chunk.to_vec());
            Ok::<_, std::convert::Infallible>(())
        });
        Self { checkpoint, chunks }
    }

    pub fn image(&self, store: &Store) -> Result<Image, Malformed> {
        let mut builder = store.image_builder(&self.checkpoint)?;
        self.chunks.iter().try_for_each(|chunk| builder.push(chunk))?;
        builder.finish()
    }

    /// A store that holds just this, and has not begun.
    pub fn load(&self, rng: &mut Rng) -> Store {
        let store = empty_store(rng);
        store.set_time(FAR_AHEAD);
        store.load(self.image(&store).unwrap());
        store
    }
}

struct Node {
    store: Store,
    /// What the store held before its log began.
    start: Clock,
    log: Vec<u8>,
}

pub struct Rig {
    nodes: Vec<Node>,
}

impl Rig {
    pub fn new(rng: &mut Rng, count: usize) -> Self {
        let node = |number| {
            let store = empty_store(rng);
            begin(rng, &store, number);
            Node { store, start: Clock::default(), log: Vec::new() }
        };
        Self { nodes: (0..count).map(node).collect() }
    }

    pub fn store(&self, at: usize) -> &Store {
        &self.nodes[at].store
    }

    pub fn stores(&self) -> impl Iterator<Item = &Store> {
        self.nodes.iter().map(|node| &node.store)
    }

    /// As [`Self::new`], in a mesh that writes the newest version.
    pub fn moved_on(rng: &mut Rng, count: usize) -> Self {
        let rig = Self::new(rng, count);
        rig.stores().for_each(|store| store.shared(Time::ZERO).move_on());
        rig
    }

    /// Stops a node, and starts it again from a snapshot.
    pub fn restart(&mut self, rng: &mut Rng, at: usize) {
        trace!("n{at} restarts");
        let store = Snapshot::read(self.store(at).capture()).load(rng);
        let start = store.clock();
        begin(rng, &store, at);
        self.nodes[at] = Node { store, start, log: Vec::new() };
    }

    /// Offers `to` the ops that it lacks from the log of `from`, until `take` declines or the log has a gap.
    pub fn offer_ops(&mut self, from: usize, to: usize, mut take: impl FnMut(&Store, Offer) -> bool) {
        let Node { store, log, .. } = &mut self.nodes[from];
        store.drain(log);
        let (sender, receiver) = (&self.nodes[from], self.store(to));
        let numbering = numbering(&sender.store, receiver);
        let (mut records, mut clock, mut annex) = (&sender.log[..], sender.start.clone(), Vec::new());
        while !records.is_empty() && receiver.clock().covers(&renumbered(&clock, &numbering)) {
            let record = codec::take(&mut records).unwrap();
            let whole = matches!(record, Record::Annexed(_)).then(|| Arc::new(std::mem::take(&mut annex)));
            match record {
                Record::Piece(_, piece) => piece.add_to(&mut annex).unwrap(),
                Record::Op(op) | Record::Annexed(op) => {
                    let previous = op.advance(&mut clock).unwrap();
                    let is_next = receiver.time_of(numbering[op.origin.index()]) == previous;
                    if is_next && !take(receiver, Offer { op, previous, numbering: &numbering, annex: whole.as_ref() })
                    {
                        return;
                    }
                }
                Record::Merge { clock: merged, .. } => clock.join(&merged),
                Record::Origin(..) => {}
            }
        }
    }

    /// Sends up to `count` ops.
    pub fn send_ops(&mut self, from: usize, to: usize, mut count: usize) {
        self.offer_ops(from, to, |store, offer| {
            trace!("n{to} receives from n{from} the op at {:?}", offer.op.times(offer.previous));
            if store.shared(NOW).receive(offer).unwrap() == Receipt::Lacking {
                // As on a link, it then comes with a snapshot.
                return false;
            }
            count -= 1;
            count > 0
        });
    }

    /// Merges a snapshot. The work is left to whatever reads each shard next.
    pub fn merge(&self, snapshot: &Snapshot, to: usize) {
        trace!("n{to} merges {:?}", snapshot.checkpoint.clock);
        self.store(to).merge(snapshot.image(self.store(to)).unwrap(), 0);
    }

    /// The clock of `from`, as `to` numbers it.
    fn clock_for(&self, from: usize, to: usize) -> Clock {
        renumbered(&self.store(from).clock(), &numbering(self.store(from), self.store(to)))
    }

    /// Gives `to` all that `from` has, as ops or as a snapshot.
    pub fn sync(&mut self, rng: &mut Rng, from: usize, to: usize) {
        if rng.u8(..4) > 0 {
            self.send_ops(from, to, usize::MAX);
        }
        if !self.store(to).clock().covers(&self.clock_for(from, to)) {
            self.merge(&Snapshot::read(self.store(from).capture()), to);
        }
    }

    /// Collects the markers that their origins, or else all nodes, have seen cut, if this one has all that they wrote.
    pub fn collect(&self, at: usize) {
        let (store, mine) = (self.store(at), self.store(at).clock());
        let mut acknowledged = Acknowledged { by_all: mine.clone(), ..Acknowledged::default() };
        for other in (0..self.nodes.len()).filter(|&other| other != at) {
            let clock = Some(self.clock_for(other, at)).filter(|clock| mine.covers(clock)).unwrap_or_default();
            acknowledged.by_all = acknowledged.by_all.meet(&clock);
            acknowledged.by_origin.insert(store.intern(&self.store(other).writer().origin).unwrap(), clock.into());
        }
        trace!("n{at} collects");
        store.collect_markers(&acknowledged);
    }

    /// Spreads every write, in a random order, and checks that the digests then agree.
    pub fn converge(&mut self, rng: &mut Rng) {
        let count = self.nodes.len();
        for _ in 0..count * 2 {
            let (from, to) = pair(rng, count);
            self.sync(rng, from, to);
        }
        (1..count).for_each(|from| self.sync(rng, from, 0));
        (1..count).for_each(|to| self.sync(rng, 0, to));
        let digests: Vec<u128> = self.stores().map(|store| store.digest().0).collect();
        assert!(digests.iter().all(|&digest| digest == digests[0]), "the digests differ: {digests:x?}");
    }
}
