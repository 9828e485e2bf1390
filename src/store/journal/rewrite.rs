//! A write that changes a great many elements of one part, and the bytes that list them.
//!
//! The list is a sequence of *edits* in the op's annex. It is written while the part still changes, so a member may come
//! many times, and its last edit counts. Any bytes read as some edits.
//!
//! ```text
//! edit  length member  runs<<2|action  (origin start:7 last-start total)...  [assign: length payload [deadline]]
//! ```

use std::ops::Range;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::crdt::Time;
use crate::crdt::change::Progress;
use crate::crdt::packed::{Input, put_number, put_sum, put_time};
use crate::crdt::term::Term;
use crate::store::entry::Seen;

/// Version 1 does not have it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rewrite {
    pub scope: Scope,
    /// An element that is not kept loses the assigns up to these, and the writes of the op's own origin. The edits name
    /// origins by their positions here.
    pub seen: Seen,
    /// The time of all its assigns, if it may have any. It lies between the op and its origin's last.
    pub assigned_at: Option<Time>,
    /// Where its edits are in the annex.
    pub edits: Vec<Range<usize>>,
}

/// What becomes of an element that has no edit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    /// It is removed.
    All,
    /// It is kept.
    Listed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action<'a> {
    Keep,
    Remove,
    /// With the deadline that it carries, if any.
    Assign(&'a [u8], Option<u64>),
}

impl Action<'_> {
    /// The payload of the term that comes with an assign, and has its stamp.
    #[inline]
    pub fn term(self) -> Option<Vec<u8>> {
        let Self::Assign(_, Some(deadline)) = self else { return None };
        let mut payload = Vec::new();
        Term::carried(deadline).write(&mut payload);
        Some(payload)
    }
}

#[derive(Debug, PartialEq)]
pub struct Edit<'a> {
    pub member: &'a [u8],
    pub action: Action<'a>,
    /// The runs that it cuts, as far as they had come.
    pub runs: SmallVec<[(usize, Progress); 2]>,
}

fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    put_number(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

impl<'a> Edit<'a> {
    #[inline]
    pub fn write(member: &[u8], action: Action, runs: &[(usize, Progress)], out: &mut Vec<u8>) {
        put_bytes(member, out);
        let code = match action {
            Action::Keep => 0,
            Action::Remove => 1,
            Action::Assign(_, None) => 2,
            Action::Assign(_, Some(_)) => 3,
        };
        put_number((runs.len() as u64) << 2 | code, out);
        for (origin, Progress { start, last, total }) in runs {
            put_number(*origin as u64, out);
            put_time(*start, out);
            put_number(last.0 - start.0, out);
            put_sum(total, out);
        }
        if let Action::Assign(payload, deadline) = action {
            put_bytes(payload, out);
            deadline.inspect(|&deadline| put_number(deadline, out));
        }
    }

    #[inline]
    pub fn read(input: &mut Input<'a>) -> Option<Self> {
        let (member, head, mut runs) = (input.bytes()?, input.number()?, SmallVec::new());
        for _ in 0..head >> 2 {
            let (origin, start) = (input.number()?.try_into().ok()?, input.time()?);
            runs.push((
                origin,
                Progress { start, last: Time(start.0.checked_add(input.number()?)?), total: input.sum()? },
            ));
        }
        let action = match head & 3 {
            0 => Action::Keep,
            1 => Action::Remove,
            2 => Action::Assign(input.bytes()?, None),
            _ => Action::Assign(input.bytes()?, Some(input.number()?)),
        };
        Some(Self { member, action, runs })
    }
}
