//! Random picks, for SRANDMEMBER, ZRANDMEMBER, HRANDFIELD and SPOP. They choose indexes, so every element is as likely.

use ahash::AHashSet;

use crate::command::Args;
use crate::error::{Error, Result};
use crate::resp::Reply;

/// What a command with a count asks for.
#[derive(Clone, Copy)]
pub struct Picks {
    count: usize,
    /// The count was negative, so an element may come more than once.
    repeats: bool,
    pub with_values: bool,
}

impl Picks {
    /// Reads a count and then, if it is there, the `option` that asks for values.
    pub fn parse(args: &mut Args, option: &str) -> Result<Self> {
        let count = args.integer_in(-i64::MAX, i64::MAX)?;
        let with_values = args.flag(option);
        args.end()?;
        if with_values && count.abs() > i64::MAX / 2 {
            return Err(Error::OutOfRange);
        }
        Ok(Self { count: count.unsigned_abs() as usize, repeats: count < 0, with_values })
    }

    /// Replies with picks from `len` elements. `write` gets an index, and writes that element and any value.
    pub fn reply(self, len: usize, out: &mut Reply, mut write: impl FnMut(usize, &mut Reply)) -> Result<()> {
        const SMALLEST_ELEMENT: usize = b"$0\r\n\r\n".len();
        let count = if self.repeats && len > 0 { self.count } else { self.count.min(len) };
        out.check_room(count.saturating_mul(SMALLEST_ELEMENT))?;
        if self.with_values {
            out.pairs(count)
        } else {
            out.array(count)
        }
        let distinct = if self.repeats { Vec::new() } else { distinct(len, count) };
        for index in distinct.into_iter().chain(std::iter::repeat_with(|| any(len))).take(count) {
            if self.with_values {
                out.pair();
            }
            write(index, out);
            out.check_room(0)?;
        }
        Ok(())
    }
}

/// An index below `len`, which is not zero.
pub fn any(len: usize) -> usize {
    fastrand::usize(..len)
}

/// `count` different indexes below `len`, or all of them in order if there are no more.
pub fn distinct(len: usize, count: usize) -> Vec<usize> {
    if count >= len {
        return (0..len).collect();
    }
    // Floyd's sampling: one draw for each index, however close `count` is to `len`.
    let mut chosen = AHashSet::with_capacity(count);
    for newest in len - count..len {
        if !chosen.insert(fastrand::usize(..=newest)) {
            chosen.insert(newest);
        }
    }
    let mut indexes = Vec::from_iter(chosen);
    fastrand::shuffle(&mut indexes);
    indexes
}

#[cfg(test)]
mod tests {
    #[test]
    fn distinct_picks_are_distinct_and_even() {
        fastrand::seed(1);
        let mut hits = [0; 10];
        for _ in 0..10_000 {
            let picks = std::collections::BTreeSet::from_iter(super::distinct(10, 3));
            assert_eq!(picks.len(), 3);
            picks.into_iter().for_each(|index| hits[index] += 1);
        }
        assert!(hits.iter().all(|hits| (2800..3200).contains(hits)), "{hits:?}");
    }
}
