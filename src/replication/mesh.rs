//! The state machine: links come and go, bytes and ticks go in, bytes and jobs come out.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::arrival::Arrival;
use super::broadcast::{Broadcast, MAX_BACKLOG, Post};
use super::digests::Digests;
use super::frame::MAX_ITEM;
use super::frontier::Frontier;
use super::link::{Fault, Link, LinkId};
use super::message::{Message, Mode};
use super::receiver::Tally;
use super::reports::{Arrived, Reports};
use super::roster::{Dismissal, Roster};
use super::sender::HIGH_WATER;
use super::timekeeper::Timekeeper;
use super::transfer::Shelf;
use super::{Counters, Done, Hello, Job, Publication, Refusal};
use crate::codec::{self, Malformed};
use crate::crdt::{Origins, Stamp, Time};
use crate::storage::Storage;
use crate::store::Store;
use crate::tally::Buffers;

/// How often [`Mesh::tick`] should be called.
pub const TICK_MS: u64 = 50;
const HEARTBEAT_MS: u64 = 500;
/// A link on which nothing arrives for this long is dead.
pub const SILENCE_MS: u64 = 4000;
/// A link that has been silent for this long gives way to a new one from a node of the same name.
const DOUBT_MS: u64 = 1500;
const MAX_LINKS: usize = 256;
/// More than the sender and the published messages together ever queue.
const MAX_OUTPUT: usize = 2 * MAX_ITEM + 2 * MAX_BACKLOG;

/// The two clocks of a machine.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Milliseconds by a clock that never jumps.
    pub steady_ms: u64,
    pub wall: Time,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub backlog: u64,
    pub max_clock_skew_ms: u64,
    pub expire_grace_ms: u64,
    pub forget_after_ms: Option<u64>,
    /// Whether the node has any address to dial.
    pub expects_peers: bool,
}

pub enum Output {
    /// The link is gone, and its connection should be closed.
    Close(LinkId, Fault),
    Job(Job),
    /// A message from another node, for this one's subscribers.
    Deliver(Publication<'static>),
}

pub struct Mesh {
    pub(super) store: Arc<Store>,
    pub(super) storage: Arc<Storage>,
    pub(super) settings: Settings,
    pub(super) links: BTreeMap<LinkId, Link>,
    next_link: u64,
    /// The link whose snapshot is on its way or being merged.
    pub(super) merging: Option<LinkId>,
    pub(super) reports: Reports,
    pub(super) frontier: Frontier,
    pub(super) timekeeper: Timekeeper,
    pub(super) arrival: Arrival,
    pub(super) roster: Roster,
    pub(super) shelf: Shelf,
    pub(super) digests: Digests,
    pub(super) broadcast: Broadcast,
    pub(super) outputs: VecDeque<Output>,
    pub(super) counters: Counters,
    pub(super) tally: Tally,
    pub(super) has_caught_up: bool,
    pub(super) has_tried_addresses: bool,
    pub(super) is_paused: bool,
    pub(super) started_ms: u64,
    /// When a link last went.
    pub(super) unlinked_ms: u64,
    has_export_failed: bool,
    ticked_ms: u64,
    packet: Vec<u8>,
    buffers: Buffers,
}

impl Mesh {
    /// The store must have begun.
    pub fn new(store: Arc<Store>, storage: Arc<Storage>, settings: Settings, now: Now) -> Self {
        let arrival = Arrival::new(store.origins().count() == 1);
        let mut mesh = Self {
            store,
            storage,
            settings,
            links: BTreeMap::new(),
            next_link: 0,
            merging: None,
            reports: Reports::default(),
            frontier: Frontier::default(),
            timekeeper: Timekeeper::default(),
            arrival,
            roster: Roster::default(),
            shelf: Shelf::default(),
            digests: Digests::default(),
            broadcast: Broadcast::default(),
            outputs: VecDeque::new(),
            counters: Counters::default(),
            tally: Tally::default(),
            has_caught_up: false,
            has_tried_addresses: false,
            is_paused: false,
            started_ms: now.steady_ms,
            unlinked_ms: 0,
            has_export_failed: false,
            ticked_ms: now.steady_ms,
            packet: Vec::new(),
            buffers: Buffers::default(),
        };
        (mesh.timekeeper.steady_since_ms, mesh.roster.listening_ms) = (now.steady_ms, now.steady_ms);
        // A node that is alone has nothing to wait for.
        mesh.review(now);
        mesh
    }

    /// Says whether each address that the node dials has been tried since it was given.
    pub fn set_tried(&mut self, has_tried_addresses: bool) {
        self.has_tried_addresses = has_tried_addresses;
    }

    /// Says whether links are refused for now.
    pub fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    pub fn set_settings(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// What this node says of itself.
    pub fn hello(&self) -> Hello {
        Hello::of(&self.store)
    }

    /// Makes a link with the node that said `hello`, or says why not.
    pub fn link_up(&mut self, hello: Hello, now: Now) -> Result<LinkId, Refusal> {
        let (me, members, name) = (self.hello(), self.store.members(), &hello.origin.node);
        if hello.origin == me.origin {
            return Err(Refusal::Myself);
        }
        if *name == me.origin.node {
            return Err(Refusal::NameTaken(name.clone()));
        }
        // Of two meshes that have forgotten each other, neither gives way.
        if members.is_banned(hello.member) {
            return Err(Refusal::Forgotten(name.clone()));
        }
        if hello.dismisses {
            self.dismiss(name.as_str(), Dismissal::Proved);
        }
        if self.is_forgotten() {
            return Err(Refusal::Forgotten(me.origin.node));
        }
        self.check_version(&hello, now)?;
        let namesakes =
            self.links.iter().filter(|(_, link)| link.hello.origin.node == *name && link.hello.origin != hello.origin);
        let namesakes: Vec<_> = namesakes.map(|(&id, link)| (id, link.heard_ms)).collect();
        if namesakes.iter().any(|(_, heard_ms)| now.steady_ms - heard_ms < DOUBT_MS) {
            return Err(Refusal::NameTaken(name.clone()));
        }
        if self.links.len() >= MAX_LINKS {
            return Err(Refusal::Full);
        }
        let peer = self.store.intern(&hello.origin).map_err(|_| Refusal::Full)?;
        namesakes.into_iter().for_each(|(id, _)| self.close(id, Fault::Restarted, now));
        let sibling = self.links.values().find(|link| link.peer == peer).map(|link| link.sender.floor);
        let floor = sibling.unwrap_or_else(|| self.storage.end().saturating_sub(self.settings.backlog));
        let id = LinkId(self.next_link);
        self.next_link += 1;
        let version = hello.version.min(me.version);
        self.roster.is_warned |= hello.version < 2 || hello.is_mixed;
        self.links.insert(id, Link::new(hello, version, peer, floor, now.steady_ms));
        self.review_subscriptions(now);
        // Before the peer can have seen any key, deletes must know that it lacks their expiries.
        let members = self.other_members();
        self.review_arrival(&members, now);
        self.review_frontier(&members, now);
        // Ahead of the backlog. The peer judges its clock and its progress by this.
        self.send_reports(&members, now);
        Ok(id)
    }

    pub fn link_down(&mut self, id: LinkId, now: Now) {
        let Some(mut link) = self.links.remove(&id) else { return };
        self.unlinked_ms = now.steady_ms;
        // A snapshot that has arrived whole is merged all the same.
        self.merging.take_if(|_| link.receiver.incoming.is_some());
        self.shelf.put(&mut link, now);
    }

    pub(super) fn close(&mut self, id: LinkId, fault: Fault, now: Now) {
        if self.links.contains_key(&id) {
            self.link_down(id, now);
            self.outputs.push_back(Output::Close(id, fault));
        }
    }

    /// Whether the link's connection should be read now.
    pub fn accepts_input(&self, id: LinkId) -> bool {
        self.links.get(&id).is_some_and(|link| !link.receiver.is_full())
    }

    /// Takes bytes that arrived on a link.
    pub fn receive(&mut self, id: LinkId, bytes: &[u8], now: Now) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.heard_ms = now.steady_ms;
        link.inbox.push(bytes);
        self.counters.bytes_received += bytes.len() as u64;
        if self.storage.writable().is_err() {
            // At once, or ops that the log cannot take would be applied and reported until the next tick.
            self.review_subscriptions(now);
        }
        self.read_packets(id, now);
    }

    /// Returns whether there was any.
    fn read_packets(&mut self, id: LinkId, now: Now) -> bool {
        let (mut packet, mut has_read) = (std::mem::take(&mut self.packet), false);
        let mut read = || {
            while let Some(link) = self.links.get_mut(&id).filter(|link| !link.receiver.is_full())
                && link.inbox.next_packet(&mut packet)?
            {
                has_read = true;
                if packet.capacity() > 2 * HIGH_WATER {
                    self.count_buffers(packet.capacity());
                }
                let mut messages = &packet[..];
                while !messages.is_empty() {
                    self.handle(id, codec::take(&mut messages)?, now)?;
                }
            }
            Ok(())
        };
        if let Err(fault) = read() {
            self.close(id, fault, now);
        }
        packet.clear();
        packet.shrink_to(2 * HIGH_WATER);
        self.packet = packet;
        self.count_buffers(0);
        has_read
    }

    /// What is on its way to or from a peer is not this node's data. `in_hand` is the packet that is being read.
    fn count_buffers(&mut self, in_hand: usize) {
        let links: usize = self.links.values().map(Link::buffered_bytes).sum();
        self.buffers.set(links + self.broadcast.waiting_bytes + in_hand);
    }

    fn handle(&mut self, id: LinkId, message: Message, now: Now) -> Result<(), Fault> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        let (numbering, receiver, from) = (&link.numbering, &mut link.receiver, link.peer);
        let arrived = || {
            let time_ms = self.timekeeper.time(now).millis();
            Arrived { numbering, from, me: self.store.writer().id, steady_ms: now.steady_ms, time_ms }
        };
        match message {
            Message::Batch(_) | Message::SnapshotPart(_) | Message::SnapshotEnd | Message::SnapshotFrom(_)
                if !receiver.is_accepted => {}
            Message::Batch(batch) if receiver.is_streaming() => {
                receiver.take(batch, (&self.store, numbering, now), &mut self.tally)?
            }
            Message::Batch(_) => return Err(Malformed("ops came unasked").into()),
            Message::SnapshotPart(part) => {
                let incoming = receiver.incoming.as_mut().ok_or(Malformed("a snapshot came unasked"))?;
                incoming.staged.append(part)?;
                incoming.progress.offset += part.len() as u64;
                receiver.since_ms = now.steady_ms;
            }
            Message::SnapshotEnd => {
                let incoming = receiver.incoming.take().ok_or(Malformed("a snapshot came unasked"))?;
                self.outputs.push_back(Output::Job(Job::Merge(id, incoming.staged)));
            }
            Message::SnapshotFrom(progress) => self.begin_receiving(id, progress)?,
            Message::Resume(progress) => self.resume_sending(id, progress),
            Message::Origin(_) if numbering.0.len() >= Origins::LIMIT => {
                return Err(Malformed("too many origins").into());
            }
            Message::Origin(origin) => link.numbering.0.push(self.store.intern(&origin)?),
            Message::Subscribe(subscription) => {
                if subscription.direct.len() > MAX_LINKS || link.wire.outbox.backlog() > MAX_OUTPUT {
                    return Err(Malformed("a subscription is impossible").into());
                }
                let direct = subscription.direct.iter().map(|&origin| numbering.origin(origin));
                link.sender.direct = direct.collect::<Result<_, _>>()?;
                let clock = numbering.clock(&subscription.clock)?;
                let wish = (subscription.number, subscription.mode);
                link.sender.subscribe(wish, link.peer, clock, &self.storage, !self.has_export_failed);
                link.wire.send(&Message::Subscribed(subscription.number), self.store.origins());
            }
            Message::Subscribed(number) => receiver.is_accepted |= number == receiver.number,
            Message::Report(report) => self.reports.receive(&report, None, arrived())?,
            Message::ReportWith(mut report, mut remarks) => {
                // Its clocks have run on meanwhile.
                let delay_ms = link.delay.measure(remarks.sent_ms, now.steady_ms);
                report.wall_ms = report.wall_ms.saturating_add(delay_ms);
                remarks.time_ms = remarks.time_ms.saturating_add(delay_ms);
                self.reports.receive(&report, Some(remarks), arrived())?;
            }
            Message::Ask(stamp) => link.asked = Some(numbering.stamp(stamp)?),
            Message::Digest { clock, digest } => self.digests.offered(link.peer, numbering.clock(&clock)?, digest),
            Message::Publish { origin, sequence, publication } => {
                // Version 1 does not say what a message comes after. It sends the writes first, which may be held here.
                let after = receiver.wait.map(|wait| wait.needed).into_iter().collect();
                let post = Post { origin: numbering.origin(origin)?, sequence, publication, after };
                self.take_post(post, from, now);
            }
            Message::Post(post) => {
                let after = post.after.iter().map(|&stamp| numbering.stamp(stamp)).collect::<Result<_, _>>()?;
                let post = Post { origin: numbering.origin(post.origin)?, after, ..post };
                self.take_post(post, from, now);
            }
            Message::Dismissed(member) if member != self.store.writer().member => {
                return Err(Malformed("it dismisses another member").into());
            }
            Message::Dismissed(_) => {
                let by = link.hello.origin.node.clone();
                self.dismiss(by.as_str(), Dismissal::Proved);
                return Err(Fault::Forgotten);
            }
            Message::Profile { origin, sequence, profile } => {
                let origin = numbering.origin(origin)?;
                self.take_profile(origin, sequence, profile)?;
            }
            Message::Heartbeat => {}
        }
        Ok(())
    }

    /// Applies what the links held back, for as long as one's progress frees another.
    fn retry_held(&mut self, now: Now) {
        loop {
            let waiting = self.links.iter().filter(|(_, link)| link.receiver.is_holding());
            let mut progressed = false;
            for id in waiting.map(|(&id, _)| id).collect::<Vec<_>>() {
                let Some(link) = self.links.get_mut(&id) else { continue };
                if link.receiver.is_full() {
                    // It is not being read, so it cannot be heard.
                    link.heard_ms = now.steady_ms;
                }
                match link.receiver.retry((&self.store, &link.numbering, now), &mut self.tally) {
                    Ok(applied) => progressed |= applied | self.read_packets(id, now),
                    Err(malformed) => self.close(id, malformed.into(), now),
                }
            }
            if !progressed {
                return;
            }
        }
    }

    /// Does all that is due and fills the links' outputs. Returns whether it should be called again at once.
    pub fn poll(&mut self, now: Now) -> bool {
        self.retry_held(now);
        self.close_outdated_links(now);
        // Only what is in the log is streamed. A failure shows in `writable`, which holds the subscriptions.
        if self.storage.flush().is_ok() {
            self.answer_asks(now);
        }
        let (mut has_more, mut faults) = (false, Vec::new());
        for (&id, link) in &mut self.links {
            if let Some(number) = link.sender.start_export() {
                self.outputs.push_back(Output::Job(Job::Export(id, number)));
            }
            match link.sender.pump(&mut link.wire, &self.storage, self.store.origins(), &mut self.counters.ops_sent) {
                Ok(more) => has_more |= more,
                Err(fault) => faults.push((id, fault)),
            }
            link.has_caught_up |= link.receiver.is_caught_up;
            self.has_caught_up |= link.has_caught_up;
        }
        // After the log, so that a peer of version 1 gets the writes first.
        self.release_posts();
        self.links.values_mut().for_each(|link| link.wire.outbox.seal());
        faults.into_iter().for_each(|(id, fault)| self.close(id, fault, now));
        self.count_buffers(0);
        has_more
    }

    pub fn tick(&mut self, now: Now) {
        // While this node stood still, its peers could not be heard.
        let stood_ms = (now.steady_ms - std::mem::replace(&mut self.ticked_ms, now.steady_ms)).saturating_sub(DOUBT_MS);
        if stood_ms > 0 || self.is_paused {
            self.roster.listening_ms = now.steady_ms;
        }
        let (members, is_forgotten) = (self.store.members(), self.is_forgotten());
        let mut faults = Vec::new();
        for (&id, link) in &mut self.links {
            link.heard_ms = (link.heard_ms + stood_ms).min(now.steady_ms);
            if members.is_banned(link.hello.member) || is_forgotten {
                faults.push((id, Fault::Forgotten));
            } else if now.steady_ms - link.heard_ms >= SILENCE_MS {
                faults.push((id, Fault::Silent));
            } else if link.wire.outbox.backlog() > MAX_OUTPUT {
                faults.push((id, Fault::Stuck));
            } else if link.has_room() {
                link.sender.tell_passed(&mut link.wire, self.store.origins());
                if link.wire.outbox.backlog() == 0 && now.steady_ms - link.spoke_ms >= HEARTBEAT_MS {
                    link.wire.outbox.push(&Message::Heartbeat);
                }
            }
        }
        faults.into_iter().for_each(|(id, fault)| self.close(id, fault, now));
        self.retry_held(now);
        self.review_subscriptions(now);
        // A new subscription drops what was held, and so may let packets through that waited behind it.
        for id in self.links.keys().copied().collect::<Vec<_>>() {
            self.read_packets(id, now);
        }
        self.review(now);
        self.drop_stranded_posts(now);
        self.review_digests(now);
        self.count_buffers(0);
    }

    /// Draws the conclusions from what the members have reported.
    fn review(&mut self, now: Now) {
        let members = self.other_members();
        self.review_reports(&members, now);
        self.review_time(&members, now);
        self.review_roster(&members, now);
        self.review_arrival(&members, now);
        self.review_frontier(&members, now);
        self.send_reports(&members, now);
        self.shelf.tidy(&members, &self.store.clock(), now);
    }

    /// Asks the peers to report as soon as they have this node's write at `time`.
    pub fn ask(&mut self, time: Time) {
        let ask = Message::Ask(Stamp { origin: self.store.writer().id, time });
        for (_, id) in self.leading_links() {
            if let Some(link) = self.links.get_mut(&id).filter(|link| link.has_room()) {
                link.wire.send(&ask, self.store.origins());
            }
        }
    }

    pub fn finish(&mut self, done: Done, now: Now) {
        if let Done::Exported(.., result) = &done {
            self.has_export_failed = result.is_err();
        }
        match done {
            Done::Exported(id, number, Ok(export)) => {
                self.counters.snapshots_sent += 1;
                if let Some(link) = self.links.get_mut(&id) {
                    link.sender.exported(number, self.counters.snapshots_sent, export);
                }
            }
            Done::Exported(id, _, Err(error)) => self.close(id, error.into(), now),
            Done::Merged(id, result) => {
                self.merging = None;
                match result {
                    Ok(()) => {
                        self.counters.state_merges += 1;
                        self.shelf.clear_incoming();
                    }
                    Err(error) => self.close(id, error.into(), now),
                }
                debug_assert!(self.links.get(&id).is_none_or(|link| link.receiver.mode == Mode::Snapshot));
                self.retry_held(now);
                self.review_subscriptions(now);
            }
            Done::Digested(clock, digest) => self.digests.computed(clock, digest, now),
        }
    }

    /// The bytes that wait to be sent on a link.
    pub fn output(&self, id: LinkId) -> &[u8] {
        self.links.get(&id).map_or(&[], |link| link.wire.outbox.bytes())
    }

    /// Notes that the first `count` of them have been. There may then be room for more, which [`Self::poll`] fills.
    pub fn sent(&mut self, id: LinkId, count: usize, now: Now) {
        if let Some(link) = self.links.get_mut(&id) {
            link.wire.outbox.advance(count);
            link.spoke_ms = now.steady_ms;
            self.counters.bytes_sent += count as u64;
        }
    }

    /// Whether the last [`Self::poll`] had more for this link than its output could take.
    pub fn waits_for_room(&self, id: LinkId) -> bool {
        self.links.get(&id).is_some_and(|link| link.sender.waits_for_room)
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}
