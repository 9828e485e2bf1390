//! Counters for INFO. Each thread has its own, so that counting does not make cores share a cache line.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::latency::{self, Histogram};
use crate::error::Error;
use crate::time;

/// Scripts can make up error codes, so only this many are counted by name.
const MAX_ERROR_CODES: usize = 128;
const RATE_SAMPLES: usize = 16;

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Ordering::Relaxed);
    }

    /// Two threads seldom share a counter, and this loses a count when they do. It takes no lock of the bus.
    #[inline]
    pub fn add_loosely(&self, count: u64) {
        self.0.store(self.get() + count, Ordering::Relaxed);
    }

    /// Takes back one that was added, unless it has been reset since.
    pub fn take_back(&self) {
        let _ = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |count| count.checked_sub(1));
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    fn reset(&self) {
        self.0.store(0, Ordering::Relaxed);
    }
}

#[derive(Default)]
pub struct CommandStats {
    pub calls: Counter,
    pub nanos: Counter,
    pub latency: Histogram,
    /// Refused before it ran.
    pub rejected: Counter,
    pub failed: Counter,
}

#[derive(Default)]
pub struct ThreadStats {
    /// By the command's index in the table.
    pub commands: Box<[CommandStats]>,
    pub bytes_in: Counter,
    pub bytes_out: Counter,
    /// The keys that reading commands found, and those that they did not.
    pub hits: Counter,
    pub misses: Counter,
}

/// How many commands had run by some time.
struct Sample {
    at_ms: u64,
    commands: u64,
}

#[derive(Default)]
pub struct Stats {
    threads: Mutex<Vec<Arc<ThreadStats>>>,
    errors: Mutex<BTreeMap<String, u64>>,
    /// The newest first.
    samples: Mutex<VecDeque<Sample>>,
    pub error_replies: Counter,
    pub connections: Counter,
    pub rejected_connections: Counter,
}

impl Stats {
    /// Makes the counters of a thread, for a table of so many commands.
    pub fn add_thread(&self, command_count: usize) -> Arc<ThreadStats> {
        let commands = (0..command_count).map(|_| CommandStats::default()).collect();
        let stats = Arc::new(ThreadStats { commands, ..ThreadStats::default() });
        self.threads.lock().push(stats.clone());
        stats
    }

    /// One counter, added up over the threads.
    pub fn total(&self, counter: impl Fn(&ThreadStats) -> &Counter) -> u64 {
        self.threads.lock().iter().map(|thread| counter(thread).get()).sum()
    }

    /// How many nanoseconds the command at `index` took at each percentile, if it has run.
    pub fn percentiles<const N: usize>(&self, index: usize, percents: [f64; N]) -> Option<[u64; N]> {
        latency::percentiles(self.threads.lock().iter().map(|thread| &thread.commands[index].latency), percents)
    }

    pub fn commands(&self) -> u64 {
        self.threads.lock().iter().flat_map(|thread| &thread.commands).map(|command| command.calls.get()).sum()
    }

    pub fn count_error(&self, error: &Error) {
        self.error_replies.add(1);
        let text = error.to_string();
        let code = text
            .split(' ')
            .next()
            .filter(|code| code.len() <= 32 && code.bytes().all(|byte| byte.is_ascii_alphanumeric()));
        let (mut errors, code) = (self.errors.lock(), code.unwrap_or("ERR"));
        if errors.len() < MAX_ERROR_CODES || errors.contains_key(code) {
            *errors.entry(code.into()).or_default() += 1;
        }
    }

    pub fn errors(&self) -> BTreeMap<String, u64> {
        self.errors.lock().clone()
    }

    pub fn sample(&self) {
        let sample = Sample { at_ms: time::steady_ms(), commands: self.commands() };
        let mut samples = self.samples.lock();
        samples.truncate(RATE_SAMPLES);
        samples.push_front(sample);
    }

    /// Commands a second, lately.
    pub fn rate(&self) -> u64 {
        let samples = self.samples.lock();
        let span = samples.front().zip(samples.back());
        span.map_or(0, |(new, old)| new.commands.saturating_sub(old.commands) * 1000 / (new.at_ms - old.at_ms).max(1))
    }

    pub fn reset(&self) {
        for thread in self.threads.lock().iter() {
            let of_commands =
                thread.commands.iter().flat_map(|stats| [&stats.calls, &stats.nanos, &stats.rejected, &stats.failed]);
            of_commands
                .chain([&thread.bytes_in, &thread.bytes_out, &thread.hits, &thread.misses])
                .for_each(Counter::reset);
            thread.commands.iter().for_each(|stats| stats.latency.reset());
        }
        [&self.error_replies, &self.connections, &self.rejected_connections].into_iter().for_each(Counter::reset);
        self.errors.lock().clear();
        self.samples.lock().clear();
    }
}
