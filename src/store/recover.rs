//! Filling a new store from its own snapshot and log, before it begins.

use std::sync::Arc;

use super::Store;
use super::journal::{Checkpoint, Record};
use super::merge::Image;
use super::txn::{Offer, Receipt, Txn};
use crate::codec::{self, Malformed};
use crate::crdt::{Clock, Origin, OriginId, Time};

/// How far recovery has read the log.
#[derive(Default)]
pub struct Replayed {
    /// The snapshot may have taken the store's clock further.
    clock: Clock,
    annex: Vec<u8>,
}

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
        *self.replayed.lock() = Replayed { clock: checkpoint.clock.clone(), annex: Vec::new() };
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
        let Replayed { clock: mut replayed, mut annex } = std::mem::take(&mut *self.replayed.lock());
        let (mut numbering, mut txn, mut count) = (self.replica.own_numbering(), None::<Txn>, 0);
        while !records.is_empty() {
            if let Some(txn) = &mut txn {
                txn.prefetch_ops(count, records, |record| if let Record::Op(op) = record { Some(op) } else { None });
            }
            count += 1;
            let record = codec::take(&mut records)?;
            let whole_annex = matches!(record, Record::Annexed(_)).then(|| Arc::new(std::mem::take(&mut annex)));
            match record {
                Record::Piece(_, piece) => piece.add_to(&mut annex)?,
                Record::Op(op) | Record::Annexed(op) if op.origin.index() >= numbering.len() => {
                    return Err(Malformed("an op names an unknown origin").into());
                }
                Record::Op(op) | Record::Annexed(op) => {
                    let (held, previous) = (self.time_of(op.origin), op.advance(&mut replayed)?);
                    if held == previous {
                        let offer = Offer { op, previous, numbering: &numbering, annex: whole_annex.as_ref() };
                        if txn.get_or_insert_with(|| self.shared(Time::ZERO)).receive(offer)? != Receipt::Applied {
                            return Err(Malformed("an op patches a value that is missing").into());
                        }
                        txn.take_if(|txn| txn.has_trash());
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
        *self.replayed.lock() = Replayed { clock: replayed, annex };
        Ok(())
    }
}
