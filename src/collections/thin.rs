//! Bytes, and a choice between a pack and a box, each in one word. Every key's slot holds one, and a table has up to
//! twice as many slots as keys, so the word saved is an eighth of a short string's memory.

use std::alloc::{Layout, alloc_zeroed, dealloc, handle_alloc_error, realloc};
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, transmute};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use either::Either::{self, Left, Right};

use super::Pack;

/// In place of a length, it says that the length follows as a `usize`.
const LONG: u8 = u8::MAX;
/// From this size on, an allocation has room to spare.
const STEPPED: usize = 1024;

/// Bytes that are led by their length, at an even address.
#[repr(transparent)]
pub(super) struct ThinBytes(NonNull<u8>);

// SAFETY: it owns its bytes, as a `Box<[u8]>` does.
unsafe impl Send for ThinBytes {}
// SAFETY: as above.
unsafe impl Sync for ThinBytes {}

impl ThinBytes {
    #[inline]
    pub fn zeroed(len: usize) -> Self {
        let layout = Self::layout(len);
        // SAFETY: the layout is not empty, and has room for the header that is written.
        unsafe {
            let start = NonNull::new(alloc_zeroed(layout)).unwrap_or_else(|| handle_alloc_error(layout));
            start.write(len.min(LONG.into()) as u8);
            if len >= LONG.into() {
                start.add(1).cast().write_unaligned(len);
            }
            Self(start)
        }
    }

    #[inline]
    fn layout(len: usize) -> Layout {
        let header = if len < LONG.into() { 1 } else { 1 + size_of::<usize>() };
        let size = len.saturating_add(header);
        // Eight steps to each doubling, so that growing by a little seldom copies it.
        let size = if size < STEPPED { size } else { size.next_multiple_of(1 << size.ilog2() >> 3) };
        Layout::from_size_align(size, 2).expect("the bytes fit in memory")
    }

    /// Cuts it, or adds zeros.
    pub fn resize(&mut self, len: usize) {
        let old_len = self.len();
        if len.min(old_len) < LONG.into() {
            let mut resized = Self::zeroed(len);
            resized[..len.min(old_len)].copy_from_slice(&self[..len.min(old_len)]);
            *self = resized;
            return;
        }
        let (old, new) = (Self::layout(old_len), Self::layout(len));
        // SAFETY: it was allocated with `old`. Both lengths have the long header, and the new bytes are set before use.
        unsafe {
            if old != new {
                self.0 =
                    NonNull::new(realloc(self.0.as_ptr(), old, new.size())).unwrap_or_else(|| handle_alloc_error(new));
            }
            self.0.add(1).cast().write_unaligned(len);
            self.bytes().cast::<u8>().add(old_len.min(len)).write_bytes(0, len.saturating_sub(old_len));
        }
    }

    /// Where it is. Unlike its length, this is known without reading it.
    #[inline]
    pub fn address(&self) -> *const u8 {
        self.0.as_ptr()
    }

    #[inline(always)]
    fn bytes(&self) -> NonNull<[u8]> {
        // SAFETY: `zeroed` wrote this header, and nothing else can reach it.
        unsafe {
            match (self.0.read(), self.0.add(1)) {
                (LONG, rest) => {
                    NonNull::slice_from_raw_parts(rest.add(size_of::<usize>()), rest.cast().read_unaligned())
                }
                (len, rest) => NonNull::slice_from_raw_parts(rest, len.into()),
            }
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
        unsafe { dealloc(self.0.as_ptr(), Self::layout(self.len())) }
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
            let (mut plain, mut thin) = (vec![0; len], ThinBytes::zeroed(len));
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
