//! CRDT.EXCLUSIVE: the rules that make keys exclusive.

use crate::command::Args;
use crate::command::call::{Call, Flow, Pending};
use crate::crdt::members::{MAX_PATTERN, Tenure};
use crate::error::{Error, Result, excerpt};
use crate::pattern;

/// Every write is matched against each.
const MAX_RULES: usize = 256;

fn quoted(pattern: &[u8]) -> String {
    format!("'{}'", excerpt(pattern, 128))
}

fn check_pattern(pattern: &[u8]) -> Result<()> {
    let fault = match pattern.len() {
        0 => Some("it is empty"),
        1..=MAX_PATTERN => pattern::fault(pattern),
        _ => Some("it is longer than 512 bytes"),
    };
    fault.map_or(Ok(()), |fault| Err(Error::err(format_args!("invalid pattern {}: {fault}", quoted(pattern)))))
}

/// The tenure of a rule that exists.
fn tenure_of(call: &Call, pattern: &[u8]) -> Result<Tenure> {
    let members = call.node.store.members();
    let tenure = members.baton(pattern).map(|baton| baton.tenure.clone()).filter(|tenure| tenure.holder.is_some());
    tenure
        .ok_or_else(|| Error::err(format_args!("no rule has the pattern {}; see CRDT.EXCLUSIVE LIST", quoted(pattern))))
}

pub fn add(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let (pattern, node) = (args.bytes()?.to_vec(), call.node.clone());
    check_pattern(&pattern)?;
    if tenure_of(call, &pattern).is_err() {
        let (members, txn) = (node.store.members(), call.txn()?);
        txn.check_version("exclusive keys")?;
        node.check_writable()?;
        if members.rules().count() >= MAX_RULES {
            return Err(Error::err(format_args!("a mesh has at most {MAX_RULES} exclusive patterns")));
        }
        let earlier = members.baton(&pattern).map(|baton| &baton.tenure);
        txn.tell_of_baton(&pattern, Tenure::claim(earlier, txn.now(), &node.store.writer().origin));
    }
    let timeout = call.state.config.exclusive_timeout;
    let agreed = async move {
        let mut news = node.batons.news();
        let is_confirmed =
            |(): &()| node.store.members().baton(&pattern).is_some_and(|baton| baton.tenure.is_confirmed());
        tokio::time::timeout(timeout, news.wait_for(is_confirmed)).await.map(drop).map_err(|_| {
            Error::coded(format!(
                "TRYAGAIN not every member has the rule yet{}; it stays, and its keys take no writes until they do",
                node.absent_members()
            ))
        })
    };
    Ok(Flow::Wait(Pending::work(agreed, |(), out| out.ok())))
}

pub fn remove(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let pattern = args.bytes()?;
    tenure_of(call, pattern)?;
    call.node.check_writable()?;
    call.txn()?.need_baton_of(pattern)?;
    if !call.is_set_back() {
        let ended = tenure_of(call, pattern)?.ended();
        call.txn()?.tell_of_baton(pattern, ended);
        call.out.ok();
    }
    Ok(Flow::Done)
}

pub fn take(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let (pattern, me) = (args.bytes()?, &call.node.store.writer().origin);
    let tenure = tenure_of(call, pattern)?;
    if !tenure.is_held_by(me) {
        call.node.check_writable()?;
        tracing::warn!("the baton of {} is taken by {}", quoted(pattern), call.state.client.address);
        let txn = call.txn()?;
        txn.tell_of_baton(pattern, Tenure::claim(Some(&tenure), txn.now(), me).passed_to(me, 0));
    }
    call.out.ok();
    Ok(Flow::Done)
}

pub fn list(call: &mut Call, _: &mut Args) -> Result<Flow> {
    let members = call.node.store.members();
    call.out.array(members.rules().count());
    for (pattern, _, holder) in members.rules() {
        call.out.array(2);
        call.out.bulk(pattern);
        call.out.bulk(holder.node.as_str());
    }
    Ok(Flow::Done)
}
