//! Whether a request may run. The order of the checks decides which error one with two faults gets.

use crate::command::call::State;
use crate::command::{Spec, flag};
use crate::error::{Error, Result};
use crate::node::Node;
use crate::resp::{Reply, Request};

/// Fails if the command may not run, or be queued, now.
#[inline]
pub fn admit(state: &State, node: &Node, spec: &Spec, request: Request, out: &Reply) -> Result<()> {
    spec.check_arity(request)?;
    state.standing.check(spec)?;
    if node.is_forgotten() && spec.has(flag::WRITE | flag::READONLY | flag::NEEDS_MESH) {
        return Err(node.forgotten());
    }
    if spec.has(flag::WRITE) {
        state.check_memory(node, spec)?;
        node.make_room(request.bytes())?;
    } else if !spec.has(flag::LOADING) {
        node.running()?;
    }
    if node.scripts.is_busy(state.config.busy_reply_threshold) && (!spec.has(flag::ALLOW_BUSY) || spec.gate().is_some())
    {
        let advice = "You can only call SCRIPT KILL or SHUTDOWN NOSAVE.";
        return Err(Error::coded(format!("BUSY Redis is busy running a script. {advice}")));
    }
    if state.queue.is_some() && spec.has(flag::NO_MULTI) {
        return Err(Error::err("Command not allowed inside a transaction"));
    }
    if state.is_subscriber() && !out.is_resp3() && !spec.has(flag::FOR_SUBSCRIBERS) {
        let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
        return Err(Error::err(format_args!("Can't execute '{}': {allowed}", spec.name)));
    }
    if state.is_monitor && spec.has(flag::WRITE | flag::READONLY) {
        return Err(Error::err("Replica can't interact with the keyspace"));
    }
    Ok(())
}
