//! The batons that a transaction needs for its exclusive keys. See [`custody`](crate::store::custody).

use std::sync::Arc;

use smallvec::SmallVec;

use super::Txn;
use super::attempt::Setback;
use crate::crdt::Time;
use crate::crdt::members::Baton;
use crate::error::{Error, Result};
use crate::store::custody::{Grip, Grips, Rules, Slot, Wish};
use crate::store::journal::Write;

/// Its grips serve all of its commands, and go with it.
#[derive(Default)]
pub(super) struct Hands {
    /// As they were when it first looked. A new rule is not acknowledged until all such transactions have ended.
    rules: Option<Rules>,
    /// Each with whether the present op needs it.
    grips: SmallVec<[(Grip, bool); 2]>,
    /// Those that the present op needs, and could not get.
    lacking: Vec<Arc<Slot>>,
}

impl Hands {
    /// Takes the batons of the chosen rules, and returns whether it has all.
    #[inline]
    fn take(&mut self, is_chosen: impl Fn(&Slot) -> bool, now: Time) -> bool {
        let mut has_all = true;
        for slot in self.rules.iter().flat_map(|rules| rules.iter()).filter(|slot| is_chosen(slot)) {
            if let Some((_, is_needed)) = self.grips.iter_mut().find(|(grip, _)| grip.holds(slot)) {
                *is_needed = true;
            } else if let Some(grip) = slot.grip(now) {
                self.grips.push((grip, true));
            } else {
                has_all = false;
                if !self.lacking.iter().any(|known| Arc::ptr_eq(known, slot)) {
                    self.lacking.push(slot.clone());
                }
            }
        }
        has_all
    }

    /// Begins the next op.
    #[inline]
    pub fn relax(&mut self) {
        if self.rules.is_some() {
            self.grips.iter_mut().for_each(|(_, is_needed)| *is_needed = false);
            self.lacking.clear();
        }
    }

    /// Takes over what an earlier attempt of the same op needed.
    pub fn resume(&mut self, wish: &mut Wish) {
        self.grips.extend(wish.take_grips().into_iter().map(|grip| (grip, true)));
    }

    /// Hands what the op needs to a wish.
    pub fn hand_to(&mut self, wish: &mut Wish, now: Time) {
        let needed = std::mem::take(&mut self.grips).into_iter().filter(|&(_, is_needed)| is_needed);
        wish.renew(needed.map(|(grip, _)| grip).collect(), std::mem::take(&mut self.lacking), now);
    }
}

impl Txn<'_> {
    /// Whether any keys are exclusive.
    #[inline]
    pub fn has_rules(&self) -> bool {
        self.replica.journal().custody().has_rules()
    }

    #[inline]
    fn take_batons(&mut self, is_chosen: impl Fn(&Slot) -> bool) -> bool {
        self.hands.rules.get_or_insert_with(|| self.replica.journal().custody().rules());
        self.hands.take(is_chosen, self.draft.now())
    }

    /// Takes the batons of these keys, and returns whether it has all. Those that it lacks become its [wish](Self::take_wish).
    #[inline]
    pub fn has_batons<'k>(&mut self, keys: impl IntoIterator<Item = &'k [u8]>) -> bool {
        !self.has_rules() || keys.into_iter().filter(|key| !self.take_batons(|slot| slot.matches(key))).count() == 0
    }

    /// The same, without wishing for any.
    pub fn holds_batons<'k>(&mut self, keys: impl IntoIterator<Item = &'k [u8]>) -> bool {
        let known = self.hands.lacking.len();
        let has_all = self.has_batons(keys);
        self.hands.lacking.truncate(known);
        has_all
    }

    /// The same, where the attempt is set back until it has them. It fails if the op can no longer be undone.
    #[inline]
    pub fn need_batons<'k>(&mut self, keys: impl IntoIterator<Item = &'k [u8]>) -> Result<()> {
        if self.has_batons(keys) { Ok(()) } else { self.wait_for_batons() }
    }

    /// The same for one rule's own baton.
    pub fn need_baton_of(&mut self, pattern: &[u8]) -> Result<()> {
        self.hands.rules = None;
        if self.take_batons(|slot| slot.pattern() == pattern) { Ok(()) } else { self.wait_for_batons() }
    }

    #[cold]
    fn wait_for_batons(&mut self) -> Result<()> {
        if self.is_final() {
            return Err(Error::coded("TRYAGAIN another node has the key's baton, and it is too late to wait for that"));
        }
        self.set_back(Setback::Baton);
        Ok(())
    }

    /// What a command that has written nothing would need in order to go on, if it lacks any baton.
    pub fn take_wish(&mut self, earlier: Option<Wish>) -> Option<Wish> {
        let mut wish = (!self.hands.lacking.is_empty()).then(|| earlier.unwrap_or_default())?;
        self.hands.hand_to(&mut wish, self.draft.now());
        Some(wish)
    }

    /// Takes over some grips, in place of those that it has. No op may be under way.
    pub fn set_grips(&mut self, grips: Grips) {
        self.hands.grips = grips.into_iter().map(|grip| (grip, false)).collect();
    }

    /// Says that the client will try again at once, with the batons that this op has needed.
    pub fn expect_retry(&self) {
        self.hands.grips.iter().filter(|&&(_, is_needed)| is_needed).for_each(|(grip, _)| grip.expect_retry());
    }

    pub fn is_ruled(&self, key: &[u8]) -> bool {
        self.has_rules() && self.replica.journal().custody().rules().iter().any(|slot| slot.matches(key))
    }

    /// Makes news of a baton a part of the op.
    pub fn tell_of_baton(&mut self, pattern: &[u8], news: impl Into<Baton>) {
        self.propose(Write::Baton { pattern, news: Box::new(news.into()) });
    }
}
