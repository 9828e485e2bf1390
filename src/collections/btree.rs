//! A counted B+ tree of handles, ordered by their records' keys.
//!
//! All leaves are at one depth, and every node but the root holds at least `MIN_LEN` entries. A full node passes
//! entries to a sibling before it splits, which keeps nodes about 85% full. Any operation may read any record in the
//! tree, so a record must leave the tree before its key changes.

use std::cmp::Ordering;
use std::ops::Range;

use super::arena::{Arena, Handle};
use super::fingers::{Fingers, Path};
use super::key::{Key, KeyBytes, Keys, score_bytes};
use super::node::{Branch, CAPACITY, Node, common_len};
use super::prefetch::prefetch_all;
use super::record::Record;

const MIN_LEN: usize = 23;
/// A sibling with more entries than this takes none: it would be full again too soon to be worth the move. Merging
/// and bulk loading also stop here.
const ROOMY_LEN: usize = CAPACITY - 4;
/// How many records ahead of its reader a walk fetches.
const LOOKAHEAD: usize = 16;

/// The leaf where a key is or belongs. Finding it starts loading the leaf, so finding two before using either overlaps
/// their cache misses.
#[derive(Clone, Copy)]
pub struct Spot {
    path: Path,
    /// The tree's `shape` when the path was found.
    shape: u64,
    /// How many of the leaf's entries are at or before the key, if that is known. It holds until the next change.
    count: Option<u8>,
}

pub struct Tree {
    root: Box<Node>,
    /// The number of levels above the leaves.
    height: usize,
    /// Counts the times that entries have moved between nodes, which makes paths stale.
    shape: u64,
    bytes: usize,
    /// Whether every score that it has ever held is [coarse](Key::is_coarse).
    is_coarse: bool,
    fingers: Fingers,
}

/// Where a search of a sequence has ended.
struct Landing {
    path: Path,
    /// How many of the leaf's entries are at or before the key.
    count: usize,
    /// The last of those, if it has the member.
    found: Option<Handle>,
}

/// A key that is being looked for.
struct Sought<'a> {
    key: Key<'a>,
    bytes: KeyBytes,
    /// Whether its score and all in the tree are [coarse](Key::is_coarse).
    is_coarse: bool,
}

impl Sought<'_> {
    /// How many of a node's entries are at or before it.
    #[inline(always)]
    fn count_in(&self, node: &Node, keys: Keys) -> usize {
        let have_its_score = self.key.tie == 0 && (self.is_coarse || node.heads_end_scores());
        node.search(&self.bytes, keys.arena, |handle| match have_its_score {
            true => keys.arena.member(handle) <= self.key.member,
            false => keys.get(handle) <= self.key,
        })
    }

    /// The same for a leaf of a sequence, with the last of those if it has the member.
    #[inline(always)]
    fn find_in(&self, leaf: &Node, arena: &Arena) -> (usize, Option<Handle>) {
        let (mut ties, member) = (leaf.ties(&self.bytes), self.key.member);
        let Some(last) = ties.next_back() else { return (ties.start, None) };
        // Most searches that meet many ties are for the end of a stream's entries.
        let count = match arena.member(leaf.handles[last]).cmp(member) {
            Ordering::Less => return (last + 1, None),
            Ordering::Equal => return (last + 1, Some(leaf.handles[last])),
            Ordering::Greater => leaf.partition(ties, arena, |handle| arena.member(handle) <= member),
        };
        (count, leaf.handles[..count].last().copied().filter(|&handle| arena.member(handle) == member))
    }
}

impl Tree {
    /// Builds a tree of scored records, which may come in any order.
    pub fn load(mut entries: Vec<(f64, Handle)>, keys: Keys) -> Self {
        let is_coarse = entries.iter().all(|&(score, _)| Key { score, ..Key::of_member(&[]) }.is_coarse());
        sort(&mut entries, keys);
        // The scores take more memory than the tree will, so they go first.
        let handles: Vec<_> = entries.iter().map(|&(_, handle)| handle).collect();
        drop(entries);
        let leaf = |share: Range<usize>| Node::leaf(handles[share].iter().copied(), keys);
        let mut level: Vec<_> = shares(handles.len()).map(leaf).collect();
        let (mut height, mut bytes) = (0, 0);
        loop {
            bytes += level.iter().map(|node| node.bytes()).sum::<usize>();
            if level.len() == 1 {
                return Self {
                    root: level.swap_remove(0),
                    height,
                    shape: 0,
                    bytes,
                    is_coarse,
                    fingers: Fingers::default(),
                };
            }
            let mut children = level.into_iter();
            level = shares(children.len())
                .map(|share| {
                    let mut parent = Node::empty(true);
                    for (at, child) in children.by_ref().take(share.len()).enumerate() {
                        parent.insert_child(at, child, keys);
                    }
                    parent
                })
                .collect();
            height += 1;
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline(always)]
    fn seek<'a>(&self, key: Key<'a>) -> Sought<'a> {
        Sought { key, bytes: key.bytes(), is_coarse: self.is_coarse && key.is_coarse() }
    }

    /// Goes down to a leaf, and shows `pass` each branch with the child that it takes. `before` counts a node's entries
    /// that come before the target.
    #[inline(always)]
    fn descend(&self, mut before: impl FnMut(&Node) -> usize, mut pass: impl FnMut(usize, &Branch, usize)) -> &Node {
        let mut node = &*self.root;
        for depth in 0..self.height {
            // The levels above are small enough to stay in the cache.
            if depth + 1 == self.height {
                node.prefetch_inner();
            }
            let at = before(node).saturating_sub(1);
            pass(depth, node.branch(), at);
            node = node.branch().child(at);
        }
        node
    }

    /// The same, with the number of records in earlier leaves.
    #[inline(always)]
    fn descend_counting(&self, before: impl FnMut(&Node) -> usize) -> (usize, &Node) {
        let mut rank = 0;
        let leaf = self.descend(before, |_, branch, at| rank += branch.count_before(at));
        (rank, leaf)
    }

    pub fn find(&self, key: Key, keys: Keys) -> Spot {
        let (sought, mut path) = (self.seek(key), Path::default());
        prefetch_all(self.descend(|node| sought.count_in(node, keys), |depth, _, at| path[depth] = at as u8));
        Spot { path, shape: self.shape, count: None }
    }

    /// As [`Self::find`], and quicker if the key is close to a spot that was just found, as after a small increment.
    pub fn find_near(&self, near: Spot, key: Key, keys: Keys) -> Spot {
        if let Some((_, above)) = near.path[..self.height].split_last() {
            let parent = above.iter().fold(&*self.root, |node, &at| node.branch().child(at.into()));
            let count = self.seek(key).count_in(parent, keys);
            if (1..parent.len()).contains(&count) {
                let mut spot = Spot { count: None, ..near };
                spot.path[above.len()] = count as u8 - 1;
                prefetch_all(parent.branch().child(count - 1));
                return spot;
            }
        }
        self.find(key, keys)
    }

    /// Searches a sequence.
    fn land(&self, member: &[u8], keys: Keys) -> Landing {
        self.land_at_an_end(member, keys.arena).unwrap_or_else(|| self.land_within(member, keys))
    }

    /// A queue is used only at its ends, and one comparison there costs less than making a key.
    #[inline(always)]
    fn land_at_an_end(&self, member: &[u8], arena: &Arena) -> Option<Landing> {
        let (mut path, mut first, mut last) = (Path::default(), &*self.root, &*self.root);
        for at in &mut path[..self.height] {
            *at = last.len() as u8 - 1;
            (first, last) = (first.branch().child(0), last.branch().child(last.len() - 1));
        }
        let (head, tail) = (first.handles[0], last.handles[last.len().checked_sub(1)?]);
        match compare(member, arena.member(tail)) {
            Ordering::Less => {}
            order => return Some(Landing { path, count: last.len(), found: order.is_eq().then_some(tail) }),
        }
        let order = Some(compare(member, arena.member(head))).filter(|order| order.is_le())?;
        Some(Landing { path: Path::default(), count: order.is_eq().into(), found: order.is_eq().then_some(head) })
    }

    #[inline(never)]
    fn land_within(&self, member: &[u8], keys: Keys) -> Landing {
        let sought = self.seek(Key::of_member(member));
        let by_finger = self.fingers.find(|mut path| {
            let (mut node, mut is_first, mut is_last) = (&*self.root, true, true);
            for at in &mut path[..self.height] {
                *at = (*at).min(node.len() as u8 - 1);
                (is_first, is_last) = (is_first && *at == 0, is_last && usize::from(*at) + 1 == node.len());
                node = node.branch().child(usize::from(*at));
            }
            let (count, found) = sought.find_in(node, keys.arena);
            let belongs = found.is_some() || ((count > 0 || is_first) && (count < node.len() || is_last));
            belongs.then_some(Landing { path, count, found })
        });
        by_finger.unwrap_or_else(|| {
            let mut path = Path::default();
            let leaf = self.descend(|node| sought.count_in(node, keys), |depth, _, at| path[depth] = at as u8);
            self.fingers.keep(path);
            let (count, found) = sought.find_in(leaf, keys.arena);
            Landing { path, count, found }
        })
    }

    /// As [`Self::find`] for a member of a sequence, with its record if it is there.
    #[inline]
    pub fn locate(&self, member: &[u8], keys: Keys) -> (Spot, Option<Handle>) {
        let Landing { path, count, found } = self.land(member, keys);
        (Spot { path, shape: self.shape, count: Some(count as u8) }, found)
    }

    /// How many members of a sequence are lower.
    pub fn count_before(&self, member: &[u8], keys: Keys) -> usize {
        let Landing { path, count, found } = self.land(member, keys);
        let (mut node, mut rank) = (&*self.root, count - usize::from(found.is_some()));
        for at in path[..self.height].iter().map(|&at| usize::from(at)) {
            rank += node.branch().count_before(at);
            node = node.branch().child(at);
        }
        rank
    }

    /// Whether the spot of a record that has stayed in the tree still leads to it.
    pub fn is_current(&self, spot: Spot) -> bool {
        spot.shape == self.shape
    }

    /// The rank of a record that is in the tree.
    pub fn rank(&self, key: Key, handle: Handle, keys: Keys) -> usize {
        let sought = self.seek(key);
        let (rank, leaf) = self.descend_counting(|node| sought.count_in(node, keys));
        leaf.prefetch_handles();
        rank + leaf.position(handle)
    }

    pub fn count_below(&self, limit: f64, or_equal: bool, keys: Keys) -> usize {
        let bytes = score_bytes(limit, if or_equal { u8::MAX } else { 0 });
        let is_below = |score: f64| score < limit || (or_equal && score == limit);
        let before = |node: &Node| {
            node.search(&bytes, keys.arena, |handle| is_below((keys.ranking.score)(keys.arena.record(handle).value)))
        };
        let (rank, leaf) = self.descend_counting(before);
        prefetch_all(leaf);
        rank + before(leaf)
    }

    pub fn partition_point(&self, arena: &Arena, mut before: impl FnMut(&[u8]) -> bool) -> usize {
        let mut before = |node: &Node| node.partition(0..node.len(), arena, |handle| before(arena.member(handle)));
        let (rank, leaf) = self.descend_counting(&mut before);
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
        node.prefetch_handles();
        (node, rank)
    }

    /// The same, for a rank that is counted from the last record. The top of a leaderboard is so found at once.
    fn select_back(&self, mut later: usize) -> (&Node, usize) {
        let mut node = &*self.root;
        for _ in 0..self.height {
            let (branch, mut at) = (node.branch(), node.len() - 1);
            while later >= branch.counts[at] as usize {
                later -= branch.counts[at] as usize;
                at -= 1;
            }
            node = branch.child(at);
        }
        node.prefetch_handles();
        (node, node.len() - 1 - later)
    }

    /// The records at `ranks`, which must all exist.
    pub fn walk<'a>(&'a self, ranks: Range<usize>, reverse: bool, keys: Keys<'a>) -> Walk<'a> {
        Walk { tree: self, keys, reverse, ranks, handles: &[] }
    }

    /// Gives the record at a spot that was just found a new handle.
    pub fn relabel(&mut self, spot: Spot, old: Handle, new: Handle) {
        let mut node = &mut *self.root;
        for at in spot.path[..self.height].iter().map(|&at| usize::from(at)) {
            if node.handles[at] == old {
                node.handles[at] = new;
            }
            node = node.branch_mut().child_mut(at);
        }
        node.handles[node.position(old)] = new;
    }

    /// Adds a record, at a spot that was found since the last insertion, or else located since the last change.
    pub fn insert(&mut self, mut spot: Spot, handle: Handle, score: f64, keys: Keys) {
        let key = match keys.ranking.tie {
            None => Key { score, ..Key::of_member(keys.arena.member(handle)) },
            Some(_) => keys.get(handle),
        };
        self.is_coarse &= key.is_coarse();
        let sought = self.seek(key);
        loop {
            if !self.is_current(spot) {
                spot = self.find(key, keys);
            }
            let place = |leaf: &Node| spot.count.map_or_else(|| sought.count_in(leaf, keys), usize::from);
            if insert_under(&mut self.root, &spot.path[..self.height], place, &sought.bytes, handle, keys).is_some() {
                return;
            }
            self.make_room(spot.path, keys);
        }
    }

    /// Takes one step towards room in the full leaf at `path`: it relieves the lowest node that can shift or split.
    fn make_room(&mut self, path: Path, keys: Keys) {
        self.shape += 1;
        let (mut node, mut roomy) = (&*self.root, None);
        for (depth, &at) in path[..self.height].iter().enumerate() {
            if node.len() < CAPACITY || sibling_with_room(node, at.into()).is_some() {
                roomy = Some(depth);
            }
            node = node.branch().child(at.into());
        }
        let Some(depth) = roomy else {
            let old_root = std::mem::replace(&mut self.root, Node::empty(true));
            self.root.insert_child(0, old_root, keys);
            self.height += 1;
            self.bytes += self.root.bytes() + split(&mut self.root, 0, keys);
            return;
        };
        let parent = path[..depth].iter().fold(&mut *self.root, |node, &at| node.branch_mut().child_mut(at.into()));
        let at = usize::from(path[depth]);
        match sibling_with_room(parent, at) {
            Some(sibling) => parent.even_out(at.min(sibling), keys),
            None => self.bytes += split(parent, at, keys),
        }
    }

    /// Removes the record at a spot that was found since the last change.
    pub fn remove(&mut self, spot: Spot, handle: Handle, keys: Keys) {
        let mut refilled = |freed: usize| {
            self.shape += 1;
            self.bytes -= freed;
        };
        remove_under(&mut self.root, &spot.path[..self.height], handle, keys, &mut refilled);
        if self.height > 0 && self.root.len() == 1 {
            self.bytes -= self.root.bytes();
            self.root = self.root.remove_child(0);
            self.height -= 1;
        }
    }
}

/// Members mostly differ early, and then need no call to `memcmp`.
#[inline(always)]
fn compare(a: &[u8], b: &[u8]) -> Ordering {
    let start = |member: &[u8]| member.first_chunk().map(|&word| u64::from_be_bytes(word));
    start(a).zip(start(b)).map_or(Ordering::Equal, |(a, b)| a.cmp(&b)).then_with(|| a.cmp(b))
}

/// Inserts into the leaf at `path` unless it is full, and says whether the record is now the first under `node`.
fn insert_under(
    node: &mut Node,
    path: &[u8],
    place: impl FnOnce(&Node) -> usize,
    key: &KeyBytes,
    handle: Handle,
    keys: Keys,
) -> Option<bool> {
    let Some((&at, path)) = path.split_first() else {
        return (node.len() < CAPACITY).then(|| {
            let at = place(node);
            node.insert(at, key, handle, keys);
            at == 0
        });
    };
    let (branch, at) = (node.branch_mut(), usize::from(at));
    let is_first = insert_under(branch.child_mut(at), path, place, key, handle, keys)?;
    branch.counts[at] += 1;
    if is_first {
        node.rekey(at, keys);
    }
    Some(is_first && at == 0)
}

/// Removes from the leaf at `path`, and says whether the record was the first under `node`.
fn remove_under(node: &mut Node, path: &[u8], handle: Handle, keys: Keys, refilled: &mut impl FnMut(usize)) -> bool {
    let Some((&at, path)) = path.split_first() else {
        let at = node.position(handle);
        node.close(at, 1);
        return at == 0;
    };
    let (branch, at) = (node.branch_mut(), usize::from(at));
    branch.counts[at] -= 1;
    let was_first = remove_under(branch.child_mut(at), path, handle, keys, refilled);
    if was_first {
        node.rekey(at, keys);
    }
    if node.branch().child(at).len() < MIN_LEN {
        refilled(refill(node, at, keys));
    }
    was_first && at == 0
}

/// The neighbour of the child at `at` that has fewer records.
fn emptier_sibling(parent: &Node, at: usize) -> usize {
    let counts = &parent.branch().counts;
    if at + 1 == parent.len() || (at > 0 && counts[at - 1] <= counts[at + 1]) { at - 1 } else { at + 1 }
}

fn sibling_with_room(parent: &Node, at: usize) -> Option<usize> {
    let sibling = emptier_sibling(parent, at);
    let node = parent.branch().child(sibling);
    prefetch_all(node);
    (node.len() <= ROOMY_LEN).then_some(sibling)
}

/// Splits the child at `at` in two, and returns the bytes allocated.
fn split(parent: &mut Node, at: usize, keys: Keys) -> usize {
    let full = parent.branch_mut().child_mut(at);
    let mut sibling = Node::empty(full.is_inner());
    sibling.take_from(0, full, CAPACITY / 2..CAPACITY, keys);
    let bytes = sibling.bytes();
    parent.recount(at);
    parent.insert_child(at + 1, sibling, keys);
    bytes
}

/// Brings the child at `at` back to its least length with a sibling's entries, and returns the bytes freed.
fn refill(parent: &mut Node, at: usize, keys: Keys) -> usize {
    let left = at.min(emptier_sibling(parent, at));
    if parent.branch().child(left).len() + parent.branch().child(left + 1).len() > ROOMY_LEN {
        parent.even_out(left, keys);
        return 0;
    }
    let mut right = parent.remove_child(left + 1);
    let (merged, len) = (parent.branch_mut().child_mut(left), right.len());
    merged.take_from(merged.len(), &mut right, 0..len, keys);
    parent.recount(left);
    right.bytes()
}

/// Deals `len` entries evenly to as few nodes as leaves each some room, and at least one.
fn shares(len: usize) -> impl Iterator<Item = Range<usize>> {
    let nodes = len.div_ceil(ROOMY_LEN).max(1);
    (0..nodes).map(move |node| node * len / nodes..(node + 1) * len / nodes)
}

fn sort(entries: &mut [(f64, Handle)], Keys { arena, ranking }: Keys) {
    // This puts -0 just before 0, so that they end up in one run of ties.
    entries.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    for ties in entries.chunk_by_mut(|a, b| a.0 == b.0).filter(|ties| ties.len() > 1) {
        // Eight bytes settle most comparisons without a visit to the arena: the tie, or those after the members' common
        // prefix. They take the place of the score, which has done its work, so that ties cost no memory.
        if let Some(tie) = ranking.tie {
            ties.iter_mut().for_each(|(score, handle)| *score = f64::from_bits(tie(arena.record(*handle).value)));
        } else {
            let first = arena.member(ties[0].1);
            let common = ties.iter().fold(first.len(), |len, tie| common_len(&first[..len], arena.member(tie.1)));
            for (score, handle) in ties.iter_mut() {
                let rest = &arena.member(*handle)[common..];
                *score = f64::from_bits(u64::from_be_bytes(std::array::from_fn(|i| rest.get(i).copied().unwrap_or(0))));
            }
        }
        ties.sort_unstable_by(|a, b| {
            a.0.to_bits().cmp(&b.0.to_bits()).then_with(|| arena.member(a.1).cmp(arena.member(b.1)))
        });
    }
}

/// An iterator over a range of ranks. It finds each leaf from the root, so leaves need no links.
pub struct Walk<'a> {
    tree: &'a Tree,
    keys: Keys<'a>,
    reverse: bool,
    /// What is left after the current leaf.
    ranks: Range<usize>,
    /// What is left in the current leaf.
    handles: &'a [Handle],
}

impl Walk<'_> {
    fn next_leaf(&mut self) {
        let rank = if self.reverse { self.ranks.end - 1 } else { self.ranks.start };
        let later = self.keys.arena.contents().listed_len() - 1 - rank;
        let (leaf, at) = if rank <= later { self.tree.select(rank) } else { self.tree.select_back(later) };
        let prefetch = |&handle: &Handle| self.keys.arena.prefetch(handle);
        if self.reverse {
            self.handles = &leaf.handles[(at + 1).saturating_sub(self.ranks.len())..=at];
            self.ranks.end -= self.handles.len();
            self.handles.iter().rev().take(LOOKAHEAD).for_each(prefetch);
        } else {
            self.handles = &leaf.handles[at..leaf.len().min(at + self.ranks.len())];
            self.ranks.start += self.handles.len();
            self.handles.iter().take(LOOKAHEAD).for_each(prefetch);
        }
    }
}

impl<'a> Iterator for Walk<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.handles.is_empty() && !self.ranks.is_empty() {
            self.next_leaf();
        }
        let (handle, ahead) = match self.reverse {
            true => (self.handles.split_off_last()?, self.handles.iter().nth_back(LOOKAHEAD - 1)),
            false => (self.handles.split_off_first()?, self.handles.get(LOOKAHEAD - 1)),
        };
        if let Some(&ahead) = ahead {
            self.keys.arena.prefetch(ahead);
        }
        Some(self.keys.arena.record(*handle))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.ranks.len() + self.handles.len();
        (len, Some(len))
    }
}
