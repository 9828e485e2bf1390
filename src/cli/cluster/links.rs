//! Noticing that a link of the cluster was cut or has joined again.
//!
//! Each node dials the earlier ones, so its list of addresses tells of each of those links, and the first is never asked.

use std::collections::{BTreeMap, BTreeSet};

use super::Node;
use crate::config::Secret;
use crate::resp::client::{Client, Frame};

#[derive(Default)]
pub struct Links {
    /// By the node's name. They stay open, so that they do not swell its count of connections.
    clients: BTreeMap<String, Client>,
    /// The names at the ends of each link that is cut.
    cut: BTreeSet<[String; 2]>,
}

impl Links {
    /// A line for each link that has changed since the last call.
    pub(super) fn changes(&mut self, nodes: &[Node], password: Option<&Secret>) -> Vec<String> {
        let mut lines = Vec::new();
        for (index, node) in nodes.iter().enumerate().skip(1) {
            let Some(list) = self.ask(node, password) else { continue };
            for dialled in &nodes[..index] {
                let linked = format!(" node={} ", dialled.name);
                let is_linked = list.iter().any(|line| line.contains(&linked) && !line.starts_with("address=?"));
                let ends = [dialled.name.clone(), node.name.clone()];
                let change = if is_linked {
                    self.cut.remove(&ends).then_some("joined again")
                } else {
                    self.cut.insert(ends).then_some("cut")
                };
                lines.extend(
                    change.map(|change| format!("The link between {} and {} is {change}.", dialled.name, node.name)),
                );
            }
        }
        lines
    }

    /// The lines of CRDT.PEER LIST, unless the node does not answer just now.
    fn ask(&mut self, node: &Node, password: Option<&Secret>) -> Option<Vec<String>> {
        let mut client = self.clients.remove(&node.name).or_else(|| node.connect(password))?;
        let Frame::Array(lines) = client.call(&["CRDT.PEER", "LIST"]).ok()? else { return None };
        self.clients.insert(node.name.clone(), client);
        let text = |line| if let Frame::BulkString(line) = line { String::from_utf8(line).ok() } else { None };
        Some(lines.into_iter().filter_map(text).collect())
    }
}
