//! What a connection remembers from one command to the next.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::access::{STRANGER_BUFFER, Standing};
use super::caching::Caching;
use super::outbox::Outbox;
use super::queue::Queue;
use crate::command::{Spec, flag};
use crate::config::Config;
use crate::crdt::Time;
use crate::error::{Error, Result};
use crate::node::clients::{Client, Switches};
use crate::node::pubsub::Topic;
use crate::node::{Node, memory};
use crate::time;

/// Requests wait while this much output is unsent. They are still read, since many clients write a whole pipeline
/// before they read anything.
const OUTPUT_PAUSE: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// Off for so many more commands.
    Skip(u8),
}

pub struct Watched {
    pub db: u8,
    pub key: Vec<u8>,
    /// A key that expires changes without a write, so EXEC looks at it again.
    pub existed: bool,
    /// The number of state merges so far. One may hide writes that undid each other.
    pub merges: u64,
}

/// The bytes in a connection's buffers.
pub struct Buffered {
    pub input: usize,
    pub output: usize,
}

/// What commands read and change of their connection.
pub struct State {
    pub client: Arc<Client>,
    pub config: Arc<Config>,
    pub standing: Standing,
    /// Whether it came over TLS, with a certificate that was verified.
    pub has_certificate: bool,
    /// The nonce that a node's proof must answer.
    pub challenge: Option<String>,
    pub db: u8,
    pub queue: Option<Queue>,
    /// Room for the next one.
    pub spare_queue: Queue,
    pub watched: Vec<Watched>,
    /// By [`Topic`].
    pub subscriptions: [BTreeSet<Vec<u8>>; 3],
    pub outbox: Outbox,
    pub is_monitor: bool,
    pub caching: Option<Box<Caching>>,
    pub switches: Switches,
    /// Whether eviction has failed to make room for its present request.
    pub has_failed_to_evict: bool,
    pub replies: Replies,
    /// The time of this client's last write, for WAIT.
    pub last_write: Time,
    pub last_command: Option<&'static str>,
    /// The input that had arrived when the batch began.
    pub input_bytes: usize,
}

impl State {
    pub fn new(client: Arc<Client>, config: Arc<Config>) -> Self {
        let mut state = Self {
            client,
            config,
            standing: Standing::NeedsPassword,
            has_certificate: false,
            challenge: None,
            db: 0,
            queue: None,
            spare_queue: Queue::default(),
            watched: Vec::new(),
            subscriptions: Default::default(),
            outbox: Outbox::default(),
            is_monitor: false,
            caching: None,
            switches: Switches::default(),
            has_failed_to_evict: false,
            replies: Replies::On,
            last_write: Time::ZERO,
            last_command: None,
            input_bytes: 0,
        };
        state.set_standing(Standing::of(&state.client, &state.config));
        state
    }

    #[inline]
    pub fn is_subscriber(&self) -> bool {
        self.subscriptions.iter().any(|names| !names.is_empty())
    }

    /// Takes the client out of everything that other clients can reach it through.
    pub fn leave(&mut self, node: &Node) {
        self.unwatch(node);
        self.stop_tracking(node);
        for topic in [Topic::Channel, Topic::Pattern, Topic::ShardChannel] {
            let names = std::mem::take(&mut self.subscriptions[topic as usize]);
            names.iter().for_each(|name| node.events.pubsub.unsubscribe(topic, name, &self.client));
        }
        if std::mem::take(&mut self.is_monitor) {
            node.clients.remove_monitor(&self.client);
        }
    }

    pub fn stop_tracking(&mut self, node: &Node) {
        if self.caching.take().is_some() {
            node.events.tracking.dismiss(self.client.id);
        }
    }

    /// As CLIENT GETREDIR gives it.
    pub fn redirect_id(&self) -> i64 {
        self.caching.as_ref().map_or(-1, |caching| caching.tracker.redirect_id() as i64)
    }

    /// Updates what CLIENT LIST shows.
    pub fn share(&self, now: Instant, buffered: Option<Buffered>) {
        let details = &mut *self.client.details.lock();
        details.db = self.db;
        details.last_command = self.last_command;
        details.is_monitor = self.is_monitor;
        details.switches = self.switches;
        details.redirect = self.caching.as_ref().map(|caching| caching.tracker.redirect_id());
        details.subscriptions = self.subscriptions.each_ref().map(BTreeSet::len);
        details.queued = self.queue.as_ref().map(Queue::len);
        details.active_ms = time::steady_ms_at(now);
        if let Some(Buffered { input, output }) = buffered {
            details.input_bytes = input;
            details.output_bytes = output;
        }
    }

    /// How much unsent output makes its requests wait. A client that has a limit is let run into that.
    #[inline]
    pub fn output_pause(&self) -> usize {
        let limit = self.config.client_output_buffer_limit.normal();
        if self.is_admitted() {
            OUTPUT_PAUSE.max(limit.hard.max(limit.soft).saturating_mul(2))
        } else {
            STRANGER_BUFFER / 16
        }
    }

    #[inline]
    pub fn lacks_memory(&self) -> bool {
        match self.config.maxmemory_policy {
            Some(_) => self.has_failed_to_evict,
            None => memory::is_over(self.config.maxmemory),
        }
    }

    /// Fails if the command adds data, and there is no room for more.
    #[inline]
    pub fn check_memory(&self, node: &Node, spec: &Spec) -> Result<()> {
        if spec.has(flag::DENYOOM) && self.lacks_memory() { Err(node.out_of_memory()) } else { Ok(()) }
    }
}

/// Access.
impl State {
    #[inline]
    pub fn is_admitted(&self) -> bool {
        self.standing == Standing::Admitted
    }

    /// Whoever is not admitted has `handshake-timeout` to become so.
    pub fn set_standing(&mut self, standing: Standing) {
        self.standing = standing;
        self.client.set_deadline((!self.is_admitted()).then_some(self.config.handshake_timeout));
    }

    /// Judges a connection anew that is not admitted, since the settings have changed.
    pub fn review_standing(&mut self) {
        let standing = Standing::of(&self.client, &self.config);
        if !self.is_admitted() && standing != self.standing {
            self.set_standing(standing);
        }
    }

    /// There is one user. Without `requirepass` it takes any password.
    pub fn authenticate(&mut self, user: &[u8], password: &[u8]) -> Result<()> {
        if !(self.config.requirepass.as_ref().is_none_or(|secret| secret.matches(password)) && user == b"default") {
            return Err(Error::coded("WRONGPASS invalid username-password pair or user is disabled."));
        }
        self.set_standing(Standing::Admitted);
        Ok(())
    }
}

/// Transactions.
impl State {
    pub fn unwatch(&mut self, node: &Node) {
        for Watched { db, key, .. } in std::mem::take(&mut self.watched) {
            node.events.watches.remove(db, &key, self.client.id);
        }
        self.client.is_dirty.store(false, Ordering::Relaxed);
    }

    /// Notes that a command was refused before it ran, and returns the error to reply with.
    pub fn abort_transaction(&mut self, node: &Node, spec: Option<&Spec>, error: Error) -> Error {
        if spec.is_some_and(|spec| spec.has(flag::RUNS_QUEUE)) {
            self.queue = None;
            self.unwatch(node);
            let reason = error.to_string();
            // Clients know that code, and try again.
            if reason.starts_with("TRYAGAIN") {
                return error;
            }
            return Error::coded(format!(
                "EXECABORT Transaction discarded because of: {}",
                reason.trim_start_matches("ERR ")
            ));
        }
        self.queue.iter_mut().for_each(Queue::doom);
        error
    }
}
