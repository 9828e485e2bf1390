//! Who on this node may write exclusive keys.
//!
//! Each rule has a [`Slot`], which is *open* while this node has its baton and is not about to pass that on. A transaction
//! takes a [`Grip`] on an open slot before it writes such a key, and keeps it until its op is logged. The baton leaves only
//! when no grip is left. A command that finds a slot closed is undone, and waits with a [`Wish`].
//!
//! The journal closes a slot with the op that takes its baton away. All else is the [steward](super::Steward)'s work.

mod slot;
mod wish;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, RwLock};

pub use slot::{Figures, Grip, Slot};
pub use wish::{Grips, Wish};

use crate::crdt::{Members, Origin};

/// The slots of the rules, in the order of their patterns. That is the order in which batons are waited for.
pub type Rules = Arc<[Arc<Slot>]>;

#[derive(Default)]
pub struct Custody {
    rules: RwLock<Rules>,
    has_rules: AtomicBool,
    merges: AtomicU64,
    bell: Arc<Bell>,
}

/// Calls the steward.
#[derive(Default)]
struct Bell {
    has_rung: Mutex<bool>,
    rung: Condvar,
    /// Whether anything has happened that those who wait should look at.
    has_news: AtomicBool,
}

impl Bell {
    fn ring(&self) {
        *self.has_rung.lock() = true;
        self.rung.notify_one();
    }

    fn note_news(&self) {
        self.has_news.store(true, Ordering::Release);
    }
}

impl Custody {
    #[inline]
    pub fn has_rules(&self) -> bool {
        self.has_rules.load(Ordering::Acquire)
    }

    pub fn rules(&self) -> Rules {
        self.rules.read().clone()
    }

    /// How many state merges there have been since the start.
    pub fn merges(&self) -> u64 {
        self.merges.load(Ordering::Relaxed)
    }

    pub(super) fn count_merge(&self) {
        self.merges.fetch_add(1, Ordering::Relaxed);
    }

    /// Takes in a change of the members. During a recovery this node has no origin.
    pub(super) fn follow(&self, members: &Members, me: Option<&Origin>) {
        let mut rules = self.rules.write();
        if rules.is_empty() && members.rules().next().is_none() {
            return;
        }
        let known = |pattern: &[u8]| rules.binary_search_by(|slot| slot.pattern().cmp(pattern)).ok();
        let slots = members.rules().map(|(pattern, baton, _)| {
            let slot =
                known(pattern).map_or_else(|| Arc::new(Slot::new(pattern, self.bell.clone())), |at| rules[at].clone());
            slot.set_held(me.is_some_and(|me| baton.tenure.is_held_by(me)));
            slot
        });
        let slots: Rules = slots.collect();
        let has_ended =
            |slot: &&Arc<Slot>| members.baton(slot.pattern()).is_none_or(|baton| baton.tenure.holder.is_none());
        rules.iter().filter(has_ended).for_each(|slot| slot.end());
        self.has_rules.store(!slots.is_empty(), Ordering::Release);
        *rules = slots;
        self.bell.note_news();
        self.bell.ring();
    }

    /// Blocks the thread until the steward has something to do, or for so long.
    pub fn await_call(&self, most: Duration) {
        let mut has_rung = self.bell.has_rung.lock();
        self.bell.rung.wait_while_for(&mut has_rung, |has_rung| !*has_rung, most);
        *has_rung = false;
    }

    /// Whether a [`Wish`] may get further than when this was last asked.
    pub fn take_news(&self) -> bool {
        self.bell.has_news.swap(false, Ordering::AcqRel)
    }
}
