//! Bytes, and a choice between a pack and a box, each in one word. That word is all of a key's slot, and a table has up
//! to twice as many slots as keys.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error, realloc};
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, transmute};
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU8, Ordering};

use either::Either::{self, Left, Right};

use super::Pack;

/// In place of a length, these say that it follows as a `u16` or as a `usize`.
const MEDIUM: u8 = u8::MAX - 1;
const LONG: u8 = u8::MAX;
/// From this size on, an allocation has room to spare and is resized by the allocator.
const STEPPED: usize = 1024;

/// A number of 24 bits that readers may change. If two do so at once it may be a mix of both, so it is only for estimates.
#[derive(Default)]
#[repr(transparent)]
pub struct Usage([AtomicU8; 3]);

impl Usage {
    #[inline(always)]
    pub fn get(&self) -> u32 {
        let [low, middle, high] = self.0.each_ref().map(|byte| byte.load(Ordering::Relaxed));
        u32::from_le_bytes([low, middle, high, 0])
    }

    #[inline(always)]
    pub fn set(&self, number: u32) {
        self.0.iter().zip(number.to_le_bytes()).for_each(|(held, byte)| held.store(byte, Ordering::Relaxed));
    }
}

const USAGE: usize = size_of::<Usage>();

/// Bytes that are led by a [`Usage`] and their length, at an even address.
#[repr(transparent)]
pub(super) struct ThinBytes(NonNull<u8>);

// SAFETY: it owns its bytes, as a `Box<[u8]>` does.
unsafe impl Send for ThinBytes {}
// SAFETY: as above.
unsafe impl Sync for ThinBytes {}

#[inline(always)]
fn header_len(len: usize) -> usize {
    match len {
        _ if len < MEDIUM.into() => USAGE + 1,
        _ if len <= u16::MAX.into() => USAGE + 1 + size_of::<u16>(),
        _ => USAGE + 1 + size_of::<usize>(),
    }
}

/// Small sizes are rounded up as the allocator would round them, so that a change within one class needs no call to it.
/// Large ones come in eight steps to each doubling, so that growing by a little seldom copies them.
#[inline(always)]
fn layout(len: usize) -> Layout {
    let size = len.saturating_add(header_len(len));
    let step = if size < STEPPED { 1 << ((size - 1) | 32).ilog2() >> 2 } else { 1 << size.ilog2() >> 3 };
    Layout::from_size_align(size.saturating_add(step - 1) & !(step - 1), 2).expect("the bytes fit in memory")
}

/// Writes the length, and returns where the bytes begin.
///
/// # Safety
///
/// `start` must be an allocation of at least `layout(len)`.
#[inline(always)]
unsafe fn write_header(start: NonNull<u8>, len: usize) -> NonNull<u8> {
    // SAFETY: the layout has room for the header.
    unsafe {
        let length = start.add(USAGE);
        match header_len(len) - USAGE {
            1 => length.write(len as u8),
            3 => {
                length.write(MEDIUM);
                length.add(1).cast().write_unaligned(len as u16);
            }
            _ => {
                length.write(LONG);
                length.add(1).cast().write_unaligned(len);
            }
        }
        start.add(header_len(len))
    }
}

impl ThinBytes {
    /// These pieces, one after another.
    #[inline(always)]
    pub fn concat<const N: usize>(pieces: [&[u8]; N]) -> Self {
        let len = pieces.iter().map(|piece| piece.len()).sum();
        let layout = layout(len);
        // SAFETY: the layout is not empty, and the header and the pieces fill it up to the length.
        unsafe {
            let start = NonNull::new(alloc(layout)).unwrap_or_else(|| handle_alloc_error(layout));
            start.cast().write(Usage::default());
            let mut next = write_header(start, len);
            for piece in pieces {
                next.as_ptr().copy_from_nonoverlapping(piece.as_ptr(), piece.len());
                next = next.add(piece.len());
            }
            Self(start)
        }
    }

    /// Cuts the bytes at `range` to `len` or adds zeros to them, and lends them. What follows them moves.
    #[inline]
    pub fn resize_range(&mut self, range: Range<usize>, len: usize) -> &mut [u8] {
        if range.len() != len {
            let kept = range.start + range.len().min(len);
            self.replace_with_zeros(kept..range.end, range.start + len - kept);
        }
        &mut self[range.start..][..len]
    }

    fn replace_with_zeros(&mut self, cut: Range<usize>, zeros: usize) {
        let (old_len, tail) = (self.len(), self.len() - cut.end);
        assert!(cut.start <= cut.end && cut.end <= old_len);
        let len = (old_len - cut.len()).saturating_add(zeros);
        let (old, new, header) = (layout(old_len), layout(len), header_len(len));
        let has_same_header = header == header_len(old_len);
        // SAFETY: it was allocated with `old`, and `cut` lies within it. Each branch leaves an allocation of `new` with
        // the bytes before and after `cut` in their places, and then the header and the gap between them are written.
        unsafe {
            let from = self.bytes().cast::<u8>();
            if has_same_header && old == new {
                from.add(cut.end).copy_to(from.add(cut.start + zeros), tail);
            } else if has_same_header && (STEPPED..new.size()).contains(&old.size()) {
                self.0 =
                    NonNull::new(realloc(self.0.as_ptr(), old, new.size())).unwrap_or_else(|| handle_alloc_error(new));
                self.0.add(header + cut.end).copy_to(self.0.add(header + cut.start + zeros), tail);
            } else {
                let start = NonNull::new(alloc(new)).unwrap_or_else(|| handle_alloc_error(new));
                self.0.copy_to_nonoverlapping(start, USAGE);
                from.copy_to_nonoverlapping(start.add(header), cut.start);
                from.add(cut.end).copy_to_nonoverlapping(start.add(header + cut.start + zeros), tail);
                dealloc(std::mem::replace(&mut self.0, start).as_ptr(), old);
            }
            write_header(self.0, len).add(cut.start).write_bytes(0, zeros);
        }
    }

    #[inline(always)]
    pub fn usage(&self) -> &Usage {
        // SAFETY: the allocation opens with one, which is no part of the bytes that are lent.
        unsafe { self.0.cast().as_ref() }
    }

    /// Where it is. Unlike its length, this is known without reading it.
    #[inline]
    pub fn address(&self) -> *const u8 {
        self.0.as_ptr()
    }

    #[inline(always)]
    fn bytes(&self) -> NonNull<[u8]> {
        // SAFETY: `write_header` wrote this header, and nothing else can reach it.
        unsafe {
            let rest = self.0.add(USAGE + 1);
            let (len, start) = match self.0.add(USAGE).read() {
                len @ ..MEDIUM => (len.into(), rest),
                MEDIUM => (rest.cast::<u16>().read_unaligned().into(), rest.add(size_of::<u16>())),
                LONG => (rest.cast().read_unaligned(), rest.add(size_of::<usize>())),
            };
            NonNull::slice_from_raw_parts(start, len)
        }
    }
}

impl Deref for ThinBytes {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are initialised, and borrowed along with their owner.
        unsafe { self.bytes().as_ref() }
    }
}

impl DerefMut for ThinBytes {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above.
        unsafe { self.bytes().as_mut() }
    }
}

impl Drop for ThinBytes {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: it was allocated with this layout.
        unsafe { dealloc(self.0.as_ptr(), layout(self.len())) }
    }
}

/// A pack or a boxed `T`. A box's address is stored plus one, and so is odd where a pack's is even.
pub struct PackOr<T>(NonNull<u8>, PhantomData<Box<T>>);

// SAFETY: it owns a pack or a `T`.
unsafe impl<T: Send> Send for PackOr<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for PackOr<T> {}

impl<T> PackOr<T> {
    #[inline]
    pub fn pack(pack: Pack) -> Self {
        // SAFETY: a pack is a transparent wrapper of `ThinBytes`, and that of a pointer.
        Self(unsafe { transmute::<Pack, NonNull<u8>>(pack) }, PhantomData)
    }

    pub fn boxed(value: T) -> Self {
        const { assert!(align_of::<T>() >= 2 && size_of::<T>() > 0) };
        // SAFETY: the second byte is inside the box.
        Self(unsafe { NonNull::from(Box::leak(Box::new(value))).cast::<u8>().add(1) }, PhantomData)
    }

    #[inline(always)]
    fn value(&self) -> Option<NonNull<T>> {
        // SAFETY: this undoes what `boxed` added.
        (self.0.addr().get() & 1 == 1).then(|| unsafe { self.0.sub(1).cast() })
    }

    #[inline(always)]
    pub fn get(&self) -> Either<&Pack, &T> {
        // SAFETY: the word is a live box's address or else a pack, and either is borrowed along with its owner.
        unsafe {
            self.value().map_or_else(|| Left(NonNull::from(&self.0).cast().as_ref()), |value| Right(value.as_ref()))
        }
    }

    #[inline(always)]
    pub fn get_mut(&mut self) -> Either<&mut Pack, &mut T> {
        // SAFETY: as in `get`. Whatever pack is put in this one's place has an even address too.
        unsafe {
            match self.value() {
                Some(mut value) => Right(value.as_mut()),
                None => Left(NonNull::from(&mut self.0).cast().as_mut()),
            }
        }
    }

    pub fn into_inner(self) -> Either<Pack, T> {
        // SAFETY: it is neither used again nor dropped.
        unsafe { ManuallyDrop::new(self).take() }.map_right(|value| *value)
    }

    /// # Safety
    ///
    /// It must not be used afterwards.
    #[inline]
    unsafe fn take(&mut self) -> Either<Pack, Box<T>> {
        // SAFETY: this undoes `pack` or `boxed`.
        unsafe {
            match self.value() {
                Some(value) => Right(Box::from_raw(value.as_ptr())),
                None => Left(transmute::<NonNull<u8>, Pack>(self.0)),
            }
        }
    }
}

impl<T> Drop for PackOr<T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is its end.
        drop(unsafe { self.take() });
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn thin_bytes_hold_what_a_vector_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let fill = |len| {
            let (mut plain, mut thin) = (vec![0; len], ThinBytes::concat([]));
            thin.resize_range(0..0, len);
            assert_eq!(*thin, plain);
            rng.fill(&mut plain);
            thin.copy_from_slice(&plain);
            (plain, thin)
        };
        for (plain, thin) in (0..600).chain([1 << 20]).map(fill).collect::<Vec<_>>() {
            assert_eq!(*thin, plain);
        }
    }

    #[test]
    fn a_range_is_resized_as_in_a_vector() {
        let mut rng = fastrand::Rng::with_seed(1);
        for around in [0, 60, 254, 1024, 5000, 65_535] {
            let mut plain = vec![7; around];
            let mut thin = ThinBytes::concat([&plain[..around / 2], &plain[around / 2..]]);
            thin.usage().set(0xab_cdef);
            for _ in 0..2000 {
                let (start, reach) = (rng.usize(..=plain.len()), 1 << rng.u32(..10));
                let end = plain.len().min(start + rng.usize(..=reach));
                let len =
                    if plain.len() > around { rng.usize(..=end - start) } else { end - start + rng.usize(..reach) };
                let mut range = plain[start..end].to_vec();
                range.resize(len, 0);
                let lent = thin.resize_range(start..end, len);
                assert_eq!(lent, range);
                rng.fill(lent);
                plain.splice(start..end, lent.iter().copied());
                assert!(*thin == plain && thin.usage().get() == 0xab_cdef);
            }
        }
    }

    #[test]
    fn a_word_behaves_as_the_enum_that_it_stands_for() {
        let (mut rng, shared) = (fastrand::Rng::with_seed(1), Rc::new(()));
        let (mut word, mut plain) = (PackOr::pack(Pack::new(0)), Left(0));
        for _ in 0..10_000 {
            let number = rng.u8(..128);
            match (rng.u8(..4), word.get_mut()) {
                (0, _) => (word, plain) = (PackOr::pack(Pack::new(number)), Left(number)),
                (1, _) => (word, plain) = (PackOr::boxed((number, shared.clone())), Right(number)),
                (2, Left(pack)) => (*pack, plain) = (Pack::new(number), Left(number)),
                (2, Right(value)) => (value.0, plain) = (number, Right(number)),
                _ => word = word.into_inner().either(PackOr::pack, PackOr::boxed),
            }
            assert_eq!(word.get().map_either(Pack::tag, |value| value.0), plain);
            assert_eq!(Rc::strong_count(&shared), 1 + usize::from(plain.is_right()));
        }
    }
}
