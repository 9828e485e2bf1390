//! Ops, and the journal: the node's clock and members, and the log records that wait to be written.
//!
//! One short lock covers all of these, so the records made so far always add up to exactly the clock.

mod annex;
mod checkpoint;
mod marker;
mod op;
mod rewrite;
mod times;

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

pub use annex::{Annex, MAX_SENT as MAX_SENT_ANNEX, Piece, Sink};
pub use checkpoint::Checkpoint;
pub use marker::{Marked, Marker, MemberList, Runs, Site};
pub use op::{Op, Splice, Wanted, Write};
pub use rewrite::{Action, Edit, Rewrite, Scope};

use self::annex::{PIECE_BYTES, Staged};
use self::times::Times;
use super::custody::Custody;
use crate::codec::{self, Malformed};
use crate::crdt::members::{Motion, VERSION};
use crate::crdt::{Clock, MemberId, Members, Origin, OriginId, Origins, Stamp, Time};
use crate::tally::Buffers;

/// One large op must not leave a large buffer behind.
const MAX_IDLE_BYTES: usize = 4 << 20;

/// One entry of the log.
#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    #[serde(borrow)]
    Op(Op<'a>),
    /// Gives an origin its number, before anything uses it.
    Origin(OriginId, Origin),
    /// A peer's snapshot, kept as numbered file, was merged here. It had this clock.
    Merge { file: u64, clock: Clock },
    /// A piece of the annex of an op of this origin. Version 1 has nothing from here on.
    Piece(OriginId, #[serde(borrow)] Piece<'a>),
    /// An op whose annex is the pieces before it.
    #[serde(borrow)]
    Annexed(Op<'a>),
}

/// Who this node writes as.
#[derive(Clone, Debug)]
pub struct Writer {
    pub id: OriginId,
    pub origin: Origin,
    pub member: MemberId,
    pub tag: u32,
}

/// An op that has been applied, with this node's origin numbers.
pub struct Applied<'a> {
    pub origin: OriginId,
    pub first: Time,
    pub last: Time,
    pub body: &'a [u8],
    pub annex: Option<Annex<'a>>,
}

/// What an op does beyond its keys. It takes effect when the op is logged.
#[derive(Default)]
pub struct Aftermath {
    pub markers: Vec<Marker>,
    pub motions: Vec<Motion>,
}

/// What a state merge brings beside its keys.
pub struct Merged<'a> {
    /// The number of the file that holds the snapshot.
    pub file: u64,
    pub clock: &'a Clock,
    pub members: &'a Members,
    pub markers: Vec<Marker>,
}

pub struct Journal {
    book: CachePadded<Book>,
    times: Times,
    writer: OnceLock<Writer>,
    /// The version that the mesh writes, to be read without the lock.
    version: AtomicU32,
    version_known: AtomicU32,
    sink: OnceLock<Weak<dyn Sink>>,
    custody: Custody,
}

/// The journal, locked so that an op can be logged.
pub struct OpenJournal<'j> {
    journal: &'j Journal,
    state: MutexGuard<'j, State>,
}

#[derive(Default)]
struct Book {
    state: Mutex<State>,
    /// The length of `records`, to be read without the lock.
    pending: AtomicUsize,
    /// How many runs `markers` stands for, likewise.
    marked_runs: AtomicUsize,
}

impl Book {
    fn add_markers(&self, held: &mut Vec<Marker>, new: &mut Vec<Marker>) {
        self.marked_runs.fetch_add(new.iter().map(|marker| marker.runs.count).sum(), Ordering::Relaxed);
        held.append(new);
    }
}

#[derive(Default)]
struct State {
    records: Vec<u8>,
    room: Buffers,
    /// Off during recovery, whose records come from the log.
    logging: bool,
    clock: Clock,
    members: Members,
    /// Markers made since they were last handed on. The clock covers their cuts.
    markers: Vec<Marker>,
    changes: u64,
    /// This node's last op, and each origin that has moved on since, with repeats. That op comes after all the others.
    recent: Vec<OriginId>,
    staged: Option<Staged>,
}

impl State {
    /// Notes that the clock has moved on for another origin.
    #[inline]
    fn note_recent(&mut self, origin: OriginId) {
        if !self.recent.iter().rev().take(8).any(|&known| known == origin) {
            if self.recent.len() == self.recent.capacity() {
                self.recent.sort_unstable();
                self.recent.dedup();
                self.recent.reserve(self.recent.len() + 8);
            }
            self.recent.push(origin);
        }
    }

    fn checkpoint(&self, origins: &Origins) -> Checkpoint {
        Checkpoint { origins: origins.list_from(0), clock: self.clock.clone(), members: self.members.clone() }
    }
}

impl Book {
    #[inline]
    fn log(&self, state: &mut State, record: &Record) {
        if state.logging {
            codec::encode(record, &mut state.records);
            state.room.set(state.records.capacity());
            self.pending.store(state.records.len(), Ordering::Release);
        }
    }

    /// Logs the next piece of an annex, and returns how many of its bytes are left.
    fn log_piece(&self, state: &mut State, origin: OriginId, annex: Annex) -> usize {
        let staged = state.staged.take().filter(|staged| staged.is_of(annex));
        let offset = staged.map_or(0, |staged| staged.len);
        let len = annex.bytes.len().min(offset + PIECE_BYTES);
        self.log(state, &Record::Piece(origin, Piece { offset, bytes: &annex.bytes[offset..len] }));
        state.staged = Some(Staged { owner: Arc::downgrade(annex.owner), origin, len });
        annex.bytes.len() - len
    }

    /// The annex that the log has the beginning of, unless its op will never come.
    fn staged<'a>(&self, state: &'a mut State) -> Option<&'a Staged> {
        if let Some(Staged { origin, .. }) = state.staged.take_if(|staged| staged.owner.strong_count() == 0) {
            self.log(state, &Record::Piece(origin, Piece::WITHDRAWAL));
        }
        state.staged.as_ref()
    }

    fn drain(&self, state: &mut State, buffer: &mut Vec<u8>) {
        if buffer.is_empty() {
            std::mem::swap(buffer, &mut state.records);
        } else {
            buffer.append(&mut state.records);
            state.records.shrink_to(MAX_IDLE_BYTES);
        }
        state.room.set(state.records.capacity());
        self.pending.store(0, Ordering::Release);
    }
}

impl Default for Journal {
    fn default() -> Self {
        Self {
            book: CachePadded::default(),
            times: Times::default(),
            writer: OnceLock::new(),
            version: AtomicU32::new(1),
            version_known: AtomicU32::new(VERSION),
            sink: OnceLock::new(),
            custody: Custody::default(),
        }
    }
}

impl Journal {
    /// Ends recovery. From here on every change is logged.
    pub fn begin(&self, origins: &Origins, origin: Origin, member: MemberId) -> Result<(), Malformed> {
        self.book.state.lock().logging = true;
        let id = self.intern(origins, &origin)?;
        self.writer.set(Writer { id, tag: origin.tag(), origin, member }).expect("a store begins once");
        Ok(())
    }

    pub fn has_begun(&self) -> bool {
        self.writer.get().is_some()
    }

    #[inline]
    pub fn writer(&self) -> &Writer {
        self.writer.get().expect("a store writes only once it has begun")
    }

    #[inline]
    pub fn times(&self) -> &Times {
        &self.times
    }

    #[inline]
    pub fn version(&self) -> u32 {
        self.version.load(Ordering::Acquire)
    }

    #[inline]
    pub fn custody(&self) -> &Custody {
        &self.custody
    }

    /// Updates what is read of the members without the lock.
    fn follow(&self, members: &Members) {
        self.version.store(members.version(), Ordering::Release);
        self.custody.follow(members, self.writer.get().map(|me| &me.origin));
    }

    pub fn version_known(&self) -> u32 {
        self.version_known.load(Ordering::Relaxed)
    }

    pub fn pose_as(&self, version: u32) {
        self.version_known.store(version, Ordering::Relaxed);
    }

    #[inline]
    pub fn open(&self) -> OpenJournal<'_> {
        OpenJournal { journal: self, state: self.book.state.lock() }
    }

    /// Only the first call counts.
    pub fn set_sink(&self, sink: Weak<dyn Sink>) {
        self.sink.get_or_init(|| sink);
    }

    /// Logs an annex ahead of its op, and writes each piece out. Returns false if another's is being logged.
    pub fn stage(&self, origin: OriginId, annex: Annex) -> Result<bool, String> {
        let sink = self.sink.get().and_then(Weak::upgrade);
        let mut has_room = false;
        loop {
            let mut state = self.book.state.lock();
            let left = match self.book.staged(&mut state) {
                Some(staged) if !staged.is_of(annex) => return Ok(false),
                staged => annex.bytes.len() - staged.map_or(0, |staged| staged.len),
            };
            // The op takes its last piece along.
            if left <= PIECE_BYTES {
                return Ok(true);
            }
            if has_room {
                self.book.log_piece(&mut state, origin, annex);
            }
            drop(state);
            if let Some(sink) = &sink {
                if has_room { sink.write_out() } else { sink.make_room(left) }?;
            }
            has_room = true;
        }
    }

    /// Whether the log has the beginning of an annex, which a new segment would have to repeat.
    pub fn is_staging(&self) -> bool {
        self.book.staged(&mut self.book.state.lock()).is_some()
    }

    /// Logs a state merge, and moves the clock and the members on by the snapshot's. Before anyone can see that,
    /// `hand_out` gets the clock as it was.
    pub fn record_merge(&self, Merged { file, clock, members, mut markers }: Merged, hand_out: impl FnOnce(Clock)) {
        let state = &mut *self.book.state.lock();
        self.book.log(state, &Record::Merge { file, clock: clock.clone() });
        let before = state.clock.clone();
        for stamp in clock.stamps() {
            self.times.observe(stamp.time);
            if !state.clock.has(stamp) {
                state.clock.advance(stamp);
                state.note_recent(stamp.origin);
            }
        }
        state.members.merge(members);
        self.follow(&state.members);
        self.custody.count_merge();
        self.book.add_markers(&mut state.markers, &mut markers);
        state.changes += 1;
        hand_out(before);
    }

    pub fn latest_writes(&self) -> Vec<Stamp> {
        let state = &mut *self.book.state.lock();
        state.recent.sort_unstable();
        state.recent.dedup();
        state.recent.iter().map(|&origin| Stamp { origin, time: state.clock.get(origin) }).collect()
    }

    /// The origin's number here. A new one is logged.
    pub fn intern(&self, origins: &Origins, origin: &Origin) -> Result<OriginId, Malformed> {
        let state = &mut *self.book.state.lock();
        let (id, is_new) = origins.intern(origin)?;
        if is_new {
            self.book.log(state, &Record::Origin(id, origin.clone()));
        }
        Ok(id)
    }

    #[inline]
    pub fn pending_bytes(&self) -> usize {
        self.book.pending.load(Ordering::Acquire)
    }

    pub fn drain(&self, buffer: &mut Vec<u8>) -> Clock {
        let state = &mut *self.book.state.lock();
        self.book.drain(state, buffer);
        state.clock.clone()
    }

    pub fn drain_and_checkpoint(&self, origins: &Origins, buffer: &mut Vec<u8>) -> Checkpoint {
        let state = &mut *self.book.state.lock();
        self.book.drain(state, buffer);
        state.staged = None;
        state.checkpoint(origins)
    }

    pub fn checkpoint(&self, origins: &Origins) -> Checkpoint {
        self.book.state.lock().checkpoint(origins)
    }

    pub fn clock(&self) -> Clock {
        self.book.state.lock().clock.clone()
    }

    #[inline]
    pub fn time_of(&self, origin: OriginId) -> Time {
        self.book.state.lock().clock.get(origin)
    }

    pub fn members(&self) -> Members {
        self.book.state.lock().members.clone()
    }

    pub fn changes(&self) -> u64 {
        self.book.state.lock().changes
    }

    /// Hands on the markers made since the last call. The clock covers their cuts from then on.
    pub fn take_markers(&self) -> Vec<Marker> {
        let mut state = self.book.state.lock();
        self.book.marked_runs.store(0, Ordering::Relaxed);
        std::mem::take(&mut state.markers)
    }

    /// How many runs those stand for.
    pub fn count_markers(&self) -> usize {
        self.book.marked_runs.load(Ordering::Relaxed)
    }
}

impl OpenJournal<'_> {
    #[inline]
    pub fn time_of(&self, origin: OriginId) -> Time {
        self.state.clock.get(origin)
    }

    /// Logs an op, and advances the clock over it. Its shards must still be locked.
    #[inline]
    pub fn record(mut self, Applied { origin, first, last, body, annex }: Applied, aftermath: &mut Aftermath) {
        let (journal, state) = (self.journal, &mut *self.state);
        let op = Op { origin, gap: first.0 - state.clock.get(origin).0, span: last.0 - first.0, body };
        match annex {
            None => journal.book.log(state, &Record::Op(op)),
            Some(annex) => {
                while state.logging && journal.book.log_piece(state, origin, annex) > 0 {}
                journal.book.log(state, &Record::Annexed(op));
                state.staged = None;
            }
        }
        state.clock.advance(Stamp { origin, time: last });
        state.changes += op.span + 1;
        if !aftermath.markers.is_empty() {
            self.journal.book.add_markers(&mut state.markers, &mut aftermath.markers);
        }
        if journal.writer.get().is_some_and(|me| me.id == origin) {
            journal.times.set_written(last);
            state.recent.clear();
        }
        state.note_recent(origin);
        if !aftermath.motions.is_empty() {
            state.members.apply(aftermath.motions.drain(..));
            journal.follow(&state.members);
        }
    }
}
