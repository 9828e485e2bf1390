//! The live writes behind a key's value, for CRDT.EXPLAIN.

use super::{Condition, Kind, Txn};
use crate::crdt::cell::Assign;
use crate::crdt::device::DeviceTime;
use crate::crdt::{Cell, Origin, Sum, life, sets, string, zset};
use crate::number::write_f64;

/// What part a live write has in the value that users see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The assign that shows.
    Won,
    /// An assign that a concurrent one beat. It shows if that one is erased by a node that has not seen it.
    Lost,
    /// The state of a member of a set that has a kind. All such assigns count, by the kind's merge.
    Merged,
    /// Increments, which all count.
    Added,
    /// The key shows another type, or has expired.
    Hidden,
    /// An expiry of a key that had ended before this one was born.
    Void,
}

impl Standing {
    pub fn name(self) -> &'static str {
        match self {
            Self::Won => "won",
            Self::Lost => "lost",
            Self::Merged => "merged",
            Self::Added => "added",
            Self::Hidden => "hidden",
            Self::Void => "void",
        }
    }
}

/// An assign, or one node's run of increments.
#[derive(Debug)]
pub struct LiveWrite<'a> {
    pub kind: Kind,
    pub member: &'a [u8],
    pub origin: Origin,
    /// When the assign or the run's last increment was made, in milliseconds since 1970.
    pub time_ms: u64,
    /// Orders the writes of one millisecond.
    pub step: u64,
    /// `assign`, `assign-gt`, `assign-lt` or `increment`; among the records of a life also `birth`, `held` or `parting`.
    pub write: &'static str,
    /// The assigned value, or the sum of the increments, as text.
    pub value: Vec<u8>,
    pub standing: Standing,
    /// The time by which a register's update competes, if that is not its own.
    pub device: Option<DeviceTime>,
}

impl Txn<'_> {
    /// Visits the live writes of a key, or of one member of it, until `visit` returns false. Of the records of
    /// its life it visits only the set expiries and those that decide the deadline.
    pub fn explain(&self, key: &[u8], member: Option<&[u8]>, mut visit: impl FnMut(LiveWrite) -> bool) {
        self.explain_all(key, member, |write| {
            let is_routine = write.kind == Kind::Expiry && write.write != "assign" && write.standing != Standing::Won;
            is_routine || visit(write)
        });
    }

    /// As [`Self::explain`], with every record.
    pub fn explain_all(&self, key: &[u8], member: Option<&[u8]>, mut visit: impl FnMut(LiveWrite) -> bool) {
        let (place, origins) = (self.place(key), &self.store.origins);
        let Some(entry) = self.locked.get(place.shard).get(place) else { return };
        let status = entry.status(origins);
        let shown = status.shown(self.now_ms());
        let (life, mut goes_on) = (entry.life(origins), true);
        entry.for_each_part(|kind, view, _| {
            let one = member.and_then(|member| Some((member, view.get_any(member)?)));
            let all = member.is_none().then(|| view.all().map(|record| (record.member, record.value)));
            for (member, cell) in one.into_iter().chain(all.into_iter().flatten()) {
                if !goes_on {
                    return;
                }
                let cell = Cell::decode(cell);
                let has_won = |assign: &Assign| match kind {
                    Kind::Zset => zset::winner(&cell) == Some(assign),
                    Kind::String => string::winner(&cell, origins) == Some(*assign),
                    Kind::Expiry => {
                        life.deciding().any(|won| won.stamp == assign.stamp && won.deadline == life.deadline())
                    }
                    _ => cell.assigns.last() == Some(assign),
                };
                let assigns = cell.assigns.iter().map(|assign| {
                    let standing = match has_won(assign) {
                        _ if kind.has_rule() || kind == Kind::Declaration => Standing::Merged,
                        true => Standing::Won,
                        false
                            if kind == Kind::Expiry
                                && life
                                    .expiries()
                                    .iter()
                                    .any(|void| void.stamp == assign.stamp && life.is_void(void)) =>
                        {
                            Standing::Void
                        }
                        false => Standing::Lost,
                    };
                    let is_dated = kind == Kind::String && string::Payload::read(assign.payload).time.is_some();
                    (
                        assign.stamp,
                        describe(kind, member, assign.payload),
                        standing,
                        is_dated.then(|| string::time_of(assign, origins)),
                    )
                });
                let runs = cell
                    .live_runs()
                    .map(|run| (run.last_stamp(), ("increment", text(run.amount())), Standing::Added, None));
                for (stamp, (write, value), standing, device) in assigns.chain(runs) {
                    let (counted, member) = match Kind::declared(member).filter(|_| kind == Kind::Declaration) {
                        Some(declared) => (declared, &[][..]),
                        None if kind == Kind::Expiry => (kind, &[][..]),
                        None => (kind, member),
                    };
                    let counts = shown == Some(counted) || (kind == Kind::Expiry && status.kind.is_some());
                    let (origin, standing) =
                        (origins.get(stamp.origin), if counts { standing } else { Standing::Hidden });
                    let (time_ms, step) = (stamp.time.millis(), stamp.time.step());
                    goes_on = goes_on
                        && visit(LiveWrite { kind, member, origin, time_ms, step, write, value, standing, device });
                }
            }
        });
    }
}

fn describe(kind: Kind, member: &[u8], payload: &[u8]) -> (&'static str, Vec<u8>) {
    match kind {
        Kind::Zset => match zset::read_payload(payload) {
            (score, Condition::Always) => ("assign", text(Sum::from_float(score))),
            (score, Condition::Greater) => ("assign-gt", text(Sum::from_float(score))),
            (score, Condition::Less) => ("assign-lt", text(Sum::from_float(score))),
        },
        Kind::String => ("assign", string::Payload::read(payload).value.into()),
        Kind::Expiry => {
            let deadline = life::Payload::read(payload).deadline.map_or("never".into(), |at| at.to_string());
            match member {
                life::BIRTH => ("birth", Vec::new()),
                life::HELD => ("held", deadline.into()),
                life::PARTING => ("parting", deadline.into()),
                _ => ("assign", deadline.into()),
            }
        }
        Kind::Declaration => {
            let rule = Kind::declared(member).and_then(sets::rule);
            let bias = rule.and_then(|rule| rule.bias()).map_or(String::new(), |bias| format!(" bias {bias}"));
            ("assign", format!("{}{bias}", rule.map_or("", |rule| rule.name())).into())
        }
        _ => ("assign", sets::rule(kind).map_or(payload.into(), |rule| rule.describe(member, payload).to_bytes())),
    }
}

fn text(sum: Sum) -> Vec<u8> {
    let mut text = Vec::new();
    match sum.integer() {
        Some(whole) => text.extend_from_slice(whole.to_string().as_bytes()),
        None => write_f64(&mut text, sum.float()),
    }
    text
}
