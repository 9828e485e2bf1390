//! `g-set`: members are only ever added.

use serde::{Deserialize, Serialize};

use super::rule::{Forbidden, Now, Rule};
use crate::error;
use crate::json::{Json, Node, Primitive};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct GrowOnly(bool);

impl Rule for GrowOnly {
    const NAME: &str = "g-set";
    const LISTS: &[&str] = &["e"];

    fn merge(&mut self, other: Self) {
        self.0 |= other.0;
    }

    fn is_present(&self) -> bool {
        self.0
    }

    fn add(&mut self, _: &Now) -> Result<(), Forbidden> {
        self.0 = true;
        Ok(())
    }

    fn remove(&mut self, _: &Now) -> Result<(), Forbidden> {
        Err("only grows, so no member can be removed")
    }

    fn read(_: &str, entry: &Node) -> error::Result<(Primitive, Self)> {
        Ok((entry.primitive()?, Self(true)))
    }

    fn write(&self, _: &str, member: Primitive) -> Option<Json> {
        Some(member.into())
    }
}
