//! How long one command's calls took on one thread, for percentiles.
//!
//! Each power of two of nanoseconds is split into equal buckets, so a percentile is off by 3% at most.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const SPLIT_BITS: u32 = 4;
/// Over a minute. Longer calls count as this long.
const MOST_NANOS: u64 = (1 << 36) - 1;
const BUCKETS: usize = bucket(MOST_NANOS) + 1;

/// It takes memory only once the command has run.
#[derive(Default)]
pub struct Histogram(OnceLock<Box<[AtomicU64; BUCKETS]>>);

const fn bucket(nanos: u64) -> usize {
    let shift = (nanos | 1 << SPLIT_BITS).ilog2() - SPLIT_BITS;
    ((shift as usize) << SPLIT_BITS) + (nanos >> shift) as usize
}

/// The nanoseconds in the middle of a bucket.
fn middle(bucket: usize) -> u64 {
    let shift = (bucket >> SPLIT_BITS).saturating_sub(1);
    (((bucket - (shift << SPLIT_BITS)) as u64) << shift) + (1 << shift) / 2
}

impl Histogram {
    /// Two threads seldom share one, and a count that is then lost moves no percentile. So this takes no lock of the bus.
    #[inline]
    pub fn record(&self, nanos: u64) {
        let counts = self.0.get_or_init(|| Box::new([const { AtomicU64::new(0) }; BUCKETS]));
        let count = &counts[bucket(nanos.min(MOST_NANOS))];
        count.store(count.load(Relaxed) + 1, Relaxed);
    }

    pub fn reset(&self) {
        self.0.get().into_iter().flat_map(|counts| counts.iter()).for_each(|count| count.store(0, Relaxed));
    }
}

/// The nanoseconds at each percentile of all the calls, if there were any.
pub fn percentiles<'a, const N: usize>(
    histograms: impl Iterator<Item = &'a Histogram>,
    percents: [f64; N],
) -> Option<[u64; N]> {
    let mut sums = [0; BUCKETS];
    for counts in histograms.filter_map(|histogram| histogram.0.get()) {
        sums.iter_mut().zip(counts.iter()).for_each(|(sum, count)| *sum += count.load(Relaxed));
    }
    (1..BUCKETS).for_each(|bucket| sums[bucket] += sums[bucket - 1]);
    let calls = sums[BUCKETS - 1];
    let at = |percent: f64| middle(sums.partition_point(|&sum| (sum as f64) < calls as f64 * percent / 100.0));
    (calls > 0).then(|| percents.map(at))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_within_three_percent_across_threads() {
        let threads = [Histogram::default(), Histogram::default(), Histogram::default()];
        assert_eq!(percentiles(threads.iter(), [50.0]), None);
        (1..=1000).for_each(|micros| threads[micros as usize % 2].record(micros * 1000));
        let found = percentiles(threads.iter(), [0.1, 50.0, 99.0, 100.0]).unwrap();
        for (found, exact) in found.into_iter().zip([1000, 500_000, 990_000, 1_000_000]) {
            assert!(found.abs_diff(exact) * 32 <= exact, "{found} for {exact}");
        }
        [0, u64::MAX].into_iter().for_each(|nanos| threads[2].record(nanos));
        assert_eq!(percentiles(threads[2..].iter(), [50.0, 100.0]), Some([0, middle(BUCKETS - 1)]));
    }
}
