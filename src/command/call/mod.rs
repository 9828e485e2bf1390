//! Running one command: its handler, and the statistics, slow log and monitors that go with it.

pub mod access;
mod blocked;
pub mod caching;
mod flow;
mod outbox;
mod queue;
mod state;

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

pub use blocked::Blocked;
pub use flow::{Finish, Flow, Pending, Visitor};
pub use queue::Queue;
pub use state::{Buffered, Replies, State, Watched};

use self::blocked::WaitingPop;
use super::keys::{Find, KeySpec};
use super::{Args, Handler, Spec, Wait, flag};
use crate::error::{Error, Result};
use crate::node::Node;
use crate::node::blocking::Awaited;
use crate::node::stats::ThreadStats;
use crate::resp::{Reply, Request};
use crate::store::Txn;
use crate::time::{self, Tick};

/// All that a command can reach.
pub struct Call<'a, 's> {
    pub node: &'a Arc<Node>,
    pub stats: &'a ThreadStats,
    pub state: &'a mut State,
    pub out: &'a mut Reply,
    /// There for the commands that need the gate, and for every command inside EXEC or a script.
    pub txn: Option<&'a mut Txn<'s>>,
    /// When the previous command ended, which is when this one begins.
    pub clock: &'a mut Tick,
    /// Whether this is inside EXEC or a script, where nothing may wait.
    pub is_nested: bool,
    /// Inside a script, the node's time at its start.
    pub script_began: Option<Duration>,
}

impl<'s> Call<'_, 's> {
    pub fn txn(&mut self) -> Result<&mut Txn<'s>> {
        self.txn.as_deref_mut().ok_or_else(no_data)
    }

    #[inline]
    pub fn is_set_back(&self) -> bool {
        self.txn.as_ref().is_some_and(|txn| txn.is_set_back())
    }

    /// For what cannot be undone, inside EXEC or a script. Returns false if the attempt is set back instead.
    pub fn make_final(&mut self) -> bool {
        let is_final = self.txn.as_mut().is_none_or(|txn| txn.need_all() && txn.make_final());
        if is_final {
            self.state.outbox.deliver(self.node);
        }
        is_final
    }

    /// Runs an admitted command, and replies or says what the reply waits for. The caller commits, unless the attempt
    /// is set back.
    #[inline]
    pub fn run(&mut self, spec: &'static Spec, request: Request) -> Flow {
        let (began, db) = (*self.clock, self.state.db);
        if self.is_nested
            && spec.has(flag::EXCLUSIVE | flag::WALKS)
            && self.txn.as_mut().is_some_and(|txn| !txn.need_all())
        {
            return Flow::Done;
        }
        let mut is_monitored = self.node.clients.has_monitors() && !spec.has(flag::ADMIN);
        if is_monitored && spec.has(flag::RUNS_SCRIPT) {
            // A script is shown before its commands.
            self.tell_monitors(db, spec, request);
            is_monitored = false;
        }
        if let Some(txn) = &mut self.txn {
            txn.count_uses(!spec.has(flag::PEEKS) && (!self.state.switches.no_touch || spec.has(flag::TOUCHES)));
        }
        let result = match (spec.handler, &mut self.txn) {
            (Handler::Data(_) | Handler::Blocking(_), Some(txn)) => {
                match super::run(spec, request, db, txn, self.out) {
                    Ok(Some(wait)) => Ok(self.block(spec, request, wait)),
                    Ok(None) => {
                        self.count_lookups(spec, request);
                        Ok(Flow::Done)
                    }
                    Err(error) => Err(error),
                }
            }
            (Handler::Data(_) | Handler::Blocking(_), None) => Err(no_data()),
            (Handler::Server(handler), _) => handler(self, &mut Args::new(spec, request)),
        };
        if self.is_nested {
            if self.is_set_back() {
                return Flow::Done;
            }
            self.state.outbox.note_counted(spec);
        } else if self.txn.as_mut().is_some_and(|txn| !txn.stands()) {
            return Flow::Done;
        }
        // A transaction ends with its last command.
        if *self.clock == began || !spec.has(flag::RUNS_QUEUE) {
            *self.clock = Tick::now();
        }
        let (took, stats) = (self.clock.duration_since(began), &self.stats.commands[spec.index]);
        stats.calls.add(1);
        let nanos = took.as_secs() * 1_000_000_000 + u64::from(took.subsec_nanos());
        stats.nanos.add_loosely(nanos);
        stats.latency.record(nanos);
        if self.state.config.slowlog_log_slower_than.is_some_and(|limit| took >= limit) && !spec.has(flag::RUNS_QUEUE) {
            let words = spec.secrets.redact(request);
            self.node.slowlog.record(words.into_iter(), took, &self.state.client, self.state.config.slowlog_max_len);
        }
        if is_monitored {
            self.tell_monitors(db, spec, request);
        }
        result.unwrap_or_else(|error| {
            stats.failed.add(1);
            self.node.stats.count_error(&error);
            self.out.error(&error);
            Flow::Done
        })
    }

    /// Counts the keys that a reading command found and missed, and tracks them if asked. They are still locked.
    #[inline]
    fn count_lookups(&self, spec: &Spec, request: Request) {
        let Some(txn) = self.txn.as_deref().filter(|txn| spec.has(flag::READONLY) && !txn.is_set_back()) else {
            return;
        };
        if self.state.caching.as_ref().is_some_and(|caching| caching.tracks_reads()) {
            spec.keys(request).for_each(|key| self.node.events.tracking.note_read(key, self.state.client.id));
        }
        let count = if let [KeySpec { find: Find::At(_), .. }] = spec.key_specs {
            1
        } else {
            spec.keys(request).count() as u64
        };
        let mut misses = 0;
        if txn.has_missed() {
            for key in spec.keys(request).filter(|key| count == 1 || txn.kind(key).is_none()) {
                self.node.events.notify_miss(txn.db(), key);
                misses += 1;
            }
            self.stats.misses.add(misses);
        }
        self.stats.hits.add(count - misses);
    }

    #[cold]
    fn block(&mut self, spec: &'static Spec, request: Request, mut wait: Wait) -> Flow {
        let Some(txn) = self.txn.as_deref_mut().filter(|_| !self.is_nested) else {
            if let Awaited::First(_) = wait.awaited {
                self.out.null()
            } else {
                self.out.null_array()
            }
            return Flow::Done;
        };
        let pop =
            WaitingPop { spec, request: wait.instead.take().map_or_else(|| request.to_owned(), |instead| *instead) };
        Flow::Wait(pop.queue(self.node, &self.state.client, txn, &wait))
    }

    #[cold]
    fn tell_monitors(&mut self, db: u8, spec: &Spec, request: Request) {
        let now = time::since_epoch();
        let from = if self.script_began.is_some() { "lua".into() } else { self.state.client.address.to_string() };
        let mut line = format!("{}.{:06} [{db} {from}]", now.as_secs(), now.subsec_micros());
        for word in spec.secrets.redact(request) {
            line.push_str(" \"");
            for &byte in word {
                let _ = match byte {
                    7 => write!(line, "\\a"),
                    8 => write!(line, "\\b"),
                    b'\'' => write!(line, "'"),
                    _ => write!(line, "{}", byte.escape_ascii()),
                };
            }
            line.push('"');
        }
        self.state.outbox.add_line(line);
    }
}

#[cold]
fn no_data() -> Error {
    Error::err("the command cannot reach the data here")
}
