//! Serving a peer's subscription from the log.
//!
//! The sender keeps only a position and a few clocks, and reads the log as the link has room. So a slow or frozen peer
//! costs no memory: it falls behind on disk, and past the backlog it needs a snapshot.

use super::fault::Fault;
use crate::codec::{self, Malformed};
use crate::crdt::{Clock, OriginId, Origins, Stamp};
use crate::replication::wire::{Item, MAX_ITEM, Message, Mode, Progress, Wire};
use crate::storage::{Cursor, Export, Position, Read, Storage};
use crate::store::{MAX_SENT_ANNEX, Piece, Record};

/// The sender stops reading the log while this much waits to be sent.
pub const HIGH_WATER: usize = 256 << 10;
const BATCH_BYTES: usize = 64 << 10;
/// How much of the log one call reads, so that passing over a long stretch does not hold up other links.
const READ_BUDGET: usize = 1 << 20;
const LONG_LOG: u64 = 8 << 20;

pub struct Sender {
    /// Where the log ended when the peer linked, less the backlog.
    pub floor: Position,
    /// The origins that the peer hears on its other links.
    pub direct: Vec<OriginId>,
    is_exporting: bool,
    pub waits_for_room: bool,
    version: u32,
    number: u64,
    task: Task,
    /// The snapshot of the present subscription. It is kept past its end, which may yet be lost on the way.
    export: Option<(Export, Progress)>,
    /// Cursors that only keep the log from being trimmed.
    pins: Vec<Cursor>,
}

/// A peer's subscription, in this node's numbering.
pub struct Wish {
    pub number: u64,
    pub mode: Mode,
    pub subscriber: OriginId,
    pub has: Clock,
}

/// A snapshot that is being sent.
pub struct Outgoing {
    pub export: Export,
    pub progress: Progress,
    /// The log from the snapshot on, which the receiver needs next.
    pub floor: Position,
    pub pins: Vec<Cursor>,
}

enum Task {
    Idle,
    Stream(Cursor, Box<Stream>),
    AwaitExport,
    BeginTransfer,
    Transfer,
}

#[derive(Default)]
struct Stream {
    skip: Vec<OriginId>,
    subscriber: Option<OriginId>,
    /// What the subscriber is known to have.
    has: Clock,
    /// How far the log has been read.
    read: Clock,
    /// How far the subscriber knows the stream to be.
    told: Clock,
    /// The origins for which `read` has passed ops that were neither sent nor told of.
    passed: Vec<OriginId>,
    /// Whether the subscriber may hear of those from nobody else, so that telling it cannot wait.
    has_gap: bool,
    is_caught_up: bool,
    /// How much of the present annex has been sent, unless a piece of it was not.
    annexed: Option<usize>,
    batch: Vec<u8>,
}

impl Sender {
    pub fn new(floor: Position, version: u32) -> Self {
        Self {
            floor,
            direct: Vec::new(),
            is_exporting: false,
            waits_for_room: false,
            version,
            export: None,
            number: 0,
            task: Task::Idle,
            pins: Vec::new(),
        }
    }

    pub fn allocated(&self) -> usize {
        if let Task::Stream(_, stream) = &self.task { stream.batch.capacity() } else { 0 }
    }

    /// `can_export` says whether snapshots can be made, as far as is known.
    pub fn subscribe(&mut self, wish: Wish, storage: &Storage, can_export: bool) {
        let Wish { number, mode, subscriber, has } = wish;
        // The new cursors come first, while the old ones still keep the log.
        let from_start = || storage.cursor(&|start| has.covers(start));
        let pins = match mode {
            Mode::Hold | Mode::Snapshot => vec![from_start(), storage.cursor(&|_| true)],
            _ => Vec::new(),
        };
        self.task = match mode {
            Mode::Standby | Mode::Hold => Task::Idle,
            Mode::Snapshot => Task::AwaitExport,
            Mode::Stream | Mode::CatchUp => {
                let skip = if mode == Mode::Stream { self.direct.clone() } else { Vec::new() };
                let mut cursor = from_start();
                // For an empty node a snapshot is quicker than a long log. It asks for one on finding the ops missing.
                if can_export
                    && has.stamps().all(|stamp| stamp.origin == subscriber)
                    && storage.end().saturating_sub(cursor.position()) > LONG_LOG
                {
                    (self.floor, cursor) = (storage.end(), storage.cursor(&|_| true));
                }
                Task::Stream(cursor, Box::new(Stream { skip, subscriber: Some(subscriber), has, ..Stream::default() }))
            }
        };
        (self.number, self.pins, self.export) = (number, pins, None);
    }

    /// The number of the subscription for which an export should now begin.
    pub fn start_export(&mut self) -> Option<u64> {
        let is_wanted = matches!(self.task, Task::AwaitExport) && !self.is_exporting;
        self.is_exporting |= is_wanted;
        is_wanted.then_some(self.number)
    }

    /// `snapshot` tells the export from all others of this node.
    pub fn exported(&mut self, number: u64, snapshot: u64, export: Export) {
        self.is_exporting = false;
        if number == self.number && matches!(self.task, Task::AwaitExport) {
            (self.task, self.export) = (Task::BeginTransfer, Some((export, Progress { snapshot, offset: 0 })));
        }
    }

    /// Gives up the snapshot that it sends or has sent, so that another link can go on with it.
    pub fn take_outgoing(&mut self) -> Option<Outgoing> {
        let (export, progress) = self.export.take()?;
        Some(Outgoing { export, progress, floor: self.floor, pins: std::mem::take(&mut self.pins) })
    }

    /// Goes on with an earlier snapshot in place of the new one that was asked for.
    pub fn resume(&mut self, Outgoing { export, progress, floor, pins }: Outgoing) {
        if matches!(self.task, Task::AwaitExport) {
            (self.task, self.export) = (Task::BeginTransfer, Some((export, progress)));
            self.floor = self.floor.min(floor);
            self.pins = pins;
        }
    }

    /// Tells the peer how far skipped origins have come, even though no op waits on that. It then notices if their own
    /// links have stopped bringing their ops.
    pub fn tell_passed(&mut self, wire: &mut Wire, origins: &Origins) {
        if let Task::Stream(_, stream) = &mut self.task {
            stream.tell_passed();
            stream.send_batch(wire, origins);
        }
    }

    /// Sends what there is room for, and counts the ops in `sent`. Returns whether it stopped with room and work left.
    pub fn pump(
        &mut self,
        wire: &mut Wire,
        storage: &Storage,
        origins: &Origins,
        sent: &mut u64,
    ) -> Result<bool, Fault> {
        let mut budget = READ_BUDGET;
        while wire.outbox.backlog() < HIGH_WATER {
            match &mut self.task {
                Task::Idle | Task::AwaitExport => break,
                _ if budget == 0 => return Ok(true),
                Task::BeginTransfer => {
                    if let Some((_, progress)) = self.export.as_ref().filter(|_| self.version >= 2) {
                        wire.send(&Message::SnapshotFrom(*progress), origins);
                    }
                    self.task = Task::Transfer;
                }
                Task::Transfer => match &mut self.export {
                    None => self.task = Task::Idle,
                    Some((export, progress)) if progress.offset == export.len() => {
                        wire.send(&Message::SnapshotEnd, origins);
                        self.task = Task::Idle;
                    }
                    Some((export, Progress { offset, .. })) => {
                        let mut part = vec![0; (export.len() - *offset).min(HIGH_WATER as u64) as usize];
                        export.read_at(*offset, &mut part)?;
                        wire.send(&Message::SnapshotPart(&part), origins);
                        *offset += part.len() as u64;
                        budget = budget.saturating_sub(part.len());
                    }
                },
                Task::Stream(cursor, stream) => {
                    let is_served = cursor.position() >= self.floor;
                    let is_end = match cursor.next() {
                        Ok(Some(Read::Start(checkpoint))) => {
                            stream.withdraw();
                            stream.pass(&checkpoint.clock);
                            false
                        }
                        Ok(Some(Read::Records(records))) => {
                            budget = budget.saturating_sub(records.len());
                            stream.read(records, is_served, wire, origins, sent)?;
                            cursor.release();
                            false
                        }
                        Ok(None) => {
                            stream.reach_end();
                            true
                        }
                        Err(_) => {
                            stream.start_over();
                            *cursor = storage.cursor(&|start| stream.has.covers(start));
                            true
                        }
                    };
                    if is_end || budget == 0 {
                        stream.send_batch(wire, origins);
                    }
                    if is_end {
                        break;
                    }
                }
            }
        }
        self.waits_for_room = wire.outbox.backlog() >= HIGH_WATER;
        Ok(false)
    }
}

impl Stream {
    fn read(
        &mut self,
        mut records: &[u8],
        is_served: bool,
        wire: &mut Wire,
        origins: &Origins,
        sent: &mut u64,
    ) -> Result<(), Malformed> {
        while !records.is_empty() {
            match codec::take(&mut records)? {
                Record::Piece(origin, piece) => {
                    let end = piece.offset.saturating_add(piece.bytes.len());
                    let is_wanted = is_served && self.subscriber != Some(origin) && !self.skip.contains(&origin);
                    if is_wanted && end <= MAX_SENT_ANNEX && (piece.offset == 0 || self.annexed == Some(piece.offset)) {
                        self.annexed = Some(end);
                        codec::encode(&Item::Piece(piece), &mut self.batch);
                        self.send_batch(wire, origins);
                    } else {
                        self.withdraw();
                    }
                }
                record @ (Record::Op(op) | Record::Annexed(op)) => {
                    let is_annexed = matches!(record, Record::Annexed(_));
                    let previous = op.advance(&mut self.read)?;
                    let last = Stamp { origin: op.origin, time: self.read.get(op.origin) };
                    let is_known = self.has.has(last) || self.subscriber == Some(op.origin);
                    let is_skipped = self.skip.contains(&op.origin);
                    let is_whole = op.body.len() <= MAX_ITEM && (!is_annexed || self.annexed.is_some());
                    if is_known || is_skipped || !is_served || !is_whole {
                        if !is_known {
                            self.note_passed(op.origin);
                            self.has_gap |= !is_skipped;
                        }
                        if is_annexed {
                            self.withdraw();
                        }
                        continue;
                    }
                    self.passed.retain(|&origin| origin != op.origin);
                    self.tell_passed();
                    self.tell(Stamp { time: previous, ..last });
                    codec::encode(&if is_annexed { Item::Annexed(op) } else { Item::Op(op) }, &mut self.batch);
                    self.annexed.take_if(|_| is_annexed);
                    self.told.advance(last);
                    *sent += 1;
                    if self.batch.len() >= BATCH_BYTES {
                        self.send_batch(wire, origins);
                    }
                }
                Record::Merge { clock, .. } => self.pass(&clock),
                Record::Origin(..) => {}
            }
        }
        Ok(())
    }

    /// Lets the subscriber drop the pieces that it has.
    fn withdraw(&mut self) {
        if self.annexed.take().is_some_and(|sent| sent > 0) {
            codec::encode(&Item::Piece(Piece::WITHDRAWAL), &mut self.batch);
        }
    }

    /// Moves on to a clock that the log reaches without the ops that lead to it.
    fn pass(&mut self, clock: &Clock) {
        for stamp in clock.stamps() {
            if !self.read.has(stamp) && !self.has.has(stamp) && self.subscriber != Some(stamp.origin) {
                self.note_passed(stamp.origin);
                self.has_gap = true;
            }
            self.read.advance(stamp);
        }
    }

    #[inline]
    fn note_passed(&mut self, origin: OriginId) {
        if !self.passed.contains(&origin) {
            self.passed.push(origin);
        }
    }

    #[inline]
    fn tell_passed(&mut self) {
        while let Some(origin) = self.passed.pop() {
            self.tell(Stamp { origin, time: self.read.get(origin) });
        }
        self.has_gap = false;
    }

    #[inline]
    fn tell(&mut self, stamp: Stamp) {
        if !self.told.has(stamp) {
            let ahead = stamp.time.0 - self.told.get(stamp.origin).0;
            codec::encode(&Item::After { origin: stamp.origin, ahead }, &mut self.batch);
            self.told.advance(stamp);
        }
    }

    fn reach_end(&mut self) {
        if self.has_gap || !self.is_caught_up {
            self.tell_passed();
        }
        if !std::mem::replace(&mut self.is_caught_up, true) {
            codec::encode(&Item::CaughtUp, &mut self.batch);
        }
    }

    /// The log was trimmed under the cursor. What was read so far counts as delivered, and reading starts anew.
    fn start_over(&mut self) {
        self.tell_passed();
        self.has.join(&std::mem::take(&mut self.read));
    }

    fn send_batch(&mut self, wire: &mut Wire, origins: &Origins) {
        if !self.batch.is_empty() {
            wire.send(&Message::Batch(&self.batch), origins);
            self.batch.clear();
            self.batch.shrink_to(2 * BATCH_BYTES);
        }
    }
}
