//! Merging a large part that differs much between the sides: this node's cells go into the snapshot's table, which nobody
//! else can see, and that then takes the place of the live one.

use ahash::AHashSet;

use super::cells::{Clocks, Sides, Target};
use crate::collections::Outcome;
use crate::crdt::Clock;
use crate::store::entry::{Changes, Part};

/// Says that a part of a snapshot has this node's own merged in.
pub struct Replacement {
    /// All that the part has seen: the snapshot's clock, and this node's at the last round.
    pub clock: Clock,
    /// Whether it differs from this node's in any live write.
    pub is_news: bool,
}

/// Each member's last change.
pub fn latest(changes: Changes) -> Changes {
    let mut met = AHashSet::new();
    changes.into_iter().rev().filter(|(member, _)| met.insert(member.clone())).collect()
}

impl Replacement {
    /// Merges some of this node's cells, as they were at `clock`, into `part`.
    pub fn take(&mut self, target: Target, part: &mut Part, cells: &Changes, clock: &Clock) {
        let (clocks, mut scratch) = (Clocks { mine: clock, theirs: &self.clock }, Vec::new());
        for (member, mine) in cells {
            part.update(member, target.schema, &mut scratch, |theirs, out| {
                if theirs == Some(mine) {
                    return Outcome::Keep;
                }
                let merged = target.merge_cell(member, clocks, Sides { mine, theirs: theirs.unwrap_or_default() }, out);
                self.is_news |= merged.is_news;
                merged.outcome
            });
        }
    }

    /// Merges the cells that changed up to `clock`.
    pub fn take_changes(&mut self, target: Target, part: &mut Part, changes: Changes, clock: &Clock) {
        self.take(target, part, &latest(changes), clock);
        self.clock.join(clock);
    }
}
