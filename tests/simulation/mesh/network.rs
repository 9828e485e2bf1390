//! Connections as TCP gives them: ordered bytes that are delayed, cut anywhere, held up when the window is full, and
//! lost only together with the connection.

use std::collections::{BTreeSet, VecDeque};

use fastrand::Rng;
use xxhash_rust::xxh3::Xxh3Default;
use zmesh::replication::{LinkId, Mesh, Now};

/// One direction of a connection.
#[derive(Default)]
struct Pipe {
    /// Each piece, and when it arrives.
    pieces: VecDeque<(u64, Vec<u8>)>,
    bytes: usize,
    /// When the reader learns that the writer has closed.
    ends_ms: Option<u64>,
}

struct End {
    node: usize,
    /// Gone once this end has closed.
    link: Option<LinkId>,
    incoming: Pipe,
}

#[derive(Clone, Copy, Debug)]
pub struct Quality {
    pub longest_delay_ms: u64,
    /// The most bytes on their way in one direction.
    pub window: usize,
}

struct Connection {
    /// The dialler's end is first.
    ends: [End; 2],
    route: usize,
}

/// A configured peer: one node keeps dialling another.
pub struct Route {
    pub from: usize,
    pub to: usize,
    pub quality: Quality,
    pub next_dial_ms: u64,
    /// When its dialler last tried, in vain or not.
    pub tried_ms: Option<u64>,
}

#[derive(Default)]
pub struct Network {
    pub routes: Vec<Route>,
    /// The directions in which nothing arrives for now.
    pub blocked: BTreeSet<(usize, usize)>,
    pub fingerprint: Xxh3Default,
    connections: Vec<Connection>,
}

impl Connection {
    /// The node's end and then the other.
    fn seen_from(&mut self, node: usize) -> Option<(&mut End, &mut End)> {
        let [a, b] = &mut self.ends;
        if a.node == node { Some((a, b)) } else { (b.node == node).then_some((b, a)) }
    }
}

impl Network {
    /// Whether the route's dialler has no connection, and tries to make one.
    pub fn should_dial(&self, route: usize, now_ms: u64) -> bool {
        now_ms >= self.routes[route].next_dial_ms
            && !self.connections.iter().any(|held| held.route == route && held.ends[0].link.is_some())
    }

    pub fn is_open(&self, a: usize, b: usize) -> bool {
        !self.blocked.contains(&(a, b)) && !self.blocked.contains(&(b, a))
    }

    /// Whether a node has tried each of its routes since it started.
    pub fn has_tried(&self, node: usize, started_ms: u64) -> bool {
        self.routes.iter().all(|route| route.from != node || route.tried_ms > Some(started_ms))
    }

    /// Adds a connection. A dialler that has no link has refused the other's answer, and closes.
    pub fn connect(&mut self, route: usize, (dialler, listener): (Option<LinkId>, LinkId), now_ms: u64) {
        let Route { from, to, .. } = self.routes[route];
        let end = |node, link, ends_ms| End { node, link, incoming: Pipe { ends_ms, ..Pipe::default() } };
        let ends = [end(from, dialler, None), end(to, Some(listener), dialler.is_none().then_some(now_ms))];
        self.connections.retain(|held| held.ends.iter().any(|end| end.link.is_some()));
        self.connections.push(Connection { ends, route });
    }

    pub fn links_of(&self, node: usize) -> Vec<LinkId> {
        let ends = self.connections.iter().flat_map(|held| &held.ends);
        ends.filter(|end| end.node == node).filter_map(|end| end.link).collect()
    }

    /// Closes one of a node's links, or all of them. The other ends learn of it at `ends_ms`, or else by the silence.
    pub fn close(&mut self, node: usize, only: Option<LinkId>, ends_ms: Option<u64>) {
        for (mine, theirs) in self.connections.iter_mut().filter_map(|held| held.seen_from(node)) {
            if mine.link.take_if(|link| only.is_none_or(|only| *link == only)).is_some() {
                theirs.incoming.ends_ms = ends_ms;
            }
        }
    }

    /// Breaks a connection. Some of the bytes on their way are lost, and each end finds out in its own time.
    pub fn reset(&mut self, rng: &mut Rng, now_ms: u64) {
        let index = rng.usize(..self.connections.len().max(1));
        for End { incoming, .. } in self.connections.get_mut(index).into_iter().flat_map(|held| &mut held.ends) {
            incoming.pieces.truncate(rng.usize(..=incoming.pieces.len()));
            incoming.ends_ms = Some(now_ms + rng.u64(..400));
        }
    }

    /// Gives a node the bytes that have arrived. Returns whether anything happened.
    pub fn deliver(&mut self, node: usize, mesh: &mut Mesh, now: Now, now_ms: u64) -> bool {
        let mut has_news = false;
        for (mine, theirs) in self.connections.iter_mut().filter_map(|held| held.seen_from(node)) {
            let Some(link) = mine.link.filter(|_| !self.blocked.contains(&(theirs.node, node))) else { continue };
            let pipe = &mut mine.incoming;
            while pipe.pieces.front().is_some_and(|piece| piece.0 <= now_ms) && mesh.accepts_input(link) {
                let (_, bytes) = pipe.pieces.pop_front().unwrap();
                pipe.bytes -= bytes.len();
                mesh.receive(link, &bytes, now);
                has_news = true;
            }
            if pipe.pieces.is_empty() && pipe.ends_ms.is_some_and(|ends_ms| ends_ms <= now_ms) {
                mesh.link_down(link, now);
                (mine.link, has_news) = (None, true);
                theirs.incoming.ends_ms.get_or_insert(now_ms);
            }
        }
        has_news
    }

    /// Takes what there is room for of a node's output. Returns whether that was anything.
    pub fn send(&mut self, rng: &mut Rng, node: usize, mesh: &mut Mesh, now: Now, now_ms: u64) -> bool {
        let mut has_sent = false;
        for connection in &mut self.connections {
            let quality = self.routes[connection.route].quality;
            let Some((End { link: Some(link), .. }, End { incoming: pipe, .. })) = connection.seen_from(node) else {
                continue;
            };
            loop {
                let output = mesh.output(*link);
                let most = output.len().min(quality.window.saturating_sub(pipe.bytes));
                if most == 0 || pipe.ends_ms.is_some() {
                    break;
                }
                let piece = output[..if rng.bool() { most } else { rng.usize(1..=most) }].to_vec();
                self.fingerprint.update(&now_ms.to_le_bytes());
                self.fingerprint.update(&piece);
                mesh.sent(*link, piece.len(), now);
                pipe.bytes += piece.len();
                pipe.pieces.push_back((now_ms + rng.u64(..=quality.longest_delay_ms), piece));
                has_sent = true;
            }
        }
        has_sent
    }
}
