//! Consumer groups: which entries are still to be delivered, and the consumers and pending entries of each.

use std::ops::Range;

use smallvec::SmallVec;

use super::member::{self, Section};
use super::note::{Consumer, Mark, Pending, Progress, Start, Writer};
use super::{Entry, Id, Stream, Summary, elements, put, read, revise_tally};
use crate::error::Result;
use crate::store::{Event, Txn};
use crate::types::sequence::Member;

/// One group of one key, whether or not it exists. What is read of it takes that key's [`Stream`].
#[derive(Clone, Copy)]
pub struct Group<'g> {
    pub key: &'g [u8],
    pub name: &'g [u8],
}

/// Where a group is to deliver from.
#[derive(Clone, Copy)]
pub enum Beginning {
    After(Id),
    /// After the entries that this node has, whatever the ids of those that it has yet to get.
    Now,
}

/// The entries that a group has just been shown.
pub struct Delivery {
    pub ids: SmallVec<[Id; 4]>,
    mark: Mark,
}

impl<'a> Stream<'a> {
    /// The names of its groups, in order.
    pub fn groups(self) -> impl Iterator<Item = &'a [u8]> {
        self.records_from(member::STARTS).map_while(|record| record.member.strip_prefix(member::STARTS))
    }
}

impl Group<'_> {
    #[inline]
    fn member(self, section: Section) -> Member {
        member::section(self.name, section)
    }

    fn ranks(self, stream: Stream, sections: Range<Section>) -> Range<usize> {
        stream.view.count_before(&self.member(sections.start))..stream.view.count_before(&self.member(sections.end))
    }

    #[inline]
    pub fn exists(self, stream: Stream) -> bool {
        stream.view.get(&member::start(self.name)).is_some()
    }

    fn mark(self, stream: Stream) -> Mark {
        let Start(start) = stream.note(&member::start(self.name)).unwrap_or_default();
        match stream.note(&self.member(Section::Progress)) {
            Some(Progress(progress)) => Mark { read: progress.read, ..progress.furthest(&start) },
            None => start,
        }
    }

    /// The highest id that it has delivered, and how many entries it has read if that is known.
    pub fn position(self, stream: Stream) -> (Id, Option<u64>) {
        let Mark { last, read, .. } = self.mark(stream);
        (last, read)
    }

    /// Shows `visit` up to `most` entries that have not been delivered, for as long as that returns true.
    pub fn undelivered<'a>(
        self,
        stream: Stream<'a>,
        most: usize,
        mut visit: impl FnMut(Entry<'a>) -> bool,
    ) -> Delivery {
        let (mut mark, mut ids) = (self.mark(stream), SmallVec::new());
        let writers: SmallVec<[(u32, Writer); 3]> = stream.writers().collect();
        // The ids among which each writer's next entries are.
        let window = |&(tag, Writer { top, pause: (paused, resumed) }): &(u32, Writer)| {
            let next = mark.cursor(tag).next()?;
            Some((if next > paused { next.max(resumed) } else { next }, top)).filter(|(from, top)| from <= top)
        };
        let mut windows: SmallVec<[(Id, Id); 3]> = writers.iter().filter_map(window).collect();
        windows.sort_unstable();
        let (mut reached, mut summary, mut is_whole) = (Id::MIN, None, true);
        'windows: for (from, top) in windows {
            let Some(from) = reached.next().map(|next| next.max(from)).filter(|&from| from <= top) else { continue };
            let entries = stream.records_from(&member::entry(from)).map_while(|record| stream.entry_in(record));
            for entry in entries.take_while(|entry| entry.id <= top) {
                if entry.id > mark.cursor(entry.tag) {
                    if ids.len() == most || !visit(entry) {
                        is_whole = false;
                        break 'windows;
                    }
                    mark.count(entry.id, summary.get_or_insert_with(|| stream.summary()));
                    ids.push(entry.id);
                }
                reached = entry.id;
            }
        }
        // Deliveries on several nodes at once are counted only once.
        if let Some(summary) = summary.filter(|_| is_whole && writers.len() > 1) {
            mark.read = mark.read.map(|_| summary.added);
        }
        let cursor = |&(tag, Writer { top, .. }): &(u32, Writer)| (tag, mark.cursor(tag).max(reached.min(top)));
        mark.cursors = writers.iter().map(cursor).collect();
        Delivery { ids, mark }
    }

    /// Whether it exists and has nothing to deliver.
    pub fn is_idle(self, stream: Stream) -> bool {
        self.exists(stream) && self.undelivered(stream, 1, |_| true).ids.is_empty()
    }

    /// Notes that those entries have been delivered.
    pub fn advance(self, txn: &mut Txn, Delivery { mark, .. }: Delivery) -> Result<()> {
        put(txn, self.key, &self.member(Section::Progress), &Progress(mark), Event::Delivery)
    }

    /// Passes over all entries up to an id, unless it has come as far.
    pub fn skip_to(self, txn: &mut Txn, id: Id) -> Result<()> {
        let Some(mark) = read(txn, self.key)?.map(|stream| self.mark(stream)).filter(|mark| mark.last < id) else {
            return Ok(());
        };
        let mark = Mark { read: mark.read, ..mark.furthest(&Mark { last: id, floor: id, ..Mark::default() }) };
        self.advance(txn, Delivery { ids: SmallVec::new(), mark })
    }

    /// Creates it, and the stream too if need be. Nothing stays of an earlier group with its name.
    pub fn create(self, txn: &mut Txn, beginning: Beginning, read: Option<u64>) -> Result<()> {
        self.clear(txn, Section::Consumers..Section::End, Event::XgroupCreate)?;
        self.begin(txn, beginning, read, Event::XgroupCreate)
    }

    pub fn set_id(self, txn: &mut Txn, beginning: Beginning, read: Option<u64>) -> Result<()> {
        self.clear(txn, Section::Progress..Section::End, Event::XgroupSetId)?;
        self.begin(txn, beginning, read, Event::XgroupSetId)
    }

    fn begin(self, txn: &mut Txn, beginning: Beginning, count: Option<u64>, event: Event) -> Result<()> {
        let mut mark = Mark { read: count, ..Mark::default() };
        match (beginning, read(txn, self.key)?) {
            (Beginning::After(id), _) => (mark.last, mark.floor) = (id, id),
            (Beginning::Now, Some(stream)) => {
                mark.last = stream.last_id();
                let others = stream.writers().filter(|(tag, _)| *tag != txn.tag());
                mark.cursors = others.map(|(tag, writer)| (tag, writer.top)).chain([(txn.tag(), mark.last)]).collect();
            }
            (Beginning::Now, None) => {}
        }
        put(txn, self.key, &member::start(self.name), &Start(mark), event)
    }

    pub fn destroy(self, txn: &mut Txn) -> Result<()> {
        self.clear(txn, Section::Consumers..Section::End, Event::XgroupDestroy)?;
        self.keep_stream(txn, Event::XgroupDestroy)?;
        elements(self.key).remove(txn, &member::start(self.name), Event::XgroupDestroy).map(drop)
    }

    /// Before a remove that could leave the key with no element.
    fn keep_stream(self, txn: &mut Txn, event: Event) -> Result<()> {
        let is_kept = read(txn, self.key)?.is_none_or(|stream| stream.view.get(member::TALLY).is_some());
        if is_kept { Ok(()) } else { revise_tally(txn, self.key, event, |_| {}) }
    }

    fn clear(self, txn: &mut Txn, sections: Range<Section>, event: Event) -> Result<()> {
        let ranks = |txn: &Txn| Ok(read(txn, self.key)?.map_or(0..0, |stream| self.ranks(stream, sections.clone())));
        if ranks(txn).map(|ranks: Range<usize>| ranks.is_empty())? {
            return Ok(());
        }
        txn.keep_undo();
        self.keep_stream(txn, event)?;
        let ranks = ranks(txn)?;
        elements(self.key).remove_ranks(txn, ranks, event)
    }
}

/// Consumers.
impl Group<'_> {
    /// In the order of their names.
    pub fn consumers<'a>(self, stream: Stream<'a>) -> impl Iterator<Item = (&'a [u8], Consumer)> + use<'a> {
        let prefix = self.member(Section::Consumers);
        let records = stream.records_from(&prefix);
        records.map_while(move |record| Some((record.member.strip_prefix(&prefix[..])?, stream.note_in(record.value))))
    }

    #[inline]
    pub fn consumer(self, stream: Stream, name: &[u8]) -> Option<Consumer> {
        stream.note(&member::joined(self.member(Section::Consumers), name))
    }

    /// Notes that a consumer has called, and whether it got something.
    pub fn see_consumer(self, txn: &mut Txn, name: &[u8], is_active: bool) -> Result<()> {
        let (known, now_ms) = (read(txn, self.key)?.and_then(|stream| self.consumer(stream, name)), txn.now_ms());
        let active_ms = if is_active { Some(now_ms) } else { known.and_then(|known| known.active_ms) };
        let consumer = Consumer { seen_ms: now_ms, active_ms };
        if known != Some(consumer) {
            let event = if known.is_some() { Event::Delivery } else { Event::XgroupCreateConsumer };
            put(txn, self.key, &member::joined(self.member(Section::Consumers), name), &consumer, event)?;
        }
        Ok(())
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(self, txn: &mut Txn, name: &[u8]) -> Result<usize> {
        let pending = read(txn, self.key)?.into_iter().flat_map(|stream| self.pending_from(stream, Id::MIN));
        let ids: Vec<Id> = pending.filter(|(_, pending)| pending.consumer == name).map(|(id, _)| id).collect();
        let members = ids.iter().map(|&id| member::with_id(self.member(Section::Pending), id));
        for member in members.chain([member::joined(self.member(Section::Consumers), name)]) {
            elements(self.key).remove(txn, &member, Event::XgroupDelConsumer)?;
        }
        Ok(ids.len())
    }
}

/// Pending entries.
impl Group<'_> {
    pub fn count_pending(self, stream: Stream) -> usize {
        self.ranks(stream, Section::Pending..Section::Progress).len()
    }

    /// In the order of their ids.
    pub fn pending_from<'a>(self, stream: Stream<'a>, id: Id) -> impl Iterator<Item = (Id, Pending<'a>)> + use<'a> {
        let prefix = self.member(Section::Pending);
        stream.records_from(&member::with_id(prefix.clone(), id)).map_while(move |record| {
            Some((member::read_id(record.member.strip_prefix(&prefix[..])?)?, stream.note_in(record.value)))
        })
    }

    pub fn pending(self, stream: Stream<'_>, id: Id) -> Option<Pending<'_>> {
        stream.note(&member::with_id(self.member(Section::Pending), id))
    }

    #[inline]
    pub fn set_pending(self, txn: &mut Txn, id: Id, pending: &Pending) -> Result<()> {
        put(txn, self.key, &member::with_id(self.member(Section::Pending), id), pending, Event::Delivery)
    }

    /// Returns whether it was pending.
    #[inline]
    pub fn acknowledge(self, txn: &mut Txn, id: Id) -> Result<bool> {
        elements(self.key).remove(txn, &member::with_id(self.member(Section::Pending), id), Event::Delivery)
    }
}

impl Mark {
    /// Counts an entry that is being delivered.
    fn count(&mut self, id: Id, stream: &Summary) {
        let is_late = id <= self.last;
        self.read = match self.read {
            Some(read) if is_late || (self.last >= stream.first && !stream.has_gap_from(self.last)) => {
                Some(read.saturating_add(1))
            }
            _ if is_late => None,
            _ => stream.count_up_to(id),
        };
        self.last = self.last.max(id);
    }
}

/// Counting entries, which deletions can make impossible. These are Redis's rules.
impl Summary {
    fn has_gap_from(&self, id: Id) -> bool {
        self.length > 0 && self.max_deleted != Id::MIN && id <= self.max_deleted
    }

    /// How many entries have ever been added up to an id.
    fn count_up_to(&self, id: Id) -> Option<u64> {
        let trimmed = self.added - self.length as u64;
        match () {
            () if self.added == 0 || (self.length == 0 && id <= self.last) => Some(self.added),
            () if id != Id::MIN && id < self.max_deleted => None,
            () if id >= self.last => (id == self.last).then_some(self.added),
            () if self.max_deleted != Id::MIN && self.max_deleted >= self.first => None,
            () => (id <= self.first).then(|| trimmed + u64::from(id == self.first)),
        }
    }

    /// How many entries a group has yet to read, if that can be told.
    pub fn lag(&self, (last, read): (Id, Option<u64>)) -> Option<i64> {
        let read = match read {
            _ if self.length == 0 => self.added,
            _ if last < self.first && self.max_deleted < self.first => return Some(self.length as i64),
            Some(read) if !self.has_gap_from(last) => read,
            _ => self.count_up_to(last)?,
        };
        Some(self.added.wrapping_sub(read) as i64)
    }
}
