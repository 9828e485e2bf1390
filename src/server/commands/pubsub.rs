//! SUBSCRIBE, PUBLISH and their kin. Counts are of this node's subscribers.

use crate::command::Args;
use crate::error::{Error, Result};
use crate::node::Node;
use crate::node::pubsub::Topic;
use crate::pattern;
use crate::replication::{Links, MAX_BACKLOG, Publication};
use crate::server::call::Call;

/// What a transaction or script has published. Other nodes get it once all of its writes are logged.
#[derive(Default)]
pub struct Outbox {
    publications: Vec<Publication<'static>>,
    bytes: usize,
}

impl Outbox {
    fn add(&mut self, links: &Links, publication: Publication) {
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

fn confirm(call: &mut Call, topic: Topic, verb: &str, name: Option<&[u8]>) {
    let [channels, patterns, shard_channels] = call.state.subscriptions.each_ref().map(|names| names.len());
    let (prefix, count) = match topic {
        Topic::Channel => ("", channels + patterns),
        Topic::Pattern => ("p", channels + patterns),
        Topic::ShardChannel => ("s", shard_channels),
    };
    call.out.push(3);
    call.out.bulk(format!("{prefix}{verb}"));
    call.out.bulk_or_null(name);
    call.out.count(count);
}

pub fn subscribe(call: &mut Call, args: &mut Args, topic: Topic) {
    for name in args {
        if call.state.subscriptions[topic as usize].insert(name.into()) {
            call.node.events.pubsub.subscribe(topic, name, &call.state.client);
        }
        confirm(call, topic, "subscribe", Some(name));
    }
}

pub fn unsubscribe(call: &mut Call, args: &mut Args, topic: Topic) {
    let names: Vec<Vec<u8>> = match args.is_done() {
        true => call.state.subscriptions[topic as usize].iter().cloned().collect(),
        false => args.map(Vec::from).collect(),
    };
    for name in &names {
        if call.state.subscriptions[topic as usize].remove(name) {
            call.node.events.pubsub.unsubscribe(topic, name, &call.state.client);
        }
        // No message may follow the confirmation, or the client would take it for a reply.
        if !call.is_nested {
            call.state.client.collect_mail(call.out);
        }
        confirm(call, topic, "unsubscribe", Some(name));
    }
    if names.is_empty() {
        confirm(call, topic, "unsubscribe", None);
    }
}

pub fn publish(call: &mut Call, args: &mut Args, is_sharded: bool) -> Result<()> {
    let publication = Publication { is_sharded, channel: args.bytes()?.into(), payload: args.bytes()?.into() };
    call.out.count(call.node.events.pubsub.publish(&publication));
    match call.node.running() {
        Ok(running) if call.is_nested => call.state.outbox.add(&running.links, publication),
        Ok(running) => running.links.publish(publication),
        Err(_) => {}
    }
    Ok(())
}

pub fn channels(call: &mut Call, args: &mut Args, topic: Topic) -> Result<()> {
    let wanted = args.next();
    if !args.is_done() {
        let name = args.spec().split_name().map_or("", |(_, name)| name);
        return Err(Error::err(format_args!(
            "unknown subcommand or wrong number of arguments for '{name}'. Try PUBSUB HELP."
        )));
    }
    let mut names = call.node.events.pubsub.names(topic);
    names.retain(|name| wanted.is_none_or(|wanted| pattern::matches(wanted, name, false)));
    call.out.array(names.len());
    names.iter().for_each(|name| call.out.bulk(name));
    Ok(())
}

pub fn subscriber_counts(call: &mut Call, args: &mut Args, topic: Topic) {
    call.out.array(args.len() * 2);
    for name in args {
        call.out.bulk(name);
        call.out.count(call.node.events.pubsub.subscriber_count(topic, name));
    }
}
