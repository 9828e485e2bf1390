//! Taking in a peer's stream: each op once, and only after all that it comes after.

use std::collections::VecDeque;
use std::time::Duration;

use crate::codec::{self, Malformed};
use crate::crdt::{Clock, OriginId, Stamp, Time};
use crate::replication::machine::time::Now;
use crate::replication::wire::{Item, Mode, Numbering, Progress};
use crate::storage::Staged;
use crate::store::{Gate, Store};

/// While this much is held back, the link is not read.
const HOLD_LIMIT: usize = 8 << 20;
/// While a script has the store for longer than this, ops are held, so that heartbeats go on.
const GATE_PATIENCE: Duration = Duration::from_millis(20);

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
        }
    }

    pub fn is_streaming(&self) -> bool {
        matches!(self.mode, Mode::Stream | Mode::CatchUp)
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes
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
        let Intake { store, numbering, now, ref mut tally } = *intake;
        let Some(mut txn) = store.enter(now.wall, Gate::Shared, GATE_PATIENCE) else { return Ok(0) };
        let (mut rest, mut count) = (batch, 0);
        while !rest.is_empty() {
            let done = batch.len() - rest.len();
            txn.prefetch_ops(count, rest, |item| if let Item::Op(op) = item { Some(op) } else { None });
            count += 1;
            let item: Item = codec::take(&mut rest)?;
            let (theirs, needed, last) = match item {
                Item::Op(op) => {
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
            if had < needed {
                let needed = Stamp { origin, time: needed };
                let standing = self.wait.filter(|wait| wait.needed == needed && wait.had == had);
                self.wait = standing.or(Some(Wait { needed, had, since_ms: now.steady_ms }));
                return Ok(done);
            }
            match item {
                Item::Op(_) if had >= last => tally.repeated += 1,
                Item::Op(_) if had > needed => return Err(Malformed("an op overlaps one that is applied")),
                Item::Op(op) => {
                    txn.receive(&op, needed, &numbering.ours)?;
                    tally.applied += 1;
                }
                _ => {}
            }
            self.position.advance(Stamp { origin: theirs, time: last });
        }
        self.wait = None;
        Ok(batch.len())
    }
}
