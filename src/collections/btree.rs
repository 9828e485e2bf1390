//! A counted B+ tree of handles, ordered by score and then by member.
//!
//! All leaves are at one depth, and every node but the root holds at least `MIN_LEN` entries. A change has two steps:
//! a search, which reads members from the arena and yields a [`Path`], and an edit along that path, which compares
//! nothing. A full node passes entries to a sibling before it splits, which keeps nodes about 85% full.

use std::ops::Range;

use super::arena::{Arena, Handle};
use super::node::{CAPACITY, Entry, Key, Node};
use super::prefetch::prefetch_all;

const MIN_LEN: usize = 26;
/// A sibling with less room than this takes no entries: it would be full again too soon to be worth the move.
const MIN_ROOM: usize = 4;
/// Merging and bulk loading leave at most this many entries in a node.
const ROOMY_LEN: usize = CAPACITY - MIN_ROOM;
/// More levels above the leaves than 2^32 entries need.
const MAX_HEIGHT: usize = 8;
/// How many records ahead of its reader a walk fetches.
const LOOKAHEAD: usize = 16;

/// The child taken at each level on the way to a leaf.
type Path = [u8; MAX_HEIGHT];

pub struct Tree {
    root: Box<Node>,
    /// The number of levels above the leaves.
    height: usize,
    bytes: usize,
}

impl Tree {
    pub fn new() -> Self {
        let root = Node::leaf();
        Self { bytes: root.bytes(), root, height: 0 }
    }

    /// Builds a tree of `entries`, which may come in any order.
    pub fn load(mut entries: Vec<Entry>, arena: &Arena) -> Self {
        sort(&mut entries, arena);
        let mut level: Vec<_> = shares(entries.len())
            .map(|share| {
                let mut leaf = Node::leaf();
                entries[share].iter().for_each(|&entry| leaf.insert(leaf.len(), entry));
                leaf
            })
            .collect();
        let (mut height, mut bytes) = (0, 0);
        loop {
            bytes += level.iter().map(|node| node.bytes()).sum::<usize>();
            if level.len() == 1 {
                return Self { root: level.swap_remove(0), height, bytes };
            }
            let mut children = level.into_iter();
            level = shares(children.len())
                .map(|share| {
                    let mut parent = Node::inner();
                    children.by_ref().take(share.len()).for_each(|child| parent.insert_child(parent.len(), child));
                    parent
                })
                .collect();
            height += 1;
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Goes down to a leaf, and starts loading it. `before` counts a node's entries that come before the target.
    /// Also returns the number of records in earlier leaves.
    #[inline(always)]
    fn descend(&self, mut before: impl FnMut(&Node) -> usize) -> (Path, usize, &Node) {
        let (mut path, mut rank, mut node) = (Path::default(), 0, &*self.root);
        for step in &mut path[..self.height] {
            let branch = node.branch();
            let at = before(node).saturating_sub(1);
            *step = at as u8;
            node = branch.child(at);
            prefetch_all(node);
            rank += branch.count_before(at);
        }
        (path, rank, node)
    }

    /// The way to the leaf where `key` is or belongs.
    fn path(&self, key: Key, arena: &Arena) -> Path {
        self.descend(|node| node.count_up_to(key, arena)).0
    }

    /// The rank of a record that is in the tree.
    pub fn rank(&self, key: Key, handle: Handle, arena: &Arena) -> usize {
        let (_, rank, leaf) = self.descend(|node| node.count_up_to(key, arena));
        rank + leaf.position(handle)
    }

    pub fn count_below(&self, limit: f64, or_equal: bool) -> usize {
        let before = |node: &Node| match or_equal {
            true => node.count_scores(|score| score <= limit).min(node.len()),
            false => node.count_scores(|score| score < limit),
        };
        let (_, rank, leaf) = self.descend(before);
        rank + before(leaf)
    }

    pub fn partition_point(&self, arena: &Arena, mut before: impl FnMut(&[u8]) -> bool) -> usize {
        let mut before = |node: &Node| node.partition_members(0..node.len(), arena, &mut before);
        let (_, rank, leaf) = self.descend(&mut before);
        rank + before(leaf)
    }

    /// The leaf that holds the record of `rank`, and the record's position in it.
    fn select(&self, mut rank: usize) -> (&Node, usize) {
        let mut node = &*self.root;
        for _ in 0..self.height {
            let (branch, mut at) = (node.branch(), 0);
            while rank >= branch.counts[at] as usize {
                rank -= branch.counts[at] as usize;
                at += 1;
            }
            node = branch.child(at);
        }
        prefetch_all(node);
        (node, rank)
    }

    /// The members and scores at `ranks`, which must all exist.
    pub fn walk<'a>(&'a self, ranks: Range<usize>, reverse: bool, arena: &'a Arena) -> Walk<'a> {
        Walk { tree: self, arena, reverse, ranks, leaf: &self.root, positions: 0..0 }
    }

    pub fn insert(&mut self, key: Key, handle: Handle, arena: &Arena) {
        self.insert_at(self.path(key, arena), key, handle, arena);
    }

    pub fn remove(&mut self, key: Key, handle: Handle, arena: &Arena) {
        self.remove_at(self.path(key, arena), handle);
    }

    /// Gives a record a new score and handle. Both leaves are found first, so that their cache misses overlap.
    pub fn reorder(&mut self, member: &[u8], old: Entry, new: Entry, arena: &Arena) {
        let key = Key { score: new.score, member };
        let from = self.path(Key { score: old.score, member }, arena);
        let mut to = self.path(key, arena);
        if self.remove_at(from, old.handle) {
            to = self.path(key, arena);
        }
        self.insert_at(to, key, new.handle, arena);
    }

    /// Gives a record a new handle.
    pub fn relabel(&mut self, key: Key, old: Handle, new: Handle, arena: &Arena) {
        let path = self.path(key, arena);
        let mut node = &mut *self.root;
        for at in path[..self.height].iter().map(|&at| usize::from(at)) {
            if node.handles[at] == old {
                node.handles[at] = new;
            }
            node = node.branch_mut().child_mut(at);
        }
        node.handles[node.position(old)] = new;
    }

    fn insert_at(&mut self, mut path: Path, key: Key, handle: Handle, arena: &Arena) {
        let entry = Entry { score: key.score, handle };
        while !insert_under(&mut self.root, &path[..self.height], entry, key, arena) {
            self.make_room(path);
            path = self.path(key, arena);
        }
    }

    /// Takes one step towards room in the full leaf at `path`: it relieves the lowest node whose parent is not full.
    fn make_room(&mut self, path: Path) {
        let (mut node, mut roomy) = (&*self.root, None);
        for (depth, &at) in path[..self.height].iter().enumerate() {
            if node.len() < CAPACITY || sibling_with_room(node, at.into()).is_some() {
                roomy = Some(depth);
            }
            node = node.branch().child(at.into());
        }
        let Some(depth) = roomy else {
            let old_root = std::mem::replace(&mut self.root, Node::inner());
            self.root.insert_child(0, old_root);
            self.height += 1;
            self.bytes += self.root.bytes() + split(&mut self.root, 0);
            return;
        };
        let parent = path[..depth].iter().fold(&mut *self.root, |node, &at| node.branch_mut().child_mut(at.into()));
        let at = usize::from(path[depth]);
        match sibling_with_room(parent, at) {
            Some(sibling) => parent.even_out(at.min(sibling)),
            None => self.bytes += split(parent, at),
        }
    }

    /// Says whether entries moved between nodes, which makes other paths stale.
    fn remove_at(&mut self, path: Path, handle: Handle) -> bool {
        let moved = remove_under(&mut self.root, &path[..self.height], handle, &mut self.bytes);
        if self.height > 0 && self.root.len() == 1 {
            self.bytes -= self.root.bytes();
            self.root = self.root.remove_child(0);
            self.height -= 1;
        }
        moved
    }
}

/// Inserts into the leaf at `path` unless it is full, and says whether it did.
fn insert_under(node: &mut Node, path: &[u8], entry: Entry, key: Key, arena: &Arena) -> bool {
    let Some((&at, path)) = path.split_first() else {
        let has_room = node.len() < CAPACITY;
        if has_room {
            node.insert(node.count_up_to(key, arena), entry);
        }
        return has_room;
    };
    let (branch, at) = (node.branch_mut(), usize::from(at));
    let inserted = insert_under(branch.child_mut(at), path, entry, key, arena);
    branch.counts[at] += u32::from(inserted);
    if branch.child(at).handles[0] == entry.handle {
        node.rekey(at);
    }
    inserted
}

/// Removes from the leaf at `path`, and says whether entries moved between nodes.
fn remove_under(node: &mut Node, path: &[u8], handle: Handle, bytes: &mut usize) -> bool {
    let Some((&at, path)) = path.split_first() else {
        node.close(node.position(handle), 1);
        return false;
    };
    let (branch, at) = (node.branch_mut(), usize::from(at));
    branch.counts[at] -= 1;
    let moved = remove_under(branch.child_mut(at), path, handle, bytes);
    if branch.child(at).len() < MIN_LEN {
        *bytes -= refill(node, at);
        return true;
    }
    if node.handles[at] == handle {
        node.rekey(at);
    }
    moved
}

/// The neighbour of the child at `at` that has fewer entries.
fn emptier_sibling(parent: &Node, at: usize) -> usize {
    let counts = &parent.branch().counts;
    if at + 1 == parent.len() || (at > 0 && counts[at - 1] <= counts[at + 1]) { at - 1 } else { at + 1 }
}

fn sibling_with_room(parent: &Node, at: usize) -> Option<usize> {
    Some(emptier_sibling(parent, at)).filter(|&sibling| parent.branch().child(sibling).len() <= ROOMY_LEN)
}

/// Splits the child at `at` in two, and returns the bytes allocated.
fn split(parent: &mut Node, at: usize) -> usize {
    let full = parent.branch_mut().child_mut(at);
    let mut sibling = if full.branch.is_some() { Node::inner() } else { Node::leaf() };
    sibling.take_from(0, full, CAPACITY / 2..CAPACITY);
    let bytes = sibling.bytes();
    parent.recount(at);
    parent.insert_child(at + 1, sibling);
    bytes
}

/// Brings the child at `at` back to its least length with a sibling's entries, and returns the bytes freed.
fn refill(parent: &mut Node, at: usize) -> usize {
    let left = at.min(emptier_sibling(parent, at));
    if parent.branch().child(left).len() + parent.branch().child(left + 1).len() > ROOMY_LEN {
        parent.even_out(left);
        return 0;
    }
    let mut right = parent.remove_child(left + 1);
    let (merged, len) = (parent.branch_mut().child_mut(left), right.len());
    merged.take_from(merged.len(), &mut right, 0..len);
    parent.recount(left);
    right.bytes()
}

/// Deals `len` entries evenly to as few nodes as leaves each some room, and at least one.
fn shares(len: usize) -> impl Iterator<Item = Range<usize>> {
    let nodes = len.div_ceil(ROOMY_LEN).max(1);
    (0..nodes).map(move |node| node * len / nodes..(node + 1) * len / nodes)
}

fn sort(entries: &mut [Entry], arena: &Arena) {
    // This puts -0 just before 0, so that they end up in one run of ties.
    entries.sort_unstable_by(|a, b| a.score.total_cmp(&b.score));
    let mut keyed = Vec::new();
    for ties in entries.chunk_by_mut(|a, b| a.score == b.score).filter(|ties| ties.len() > 1) {
        // The eight bytes after the common prefix settle most comparisons without a visit to the arena.
        let first = arena.member(ties[0].handle);
        let common = ties.iter().fold(first.len(), |common, entry| {
            first[..common].iter().zip(arena.member(entry.handle)).take_while(|(a, b)| a == b).count()
        });
        keyed.extend(ties.iter().map(|&entry| {
            let rest = &arena.member(entry.handle)[common..];
            (u64::from_be_bytes(std::array::from_fn(|i| rest.get(i).copied().unwrap_or(0))), entry)
        }));
        keyed.sort_unstable_by(|a, b| {
            a.0.cmp(&b.0).then_with(|| arena.member(a.1.handle).cmp(arena.member(b.1.handle)))
        });
        ties.iter_mut().zip(keyed.drain(..)).for_each(|(slot, (_, entry))| *slot = entry);
    }
}

/// An iterator over a range of ranks. It finds each leaf from the root, so leaves need no links.
pub struct Walk<'a> {
    tree: &'a Tree,
    arena: &'a Arena,
    reverse: bool,
    /// What is left after the current leaf.
    ranks: Range<usize>,
    leaf: &'a Node,
    /// What is left in the current leaf.
    positions: Range<usize>,
}

impl Walk<'_> {
    fn next_leaf(&mut self) {
        let rank = if self.reverse { self.ranks.end - 1 } else { self.ranks.start };
        let (leaf, at) = self.tree.select(rank);
        self.leaf = leaf;
        let prefetch = |at: usize| self.arena.prefetch(leaf.handles[at]);
        if self.reverse {
            self.positions = (at + 1).saturating_sub(self.ranks.len())..at + 1;
            self.ranks.end -= self.positions.len();
            self.positions.clone().rev().take(LOOKAHEAD).for_each(prefetch);
        } else {
            self.positions = at..leaf.len().min(at + self.ranks.len());
            self.ranks.start += self.positions.len();
            self.positions.clone().take(LOOKAHEAD).for_each(prefetch);
        }
    }
}

impl<'a> Iterator for Walk<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.positions.is_empty() && !self.ranks.is_empty() {
            self.next_leaf();
        }
        let at = if self.reverse { self.positions.next_back() } else { self.positions.next() }?;
        if self.positions.len() >= LOOKAHEAD {
            self.arena.prefetch(self.leaf.handles[if self.reverse { at - LOOKAHEAD } else { at + LOOKAHEAD }]);
        }
        Some((self.arena.member(self.leaf.handles[at]), self.leaf.scores[at]))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.ranks.len() + self.positions.len();
        (len, Some(len))
    }
}
