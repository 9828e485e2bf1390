//! Reading and changing a part of a string, in whichever way it is held.

use std::borrow::Cow;
use std::ops::Range;

use super::paged::bitmap::{self, Bitmap};
use super::paged::hyperloglog;
use super::paged::sketch::Sketch;
use super::payload;
use crate::error::{Error, Result};
use crate::store::{Event, Shown, Txn};
use crate::types::{BITMAP, STRING};

/// A string that exists.
pub enum Text<'a> {
    Whole(Cow<'a, [u8]>),
    Bitmap(Bitmap<'a>),
}

impl Default for Text<'_> {
    fn default() -> Self {
        Self::Whole(Cow::default())
    }
}

impl<'a> Text<'a> {
    #[inline(never)]
    fn of_pages(shown: Shown<'a>) -> Option<Self> {
        if shown.kind == BITMAP {
            return Bitmap::new(shown.view()?).map(Self::Bitmap);
        }
        let mut sketch = Sketch::default();
        hyperloglog::absorb_pages(&mut sketch, shown.view()?);
        Some(Self::Whole(sketch.to_string_value().into()))
    }

    /// In bytes.
    #[inline]
    pub fn size(&self) -> usize {
        match self {
            Self::Whole(value) => value.len(),
            Self::Bitmap(bitmap) => bitmap.size(),
        }
    }

    /// The byte at an offset, or zero past the end.
    #[inline]
    pub fn byte(&self, offset: usize) -> u8 {
        match self {
            Self::Whole(value) => value.get(offset).copied().unwrap_or(0),
            Self::Bitmap(bitmap) => bitmap.byte(offset),
        }
    }

    /// Shows `visit` pieces of a span in order, each with its offset, for as long as that returns true. All else is zeros.
    pub fn for_each_piece(&self, span: Range<usize>, mut visit: impl FnMut(usize, &[u8]) -> bool) {
        match self {
            Self::Whole(value) => {
                _ = visit(span.start, value.get(span.start..span.end.min(value.len())).unwrap_or_default())
            }
            Self::Bitmap(bitmap) => bitmap.for_each_piece(span, visit),
        }
    }

    /// Copies the bytes from an offset on to `zeros`.
    pub fn copy_to(&self, offset: usize, zeros: &mut [u8]) {
        self.for_each_piece(offset..offset + zeros.len(), |start, piece| {
            zeros[start - offset..][..piece.len()].copy_from_slice(piece);
            true
        });
    }

    /// The bytes of a span that lies within it.
    pub fn slice(&self, span: Range<usize>) -> Cow<'_, [u8]> {
        if let Self::Whole(value) = self {
            return value[span].into();
        }
        let mut bytes = vec![0; span.len()];
        self.copy_to(span.start, &mut bytes);
        bytes.into()
    }

    #[inline]
    fn into_value(self) -> Cow<'a, [u8]> {
        match self {
            Self::Whole(value) => value,
            Self::Bitmap(bitmap) => self.slice(0..bitmap.size()).into_owned().into(),
        }
    }
}

#[inline]
pub fn open<'t>(txn: &'t Txn, key: &[u8]) -> Result<Option<Text<'t>>> {
    let Some(shown) = txn.of_family(key, STRING)? else { return Ok(None) };
    if shown.kind != STRING {
        return Ok(Text::of_pages(shown));
    }
    let cell = shown.view().and_then(|view| view.cells()?.get(b""));
    Ok(cell.and_then(|cell| payload::packed_value(cell, txn.origins())).map(Text::Whole))
}

#[inline]
pub fn read<'t>(txn: &'t Txn, key: &[u8]) -> Result<Option<Cow<'t, [u8]>>> {
    Ok(open(txn, key)?.map(Text::into_value))
}

/// Makes a key a bitmap, unless it is one or is absent.
fn make_bitmap(txn: &mut Txn, key: &[u8]) -> Result<()> {
    let Some(Text::Whole(value)) = open(txn, key)? else { return Ok(()) };
    let value = value.into_owned();
    bitmap::convert(txn, key, &value)
}

/// Writes bytes at an offset so that they merge bit by bit. If the string has them already, it writes nothing.
pub fn write_bits(txn: &mut Txn, key: &[u8], offset: usize, bytes: &[u8]) -> Result<()> {
    let span = offset..offset + bytes.len();
    if open(txn, key)?.is_some_and(|text| span.end <= text.size() && *text.slice(span) == *bytes) {
        return Ok(());
    }
    make_bitmap(txn, key)?;
    bitmap::write(txn, key, offset, bytes, Event::SetBit)
}

/// Sets or clears the bits of `mask` in one byte, and returns what that was.
#[inline]
pub fn set_bits(txn: &mut Txn, key: &[u8], offset: usize, mask: u8, are_set: bool) -> Result<u8> {
    if are_set {
        match bitmap::set_bits(txn, key, offset, mask) {
            Err(Error::WrongType) => {}
            old => return old,
        }
    }
    let old = open(txn, key)?.unwrap_or_default().byte(offset);
    write_bits(txn, key, offset, &[if are_set { old | mask } else { old & !mask }]).map(|()| old)
}
