//! What follows from a change to a key, wherever it was made: broken watches, woken clients, stale caches and notifications.

pub mod tracking;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::blocking::Blocking;
use super::clients::Client;
use super::pubsub::PubSub;
use super::watches::Watches;
use crate::config::Notifications;
use crate::replication::Publication;
use crate::store::{Event, Observer, Touch};

#[derive(Default)]
pub struct Events {
    pub pubsub: PubSub,
    pub watches: Watches<Arc<Client>>,
    pub blocking: Blocking,
    pub tracking: tracking::Tracking,
    notifications: AtomicU32,
}

impl Events {
    pub fn set_notifications(&self, notifications: Notifications) {
        self.notifications.store(notifications.0, Ordering::Relaxed);
    }

    pub fn notify_miss(&self, db: u8, key: &[u8]) {
        if self.notifications.load(Ordering::Relaxed) != 0 {
            self.notify(db, key, ("keymiss", b'm'));
        }
    }

    /// Each node notifies its own subscribers, of its peers' writes too, so notifications do not cross links.
    fn notify(&self, db: u8, key: &[u8], (name, class): (&str, u8)) {
        let wanted = Notifications(self.notifications.load(Ordering::Relaxed));
        let publish = |prefix: &str, subject: &[u8], payload: &[u8]| {
            let channel = [format!("__{prefix}@{db}__:").as_bytes(), subject].concat();
            self.pubsub.publish(&Publication { is_sharded: false, channel: channel.into(), payload: payload.into() });
        };
        if wanted.has(class) && wanted.has(b'K') {
            publish("keyspace", key, name.as_bytes());
        }
        if wanted.has(class) && wanted.has(b'E') {
            publish("keyevent", name.as_bytes(), key);
        }
    }
}

impl Observer for Events {
    #[inline]
    fn is_listening(&self) -> bool {
        self.notifications.load(Ordering::Relaxed) != 0
            || self.watches.key_count() + self.blocking.waiters.key_count() + self.tracking.client_count() > 0
    }

    /// Any client's thread may come to do a merge, whose writes are not that client's.
    fn merged(&self, touch: Touch) {
        let _nobody = tracking::Writer::new(None);
        self.touched(touch);
    }

    fn lapsed(&self, _: u8, key: &[u8]) {
        self.tracking.invalidate(key, false);
    }

    fn flushing(&self) {
        self.tracking.invalidate_all();
    }

    fn touched(&self, Touch { db, key, event, existed, exists }: Touch) {
        if event == Event::Delivery {
            return;
        }
        // EXEC sees for itself that a watched key has expired, whenever it is erased.
        if event != Event::Expired {
            self.watches.with(db, key, |clients| {
                clients.values().for_each(|client| client.is_dirty.store(true, Ordering::Relaxed))
            });
        }
        if event != Event::Flushed {
            self.tracking.invalidate(key, true);
        }
        self.blocking.signal(db, key);
        let Some(described) = event.describe() else { return };
        if !existed {
            self.notify(db, key, ("new", b'n'));
        }
        self.notify(db, key, described);
        let is_emptied = !exists
            && !matches!(event, Event::Del | Event::Expired | Event::Evicted | Event::RenameFrom | Event::MoveFrom);
        if is_emptied {
            self.notify(db, key, ("del", b'g'));
        }
    }
}
