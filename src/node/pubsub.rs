//! This node's subscribers.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::RwLock;

use super::clients::Client;
use crate::pattern;
use crate::replication::Publication;

/// The three things that a client can subscribe to. Each has names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

type Subscribers = HashMap<Vec<u8>, BTreeMap<u64, Arc<Client>>>;

#[derive(Default)]
pub struct PubSub(RwLock<[Subscribers; 3]>);

impl PubSub {
    pub fn subscribe(&self, topic: Topic, name: &[u8], client: &Arc<Client>) {
        self.0.write()[topic as usize].entry(name.into()).or_default().insert(client.id, client.clone());
    }

    pub fn unsubscribe(&self, topic: Topic, name: &[u8], client: &Client) {
        let names = &mut self.0.write()[topic as usize];
        if names.get_mut(name).is_some_and(|clients| clients.remove(&client.id).is_some() && clients.is_empty()) {
            names.remove(name);
        }
    }

    /// Delivers a message to the subscribers on this node, and returns how many got it.
    pub fn publish(&self, publication: &Publication) -> usize {
        self.for_each_audience(publication, |clients, words| {
            for client in clients.values() {
                client.post(|out| {
                    out.push(words.len());
                    words.iter().for_each(|word| out.bulk(word));
                });
            }
        })
    }

    /// How many would get it.
    pub fn audience(&self, publication: &Publication) -> usize {
        self.for_each_audience(publication, |_, _| {})
    }

    fn for_each_audience(
        &self,
        Publication { is_sharded, channel, payload }: &Publication,
        visit: impl Fn(&BTreeMap<u64, Arc<Client>>, &[&[u8]]),
    ) -> usize {
        let (topics, mut delivered) = (self.0.read(), 0);
        let mut deliver = |clients: &BTreeMap<u64, Arc<Client>>, words: &[&[u8]]| {
            visit(clients, words);
            delivered += clients.len();
        };
        let (topic, word) = if *is_sharded { (Topic::ShardChannel, "smessage") } else { (Topic::Channel, "message") };
        if let Some(clients) = topics[topic as usize].get(&**channel) {
            deliver(clients, &[word.as_bytes(), channel, payload]);
        }
        for (name, clients) in topics[Topic::Pattern as usize].iter().filter(|_| !is_sharded) {
            if pattern::matches(name, channel, false) {
                deliver(clients, &[b"pmessage", name, channel, payload]);
            }
        }
        delivered
    }

    /// The names that have subscribers.
    pub fn names(&self, topic: Topic) -> Vec<Vec<u8>> {
        self.0.read()[topic as usize].keys().cloned().collect()
    }

    pub fn name_count(&self, topic: Topic) -> usize {
        self.0.read()[topic as usize].len()
    }

    pub fn subscriber_count(&self, topic: Topic, name: &[u8]) -> usize {
        self.0.read()[topic as usize].get(name).map_or(0, BTreeMap::len)
    }
}
