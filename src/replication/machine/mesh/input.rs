//! What arrives on a link: bytes become packets, and each message goes to the part of the mesh that it concerns.
//!
//! A message that is malformed, or that nobody asked for, closes its link.

use super::linking::{MAX_LINKS, MAX_OUTPUT};
use super::roster::Dismissal;
use super::{Mesh, Output};
use crate::codec::{self, Malformed};
use crate::crdt::Origins;
use crate::replication::machine::jobs::Job;
use crate::replication::machine::link::{Fault, HIGH_WATER, Intake, LinkId, Wish};
use crate::replication::machine::reports::Arrived;
use crate::replication::machine::time::Now;
use crate::replication::wire::{Message, Post, Subscription};
use crate::store::Receipt;

impl Mesh {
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
    pub(super) fn read_packets(&mut self, id: LinkId, now: Now) -> bool {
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
            Message::Batch(batch) if receiver.is_streaming() => receiver.take(
                batch,
                &mut Intake {
                    store: &self.store,
                    numbering,
                    now,
                    tally: &mut self.tally,
                    applying: &mut self.applying,
                    lanes: self.lanes.as_ref(),
                },
            )?,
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
            Message::Origin(_) if numbering.ours.len() >= Origins::LIMIT => {
                return Err(Malformed("too many origins").into());
            }
            Message::Origin(origin) => link.numbering.ours.push(self.store.intern(&origin)?),
            Message::Subscribe(subscription) => self.serve(id, subscription)?,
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

    /// Begins to serve a peer's subscription, in place of its last.
    fn serve(&mut self, id: LinkId, subscription: Subscription) -> Result<(), Malformed> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        let Subscription { number, mode, clock, direct } = subscription;
        if direct.len() > MAX_LINKS || link.wire.outbox.backlog() > MAX_OUTPUT {
            return Err(Malformed("a subscription is impossible"));
        }
        link.sender.direct = direct.iter().map(|&origin| link.numbering.origin(origin)).collect::<Result<_, _>>()?;
        let wish = Wish { number, mode, subscriber: link.peer, has: link.numbering.clock(&clock)? };
        link.sender.subscribe(wish, &self.storage, !self.has_export_failed);
        link.wire.send(&Message::Subscribed(number), self.store.origins());
        Ok(())
    }

    /// Lets the streams go on that stood at a long op, or waited for it.
    pub(super) fn finish_applying(&mut self, result: Result<Receipt, Fault>, now: Now) {
        self.applying = None;
        for link in self.links.values_mut() {
            link.receiver.wait.iter_mut().for_each(|wait| wait.since_ms = now.steady_ms);
        }
        let handed = self.links.iter_mut().find(|(_, link)| link.receiver.handed_out.is_some());
        match (result, handed) {
            (Ok(Receipt::Lacking), Some((_, link))) => link.receiver.lacking = link.receiver.handed_out.take(),
            (Err(fault), Some((&id, _))) => self.close(id, fault, now),
            _ => {}
        }
        self.retry_held(now);
    }

    /// Applies what the links held back, for as long as one's progress frees another.
    pub(super) fn retry_held(&mut self, now: Now) {
        loop {
            let waiting = self.links.iter().filter(|(_, link)| link.receiver.is_holding());
            let mut progressed = false;
            for id in waiting.map(|(&id, _)| id).collect::<Vec<_>>() {
                let Some(link) = self.links.get_mut(&id) else { continue };
                if link.receiver.is_full() {
                    // It is not being read, so it cannot be heard.
                    link.heard_ms = now.steady_ms;
                }
                let mut intake = Intake {
                    store: &self.store,
                    numbering: &link.numbering,
                    now,
                    tally: &mut self.tally,
                    applying: &mut self.applying,
                    lanes: self.lanes.as_ref(),
                };
                match link.receiver.retry(&mut intake) {
                    Ok(applied) => progressed |= applied | self.read_packets(id, now),
                    Err(malformed) => self.close(id, malformed.into(), now),
                }
            }
            if !progressed {
                return;
            }
        }
    }
}
