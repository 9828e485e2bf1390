//! `lww-e-set`: a member is present if it was added later than it was removed. The bias settles a tie.

use serde::{Deserialize, Serialize};

use super::rule::{Forbidden, Now, Rule};
use crate::crdt::device::{LIKE_SECONDS, SECONDS_DOUBT};
use crate::error;
use crate::json::{Json, Node, Primitive};

/// Null, which is before every time, stands for never.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LastWrite<const ADD_WINS: bool> {
    added: Primitive,
    removed: Primitive,
}

impl<const ADD_WINS: bool> LastWrite<ADD_WINS> {
    /// The wall clock, or just past the member's newest time if that is no earlier.
    fn next_time(&self, now: &Now) -> Primitive {
        let next = match (&self.added).max(&self.removed) {
            Primitive::Null | Primitive::Boolean(_) => Primitive::Null,
            &Primitive::Integer(time) if time < u64::MAX.into() => Primitive::Integer(time + 1),
            &Primitive::Integer(time) => Primitive::number(time as f64),
            &Primitive::Float(time) if time < f64::MAX => Primitive::number((time.floor() + 1.0).max(time.next_up())),
            Primitive::Float(_) => "".into(),
            Primitive::Text(time) => after(time).as_str().into(),
        };
        next.max(now.wall_ms.into())
    }
}

/// Nothing is refused. A fleet whose times are all strings, or all seconds, compares them well enough.
fn read_time(node: &Node) -> error::Result<Primitive> {
    let time = node.primitive()?;
    if let Primitive::Text(_) = time {
        node.doubt("a time in quotes is a string, which beats every number; give milliseconds, without quotes");
    } else if (Primitive::from(LIKE_SECONDS.start)..LIKE_SECONDS.end.into()).contains(&time) {
        node.doubt(SECONDS_DOUBT);
    }
    Ok(time)
}

/// A string just past `time`. It has a counter at its end, so that it does not grow with each change.
fn after(time: &str) -> String {
    let counted = time.rsplit_once('+').filter(|(_, count)| count.len() == 9);
    match counted
        .and_then(|(stem, count)| Some((stem, count.parse::<u32>().ok().filter(|&count| count < 999_999_999)?)))
    {
        Some((stem, count)) => format!("{stem}+{:09}", count + 1),
        None => format!("{time}+000000001"),
    }
}

impl<const ADD_WINS: bool> Rule for LastWrite<ADD_WINS> {
    const NAME: &str = "lww-e-set";
    const LISTS: &[&str] = &["e"];
    const BIAS: Option<&str> = Some(if ADD_WINS { "a" } else { "r" });

    fn merge(&mut self, other: Self) {
        self.added = other.added.max(std::mem::take(&mut self.added));
        self.removed = other.removed.max(std::mem::take(&mut self.removed));
    }

    fn is_present(&self) -> bool {
        self.added > self.removed || (ADD_WINS && self.added == self.removed && self.added != Primitive::Null)
    }

    fn add(&mut self, now: &Now) -> Result<(), Forbidden> {
        self.added = self.next_time(now);
        Ok(())
    }

    fn remove(&mut self, now: &Now) -> Result<(), Forbidden> {
        self.removed = self.next_time(now);
        Ok(())
    }

    fn read(_: &str, entry: &Node) -> error::Result<(Primitive, Self)> {
        let (member, added, removed) = entry.entry(3, "[member, add time] or [member, add time, remove time]")?;
        let removed = removed.map(|time| read_time(&time)).transpose()?.unwrap_or_default();
        Ok((member.primitive()?, Self { added: read_time(&added)?, removed }))
    }

    fn write(&self, _: &str, member: Primitive) -> Option<Json> {
        let removed = Some(self.removed.clone()).filter(|time| *time != Primitive::Null);
        Some(Json::array([member, self.added.clone()].into_iter().chain(removed)))
    }

    fn added_at(&self) -> Option<(Primitive, u64)> {
        Some((self.added.clone(), 0))
    }
}
