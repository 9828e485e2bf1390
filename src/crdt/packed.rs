//! A cell as bytes: its form in memory and in snapshots.
//!
//! The terms come first, then the runs and then the assigns, each led by a byte of flags and the origin's number. The last assign's
//! payload runs to the end, so the usual cell, one assign, costs eight bytes more than its payload.
//!
//! ```text
//! assign  0 L oooooo [origin]  time:7  [length, unless L]  payload
//! run     1 C E ooooo [origin]  start:7  last-start  total  [C: cut-start  cut_total]  [E: base  length  value]
//! term    0x3f 0  an assign without L
//! ```
//!
//! Many runs are folded into bundles (`bundle.rs`), each of which is written as one run.

use super::bundle;
use super::cell::{Assign, Run};
use super::change::Exact;
use super::{Cell, Clock, OriginId, Origins, Stamp, Sum, Time};
use crate::codec::Malformed;

const RUN: u8 = 0x80;
const LAST: u8 = 0x40;
const CUT: u8 = 0x40;
const EXACT: u8 = 0x20;
/// The bits for the origin's number. When all are set, the number follows.
const ASSIGN_ORIGIN: u8 = 0x3f;
const RUN_ORIGIN: u8 = 0x1f;
/// It would be an assign that spells out a number which fits in its flags.
const TERM: [u8; 2] = [ASSIGN_ORIGIN, 0];

#[inline(always)]
pub fn has_terms(bytes: &[u8]) -> bool {
    bytes.first_chunk() == Some(&TERM)
}

#[inline(always)]
pub fn without_terms(bytes: &[u8]) -> &[u8] {
    let mut input = Input(bytes);
    while input.term().is_some() {}
    input.0
}

/// The cell's one write, if that is an assign. Most reads need no more than this.
#[inline(always)]
pub fn sole_assign(bytes: &[u8]) -> Option<Assign<'_>> {
    let mut input = Input(bytes);
    let tag = input.array::<1>()?[0];
    if tag & (RUN | LAST) == LAST { input.assign(tag) } else { None }
}

/// The cell's one write, if that is a run of a small whole total with no cut: its first stamp, and the rest of it.
#[inline]
pub(super) fn sole_whole_run(bytes: &[u8]) -> Option<(Stamp, &[u8])> {
    let mut input = Input(bytes);
    let [tag] = input.array().filter(|[tag]| tag & !RUN_ORIGIN == RUN)?;
    let first = input.stamp(tag, RUN_ORIGIN)?;
    whole_run_total(input.0).map(|_| (first, input.0))
}

/// The total in the rest of such a run.
#[inline]
pub(super) fn whole_run_total(rest: &[u8]) -> Option<i64> {
    let mut input = Input(rest);
    input.number()?;
    input.small_sum().filter(|_| input.0.is_empty())
}

/// Appends such a run, up to its rest.
#[inline]
pub(super) fn begin_whole_run(first: Stamp, out: &mut Vec<u8>) {
    put_stamp(RUN, RUN_ORIGIN, first, out);
}

/// Appends a cell of one assign, up to its payload.
#[inline]
pub fn begin_sole_assign(stamp: Stamp, out: &mut Vec<u8>) {
    put_stamp(LAST, ASSIGN_ORIGIN, stamp, out);
}

/// The cell with its assigns alone. Passing over the runs costs far less than decoding them.
#[inline]
pub fn without_runs(mut bytes: &[u8]) -> &[u8] {
    let mut input = Input(bytes);
    while input.array().filter(|[tag]| tag & RUN != 0).and_then(|[tag]| input.skip_run(tag)).is_some() {
        bytes = input.0;
    }
    bytes
}

/// Whether it has any run, live or a marker.
#[inline]
pub fn has_runs(bytes: &[u8]) -> bool {
    without_terms(bytes).first().is_some_and(|tag| tag & RUN != 0)
}

/// Gives the last assign of a cell, whose payload has this length, another time.
#[inline]
pub fn set_last_time(bytes: &mut [u8], payload_len: usize, time: Time) {
    let end = bytes.len() - payload_len;
    bytes[end - 7..end].copy_from_slice(&time.0.to_le_bytes()[..7]);
}

/// Gives a cell's only assign another time if it has this stamp, and so too the term that came with it.
#[inline]
pub fn restamp(bytes: &mut [u8], from: Stamp, to: Time) {
    let mut input = Input(bytes);
    if let Some(term) = input.term().filter(|term| term.stamp == from) {
        // Such a term is short enough for its length to be one byte.
        let (end, len) = (bytes.len() - input.0.len(), term.payload.len() + 1);
        set_last_time(&mut bytes[..end], len, to);
    }
    if let Some(assign) = sole_assign(without_runs(without_terms(bytes))).filter(|assign| assign.stamp == from) {
        set_last_time(bytes, assign.payload.len(), to);
    }
}

/// What the live runs add up to and the rest of the cell, if they are plain whole numbers, as a counter's nearly always
/// are. A sorted set's tree reads several scores for each write, so this decodes nothing that it does not need.
#[inline]
pub fn whole_increments(mut bytes: &[u8]) -> Option<(Option<i128>, &[u8])> {
    let (mut input, mut sum) = (Input(bytes), None);
    while let Some([tag]) = input.array().filter(|[tag]| tag & RUN != 0) {
        input.stamp(tag, RUN_ORIGIN).filter(|_| tag & EXACT == 0)?;
        let (length, total) = (input.number()?, input.small_sum()?);
        let (cut, cut_total) = if tag & CUT == 0 { (None, 0) } else { (Some(input.number()?), input.small_sum()?) };
        if cut < Some(length) {
            sum = Some(sum.unwrap_or(0) + i128::from(total - cut_total));
        }
        bytes = input.0;
    }
    Some((sum, bytes))
}

/// The time of the newest live increment, if there is one, and the cell's assigns.
#[inline]
pub fn last_increment(bytes: &[u8]) -> Option<(Option<Time>, &[u8])> {
    let (mut input, mut newest) = (Input(without_terms(bytes)), None);
    while let Some(&tag) = input.0.first().filter(|&tag| tag & RUN != 0) {
        input.array::<1>()?;
        let (start, length) = (input.stamp(tag, RUN_ORIGIN)?.time, input.number()?);
        input.skip_sum()?;
        let cut = if tag & CUT == 0 { None } else { Some((input.number()?, input.skip_sum()?).0) };
        if tag & EXACT != 0 {
            input.exact()?;
        }
        newest = newest.max((cut < Some(length)).then_some(Time(start.0.checked_add(length)?)));
    }
    Some((newest, input.0))
}

/// Visits the stamp of each assign and term, and of each run's last increment along with the run's start. It may pass over those
/// that the `known` cell holds too.
#[inline]
pub fn for_each_write(bytes: &[u8], known: &[u8], visit: &mut impl FnMut(Stamp, Option<Time>)) {
    let mut input = Input(bytes);
    while let Some(term) = input.term() {
        visit(term.stamp, None);
    }
    while let Some([tag]) = input.array() {
        if tag & RUN == 0 {
            let Some(assign) = input.assign(tag) else { return };
            visit(assign.stamp, None);
        } else if tag & EXACT == 0 {
            let Some((start, last)) = input.skip_run(tag) else { return };
            visit(last, Some(start));
        } else {
            let Some(run) = input.run(tag) else { return };
            match run.bundled() {
                None => visit(run.last_stamp(), Some(run.start)),
                Some(runs) if Cell::skim(known).runs.iter().any(|known| known.bundled() == Some(runs)) => {}
                Some(runs) => Cell::skim(runs).runs.iter().for_each(|run| visit(run.last_stamp(), Some(run.start))),
            }
        }
    }
}

impl<'a> Cell<'a> {
    /// Reads bytes that [`Self::encode`] wrote.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Self {
        let mut cell = Self::skim(bytes);
        cell.unbundle();
        cell
    }

    /// As [`Self::decode`], but bundles stay closed. That is enough for the value, and for [`Self::open`].
    #[inline(always)]
    pub fn skim(bytes: &'a [u8]) -> Self {
        let mut cell = Self::default();
        cell.fill(bytes);
        cell
    }

    /// As [`Self::skim`], into an empty cell. A cell is large, so a write gains by not moving it.
    #[inline(always)]
    pub fn fill(&mut self, bytes: &'a [u8]) {
        let whole = self.read(Input(bytes));
        debug_assert!(whole.is_some());
    }

    /// Reads bytes from a file or a peer, whose origin numbers index `numbering` and whose writes `clock` covers.
    pub fn import(
        bytes: &'a [u8],
        numbering: &[OriginId],
        clock: &Clock,
        origins: &Origins,
    ) -> Result<Self, Malformed> {
        let mut cell = Self::default();
        cell.read(Input(bytes)).and_then(|()| cell.unbundle()).ok_or(Malformed("a cell does not decode"))?;
        let assigned = cell.assigns.iter_mut().chain(&mut cell.terms).map(|assign| &mut assign.stamp.origin);
        let counted = cell.runs.iter_mut().flat_map(|Run { origin, exact, .. }| {
            std::iter::once(origin)
                .chain(exact.iter_mut().flat_map(|exact| &mut exact.base).map(|base| &mut base.origin))
        });
        for origin in assigned.chain(counted) {
            *origin = *numbering.get(origin.index()).ok_or(Malformed("a cell names an unknown origin"))?;
        }
        let is_seen = |stamp: Stamp| stamp.time > Time::ZERO && clock.has(stamp);
        let is_sound = cell.assigns.iter().chain(&cell.terms).all(|assign| is_seen(assign.stamp))
            && cell
                .runs
                .iter()
                .all(|run| is_seen(run.first_stamp()) && is_seen(run.last_stamp()) && run.cut <= run.last)
            && [&cell.assigns[..], &cell.terms]
                .iter()
                .all(|assigns| assigns.is_sorted_by(|a, b| origins.order(a.stamp, b.stamp).is_lt()))
            && cell.runs.is_sorted_by(|a, b| origins.order(a.first_stamp(), b.first_stamp()).is_lt());
        if is_sound && !cell.is_empty() { Ok(cell) } else { Err(Malformed("a cell holds impossible writes")) }
    }

    pub(super) fn read(&mut self, mut input: Input<'a>) -> Option<()> {
        while let Some(term) = input.term() {
            self.terms.push(term);
        }
        while let Some([tag]) = input.array() {
            if tag & RUN == 0 {
                self.assigns.push(input.assign(tag)?);
            } else {
                self.runs.push(input.run(tag)?);
            }
        }
        Some(())
    }

    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        for term in &self.terms {
            out.extend_from_slice(&TERM);
            put_stamp(0, ASSIGN_ORIGIN, term.stamp, out);
            put_number(term.payload.len() as u64, out);
            out.extend_from_slice(term.payload);
        }
        if self.runs.len() < bundle::MIN_RUNS {
            self.runs.iter().for_each(|run| run.encode(out));
        } else {
            bundle::encode(&self.runs, out);
        }
        for (index, assign) in self.assigns.iter().enumerate() {
            let is_last = index + 1 == self.assigns.len();
            put_stamp(if is_last { LAST } else { 0 }, ASSIGN_ORIGIN, assign.stamp, out);
            if !is_last {
                put_number(assign.payload.len() as u64, out);
            }
            out.extend_from_slice(assign.payload);
        }
    }
}

impl Run<'_> {
    #[inline]
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let is_cut = self.cut > Time::ZERO;
        let flags = RUN | if is_cut { CUT } else { 0 } | if self.exact.is_some() { EXACT } else { 0 };
        put_stamp(flags, RUN_ORIGIN, self.first_stamp(), out);
        put_number(self.last.0 - self.start.0, out);
        put_sum(&self.total, out);
        if is_cut {
            put_number(self.cut.0 - self.start.0, out);
            put_sum(&self.cut_total, out);
        }
        if let Some(exact) = self.exact {
            match exact.base {
                Some(base) => put_stamp(LAST, ASSIGN_ORIGIN, base, out),
                None => out.push(0),
            }
            put_number(exact.value.len() as u64, out);
            out.extend_from_slice(exact.value);
        }
    }
}

#[inline]
fn put_stamp(flags: u8, origin_bits: u8, stamp: Stamp, out: &mut Vec<u8>) {
    let inline = stamp.origin.0.min(origin_bits.into()) as u8;
    if inline < origin_bits {
        out.extend_from_slice(&(stamp.time.0 << 8 | u64::from(flags | inline)).to_le_bytes());
    } else {
        out.push(flags | inline);
        put_number(stamp.origin.0.into(), out);
        put_time(stamp.time, out);
    }
}

#[inline]
pub fn put_time(time: Time, out: &mut Vec<u8>) {
    out.extend_from_slice(&time.0.to_le_bytes()[..7]);
}

/// Appends a number, seven bits to a byte.
#[inline]
pub fn put_number(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// An even number is a small whole total. An odd one has a bit for each part that follows.
#[inline]
pub fn put_sum(sum: &Sum, out: &mut Vec<u8>) {
    const SMALL: std::ops::Range<i128> = -(1 << 62)..1 << 62;
    if let Some(whole) = sum.integer().filter(|whole| SMALL.contains(whole)) {
        let whole = whole as i64;
        return put_number((((whole << 1) ^ (whole >> 63)) as u64) << 1, out);
    }
    let infinities = u64::from(sum.infinities[0]) << 32 | u64::from(sum.infinities[1]);
    let parts = [sum.whole as u64, (sum.whole >> 64) as u64, sum.high.to_bits(), sum.low.to_bits(), infinities];
    out.push(parts.iter().rev().fold(0, |bits, &part| bits << 1 | u8::from(part != 0)) << 1 | 1);
    parts.iter().filter(|&&part| part != 0).for_each(|part| out.extend_from_slice(&part.to_le_bytes()));
}

#[inline(always)]
fn small_total(head: u64) -> i64 {
    (head >> 2) as i64 ^ -((head >> 1 & 1) as i64)
}

/// Bytes being read from the front. Every method gives `None` where they run out.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*head)
    }

    #[inline(always)]
    pub fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    /// Bytes led by their length.
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.number()?.try_into().ok()?;
        self.0.split_off(..length)
    }

    #[inline(always)]
    fn stamp(&mut self, tag: u8, origin_bits: u8) -> Option<Stamp> {
        let inline = tag & origin_bits;
        let origin = OriginId(if inline < origin_bits { inline.into() } else { self.number()?.try_into().ok()? });
        Some(Stamp { origin, time: self.time()? })
    }

    #[inline(always)]
    pub fn time(&mut self) -> Option<Time> {
        // Two overlapping loads. Copying seven bytes and reading eight would stall the processor.
        let (time, rest) = self.0.split_first_chunk::<7>()?;
        let word = |at: usize| u64::from(u32::from_le_bytes(std::array::from_fn(|index| time[at + index])));
        self.0 = rest;
        Some(Time(word(0) | word(3) << 24))
    }

    #[inline(always)]
    fn assign(&mut self, tag: u8) -> Option<Assign<'a>> {
        let stamp = self.stamp(tag, ASSIGN_ORIGIN)?;
        Some(Assign { stamp, payload: if tag & LAST == 0 { self.bytes()? } else { std::mem::take(&mut self.0) } })
    }

    /// Reads nothing unless a whole term comes next.
    #[inline(always)]
    fn term(&mut self) -> Option<Assign<'a>> {
        let mut rest = Input(self.0.strip_prefix(&TERM)?);
        let [tag] = rest.array().filter(|[tag]| tag & (RUN | LAST) == 0)?;
        rest.assign(tag).inspect(|_| self.0 = rest.0)
    }

    #[inline(always)]
    fn run(&mut self, tag: u8) -> Option<Run<'a>> {
        let Stamp { origin, time: start } = self.stamp(tag, RUN_ORIGIN)?;
        let (last, total) = (self.time_after(start)?, self.sum()?);
        let (cut, cut_total) =
            if tag & CUT == 0 { (Time::ZERO, Sum::ZERO) } else { (self.time_after(start)?, self.sum()?) };
        let exact = if tag & EXACT == 0 { None } else { Some(self.exact()?) };
        Some(Run { origin, start, last, total, cut, cut_total, exact })
    }

    #[inline(always)]
    fn time_after(&mut self, start: Time) -> Option<Time> {
        Some(Time(start.0.checked_add(self.number()?)?))
    }

    /// Returns its start, and the stamp of its last increment.
    #[inline(always)]
    fn skip_run(&mut self, tag: u8) -> Option<(Time, Stamp)> {
        let first = self.stamp(tag, RUN_ORIGIN)?;
        let time = self.time_after(first.time)?;
        self.skip_sum()?;
        if tag & CUT != 0 {
            self.number()?;
            self.skip_sum()?;
        }
        if tag & EXACT != 0 {
            self.exact()?;
        }
        Some((first.time, Stamp { time, ..first }))
    }

    #[inline(always)]
    fn skip_sum(&mut self) -> Option<()> {
        let head = self.number()?;
        self.0.split_off(..8 * ((head & 1) * (head >> 1 & 0x1f)).count_ones() as usize).map(drop)
    }

    fn exact(&mut self) -> Option<Exact<'a>> {
        let [tag] = self.array()?;
        let base = if tag == 0 { None } else { Some(self.stamp(tag, ASSIGN_ORIGIN)?) };
        Some(Exact { base, value: self.bytes()? })
    }

    /// Gives `None` for any other total.
    #[inline(always)]
    fn small_sum(&mut self) -> Option<i64> {
        self.number().filter(|head| head & 1 == 0).map(small_total)
    }

    #[inline(always)]
    pub fn sum(&mut self) -> Option<Sum> {
        let head = self.number()?;
        if head & 1 == 0 { Some(Sum::from_integer(small_total(head).into())) } else { self.sum_of_parts(head) }
    }

    fn sum_of_parts(&mut self, head: u64) -> Option<Sum> {
        let mut parts = [0; 5];
        for (_, part) in parts.iter_mut().enumerate().filter(|(index, _)| head >> (index + 1) & 1 == 1) {
            *part = u64::from_le_bytes(self.array()?);
        }
        let [lower, upper, high, low, infinities] = parts;
        let (high, low) = (f64::from_bits(high), f64::from_bits(low));
        let whole = i128::from(upper as i64) << 64 | i128::from(lower);
        let infinities = [(infinities >> 32) as u32, infinities as u32];
        (high.is_finite() && low.is_finite()).then_some(Sum { whole, high, low, infinities })
    }
}

/// What a cell of one uncut run and at most one assign comes to.
pub enum SoleRun<'a> {
    /// The value that its writer computed.
    Exact(&'a [u8]),
    /// The total is below 2^53, so a float holds it.
    Small {
        assigned: Option<&'a [u8]>,
        increments: i64,
    },
    Other {
        assigned: Option<&'a [u8]>,
        increments: Sum,
    },
}

/// Reads such a cell, as one node's increments leave it, without building a [`Cell`]. It gives up on rare forms.
#[inline(always)]
pub fn sole_run(bytes: &[u8]) -> Option<SoleRun<'_>> {
    // The number at `at`, if it has at most seven bytes, and where it ends. It is read as one word, with no loop.
    let number = |at: usize| {
        let past = (at + 8).saturating_sub(bytes.len());
        let word =
            u64::from_le_bytes(*bytes.get(at.checked_sub(past)?..)?.first_chunk()?).checked_shr(8 * past as u32)?;
        let stops = std::num::NonZero::new(!word & 0x0080_8080_8080_8080)?;
        let word = word & (stops.get() ^ (stops.get() - 1));
        let word = word & 0x007f_007f_007f_007f | (word & 0x7f00_7f00_7f00_7f00) >> 1;
        let word = word & 0x0000_3fff_0000_3fff | (word & 0x3fff_0000_3fff_0000) >> 2;
        Some((word & 0x0fff_ffff | (word >> 32) << 28, at + stops.trailing_zeros() as usize / 8 + 1))
    };
    let &[tag, origin] = bytes.first_chunk().filter(|[tag, _]| tag & (RUN | CUT) == RUN)?;
    let stamp_end = if tag & RUN_ORIGIN < RUN_ORIGIN { 8 } else { (origin < 0x80).then_some(9)? };
    let (head, end) = number(number(stamp_end)?.1)?;
    let mut input = Input(bytes.get(end..)?);
    let (mut parts, mut exact) = (Input(input.0), None);
    if head & 1 == 1 {
        // The bits of the first four parts are counted by a table of nibbles. The fifth holds infinities.
        let count = (head < 0x20).then(|| 0x4332_3221_3221_2110_u64 >> (4 * (head >> 1)) & 0xf)?;
        input.0.split_off(..8 * count as usize)?;
    }
    if tag & EXACT != 0 {
        let [base] = input.array()?;
        let base = if base == 0 { None } else { Some(input.stamp(base, ASSIGN_ORIGIN)?) };
        let [length] = input.array().filter(|&[length]| length < 0x80)?;
        exact = Some(Exact { base, value: input.0.split_off(..length.into())? });
    }
    let assign = if input.0.is_empty() { None } else { Some(sole_assign(input.0)?) };
    if let Some(exact) = exact.filter(|exact| exact.base == assign.map(|assign| assign.stamp)) {
        return Some(SoleRun::Exact(exact.value));
    }
    let assigned = assign.map(|assign| assign.payload);
    if head & 1 == 0 {
        return Some(SoleRun::Small { assigned, increments: small_total(head) });
    }
    let mut part = |bit: u64| if head >> bit & 1 == 1 { parts.array().map(u64::from_le_bytes) } else { Some(0) };
    let whole = i128::from(part(1)?) | i128::from(part(2)? as i64) << 64;
    let increments = Sum { whole, high: f64::from_bits(part(3)?), low: f64::from_bits(part(4)?), ..Sum::ZERO };
    Some(SoleRun::Other { assigned, increments })
}
