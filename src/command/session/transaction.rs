//! MULTI, EXEC and WATCH. A transaction locks the keys of all its commands first, and its writes are one op.

use std::sync::atomic::Ordering;

use crate::command::call::{Call, Flow, Queue, Watched};
use crate::command::{Args, Conflict, Spec, flag};
use crate::error::{Error, Result};
use crate::store::Access;

/// Once the reply to EXEC is past its limit, each further command may add only so much.
const SHORT_REPLY: usize = 128;

pub fn multi(call: &mut Call, _: &mut Args) -> Result<Flow> {
    if call.state.queue.is_some() {
        return Err(Error::err("MULTI calls can not be nested"));
    }
    call.state.queue = Some(std::mem::take(&mut call.state.spare_queue));
    call.out.ok();
    Ok(Flow::Done)
}

pub fn discard(call: &mut Call, args: &mut Args) -> Result<Flow> {
    call.state.queue.take().ok_or_else(|| Error::err("DISCARD without MULTI"))?;
    unwatch(call, args)
}

pub fn watch(call: &mut Call, args: &mut Args) -> Result<Flow> {
    if call.state.queue.is_some() {
        return Err(Error::err("WATCH inside MULTI is not allowed"));
    }
    let (db, client, watches) = (call.state.db, call.state.client.clone(), &call.node.events.watches);
    for key in args.filter(|key| watches.with(db, key, |clients| clients.contains_key(&client.id)) != Some(true)) {
        let txn = call.txn()?;
        txn.lock(db, [key], Access::Read);
        if txn.is_set_back() {
            break;
        }
        let existed = txn.kind(key).is_some();
        watches.add(db, key, client.id, client.clone());
        call.state.watched.push(Watched { db, key: key.into(), existed, merges: call.node.store.custody().merges() });
    }
    call.out.ok();
    Ok(Flow::Done)
}

pub fn unwatch(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.state.unwatch(call.node);
    call.out.ok();
    Ok(Flow::Done)
}

/// Whether repeating a short command can write without bound: COPY and RENAME write the whole value again.
fn can_write_much(spec: &Spec) -> bool {
    spec.has(flag::DENYOOM) || spec.conflict == Conflict::Move
}

pub fn exec(call: &mut Call, _: &mut Args) -> Result<Flow> {
    let queue = call.state.queue.take().ok_or_else(|| Error::err("EXEC without MULTI"))?;
    let result = run(call, &queue);
    if call.txn()?.stands() {
        call.state.unwatch(call.node);
        call.state.spare_queue = queue.emptied();
    } else {
        call.state.queue = Some(queue);
    }
    result
}

/// Locks the keys and takes their batons, and returns whether a watch is broken unless the attempt is set back.
fn lock(call: &mut Call, queue: &Queue) -> Option<bool> {
    let (txn, state) = (call.txn.as_deref_mut()?, &*call.state);
    let access = if queue.has(flag::WRITE | flag::RUNS_SCRIPT) { Access::Write } else { Access::Read };
    let watched = state.watched.iter().filter(|watched| watched.db == state.db).map(|watched| &watched.key[..]);
    txn.begin_joint(state.db, queue.commands().flat_map(|(spec, request)| spec.keys(request)).chain(watched), access);
    if txn.has_rules() {
        let written = queue.commands().flat_map(|(spec, request)| spec.written_keys(request));
        txn.need_batons(written.chain(state.watched.iter().map(|watched| &watched.key[..]))).ok()?;
    }
    let mut is_broken = false;
    // Locking a key also finishes any state merge in its shard, which may be what breaks the watch.
    for Watched { db, key, existed, merges } in &state.watched {
        if !txn.is_set_back() {
            txn.lock(*db, [&key[..]], access);
        }
        is_broken |= !txn.is_set_back() && *existed && txn.kind(key).is_none();
        is_broken |= *merges != call.node.store.custody().merges() && txn.is_ruled(key);
    }
    (!txn.is_set_back()).then(|| is_broken || state.client.is_dirty.load(Ordering::Relaxed))
}

fn run(call: &mut Call, queue: &Queue) -> Result<Flow> {
    if queue.is_doomed() {
        return Err(Error::coded("EXECABORT Transaction discarded because of previous errors."));
    }
    if queue.has(flag::WRITE) {
        let memory = queue.commands().try_for_each(|(spec, _)| call.state.check_memory(call.node, spec));
        memory
            .and_then(|()| call.node.make_room(queue.bytes()))
            .map_err(|error| Error::coded(format!("EXECABORT Transaction discarded because of: {error}")))?;
    }
    let Some(is_broken) = lock(call, queue) else { return Ok(Flow::Done) };
    if is_broken {
        call.txn()?.expect_retry();
        call.out.null_array();
        return Ok(Flow::Done);
    }
    call.out.array(queue.len());
    call.is_nested = true;
    let mut flow = Flow::Done;
    for (spec, request) in queue.commands() {
        if call.is_set_back() || (spec.is_irrevocable() && !call.make_final()) {
            break;
        }
        let (is_full, start) = (call.out.overflowed(), call.out.len());
        if is_full && spec.has(flag::READONLY) {
            call.out.error(&Error::ReplyTooLarge);
        } else if can_write_much(spec) && call.txn()?.written_bytes() > call.state.config.client_query_buffer_limit {
            call.out.error(&Error::coded("OOM the transaction's writes are larger than client-query-buffer-limit"));
        } else if let Flow::Close = call.run(spec, request) {
            flow = Flow::Close;
        } else if is_full && call.out.len() - start > SHORT_REPLY {
            call.out.truncate(start);
            call.out.error(&Error::err("the command ran, but its reply would be too large"));
        }
    }
    call.is_nested = false;
    Ok(flow)
}
