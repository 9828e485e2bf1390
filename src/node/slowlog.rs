//! The latest commands that took long.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

use super::clients::Client;
use crate::resp::Reply;
use crate::time;

/// An entry keeps no more words than this, and no more bytes of each.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

struct Entry {
    id: u64,
    unix_seconds: u64,
    took: Duration,
    words: Vec<Vec<u8>>,
    address: String,
    name: String,
}

#[derive(Default)]
struct Record {
    /// The newest first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

#[derive(Default)]
pub struct Slowlog(Mutex<Record>);

impl Slowlog {
    pub fn record<'a>(
        &self,
        words: impl ExactSizeIterator<Item = &'a [u8]>,
        took: Duration,
        client: &Client,
        capacity: usize,
    ) {
        let left_out = if words.len() > MAX_WORDS { words.len() - MAX_WORDS + 1 } else { 0 };
        let shorten = |word: &[u8]| match word.split_at_checked(MAX_WORD_BYTES) {
            Some((kept, rest)) if !rest.is_empty() => {
                [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => word.to_vec(),
        };
        let kept = words.len() - left_out;
        let summary = (left_out > 0).then(|| format!("... ({left_out} more arguments)").into_bytes());
        let words = words.take(kept).map(shorten).chain(summary).collect();
        let (address, name) = (client.address.to_string(), client.details.lock().name.clone());
        let Record { entries, next_id } = &mut *self.0.lock();
        entries.push_front(Entry {
            id: *next_id,
            unix_seconds: time::since_epoch().as_secs(),
            took,
            words,
            address,
            name,
        });
        entries.truncate(capacity);
        *next_id += 1;
    }

    pub fn count(&self) -> usize {
        self.0.lock().entries.len()
    }

    pub fn reset(&self) {
        self.0.lock().entries.clear();
    }

    /// Replies with the newest `count` entries.
    pub fn write(&self, count: usize, out: &mut Reply) {
        let entries = &self.0.lock().entries;
        out.array(count.min(entries.len()));
        for entry in entries.iter().take(count) {
            out.array(6);
            [entry.id, entry.unix_seconds, entry.took.as_micros() as u64]
                .into_iter()
                .for_each(|number| out.integer(number as i64));
            out.array(entry.words.len());
            entry.words.iter().for_each(|word| out.bulk(word));
            out.bulk(&entry.address);
            out.bulk(&entry.name);
        }
    }
}
