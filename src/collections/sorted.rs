//! A sorted list of small values, which may repeat. It is cut into short runs, so a change moves few bytes. Values that
//! arrive in order fill their runs whole, where a B-tree would leave its nodes half empty.

use super::prefetch::prefetch;

const RUN: usize = 64;

pub struct SortedList<T> {
    /// None of them is empty.
    runs: Vec<Run<T>>,
    len: usize,
}

struct Run<T> {
    /// Its greatest value, kept here so that a search reads no other run.
    last: T,
    values: Vec<T>,
}

impl<T> Run<T> {
    #[inline]
    fn prefetch(&self) {
        self.values.iter().step_by(64 / size_of::<T>()).for_each(prefetch);
    }
}

impl<T> Default for SortedList<T> {
    fn default() -> Self {
        Self { runs: Vec::new(), len: 0 }
    }
}

impl<T: Copy + Ord> SortedList<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn insert(&mut self, value: T) {
        self.len += 1;
        let index = match self.runs.last() {
            Some(run) if run.last <= value => self.runs.len(),
            _ => self.runs.partition_point(|run| run.last <= value),
        };
        let Some(run) = self.runs.get_mut(index) else {
            match self.runs.last_mut().filter(|run| run.values.len() < RUN) {
                Some(run) => {
                    run.values.push(value);
                    run.last = value;
                }
                None => self.runs.push(Run { last: value, values: vec![value] }),
            }
            return;
        };
        let at = run.values.partition_point(|held| *held <= value);
        if run.values.len() < RUN {
            return run.values.insert(at, value);
        }
        // Near the end of the list values come nearly in order, so the split leaves the front as full as it can.
        let mut back = Run { last: run.last, values: run.values.split_off(at.max(RUN / 2)) };
        if at < RUN / 2 {
            run.values.insert(at, value);
        } else {
            back.values.insert(0, value);
        }
        run.last = run.values[run.values.len() - 1];
        self.runs.insert(index + 1, back);
    }

    /// Starts loading the run where a value is, and the end of the list.
    #[inline]
    pub fn prefetch(&self, value: T) {
        self.runs.get(self.runs.partition_point(|run| run.last < value)).inspect(|run| run.prefetch());
        self.runs.last().and_then(|run| run.values.last()).inspect(|last| prefetch(*last));
    }

    /// Removes one of the values that equal this one, and returns whether there was any.
    pub fn remove(&mut self, value: T) -> bool {
        let index = self.runs.partition_point(|run| run.last < value);
        let Some(run) = self.runs.get_mut(index) else { return false };
        // Or each step of the search would wait for memory.
        run.prefetch();
        let Ok(at) = run.values.binary_search(&value) else { return false };
        run.values.remove(at);
        self.len -= 1;
        match run.values.last() {
            Some(&last) => {
                run.last = last;
                if run.values.len() * 4 <= run.values.capacity() {
                    run.values.shrink_to(run.values.len() * 2);
                }
            }
            None => {
                self.runs.remove(index);
                self.runs.shrink_to(self.runs.len() * 4);
            }
        }
        true
    }

    /// One of the values, drawn about evenly.
    pub fn any(&self, random: &mut fastrand::Rng) -> Option<T> {
        let run = random.choice(&self.runs)?;
        random.choice(&run.values).copied()
    }

    /// The values in order, from the first that is greater than `after`.
    pub fn iter_after(&self, after: Option<T>) -> impl Iterator<Item = T> {
        let runs = &self.runs[self.runs.partition_point(|run| Some(run.last) <= after)..];
        let passed = runs.first().map_or(0, |run| run.values.partition_point(|&held| Some(held) <= after));
        runs.iter().flat_map(|run| &run.values).skip(passed).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_what_a_sorted_vector_does() {
        for seed in 0..20 {
            let (mut rng, mut list, mut plain) = (fastrand::Rng::with_seed(seed), SortedList::default(), Vec::new());
            for step in 0..4000 {
                let value = if seed % 2 == 0 { rng.u32(..300) } else { step / 3 + rng.u32(..9) };
                if rng.u32(..4000) > step {
                    list.insert(value);
                    plain.insert(plain.partition_point(|&held| held < value), value);
                } else {
                    let gone = plain.get(rng.usize(..=plain.len())).copied().unwrap_or(value);
                    let found = plain.binary_search(&gone).map(|at| plain.remove(at));
                    assert_eq!(list.remove(gone), found.is_ok(), "seed {seed}");
                }
                let after = rng.bool().then_some(value);
                let expected = plain.iter().copied().filter(|&held| Some(held) > after);
                assert!(list.len() == plain.len() && list.iter_after(after).eq(expected), "seed {seed}");
            }
        }
    }
}
