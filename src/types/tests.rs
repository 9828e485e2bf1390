use super::{string, zset};
use crate::crdt::change::Progress;
use crate::crdt::{Cell, Change, NodeName, Origin, Origins, Stamp, Sum, Time};

/// A cell that is packed and skimmed at every step must stay what it would be without bundles.
#[test]
fn bundles_change_neither_values_nor_runs() {
    for seed in 0..30 {
        let (mut rng, origins) = (fastrand::Rng::with_seed(seed), Origins::default());
        let (mut plain, mut packed, mut writers, mut fewest) = (Cell::default(), Vec::new(), Vec::new(), usize::MAX);
        for time in 1..600 {
            if writers.is_empty() || rng.u8(..4) == 0 {
                writers
                    .push(origins.intern(&Origin { node: NodeName::new("a").unwrap(), incarnation: time }).unwrap().0);
            }
            let back = if rng.u8(..20) == 0 { rng.usize(..writers.len()) } else { rng.usize(..writers.len().min(3)) };
            let stamp = Stamp { origin: writers[writers.len() - 1 - back], time: Time(time) };
            let delta = Sum::from_float(if rng.u64(..100) < seed { rng.f64() } else { rng.i32(-9..9).into() });
            let change = match rng.u16(..500) {
                0 => Change::Remove { erase: plain.erase_as(stamp.origin) },
                // No sound node goes on with a run that is not its own.
                1..10 if !plain.runs.is_empty() => {
                    let before = Progress { start: plain.runs[0].start, last: Time(time - 1), total: delta };
                    Change::Increment { before: Some(before), delta, exact: None }
                }
                _ => plain.increment_as(stamp.origin, delta, None),
            };
            plain.apply(stamp, &change, &origins);
            let (mut skimmed, mut repacked) = (Cell::skim(&packed), Vec::new());
            skimmed.open_to(stamp.origin, &change);
            skimmed.apply(stamp, &change, &origins);
            skimmed.encode(&mut repacked);
            drop(skimmed);
            packed = repacked;
            assert_eq!(Cell::decode(&packed).runs[..], plain.runs[..], "seed {seed}");
            let bits = |cell: &Cell| zset::score(cell).map(f64::to_bits);
            assert_eq!(bits(&Cell::skim(&packed)), bits(&plain), "seed {seed}");
            assert_eq!(string::time(&Cell::skim(&packed), &origins), string::time(&plain, &origins), "seed {seed}");
            fewest = fewest.min(Cell::skim(&packed).runs.len() * 100 / plain.runs.len().max(1));
        }
        assert!(seed > 0 || fewest < 60, "no bundles were made");
    }
}
