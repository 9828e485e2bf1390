//! A small collection in one allocation of exactly its size. Operations walk it from the start.
//!
//! The layout is: a tag byte, the owner's note and its length if there is one, the varint counts of listed and of hidden
//! records, the listed records, the hidden ones.
//! Listed records are in score order if the collection is sorted, and else in the order in which they became listed.

use std::ops::Range;

use super::record::{Outcome, Record, ScoreFn, read_varint, varint_len, write_varint};
use super::thin::ThinBytes;

/// In the tag's byte, it says that a note follows.
const HAS_NOTE: u8 = 0x80;

/// A small collection, with a tag below 128 and a note of up to 255 bytes for its owner's use.
#[repr(transparent)]
pub struct Pack(ThinBytes);

/// A pack's counts and the bytes of its records.
#[derive(Clone, Copy)]
struct Body<'a> {
    listed: usize,
    hidden: usize,
    bytes: &'a [u8],
}

/// A record with its place in a [`Body`].
struct Found<'a> {
    value: &'a [u8],
    index: usize,
    span: Range<usize>,
}

/// The next `count` records of a pack.
pub struct Records<'a> {
    bytes: &'a [u8],
    count: usize,
}

impl Pack {
    pub fn new(tag: u8) -> Self {
        let mut bytes = ThinBytes::zeroed(3);
        bytes[0] = tag & !HAS_NOTE;
        Self(bytes)
    }

    #[inline]
    pub fn tag(&self) -> u8 {
        self.0[0] & !HAS_NOTE
    }

    #[inline]
    pub fn note(&self) -> &[u8] {
        self.0.get(2..self.head_len()).unwrap_or_default()
    }

    pub fn set_note(&mut self, note: &[u8]) {
        let old = self.head_len();
        if note.len() == self.note().len() {
            return self.0[old - note.len()..old].copy_from_slice(note);
        }
        let new = if note.is_empty() { 1 } else { 2 + note.len() };
        let mut bytes = ThinBytes::zeroed(new + self.0.len() - old);
        bytes[0] = self.tag();
        if !note.is_empty() {
            bytes[0] |= HAS_NOTE;
            bytes[1] = u8::try_from(note.len()).expect("a note is short");
            bytes[2..new].copy_from_slice(note);
        }
        bytes[new..].copy_from_slice(&self.0[old..]);
        self.0 = bytes;
    }

    /// The length of the tag and the note.
    #[inline(always)]
    fn head_len(&self) -> usize {
        if self.0[0] & HAS_NOTE == 0 { 1 } else { 2 + usize::from(self.0[1]) }
    }

    /// Starts loading the first of its bytes.
    #[inline]
    pub fn prefetch(&self) {
        for offset in [0, 63] {
            super::prefetch_address(self.0.address().wrapping_add(offset));
        }
    }

    /// Whether there is no record at all, listed or hidden.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.body().bytes.is_empty()
    }

    /// Shows `f` the member's value, listed or hidden, with the cleared `scratch`, and carries out what it decides.
    /// Every call on one pack must pass the same `score`.
    #[inline]
    pub fn update(
        &mut self,
        score: Option<ScoreFn>,
        member: &[u8],
        scratch: &mut Vec<u8>,
        f: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
    ) {
        let body = self.body();
        let old = body.find(member, body.listed + body.hidden);
        scratch.clear();
        let outcome = f(old.as_ref().map(|old| old.value), scratch);
        if outcome == Outcome::Keep || (outcome == Outcome::Delete && old.is_none()) {
            return;
        }
        let record = Record { member, value: scratch };
        let was_listed = old.as_ref().is_some_and(|old| old.index < body.listed);
        let was_hidden = old.is_some() && !was_listed;
        let listed = body.listed + usize::from(outcome == Outcome::Listed) - usize::from(was_listed);
        let hidden = body.hidden + usize::from(outcome == Outcome::Hidden) - usize::from(was_hidden);
        let end = body.bytes.len();
        let new = match (outcome, &old) {
            (Outcome::Listed, Some(old)) if was_listed && score.is_none_or(|s| s(old.value) == s(record.value)) => {
                Some((old.span.start, record))
            }
            (Outcome::Listed, _) => Some((body.listed_offset(score, record), record)),
            (Outcome::Hidden, _) => Some((end, record)),
            _ => None,
        };
        let cut = old.map_or(end..end, |old| old.span);
        match new {
            Some((at, record)) if listed == body.listed && record.encoded_len() == cut.len() => {
                self.overwrite(cut, at, record);
            }
            _ => self.rebuild(listed, hidden, cut, new),
        }
    }

    /// Cuts the value of its only record or adds zeros to it, and lends it. That mostly takes no copy. The record must
    /// keep its score.
    pub fn resize_sole_value(&mut self, len: usize) -> Option<&mut [u8]> {
        let old_len = self.all().next().filter(|_| self.all().len() == 1)?.value.len();
        let (old_start, kept) = (self.0.len() - old_len, len.min(old_len));
        let length_at = old_start - varint_len(old_len);
        let start = length_at + varint_len(len);
        if start < old_start {
            self.0.copy_within(old_start..old_start + kept, start);
        }
        if len != old_len {
            self.0.resize(start + len);
        }
        if start > old_start {
            self.0.copy_within(old_start..old_start + kept, start);
        }
        Some(write_varint(len, &mut self.0[length_at..]))
    }

    /// Replaces the record at `cut` with one of the same size, which belongs at the offset `at` of the old body.
    fn overwrite(&mut self, cut: Range<usize>, at: usize, record: Record) {
        let header = self.0.len() - self.body().bytes.len();
        let bytes = &mut self.0[header..];
        if at < cut.start {
            bytes.copy_within(at..cut.start, at + cut.len());
        } else if at > cut.end {
            bytes.copy_within(cut.end..at, cut.start);
        }
        record.write(&mut bytes[if at <= cut.start { at } else { at - cut.len() }..]);
    }

    /// Moves to a new allocation, without the bytes at `cut` and with the `new` record at its offset in the old body.
    fn rebuild(&mut self, listed: usize, hidden: usize, cut: Range<usize>, new: Option<(usize, Record)>) {
        let old = self.body().bytes;
        let (at, added) = new.map_or((cut.start, 0), |(at, record)| (at, record.encoded_len()));
        let head = self.head_len();
        let header = head + varint_len(listed) + varint_len(hidden);
        let mut bytes = ThinBytes::zeroed(header + old.len() - cut.len() + added);
        bytes[..head].copy_from_slice(&self.0[..head]);
        write_varint(hidden, write_varint(listed, &mut bytes[head..]));
        let (before, after) = if at <= cut.start {
            ([0..at, 0..0], [at..cut.start, cut.end..old.len()])
        } else {
            ([0..cut.start, cut.end..at], [at..old.len(), 0..0])
        };
        let copy = |spans: [Range<usize>; 2], mut to: &mut [u8]| {
            for span in spans.into_iter().filter(|span| !span.is_empty()) {
                to[..span.len()].copy_from_slice(&old[span.clone()]);
                to = &mut to[span.len()..];
            }
        };
        let (front, back) = bytes[header..].split_at_mut(before[0].len() + before[1].len());
        copy(before, front);
        if let Some((_, record)) = new {
            record.write(back);
        }
        copy(after, &mut back[added..]);
        self.0 = bytes;
    }

    #[inline(always)]
    fn body(&self) -> Body<'_> {
        let (listed, rest) = read_varint(&self.0[self.head_len()..]);
        let (hidden, bytes) = read_varint(rest);
        Body { listed, hidden, bytes }
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn listed(&self) -> Records<'_> {
        let body = self.body();
        Records { bytes: body.bytes, count: body.listed }
    }

    /// The listed records and then the hidden ones.
    #[inline]
    pub(super) fn all(&self) -> Records<'_> {
        let body = self.body();
        Records { bytes: body.bytes, count: body.listed + body.hidden }
    }

    /// A listed member's position and value.
    #[inline]
    pub(super) fn get(&self, member: &[u8]) -> Option<(usize, &[u8])> {
        let body = self.body();
        body.find(member, body.listed).map(|found| (found.index, found.value))
    }

    #[inline]
    pub(super) fn get_any(&self, member: &[u8]) -> Option<&[u8]> {
        let body = self.body();
        body.find(member, body.listed + body.hidden).map(|found| found.value)
    }
}

impl<'a> Body<'a> {
    /// Looks for `member` among the first `count` records.
    #[inline]
    fn find(self, member: &[u8], count: usize) -> Option<Found<'a>> {
        let mut bytes = self.bytes;
        for index in 0..count {
            let (record, rest) = Record::read(bytes);
            // Members tend to differ at the end, so the last byte saves most calls to `memcmp`.
            if record.member.last() == member.last() && (member.is_empty() || record.member == member) {
                let span = self.bytes.len() - bytes.len()..self.bytes.len() - rest.len();
                return Some(Found { value: record.value, index, span });
            }
            bytes = rest;
        }
        None
    }

    /// The offset at which a newly listed record belongs.
    fn listed_offset(self, score: Option<ScoreFn>, new: Record) -> usize {
        if score.is_none() && self.hidden == 0 {
            return self.bytes.len();
        }
        let order = score.map(|score| (score, (score(new.value), new.member)));
        let mut bytes = self.bytes;
        for _ in 0..self.listed {
            let (record, rest) = Record::read(bytes);
            if order.is_some_and(|(score, key)| (score(record.value), record.member) > key) {
                break;
            }
            bytes = rest;
        }
        self.bytes.len() - bytes.len()
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Record<'a>> {
        self.count = self.count.checked_sub(1)?;
        let (record, rest) = Record::read(self.bytes);
        self.bytes = rest;
        Some(record)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count, Some(self.count))
    }
}

impl ExactSizeIterator for Records<'_> {}
