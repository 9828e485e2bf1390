//! `mc-set`: a member counts its changes, and is present while the count is odd. The longest history wins.

use serde::{Deserialize, Serialize};

use super::rule::{Forbidden, Now, Rule};
use crate::error;
use crate::json::{Json, Node, Primitive};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Counted(u64);

impl Counted {
    fn make(&mut self, present: bool) -> Result<(), Forbidden> {
        let change = u64::from(self.is_present() != present);
        self.0 = self.0.checked_add(change).ok_or("cannot count another change of this member")?;
        Ok(())
    }
}

impl Rule for Counted {
    const NAME: &str = "mc-set";
    const LISTS: &[&str] = &["e"];

    fn merge(&mut self, other: Self) {
        self.0 = self.0.max(other.0);
    }

    fn is_present(&self) -> bool {
        self.0 % 2 == 1
    }

    fn add(&mut self, _: &Now) -> Result<(), Forbidden> {
        self.make(true)
    }

    fn remove(&mut self, _: &Now) -> Result<(), Forbidden> {
        self.make(false)
    }

    fn read(_: &str, entry: &Node) -> error::Result<(Primitive, Self)> {
        let (member, count, _) = entry.entry(2, "[member, count]")?;
        Ok((member.primitive()?, Self(count.count()?)))
    }

    fn write(&self, _: &str, member: Primitive) -> Option<Json> {
        Some(Json::array([member, self.0.into()]))
    }
}
