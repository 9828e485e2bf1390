//! What a command tells others. That waits until its writes are logged, and is dropped if its attempt is set back.

use crate::command::Spec;
use crate::node::Node;
use crate::node::stats::ThreadStats;
use crate::replication::{Links, MAX_BACKLOG, Publication};

/// Past so many commands of one attempt, the statistics keep those that are undone.
const MAX_COUNTED: usize = 1024;

#[derive(Default)]
pub struct Outbox {
    /// What a transaction or script has published, for other nodes and for this one's subscribers.
    remote: Vec<Publication<'static>>,
    local: Vec<Publication<'static>>,
    /// For monitors.
    lines: Vec<String>,
    bytes: usize,
    /// The rows of the commands that the statistics have of this attempt.
    counted: Vec<u16>,
}

impl Outbox {
    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BACKLOG
    }

    pub fn add_remote(&mut self, links: &Links, publication: Publication) {
        if self.is_full() {
            return links.note_dropped();
        }
        self.bytes += publication.size() + size_of::<Publication>();
        self.remote.push(publication.into_owned());
    }

    pub fn add_local(&mut self, publication: Publication) {
        self.bytes += size_of::<Publication>();
        self.local.push(publication.into_owned());
    }

    pub fn add_line(&mut self, line: String) {
        if !self.is_full() {
            self.bytes += line.len() + size_of::<String>();
            self.lines.push(line);
        }
    }

    #[inline]
    pub fn note_counted(&mut self, spec: &Spec) {
        if self.counted.len() < MAX_COUNTED {
            self.counted.push(spec.index as u16);
        }
    }

    /// Passes on what is for this node's clients.
    pub fn deliver(&mut self, node: &Node) {
        std::mem::take(&mut self.local).iter().for_each(|publication| _ = node.events.pubsub.publish(publication));
        std::mem::take(&mut self.lines).iter().for_each(|line| node.clients.tell_monitors(line));
    }

    #[inline]
    pub fn send(&mut self, node: &Node) {
        self.counted.clear();
        if self.bytes > 0 {
            self.deliver(node);
            if let (Self { remote, .. }, Ok(running)) = (std::mem::take(self), node.running()) {
                remote.into_iter().for_each(|publication| running.links.publish(publication));
            }
        }
    }

    pub fn discard(&mut self, stats: &ThreadStats) {
        std::mem::take(self).counted.into_iter().for_each(|row| stats.commands[usize::from(row)].calls.take_back());
    }
}
