use super::*;
use crate::codec::Malformed;
use crate::crdt::carried::Carried;
use crate::crdt::change::Progress;
use crate::crdt::{Cell, Change, NodeName, Origin, Origins, Stamp, Sum, Time};
use crate::store::{Access, DataType, Intent, Layout, Reach, Store};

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

#[test]
fn the_released_types_keep_their_numbers_and_their_order() {
    let released = [
        ZSET,
        HASH,
        G_SET,
        TWO_PHASE_SET,
        U_SET,
        LWW_ADD_SET,
        LWW_REMOVE_SET,
        OR_SET,
        MC_SET,
        SET,
        STRING,
        Kind::LIFE,
        Kind::DECLARATION,
    ];
    assert_eq!(released.map(|kind| kind.number().0), [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]);
    assert!(released.is_sorted());
}

/// A type that no table has, made of nothing but the store's interface.
struct Notes;

impl DataType for Notes {
    const NAME: &str = "notes";
    const MERGE_EVENT: Event = Event::Silent;

    fn copy(cell: &Cell, _: Carried, _: &Origins) -> Option<Vec<u8>> {
        cell.assigns.last().map(|assign| assign.payload.into())
    }
}

const NOTES: Kind = Kind::of::<Notes, 30, 1>();
const WITH_NOTES: Types = Types::new(&[ZSET, NOTES]);

fn open(store: &Store) -> Txn<'_> {
    let mut txn = store.shared(Time::from_millis(1_800_000_000_000));
    txn.lock(0, [&b"key"[..]], Access::Write);
    txn
}

fn with_a_note() -> Store {
    let store = Store::begun("a", WITH_NOTES);
    let mut txn = open(&store);
    let note = txn.element(b"key", NOTES, b"first");
    txn.edit(note, Event::Silent, Reach::Element, |_, _| Ok(Some(Intent::Assign))).unwrap();
    drop(txn);
    store
}

fn merge(from: &Store, into: &Store) -> std::result::Result<(), Malformed> {
    let capture = from.capture();
    let mut builder = into.image_builder(capture.checkpoint())?;
    capture.for_each_chunk(|chunk| builder.push(chunk))?;
    into.merge(builder.finish()?, 1);
    Ok(())
}

#[test]
fn a_new_type_wins_a_conflict_by_its_rank_whatever_its_number() {
    let (a, b) = (with_a_note(), Store::begun("b", WITH_NOTES));
    zset::increment(&mut open(&b), b"key", b"member", 1.0, |_, _| true).unwrap();
    merge(&a, &b).unwrap();
    merge(&b, &a).unwrap();
    assert_eq!([&a, &b].map(|store| open(store).kind(b"key")), [Some(NOTES); 2]);
    assert_eq!(a.digest().0, b.digest().0);
}

#[test]
fn a_type_that_a_store_lacks_is_refused_in_a_snapshot_and_in_an_op() {
    let (a, unknown) = (with_a_note(), "a data type is unknown");
    assert_eq!(merge(&a, &Store::begun("b", ALL)).unwrap_err().0, unknown);

    let mut log = Vec::new();
    a.drain(&mut log);
    let replayed = Store::new(Layout::default(), ALL).replay(&log, |_| Err(Malformed("the log has no merge")));
    assert_eq!(replayed.unwrap_err().0, unknown);
}
