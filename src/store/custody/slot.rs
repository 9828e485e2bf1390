//! One rule on this node: whether its keys may be written, who is doing so, and who waits to.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::Bell;
use crate::crdt::Time;
use crate::pattern;

pub struct Slot {
    pattern: Box<[u8]>,
    /// How many of the pattern's first bytes stand for themselves.
    literal: usize,
    /// Whether this node has the baton, so that a grip is good.
    is_held: AtomicBool,
    has_ended: AtomicBool,
    /// Whether the baton cannot be had for now.
    is_away: AtomicBool,
    state: Mutex<State>,
    bell: Arc<Bell>,
}

#[derive(Default)]
struct State {
    is_open: bool,
    grips: usize,
    /// When a grip was last taken.
    used: Time,
    /// Whether a client is about to try a transaction again.
    expects_retry: bool,
    figures: Figures,
}

/// Totals since the start, and how many wait now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    pub waiting: usize,
    /// How often the slot has opened.
    pub openings: u64,
    pub waits: u64,
    pub wait_micros: u64,
    pub timeouts: u64,
}

/// Keeps the baton on this node.
pub struct Grip(Arc<Slot>);

/// A place among those who wait. It becomes a grip when the slot next opens, so each has its turn.
pub(super) struct Ticket {
    slot: Arc<Slot>,
    openings: u64,
    since: Time,
}

impl Slot {
    pub(super) fn new(pattern: &[u8], bell: Arc<Bell>) -> Self {
        Self {
            pattern: pattern.into(),
            literal: pattern.iter().take_while(|byte| !b"*?[\\".contains(byte)).count(),
            is_held: false.into(),
            has_ended: false.into(),
            is_away: false.into(),
            state: Mutex::default(),
            bell,
        }
    }

    pub fn pattern(&self) -> &[u8] {
        &self.pattern
    }

    #[inline]
    pub fn matches(&self, key: &[u8]) -> bool {
        let (literal, rest) = self.pattern.split_at(self.literal);
        key.strip_prefix(literal).is_some_and(|key| pattern::matches(rest, key, false)) && !self.has_ended()
    }

    #[inline]
    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Acquire)
    }

    pub fn is_away(&self) -> bool {
        self.is_away.load(Ordering::Relaxed)
    }

    pub fn figures(&self) -> Figures {
        self.state.lock().figures
    }

    pub(super) fn set_held(&self, is_held: bool) {
        let state = &mut *self.state.lock();
        self.is_held.store(is_held, Ordering::Release);
        state.is_open &= is_held;
    }

    pub(super) fn end(&self) {
        self.has_ended.store(true, Ordering::Release);
    }

    pub fn grip(self: &Arc<Self>, now: Time) -> Option<Grip> {
        self.state.lock().admit(now).then(|| Grip(self.clone()))
    }

    pub(super) fn grip_or_wait(self: &Arc<Self>, now: Time) -> Result<Grip, Ticket> {
        let state = &mut *self.state.lock();
        if state.admit(now) {
            return Ok(Grip(self.clone()));
        }
        state.figures.waiting += 1;
        if state.figures.waiting == 1 {
            self.bell.ring();
        }
        Err(Ticket { slot: self.clone(), openings: state.figures.openings, since: now })
    }
}

/// For the steward.
impl Slot {
    /// Opens it if the baton is here, and gives a grip to all who wait.
    pub(in crate::store) fn open(&self, now: Time) {
        let state = &mut *self.state.lock();
        if self.is_held.load(Ordering::Relaxed) && !state.is_open {
            let waiting = std::mem::take(&mut state.figures.waiting);
            (state.is_open, state.expects_retry) = (true, false);
            state.grips += waiting;
            state.used = if waiting > 0 { now } else { state.used };
            state.figures.openings += 1;
            self.bell.note_news();
        }
    }

    /// Lets nobody else in, and returns whether all have left.
    pub(in crate::store) fn close(&self) -> bool {
        let state = &mut *self.state.lock();
        state.is_open = false;
        state.grips == 0
    }

    /// Since when nobody has needed it, unless someone does or is about to.
    pub(in crate::store) fn idle_since(&self) -> Option<Time> {
        let state = self.state.lock();
        (state.grips == 0 && !state.expects_retry).then_some(state.used)
    }

    pub(in crate::store) fn set_away(&self, is_away: bool) {
        if self.is_away.swap(is_away, Ordering::Relaxed) != is_away {
            self.bell.note_news();
        }
    }
}

impl State {
    fn admit(&mut self, now: Time) -> bool {
        if self.is_open {
            self.grips += 1;
            self.used = now;
        }
        self.is_open
    }

    fn release(&mut self, bell: &Bell) {
        self.grips -= 1;
        if self.grips == 0 && !self.is_open {
            bell.ring();
        }
    }
}

impl Grip {
    #[inline]
    pub fn slot(&self) -> &Arc<Slot> {
        &self.0
    }

    /// Whether it is on this slot, and the baton has not been taken away meanwhile.
    #[inline]
    pub fn holds(&self, slot: &Arc<Slot>) -> bool {
        Arc::ptr_eq(&self.0, slot) && slot.is_held.load(Ordering::Acquire)
    }

    /// Keeps the baton for its whole turn, even if it is not used for a moment.
    pub fn expect_retry(&self) {
        self.0.state.lock().expects_retry = true;
    }
}

impl Drop for Grip {
    fn drop(&mut self) {
        self.0.state.lock().release(&self.0.bell);
    }
}

impl Ticket {
    pub fn slot(&self) -> &Arc<Slot> {
        &self.slot
    }

    /// A grip, if the slot has opened since. The ticket must then be dropped.
    pub fn redeem(&self, now: Time) -> Option<Grip> {
        let state = &mut *self.slot.state.lock();
        (state.figures.openings > self.openings).then(|| {
            state.grips += 1;
            self.count_wait(&mut state.figures, now);
            Grip(self.slot.clone())
        })
    }

    pub fn time_out(self, now: Time) {
        let figures = &mut self.slot.state.lock().figures;
        figures.timeouts += 1;
        self.count_wait(figures, now);
    }

    fn count_wait(&self, figures: &mut Figures, now: Time) {
        figures.waits += 1;
        figures.wait_micros += now.micros().saturating_sub(self.since.micros());
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let state = &mut *self.slot.state.lock();
        if state.figures.openings > self.openings {
            state.release(&self.slot.bell);
        } else {
            state.figures.waiting -= 1;
        }
    }
}
