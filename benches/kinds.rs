//! The plain set and each kind, by size: `cargo bench --bench kinds`. It ends with its figures as Markdown tables.
//!
//! Each member is one command, run through the command table into a store and its log buffer, with no socket or disk.

#[path = "kinds/client.rs"]
mod client;
#[path = "../tests/zmesh/harness/ports.rs"]
mod ports;

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
use zmesh::command;
use zmesh::crdt::{MemberId, NodeName, Origin, Time};
use zmesh::resp::{OwnedRequest, Protocol, Reply};
use zmesh::store::{Access, Layout, Store, Txn};
use zmesh::types::document::{self, Form};
use zmesh::types::{self, set};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PLAIN: &str = "plain";
const SETS: [&str; 7] = [PLAIN, "g-set", "2p-set", "u-set", "lww-e-set", "or-set", "mc-set"];
const KEY: &str = "watchlist:user:12345";
const NOW: Time = Time(1_800_000_000_000 << 12);

/// Times one pass over a set of this kind and size.
type Pass = fn(&str, usize) -> Duration;

const OPERATIONS: [(&str, Pass, [usize; 4]); 4] = [
    ("add", add, [100, 1_000, 10_000, 100_000]),
    ("contains", contains, [100, 1_000, 10_000, 100_000]),
    ("remove", remove, [100, 1_000, 10_000, 50_000]),
    ("merge", merge, [100, 1_000, 10_000, 50_000]),
];

fn member(number: usize) -> String {
    format!("movie:{number:06}")
}

fn run(store: &Store, requests: &[OwnedRequest]) -> Duration {
    let (mut out, start) = (Reply::new(Protocol::Resp2), Instant::now());
    for request in requests.iter().map(OwnedRequest::as_request) {
        command::run(command::resolve(request).unwrap(), request, 0, &mut store.shared(NOW), &mut out).unwrap();
        black_box(&mut out).truncate(0);
    }
    start.elapsed()
}

/// One command for each member, in an order unrelated to that of any other pass.
fn for_each_member(name: &str, size: usize) -> Vec<OwnedRequest> {
    let mut requests: Vec<_> = (0..size).map(|number| [name, KEY, &member(number)].into_iter().collect()).collect();
    fastrand::shuffle(&mut requests);
    requests
}

fn filled(kind: &str, size: usize) -> Store {
    let store = Store::new(Layout { shards: 2, seed: None, ..Layout::default() }, types::ALL);
    let origin = Origin { node: NodeName::new("node1").unwrap(), incarnation: fastrand::u64(..) };
    store.begin(origin, MemberId(1)).unwrap();
    store.shared(NOW).move_on();
    if kind != PLAIN {
        run(&store, &[["CRDT.CREATE", KEY, kind].into_iter().collect()]);
    }
    run(&store, &for_each_member("SADD", size));
    store
}

fn open(store: &Store) -> Txn<'_> {
    let mut txn = store.shared(NOW);
    txn.lock(0, [KEY.as_bytes()], Access::Read);
    txn
}

fn count(store: &Store) -> usize {
    set::read(&open(store), KEY.as_bytes()).unwrap().map_or(0, |set| set.count())
}

fn add(kind: &str, size: usize) -> Duration {
    run(&filled(kind, 0), &for_each_member("SADD", size))
}

fn contains(kind: &str, size: usize) -> Duration {
    run(&filled(kind, size), &for_each_member("SISMEMBER", size))
}

fn remove(kind: &str, size: usize) -> Duration {
    run(&filled(kind, size), &for_each_member("SREM", size))
}

/// Merges a set into one that has half of its members: as JSON or, for a plain set, as a peer's snapshot.
fn merge(kind: &str, size: usize) -> Duration {
    let (theirs, ours) = (filled(kind, size), filled(kind, size / 2));
    let elapsed = if kind == PLAIN {
        let (capture, start) = (theirs.capture(), Instant::now());
        let mut image = ours.image_builder(capture.checkpoint()).unwrap();
        capture.for_each_chunk(|chunk| image.push(chunk)).unwrap();
        ours.merge(image.finish().unwrap(), 0);
        // The first read does the work.
        black_box(count(&ours));
        start.elapsed()
    } else {
        let document = document::export(&open(&theirs), KEY.as_bytes(), Form::Own).unwrap().unwrap().to_bytes();
        run(&ours, &[[b"CRDT.MERGE", KEY.as_bytes(), &document].into_iter().collect()])
    };
    assert_eq!(count(&ours), size);
    elapsed
}

fn bytes_per_member(store: &Store) -> f64 {
    let bytes = open(store).memory(KEY.as_bytes()).unwrap();
    bytes as f64 / count(store) as f64
}

/// What an or-set's member takes for its first tag, beyond a plain member, and for each of ten more.
fn bytes_per_tag(size: usize) -> (f64, f64) {
    let store = filled("or-set", size);
    let first = bytes_per_member(&store);
    (0..10).for_each(|_| _ = run(&store, &for_each_member("SADD", size)));
    (first - bytes_per_member(&filled(PLAIN, size)), (bytes_per_member(&store) - first) / 10.0)
}

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .nresamples(2_000)
        .warm_up_time(Duration::from_millis(40))
        .measurement_time(Duration::from_millis(250))
        .configure_from_args();
    let mut medians = BTreeMap::new();
    for (operation, pass, sizes) in OPERATIONS {
        let mut group = criterion.benchmark_group(operation);
        group.sampling_mode(SamplingMode::Flat);
        for kind in SETS.into_iter().filter(|&kind| (operation, kind) != ("remove", "g-set")) {
            for size in sizes {
                let mut times = Vec::new();
                group.throughput(Throughput::Elements(size as u64));
                group.bench_function(BenchmarkId::new(kind, size), |bencher| {
                    bencher.iter_custom(|passes| {
                        (0..passes).map(|_| pass(kind, size)).inspect(|&time| times.push(time)).sum()
                    })
                });
                times.sort();
                medians.extend(times.get(times.len() / 2).map(|&time| ((operation, kind, size), time / size as u32)));
            }
        }
    }
    // Nothing ran if the benchmarks were only listed.
    if !medians.is_empty() {
        report(&medians);
    }
}

fn report(medians: &BTreeMap<(&str, &str, usize), Duration>) {
    const SIZE: usize = 10_000;
    let through_a_client = client::measure().unwrap();
    println!("\nNanoseconds for each member, at 100 / 1,000 / 10,000 / the most members:\n");
    println!("| set | add (to 100,000) | contains (to 100,000) | remove (to 50,000) | merge (to 50,000) | bytes |");
    println!("| --- | --- | --- | --- | --- | --- |");
    for kind in SETS {
        let cells = OPERATIONS.map(|(operation, _, sizes)| {
            let times = sizes.iter().filter_map(|&size| medians.get(&(operation, kind, size)));
            times.map(|time| time.as_nanos().to_string()).collect::<Vec<_>>().join(" / ")
        });
        println!("| {kind} | {} | {:.0} |", cells.join(" | "), bytes_per_member(&filled(kind, SIZE)));
    }
    let (first, further) = bytes_per_tag(SIZE);
    println!("\n{through_a_client}| or-set tag in memory, first / further | {first:.0} / {further:.0} bytes |");
}
