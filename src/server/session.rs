//! One client's conversation, apart from its socket: running its requests in batches, each under the locks it needs.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::admission::admit;
use super::affinity::Affinity;
use super::hold;
use crate::command::call::access::{self, STRANGER_BUFFER, Standing};
use crate::command::call::{Buffered, Call, Finish, Flow, Pending, Queue, Replies, State};
use crate::command::{self, Spec, flag};
use crate::error::Error;
use crate::node::Node;
use crate::node::clients::Client;
use crate::node::stats::ThreadStats;
use crate::replication::Stage;
use crate::resp::{Limits, Protocol, ProtocolError, Reply, Requests};
use crate::script::Interpreter;
use crate::store::{Gate, PREFETCH_WINDOW, Txn, Wanted};

/// The most requests that run under one hold of the gate, and one reading of the wall clock.
const BATCH: usize = 128;
/// How long a client waits before it tries the gate again.
const GATE_RETRY: Duration = Duration::from_millis(1);
/// How long a request that is held waits before it is looked at again.
const HOLD_RETRY: Duration = Duration::from_millis(10);
/// A batch ends after this long, as when each of its writes must first set a shard aside for a snapshot.
const SLICE: Duration = Duration::from_millis(1);
/// A batch ends once this much waits for the log.
const LOG_PAUSE: usize = 8 << 20;
/// So that the largest string can still be one of the elements of a reply.
const REPLY_SLACK: usize = 1 << 20;
/// More output than this is noted before the gate is let go, so that it is never taken for data.
const LARGE_OUTPUT: usize = 64 << 10;

pub struct Session {
    pub node: Arc<Node>,
    pub stats: Arc<ThreadStats>,
    pub requests: Requests,
    pub out: Reply,
    pub state: State,
    pub affinity: Affinity,
    config_version: u64,
    /// Where in the output the replies are whose writes the log does not have yet.
    unlogged: Vec<Range<usize>>,
    /// Whether CLIENT REPLY has silenced the command that is pending.
    is_pending_silent: bool,
}

/// Tells the node how much of its memory is this client's.
#[inline]
pub fn note_buffers(state: &State, requests: &Requests, out: &Reply) {
    let queued = state.queue.as_ref().map_or(0, Queue::bytes);
    state.client.buffers.store(requests.capacity() + queued + out.capacity(), Ordering::Relaxed);
}

#[inline]
fn needs_interpreter(spec: &Spec, queue: Option<&Queue>) -> bool {
    spec.has(flag::NEEDS_LUA) || (spec.has(flag::RUNS_QUEUE) && queue.is_some_and(Queue::needs_interpreter))
}

/// Starts loading the data for some requests from `first` on, and returns where those end.
fn prefetch(txn: &mut Txn, db: u8, requests: &Requests, first: usize) -> usize {
    let end = requests.len().min(first + PREFETCH_WINDOW);
    if end - first > 1 {
        let requests = (first..end).map(|index| requests.get(index));
        let wanted = requests.filter_map(|request| command::wanted(command::find(request.get(0)?)?, request));
        txn.prefetch(wanted.map(|(key, member)| Wanted { db, key, member }));
    }
    end
}

/// Takes back the reply that begins at `start`.
fn silence(out: &mut Reply, unlogged: &mut [Range<usize>], start: usize) {
    out.truncate(start);
    unlogged.last_mut().into_iter().for_each(|reply| reply.end = reply.end.min(start));
}

impl Session {
    pub fn new(node: Arc<Node>, client: Arc<Client>, stats: Arc<ThreadStats>, affinity: Affinity) -> Self {
        let (config_version, out) = (node.config_version(), Reply::new(Protocol::Resp2));
        let state = State::new(client, node.config());
        Self {
            node,
            stats,
            requests: Requests::new(),
            out,
            state,
            affinity,
            config_version,
            unlogged: Vec::new(),
            is_pending_silent: false,
        }
    }

    /// Runs the next batch of the requests that have arrived.
    pub fn run(&mut self, interpreter: Option<&mut Interpreter>) -> Flow {
        if self.config_version != self.node.config_version() {
            (self.config_version, self.state.config) = (self.node.config_version(), self.node.config());
            self.state.review_standing();
        }
        let (max_bulk, was_admitted) = (self.state.config.proto_max_bulk_len, self.state.is_admitted());
        let limits = if was_admitted { Limits { max_bulk, ..Limits::DEFAULT } } else { Limits::UNAUTHENTICATED };
        let scanned = self.requests.scan(limits, BATCH);
        let found = self.requests.len();
        let (done, flow) = if found > 0 { self.run_batch(interpreter) } else { (0, Flow::Done) };
        self.requests.consume(done);
        match (flow, scanned) {
            (Flow::Done, _) if done < found || found >= BATCH => Flow::More,
            // The limits that it broke no longer apply.
            (Flow::Done, Err(_)) if self.state.is_admitted() && !was_admitted => Flow::More,
            (Flow::Done, Err(ProtocolError::Http)) => {
                self.node.log_refusal(&self.state.client.address.to_string(), &ProtocolError::Http);
                Flow::Close
            }
            (Flow::Done, Err(fault)) => {
                let error = Error::err(fault);
                self.node.stats.count_error(&error);
                self.out.error(&error);
                Flow::Close
            }
            (flow, _) => flow,
        }
    }

    /// Returns how many requests it took.
    fn run_batch(&mut self, mut interpreter: Option<&mut Interpreter>) -> (usize, Flow) {
        let Self { node, stats, requests, out, state, affinity, unlogged, is_pending_silent, .. } = self;
        let (mut txn, mut clock) = (None::<Txn>, Instant::now());
        let (mut done, mut prefetched, mut flow, slice_end) = (0, 0, Flow::Done, clock + SLICE);
        let stage = node.stage();
        state.input_bytes = requests.buffered();
        while done < requests.len() && matches!(flow, Flow::Done) && out.len() < state.output_pause() {
            let (request, mut start) = (requests.get(done), out.len());
            let spec = command::lookup(request);
            if let (Some(txn), Ok(running)) = (&mut txn, node.running())
                && !running.storage.has_room(request.bytes())
            {
                // The last command's locks must not be held while this one waits for the disk.
                txn.commit();
            }
            if done > 0 && (clock > slice_end || node.store.pending_bytes() > LOG_PAUSE) {
                break;
            }
            out.set_limit(start + state.config.proto_max_bulk_len + REPLY_SLACK);
            let admitted = spec.clone().and_then(|spec| admit(state, node, spec, request, out).map(|()| spec));
            state.last_command = spec.as_ref().ok().map(|spec| spec.name);
            match (admitted, &mut state.queue) {
                (Ok(spec), Some(queue)) if !spec.has(flag::NEVER_QUEUED) => {
                    queue.push(spec, request, &state.config, out)
                }
                (Ok(spec), queue) if interpreter.is_none() && needs_interpreter(spec, queue.as_ref()) => {
                    flow = Flow::Script;
                    break;
                }
                (Ok(spec), _) => {
                    let gate = spec.gate();
                    if gate != txn.as_ref().map(Txn::gate) {
                        txn = None;
                        if let Some(gate) = gate {
                            txn = node.enter(gate);
                            if txn.is_none() {
                                flow = Flow::Wait(Pending::pause(GATE_RETRY));
                                break;
                            }
                        }
                    }
                    if let Some(txn) = txn.as_mut().filter(|_| stage < Stage::Serving)
                        && hold::must_wait(stage, &node.store, txn, state, spec, request)
                    {
                        flow = Flow::Wait(Pending::pause(HOLD_RETRY));
                        break;
                    }
                    if let Some(txn) = txn.as_mut().filter(|_| gate == Some(Gate::Shared) && done >= prefetched) {
                        prefetched = prefetch(txn, state.db, requests, done);
                    }
                    flow = Call {
                        node,
                        stats,
                        state,
                        out,
                        txn: txn.as_mut(),
                        clock: &mut clock,
                        is_nested: false,
                        interpreter: interpreter.as_deref_mut(),
                        script_began: None,
                    }
                    .run(spec, request);
                    if out.len() > LARGE_OUTPUT {
                        note_buffers(state, requests, out);
                    }
                    if state.replies != Replies::On && spec.has(flag::PUSHES) {
                        // Confirmations are pushes, which CLIENT REPLY does not silence.
                        start = out.len();
                    }
                    if let Some(open) = &mut txn {
                        if let Some(time) = open.commit_and_hold() {
                            state.last_write = time;
                            unlogged.push(start..out.len());
                        }
                        state.outbox.send(node);
                        if node.events.blocking.has_ready() {
                            open.commit();
                            if node.check_writable().is_ok() {
                                node.events.blocking.serve(open);
                            }
                        }
                    }
                    txn.take_if(|txn| txn.is_exclusive());
                    if interpreter.is_some() && txn.is_none() && node.scripts.take_turned_away() {
                        // Otherwise a run of long scripts would keep those clients out for good.
                        std::thread::sleep(3 * GATE_RETRY);
                    }
                }
                (Err(_), _) if state.standing == Standing::Outsider => {
                    access::deny(node, out);
                    flow = Flow::Close;
                }
                (Err(error), _) => {
                    let error = state.abort_transaction(node, spec.as_ref().ok().copied(), error);
                    spec.iter().for_each(|spec| stats.commands[spec.index].rejected.add(1));
                    node.stats.count_error(&error);
                    out.error(&error);
                }
            }
            if state.replies != Replies::On {
                silence(out, unlogged, start);
                *is_pending_silent = matches!(flow, Flow::Wait(_));
                if let Replies::Skip(count) = state.replies {
                    state.replies = if count > 1 { Replies::Skip(count - 1) } else { Replies::On };
                }
            }
            done += 1;
        }
        affinity.note(txn.and_then(|txn| txn.waited_for()).filter(|_| !unlogged.is_empty()), clock);
        state.share(clock, Some(Buffered { input: requests.buffered(), output: out.len() }));
        (done, flow)
    }

    /// Ends the command that was pending.
    pub fn finish(&mut self, finish: Finish) {
        let start = self.out.len();
        match finish(&mut self.out) {
            Ok(Some(time)) => {
                self.state.last_write = time;
                self.unlogged.push(start..self.out.len());
            }
            Ok(None) => {}
            Err(error) => {
                self.node.stats.count_error(&error);
                self.out.error(&error);
            }
        }
        if std::mem::take(&mut self.is_pending_silent) {
            silence(&mut self.out, &mut self.unlogged, start);
        }
        self.state.share(Instant::now(), None);
    }

    pub fn has_unlogged_writes(&self) -> bool {
        !self.unlogged.is_empty()
    }

    /// Writes the log, so that the output may be sent. If that fails, no write is acknowledged.
    pub fn log_writes(&mut self) {
        if (self.has_unlogged_writes() || !self.out.is_empty())
            && let Err(error) = self.node.flush()
        {
            let (replies, mut copied) = (self.out.as_bytes().to_vec(), 0);
            self.out.truncate(0);
            for reply in self.unlogged.iter().filter(|reply| !reply.is_empty()) {
                self.out.raw(&replies[copied..reply.start]);
                self.out.error(&error);
                copied = reply.end;
            }
            self.out.raw(&replies[copied..]);
        }
        self.unlogged.clear();
    }

    pub fn is_input_within_limit(&self) -> bool {
        let limit =
            if self.state.is_admitted() { self.state.config.client_query_buffer_limit } else { STRANGER_BUFFER };
        let (client, is_within) = (&self.state.client, self.requests.footprint() <= limit);
        if !is_within {
            tracing::warn!(
                "closing client {} at {}: its input is past client-query-buffer-limit, or 1 MB before its password",
                client.id,
                client.address
            );
        }
        is_within
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.state.leave(&self.node);
        self.node.clients.remove(self.state.client.id);
    }
}
