//! The steward's thread, and what clients and operators are told of batons.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Node, Running};
use crate::crdt::NodeName;
use crate::error::{Error, excerpt};
use crate::store::{Figures, Steward, Surroundings};

/// How often the steward looks, if nothing calls it. Members come and go without that.
const INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Batons {
    steward: Mutex<Steward>,
    /// Sent when a command that waits for a baton may get further.
    news: watch::Sender<()>,
}

impl Batons {
    pub fn news(&self) -> watch::Receiver<()> {
        self.news.subscribe()
    }
}

/// Where a baton is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Whereabouts {
    Here,
    /// With a node that is in reach.
    There,
    /// It must be claimed, or its claim acknowledged, and every member is in reach.
    Claimed,
    /// With a node that is not in reach, or waiting for one.
    Away,
}

impl Whereabouts {
    pub fn name(self) -> &'static str {
        match self {
            Self::Here => "here",
            Self::There => "there",
            Self::Claimed => "claimed",
            Self::Away => "away",
        }
    }
}

pub struct Rule {
    /// Escaped, so that it is safe in a line of INFO and in a label.
    pub pattern: String,
    pub holder: NodeName,
    pub whereabouts: Whereabouts,
    pub figures: Figures,
}

impl Node {
    fn surroundings(&self, running: &Running) -> Surroundings {
        Surroundings {
            now: self.now(),
            heard: running.links.view().heard(),
            timeout: self.config().exclusive_timeout,
            can_write: self.check_writable().is_ok() && !self.is_forgotten(),
        }
    }

    /// It never returns, once the node runs.
    pub(super) fn run_steward(&self) {
        let (custody, mut delay) = (self.store.custody(), Some(Duration::ZERO));
        while let Ok(running) = self.running() {
            let longest = if custody.has_rules() { INTERVAL } else { Duration::from_secs(60) };
            custody.await_call(delay.map_or(longest, |delay| delay.min(longest)));
            let mut steward = self.batons.steward.lock();
            delay = if self.is_halted() { None } else { steward.review(&self.store, &self.surroundings(running)) };
            drop(steward);
            if custody.take_news() {
                self.batons.news.send_replace(());
                self.events.blocking.review_wishes(self.now());
            }
            // A failure shows in the storage's status.
            let _ = self.flush();
        }
    }

    /// Gives this node's batons to its peers. No command may be running.
    pub(super) fn hand_over(&self, running: &Running) {
        self.batons.steward.lock().leave(&self.store, &self.surroundings(running));
    }

    pub fn rules(&self) -> Vec<Rule> {
        let (members, me) = (self.store.members(), &self.store.writer().origin);
        let slots = self.store.custody().rules();
        let rules = slots.iter().filter_map(|slot| {
            let tenure = &members.baton(slot.pattern())?.tenure;
            let holder = tenure.holder.as_ref()?;
            let whereabouts = match () {
                () if tenure.is_held_by(me) => Whereabouts::Here,
                () if slot.is_away() => Whereabouts::Away,
                () if tenure.is_confirmed() && members.find(holder).is_some() => Whereabouts::There,
                () => Whereabouts::Claimed,
            };
            let pattern = slot.pattern().escape_ascii().to_string().replace(',', "\\x2c").replace('=', "\\x3d");
            Some(Rule { pattern, holder: holder.node.clone(), whereabouts, figures: slot.figures() })
        });
        rules.collect()
    }

    /// The members that are not heard, for an error.
    pub fn absent_members(&self) -> String {
        const MOST_NAMES: usize = 5;
        let view = self.running.get().map(|running| running.links.view()).unwrap_or_default();
        let absent = view.peers.iter().filter(|peer| !peer.state.is_in_reach()).take(MOST_NAMES);
        let names: Vec<_> = absent.map(|peer| peer.node.as_str()).collect();
        if names.is_empty() { String::new() } else { format!(" (not in reach: {})", names.join(", ")) }
    }

    /// The error for a command that has waited for `exclusive-timeout`.
    #[cold]
    pub fn baton_is_late(&self, pattern: &[u8]) -> Error {
        let (members, name) = (self.store.members(), excerpt(pattern, 128));
        let tenure = members.baton(pattern).map(|baton| &baton.tenure);
        let whereabouts = match tenure.and_then(|tenure| Some((tenure.holder.as_ref()?, tenure.is_confirmed()))) {
            Some((holder, true)) if members.find(holder).is_some() => format!("is with node {}", holder.node),
            Some((holder, true)) => {
                format!("was with node {} when that stopped, and every member must agree on a new holder", holder.node)
            }
            Some((holder, false)) => format!("is claimed by node {}, and every member must agree", holder.node),
            None => "did not come".into(),
        };
        Error::coded(format!("TRYAGAIN the baton of '{name}' {whereabouts}{}", self.absent_members()))
    }
}
