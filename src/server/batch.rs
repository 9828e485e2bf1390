//! Running some of one client's requests in a row, each under the locks that it needs.
//!
//! No request waits long for a lock here. One that would is left for later, and so is one whose attempt is set back.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::admission::admit;
use super::hold;
use crate::command::call::access::{self, Standing};
use crate::command::call::{Call, Flow, Pending, Queue, Replies, State};
use crate::command::{self, Conflict, Spec, flag};
use crate::error::Error;
use crate::node::events::tracking;
use crate::node::stats::ThreadStats;
use crate::node::{self, Node};
use crate::replication::Stage;
use crate::resp::{Reply, Request, Requests};
use crate::store::{Eviction, Gate, PREFETCH_WINDOW, Policy, Retry, Txn, Wanted};
use crate::time::Tick;

/// How long a client waits before it tries the gate again.
const GATE_RETRY: Duration = Duration::from_millis(1);
/// How long a request that is held waits before it is looked at again.
const HOLD_RETRY: Duration = Duration::from_millis(10);
/// So that the largest string can still be one of the elements of a reply.
const REPLY_SLACK: usize = 1 << 20;
/// More output than this is noted before the gate is let go, so that it is never taken for data.
const LARGE_OUTPUT: usize = 64 << 10;

pub struct Batch<'a> {
    pub node: &'a Arc<Node>,
    pub stats: &'a ThreadStats,
    pub requests: &'a Requests,
    pub out: &'a mut Reply,
    pub state: &'a mut State,
    /// Where in the output the replies are whose writes the log does not have yet.
    pub unlogged: &'a mut Vec<Range<usize>>,
    pub retry: &'a mut Option<Again>,
    pub waiting: &'a mut Option<Waiting>,
    pub txn: Option<Txn<'a>>,
    /// When the last command ended.
    pub clock: Tick,
    pub ahead: Ahead,
    pub stage: Stage,
    /// The number of the last shard that a command had to wait for.
    pub waited_for: Option<usize>,
}

/// What a request that has been set back keeps for its next attempt.
pub struct Again {
    retry: Box<Retry>,
    /// When its first attempt began, unless it has only waited so far.
    began: Option<Tick>,
}

impl Again {
    /// Gives up its batons, while its connection cannot go on.
    pub fn let_go(&mut self) {
        self.retry.wish.let_go();
    }
}

/// Since when some requests have waited for a baton. Those behind the first have waited as long as that.
pub struct Waiting {
    since: Instant,
    /// How many of the next requests were there by then.
    pub requests: usize,
}

pub enum Step {
    Taken(Flow),
    /// It is to be tried again after so long.
    Left(Duration),
    /// It is to be tried again after this.
    Waits(Pending),
}

/// Tells the node how much of its memory is this client's.
#[inline]
pub fn note_buffers(state: &State, requests: &Requests, out: &Reply) {
    let queued = state.queue.as_ref().map_or(0, Queue::bytes);
    state.client.buffers.store(requests.capacity() + queued + out.capacity(), Ordering::Relaxed);
}

/// The rows of the next requests, whose data is being loaded.
#[derive(Default)]
pub struct Ahead {
    first: usize,
    end: usize,
    specs: [Option<&'static Spec>; PREFETCH_WINDOW],
}

impl Ahead {
    /// Starts loading the data for some requests from `first` on.
    fn look(&mut self, txn: &mut Txn, db: u8, requests: &Requests, first: usize) {
        let end = requests.len().min(first + PREFETCH_WINDOW);
        if end - first > 1 {
            (self.first, self.end) = (first, end);
            let mut rooms = [[0; 4]; PREFETCH_WINDOW];
            let wanted = (first..end).zip(&mut self.specs).zip(&mut rooms).filter_map(|((index, spec), room)| {
                let request = requests.get(index);
                *spec = request.get(0).and_then(command::find).filter(|spec| spec.subcommands().is_empty());
                command::wanted((*spec)?, request, room)
            });
            txn.prefetch(wanted.map(|(key, member)| Wanted { db, key, member }));
        }
    }

    #[inline]
    fn spec(&self, index: usize) -> Option<&'static Spec> {
        (self.first..self.end).contains(&index).then(|| self.specs[index - self.first])?
    }
}

impl Batch<'_> {
    /// Takes the request at `index`. `start` is where its reply begins, or the part of that which can be silenced.
    #[inline]
    pub fn take(&mut self, index: usize, start: &mut usize) -> Step {
        let (node, request) = (self.node, self.requests.get(index));
        let spec = self.ahead.spec(index).map_or_else(|| command::lookup(request), Ok);
        if let (Some(txn), Ok(running)) = (&mut self.txn, node.running())
            && !running.storage.has_room(request.bytes())
        {
            // The last command's locks must not be held while this one waits for the disk.
            txn.commit();
        }
        self.out.set_limit(*start + self.state.config.proto_max_bulk_len + REPLY_SLACK);
        self.state.last_command = spec.as_ref().ok().map(|spec| spec.name);
        let spec = match spec {
            Ok(spec) => spec,
            Err(error) => return self.refuse(None, error),
        };
        if node.clients.pause.may_be_on() && self.is_paused(spec) {
            self.retry.iter_mut().for_each(Again::let_go);
            return Step::Left(HOLD_RETRY);
        }
        if let Some(policy) = self.state.config.maxmemory_policy
            && let Some(pause) = self.make_room(spec, policy)
        {
            return Step::Left(pause);
        }
        if let Err(error) = admit(self.state, node, spec, request, self.out) {
            return self.refuse(Some(spec), error);
        }
        if let Some(again) = self.retry.take_if(|again| !again.retry.is_due()) {
            return self.prepare_again(spec, index, again);
        }
        match &mut self.state.queue {
            Some(queue) if !spec.has(flag::NEVER_QUEUED) => {
                queue.push(spec, request, &self.state.config, self.out);
                Step::Taken(Flow::Done)
            }
            _ => self.enter(spec, request).map_or_else(|| self.run(spec, request, index, start), Step::Left),
        }
    }

    /// Whether the command, or one that it runs from the queue, passes `test`.
    fn runs_any(&self, spec: &Spec, test: impl Fn(&Spec) -> bool) -> bool {
        let queue = self.state.queue.as_ref().filter(|_| spec.has(flag::RUNS_QUEUE));
        test(spec) || queue.is_some_and(|queue| queue.commands().any(|(spec, _)| test(spec)))
    }

    /// A peer must still be able to link.
    #[cold]
    fn is_paused(&self, spec: &Spec) -> bool {
        let is_write = self.runs_any(spec, |spec| spec.may_write() || spec.conflict == Conflict::Broadcast);
        !spec.has(flag::FOR_OUTSIDERS) && self.node.clients.pause.holds_up(is_write)
    }

    /// Evicts keys if the command may need room. If it must wait for more to go, this says how long.
    fn make_room(&mut self, spec: &Spec, policy: Policy) -> Option<Duration> {
        let (node, limit) = (self.node, self.state.config.maxmemory);
        self.state.has_failed_to_evict = false;
        let may_grow = |spec: &Spec| spec.has(flag::DENYOOM) || (spec.may_write() && spec.has(flag::RUNS_SCRIPT));
        let is_needed = limit > 0
            && (node.evictor.is_asked()
                || (self.runs_any(spec, may_grow) && node.has_more_than(limit, &self.state.client)));
        if !is_needed || !self.state.is_admitted() || node.is_loading() || node.is_forgotten() {
            return None;
        }
        self.leave();
        let (evicted, outcome) =
            (node.store.evicted_keys(), node.evict_for(&self.state.client, &self.state.config, policy));
        self.clock = Tick::now();
        self.state.has_failed_to_evict = outcome == Eviction::NoCandidate;
        // While a script holds the keys, the command must get as far as BUSY or SCRIPT KILL.
        let must_wait = outcome == Eviction::Later && !node.scripts.is_busy(self.state.config.busy_reply_threshold);
        must_wait.then(|| if node.store.evicted_keys() == evicted { GATE_RETRY } else { Duration::ZERO })
    }

    #[cold]
    fn refuse(&mut self, spec: Option<&Spec>, error: Error) -> Step {
        *self.retry = None;
        if self.state.standing == Standing::Outsider {
            access::deny(self.node, self.out);
            return Step::Taken(Flow::Close);
        }
        let error = self.state.abort_transaction(self.node, spec, error);
        spec.inspect(|spec| self.stats.commands[spec.index].rejected.add(1));
        self.node.stats.count_error(&error);
        self.out.error(&error);
        Step::Taken(Flow::Done)
    }

    /// Passes the gate as the command needs. If it must wait, this says how long.
    #[inline]
    fn enter(&mut self, spec: &'static Spec, request: Request) -> Option<Duration> {
        let queue = self.state.queue.as_ref().filter(|_| spec.has(flag::RUNS_QUEUE));
        let needs_all =
            queue.is_some_and(Queue::needs_all) || self.retry.as_ref().is_some_and(|again| again.retry.needs_all());
        let runs_script = spec.has(flag::RUNS_SCRIPT) || queue.is_some_and(|queue| queue.has(flag::RUNS_SCRIPT));
        let scripts = &self.node.scripts;
        if (runs_script && scripts.is_crowded())
            || ((needs_all || spec.has(flag::WALKS | flag::EXCLUSIVE)) && scripts.has_long())
        {
            self.node.store.note_turned_away();
            return Some(GATE_RETRY);
        }
        match (if needs_all { Some(Gate::Exclusive) } else { spec.gate() }, &mut self.txn) {
            (Some(gate), Some(txn)) if gate == txn.gate() => {}
            // MULTI is too quick to give up the gate for.
            (None, Some(txn)) if spec.has(flag::FAST) => _ = txn.commit(),
            (gate, _) => {
                self.leave();
                self.txn = self.node.enter(gate?);
            }
        }
        let Some(txn) = &mut self.txn else { return Some(GATE_RETRY) };
        let is_held = self.stage < Stage::Serving
            && hold::must_wait(self.stage, &self.node.store, txn, self.state, spec, request);
        is_held.then_some(HOLD_RETRY)
    }

    /// Lets go of the store.
    #[inline]
    pub fn leave(&mut self) {
        if let Some(txn) = &self.txn {
            self.waited_for = txn.waited_for().or(self.waited_for);
            self.txn = None;
        }
    }

    #[inline]
    fn run(&mut self, spec: &'static Spec, request: Request, index: usize, start: &mut usize) -> Step {
        let Self { node, stats, requests, out, state, txn, clock, .. } = self;
        let (db, mut began) = (state.db, None);
        if let Some(txn) = txn {
            if index >= self.ahead.end && !txn.is_exclusive() {
                self.ahead.look(txn, db, requests, index);
            }
            began = self.retry.as_ref().and_then(|again| again.began);
            txn.attempt(self.retry.take().map(|again| again.retry));
        }
        let skips_own_writes = state.caching.as_ref().is_some_and(|caching| caching.skips_own_writes);
        let writer = skips_own_writes.then(|| tracking::Writer::new(Some(state.client.id)));
        let attempted = began.unwrap_or(*clock);
        *clock = attempted;
        let flow = Call { node, stats, state, out, txn: txn.as_mut(), clock, is_nested: false, script_began: None }
            .run(spec, request);
        if let Some(retry) = txn.as_mut().and_then(Txn::take_retry) {
            drop(writer);
            out.truncate(*start);
            state.db = db;
            let began = if retry.was_locked() || retry.wish.is_waiting() { began } else { Some(attempted) };
            return self.prepare_again(spec, index, Again { retry, began });
        }
        if out.len() > LARGE_OUTPUT {
            note_buffers(state, requests, out);
        }
        if state.replies != Replies::On && spec.has(flag::PUSHES) {
            // Confirmations are pushes, which CLIENT REPLY does not silence.
            *start = out.len();
        }
        if let Some(time) = txn.as_mut().and_then(Txn::commit_and_hold) {
            state.last_write = time;
            self.unlogged.push(*start..out.len());
        }
        drop(writer);
        if let Some(caching) =
            state.caching.as_mut().filter(|_| state.queue.is_none() && !spec.name.starts_with("client|"))
        {
            caching.has_opted = false;
        }
        state.outbox.send(node);
        if let Some(txn) = txn {
            if node.events.blocking.has_ready() {
                txn.commit();
                if node.check_writable().is_ok() {
                    node.events.blocking.serve(txn);
                }
            }
            if txn.is_exclusive() || txn.has_trash() {
                self.leave();
            }
        }
        Step::Taken(flow)
    }

    /// Does the work that an attempt has put off.
    #[cold]
    fn prepare_again(&mut self, spec: &Spec, index: usize, mut again: Again) -> Step {
        self.leave();
        self.state.outbox.discard(self.stats);
        if again.retry.wish.is_waiting() {
            return self.await_batons(spec, index, again);
        }
        let worked = self.node.store.work(&mut again.retry, &|| self.node.now());
        self.clock = Tick::now();
        match worked {
            Ok(pause) => {
                *self.retry = Some(again);
                Step::Left(pause)
            }
            Err(reason) => self.refuse(Some(spec), node::refused(&reason)),
        }
    }

    fn await_batons(&mut self, spec: &Spec, index: usize, mut again: Again) -> Step {
        let (mut news, now) = (self.node.batons.news(), self.node.now());
        if again.retry.wish.advance(now) {
            (*self.retry, *self.waiting) = (Some(again), None);
            return Step::Left(Duration::ZERO);
        }
        let waiting =
            self.waiting.get_or_insert(Waiting { since: Instant::now(), requests: self.requests.len() - index });
        let left = self.state.config.exclusive_timeout.saturating_sub(waiting.since.elapsed());
        if left.is_zero() {
            let pattern = again.retry.wish.time_out(now).unwrap_or_default();
            return self.refuse(Some(spec), self.node.baton_is_late(&pattern));
        }
        *self.retry = Some(again);
        let woken = async move { Ok(tokio::time::timeout(left, news.changed()).await) };
        Step::Waits(Pending { ends_with_client: true, ..Pending::work(woken, |_, _| {}) })
    }
}
