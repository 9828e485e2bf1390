//! The *steward*, who fetches the batons that this node's commands wait for, and passes on those that others ask for.
//!
//! It has no thread and takes no time: its driver calls [`Steward::review`], which looks at each baton as it is and does
//! what is due. All that it tells other nodes is ops.
//!
//! - A baton that is new, or whose holder has ended, is claimed. Every member acknowledges the claim once it has stopped
//!   writing under any other. The claimant then has all that they wrote, and confirms the claim.
//! - A holder that others ask keeps the baton for one *turn* while it has work, and passes it to the first who is heard.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Store;
use super::custody::Slot;
use super::keyspace::Gate;
use crate::crdt::members::{Ask, Baton, Tenure};
use crate::crdt::{MemberId, Members, Origin, Time};

const SHORTEST_TURN: Duration = Duration::from_millis(5);
/// A holder that has not used a baton for so long, and for a quarter of its turn, has no work.
const IDLE: Duration = Duration::from_millis(10);
/// How long it waits for the gate, and then before it tries again.
const PATIENCE: Duration = Duration::from_millis(5);

/// What its node knows of the mesh.
pub struct Surroundings {
    pub now: Time,
    /// The other nodes that are heard now, each with whether it is linked.
    pub heard: Vec<(Origin, bool)>,
    /// How long a command waits for a baton.
    pub timeout: Duration,
    /// Whether the log takes ops.
    pub can_write: bool,
}

#[derive(Default)]
pub struct Steward {
    memories: BTreeMap<Vec<u8>, Memory>,
}

/// What it remembers of one rule.
#[derive(Default)]
struct Memory {
    /// The slot for which every transaction has ended that began without it.
    fenced: Option<Arc<Slot>>,
    asked: Option<Time>,
    turn: Option<Turn>,
    /// When it first saw each member's ask.
    seen: BTreeMap<MemberId, (u64, Time)>,
}

/// One stay of a baton on this node.
struct Turn {
    tenure: Tenure,
    began: Time,
    length: Duration,
}

/// One look at one rule.
struct Review<'a> {
    store: &'a Store,
    members: &'a Members,
    around: &'a Surroundings,
    slot: &'a Arc<Slot>,
    baton: &'a Baton,
    holder: &'a Origin,
    memory: &'a mut Memory,
}

/// The node's time may step, so this is a distance either way.
fn between(then: Time, now: Time) -> Duration {
    Duration::from_micros(then.micros().abs_diff(now.micros()))
}

impl Steward {
    /// Does what is due, and returns how soon it must be called again even if nothing happens.
    pub fn review(&mut self, store: &Store, around: &Surroundings) -> Option<Duration> {
        self.each(store, around, |review| review.run())
    }

    /// For a node that stops, and runs no more commands: gives its batons to linked peers, and asks for none.
    pub fn leave(&mut self, store: &Store, around: &Surroundings) {
        self.each(store, around, |review| review.leave());
    }

    fn each(
        &mut self,
        store: &Store,
        around: &Surroundings,
        act: fn(&mut Review) -> Option<Duration>,
    ) -> Option<Duration> {
        let (rules, members) = (store.custody().rules(), store.members());
        self.memories.retain(|pattern, _| rules.iter().any(|slot| slot.pattern() == pattern));
        let delays = rules.iter().filter_map(|slot| {
            let baton = members.baton(slot.pattern())?;
            let (holder, memory) =
                (baton.tenure.holder.as_ref()?, self.memories.entry(slot.pattern().into()).or_default());
            act(&mut Review { store, members: &members, around, slot, baton, holder, memory })
        });
        delays.min()
    }
}

impl<'a> Review<'a> {
    fn me(&self) -> &'a Origin {
        &self.store.writer().origin
    }

    fn is_heard(&self, origin: &Origin) -> bool {
        origin == self.me() || self.around.heard.iter().any(|(heard, _)| heard == origin)
    }

    fn is_member(&self, origin: &Origin) -> bool {
        self.members.find(origin).is_some()
    }

    /// Whether this node knows who the members are, and hears them all.
    fn hears_all(&self) -> bool {
        self.knows_members() && self.members.present().iter().all(|join| self.is_heard(&join.origin))
    }

    fn knows_members(&self) -> bool {
        self.is_member(self.me()) && self.store.witnesses().members.iter().all(|witness| witness.node.is_some())
    }

    fn is_wanted(&self) -> bool {
        self.slot.figures().waiting > 0
    }

    /// The ask under this node's id that is not over. It may be that of a twin.
    fn open_ask(&self) -> Option<&'a Ask> {
        self.baton.asks.get(&self.store.writer().member).filter(|ask| !ask.is_over && self.is_member(&ask.origin))
    }

    /// News that says nothing yet.
    fn blank(&self) -> Baton {
        self.baton.tenure.clone().into()
    }

    /// Makes an op. If it cannot, it says when to try again.
    fn tell(&self, news: Baton) -> Option<Duration> {
        let txn = self.around.can_write.then(|| self.store.enter(Time::ZERO, Gate::Shared, PATIENCE))?;
        txn.map(|mut txn| txn.tell_of_baton(self.slot.pattern(), news)).is_none().then_some(PATIENCE)
    }

    fn run(&mut self) -> Option<Duration> {
        for (member, ask) in self.baton.queue() {
            let seen = self.memory.seen.entry(member).or_insert((ask.ticket, self.around.now));
            if seen.0 != ask.ticket {
                *seen = (ask.ticket, self.around.now);
            }
        }
        let (has_ended, is_confirmed) = (!self.is_member(self.holder), self.baton.tenure.is_confirmed());
        if is_confirmed && self.holder == self.me() {
            self.slot.set_away(false);
            return self.hold();
        }
        self.slot.set_away(if has_ended || !is_confirmed { !self.hears_all() } else { !self.is_heard(self.holder) });
        if has_ended {
            // Its own node claims it at once, so that it can be used if some member goes away later.
            let should_claim = (self.is_wanted() || self.holder.node == self.me().node) && self.hears_all();
            return should_claim
                .then(|| self.tell(Tenure::claim(Some(&self.baton.tenure), self.around.now, self.me()).into()))?;
        }
        let settling = if is_confirmed { None } else { self.settle() };
        let asking = if self.holder == self.me() { None } else { self.ask() };
        settling.or(asking)
    }

    /// Acknowledges another's claim, or confirms this node's own.
    fn settle(&mut self) -> Option<Duration> {
        // The link with a node that has ended may still bring writes that it had lost, which its next start lacks.
        let hears_only_members = self.around.heard.iter().all(|(origin, _)| self.is_member(origin));
        if self.baton.acknowledged.contains(self.me()) || !self.slot.close() || !hears_only_members {
            return None;
        }
        if !self.memory.fenced.as_ref().is_some_and(|fenced| Arc::ptr_eq(fenced, self.slot)) {
            if self.store.enter(Time::ZERO, Gate::Exclusive, PATIENCE).is_none() {
                return Some(PATIENCE);
            }
            self.memory.fenced = Some(self.slot.clone());
        }
        if self.holder != self.me() {
            return self.tell(Baton { acknowledged: [self.me().clone()].into(), ..self.blank() });
        }
        let mut others = self.members.present().iter().map(|join| &join.origin);
        let is_acknowledged = others.all(|origin| origin == self.me() || self.baton.acknowledged.contains(origin));
        (is_acknowledged && self.knows_members())
            .then(|| self.tell(self.baton.tenure.passed_to(self.me(), 0).into()))?
    }

    fn ask(&mut self) -> Option<Duration> {
        let ask = match self.open_ask() {
            None if self.is_wanted() && self.is_member(self.me()) => {
                self.memory.asked = Some(self.around.now);
                self.baton.new_ask(self.me())
            }
            // Otherwise the baton would leave the side that has gone on using it, as soon as that is back.
            Some(ask) if ask.origin == *self.me() && !self.is_wanted() && self.slot.is_away() => ask.over(),
            _ => return None,
        };
        self.tell(Baton { asks: [(self.store.writer().member, ask)].into(), ..self.blank() })
    }

    /// The first ask of another that can be served.
    fn next_ask(&self) -> Option<(MemberId, &'a Ask)> {
        let can_be_served = |origin: &Origin| origin != self.me() && self.is_member(origin) && self.is_heard(origin);
        self.baton.queue().into_iter().find(|(_, ask)| can_be_served(&ask.origin))
    }

    fn hold(&mut self) -> Option<Duration> {
        let (now, tenure) = (self.around.now, &self.baton.tenure);
        if self.memory.turn.as_ref().is_none_or(|turn| turn.tenure != *tenure) {
            // A turn is as long as the fetch took, and short enough for all members' turns to fit a command's wait.
            let fetch = self.memory.asked.take().map_or(Duration::ZERO, |asked| between(asked, now));
            let longest = self.around.timeout / (4 * self.around.heard.len().max(1) as u32);
            let length = fetch.saturating_sub(Duration::from_micros(tenure.lay_micros)).min(longest).max(SHORTEST_TURN);
            self.memory.turn = Some(Turn { tenure: tenure.clone(), began: now, length });
            self.slot.open(now);
        }
        let Some(next) = self.next_ask().filter(|_| self.around.can_write) else {
            self.slot.open(now);
            return None;
        };
        let turn = self.memory.turn.as_ref()?;
        let idle = IDLE.max(turn.length / 4);
        let until_idle = self.slot.idle_since().map_or(idle, |since| idle.saturating_sub(between(since, now)));
        match turn.length.saturating_sub(between(turn.began, now)).min(until_idle) {
            Duration::ZERO => self.slot.close().then(|| self.pass(&next.1.origin, Some(next), self.is_wanted()))?,
            left => Some(left),
        }
    }

    /// Passes the baton, and asks for it back in the same op if need be.
    fn pass(&mut self, to: &Origin, served: Option<(MemberId, &Ask)>, wants_it_back: bool) -> Option<Duration> {
        let seen = served.and_then(|(member, _)| self.memory.seen.get(&member));
        let lay = seen.map_or(Duration::ZERO, |&(_, since)| between(since, self.around.now));
        let mut news = Baton::from(self.baton.tenure.passed_to(to, lay.as_micros() as u64));
        let own = match self.open_ask() {
            Some(ask) if ask.origin != *self.me() => None,
            _ if wants_it_back => Some(self.baton.new_ask(self.me())),
            ask => ask.map(Ask::over),
        };
        news.asks.extend(served.map(|(member, ask)| (member, ask.over())));
        news.asks.extend(own.map(|ask| (self.store.writer().member, ask)));
        self.memory.asked = wants_it_back.then_some(self.around.now);
        self.tell(news)
    }

    fn leave(&mut self) -> Option<Duration> {
        if !self.baton.tenure.is_held_by(self.me()) {
            let ask = self.open_ask().filter(|ask| ask.origin == *self.me())?;
            return self.tell(Baton { asks: [(self.store.writer().member, ask.over())].into(), ..self.blank() });
        }
        let served = self.next_ask();
        let linked = self.around.heard.iter().find(|(origin, is_linked)| *is_linked && self.is_member(origin));
        let heir = served.map(|(_, ask)| &ask.origin).or(linked.map(|(origin, _)| origin))?;
        self.pass(heir, served, false)
    }
}
