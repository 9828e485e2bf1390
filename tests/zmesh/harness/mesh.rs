//! Named nodes in any topology. Every link passes through a proxy, so the nodes learn of a fault as they would in life.

use std::ops::{Index, IndexMut};

use super::proxy::{Network, Proxy};
use super::{Node, PATIENCE, eventually};

pub struct Mesh {
    nodes: Vec<Node>,
    routes: Vec<Route>,
}

/// The way from a node to a peer that it dials.
struct Route {
    from: String,
    to: String,
    proxy: Proxy,
}

impl Mesh {
    /// Starts a mesh with `flags` on every node, and waits until the nodes know of each other.
    ///
    /// The topology is a list of parts. In `a-b-c` every node dials every other, and in `a>b` only `a` dials. So
    /// `a-b b-c` is a chain, and a name on its own is a node without links.
    #[track_caller]
    pub fn start(topology: &str, flags: &[&str]) -> Self {
        let mut mesh = Self::new(topology, flags);
        mesh.start_all();
        // Until then a node records no births.
        mesh.await_version_2();
        mesh
    }

    /// Waits until every running node has moved on.
    #[track_caller]
    pub fn await_version_2(&self) {
        self.running().for_each(|node| super::eventually_eq(|| node.info("crdt", "mesh_version"), "2"));
    }

    /// Starts every node, and waits until they know of each other.
    #[track_caller]
    pub fn start_all(&mut self) {
        self.nodes.iter_mut().for_each(Node::start);
        self.sync();
    }

    /// A mesh whose nodes have not been started.
    pub fn new(topology: &str, flags: &[&str]) -> Self {
        let mut mesh = Self { nodes: Vec::new(), routes: Vec::new() };
        for part in topology.split_whitespace() {
            let names: Vec<_> = part.split(['-', '>']).collect();
            for (index, &name) in names.iter().enumerate() {
                if mesh.nodes.iter().all(|node| node.name != name) {
                    mesh.nodes.push(Node::new(name, flags));
                }
                for earlier in &names[..index] {
                    mesh.add_route(earlier, name);
                    if !part.contains('>') {
                        mesh.add_route(name, earlier);
                    }
                }
            }
        }
        mesh
    }

    fn add_route(&mut self, from: &str, to: &str) {
        let proxy = Proxy::to(self[to].port.address);
        self[from].flags.extend(["--peer".into(), proxy.port.address.to_string()]);
        self.routes.push(Route { from: from.into(), to: to.into(), proxy });
    }

    pub fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        self.nodes.iter_mut()
    }

    pub fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_running())
    }

    /// Leaves up just the links within each group. A node in no group is alone.
    #[track_caller]
    pub fn partition(&self, groups: &[&[&str]]) {
        let groups: Vec<Vec<_>> =
            groups.iter().map(|group| group.iter().map(|name| &self[name].name).collect()).collect();
        let inside =
            |route: &Route| groups.iter().any(|group| group.contains(&&route.from) && group.contains(&&route.to));
        // Cuts come first, so that nothing slips through a link that is about to go.
        self.routes.iter().filter(|route| !inside(route)).for_each(|route| route.proxy.set(Network::Cut));
        self.routes.iter().filter(|route| inside(route)).for_each(|route| route.proxy.set(Network::Up));
    }

    /// Closes one link, and keeps it closed.
    #[track_caller]
    pub fn cut(&self, a: &str, b: &str) {
        self.link(a, b).for_each(|proxy| proxy.set(Network::Cut));
    }

    /// Lets one link connect and carry about so many more bytes, and waits until it has been cut there.
    #[track_caller]
    pub fn cut_after(&self, a: &str, b: &str, bytes: u64) {
        self.link(a, b).for_each(|proxy| proxy.set_up_for(bytes));
        eventually("the link has carried that much", || self.link(a, b).any(|proxy| proxy.network() == Network::Cut));
        self.cut(a, b);
    }

    /// Makes one link lose everything, without closing it.
    #[track_caller]
    pub fn black_hole(&self, a: &str, b: &str) {
        self.link(a, b).for_each(|proxy| proxy.set(Network::BlackHole));
    }

    /// Lets every link connect again.
    pub fn heal(&self) {
        self.routes.iter().for_each(|route| route.proxy.set(Network::Up));
    }

    /// The bytes that one link has carried, in both directions.
    #[track_caller]
    pub fn bytes(&self, a: &str, b: &str) -> u64 {
        self.link(a, b).map(Proxy::bytes).sum()
    }

    #[track_caller]
    fn link(&self, a: &str, b: &str) -> impl Iterator<Item = &Proxy> {
        let joins = |route: &&Route| (route.from == a && route.to == b) || (route.from == b && route.to == a);
        let routes: Vec<_> = self.routes.iter().filter(joins).collect();
        assert!(!routes.is_empty(), "{a} and {b} have no link");
        routes.into_iter().map(|route| &route.proxy)
    }

    /// Waits until the running nodes that can reach each other hold each other's writes and have equal digests.
    #[track_caller]
    pub fn sync(&self) {
        let mut left: Vec<_> = self.running().collect();
        while let Some(first) = left.pop() {
            let mut group = vec![first];
            while let Some(next) = left.iter().position(|node| group.iter().any(|member| self.is_up(member, node))) {
                group.push(left.swap_remove(next));
            }
            sync(&group);
        }
    }

    /// Waits until every running node has what the others hold now. They may go on writing.
    #[track_caller]
    pub fn catch_up(&self) {
        catch_up(&self.running().collect::<Vec<_>>());
    }

    /// Waits until each running node is linked to just those that it can reach directly.
    #[track_caller]
    pub fn wait_for_links(&self) {
        for node in self.running() {
            let count = self.running().filter(|peer| self.is_up(node, peer)).count().to_string();
            eventually("the links are as they should be", || node.info("crdt", "connected_peers") == count);
        }
    }

    fn is_up(&self, a: &Node, b: &Node) -> bool {
        let dials = |from: &Node, to: &Node| {
            let mut routes = self.routes.iter().filter(|route| route.proxy.network() == Network::Up);
            routes.any(|route| route.from == from.name && route.to == to.name)
        };
        dials(a, b) || dials(b, a)
    }

    #[track_caller]
    fn position(&self, name: &str) -> usize {
        self.nodes.iter().position(|node| node.name == name).unwrap_or_else(|| panic!("no node is named {name}"))
    }
}

/// Waits until each of these nodes has what the others hold now. They may go on writing.
#[track_caller]
pub fn catch_up(group: &[&Node]) {
    for source in group {
        let wait = format!("CRDT.WAIT {} {}", source.run("CRDT.CLOCK"), PATIENCE.as_millis());
        for node in group {
            assert_eq!(node.run(&wait), "1", "{} did not catch up with {}", node.name, source.name);
        }
    }
}

/// Waits until these nodes hold each other's writes and have equal digests.
#[track_caller]
pub fn sync(group: &[&Node]) {
    catch_up(group);
    // The nodes may still make ops of their own, and digests are only equal between two of those.
    eventually("the digests are equal", || {
        let digests: Vec<_> = group.iter().map(|node| node.run("CRDT.DIGEST")).collect();
        assert!(!digests[0].starts_with("error"), "{}", digests[0]);
        digests.iter().all(|digest| *digest == digests[0])
    });
}

impl Index<&str> for Mesh {
    type Output = Node;

    fn index(&self, name: &str) -> &Node {
        &self.nodes[self.position(name)]
    }
}

impl IndexMut<&str> for Mesh {
    fn index_mut(&mut self, name: &str) -> &mut Node {
        let position = self.position(name);
        &mut self.nodes[position]
    }
}
