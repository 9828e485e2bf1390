//! The handle by which the rest of a node works with its links, which live on a thread of their own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize, Ordering};

use bytes::BytesMut;
use crossbeam_utils::atomic::AtomicCell;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};

use super::proof::Credentials;
use crate::config::Address;
use crate::crdt::{NodeName, Time};
use crate::net::Stream;
use crate::replication::machine::{Done, Frontier, LinkId, MAX_BACKLOG, Settings, Stage, View};
use crate::replication::wire::{Hello, Profile, Publication, Refusal};
use crate::storage::Position;
use crate::store::Store;

pub(super) enum Command {
    Admit(Hello, oneshot::Sender<Result<LinkId, Refusal>>),
    Attach(Attachment),
    /// The links were paused or resumed. The sender is dropped once that has taken effect.
    Switched(oneshot::Sender<()>),
    Configure(Settings, Vec<Address>),
    /// A node of version 1 at this address says that this one was forgotten.
    Dismiss(Address),
    Ask(Time),
    Profile(Profile),
    Publish(Publication<'static>),
    Finish(Done),
}

/// The settings, the addresses to dial, and what to dial them with.
pub struct Setup {
    pub settings: Settings,
    pub addresses: Vec<Address>,
    pub credentials: Credentials,
    /// How many threads apply peers' ops. It is fixed from the start.
    pub lanes: usize,
}

/// How the dialling of one address goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DialState {
    Dialling,
    Linked(NodeName),
    /// Why the last try failed. The text is safe in a log line or a reply.
    Failing(String),
    /// The address leads to this node itself. It is tried again now and then.
    Myself,
}

/// A connection on which the handshake is done.
pub struct Connection {
    pub stream: Stream,
    /// What arrived behind the handshake.
    pub early: BytesMut,
    /// The peer and where it is, for the log.
    pub label: String,
    /// Whether the peer proved a secret.
    pub is_proved: bool,
}

/// The connection of a link that was admitted.
pub(super) struct Attachment {
    pub id: LinkId,
    pub connection: Connection,
    /// Dropped when the link goes. The link also goes if the other end of this is dropped.
    pub closed: oneshot::Sender<()>,
}

pub struct Links {
    pub(super) store: Arc<Store>,
    pub(super) stage: AtomicCell<Stage>,
    pub(super) is_forgotten: AtomicBool,
    pub(super) credentials: Mutex<Credentials>,
    /// How often this node has been dialled by itself.
    pub(super) own_dials: AtomicU64,
    pub(super) commands: mpsc::UnboundedSender<Command>,
    pub(super) logged: Notify,
    pub(super) known_end: AtomicU64,
    pub(super) is_linked: AtomicBool,
    pub(super) paused: watch::Sender<bool>,
    pub(super) view: Mutex<Arc<View>>,
    pub(super) frontier: Mutex<Frontier>,
    /// How far the node's time is ahead of the steady clock.
    pub(super) offset_micros: AtomicI64,
    /// How far each reachable member has this node's writes. It is also sent whenever ops may have been applied.
    pub(super) progress: watch::Sender<Vec<Time>>,
    pub(super) dials: Mutex<BTreeMap<Address, DialState>>,
    /// The size of the published messages that the thread has not yet taken.
    pub(super) queued_bytes: AtomicUsize,
    /// How many were dropped because that was too much.
    pub(super) unqueued: AtomicU64,
}

impl Links {
    pub(super) fn send(&self, command: Command) {
        // The thread ends only with the process.
        let _ = self.commands.send(command);
    }

    pub fn hello(&self) -> Hello {
        Hello::of(&self.store)
    }

    #[inline]
    pub fn stage(&self) -> Stage {
        self.stage.load()
    }

    /// Whether this node knows that its mesh has forgotten it.
    #[inline]
    pub fn is_forgotten(&self) -> bool {
        self.is_forgotten.load(Ordering::Relaxed)
    }

    /// Asks for a link with the node that said `hello`. Its connection must then be attached.
    pub async fn admit(&self, hello: Hello) -> Result<LinkId, Refusal> {
        let (sender, answer) = oneshot::channel();
        self.send(Command::Admit(hello, sender));
        let admitted = answer.await.unwrap_or(Err(Refusal::Paused));
        self.own_dials.fetch_add((admitted == Err(Refusal::Myself)).into(), Ordering::SeqCst);
        admitted
    }

    /// Hands over a link's connection. The result resolves when the link has gone, and dropping it ends the link.
    pub fn attach(&self, id: LinkId, connection: Connection) -> oneshot::Receiver<()> {
        let (closed, gone) = oneshot::channel();
        self.send(Command::Attach(Attachment { id, connection, closed }));
        gone
    }

    /// Drops and refuses all links, or undoes that. The result resolves when no link is left.
    pub fn set_paused(&self, paused: bool) -> oneshot::Receiver<()> {
        self.paused.send_replace(paused);
        let (sender, done) = oneshot::channel();
        self.send(Command::Switched(sender));
        done
    }

    pub fn set_profile(&self, profile: Profile) {
        self.send(Command::Profile(profile));
    }

    pub fn is_paused(&self) -> bool {
        *self.paused.borrow()
    }

    /// A first secret ends every link.
    pub fn configure(&self, Setup { settings, addresses, credentials, .. }: Setup) {
        *self.credentials.lock() = credentials;
        let mut dials = self.dials.lock();
        dials.retain(|address, _| addresses.contains(address));
        for address in &addresses {
            dials.entry(address.clone()).or_insert(DialState::Dialling);
        }
        self.send(Command::Configure(settings, addresses));
    }

    /// Says where the log ends, which wakes the thread if that is news.
    #[inline]
    pub fn wake(&self, end: Position) {
        if self.is_linked.load(Ordering::Relaxed) && self.known_end.fetch_max(end, Ordering::AcqRel) < end {
            self.logged.notify_one();
        }
    }

    /// Sends a message to the other nodes' subscribers, unless this thread is far behind.
    pub fn publish(&self, publication: Publication) {
        if self.queued_bytes.load(Ordering::Relaxed) >= MAX_BACKLOG {
            self.note_dropped();
        } else if self.is_linked.load(Ordering::Relaxed) {
            self.queued_bytes.fetch_add(queued_size(&publication), Ordering::Relaxed);
            self.send(Command::Publish(publication.into_owned()));
        }
    }

    /// Counts a message that the other nodes do not get.
    pub fn note_dropped(&self) {
        self.unqueued.fetch_add(1, Ordering::Relaxed);
    }

    /// The mesh as of the last tick or change of links.
    pub fn view(&self) -> Arc<View> {
        self.view.lock().clone()
    }

    pub fn frontier(&self) -> Frontier {
        self.frontier.lock().clone()
    }

    /// The node's time, in microseconds since 1970.
    #[inline]
    pub fn now_micros(&self) -> u64 {
        crate::time::steady_micros().saturating_add_signed(self.offset_micros.load(Ordering::Relaxed))
    }

    /// Each address that is dialled, and how that goes.
    pub fn dials(&self) -> Vec<(Address, DialState)> {
        self.dials.lock().iter().map(|(address, state)| (address.clone(), state.clone())).collect()
    }

    /// How many reachable members hold this node's write at `time`.
    pub fn holders(&self, time: Time) -> usize {
        self.progress.borrow().iter().filter(|&&held| held >= time).count()
    }

    /// Waits until `count` members hold this node's write at `time`.
    pub async fn replicated(&self, time: Time, count: usize) {
        let mut progress = self.progress.subscribe();
        self.send(Command::Ask(time));
        let _ = progress.wait_for(|held| held.iter().filter(|&&held| held >= time).count() >= count).await;
    }

    /// Waits until every member that is still in reach holds this node's write at `time`.
    pub async fn spread(&self, time: Time) {
        let mut progress = self.progress.subscribe();
        self.send(Command::Ask(time));
        let _ = progress.wait_for(|held| held.iter().all(|&held| held >= time)).await;
    }

    /// Waits until `is_met`, which is tried whenever peers' writes may have been applied.
    pub async fn applied(&self, is_met: impl Fn() -> bool) {
        let mut progress = self.progress.subscribe();
        while !is_met() && progress.changed().await.is_ok() {}
    }
}

pub(super) fn queued_size(publication: &Publication) -> usize {
    publication.size() + size_of::<Command>()
}
