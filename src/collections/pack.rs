//! A small collection in one allocation of its size. Operations walk it from the start.
//!
//! ```text
//! tag  name's length  name  [note's length  note]  listed count  hidden count  listed records  hidden records
//! tag  name's length  name  [note's length  note]  value
//! ```
//!
//! The second layout is for a *sole value*: one listed record with an empty member. Listed records are in score order if
//! the collection is sorted, and else in the order in which they became listed.

use std::ops::Range;

use either::Either::{self, Left, Right};

use super::record::{Outcome, Ranking, Record, read_varint, varint_len, write_varint};
use super::thin::{ThinBytes, Usage};

/// In the tag's byte.
const IS_SOLE: u8 = 0x80;
/// In the name's length, which is doubled to make room for it.
const HAS_NOTE: usize = 1;
const NO_RECORDS: [u8; 2] = [0, 0];

/// A small collection, with a tag below 128, a name, and a note of up to 255 bytes for its owner's use.
#[repr(transparent)]
pub struct Pack(ThinBytes);

/// A pack's counts and the bytes of its records, or of its sole value.
#[derive(Clone, Copy)]
struct Body<'a> {
    listed: usize,
    hidden: usize,
    bytes: &'a [u8],
    is_sole: bool,
}

/// A record with its place in a [`Body`].
struct Found<'a> {
    value: &'a [u8],
    index: usize,
    span: Range<usize>,
}

/// A change of one record, by offsets in the [`Body`] as it was.
struct Edit {
    /// How many are listed and hidden afterwards, if that changes.
    counts: Option<(usize, usize)>,
    records_len: usize,
    /// The record that goes. If there is none, it is empty and lies where the new one belongs.
    cut: Range<usize>,
    /// Where the new record belongs, if there is one.
    at: Option<usize>,
}

/// The next `count` records of a pack.
pub struct Records<'a> {
    bytes: &'a [u8],
    count: usize,
    is_sole: bool,
}

/// Makes a [`Pack`] of records that are in order already.
#[derive(Default)]
pub struct PackBuilder {
    listed: usize,
    hidden: usize,
    bytes: Vec<u8>,
}

impl PackBuilder {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    /// Listed records must come before hidden ones.
    #[inline]
    pub fn push(&mut self, record: Record, listed: bool) {
        debug_assert!(!listed || self.hidden == 0);
        *if listed { &mut self.listed } else { &mut self.hidden } += 1;
        let start = self.bytes.len();
        self.bytes.resize(start + record.encoded_len(), 0);
        record.write(&mut self.bytes[start..]);
    }

    pub fn finish(self, tag: u8) -> Pack {
        let mut counts = [0; 20];
        let unused = write_varint(self.hidden, write_varint(self.listed, &mut counts)).len();
        Pack(ThinBytes::concat([&[tag & !IS_SOLE, 0], &counts[..counts.len() - unused], &self.bytes]))
    }
}

impl Pack {
    pub fn new(tag: u8) -> Self {
        Self(ThinBytes::concat([&[tag & !IS_SOLE, 0], &NO_RECORDS]))
    }

    #[inline]
    pub fn named(tag: u8, name: &[u8]) -> Self {
        if let Ok(length @ ..0x80) = u8::try_from(name.len() << 1) {
            return Self(ThinBytes::concat([&[tag & !IS_SOLE, length], name, &NO_RECORDS]));
        }
        let mut pack = Self::new(tag);
        pack.set_head(name, &[]);
        pack
    }

    #[inline]
    pub fn tag(&self) -> u8 {
        self.0[0] & !IS_SOLE
    }

    #[inline]
    pub fn set_tag(&mut self, tag: u8) {
        self.0[0] = self.0[0] & IS_SOLE | tag & !IS_SOLE;
    }

    #[inline(always)]
    pub fn name(&self) -> &[u8] {
        let (length, rest) = read_varint(&self.0[1..]);
        &rest[..length >> 1]
    }

    #[inline(always)]
    pub fn note(&self) -> &[u8] {
        self.note_and_rest().0
    }

    #[inline(always)]
    fn note_and_rest(&self) -> (&[u8], &[u8]) {
        let (length, rest) = read_varint(&self.0[1..]);
        let rest = &rest[length >> 1..];
        if length & HAS_NOTE == 0 { (&[], rest) } else { rest[1..].split_at(rest[0].into()) }
    }

    /// Its note, with its sole value or else with the number of its listed records. That is one reading of its head.
    #[inline(always)]
    pub fn glance(&self) -> (&[u8], Either<&[u8], usize>) {
        let (note, rest) = self.note_and_rest();
        (note, if self.is_sole() { Left(rest) } else { Right(read_varint(rest).0) })
    }

    /// The length of all that comes before the counts or the sole value.
    #[inline(always)]
    fn head_len(&self) -> usize {
        self.0.len() - self.note_and_rest().1.len()
    }

    /// Cuts the note or adds zeros to it, and lends it.
    #[inline]
    pub fn resize_note(&mut self, len: usize) -> &mut [u8] {
        let (note, rest) = self.note_and_rest();
        let (end, old_len) = (self.0.len() - rest.len(), note.len());
        let range = end - old_len - usize::from(old_len > 0)..end;
        // The lowest bits of a varint are in its first byte.
        self.0[1] = self.0[1] & !(HAS_NOTE as u8) | u8::from(len > 0);
        let Some((length, note)) = self.0.resize_range(range, len + usize::from(len > 0)).split_first_mut() else {
            return &mut [];
        };
        *length = u8::try_from(len).expect("a note is short");
        note
    }

    /// Gives it a name, and a note that is made of these pieces.
    pub fn set_head(&mut self, name: &[u8], note: &[&[u8]]) {
        let note_len: usize = note.iter().map(|piece| piece.len()).sum();
        let length = name.len() << 1 | usize::from(note_len > 0);
        let len = varint_len(length) + name.len() + usize::from(note_len > 0) + note_len;
        let mut rest = write_varint(length, self.0.resize_range(1..self.head_len(), len));
        let note_length = [u8::try_from(note_len).expect("a note is short")];
        for piece in [name, &note_length[..usize::from(note_len > 0)]].iter().chain(note) {
            let (target, after) = rest.split_at_mut(piece.len());
            target.copy_from_slice(piece);
            rest = after;
        }
    }

    /// When its owner last used it.
    #[inline(always)]
    pub fn usage(&self) -> &Usage {
        self.0.usage()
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
        !self.is_sole() && self.note_and_rest().1.len() == NO_RECORDS.len()
    }

    #[inline(always)]
    fn is_sole(&self) -> bool {
        self.0[0] & IS_SOLE != 0
    }

    /// Its sole value, if it has that layout. An update that leaves an empty pack with such a record gives it that.
    #[inline(always)]
    pub fn sole_value(&self) -> Option<&[u8]> {
        self.is_sole().then(|| self.note_and_rest().1)
    }

    /// Drops all records for a sole value of this length, and lends it. It begins as an earlier sole value did.
    #[inline]
    pub fn make_sole_value(&mut self, len: usize) -> &mut [u8] {
        self.0[0] |= IS_SOLE;
        self.0.resize_range(self.head_len()..self.0.len(), len)
    }

    /// Drops all records.
    pub fn clear(&mut self) {
        self.0[0] &= !IS_SOLE;
        self.0.resize_range(self.head_len()..self.0.len(), NO_RECORDS.len()).copy_from_slice(&NO_RECORDS);
    }

    /// Shows `f` the member's value, listed or hidden, with the cleared `scratch`, and carries out what it decides.
    /// Every call on one pack must pass the same `ranking`.
    #[inline]
    pub fn update(
        &mut self,
        ranking: Option<Ranking>,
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
        let is_alone = body.listed + body.hidden == usize::from(old.is_some());
        if outcome == Outcome::Listed && member.is_empty() && is_alone {
            if body.is_sole && body.bytes.len() == scratch.len() {
                let start = self.0.len() - scratch.len();
                return self.0[start..].copy_from_slice(scratch);
            }
            return self.make_sole_value(scratch.len()).copy_from_slice(scratch);
        }
        let record = Record { member, value: scratch };
        if body.is_sole {
            return self.update_beside_sole_value(ranking, record, outcome);
        }
        if let Some(Found { value, index, span }) = &old
            && (outcome, value.len()) == (Outcome::Listed, record.value.len())
            && *index < body.listed
            && ranking.is_none()
        {
            let end = self.0.len() - body.bytes.len() + span.end;
            return self.0[end - record.value.len()..end].copy_from_slice(record.value);
        }
        let edit = body.plan(ranking, old, record, outcome);
        self.apply(edit, record);
    }

    #[cold]
    fn update_beside_sole_value(&mut self, ranking: Option<Ranking>, record: Record, outcome: Outcome) {
        if record.member.is_empty() {
            self.clear();
        } else {
            let value = self.body().bytes.to_vec();
            self.clear();
            let sole = Record { member: b"", value: &value };
            self.apply(self.body().plan(ranking, None, sole, Outcome::Listed), sole);
        }
        if outcome != Outcome::Delete {
            self.apply(self.body().plan(ranking, None, record, outcome), record);
        }
    }

    fn apply(&mut self, Edit { counts, records_len, cut, at }: Edit, record: Record) {
        let start = self.0.len() - records_len;
        let len = if at.is_some() { record.encoded_len() } else { 0 };
        self.0.resize_range(start + cut.start..start + cut.end, len);
        if let Some(at) = at {
            let at = if at > cut.start { at - cut.len() + len } else { at };
            overwrite(&mut self.0[start..], cut.start..cut.start + len, at, record);
        }
        if let Some((listed, hidden)) = counts {
            let counts = self.0.resize_range(self.head_len()..start, varint_len(listed) + varint_len(hidden));
            write_varint(hidden, write_varint(listed, counts));
        }
    }

    /// Cuts the value of its only record or adds zeros to it, and lends it. That mostly takes no copy. The record must
    /// keep its score.
    pub fn resize_sole_value(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.is_sole() {
            return Some(self.make_sole_value(len));
        }
        let old_len = self.all().next().filter(|_| self.all().len() == 1)?.value.len();
        let length_at = self.0.len() - old_len - varint_len(old_len);
        write_varint(len, self.0.resize_range(length_at..length_at + varint_len(old_len), varint_len(len)));
        Some(self.0.resize_range(length_at + varint_len(len)..self.0.len(), len))
    }

    #[inline(always)]
    fn body(&self) -> Body<'_> {
        let (_, rest) = self.note_and_rest();
        if self.is_sole() {
            return Body { listed: 1, hidden: 0, bytes: rest, is_sole: true };
        }
        let (listed, rest) = read_varint(rest);
        let (hidden, bytes) = read_varint(rest);
        Body { listed, hidden, bytes, is_sole: false }
    }

    /// Whether [`Self::bytes`] is more than this.
    #[inline]
    pub fn is_longer_than(&self, bytes: usize) -> bool {
        self.0.len() > bytes && self.bytes() > bytes
    }

    /// Its size, without the name.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.0.len() - self.name().len()
    }

    #[inline]
    pub(super) fn listed(&self) -> Records<'_> {
        let Body { listed, bytes, is_sole, .. } = self.body();
        Records { bytes, count: listed, is_sole }
    }

    /// The listed records and then the hidden ones.
    #[inline]
    pub(super) fn all(&self) -> Records<'_> {
        let Body { listed, hidden, bytes, is_sole } = self.body();
        Records { bytes, count: listed + hidden, is_sole }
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

/// Writes `record` in place of the one of the same size at `cut`, so that it comes where the offset `at` was.
fn overwrite(bytes: &mut [u8], cut: Range<usize>, at: usize, record: Record) {
    if at < cut.start {
        bytes.copy_within(at..cut.start, at + cut.len());
    } else if at > cut.end {
        bytes.copy_within(cut.end..at, cut.start);
    }
    record.write(&mut bytes[if at <= cut.start { at } else { at - cut.len() }..]);
}

impl<'a> Body<'a> {
    /// Looks for `member` among the first `count` records.
    #[inline]
    fn find(self, member: &[u8], count: usize) -> Option<Found<'a>> {
        if self.is_sole {
            return member.is_empty().then_some(Found { value: self.bytes, index: 0, span: 0..self.bytes.len() });
        }
        // Members tend to differ at the end, so the length and the last byte save most calls to `memcmp`.
        let (bytes, mut start) = (self.bytes, 0);
        let ends = u8::try_from(member.len()).ok().filter(|&len| len < 0x80).zip(member.last());
        for index in 0..count {
            let end = Record::end(bytes, start);
            if ends.is_none_or(|(len, &last)| bytes[start] == len && bytes[start + member.len()] == last) {
                let (record, _) = Record::read(&bytes[start..]);
                if record.member.len() == member.len() && (member.is_empty() || record.member == member) {
                    return Some(Found { value: record.value, index, span: start..end });
                }
            }
            start = end;
        }
        None
    }

    fn plan(self, ranking: Option<Ranking>, old: Option<Found>, new: Record, outcome: Outcome) -> Edit {
        let listed_old = old.as_ref().filter(|old| old.index < self.listed);
        let was_hidden = old.is_some() && listed_old.is_none();
        let listed = self.listed + usize::from(outcome == Outcome::Listed) - usize::from(listed_old.is_some());
        let hidden = self.hidden + usize::from(outcome == Outcome::Hidden) - usize::from(was_hidden);
        let at = match outcome {
            Outcome::Listed => Some(self.listed_offset(ranking, listed_old, new)),
            Outcome::Hidden => Some(self.bytes.len()),
            Outcome::Keep | Outcome::Delete => None,
        };
        let cut = old.map_or(at.unwrap_or(0)..at.unwrap_or(0), |old| old.span);
        let counts = Some((listed, hidden)).filter(|&counts| counts != (self.listed, self.hidden));
        Edit { counts, records_len: self.bytes.len(), cut, at }
    }

    /// The offset at which a listed record belongs. `old` is the member's listed record, if it has one.
    fn listed_offset(self, ranking: Option<Ranking>, old: Option<&Found>, new: Record) -> usize {
        let Some(ranking) = ranking else {
            let after_listed = || if self.hidden == 0 { self.bytes.len() } else { self.skip(0, self.listed) };
            return old.map_or_else(after_listed, |old| old.span.start);
        };
        let key = ranking.key(new);
        let (mut start, mut count) = match old.map(|old| (ranking.key(Record { member: &[], value: old.value }), old)) {
            Some((held, old)) if (held.score, held.tie) == (key.score, key.tie) => return old.span.start,
            Some((held, old)) if (held.score, held.tie) < (key.score, key.tie) => {
                (old.span.end, self.listed - old.index - 1)
            }
            Some((_, old)) => (0, old.index),
            None => (0, self.listed),
        };
        // A binary search, since to pass over a record costs far less than to read its score.
        while count > 0 {
            let half = count / 2;
            let (middle, rest) = Record::read(&self.bytes[self.skip(start, half)..]);
            (start, count) = match ranking.key(middle) < key {
                true => (self.bytes.len() - rest.len(), count - half - 1),
                false => (start, half),
            };
        }
        start
    }

    /// The offset that is `count` records after `start`.
    #[inline(always)]
    fn skip(self, start: usize, count: usize) -> usize {
        (0..count).fold(start, |at, _| Record::end(self.bytes, at))
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Record<'a>> {
        self.count = self.count.checked_sub(1)?;
        if self.is_sole {
            return Some(Record { member: b"", value: self.bytes });
        }
        let (record, rest) = Record::read(self.bytes);
        self.bytes = rest;
        Some(record)
    }

    #[inline]
    fn nth(&mut self, skipped: usize) -> Option<Record<'a>> {
        self.count = self.count.saturating_sub(skipped);
        if self.count > 0 {
            self.bytes = &self.bytes[(0..skipped).fold(0, |at, _| Record::end(self.bytes, at))..];
        }
        self.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count, Some(self.count))
    }
}

impl ExactSizeIterator for Records<'_> {}
