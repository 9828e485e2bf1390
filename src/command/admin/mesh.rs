//! The commands about the mesh: its members, its links, and where a write has got to.

use std::time::Duration;

use crate::command::Args;
use crate::command::call::{Blocked, Call, Flow, Pending};
use crate::config::Address;
use crate::crdt::{NodeName, Origin, Time};
use crate::error::{Error, Result};
use crate::number::parse_i64;
use crate::replication::DialState;
use crate::store::Store;

pub fn pause(call: &mut Call, _: &mut Args) -> Result<Flow> {
    set_paused(call, true)
}

pub fn resume(call: &mut Call, _: &mut Args) -> Result<Flow> {
    set_paused(call, false)
}

fn set_paused(call: &mut Call, paused: bool) -> Result<Flow> {
    let links = &call.node.running()?.links;
    if links.is_paused() != paused {
        tracing::warn!("links are {} by {}", if paused { "paused" } else { "resumed" }, call.state.client.address);
    }
    let done = links.set_paused(paused);
    Ok(Flow::Wait(Pending::work(async { Ok(done.await) }, |_, out| out.ok())))
}

pub fn digest(call: &mut Call, _: &mut Args) -> Result<Flow> {
    let node = call.node.clone();
    Ok(Flow::Wait(Pending::blocking(
        move || Ok(crate::tally::transit(|| node.store.digest().0)),
        |digest, out| out.bulk(format!("{digest:032x}")),
    )))
}

/// Milliseconds, where 0 is for ever.
fn timeout(args: &mut Args) -> Result<Option<Duration>> {
    let millis = parse_i64(args.bytes()?).ok_or_else(|| Error::err("timeout is not an integer or out of range"))?;
    let millis = u64::try_from(millis).map_err(|_| Error::err("timeout is negative"))?;
    Ok((millis > 0).then(|| Duration::from_millis(millis)))
}

fn wait_for(count: impl Future<Output = Result<usize>> + Send + 'static) -> Flow {
    Flow::Wait(Pending { ends_with_client: true, ..Pending::work(count, |count, out| out.count(count)) })
}

pub fn wait(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let (wanted, timeout) = (usize::try_from(args.integer()?).unwrap_or(0), timeout(args)?);
    let (links, time) = (call.node.running()?.links.clone(), call.state.last_write);
    if call.is_nested || links.holders(time) >= wanted {
        call.out.count(links.holders(time));
        return Ok(Flow::Done);
    }
    let blocked = Blocked::new(&call.state.client);
    Ok(wait_for(
        async move { blocked.until(timeout, links.replicated(time, wanted)).await.map(|_| links.holders(time)) },
    ))
}

/// A token lists this node's last write, and the newest of each origin that has written since. Those come after all the
/// rest, so tokens grow neither with restarts nor with members that have gone.
pub fn token(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.node.running()?;
    let store = &call.node.store;
    let entries = store.latest_writes().into_iter().map(|stamp| {
        let Origin { node, incarnation } = store.origins().get(stamp.origin);
        format!("{node}:{incarnation:x}:{:x}", stamp.time.0)
    });
    call.out.bulk(entries.collect::<Vec<_>>().join(","));
    Ok(Flow::Done)
}

fn parse_token(token: &[u8]) -> Option<Vec<(Origin, Time)>> {
    let parse = |entry: &str| {
        let (node, (incarnation, time)) =
            entry.split_once(':').and_then(|(node, rest)| Some((node, rest.split_once(':')?)))?;
        let origin = Origin { node: NodeName::new(node)?, incarnation: u64::from_str_radix(incarnation, 16).ok()? };
        Some((origin, Time(u64::from_str_radix(time, 16).ok()?)))
    };
    str::from_utf8(token).ok()?.split(',').map(parse).collect()
}

fn has_seen(store: &Store, writes: &[(Origin, Time)]) -> bool {
    writes.iter().all(|(origin, time)| store.origins().find(origin).is_some_and(|id| store.time_of(id) >= *time))
}

pub fn wait_for_token(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let writes = parse_token(args.bytes()?).ok_or_else(|| Error::err("invalid token; use one that CRDT.CLOCK gave"))?;
    let (timeout, store, links) = (timeout(args)?, call.node.store.clone(), call.node.running()?.links.clone());
    let is_seen = has_seen(&store, &writes);
    if call.is_nested || is_seen {
        call.out.integer(is_seen.into());
        return Ok(Flow::Done);
    }
    let blocked = Blocked::new(&call.state.client);
    Ok(wait_for(async move {
        Ok(blocked.until(timeout, links.applied(|| has_seen(&store, &writes))).await?.is_some().into())
    }))
}

fn address(args: &mut Args) -> Result<Address> {
    String::from_utf8_lossy(args.bytes()?).parse().map_err(Error::err)
}

pub fn add_peer(call: &mut Call, args: &mut Args) -> Result<Flow> {
    call.node.add_peer(address(args)?)?;
    call.out.ok();
    Ok(Flow::Done)
}

pub fn remove_peer(call: &mut Call, args: &mut Args) -> Result<Flow> {
    call.node.remove_peer(address(args)?)?;
    call.out.ok();
    Ok(Flow::Done)
}

/// One line for each address that is dialled, and one for each other member.
pub fn list_peers(call: &mut Call, _: &mut Args) -> Result<Flow> {
    let links = &call.node.running()?.links;
    let (mut members, mut lines) = (links.view().peers.clone(), Vec::new());
    for (address, state) in links.dials() {
        lines.push(match state {
            DialState::Linked(node) => {
                let state = members
                    .iter()
                    .find(|peer| peer.node == node && peer.state.is_linked())
                    .map_or("connected", |peer| peer.state.name());
                members.retain(|peer| peer.node != node || !peer.state.is_linked());
                format!("address={address} node={node} state={state}")
            }
            DialState::Myself => format!("address={address} node={} state=self", call.node.identity.node_id),
            _ if links.is_paused() => format!("address={address} node=? state=paused"),
            DialState::Dialling => format!("address={address} node=? state=dialling"),
            DialState::Failing(reason) => format!("address={address} node=? state=failing reason={reason}"),
        });
    }
    lines.extend(members.iter().map(|peer| format!("address=? node={} state={}", peer.node, peer.state.name())));
    call.out.array(lines.len());
    lines.iter().for_each(|line| call.out.bulk(line));
    Ok(Flow::Done)
}

pub fn forget_peer(call: &mut Call, args: &mut Args) -> Result<Flow> {
    call.node.check_writable()?;
    let id = call.node.member_to_forget(args.bytes()?)?;
    call.txn()?.forget(id);
    call.out.ok();
    Ok(Flow::Done)
}
