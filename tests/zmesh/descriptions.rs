//! What COMMAND says of each command, beside Redis and as redis-cli reads it.

use std::process::Command;

use zmesh::command::{COMMANDS, Group};

use crate::harness::{Frame, Node, Redis, Wire, output};

/// The first key, the last key, the step and the ACL categories.
fn keys_and_categories(server: &mut Wire, name: &str) -> Option<String> {
    server.send(&format!("COMMAND INFO {name}"));
    let Frame::List(_, commands) = server.frame() else { panic!("no reply for {name}") };
    let Frame::List(_, fields) = &commands[0] else { return None };
    Some(fields[3..7].iter().map(Frame::to_string).collect::<Vec<_>>().join(" "))
}

#[test]
fn shard_channels_stand_where_keys_would_and_what_can_empty_a_node_is_dangerous() {
    let node = Node::started(&[]);
    for (name, expected) in [
        ("spublish", "1 1 1 [@pubsub @fast]"),
        ("ssubscribe", "1 -1 1 [@pubsub @slow]"),
        ("flushall", "0 0 0 [@keyspace @write @slow @dangerous]"),
    ] {
        assert_eq!(keys_and_categories(&mut node.wire(), name).unwrap(), expected);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn key_positions_and_categories_are_those_of_redis() {
    let (node, redis) = (Node::started(&[]), Redis::start("redis-server", &[]));
    let (mut ours, mut theirs) = (node.wire(), Wire::to(redis.port.address));
    let names = COMMANDS.iter().filter(|spec| spec.group != Group::Mesh || spec.name == "wait").map(|spec| spec.name);
    let pairs: Vec<_> = names
        .filter_map(|name| Some((name, keys_and_categories(&mut theirs, name)?, keys_and_categories(&mut ours, name)?)))
        .collect();
    assert!(pairs.len() > 200);
    assert_eq!(Vec::from_iter(pairs.iter().filter(|(_, theirs, ours)| theirs != ours)), Vec::<&(_, _, _)>::new());
}

/// redis-cli makes its help and its hints of the same arguments.
#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_knows_the_arguments_of_each_command() {
    let node = Node::started(&[]);
    for (name, usage) in [
        ("zadd", "ZADD key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]"),
        ("crdt.export", "CRDT.EXPORT key [TAGGED]"),
        ("crdt.peer add", "CRDT.PEER ADD host:port"),
    ] {
        let mut command = Command::new("redis-cli");
        let said =
            output(command.args(["-h", "127.0.0.1", "-p", &node.port.to_string(), "help"]).args(name.split(' ')));
        let plain: String =
            said.split('\x1b').map(|part| part.split_once('m').map_or(part, |(_, text)| text)).collect();
        assert!(plain.contains(usage), "{plain}");
    }
}
