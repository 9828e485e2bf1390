//! SUBSCRIBE, PUBLISH and their kin. Counts are of this node's subscribers.

use crate::command::Args;
use crate::command::call::{Call, Flow};
use crate::error::Result;
use crate::node::pubsub::Topic;
use crate::pattern;
use crate::replication::Publication;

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

pub fn subscribe(call: &mut Call, args: &mut Args) -> Result<Flow> {
    join(call, args, Topic::Channel)
}

pub fn psubscribe(call: &mut Call, args: &mut Args) -> Result<Flow> {
    join(call, args, Topic::Pattern)
}

pub fn ssubscribe(call: &mut Call, args: &mut Args) -> Result<Flow> {
    join(call, args, Topic::ShardChannel)
}

fn join(call: &mut Call, args: &mut Args, topic: Topic) -> Result<Flow> {
    for name in args {
        if call.state.subscriptions[topic as usize].insert(name.into()) {
            call.node.events.pubsub.subscribe(topic, name, &call.state.client);
        }
        confirm(call, topic, "subscribe", Some(name));
    }
    Ok(Flow::Done)
}

pub fn unsubscribe(call: &mut Call, args: &mut Args) -> Result<Flow> {
    leave(call, args, Topic::Channel)
}

pub fn punsubscribe(call: &mut Call, args: &mut Args) -> Result<Flow> {
    leave(call, args, Topic::Pattern)
}

pub fn sunsubscribe(call: &mut Call, args: &mut Args) -> Result<Flow> {
    leave(call, args, Topic::ShardChannel)
}

fn leave(call: &mut Call, args: &mut Args, topic: Topic) -> Result<Flow> {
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
    Ok(Flow::Done)
}

pub fn publish(call: &mut Call, args: &mut Args) -> Result<Flow> {
    send(call, args, Topic::Channel)
}

pub fn spublish(call: &mut Call, args: &mut Args) -> Result<Flow> {
    send(call, args, Topic::ShardChannel)
}

fn send(call: &mut Call, args: &mut Args, topic: Topic) -> Result<Flow> {
    let is_sharded = matches!(topic, Topic::ShardChannel);
    let publication = Publication { is_sharded, channel: args.bytes()?.into(), payload: args.bytes()?.into() };
    if call.is_nested && call.state.outbox.is_full() && !call.make_final() {
        return Ok(Flow::Done);
    }
    let pubsub = &call.node.events.pubsub;
    if call.is_nested && call.txn.as_ref().is_some_and(|txn| !txn.is_final()) {
        call.out.count(pubsub.audience(&publication));
        call.state.outbox.add_local(publication.clone());
    } else {
        call.out.count(pubsub.publish(&publication));
    }
    match call.node.running() {
        Ok(running) if call.is_nested => call.state.outbox.add_remote(&running.links, publication),
        Ok(running) => running.links.publish(publication),
        Err(_) => {}
    }
    Ok(Flow::Done)
}

pub fn channels(call: &mut Call, args: &mut Args) -> Result<Flow> {
    list_names(call, args, Topic::Channel)
}

pub fn shardchannels(call: &mut Call, args: &mut Args) -> Result<Flow> {
    list_names(call, args, Topic::ShardChannel)
}

fn list_names(call: &mut Call, args: &mut Args, topic: Topic) -> Result<Flow> {
    let wanted = args.next();
    if !args.is_done() {
        return Err(args.bad_subcommand());
    }
    let mut names = call.node.events.pubsub.names(topic);
    names.retain(|name| wanted.is_none_or(|wanted| pattern::matches(wanted, name, false)));
    call.out.array(names.len());
    names.iter().for_each(|name| call.out.bulk(name));
    Ok(Flow::Done)
}

pub fn numsub(call: &mut Call, args: &mut Args) -> Result<Flow> {
    count_subscribers(call, args, Topic::Channel)
}

pub fn shardnumsub(call: &mut Call, args: &mut Args) -> Result<Flow> {
    count_subscribers(call, args, Topic::ShardChannel)
}

fn count_subscribers(call: &mut Call, args: &mut Args, topic: Topic) -> Result<Flow> {
    call.out.array(args.len() * 2);
    for name in args {
        call.out.bulk(name);
        call.out.count(call.node.events.pubsub.subscriber_count(topic, name));
    }
    Ok(Flow::Done)
}

pub fn numpat(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.out.count(call.node.events.pubsub.name_count(Topic::Pattern));
    Ok(Flow::Done)
}
