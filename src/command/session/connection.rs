//! PING, ECHO, SELECT, HELLO, AUTH, QUIT and RESET.

use super::client;
use crate::command::call::access::Standing;
use crate::command::call::{Call, Flow, Replies};
use crate::command::{Args, Keyword};
use crate::error::{Error, Result, excerpt};
use crate::number::parse_i64;
use crate::resp::{Protocol, REDIS_VERSION};

pub fn ping(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let message = args.next();
    args.end().map_err(|_| args.wrong_arity())?;
    if call.state.is_subscriber() && !call.out.is_resp3() {
        call.out.array(2);
        call.out.bulk("pong");
        call.out.bulk(message.unwrap_or_default());
    } else if let Some(message) = message {
        call.out.bulk(message);
    } else {
        call.out.simple("PONG");
    }
    Ok(Flow::Done)
}

pub fn echo(call: &mut Call, args: &mut Args) -> Result<Flow> {
    call.out.bulk(args.bytes()?);
    Ok(Flow::Done)
}

pub fn select(call: &mut Call, args: &mut Args) -> Result<Flow> {
    call.state.db = args.database()?;
    call.out.ok();
    Ok(Flow::Done)
}

pub fn hello(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let protocol = match args.next().map(parse_i64) {
        None => call.out.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::coded("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::err("Protocol version is not an integer or out of range")),
    };
    let (mut credentials, mut name) = (None, None);
    while let Some(option) = args.next() {
        match &*Keyword::new(option) {
            b"auth" if args.len() >= 2 => credentials = Some((args.bytes()?, args.bytes()?)),
            b"setname" if !args.is_done() => name = Some(client::parse_name(args.bytes()?)?),
            _ => return Err(Error::err(format_args!("Syntax error in HELLO option '{}'", excerpt(option, 128)))),
        }
    }
    if let Some((user, password)) = credentials {
        call.state.authenticate(user, password)?;
    }
    if !call.state.is_admitted() {
        return Err(Error::coded(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        call.state.client.details.lock().name = name;
    }
    set_protocol(call, protocol);
    let out = &mut *call.out;
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].into_iter().for_each(|word| out.bulk(word));
    out.integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    out.bulk("id");
    out.integer(call.state.client.id as i64);
    ["mode", "standalone", "role", "master", "modules"].into_iter().for_each(|word| out.bulk(word));
    out.array(0);
    Ok(Flow::Done)
}

fn set_protocol(call: &mut Call, protocol: Protocol) {
    call.state.client.set_protocol(protocol);
    if !call.is_nested {
        call.state.client.collect_mail(call.out);
    }
    call.out.set_protocol(protocol);
}

pub fn auth(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let (first, second) = (args.bytes()?, args.next());
    args.end()?;
    if second.is_none() && call.state.config.requirepass.is_none() {
        return Err(Error::err(
            "AUTH <password> called without any password configured for the default user. Are you sure your \
             configuration is correct?",
        ));
    }
    let (user, password) = second.map_or((&b"default"[..], first), |password| (first, password));
    call.state.authenticate(user, password)?;
    call.out.ok();
    Ok(Flow::Done)
}

pub fn quit(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.out.ok();
    Ok(Flow::Close)
}

pub fn reset(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.state.leave(call.node);
    if call.state.config.requirepass.is_some() && call.state.is_admitted() {
        call.state.set_standing(Standing::NeedsPassword);
    }
    (call.state.db, call.state.queue, call.state.replies) = (0, None, Replies::On);
    call.state.switches = Default::default();
    call.state.client.details.lock().name.clear();
    set_protocol(call, Protocol::Resp2);
    call.out.simple("RESET");
    Ok(Flow::Done)
}
