//! Running a property over many seeds, and the random choices that several tests share.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;

use fastrand::Rng;

const MOST_FAILURES: usize = 5;

fn chosen(default: u64) -> Range<u64> {
    let number = |text: &str| text.parse::<u64>().unwrap_or_else(|_| panic!("{text:?} is not a seed or a count"));
    match (std::env::var("ZMESH_SEED"), std::env::var("ZMESH_SEEDS")) {
        (Ok(seed), _) => number(&seed)..number(&seed) + 1,
        (_, Ok(seeds)) => seeds.split_once("..").map_or_else(|| 0..number(&seeds), |(a, b)| number(a)..number(b)),
        _ => 0..default,
    }
}

/// Checks `property` for `count` seeds, or for those that the environment names. It gives up after a few failures.
pub fn for_each(count: u64, mut property: impl FnMut(&mut Rng)) {
    let fails = |&seed: &u64| catch_unwind(AssertUnwindSafe(|| property(&mut Rng::with_seed(seed)))).is_err();
    let report = |seed: &u64| eprintln!("replay this failure with ZMESH_SEED={seed}");
    let failed: Vec<u64> = chosen(count).filter(fails).inspect(report).take(MOST_FAILURES).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

/// Prints a step of the run if one seed is being replayed.
macro_rules! trace {
    ($($argument:tt)*) => {
        if *$crate::seeds::IS_REPLAY {
            println!($($argument)*);
        }
    };
}
pub(crate) use trace;

pub static IS_REPLAY: LazyLock<bool> = LazyLock::new(|| std::env::var_os("ZMESH_SEED").is_some());

pub fn pick<T: Clone>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())].clone()
}

/// Two different numbers below `count`.
pub fn pair(rng: &mut Rng, count: usize) -> (usize, usize) {
    let first = rng.usize(..count);
    (first, (first + rng.usize(1..count)) % count)
}

/// A damaged copy of `bytes`.
pub fn mutated(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..=bytes.len());
        let stretch = at..rng.usize(at..=bytes.len().min(at + 24));
        match rng.u8(..8) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, rng.u8(..)),
            2 => drop(bytes.drain(stretch)),
            3 => drop(bytes.splice(at..at, bytes[stretch].to_vec())),
            4 => bytes[stretch].fill(pick(rng, &[0, 0xfd, 0xff])),
            _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << rng.u8(..8)),
        }
    }
    bytes
}
