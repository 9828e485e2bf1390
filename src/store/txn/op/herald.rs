//! Telling the observer of changed keys, at once or when it is certain that they stay changed.

use crate::store::entry::Key;
use crate::store::event::{Event, Touch};
use crate::store::keyspace::{Keyspace, Presence};

struct Held {
    db: u8,
    key: Key,
    event: Event,
    presence: Presence,
}

#[derive(Default)]
pub struct Herald {
    is_holding: bool,
    held: Vec<Held>,
}

impl Herald {
    #[inline]
    pub fn announce(&mut self, keyspace: &Keyspace, db: u8, key: &[u8], event: Event, presence: Presence) {
        let (existed, exists) = (presence.existed || event.ends_elements(), presence.exists);
        match keyspace.observer().filter(|_| existed || exists) {
            Some(_) if self.is_holding => self.held.push(Held { db, key: key.into(), event, presence }),
            Some(observer) => observer.touched(Touch { db, key, event, existed, exists }),
            None => {}
        }
    }

    #[inline]
    pub fn hold(&mut self) {
        self.is_holding = true;
    }

    /// Announces what it has held, and holds no more.
    #[inline]
    pub fn release(&mut self, keyspace: &Keyspace) {
        self.is_holding = false;
        if !self.held.is_empty() {
            for Held { db, key, event, presence } in std::mem::take(&mut self.held) {
                self.announce(keyspace, db, &key, event, presence);
            }
        }
    }
}
