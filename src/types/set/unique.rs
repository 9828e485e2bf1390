//! `u-set`: each member is promised to be added only once, so a remove leaves nothing behind.

use serde::{Deserialize, Serialize};

use super::rule::{Forbidden, Now, Rule};
use crate::error;
use crate::json::{Json, Node, Primitive};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Unique {
    is_present: bool,
}

impl Rule for Unique {
    const NAME: &str = "u-set";
    const LISTS: &[&str] = &["a"];

    fn merge(&mut self, other: Self) {
        self.is_present |= other.is_present;
    }

    fn is_present(&self) -> bool {
        self.is_present
    }

    fn add(&mut self, _: &Now) -> Result<(), Forbidden> {
        self.is_present = true;
        Ok(())
    }

    /// The state goes back to the default, which is written as an ordinary remove of the element.
    fn remove(&mut self, _: &Now) -> Result<(), Forbidden> {
        self.is_present = false;
        Ok(())
    }

    fn read(_: &str, entry: &Node) -> error::Result<(Primitive, Self)> {
        Ok((entry.primitive()?, Self { is_present: true }))
    }

    fn write(&self, _: &str, member: Primitive) -> Option<Json> {
        Some(member.into())
    }
}
