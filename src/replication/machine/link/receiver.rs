//! Taking in a peer's stream: each op once, and only after all that it comes after.

use std::collections::VecDeque;
use std::sync::Arc;

use rayon_core::ThreadPool;

use super::ahead;
use crate::codec::{self, Malformed};
use crate::crdt::{Clock, OriginId, Stamp, Time};
use crate::replication::machine::time::Now;
use crate::replication::wire::{Item, Mode, Numbering, Progress};
use crate::storage::Staged;
use crate::store::{Gate, MAX_SENT_ANNEX, Offer, Op, Receipt, Store};

/// While this much is held back, the link is not read.
const HOLD_LIMIT: usize = 8 << 20;
/// After so many items, clients that wait for their keys get a turn.
const FAIR_SHARE: usize = 512;

pub struct Receiver {
    pub number: u64,
    pub mode: Mode,
    /// The origins that the subscription named as heard on other links.
    pub direct: Vec<OriginId>,
    /// When it subscribed, or last got a part of the snapshot.
    pub since_ms: u64,
    /// Whether the peer has begun to serve this subscription. What comes before that belongs to an older one.
    pub is_accepted: bool,
    pub is_caught_up: bool,
    pub wait: Option<Wait>,
    pub incoming: Option<Incoming>,
    /// How far the stream has come, in the peer's numbering.
    position: Clock,
    held: VecDeque<HeldBatch>,
    held_bytes: usize,
    /// The pieces so far.
    annex: Arc<Vec<u8>>,
    /// Whether the stream stands at an op that takes long.
    stands_at_long: bool,
    /// The last write of that op, if it was this stream that gave it to a job.
    pub handed_out: Option<Stamp>,
    /// The last write of an op that only a state merge can bring.
    pub lacking: Option<Stamp>,
}

/// An op that takes too long to be applied on the links' thread.
pub struct LongOp {
    origin: OriginId,
    gap: u64,
    span: u64,
    body: Vec<u8>,
    previous: Time,
    numbering: Vec<OriginId>,
    annex: Option<Arc<Vec<u8>>>,
}

impl LongOp {
    fn new(Offer { op: Op { origin, gap, span, body }, previous, numbering, annex }: Offer) -> Self {
        Self { origin, gap, span, body: body.to_vec(), previous, numbering: numbering.to_vec(), annex: annex.cloned() }
    }

    pub fn offer(&self) -> Offer<'_> {
        let Self { origin, gap, span, ref body, previous, ref numbering, ref annex } = *self;
        Offer { op: Op { origin, gap, span, body }, previous, numbering, annex: annex.as_ref() }
    }
}

/// The one long op that a node applies at a time.
pub struct Applying {
    /// No other op of this origin may be applied meanwhile.
    origin: OriginId,
    /// Until it is handed to a job.
    pub op: Option<Box<LongOp>>,
}

/// A batch that waits.
struct HeldBatch {
    bytes: Vec<u8>,
    /// How many of them have been applied.
    done: usize,
}

/// A snapshot as far as it has arrived.
pub struct Incoming {
    pub staged: Staged,
    pub progress: Progress,
}

/// The write that the stream waits for.
#[derive(Clone, Copy)]
pub struct Wait {
    pub needed: Stamp,
    /// This node's time for that origin, and since when it has stood there.
    had: Time,
    pub since_ms: u64,
}

/// Counts of what streams brought.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub applied: u64,
    pub repeated: u64,
}

/// What a batch is applied with.
pub struct Intake<'a> {
    pub store: &'a Store,
    pub numbering: &'a Numbering,
    pub now: Now,
    pub tally: &'a mut Tally,
    pub applying: &'a mut Option<Applying>,
    /// The threads that apply ops side by side, if the node has cores for that.
    pub lanes: Option<&'a ThreadPool>,
}

impl Default for Receiver {
    fn default() -> Self {
        Self::new(0, Mode::Standby, Vec::new(), 0)
    }
}

impl Receiver {
    pub fn new(number: u64, mode: Mode, direct: Vec<OriginId>, now_ms: u64) -> Self {
        Self {
            number,
            mode,
            direct,
            since_ms: now_ms,
            is_accepted: false,
            is_caught_up: false,
            wait: None,
            incoming: None,
            position: Clock::default(),
            held: VecDeque::new(),
            held_bytes: 0,
            annex: Arc::default(),
            stands_at_long: false,
            handed_out: None,
            lacking: None,
        }
    }

    pub fn is_streaming(&self) -> bool {
        matches!(self.mode, Mode::Stream | Mode::CatchUp)
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes + self.annex.capacity()
    }

    pub fn is_full(&self) -> bool {
        self.held_bytes >= HOLD_LIMIT
    }

    /// Takes a batch of the present subscription.
    pub fn take(&mut self, batch: &[u8], intake: &mut Intake) -> Result<(), Malformed> {
        let rest = if self.held.is_empty() { &batch[self.apply(batch, intake)?..] } else { batch };
        if !rest.is_empty() {
            // The bookkeeping counts too, or tiny batches could hold much more than the limit.
            self.held_bytes += rest.len() + size_of::<HeldBatch>();
            self.held.push_back(HeldBatch { bytes: rest.to_vec(), done: 0 });
        }
        Ok(())
    }

    /// Applies what it can of the held batches, and returns whether that was anything.
    pub fn retry(&mut self, intake: &mut Intake) -> Result<bool, Malformed> {
        let mut progressed = false;
        while let Some(mut batch) = self.held.pop_front() {
            let more = self.apply(&batch.bytes[batch.done..], intake)?;
            progressed |= more > 0;
            batch.done += more;
            if batch.done < batch.bytes.len() {
                self.held.push_front(batch);
                break;
            }
            self.held_bytes -= batch.bytes.len() + size_of::<HeldBatch>();
        }
        Ok(progressed)
    }

    /// Applies items until one must wait, and returns how many bytes they took.
    fn apply(&mut self, batch: &[u8], intake: &mut Intake) -> Result<usize, Malformed> {
        let Intake { store, numbering, now, ref mut tally, ref mut applying, lanes } = *intake;
        if self.stands_at_long && applying.is_some() {
            return Ok(0);
        }
        self.stands_at_long = false;
        // While a script has the store or a key for long, ops are held, so that heartbeats go on.
        let Some(mut txn) = store.enter_soon(now.wall, Gate::Shared) else { return Ok(0) };
        let (mut rest, mut count) = (batch, 0);
        // How many of the next ops have been applied ahead, and the item at which to look ahead again.
        let (mut applied_ahead, mut next_look) = (0, 0);
        while !rest.is_empty() {
            let done = batch.len() - rest.len();
            if let Some(lanes) = lanes.filter(|_| applied_ahead == 0 && count >= next_look && applying.is_none()) {
                let ready = ahead::ready_ops(rest, &self.position, store, numbering);
                applied_ahead = if ready.len() >= ahead::FEWEST { txn.receive_together(&ready, lanes) } else { 0 };
                next_look = count + if applied_ahead >= ahead::FEWEST { applied_ahead } else { ahead::MOST };
            }
            if applied_ahead == 0 {
                txn.prefetch_ops(count, rest, |item| if let Item::Op(op) = item { Some(op) } else { None });
            }
            count += 1;
            if count % FAIR_SHARE == 0 {
                txn.give_way();
            }
            let item: Item = codec::take(&mut rest)?;
            let (theirs, needed, last) = match item {
                Item::Piece(piece) if piece.offset.saturating_add(piece.bytes.len()) > MAX_SENT_ANNEX => {
                    return Err(Malformed("an op is too long"));
                }
                Item::Piece(piece) => {
                    // The annex may have to be copied to grow.
                    txn.commit();
                    piece.add_to(Arc::make_mut(&mut self.annex))?;
                    continue;
                }
                Item::Op(op) | Item::Annexed(op) => {
                    let previous = self.position.get(op.origin);
                    let (_, last) = op.times(previous)?;
                    (op.origin, previous, last)
                }
                Item::After { origin, ahead } => {
                    let time = Time(self.position.get(origin).0.saturating_add(ahead));
                    (origin, time, time)
                }
                Item::CaughtUp => {
                    self.is_caught_up = true;
                    continue;
                }
            };
            let origin = numbering.stamp(Stamp { origin: theirs, time: last })?.origin;
            let had = store.time_of(origin);
            if had < last && origin == store.writer().id {
                return Err(Malformed("it claims writes that this node never made"));
            }
            let is_lacking = self.lacking == Some(Stamp { origin, time: last });
            let awaited = if is_lacking { last } else { needed };
            if had < awaited {
                let needed = Stamp { origin, time: awaited };
                let standing = self.wait.filter(|wait| wait.needed == needed && wait.had == had);
                self.wait = standing.or(Some(Wait { needed, had, since_ms: now.steady_ms }));
                return Ok(done);
            }
            if let Item::Op(op) | Item::Annexed(op) = item {
                let annex = matches!(item, Item::Annexed(_)).then_some(&self.annex);
                let offer = Offer { op, previous: needed, numbering: &numbering.ours, annex };
                let receipt = match () {
                    () if applied_ahead > 0 => {
                        applied_ahead -= 1;
                        Receipt::Applied
                    }
                    () if had >= last => Receipt::Repeated,
                    () if had > needed => return Err(Malformed("an op overlaps one that is applied")),
                    () if annex.is_some() || applying.as_ref().is_some_and(|long| long.origin == origin) => {
                        Receipt::Later
                    }
                    () => {
                        txn.attempt(None);
                        txn.receive(offer)?
                    }
                };
                match receipt {
                    Receipt::Repeated if self.handed_out.take().is_none() => tally.repeated += 1,
                    Receipt::Applied | Receipt::Repeated => tally.applied += 1,
                    Receipt::Lacking => {
                        self.lacking = Some(Stamp { origin, time: last });
                        rest = &batch[done..];
                        continue;
                    }
                    Receipt::Later => {
                        // The job also waits for a key that a script holds, and so sees at once when that is free.
                        txn.take_retry();
                        (self.wait, self.stands_at_long) = (None, true);
                        if applying.is_none() {
                            **applying = Some(Applying { origin, op: Some(Box::new(LongOp::new(offer))) });
                            self.handed_out = Some(Stamp { origin, time: last });
                        }
                        return Ok(done);
                    }
                }
                if annex.is_some() {
                    self.annex = Arc::default();
                }
            }
            self.position.advance(Stamp { origin: theirs, time: last });
        }
        self.wait = None;
        Ok(batch.len())
    }
}
