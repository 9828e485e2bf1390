//! A buffer for a cell that is held in another form, while a write looks at it.

use std::cell::Cell;

/// A buffer that has grown past this is not kept.
const KEPT_BYTES: usize = 1024;

thread_local! {
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Lends an empty buffer, which mostly takes no allocation.
#[inline]
pub fn with_spare<R>(work: impl FnOnce(&mut Vec<u8>) -> R) -> R {
    let mut spare = SPARE.take();
    spare.clear();
    let result = work(&mut spare);
    if spare.capacity() <= KEPT_BYTES {
        SPARE.set(spare);
    }
    result
}
