//! SCAN's promise: a key that is there for the whole scan is returned, however the table grows or shrinks meanwhile.

use std::collections::BTreeSet;

use zmesh::store::{Access, Event, Store};
use zmesh::types::string::{self, Expiry};

use super::rig::{NOW, Rig};
use crate::seeds::{self, pick};
use crate::workload::text;

fn put(store: &Store, key: &str, exists: bool) {
    let mut txn = store.shared(NOW);
    txn.lock(0, [key.as_bytes()], Access::Write);
    if exists {
        string::set(&mut txn, key.as_bytes(), b"", Expiry::Never, Event::Set);
    } else {
        assert!(txn.delete(key.as_bytes(), Event::Del));
    }
}

#[test]
fn a_scan_returns_every_key_that_stays_while_the_table_grows_and_shrinks() {
    seeds::for_each(60, |rng| {
        let rig = Rig::new(rng, 1);
        let store = rig.store(0);
        let staying: BTreeSet<String> = (0..pick(rng, &[0, 1, 20, 300])).map(|n| format!("stays {n}")).collect();
        staying.iter().for_each(|key| put(store, key, true));
        let (mut cursor, mut passing, mut returned) = (0, 0, BTreeSet::new());
        let has_ended = (0..1000).any(|_| {
            if rng.u8(..4) == 0 {
                let next = pick(rng, &[0, 5, 100, 600]);
                (passing.min(next)..passing.max(next)).for_each(|n| put(store, &format!("passes {n}"), next > passing));
                passing = next;
            }
            cursor = store.shared(NOW).walk().scan(cursor, pick(rng, &[1, 10, 100]), |key, _| {
                let number = text(key).strip_prefix("passes ").map(|n| n.parse::<usize>().unwrap());
                assert!(number.is_none_or(|number| number < passing), "a deleted key was returned");
                returned.insert(text(key));
            });
            cursor == 0
        });
        assert!(has_ended, "the scan does not end");
        assert_eq!(staying.difference(&returned).next(), None, "a key was missed");
    });
}
