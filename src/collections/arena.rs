//! The one copy of a table's records, addressed by 32-bit handles.
//!
//! Records of one size class and visibility fill a *slab*: a list of pages of equal slots. Slabs are dense. Removing a
//! record moves its slab's last one into the hole, so memory goes back at once and the n-th record is found by
//! arithmetic. A record too long for a slot has an allocation of its own, in a list that is dense in the same way.
//!
//! A new record mostly gets an *exact* class, whose slots hold just a member and a value of two given lengths. One that
//! changes its size will likely do so again, and moves to a *loose* class, whose slots hold the lengths and have slack.
//!
//! Pages are shared with [`Frozen`] views, and copied before the first write to a shared one. They use `triomphe`'s
//! `Arc`, which has no weak count and so checks for sharing with a plain load.

use std::iter::repeat_n;
use std::ops::RangeInclusive;

use triomphe::Arc;

use super::prefetch::prefetch;
use super::record::{Record, read_field};
use crate::tally;

/// With its reference count, a full page is an allocation of at most 16 KB.
const PAGE_BYTES: usize = 16 * 1024 - size_of::<usize>();
const SLOT_BITS: u32 = 10;
const MAX_SLOT_BYTES: usize = 2048;
/// The sizes that may have an exact class. For longer records its few bytes do not matter.
const EXACT_BYTES: RangeInclusive<usize> = 8..=254;
/// Each slab wastes a part of its last page. So an exact one is begun only while there are few, and this many records for
/// each.
const RECORDS_FOR_A_SLAB: usize = 1024;
const FEW_SLABS: RangeInclusive<usize> = 2..=32;
/// A slab with fewer pages than this begins its next one small.
const FEW_PAGES: usize = 16;
/// Handles from here on name long records: the lowest bit is the visibility, and the others are a position.
const FIRST_LONG: u32 = 0xf000_0000;

/// Where a record is: a page and a slot, or a position among the long records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Handle(u32);

enum Place {
    Slot { page: usize, slot: usize },
    Long { listed: bool, position: usize },
}

impl Handle {
    /// Never the handle of a record.
    pub const NONE: Self = Self(u32::MAX);

    pub fn to_bytes(self) -> [u8; 4] {
        self.0.to_ne_bytes()
    }

    pub fn from_bytes(bytes: [u8; 4]) -> Self {
        Self(u32::from_ne_bytes(bytes))
    }

    fn slot(page: u32, slot: usize) -> Self {
        Self(page << SLOT_BITS | slot as u32)
    }

    fn long(listed: bool, position: usize) -> Self {
        Self(FIRST_LONG | (position as u32) << 1 | u32::from(listed))
    }

    #[inline(always)]
    fn place(self) -> Place {
        match self.0.checked_sub(FIRST_LONG) {
            None => Place::Slot { page: (self.0 >> SLOT_BITS) as usize, slot: self.0 as usize % (1 << SLOT_BITS) },
            Some(bits) => Place::Long { listed: bits & 1 == 1, position: (bits >> 1) as usize },
        }
    }
}

/// What the records of a slab have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Class {
    slot_bytes: u16,
    /// The length of every member, or [`Self::LOOSE`].
    member_len: u8,
    listed: bool,
}

impl Class {
    const LOOSE: u8 = u8::MAX;

    /// Slots come in steps of 4 bytes up to 64, and then in eight steps to each doubling. A long record has no class.
    #[inline]
    fn loose(record: Record, listed: bool) -> Option<Self> {
        let len = record.encoded_len();
        let step = 1 << ((len - 1) | 32).ilog2() >> 3;
        let slot_bytes = ((len + step - 1) & !(step - 1)) as u16;
        (len <= MAX_SLOT_BYTES).then_some(Self { slot_bytes, member_len: Self::LOOSE, listed })
    }

    #[inline]
    fn exact(record: Record, listed: bool) -> Option<Self> {
        let len = record.member.len() + record.value.len();
        EXACT_BYTES.contains(&len).then_some(Self {
            slot_bytes: len as u16,
            member_len: record.member.len() as u8,
            listed,
        })
    }

    #[inline(always)]
    fn is_loose(self) -> bool {
        self.member_len == Self::LOOSE
    }

    #[inline(always)]
    fn read(self, slot: &[u8]) -> Record<'_> {
        if self.is_loose() {
            return Record::read(slot).0;
        }
        let (member, value) = slot.split_at(self.member_len.into());
        Record { member, value }
    }

    #[inline]
    fn write(self, record: Record, slot: &mut [u8]) {
        if self.is_loose() {
            return record.write(slot);
        }
        let (member, value) = slot.split_at_mut(self.member_len.into());
        member.copy_from_slice(record.member);
        value.copy_from_slice(record.value);
    }

    #[inline]
    fn value_mut(self, slot: &mut [u8]) -> &mut [u8] {
        if self.is_loose() { Record::value_mut(slot) } else { &mut slot[self.member_len.into()..] }
    }

    fn size(self) -> usize {
        self.slot_bytes.into()
    }

    fn slots_per_page(self) -> usize {
        (PAGE_BYTES / self.size()).min(1 << SLOT_BITS)
    }
}

#[derive(Clone)]
struct Page {
    bytes: Arc<[u8]>,
    class: Class,
    used: u16,
}

impl Page {
    fn used_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.used) * self.class.size()]
    }

    fn records(&self) -> impl Iterator<Item = Record<'_>> {
        self.used_bytes().chunks_exact(self.class.size()).map(|slot| self.class.read(slot))
    }

    #[inline(always)]
    fn slot(&self, slot: usize) -> &[u8] {
        &self.bytes[slot * self.class.size()..][..self.class.size()]
    }

    fn capacity(&self) -> usize {
        self.bytes.len() / self.class.size()
    }

    fn resize(&mut self, slots: usize) {
        let mut bytes = zeroed(slots * self.class.size());
        let used = self.used_bytes();
        unshare(&mut bytes)[..used.len()].copy_from_slice(used);
        self.bytes = bytes;
    }

    #[inline]
    fn slot_mut(&mut self, slot: usize) -> &mut [u8] {
        let size = self.class.size();
        &mut unshare(&mut self.bytes)[slot * size..][..size]
    }
}

fn zeroed(len: usize) -> Arc<[u8]> {
    repeat_n(0, len).collect()
}

#[inline]
fn unshare(bytes: &mut Arc<[u8]>) -> &mut [u8] {
    if !bytes.is_unique() {
        replace_with_copy(bytes);
    }
    Arc::get_mut(bytes).expect("a fresh copy is not shared")
}

/// The copy is no new data: the original goes with the view that shares it.
#[cold]
fn replace_with_copy(bytes: &mut Arc<[u8]>) {
    tally::for_transit(|| *bytes = Arc::from(&bytes[..]));
}

fn encode_long(record: Record) -> Arc<[u8]> {
    let mut bytes = zeroed(record.encoded_len());
    record.write(unshare(&mut bytes));
    bytes
}

/// Never empty, and all its pages but the last are full.
struct Slab {
    class: Class,
    pages: Vec<u32>,
    len: usize,
}

impl Slab {
    fn handle(&self, position: usize) -> Handle {
        let slots = self.class.slots_per_page();
        Handle::slot(self.pages[position / slots], position % slots)
    }
}

/// A table's records at one point in time. It shares their memory with the table until the table changes them.
#[derive(Clone, Default)]
pub struct Frozen {
    pages: Vec<Option<Page>>,
    /// Hidden and listed long records.
    long: [Vec<Arc<[u8]>>; 2],
    /// How many records are hidden and listed.
    counts: [usize; 2],
}

impl Frozen {
    /// Every record, listed or hidden, in no particular order.
    pub fn all(&self) -> impl Iterator<Item = Record<'_>> {
        self.records(true).chain(self.records(false))
    }

    /// The listed ones.
    pub fn listed(&self) -> impl Iterator<Item = Record<'_>> {
        self.records(true)
    }

    /// How many records there are, listed or hidden.
    pub fn total(&self) -> usize {
        self.counts[0] + self.counts[1]
    }

    #[inline]
    pub(super) fn listed_len(&self) -> usize {
        self.counts[1]
    }

    pub(super) fn records(&self, listed: bool) -> impl Iterator<Item = Record<'_>> {
        let pages = self.pages.iter().flatten().filter(move |page| page.class.listed == listed);
        let long = self.long[usize::from(listed)].iter().map(|bytes| Record::read(bytes).0);
        pages.flat_map(Page::records).chain(long)
    }
}

#[derive(Default)]
pub struct Arena {
    contents: Frozen,
    slabs: Vec<Slab>,
    free_pages: Vec<u32>,
    long_bytes: usize,
}

impl Arena {
    /// One that gives frozen records their handles again. It must not be changed.
    pub fn reading(contents: Frozen) -> Self {
        Self { contents, ..Self::default() }
    }

    /// The handle of every record, in the order of their memory.
    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        let Frozen { pages, long, .. } = &self.contents;
        let slots = pages.iter().zip(0..).flat_map(|(page, id)| {
            let used = page.as_ref().map_or(0, |page| usize::from(page.used));
            (0..used).map(move |slot| Handle::slot(id, slot))
        });
        let long = [false, true].into_iter().flat_map(|listed| {
            (0..long[usize::from(listed)].len()).map(move |position| Handle::long(listed, position))
        });
        slots.chain(long)
    }

    /// A number below [`Self::ordinals`] that no other record has, until the next change.
    pub fn ordinal(&self, handle: Handle) -> usize {
        match handle.0.checked_sub(FIRST_LONG) {
            None => handle.0 as usize,
            Some(bits) => (self.contents.pages.len() << SLOT_BITS) + bits as usize,
        }
    }

    pub fn ordinals(&self) -> usize {
        let Frozen { pages, long, .. } = &self.contents;
        (pages.len() << SLOT_BITS) + 2 * long[0].len().max(long[1].len())
    }

    /// Visits every record with its ordinal, and lets go of each page as it is done.
    pub fn drain(mut self, mut visit: impl FnMut(usize, Record)) {
        for id in 0..self.contents.pages.len() {
            let Some(page) = self.contents.pages[id].take() else { continue };
            for (slot, record) in page.records().enumerate() {
                visit(self.ordinal(Handle::slot(id as u32, slot)), record);
            }
        }
        for listed in [false, true] {
            let long = std::mem::take(&mut self.contents.long[usize::from(listed)]);
            for (position, bytes) in long.into_iter().enumerate() {
                visit(self.ordinal(Handle::long(listed, position)), Record::read(&bytes).0);
            }
        }
    }

    #[inline]
    pub fn contents(&self) -> &Frozen {
        &self.contents
    }

    pub fn bytes(&self) -> usize {
        let Frozen { pages, long, .. } = &self.contents;
        pages.iter().flatten().map(|page| page.bytes.len() + size_of::<usize>() + size_of::<u32>()).sum::<usize>()
            + pages.capacity() * size_of::<Option<Page>>()
            + (long[0].capacity() + long[1].capacity()) * size_of::<Arc<[u8]>>()
            + self.slabs.capacity() * size_of::<Slab>()
            + self.free_pages.capacity() * size_of::<u32>()
            + self.long_bytes
    }

    #[inline(always)]
    fn page(&self, page: usize) -> &Page {
        self.contents.pages[page].as_ref().expect("a handle names a live page")
    }

    #[inline(always)]
    fn page_mut(&mut self, page: usize) -> &mut Page {
        self.contents.pages[page].as_mut().expect("a handle names a live page")
    }

    #[inline(always)]
    fn encoded(&self, handle: Handle) -> &[u8] {
        match handle.place() {
            Place::Slot { page, slot } => self.page(page).slot(slot),
            Place::Long { listed, position } => &self.contents.long[usize::from(listed)][position],
        }
    }

    #[inline(always)]
    pub fn record(&self, handle: Handle) -> Record<'_> {
        match handle.place() {
            Place::Slot { page, slot } => self.page(page).class.read(self.page(page).slot(slot)),
            Place::Long { .. } => Record::read(self.encoded(handle)).0,
        }
    }

    #[inline(always)]
    pub fn member(&self, handle: Handle) -> &[u8] {
        match handle.place() {
            Place::Slot { page, slot } if !self.page(page).class.is_loose() => {
                &self.page(page).slot(slot)[..self.page(page).class.member_len.into()]
            }
            _ => read_field(self.encoded(handle)).0,
        }
    }

    #[inline]
    pub fn is_listed(&self, handle: Handle) -> bool {
        match handle.place() {
            Place::Slot { page, .. } => self.page(page).class.listed,
            Place::Long { listed, .. } => listed,
        }
    }

    /// Starts loading both ends of a record, which is all of a short one.
    #[inline(always)]
    pub fn prefetch(&self, handle: Handle) {
        if let [first, .., last] = self.encoded(handle) {
            prefetch(first);
            prefetch(last);
        }
    }

    /// Starts loading the reference count that a write to this record checks, which is just before the page's bytes.
    #[inline]
    pub fn prefetch_count(&self, handle: Handle) {
        if let Place::Slot { page, .. } = handle.place() {
            prefetch::<[u8]>(&self.page(page).bytes);
        }
    }

    /// The listed record at `position`, in an order that holds until the next change.
    pub fn nth_listed(&self, mut position: usize) -> Option<Handle> {
        for slab in self.slabs.iter().filter(|slab| slab.class.listed) {
            if position < slab.len {
                return Some(slab.handle(position));
            }
            position -= slab.len;
        }
        (position < self.contents.long[1].len()).then(|| Handle::long(true, position))
    }

    /// Whether `record` can take the place of the one at `handle`.
    #[inline]
    pub fn fits(&self, handle: Handle, record: Record, listed: bool) -> bool {
        match handle.place() {
            Place::Slot { page, .. } => {
                let class = self.page(page).class;
                Some(class)
                    == if class.is_loose() { Class::loose(record, listed) } else { Class::exact(record, listed) }
            }
            Place::Long { listed: was_listed, .. } => was_listed == listed && Class::loose(record, listed).is_none(),
        }
    }

    /// Replaces a record with one that [`fits`](Self::fits).
    #[inline]
    pub fn overwrite(&mut self, handle: Handle, record: Record) {
        match handle.place() {
            Place::Slot { page, slot } => {
                let page = self.page_mut(page);
                page.class.write(record, page.slot_mut(slot));
            }
            Place::Long { listed, position } => {
                let bytes = &mut self.contents.long[usize::from(listed)][position];
                self.long_bytes = self.long_bytes - bytes.len() + record.encoded_len();
                if bytes.is_unique() {
                    *bytes = encode_long(record);
                } else {
                    // As with a page, the old record goes with the view that shares it.
                    tally::for_transit(|| *bytes = encode_long(record));
                }
            }
        }
    }

    /// Lends the value of every record.
    pub fn for_each_value(&mut self, mut change: impl FnMut(&mut [u8])) {
        for Page { bytes, class, used } in self.contents.pages.iter_mut().flatten() {
            let slots = unshare(bytes).chunks_exact_mut(class.size());
            slots.take((*used).into()).for_each(|slot| change(class.value_mut(slot)));
        }
        self.contents.long.iter_mut().flatten().for_each(|bytes| change(Record::value_mut(unshare(bytes))));
    }

    /// Stores a record. Handles run out at about 60 GB of short records, which is fatal, as running out of memory is.
    pub fn push(&mut self, record: Record, listed: bool) -> Handle {
        if let Some(class) = Class::exact(record, listed) {
            let slab = self.slab_of(class);
            let most_slabs = (FEW_SLABS.start() + self.contents.total() / RECORDS_FOR_A_SLAB).min(*FEW_SLABS.end());
            if slab.is_some() || self.slabs.len() < most_slabs {
                return self.push_to_slab(record, class, slab);
            }
        }
        self.push_loose(record, listed)
    }

    /// The same for a record that has changed its size.
    pub fn push_loose(&mut self, record: Record, listed: bool) -> Handle {
        let Some(class) = Class::loose(record, listed) else {
            self.contents.counts[usize::from(listed)] += 1;
            let long = &mut self.contents.long[usize::from(listed)];
            assert!(long.len() < (!FIRST_LONG >> 1) as usize, "a collection has run out of handles");
            long.push(encode_long(record));
            self.long_bytes += record.encoded_len();
            return Handle::long(listed, long.len() - 1);
        };
        self.push_to_slab(record, class, self.slab_of(class))
    }

    fn push_to_slab(&mut self, record: Record, class: Class, slab: Option<usize>) -> Handle {
        self.contents.counts[usize::from(class.listed)] += 1;
        let id = self.page_with_room(class, slab);
        let page = self.page_mut(id as usize);
        let slot = usize::from(page.used);
        page.used += 1;
        class.write(record, page.slot_mut(slot));
        Handle::slot(id, slot)
    }

    /// Counts one more record into the class's slab, and returns the page that takes it.
    fn page_with_room(&mut self, class: Class, slab: Option<usize>) -> u32 {
        let slab = slab.unwrap_or_else(|| {
            self.slabs.push(Slab { class, pages: Vec::new(), len: 0 });
            self.slabs.len() - 1
        });
        self.slabs[slab].len += 1;
        let last = self.slabs[slab].pages.last().copied();
        if let Some(id) = last {
            let page = self.page_mut(id as usize);
            if page.used_bytes().len() < page.bytes.len() {
                return id;
            }
            if page.capacity() < class.slots_per_page() {
                page.resize((page.capacity() * 2).min(class.slots_per_page()));
                return id;
            }
        }
        // A slab's first pages start small, so that a rare size costs little.
        let slots = match self.slabs[slab].pages.len() {
            0 => 2,
            1..FEW_PAGES => class.slots_per_page().div_ceil(8),
            _ => class.slots_per_page(),
        };
        let id = self.free_pages.pop().unwrap_or_else(|| {
            let id = self.contents.pages.len() as u32;
            assert!(id < FIRST_LONG >> SLOT_BITS, "a collection has run out of handles");
            self.contents.pages.push(None);
            id
        });
        self.contents.pages[id as usize] = Some(Page { bytes: zeroed(slots * class.size()), class, used: 0 });
        self.slabs[slab].pages.push(id);
        id
    }

    fn slab_of(&self, class: Class) -> Option<usize> {
        self.slabs.iter().position(|slab| slab.class == class)
    }

    fn slab_holding(&self, page: usize) -> usize {
        self.slab_of(self.page(page).class).expect("a live page is in a slab")
    }

    /// The record that takes over `handle` when that is removed. It is `handle` itself if nothing has to move.
    pub fn filler(&self, handle: Handle) -> Handle {
        match handle.place() {
            Place::Slot { page, .. } => {
                let pages = &self.slabs[self.slab_holding(page)].pages;
                let last = pages[pages.len() - 1];
                Handle::slot(last, usize::from(self.page(last as usize).used) - 1)
            }
            Place::Long { listed, .. } => Handle::long(listed, self.contents.long[usize::from(listed)].len() - 1),
        }
    }

    /// Removes a record, and moves its [`filler`](Self::filler) to `handle`.
    pub fn swap_remove(&mut self, handle: Handle) {
        self.contents.counts[usize::from(self.is_listed(handle))] -= 1;
        match handle.place() {
            Place::Slot { page, slot } => self.remove_slot(page, slot),
            Place::Long { listed, position } => {
                let long = &mut self.contents.long[usize::from(listed)];
                self.long_bytes -= long.swap_remove(position).len();
                if long.len() < long.capacity() / 4 {
                    long.shrink_to(long.len() * 2);
                }
            }
        }
    }

    fn remove_slot(&mut self, page: usize, slot: usize) {
        let position = self.slab_holding(page);
        let slab = &mut self.slabs[position];
        let size = slab.class.size();
        let last_id = slab.pages[slab.pages.len() - 1];
        let mut last = self.contents.pages[last_id as usize].take().expect("a slab's pages are live");
        last.used -= 1;
        let filler = usize::from(last.used) * size..usize::from(last.used + 1) * size;
        match &mut self.contents.pages[page] {
            Some(other) => other.slot_mut(slot).copy_from_slice(&last.bytes[filler]),
            None => unshare(&mut last.bytes).copy_within(filler, slot * size),
        }
        slab.len -= 1;
        if last.used > 0 {
            if slab.len * size * 4 < last.bytes.len() {
                last.resize(slab.len * 2);
            }
            self.contents.pages[last_id as usize] = Some(last);
            return;
        }
        slab.pages.pop();
        self.free_pages.push(last_id);
        if slab.len == 0 {
            self.slabs.swap_remove(position);
        }
    }
}
