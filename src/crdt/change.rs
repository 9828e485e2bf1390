//! The writes on an element, as ops carry them.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{OriginId, Stamp, Sum, Time};
use crate::codec::Malformed;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change<'a> {
    Assign {
        erase: Erase,
        #[serde(with = "serde_bytes")]
        payload: &'a [u8],
    },
    Increment {
        /// The run that this goes on with, as it stood. A node that no longer holds that run knows from this how
        /// much of it was erased.
        before: Option<Progress>,
        delta: Sum,
        #[serde(borrow)]
        exact: Option<Exact<'a>>,
    },
    Remove {
        erase: Erase,
    },
    /// A remove of just the writes that it lists, of its own origin too. Version 1 has nothing from here on.
    Erase {
        erase: Erase,
    },
    /// An assign of a [term](super::term). It erases the listed terms, and those of its own origin that it replaces.
    Term {
        erase: Erase,
        #[serde(with = "serde_bytes")]
        payload: &'a [u8],
    },
}

/// The live writes of other origins that an assign or a remove saw. It has seen all of its own origin's, so those
/// need no list.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Erase {
    pub assigns: SmallVec<[Stamp; 2]>,
    pub runs: Vec<(OriginId, Progress)>,
}

/// How far a run of increments had come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub start: Time,
    pub last: Time,
    pub total: Sum,
}

/// An element's value as its only writer computed it, step by step, where that differs from the rounded total.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exact<'a> {
    /// The assign that the steps began on.
    pub base: Option<Stamp>,
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
}

impl Change<'_> {
    /// Turns each time into its distance before `now`, which is shorter to send. Doing it again turns them back.
    #[inline]
    pub fn mirror_times(&mut self, now: Time) {
        let mirror = |time: &mut Time| time.0 = now.0.wrapping_sub(time.0);
        let mirror_run = |run: &mut Progress| [&mut run.start, &mut run.last].into_iter().for_each(mirror);
        match self {
            Self::Assign { erase, .. } | Self::Remove { erase } | Self::Erase { erase } | Self::Term { erase, .. } => {
                erase.assigns.iter_mut().for_each(|stamp| mirror(&mut stamp.time));
                erase.runs.iter_mut().for_each(|(_, run)| mirror_run(run));
            }
            Self::Increment { before, exact, .. } => {
                before.iter_mut().for_each(mirror_run);
                exact.iter_mut().flat_map(|exact| &mut exact.base).for_each(|base| mirror(&mut base.time));
            }
        }
    }

    /// Passes each origin's number to `translate`.
    pub fn translate(&mut self, translate: impl Fn(&mut OriginId) -> Result<(), Malformed>) -> Result<(), Malformed> {
        match self {
            Self::Assign { erase, .. } | Self::Remove { erase } | Self::Erase { erase } | Self::Term { erase, .. } => {
                erase.assigns.iter_mut().try_for_each(|stamp| translate(&mut stamp.origin))?;
                erase.runs.iter_mut().try_for_each(|(origin, _)| translate(origin))
            }
            Self::Increment { exact, .. } => {
                exact.iter_mut().flat_map(|exact| &mut exact.base).try_for_each(|base| translate(&mut base.origin))
            }
        }
    }

    /// Whether a node could have made this change at `now`.
    pub fn is_possible_at(&self, now: Time) -> bool {
        match self {
            Self::Increment { before: Some(run), .. } => {
                Time::ZERO < run.start && run.start <= run.last && run.last < now
            }
            _ => true,
        }
    }
}
