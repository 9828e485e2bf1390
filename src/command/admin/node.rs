//! The commands by which an operator runs one node: snapshots, stopping and looking on.

use crate::command::Args;
use crate::command::call::{Call, Flow, Pending};
use crate::error::{Error, Result};
use crate::node::StopOptions;
use crate::number::parse_i64;

pub fn time(call: &mut Call, _: &mut Args) -> Result<Flow> {
    let now = call.script_began.unwrap_or_else(|| std::time::Duration::from_micros(call.node.now_micros()));
    call.out.array(2);
    call.out.bulk(now.as_secs().to_string());
    call.out.bulk(now.subsec_micros().to_string());
    Ok(Flow::Done)
}

pub fn role(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.out.array(3);
    call.out.bulk("master");
    call.out.integer(0);
    call.out.array(0);
    Ok(Flow::Done)
}

pub fn shutdown(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let (mut options, count) = (StopOptions::default(), args.len());
    while let Some(word) = args.keyword() {
        match &*word {
            b"save" if options.save != Some(false) => options.save = Some(true),
            b"nosave" if options.save != Some(true) => options.save = Some(false),
            b"now" => options.now = true,
            b"force" => options.force = true,
            b"abort" if count == 1 => return Err(Error::err("No shutdown in progress.")),
            _ => return Err(Error::Syntax),
        }
    }
    tracing::info!("stopping on SHUTDOWN from {}", call.state.client.address);
    // A task of its own goes on even if this client hangs up. Success has no reply: the process ends.
    let stop = tokio::spawn(call.node.clone().stop(options));
    let outcome = async {
        stop.await.map_err(Error::err)??;
        std::future::pending().await
    };
    Ok(Flow::Wait(Pending::work(outcome, |(), _| {})))
}

pub fn save(call: &mut Call, _: &mut Args) -> Result<Flow> {
    let node = call.node.clone();
    Ok(Flow::Wait(Pending::blocking(move || node.save(), |(), out| out.ok())))
}

pub fn background_save(call: &mut Call, args: &mut Args) -> Result<Flow> {
    args.flag("schedule");
    args.end()?;
    if !call.node.start_save() {
        return Err(Error::err("Background save already in progress"));
    }
    call.out.simple("Background saving started");
    Ok(Flow::Done)
}

/// A snapshot is what lets the log be cut, so that is the rewrite.
pub fn rewrite_log(call: &mut Call, _: &mut Args) -> Result<Flow> {
    if !call.node.start_save() {
        return Err(Error::err("Background append only file rewriting already in progress"));
    }
    call.out.simple("Background append only file rewriting started");
    Ok(Flow::Done)
}

pub fn last_save(call: &mut Call, _: &mut Args) -> Result<Flow> {
    let saved_ms = call.node.running().map_or(0, |running| running.storage.status().last_save_ms);
    call.out.integer((saved_ms / 1000) as i64);
    Ok(Flow::Done)
}

pub fn monitor(call: &mut Call, _: &mut Args) -> Result<Flow> {
    if call.is_nested {
        return Err(Error::err("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !std::mem::replace(&mut call.state.is_monitor, true) {
        call.node.clients.add_monitor(&call.state.client);
        call.out.ok();
    }
    Ok(Flow::Done)
}

pub fn slowlog_get(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let count = args.next().map_or(Some(10), parse_i64).filter(|&count| count >= -1);
    let count = count.ok_or_else(|| Error::err("count should be greater than or equal to -1"))?;
    args.end()?;
    call.node.slowlog.write(usize::try_from(count).unwrap_or(usize::MAX), call.out);
    Ok(Flow::Done)
}

pub fn slowlog_len(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.out.count(call.node.slowlog.count());
    Ok(Flow::Done)
}

pub fn slowlog_reset(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.node.slowlog.reset();
    call.out.ok();
    Ok(Flow::Done)
}
