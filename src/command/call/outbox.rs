//! Messages that wait for the writes that came with them.

use crate::node::Node;
use crate::replication::{Links, MAX_BACKLOG, Publication};

/// What a transaction or script has published. Other nodes get it once all of its writes are logged.
#[derive(Default)]
pub struct Outbox {
    publications: Vec<Publication<'static>>,
    bytes: usize,
}

impl Outbox {
    pub fn add(&mut self, links: &Links, publication: Publication) {
        if self.bytes >= MAX_BACKLOG {
            return links.note_dropped();
        }
        self.bytes += publication.size() + size_of::<Publication>();
        self.publications.push(publication.into_owned());
    }

    #[inline]
    pub fn send(&mut self, node: &Node) {
        if let Some(running) = node.running().ok().filter(|_| self.bytes > 0) {
            std::mem::take(self).publications.into_iter().for_each(|publication| running.links.publish(publication));
        }
    }
}
