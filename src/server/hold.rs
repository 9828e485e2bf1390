//! Which requests wait while a node that has just started is behind its peers.

use crate::command::call::State;
use crate::command::{Spec, flag};
use crate::replication::Stage;
use crate::resp::Request;
use crate::store::{Access, Store, Txn};

/// Whether it can write to keys other than those that it names, in the selected database.
fn strays(spec: &Spec) -> bool {
    spec.has(flag::SELECTS) || (spec.may_write() && spec.has(flag::EXCLUSIVE | flag::RUNS_SCRIPT | flag::STRAYS))
}

/// Whether the request must wait. A write to a key that looks expired would erase it, though the peers may have extended it.
#[cold]
pub fn must_wait(
    stage: Stage,
    store: &Store,
    txn: &mut Txn,
    state: &State,
    spec: &'static Spec,
    request: Request,
) -> bool {
    let commands: Vec<_> = match &state.queue {
        Some(queue) if spec.has(flag::RUNS_QUEUE) => queue.commands().collect(),
        _ => vec![(spec, request)],
    };
    let mut writes = commands.iter().filter(|(spec, _)| spec.may_write()).peekable();
    if writes.peek().is_none() {
        return false;
    }
    if stage == Stage::Greeting {
        return true;
    }
    if commands.iter().any(|(spec, _)| strays(spec)) {
        return store.has_expired_keys(txn.now_ms());
    }
    writes.any(|(spec, request)| {
        txn.lock(state.db, spec.keys(*request), Access::Read);
        spec.keys(*request).any(|key| txn.looks_expired(key))
    })
}
