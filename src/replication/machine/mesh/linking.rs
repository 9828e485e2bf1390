//! Whom to link with, keeping a link alive, and when to give it up.

use super::broadcast::MAX_BACKLOG;
use super::roster::Dismissal;
use super::{Mesh, Output};
use crate::replication::machine::link::{Fault, Link, LinkId};
use crate::replication::machine::time::{Now, SILENCE_MS};
use crate::replication::wire::{Hello, MAX_ITEM, Message, Refusal};

const HEARTBEAT_MS: u64 = 500;
/// A link that has been silent for this long gives way to a new one from a node of the same name.
const DOUBT_MS: u64 = 1500;
pub const MAX_LINKS: usize = 256;
/// More than the sender and the published messages together ever queue.
pub const MAX_OUTPUT: usize = 2 * MAX_ITEM + 2 * MAX_BACKLOG;

impl Mesh {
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

    /// Closes the links that are dead, stuck or banned, and gives the others a sign of life.
    pub(super) fn review_links(&mut self, now: Now) {
        // While this node stood still, its peers could not be heard.
        let stood_ms = (now.steady_ms - self.ticked_ms).saturating_sub(DOUBT_MS);
        self.ticked_ms = now.steady_ms;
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
    }
}
