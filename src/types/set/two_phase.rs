//! `2p-set`: a member is added once and removed once, for good.

use serde::{Deserialize, Serialize};

use super::rule::{Forbidden, Now, Rule};
use crate::error;
use crate::json::{Json, Node, Primitive};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TwoPhase {
    added: bool,
    removed: bool,
}

impl Rule for TwoPhase {
    const NAME: &str = "2p-set";
    const LISTS: &[&str] = &["a", "r"];

    fn merge(&mut self, other: Self) {
        self.added |= other.added;
        self.removed |= other.removed;
    }

    fn is_present(&self) -> bool {
        self.added && !self.removed
    }

    fn add(&mut self, _: &Now) -> Result<(), Forbidden> {
        if self.removed {
            return Err("never takes a removed member again");
        }
        self.added = true;
        Ok(())
    }

    fn remove(&mut self, _: &Now) -> Result<(), Forbidden> {
        self.removed |= self.added;
        Ok(())
    }

    fn read(list: &str, entry: &Node) -> error::Result<(Primitive, Self)> {
        Ok((entry.primitive()?, Self { added: list == "a", removed: list == "r" }))
    }

    fn write(&self, list: &str, member: Primitive) -> Option<Json> {
        if list == "a" { self.added } else { self.removed }.then(|| member.into())
    }
}
