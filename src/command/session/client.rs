//! CLIENT and its subcommands.

use std::sync::atomic::Ordering;

use crate::command::call::{Buffered, Call, Flow, Replies};
use crate::command::wait::parse_millis;
use crate::command::{Args, Keyword};
use crate::error::{Error, Result, excerpt};
use crate::node::clients::{Client, Details, Switches, Unblock};
use crate::number::parse_i64;
use crate::resp::Protocol;
use crate::time;

/// Text that cannot break the lines and fields of CLIENT LIST.
fn plain(text: &[u8]) -> Option<String> {
    text.iter().all(u8::is_ascii_graphic).then(|| String::from_utf8_lossy(text).into())
}

pub fn parse_name(name: &[u8]) -> Result<String> {
    plain(name).ok_or_else(|| Error::err("Client names cannot contain spaces, newlines or special characters."))
}

pub fn id(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.out.integer(call.state.client.id as i64);
    Ok(Flow::Done)
}

pub fn set_name(call: &mut Call, args: &mut Args) -> Result<Flow> {
    call.state.client.details.lock().name = parse_name(args.bytes()?)?;
    call.out.ok();
    Ok(Flow::Done)
}

pub fn get_name(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.out.bulk_or_null(Some(&call.state.client.details.lock().name).filter(|name| !name.is_empty()));
    Ok(Flow::Done)
}

pub fn set_info(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let (attribute, value, mut details) = (args.bytes()?, args.bytes()?, call.state.client.details.lock());
    let field = match &*Keyword::new(attribute) {
        b"lib-name" => &mut details.library,
        b"lib-ver" => &mut details.library_version,
        _ => return Err(Error::err(format_args!("Unrecognized option '{}'", excerpt(attribute, 128)))),
    };
    let complaint = "cannot contain spaces, newlines or special characters.";
    *field = plain(value).ok_or_else(|| Error::err(format_args!("{} {complaint}", excerpt(attribute, 128))))?;
    call.out.ok();
    Ok(Flow::Done)
}

fn describe(client: &Client) -> String {
    let (Client { id, address, local_address, fd, .. }, details) = (client, client.details.lock().clone());
    let flags = [
        (details.is_monitor, 'O'),
        (details.is_subscriber(), 'P'),
        (details.queued.is_some(), 'x'),
        (client.is_blocked(), 'b'),
        (details.redirect.is_some(), 't'),
        (client.is_dirty.load(Ordering::Relaxed), 'd'),
        (details.switches.no_evict, 'e'),
        (details.switches.no_touch, 'T'),
    ];
    let flags: String = flags.into_iter().filter_map(|(is_set, letter)| is_set.then_some(letter)).collect();
    let flags = if flags.is_empty() { "N" } else { &flags };
    let Details { name, library, library_version, db, subscriptions: [sub, psub, ssub], input_bytes, .. } = details;
    let [age, idle] =
        [client.connected_ms, details.active_ms].map(|then| time::steady_ms().saturating_sub(then) / 1000);
    let (multi, output) = (details.queued.map_or(-1, |count| count as i64), details.output_bytes + client.mail_bytes());
    let redirect = details.redirect.map_or(-1, |id| id as i64);
    let (command, resp) =
        (details.last_command.unwrap_or("NULL"), if client.protocol() == Protocol::Resp3 { 3 } else { 2 });
    // The fields of Redis's buffers, which zmesh does not have, stay for the programs that parse this.
    format!(
        "id={id} addr={address} laddr={local_address} fd={fd} name={name} age={age} idle={idle} flags={flags} db={db} \
         sub={sub} psub={psub} ssub={ssub} multi={multi} qbuf={input_bytes} qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 \
         rbp=0 obl=0 oll=0 omem={output} tot-mem={} events=r cmd={command} user=default redir={redirect} resp={resp} \
         lib-name={library} lib-ver={library_version}\n",
        input_bytes + output,
    )
}

/// Brings the caller's own line up to date, which otherwise happens at the end of a batch.
fn share_own_details(call: &Call) {
    call.state
        .share(std::time::Instant::now(), Some(Buffered { input: call.state.input_bytes, output: call.out.len() }));
}

pub fn info(call: &mut Call, _: &mut Args) -> Result<Flow> {
    share_own_details(call);
    call.out.verbatim(b"txt", describe(&call.state.client));
    Ok(Flow::Done)
}

/// Whether a client is of the type with this name. Links are no clients, so none is a master or a replica.
fn type_test(name: &[u8]) -> Result<fn(&Client) -> bool> {
    match &*Keyword::new(name) {
        b"normal" => Ok(|client| !client.details.lock().is_subscriber()),
        b"pubsub" => Ok(|client| client.details.lock().is_subscriber()),
        b"master" | b"replica" | b"slave" => Ok(|_| false),
        _ => Err(Error::err(format_args!("Unknown client type '{}'", excerpt(name, 128)))),
    }
}

pub fn list(call: &mut Call, args: &mut Args) -> Result<Flow> {
    share_own_details(call);
    let mut clients = call.node.clients.list();
    match args.keyword().as_deref() {
        None => {}
        Some(b"type") if args.len() == 1 => {
            let is_wanted = type_test(args.bytes()?)?;
            clients.retain(|client| is_wanted(client));
        }
        Some(b"id") if !args.is_done() => {
            let ids: Option<Vec<_>> = args.map(parse_i64).collect();
            let ids = ids.ok_or_else(|| Error::err("Invalid client ID"))?;
            clients.retain(|client| ids.contains(&(client.id as i64)));
        }
        Some(_) => return Err(Error::Syntax),
    }
    call.out.verbatim(b"txt", clients.iter().map(|client| describe(client)).collect::<String>());
    Ok(Flow::Done)
}

pub fn kill(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let mut clients = call.node.clients.list();
    let is_old_form = args.len() == 1;
    let mut spares_caller = !is_old_form;
    while !args.is_done() {
        let filter = if is_old_form { Keyword::new(b"addr") } else { Keyword::new(args.bytes()?) };
        let value = args.next().ok_or(Error::Syntax)?;
        match &*filter {
            b"id" => {
                let id = parse_i64(value)
                    .filter(|&id| id > 0)
                    .ok_or_else(|| Error::err("client-id should be greater than 0"))?;
                clients.retain(|client| client.id as i64 == id);
            }
            b"type" => {
                let is_wanted = type_test(value)?;
                clients.retain(|client| is_wanted(client));
            }
            b"addr" => clients.retain(|client| client.address.to_string().as_bytes() == value),
            b"laddr" => clients.retain(|client| client.local_address.to_string().as_bytes() == value),
            b"user" if value == b"default" => {}
            b"user" => return Err(Error::err(format_args!("No such user '{}'", excerpt(value, 128)))),
            b"skipme" if value.eq_ignore_ascii_case(b"yes") => spares_caller = true,
            b"skipme" if value.eq_ignore_ascii_case(b"no") => spares_caller = false,
            _ => return Err(Error::Syntax),
        }
    }
    let caller = call.state.client.id;
    clients.retain(|client| client.id != caller || !spares_caller);
    match clients.len() {
        0 if is_old_form => return Err(Error::err("No such client")),
        _ if is_old_form => call.out.ok(),
        count => call.out.count(count),
    }
    clients.iter().filter(|client| client.id != caller).for_each(|client| client.kill());
    Ok(if clients.iter().any(|client| client.id == caller) { Flow::Close } else { Flow::Done })
}

pub fn unblock(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let id = args.integer()?;
    let how = match args.keyword().as_deref() {
        None | Some(b"timeout") => Unblock::Timeout,
        Some(b"error") => Unblock::Error,
        Some(_) => return Err(Error::err("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    args.end()?;
    let blocker = call.node.clients.get(id as u64).and_then(|client| client.blocker.lock().take());
    call.out.integer(blocker.is_some_and(|blocker| blocker.send(how).is_ok()).into());
    Ok(Flow::Done)
}

pub fn reply(call: &mut Call, args: &mut Args) -> Result<Flow> {
    call.state.replies = match args.keyword().as_deref() {
        Some(b"on") => Replies::On,
        Some(b"skip") if call.state.replies != Replies::Off => Replies::Skip(2),
        Some(b"off" | b"skip") => Replies::Off,
        _ => return Err(Error::Syntax),
    };
    call.out.ok();
    Ok(Flow::Done)
}

pub fn pause(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let timeout = args.bytes()?;
    let is_of_all = match (args.keyword().as_deref(), args.len()) {
        (None | Some(b"all"), 0) => true,
        (Some(b"write"), 0) => false,
        (_, 0) => return Err(Error::err("CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(args.bad_subcommand()),
    };
    call.node.clients.pause.begin(parse_millis(timeout, call.node.now().millis())?, is_of_all);
    call.out.ok();
    Ok(Flow::Done)
}

pub fn unpause(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.node.clients.pause.end();
    call.out.ok();
    Ok(Flow::Done)
}

/// Sets one of the connection's switches.
fn switch(call: &mut Call, args: &mut Args, which: fn(&mut Switches) -> &mut bool) -> Result<Flow> {
    *which(&mut call.state.switches) = match args.keyword().as_deref() {
        Some(b"on") => true,
        Some(b"off") => false,
        _ => return Err(Error::Syntax),
    };
    call.out.ok();
    Ok(Flow::Done)
}

pub fn no_evict(call: &mut Call, args: &mut Args) -> Result<Flow> {
    switch(call, args, |switches| &mut switches.no_evict)
}

pub fn no_touch(call: &mut Call, args: &mut Args) -> Result<Flow> {
    switch(call, args, |switches| &mut switches.no_touch)
}
