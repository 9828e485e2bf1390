//! The three nodes of `zmesh cluster`. An example's argument, if it has one, is the first node's port.

use redis::{Client, Connection, RedisResult, cmd};

pub fn connect() -> RedisResult<[Connection; 3]> {
    let first: u16 = std::env::args().nth(1).map_or(6379, |port| port.parse().expect("the argument is a port"));
    let node = |number| {
        let connection = Client::open(("127.0.0.1", first.saturating_add(number)))?.get_connection();
        connection.inspect_err(|_| eprintln!("Start the nodes first: zmesh cluster --port {first}"))
    };
    let mut nodes = [node(0)?, node(1)?, node(2)?];
    // A run that was interrupted may have left a node cut off.
    nodes.iter_mut().try_for_each(|node| cmd("CRDT.RESUME").exec(node))?;
    sync(&mut nodes)?;
    Ok(nodes)
}

/// Waits until every node has every other's writes.
pub fn sync(nodes: &mut [Connection]) -> RedisResult<()> {
    for source in 0..nodes.len() {
        let token: String = cmd("CRDT.CLOCK").query(&mut nodes[source])?;
        for node in nodes.iter_mut() {
            assert!(cmd("CRDT.WAIT").arg(&token).arg(30_000).query::<bool>(node)?, "a node did not catch up");
        }
    }
    Ok(())
}
