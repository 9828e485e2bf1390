//! A set whose members are all integers, each with one assign and no payload. Its pack's sole value is a
//! [column](super::row) of them, unless it is empty.

use super::INTEGERS;
use super::row::{Frame, Row};
use super::spare::with_spare;
use crate::collections::{Outcome, Pack, PackBuilder, Record, View};
use crate::crdt::{OriginId, Stamp, Time, packed};
use crate::number::parse_i64;
use crate::store::entry::kind::Kind;
use crate::store::entry::schema::Schema;

/// An insertion moves half of the rows, and unfolded they are searched one by one. So no setting allows more.
const MAX_ROWS: usize = 4096;

#[derive(Clone, Copy)]
pub struct Integers<'a> {
    pub(super) kind: Kind,
    pub(super) pack: &'a Pack,
}

#[inline(always)]
fn column(pack: &Pack) -> Option<(Frame, &[u8])> {
    pack.sole_value().map(|column| (Frame::of(column), column))
}

fn rows(pack: &Pack) -> impl Iterator<Item = Row> {
    column(pack).into_iter().flat_map(|(frame, column)| (0..frame.count).map(move |index| frame.row(column, index)))
}

#[inline(always)]
fn row_of(integer: i64, cell: &[u8]) -> Option<Row> {
    packed::sole_assign(cell)
        .filter(|assign| assign.payload.is_empty())
        .map(|assign| Row { integer, stamp: assign.stamp })
}

#[inline(always)]
fn cell_of(stamp: Stamp, room: &mut Vec<u8>) -> &[u8] {
    room.clear();
    packed::begin_sole_assign(stamp, room);
    room
}

impl<'a> Integers<'a> {
    #[inline]
    pub(super) fn len(self) -> usize {
        column(self.pack).map_or(0, |(frame, _)| frame.count)
    }

    #[inline]
    pub fn contains(self, member: &[u8]) -> bool {
        let found = parse_i64(member).zip(column(self.pack));
        found.is_some_and(|(integer, (frame, column))| frame.search(column, integer).is_ok())
    }

    /// The integers from the lowest up.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = i64> + 'a {
        let column = column(self.pack).into_iter();
        column.flat_map(|(frame, column)| (0..frame.count).map(move |index| frame.integer(column, index)))
    }

    pub fn nth(self, index: usize) -> Option<i64> {
        column(self.pack).filter(|(frame, _)| index < frame.count).map(|(frame, column)| frame.integer(column, index))
    }

    pub(super) fn cell<'r>(self, member: &[u8], room: &'r mut Vec<u8>) -> Option<&'r [u8]> {
        let (frame, column) = column(self.pack)?;
        Some(cell_of(frame.row(column, frame.search(column, parse_i64(member)?).ok()?).stamp, room))
    }

    /// Visits the oldest and the newest cell of each stretch of rows that have one origin.
    #[inline]
    pub(super) fn for_each_bound(self, mut visit: impl FnMut(&[u8])) {
        let mut met: Option<(OriginId, Time, Time)> = None;
        let mut flush = |met: Option<(OriginId, Time, Time)>| {
            let Some((origin, oldest, newest)) = met else { return };
            with_spare(|room| [oldest, newest].map(|time| visit(cell_of(Stamp { origin, time }, room))));
        };
        rows(self.pack).for_each(|Row { stamp: Stamp { origin, time }, .. }| match &mut met {
            Some((same, oldest, newest)) if *same == origin => {
                (*oldest, *newest) = (time.min(*oldest), time.max(*newest))
            }
            _ => flush(met.replace((origin, time, time))),
        });
        flush(met);
    }

    pub(super) fn unfold(self) -> Pack {
        const USUAL_RECORD: usize = 20;
        let (mut plain, mut digits) = (PackBuilder::with_capacity(self.len() * USUAL_RECORD), itoa::Buffer::new());
        with_spare(|room| {
            rows(self.pack).for_each(|Row { integer, stamp }| {
                plain.push(Record { member: digits.format(integer).as_bytes(), value: cell_of(stamp, room) }, true);
            });
        });
        plain.finish(self.kind.number().0)
    }
}

/// The records as rows in their order, with a frame for them, if a column can hold them.
pub(super) fn column_of(view: View) -> Option<(Frame, Vec<Row>)> {
    if view.len() != view.total() || view.len() > MAX_ROWS {
        return None;
    }
    let rows = view.listed().map(|record| row_of(parse_i64(record.member)?, record.value));
    let mut rows: Vec<Row> = rows.collect::<Option<_>>()?;
    rows.sort_unstable_by_key(|row| row.integer);
    let newest = *rows.iter().max_by_key(|row| row.stamp.time)?;
    Some((Frame::around(&rows, newest)?, rows))
}

pub(super) fn fold(kind: Kind, plain: &Pack, name: &[u8], brief: &[u8]) -> Option<Pack> {
    let (frame, rows) = column_of(View::Pack(plain, None))?;
    let mut pack = Pack::named(kind.number().0 | INTEGERS, name);
    pack.resize_note(brief.len()).copy_from_slice(brief);
    write_column(&mut pack, frame, &rows);
    Some(pack)
}

fn write_column(pack: &mut Pack, frame: Frame, rows: &[Row]) {
    let column = pack.make_sole_value(frame.column_len());
    for (index, &row) in rows.iter().enumerate() {
        frame.put(column, index, frame.encode(row).expect("the frame was made for these rows"));
    }
    frame.write(column);
}

/// If the column cannot take what `change` decides, it stays as it was. Then that outcome is returned, and its cell is
/// in `scratch`.
#[inline]
pub(super) fn update(
    pack: &mut Pack,
    kind: Kind,
    member: &[u8],
    schema: &Schema,
    scratch: &mut Vec<u8>,
    change: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Outcome,
) -> Option<Outcome> {
    let (integer, held) = (parse_i64(member), column(pack));
    let place = integer.zip(held).map_or(Err(0), |(integer, (frame, column))| frame.search(column, integer));
    let old = held.zip(place.ok()).map(|((frame, column), index)| frame.row(column, index));
    let frame = held.map(|(frame, _)| frame);
    scratch.clear();
    let outcome = with_spare(|room| change(old.map(|row| cell_of(row.stamp, room)), scratch));
    let is_done = match outcome {
        Outcome::Keep => true,
        Outcome::Hidden => false,
        Outcome::Delete => {
            frame.zip(place.ok()).into_iter().for_each(|(frame, index)| remove(pack, frame, index));
            true
        }
        Outcome::Listed => {
            let count = frame.map_or(0, |frame| frame.count) + usize::from(place.is_err());
            let row = integer.and_then(|integer| row_of(integer, scratch));
            count <= schema.threshold(kind).integers.min(MAX_ROWS)
                && row.is_some_and(|row| store(pack, frame, place, row))
        }
    };
    (!is_done).then_some(outcome)
}

fn remove(pack: &mut Pack, frame: Frame, index: usize) {
    if frame.count == 1 {
        return pack.clear();
    }
    let column = pack.make_sole_value(frame.column_len());
    column.copy_within((index + 1) * frame.width..frame.count * frame.width, index * frame.width);
    let frame = frame.with_count(frame.count - 1);
    frame.write(pack.make_sole_value(frame.column_len()));
}

/// Writes a row over the one at `place`, or inserts it there. Returns whether it could.
#[inline]
fn store(pack: &mut Pack, frame: Option<Frame>, place: Result<usize, usize>, row: Row) -> bool {
    let Some((frame, bits)) = frame.and_then(|frame| Some((frame, frame.encode(row)?))) else {
        return reframe(pack, place, row);
    };
    match place {
        Ok(index) => frame.put(pack.make_sole_value(frame.column_len()), index, bits),
        Err(index) => {
            let grown = frame.with_count(frame.count + 1);
            let column = pack.make_sole_value(grown.column_len());
            column.copy_within(index * frame.width..frame.count * frame.width, (index + 1) * frame.width);
            grown.put(column, index, bits);
            grown.write(column);
        }
    }
    true
}

/// The same for a row that needs a new frame.
fn reframe(pack: &mut Pack, place: Result<usize, usize>, row: Row) -> bool {
    let mut all = Vec::with_capacity(column(pack).map_or(0, |(frame, _)| frame.count) + 1);
    rows(pack).for_each(|row| all.push(row));
    match place {
        Ok(index) => all[index] = row,
        Err(index) => all.insert(index, row),
    }
    Frame::around(&all, row).inspect(|&frame| write_column(pack, frame, &all)).is_some()
}
