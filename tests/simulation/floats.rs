//! Sums that round. The model counts in quarters, so these have tests of their own.

use fastrand::Rng;
use zmesh::error::Error;
use zmesh::number::LongDouble;
use zmesh::store::{Access, Event, Store, Txn};
use zmesh::types::string;
use zmesh::types::zset::{self, Add, Condition};

use crate::seeds::{self, pair, pick, trace};
use crate::store::rig::{NOW, Rig};

const KEY: &[u8] = b"key";
const MEMBER: &[u8] = b"member";

fn any_float(rng: &mut Rng) -> f64 {
    let size = match rng.u8(..20) {
        0 => pick(rng, &[f64::INFINITY, f64::MAX, 1e308, f64::MIN_POSITIVE, 5e-324, 0.0]),
        1..4 => pick(rng, &[1e17, 9007199254740993.0, 9e18, 1e30, 0.0]),
        4..8 => rng.u8(..) as f64,
        8..14 => rng.u8(..) as f64 / 10.0,
        _ => rng.f64() * 10f64.powi(rng.i32(-20..20)),
    };
    if rng.bool() { size } else { -size }
}

fn locked(store: &Store) -> Txn<'_> {
    let mut txn = store.shared(NOW);
    txn.lock(0, [KEY], Access::Write);
    txn
}

fn score(store: &Store) -> Option<u64> {
    zset::read(&locked(store), KEY).unwrap().and_then(|zset| zset.score(MEMBER)).map(f64::to_bits)
}

/// Makes one random write, and returns the score that plain floats give after it. ZADD drops the sign of a zero.
fn write(rng: &mut Rng, store: &Store, old: Option<f64>) -> Option<f64> {
    let (mut txn, number, roll) = (locked(store), any_float(rng), rng.u8(..12));
    trace!("{}: write {roll} of {number:?} on {old:?}", store.writer().origin.node);
    match roll {
        0 => zset::remove(&mut txn, KEY, MEMBER, Event::Zrem).map(|_| None).unwrap(),
        1 => zset::add(
            &mut txn,
            KEY,
            Add { member: MEMBER, score: number, condition: Condition::Always, since: None },
            Event::Zadd,
            |_| true,
        )
        .map(|_| Some(number + 0.0))
        .unwrap(),
        _ => {
            let (sum, reply) =
                (old.map_or(number, |old| old + number), zset::increment(&mut txn, KEY, MEMBER, number, |_, _| true));
            drop(txn);
            if sum.is_nan() {
                assert_eq!(reply, Err(Error::NanScore));
                return old;
            }
            assert_eq!(reply.unwrap().map(f64::to_bits), score(store), "the reply is not the score that shows");
            Some(sum)
        }
    }
}

#[test]
fn one_writers_scores_are_those_of_plain_floats_on_every_node() {
    seeds::for_each(300, |rng| {
        let (mut rig, mut plain) = (Rig::new(rng, 2), None);
        for _ in 0..40 {
            plain = write(rng, rig.store(0), plain);
            rig.sync(rng, 0, 1);
            assert_eq!([0, 1].map(|at| score(rig.store(at))), [plain.map(f64::to_bits); 2], "expected {plain:?}");
        }
    });
}

#[test]
fn one_writers_float_counter_is_that_of_plain_long_doubles_on_every_node() {
    seeds::for_each(100, |rng| {
        let (mut rig, mut plain) = (Rig::new(rng, 2), b"0".to_vec());
        for _ in 0..20 {
            let delta = LongDouble::parse(any_float(rng).to_string().as_bytes()).unwrap();
            let sum = LongDouble::parse(&plain).unwrap() + delta;
            let reply = string::increment_float(&mut locked(rig.store(0)), KEY, delta);
            if sum.is_finite() {
                plain.clear();
                sum.write(&mut plain);
                assert_eq!(reply.as_ref(), Ok(&plain));
                rig.sync(rng, 0, 1);
                assert_eq!(string::read(&locked(rig.store(1)), KEY).unwrap().as_deref(), Some(&plain[..]));
            } else {
                assert_eq!(reply, Err(Error::NanOrInfinity));
            }
        }
    });
}

#[test]
fn many_writers_agree_bit_for_bit_in_any_order_of_arrival() {
    seeds::for_each(500, |rng| {
        let mut rig = Rig::new(rng, 4);
        for _ in 0..rng.usize(..60) {
            let (at, other) = pair(rng, 4);
            let old = score(rig.store(at)).map(f64::from_bits);
            assert!(!old.is_some_and(f64::is_nan));
            match rng.u8(..8) {
                0 => rig.sync(rng, other, at),
                1 => rig.collect(at),
                _ => _ = write(rng, rig.store(at), old),
            }
        }
        rig.converge(rng);
        assert_eq!([1, 2, 3].map(|at| score(rig.store(at))), [score(rig.store(0)); 3]);
    });
}
