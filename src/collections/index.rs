//! Finds a member's handle, by linear hashing: the table grows and shrinks one bucket at a time, so no request ever
//! waits on a rehash.
//!
//! With `n` buckets, a hash's bucket is its low bits: as many as it takes to count to `n`, or one fewer if that bucket
//! does not exist yet. A bucket is a cache line of handles, each with one more byte of its hash as a tag. What a full
//! bucket cannot take *spills* into an allocation of just that size.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use smallvec::SmallVec;

use super::arena::{Arena, Handle};
use super::prefetch::{prefetch, prefetch_address};
use super::thin::ThinBytes;

const SLOTS: usize = 11;
/// The average number of handles in a bucket above which the index grows, and below which it shrinks.
const MAX_LOAD: usize = 10;
const MIN_LOAD: usize = 5;
/// A tag and a handle.
const SPILLED_BYTES: usize = 5;
/// Buckets are allocated in chunks, so that growth never copies more than one.
const CHUNK: usize = 512;

static KEYS: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

/// A member's hash, under a key that is drawn once for each process.
#[derive(Clone, Copy)]
pub struct Hash(u64);

impl Hash {
    #[inline]
    pub fn of(member: &[u8]) -> Self {
        let mut hasher = KEYS.build_hasher();
        hasher.write(member);
        Self(hasher.finish())
    }

    fn tag(self) -> u8 {
        (self.0 >> 56) as u8
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Bucket {
    tags: [u8; SLOTS],
    len: u8,
    handles: [Handle; SLOTS],
    spilled: Option<ThinBytes>,
}

const _: () = assert!(size_of::<Bucket>() == 64);

impl Bucket {
    /// The tags and handles that are not in its own slots.
    #[inline]
    fn spilled(&self) -> impl ExactSizeIterator<Item = (u8, Handle)> {
        let (entries, _) = self.spilled.as_deref().unwrap_or_default().as_chunks::<SPILLED_BYTES>();
        entries.iter().map(|&[tag, handle @ ..]| (tag, Handle::from_bytes(handle)))
    }

    fn entries(&self) -> impl Iterator<Item = (u8, Handle)> {
        self.tags.into_iter().zip(self.handles).take(self.len.into()).chain(self.spilled())
    }

    /// The handles in its own slots that have `tag`, found without a branch for each slot.
    #[inline(always)]
    fn tagged(&self, tag: u8) -> impl Iterator<Item = Handle> {
        // Sets bit i of the result if byte i of the word is the tag.
        let matches = |word: u64| {
            const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
            let difference = word ^ u64::from_le_bytes([tag; 8]);
            let zeros = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
            (zeros.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
        };
        let word = |start: usize| u64::from_le_bytes(std::array::from_fn(|i| self.tags[start + i]));
        let mut slots = (matches(word(0)) | matches(word(SLOTS - 8)) << (SLOTS - 8)) & ((1 << self.len) - 1);
        std::iter::from_fn(move || {
            let handle = *self.handles.get(slots.trailing_zeros() as usize)?;
            slots &= slots - 1;
            Some(handle)
        })
    }

    /// Adds an entry, and says whether that spilled.
    #[inline]
    fn push(&mut self, tag: u8, handle: Handle) -> bool {
        let mut position = usize::from(self.len);
        if position < SLOTS {
            self.len += 1;
        } else {
            position += self.spilled().len();
            let spilled = self.spilled.get_or_insert_with(|| ThinBytes::concat([]));
            spilled.resize_range(spilled.len()..spilled.len(), SPILLED_BYTES);
        }
        self.set(position, tag, handle);
        position >= SLOTS
    }

    #[inline]
    fn set(&mut self, position: usize, tag: u8, handle: Handle) {
        match (position.checked_sub(SLOTS), &mut self.spilled) {
            (Some(index), Some(spilled)) => {
                let [a, b, c, d] = handle.to_bytes();
                spilled.as_chunks_mut::<SPILLED_BYTES>().0[index] = [tag, a, b, c, d];
            }
            _ => (self.tags[position], self.handles[position]) = (tag, handle),
        }
    }

    /// Where a handle is among its entries. It must be there.
    fn position(&self, handle: Handle) -> usize {
        let own = self.handles[..self.len.into()].iter().position(|&other| other == handle);
        let spilled = || Some(SLOTS + self.spilled().position(|(_, other)| other == handle)?);
        own.or_else(spilled).expect("every record is indexed")
    }

    /// Removes an entry, and says whether one fewer has spilled.
    fn remove(&mut self, handle: Handle) -> bool {
        let position = self.position(handle);
        let Some((tag, last)) = self.spilled().last() else {
            self.len -= 1;
            self.set(position, self.tags[usize::from(self.len)], self.handles[usize::from(self.len)]);
            return false;
        };
        self.set(position, tag, last);
        match &mut self.spilled {
            Some(spilled) if spilled.len() > SPILLED_BYTES => {
                spilled.resize_range(spilled.len() - SPILLED_BYTES..spilled.len(), 0);
            }
            _ => self.spilled = None,
        }
        true
    }
}

pub struct Index {
    chunks: Vec<Vec<Bucket>>,
    buckets: usize,
    /// The smallest mask of low bits that covers every bucket's number.
    mask: usize,
    /// How many entries have spilled.
    spilled: usize,
    len: usize,
}

impl Index {
    pub fn new() -> Self {
        Self { chunks: vec![vec![Bucket::default()]], buckets: 1, mask: 0, spilled: 0, len: 0 }
    }

    /// The index of an arena's records, unless two have the same member. Nothing is split, and the misses overlap.
    pub fn of(arena: &Arena) -> Option<Self> {
        const BATCH: usize = 32;
        let len = arena.contents().total();
        let buckets = len.div_ceil(MAX_LOAD).max(1);
        let chunk = |first: usize| (first..buckets.min(first + CHUNK)).map(|_| Bucket::default()).collect();
        let mut index = Self { chunks: (0..buckets).step_by(CHUNK).map(chunk).collect(), ..Self::new() };
        index.set_buckets(buckets);
        let mut records = arena.handles().map(|handle| (Hash::of(arena.member(handle)), handle));
        for _ in 0..len.div_ceil(BATCH) {
            let batch: SmallVec<[_; BATCH]> = records.by_ref().take(BATCH).collect();
            batch.iter().for_each(|&(hash, _)| index.prefetch_bucket(hash));
            for (hash, handle) in batch {
                if index.find(hash, arena.member(handle), arena).is_some() {
                    return None;
                }
                index.push(hash.0, hash.tag(), handle);
            }
        }
        Some(Self { len, ..index })
    }

    pub fn bytes(&self) -> usize {
        let buckets = self.chunks.iter().map(Vec::capacity).sum::<usize>();
        buckets * size_of::<Bucket>()
            + self.spilled * (SPILLED_BYTES + 1)
            + self.chunks.capacity() * size_of::<Vec<Bucket>>()
    }

    #[inline(always)]
    fn number(&self, bits: u64) -> usize {
        let number = bits as usize & self.mask;
        std::hint::select_unpredictable(number < self.buckets, number, number & (self.mask >> 1))
    }

    #[inline(always)]
    fn bucket(&self, bits: u64) -> &Bucket {
        let number = self.number(bits);
        &self.chunks[number / CHUNK][number % CHUNK]
    }

    #[inline(always)]
    fn bucket_mut(&mut self, bits: u64) -> &mut Bucket {
        let number = self.number(bits);
        &mut self.chunks[number / CHUNK][number % CHUNK]
    }

    #[inline]
    pub fn find(&self, hash: Hash, member: &[u8], arena: &Arena) -> Option<Handle> {
        let (bucket, is_member) = (self.bucket(hash.0), |handle: Handle| arena.member(handle) == member);
        bucket.tagged(hash.tag()).find(|&handle| is_member(handle)).or_else(|| {
            bucket.spilled().find(|&(tag, handle)| tag == hash.tag() && is_member(handle)).map(|(_, handle)| handle)
        })
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: Hash) {
        prefetch(self.bucket(hash.0));
    }

    /// Starts loading what [`find`](Self::find) reads after the bucket.
    #[inline]
    pub fn prefetch_record(&self, hash: Hash, arena: &Arena) {
        let bucket = self.bucket(hash.0);
        match (bucket.tagged(hash.tag()).next(), &bucket.spilled) {
            (Some(handle), _) => {
                arena.prefetch(handle);
                arena.prefetch_count(handle);
            }
            (None, Some(spilled)) => prefetch_address(spilled.address()),
            (None, None) => {}
        }
    }

    /// Adds the handle of a member that is in `arena` and not yet in the index.
    pub fn insert(&mut self, hash: Hash, handle: Handle, arena: &Arena) {
        self.push(hash.0, hash.tag(), handle);
        self.len += 1;
        if self.len > self.buckets * MAX_LOAD {
            self.split(arena);
        }
    }

    pub fn replace(&mut self, hash: Hash, old: Handle, new: Handle) {
        let bucket = self.bucket_mut(hash.0);
        bucket.set(bucket.position(old), hash.tag(), new);
    }

    pub fn remove(&mut self, hash: Hash, handle: Handle) {
        self.spilled -= usize::from(self.bucket_mut(hash.0).remove(handle));
        self.len -= 1;
        if self.buckets > 1 && self.len < self.buckets * MIN_LOAD {
            self.merge();
        }
    }

    fn push(&mut self, bits: u64, tag: u8, handle: Handle) {
        self.spilled += usize::from(self.bucket_mut(bits).push(tag, handle));
    }

    fn set_buckets(&mut self, buckets: usize) {
        self.buckets = buckets;
        self.mask = buckets.next_power_of_two() - 1;
    }

    /// Adds a bucket, and deals it its share of the one that has held its hashes so far.
    fn split(&mut self, arena: &Arena) {
        let number = self.buckets;
        let old = std::mem::take(self.bucket_mut((number - (1 << number.ilog2())) as u64));
        self.spilled -= old.spilled().len();
        old.entries().for_each(|(_, handle)| arena.prefetch(handle));
        if number.is_multiple_of(CHUNK) {
            self.chunks.push(Vec::new());
        }
        self.chunks[number / CHUNK].push(Bucket::default());
        self.set_buckets(number + 1);
        old.entries().for_each(|(tag, handle)| self.push(Hash::of(arena.member(handle)).0, tag, handle));
    }

    /// Undoes the last split.
    fn merge(&mut self) {
        let number = self.buckets - 1;
        let chunk = &mut self.chunks[number / CHUNK];
        let old = chunk.swap_remove(number % CHUNK);
        if chunk.is_empty() {
            self.chunks.pop();
        } else if chunk.len() < chunk.capacity() / 4 {
            chunk.shrink_to(chunk.capacity() / 2);
        }
        self.set_buckets(number);
        self.spilled -= old.spilled().len();
        old.entries().for_each(|(tag, handle)| self.push(number as u64, tag, handle));
    }

    /// Visits the bucket at `cursor` and returns the next cursor, which is 0 after the last one.
    ///
    /// With their bits reversed, the hashes of a bucket are one interval, and the cursor is a point that only moves up.
    /// Splits and merges redraw the intervals, so a member can be visited twice, but never passed over.
    pub fn scan(&self, cursor: u64, visit: impl FnMut(Handle)) -> u64 {
        self.bucket(cursor).entries().map(|(_, handle)| handle).for_each(visit);
        let top_bit = self.mask - (self.mask >> 1);
        let is_split = (self.number(cursor) | top_bit) < self.buckets;
        let mask = if is_split { self.mask } else { self.mask >> 1 };
        (cursor | !(mask as u64)).reverse_bits().wrapping_add(1).reverse_bits()
    }
}
