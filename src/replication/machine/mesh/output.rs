//! What leaves the machine: each link's bytes, which are made only as fast as they are sent, and all other outputs.

use super::{Mesh, Output};
use crate::replication::machine::jobs::Job;
use crate::replication::machine::link::LinkId;
use crate::replication::machine::time::Now;

impl Mesh {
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
                self.outputs.push_back(Output::Job(Job::Export { link: id, number }));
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
        let long = self.applying.as_mut().and_then(|applying| applying.op.take());
        long.map(|op| Output::Job(Job::Apply(op))).or_else(|| self.outputs.pop_front())
    }
}
