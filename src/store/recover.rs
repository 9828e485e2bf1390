//! Filling a new store from its own snapshot and log, before it begins.

use super::Store;
use super::journal::{Checkpoint, Record};
use super::merge::Image;
use super::txn::Txn;
use crate::codec::{self, Malformed};
use crate::crdt::{Origin, OriginId, Time};

impl Store {
    /// Loads the snapshot. Its image must be the first thing built for this store, so that origins keep their numbers.
    pub fn load(&self, image: Image) {
        self.merge(image, 0);
        self.finish_merges();
    }

    /// Starts on a log segment. The store must already hold all that came before it.
    pub fn adopt(&self, checkpoint: &Checkpoint) -> Result<(), Malformed> {
        for (number, origin) in checkpoint.origins.iter().enumerate() {
            self.restore_origin(OriginId(number as u32), origin)?;
        }
        if !self.clock().covers(&checkpoint.clock) {
            return Err(Malformed("writes from before this segment are missing"));
        }
        *self.replayed.lock() = checkpoint.clock.clone();
        Ok(())
    }

    fn restore_origin(&self, id: OriginId, origin: &Origin) -> Result<(), Malformed> {
        if self.intern(origin)? == id {
            Ok(())
        } else {
            Err(Malformed("the log and the snapshot are of different nodes"))
        }
    }

    /// Applies the segment's next records, but not those that the snapshot held. `merge_file` reads a numbered file.
    pub fn replay<E: From<Malformed>>(
        &self,
        mut records: &[u8],
        mut merge_file: impl FnMut(u64) -> Result<Image, E>,
    ) -> Result<(), E> {
        let mut replayed = std::mem::take(&mut *self.replayed.lock());
        let (mut numbering, mut txn, mut count) = (self.replica.own_numbering(), None::<Txn>, 0);
        while !records.is_empty() {
            if let Some(txn) = &mut txn {
                txn.prefetch_ops(count, records, |record| if let Record::Op(op) = record { Some(op) } else { None });
            }
            count += 1;
            match codec::take(&mut records)? {
                Record::Op(op) if op.origin.index() >= numbering.len() => {
                    return Err(Malformed("an op names an unknown origin").into());
                }
                Record::Op(op) => {
                    let (held, previous) = (self.time_of(op.origin), op.advance(&mut replayed)?);
                    if held == previous {
                        txn.get_or_insert_with(|| self.shared(Time::ZERO)).receive(&op, previous, &numbering)?;
                    } else if held < replayed.get(op.origin) {
                        return Err(Malformed("an op does not follow its origin's last").into());
                    }
                }
                Record::Origin(id, origin) => {
                    self.restore_origin(id, &origin)?;
                    numbering = self.replica.own_numbering();
                }
                Record::Merge { file, clock } => {
                    replayed.join(&clock);
                    if !self.clock().covers(&clock) {
                        txn = None;
                        self.load(merge_file(file)?);
                    }
                }
            }
        }
        *self.replayed.lock() = replayed;
        Ok(())
    }
}
