//! Long work on large parts, done with no lock held.
//!
//! A transaction that comes to such work does not do it. It places an [`Order`], which freezes the parts concerned, and is
//! undone. Its thread then runs the [`Errand`]: for each order it builds the part that will take the target's place, and
//! logs the edits as the op's annex. The transaction is tried again. Now each order finds its result, looks again at the
//! members that have changed meanwhile, and swaps it in. If those are many it takes a slice of them, and there is another
//! attempt.
//!
//! - Only the last attempt counts, so the commands happen at one moment as any others do.
//! - An attempt holds its locks for a time that depends on the changes, and not on the size of a part.
//! - An order may depend on the result of an earlier one, which is in its place by then.
//! - All assigns of an errand have one time, which is chosen ahead, and is moved if the op misses it.
//! - One errand at a time *claims* a key, since a second result would be thrown away. One at a time has its annex
//!   in the log. Whoever waits for a claim holds neither, and makes no attempt meanwhile.

mod author;
mod cuts;
mod input;
mod job;
mod order;
mod reader;
mod window;

use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::AHashMap;
use parking_lot::Mutex;

pub use job::restamp;
pub use order::{Assigner, Filling, List, Name, Order, Received, Recipe, Source, Task};

use self::job::{Job, Standing};
use super::entry::{Key, Part, Summary};
use super::journal::{Annex, Journal, Marker, Rewrite};
use super::keyspace::{Keyspace, Locked};
use crate::crdt::{OriginId, Stamp, Time};
use crate::tally::{self, Buffers};

/// After so many beginnings, or so many times that were missed, the work is done under the locks.
const MAX_RESTARTS: u32 = 6;
const MAX_MISSES: u32 = 6;
/// The time of the assigns may be this far ahead when the op is logged.
const LEAD_MS: u64 = 25;
/// About how many assigns are given a new time in a millisecond.
const RESTAMPED_PER_MS: usize = 80_000;
/// Slices grow if so many attempts in a row have not gained on the writers.
const PATIENT_ATTEMPTS: u32 = 4;
/// After so many breathers, a minute or more, it no longer waits for another errand, whose client may have stopped reading.
const MAX_WAITS: u32 = 60_000;
/// Lets those in who have waited for an attempt's locks.
const BREATHER: Duration = Duration::from_millis(1);
/// The annex has this much room to spare for an attempt, so that it is not copied then.
const SPARE_ANNEX: usize = 1 << 20;

/// The keys that errands are working on.
#[derive(Default)]
pub struct Claims(Mutex<AHashMap<(u8, Key), Weak<()>>>);

impl Claims {
    /// Fails with the one who has it.
    fn claim(&self, name: &Name, owner: &Arc<()>) -> Result<(), Weak<()>> {
        let claims = &mut *self.0.lock();
        if claims.len() == claims.capacity() {
            claims.retain(|_, holder| holder.strong_count() > 0);
        }
        let holder = claims.entry((name.db, name.key.clone())).or_default();
        if holder.strong_count() == 0 {
            *holder = Arc::downgrade(owner);
        }
        if holder.as_ptr() == Arc::as_ptr(owner) { Ok(()) } else { Err(holder.clone()) }
    }
}

/// Names one of an errand's jobs.
#[derive(Clone, Copy)]
pub struct JobId(usize);

/// What an order finds.
pub enum Prepared {
    Ready(JobId),
    /// The attempt must be undone.
    Later,
    /// The work must be done now.
    Not,
}

/// Whether an attempt can still be undone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    CanWait,
    /// It is going to be, and what it sees may be wrong.
    SetBack,
    Now,
}

pub struct Errand {
    /// That of its assigns, and so the origin of its op.
    stamp: Stamp,
    /// Before this, that is too far ahead.
    due: Time,
    jobs: Vec<Job>,
    /// Holds its claims, and its annex's place in the log.
    owner: Arc<()>,
    annex: Arc<Vec<u8>>,
    is_staged: bool,
    /// The owner of a claim that it needs, and how often it has paused since its last attempt.
    rival: Weak<()>,
    waits: u32,
    /// How many members an attempt looks at, and how many this one still may.
    slice: usize,
    budget: usize,
    /// The writes of this attempt so far, or nothing until it has come to an order.
    writes: Option<usize>,
    /// The members that the last attempt left, the fewest that any did, and how many attempts ago that was.
    left: usize,
    least_left: usize,
    attempts_since: u32,
    is_spoiled: bool,
    is_late: bool,
    restarts: u32,
    misses: u32,
    buffers: Buffers,
}

impl Errand {
    /// An op of another origin comes with its `annex`.
    pub fn new(keyspace: &Keyspace, origin: OriginId, annex: Arc<Vec<u8>>) -> Self {
        let slice = keyspace.short_work().div_ceil(2).max(1);
        Self {
            stamp: Stamp { origin, time: Time::ZERO },
            due: Time::ZERO,
            jobs: Vec::new(),
            owner: Arc::default(),
            annex,
            is_staged: false,
            rival: Weak::new(),
            waits: 0,
            slice,
            budget: slice,
            writes: None,
            left: 0,
            least_left: usize::MAX,
            attempts_since: 0,
            is_spoiled: false,
            is_late: false,
            restarts: 0,
            misses: 0,
            buffers: Buffers::default(),
        }
    }

    /// The time of its assigns, if it has any. The op's own times must be later.
    pub fn time(&self) -> Option<Time> {
        self.jobs.iter().any(|job| job.has_assigns).then_some(self.stamp.time)
    }

    /// Whether another attempt could get any further. Until then it is only [run](Self::run).
    pub fn is_due(&self) -> bool {
        self.rival.strong_count() == 0 && (self.is_staged || self.jobs.is_empty())
    }

    /// Call it before each order. An attempt's own writes are changes too, and so is their undoing.
    pub fn allow_for(&mut self, writes: usize) {
        let more = writes.saturating_sub(self.writes.replace(writes).unwrap_or(0));
        self.budget = self.budget.saturating_add(2 * more);
    }

    /// The shards of the order's parts must be locked for writing.
    pub fn prepare(
        &mut self,
        keyspace: &Keyspace,
        locked: &mut Locked,
        claims: &Claims,
        order: Order,
        urgency: Urgency,
    ) -> Prepared {
        let can_wait = urgency != Urgency::Now && self.restarts < MAX_RESTARTS;
        let Some(index) = self.jobs.iter().position(|job| !job.is_used && job.order.target == order.target) else {
            // Only an erasure does not depend on what earlier orders would have done.
            let is_sure = urgency == Urgency::CanWait || matches!(order.task, Task::Erase);
            if can_wait && is_sure {
                self.place(keyspace, locked, claims, order);
            }
            return if can_wait || urgency == Urgency::SetBack { Prepared::Later } else { Prepared::Not };
        };
        let job = &mut self.jobs[index];
        if urgency == Urgency::Now {
            self.budget = usize::MAX / 4;
        } else if !job.is_built() || !self.is_staged || self.is_spoiled {
            return Prepared::Later;
        }
        let standing = match job.is_built() && job.order.is_same(&order) {
            true => job.advance(keyspace, locked, &order, self.stamp, &mut self.budget),
            false => Standing::Lost,
        };
        match standing {
            Standing::Behind(0) => Prepared::Ready(JobId(index)),
            Standing::Behind(left) => {
                self.left += left;
                Prepared::Later
            }
            Standing::Lost if urgency == Urgency::Now => Prepared::Not,
            Standing::Lost => {
                self.is_spoiled |= urgency == Urgency::CanWait;
                Prepared::Later
            }
        }
    }

    fn place(&mut self, keyspace: &Keyspace, locked: &mut Locked, claims: &Claims, order: Order) {
        if let Err(rival) = claims.claim(&order.target, &self.owner) {
            // Two that each kept a claim could wait for each other.
            self.is_spoiled |= !self.jobs.is_empty();
            self.rival = rival;
            return;
        }
        let mut job = Job::new(keyspace, locked, order);
        let has_filled =
            |earlier: &Job| earlier.is_used && earlier.has_assigns && earlier.order.target == job.order.target;
        job.has_assigns |= matches!(job.order.task, Task::Trim(_)) && self.jobs.iter().any(has_filled);
        self.jobs.push(job);
    }

    /// Does an order's work at once, under the locks.
    pub fn force(&mut self, keyspace: &Keyspace, locked: &mut Locked, order: Order) -> JobId {
        let mut job = Job::new(keyspace, locked, order);
        job.build(keyspace.schema(), self.stamp);
        self.jobs.push(job);
        JobId(self.jobs.len() - 1)
    }

    /// How many elements users will see in a result.
    pub fn count(&self, JobId(index): JobId) -> usize {
        self.jobs[index].result.as_ref().map_or(0, |part| part.view().len())
    }

    /// Lends a result to the keyspace.
    pub fn lend(&mut self, JobId(index): JobId) -> Part {
        let job = &mut self.jobs[index];
        job.is_used = true;
        job.result.take().expect("a job that is ready has its result")
    }

    pub fn take_back(&mut self, JobId(index): JobId, result: Part) {
        (self.jobs[index].is_used, self.jobs[index].result) = (false, Some(result));
    }

    /// The write that one of this node's own jobs comes to. `replaced` is of the target as it is now.
    pub fn rewrite(&mut self, JobId(index): JobId, replaced: &Summary) -> Rewrite {
        self.jobs[index].annex(|edits| append(&mut self.annex, edits));
        self.jobs[index].rewrite(replaced, self.stamp)
    }

    /// Whether the op may be logged now, after this node's write at `written`.
    pub fn is_on_time(&mut self, now: Time, written: Time) -> bool {
        if self.misses >= MAX_MISSES || !self.jobs.iter().any(|job| job.is_used && job.has_assigns) {
            return true;
        }
        self.is_late = self.stamp.time < now.max(written.next());
        !self.is_late && now >= self.due
    }

    /// The annex, if the op needs it.
    pub fn annex(&self) -> Option<Annex<'_>> {
        let is_needed =
            |job: &Job| job.is_used && !matches!(job.order.task, Task::Apply(Received { list: List::Runs(_), .. }));
        self.jobs.iter().any(is_needed).then(|| Annex { owner: &self.owner, bytes: &self.annex })
    }

    /// Ends it, just before its op is logged. The results are data from here on.
    pub fn take_markers(&mut self) -> Vec<Marker> {
        self.buffers.set(self.annex.capacity());
        self.jobs.iter_mut().filter(|job| job.is_used).flat_map(Job::take_markers).collect()
    }

    /// Does all that needs no lock, and returns how long to wait before the next attempt.
    pub fn run(&mut self, keyspace: &Keyspace, journal: &Journal, now: &dyn Fn() -> Time) -> Result<Duration, String> {
        let pause = tally::errand(|| self.work(keyspace, journal, now));
        self.buffers.set(self.annex.capacity() + self.jobs.iter().map(Job::bytes).sum::<usize>());
        pause
    }

    fn work(&mut self, keyspace: &Keyspace, journal: &Journal, now: &dyn Fn() -> Time) -> Result<Duration, String> {
        // An attempt that gave up on a lock says nothing of the pace.
        let was_tried = self.writes.take().is_some();
        self.waits = if was_tried || self.is_due() { 0 } else { self.waits + 1 };
        if self.waits > MAX_WAITS {
            self.restart(keyspace, MAX_RESTARTS);
        } else if self.is_spoiled {
            let rival = self.rival.clone();
            self.restart(keyspace, self.restarts + 1);
            self.rival = rival;
        }
        if self.jobs.is_empty() {
            return Ok(BREATHER);
        }
        let was_behind = was_tried && self.review_pace();
        if self.stamp.time == Time::ZERO && self.time().is_some() {
            self.choose_time(now(), journal.times().written(), 0);
        }
        for job in &mut self.jobs {
            job.build(keyspace.schema(), self.stamp);
            job.annex(|edits| append(&mut self.annex, edits));
        }
        if let Some(annex) = Arc::get_mut(&mut self.annex).filter(|annex| annex.capacity() - annex.len() < SPARE_ANNEX)
        {
            annex.reserve_exact(if annex.len() < SPARE_ANNEX { 0 } else { SPARE_ANNEX + annex.len() / 16 });
        }
        self.is_staged = journal.stage(self.stamp.origin, Annex { owner: &self.owner, bytes: &self.annex })?;
        self.jobs.iter_mut().for_each(|job| job.gather(self.slice));
        let is_missed = self.stamp.time < now().max(journal.times().written().next());
        if self.time().is_some() && is_missed && self.is_staged && (self.is_late || self.jobs.iter().all(Job::is_level))
        {
            self.move_time(keyspace, now(), journal.times().written());
        }
        let is_early = self.time().is_some() && now() < self.due;
        Ok(if was_behind || is_early || !self.is_staged { BREATHER } else { Duration::ZERO })
    }

    fn restart(&mut self, keyspace: &Keyspace, restarts: u32) {
        let is_own = |job: &Job| !matches!(job.order.task, Task::Apply(_));
        let annex = if self.jobs.iter().any(is_own) { Arc::default() } else { self.annex.clone() };
        *self = Self { restarts, ..Self::new(keyspace, self.stamp.origin, annex) };
    }

    /// Sets the budget of the next attempt, and returns whether the last left anything.
    fn review_pace(&mut self) -> bool {
        let left = std::mem::take(&mut self.left);
        if left < self.least_left || left == 0 {
            (self.least_left, self.attempts_since) = (if left == 0 { usize::MAX } else { left }, 0);
        } else {
            self.attempts_since += 1;
        }
        if self.attempts_since == PATIENT_ATTEMPTS {
            (self.slice, self.least_left, self.attempts_since) = (self.slice.saturating_mul(2), left, 0);
        }
        self.budget = self.slice;
        left > 0
    }

    fn choose_time(&mut self, now: Time, written: Time, after_ms: u64) {
        self.due = Time::from_millis(now.millis() + after_ms);
        // Writes that are ahead of the clock already follow each other in single steps.
        let past_writes = Time::from_millis(written.millis() + (1 << self.misses) + after_ms);
        self.stamp.time = Time::from_millis(self.due.millis() + LEAD_MS).max(past_writes).max(written.next());
    }

    fn move_time(&mut self, keyspace: &Keyspace, now: Time, written: Time) {
        let (from, total) = (self.stamp, self.jobs.iter().filter(|job| job.has_assigns).flat_map(|job| &job.result));
        let total: usize = total.map(|part| part.view().total()).sum();
        self.choose_time(now, written, ((total / RESTAMPED_PER_MS) as u64) << self.misses);
        (self.misses, self.is_late) = (self.misses + 1, false);
        for result in self.jobs.iter_mut().filter(|job| job.has_assigns).flat_map(|job| &mut job.result) {
            restamp(result, keyspace.schema(), from, self.stamp.time);
        }
    }
}

fn append(annex: &mut Arc<Vec<u8>>, mut edits: Vec<u8>) -> std::ops::Range<usize> {
    let (start, annex) = (annex.len(), Arc::make_mut(annex));
    if start == 0 {
        *annex = edits;
    } else {
        annex.append(&mut edits);
    }
    start..annex.len()
}
