//! One client's conversation, apart from its socket: finding its requests, and running them in batches.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::affinity::Affinity;
use super::batch::{Again, Ahead, Batch, Step, Waiting};
use crate::command::call::access::STRANGER_BUFFER;
use crate::command::call::{Buffered, Finish, Flow, Pending, Replies, State};
use crate::error::Error;
use crate::node::Node;
use crate::node::clients::Client;
use crate::node::stats::ThreadStats;
use crate::resp::{Limits, Protocol, ProtocolError, Reply, Requests};
use crate::time::Tick;

/// The most requests that run under one hold of the gate, and one reading of the wall clock.
const BATCH: usize = 128;
/// A batch ends after this long, as when each of its writes must first set a shard aside for a snapshot.
const SLICE: Duration = Duration::from_millis(1);
/// A batch ends once this much waits for the log.
const LOG_PAUSE: usize = 8 << 20;
/// After a batch that took so long, its client lets those go first who gave up on its locks.
const LONG_BATCH: Duration = Duration::from_millis(20);
const YIELD: Duration = Duration::from_millis(3);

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
    /// What was wrong with the input after the requests of the batch.
    fault: Option<ProtocolError>,
    /// Of the next request, if that has been set back.
    retry: Option<Again>,
    waiting: Option<Waiting>,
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
            fault: None,
            retry: None,
            waiting: None,
        }
    }

    /// Finds the next batch of the requests that have arrived. If there is none to [run](Self::run), it says what follows.
    pub fn scan(&mut self) -> Option<Flow> {
        if self.config_version != self.node.config_version() {
            (self.config_version, self.state.config) = (self.node.config_version(), self.node.config());
            self.state.review_standing();
        }
        let max_bulk = self.state.config.proto_max_bulk_len;
        let limits =
            if self.state.is_admitted() { Limits { max_bulk, ..Limits::DEFAULT } } else { Limits::UNAUTHENTICATED };
        self.fault = self.requests.scan(limits, BATCH).err();
        self.requests.is_empty().then(|| {
            self.requests.consume(0);
            self.report_fault()
        })
    }

    pub fn run(&mut self) -> Flow {
        let (found, was_admitted) = (self.requests.len(), self.state.is_admitted());
        let (done, flow) = self.run_batch();
        self.requests.consume(done);
        match flow {
            Flow::Done if done < found || found >= BATCH => Flow::More,
            // The limits that it broke no longer apply.
            Flow::Done if self.fault.is_some() && self.state.is_admitted() && !was_admitted => Flow::More,
            Flow::Done => self.report_fault(),
            flow => flow,
        }
    }

    fn report_fault(&mut self) -> Flow {
        match self.fault.take() {
            None => return Flow::Done,
            Some(fault @ ProtocolError::Http) => self.node.log_refusal(&self.state.client.address.to_string(), &fault),
            Some(fault) => {
                let error = Error::err(fault);
                self.node.stats.count_error(&error);
                self.out.error(&error);
            }
        }
        Flow::Close
    }

    /// Returns how many requests it took.
    fn run_batch(&mut self) -> (usize, Flow) {
        let Self { node, stats, requests, out, state, affinity, unlogged, is_pending_silent, retry, waiting, .. } =
            self;
        let began = Tick::now();
        let mut batch = Batch {
            node,
            stats,
            requests,
            out,
            state,
            unlogged,
            retry,
            waiting,
            txn: None,
            clock: began,
            ahead: Ahead::default(),
            stage: node.stage(),
            waited_for: None,
        };
        let (mut done, mut flow) = (0, Flow::Done);
        batch.state.input_bytes = requests.buffered();
        while done < requests.len() && matches!(flow, Flow::Done) && batch.out.len() < batch.state.output_pause() {
            if done > 0 && (batch.clock > began + SLICE || node.store.pending_bytes() > LOG_PAUSE) {
                break;
            }
            let mut start = batch.out.len();
            flow = match batch.take(done, &mut start) {
                Step::Taken(flow) => flow,
                Step::Left(pause) => {
                    flow = if pause.is_zero() { Flow::More } else { Flow::Wait(Pending::pause(pause)) };
                    break;
                }
                Step::Waits(pending) => {
                    flow = Flow::Wait(pending);
                    break;
                }
            };
            if let Some(waiting) = batch.waiting {
                waiting.requests -= 1;
                // After a blocking command, the others have not waited for a baton.
                batch.waiting.take_if(|waiting| waiting.requests == 0 || !matches!(flow, Flow::Done));
            }
            let state = &mut *batch.state;
            if state.replies != Replies::On {
                silence(batch.out, batch.unlogged, start);
                *is_pending_silent = matches!(flow, Flow::Wait(_));
                if let Replies::Skip(count) = state.replies {
                    state.replies = if count > 1 { Replies::Skip(count - 1) } else { Replies::On };
                }
            }
            done += 1;
        }
        batch.leave();
        let (clock, waited_for) = (batch.clock, batch.waited_for);
        drop(batch);
        if clock > began + LONG_BATCH && matches!(flow, Flow::Done) && node.store.take_turned_away() {
            // Otherwise a run of long scripts would keep those who gave up out for good.
            std::thread::sleep(YIELD);
        }
        let now = Instant::now();
        affinity.note(waited_for.filter(|_| !unlogged.is_empty()), now);
        state.share(now, Some(Buffered { input: requests.buffered(), output: out.len() }));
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

    /// Lets go of the batons that the next request has, while that cannot run.
    pub fn let_go(&mut self) {
        self.retry.iter_mut().for_each(Again::let_go);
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
        // It may hold copies of large keys, which take long to free.
        self.let_go();
        if let Some(retry) = self.retry.take() {
            tokio::task::spawn_blocking(|| drop(retry));
        }
        self.state.leave(&self.node);
        self.node.clients.remove(self.state.client.id);
    }
}
