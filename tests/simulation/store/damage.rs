//! Damaged ops and snapshots. One that is refused changes nothing, and one that passes leaves a store that works.

use fastrand::Rng;
use zmesh::store::{Access, Checkpoint, DATABASES, Offer, Op, Receipt, Store, Witnesses};

use super::rig::{NOW, Rig, Snapshot};
use crate::kinds;
use crate::seeds::{self, mutated, pair};
use crate::workload::{self, Workload};

fn write(rng: &mut Rng, workload: &Workload, store: &Store) {
    let mut txn = store.exclusive(NOW);
    workload.request(rng).iter().for_each(|command| _ = workload::execute(&mut txn, command));
}

/// Three stores with a shared past, of which the first has writes that the second lacks.
fn busy(rng: &mut Rng) -> (Rig, Workload) {
    let (mut rig, workload) = (Rig::moved_on(rng, 3), Workload::new(rng, 100));
    for _ in 0..40 {
        let (at, other) = pair(rng, 3);
        write(rng, &workload, rig.store(at));
        if rng.u8(..3) == 0 {
            rig.send_ops(other, at, usize::MAX);
        }
    }
    (0..10).for_each(|_| write(rng, &workload, rig.store(0)));
    (rig, workload)
}

/// Reads, writes and saves the store. Its own snapshot must load, or it could never start again.
fn exercise(rng: &mut Rng, workload: &Workload, store: &Store) {
    let mut txn = store.shared(NOW);
    for db in 0..DATABASES {
        let mut keys = Vec::new();
        txn.lock(db, [], Access::Read);
        txn.walk().for_each_key(|key, _| keys.push(key.to_vec()));
        assert_eq!(txn.census(db).keys, keys.len());
        for key in &keys {
            txn.lock(db, [&key[..]], Access::Read);
            match workload::read(&txn, key) {
                Ok(value) => assert!(value.is_some()),
                Err(error) => assert!(kinds::is_not_text(&error), "{error}"),
            }
        }
    }
    drop(txn);
    for _ in 0..2 {
        assert_eq!(Snapshot::read(store.capture()).load(rng).digest().0, store.digest().0);
        (0..10).for_each(|_| write(rng, workload, store));
        store.erase_expired(NOW, &Witnesses::none(), usize::MAX);
    }
}

#[test]
fn a_damaged_op_is_refused_whole_or_leaves_a_sound_store() {
    seeds::for_each(300, |rng| {
        let (mut rig, workload) = busy(rng);
        rig.offer_ops(0, 1, |store, offer| {
            let before = (store.digest(), store.members());
            for _ in 0..4 {
                if store
                    .shared(NOW)
                    .receive(Offer { op: Op { body: &mutated(rng, offer.op.body), ..offer.op }, ..offer })
                    == Ok(Receipt::Applied)
                {
                    return true;
                }
                assert_eq!((store.digest(), store.members()), before, "a refused op changed the store");
            }
            store.shared(NOW).receive(offer).unwrap();
            true
        });
        exercise(rng, &workload, rig.store(1));
    });
}

#[test]
fn a_damaged_snapshot_is_refused_whole_or_leaves_a_sound_store() {
    seeds::for_each(300, |rng| {
        let (rig, workload) = busy(rng);
        let (sound, store) = (Snapshot::read(rig.store(0).capture()), rig.store(1));
        for _ in 0..12 {
            let (mut snapshot, mut head, before) = (sound.clone(), Vec::new(), store.digest());
            if rng.u8(..4) == 0 {
                sound.checkpoint.encode(&mut head);
                let Ok(checkpoint) = Checkpoint::decode(&mutated(rng, &head)) else { continue };
                snapshot.checkpoint = checkpoint;
            } else {
                snapshot.chunks.iter_mut().for_each(|chunk| *chunk = mutated(rng, chunk));
            }
            match snapshot.image(store) {
                Ok(image) => store.merge(image, 0),
                Err(_) => assert_eq!(store.digest(), before, "a refused snapshot changed the store"),
            }
        }
        exercise(rng, &workload, store);
    });
}
