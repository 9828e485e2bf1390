//! The commands by which an operator runs one node: settings, snapshots, stopping and looking on.

use crate::command::{Args, excerpt};
use crate::config::{Directive, SetError};
use crate::error::{Error, Result};
use crate::net::descriptors;
use crate::node::StopOptions;
use crate::number::parse_i64;
use crate::pattern;
use crate::server::call::{Call, Flow, Pending};

pub fn time(call: &mut Call) {
    let now = call.script_began.unwrap_or_else(|| std::time::Duration::from_micros(call.node.now_micros()));
    call.out.array(2);
    call.out.bulk(now.as_secs().to_string());
    call.out.bulk(now.subsec_micros().to_string());
}

pub fn role(call: &mut Call) {
    call.out.array(3);
    call.out.bulk("master");
    call.out.integer(0);
    call.out.array(0);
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

pub fn save(call: &mut Call) -> Result<Flow> {
    let node = call.node.clone();
    Ok(Flow::Wait(Pending::blocking(move || node.save(), |(), out| out.ok())))
}

pub fn background_save(call: &mut Call, args: &mut Args) -> Result<()> {
    args.flag("schedule");
    args.end()?;
    if !call.node.start_save() {
        return Err(Error::err("Background save already in progress"));
    }
    call.out.simple("Background saving started");
    Ok(())
}

/// A snapshot is what lets the log be cut, so that is the rewrite.
pub fn rewrite_log(call: &mut Call) -> Result<()> {
    if !call.node.start_save() {
        return Err(Error::err("Background append only file rewriting already in progress"));
    }
    call.out.simple("Background append only file rewriting started");
    Ok(())
}

pub fn last_save(call: &mut Call) {
    let saved_ms = call.node.running().map_or(0, |running| running.storage.status().last_save_ms);
    call.out.integer((saved_ms / 1000) as i64);
}

pub fn monitor(call: &mut Call) -> Result<()> {
    if call.is_nested {
        return Err(Error::err("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !std::mem::replace(&mut call.state.is_monitor, true) {
        call.node.clients.set_monitoring(&call.state.client, true);
        call.out.ok();
    }
    Ok(())
}

pub fn config_get(call: &mut Call, args: &mut Args) {
    let (patterns, mut settings) = (args.collect::<Vec<_>>(), call.node.config().get_all());
    settings.retain(|(name, _)| patterns.iter().any(|wanted| pattern::matches(wanted, name.as_bytes(), true)));
    call.out.map(settings.len());
    for (name, value) in settings {
        call.out.bulk(name);
        call.out.bulk(value);
    }
}

pub fn config_set(call: &mut Call, args: &mut Args) -> Result<()> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::Syntax);
    }
    let failure = |name: &str, why: &str| {
        Error::err(format_args!("CONFIG SET failed (possibly related to argument '{name}') - {why}"))
    };
    call.node.update_config(|config| {
        let mut seen = Vec::new();
        for (name, value) in args.pairs() {
            let name = excerpt(name, 128);
            config.set_at_runtime(&name, value).map_err(|error| match error {
                SetError::Unknown => {
                    Error::err(format_args!("Unknown option or number of arguments for CONFIG SET - '{name}'"))
                }
                SetError::Immutable => failure(&name, "can't set immutable config"),
                SetError::Invalid(why) => failure(&name, &why),
            })?;
            let directive = Directive::find(&name).map(|directive| directive.name);
            if seen.contains(&directive) {
                return Err(failure(&name, "duplicate parameter"));
            }
            seen.push(directive);
        }
        let seen: Vec<&str> = seen.into_iter().flatten().collect();
        if seen.contains(&"maxclients")
            && let most = descriptors::make_room(config.maxclients)
            && most < config.maxclients
        {
            let why = "The operating system is not able to handle the specified number of clients";
            return Err(failure("maxclients", &format!("{why}, try with {most}")));
        }
        if let Some(name) = seen.iter().find(|name| name.starts_with("tls-")) {
            call.node.reload_tls(config).map_err(|why| failure(name, &why))?;
        }
        if seen.contains(&"requirepass") || seen.contains(&"peer-secret") {
            config.doubts_of_secrets().iter().for_each(|doubt| tracing::warn!("{doubt}"));
        }
        Ok(())
    })?;
    call.state.config = call.node.config();
    call.out.ok();
    Ok(())
}

pub fn reset_statistics(call: &mut Call) {
    call.node.stats.reset();
    call.node.store.reset_expired_keys();
    call.out.ok();
}

pub fn slowlog_get(call: &mut Call, args: &mut Args) -> Result<()> {
    let count = args.next().map_or(Some(10), parse_i64).filter(|&count| count >= -1);
    let count = count.ok_or_else(|| Error::err("count should be greater than or equal to -1"))?;
    args.end()?;
    call.node.slowlog.write(usize::try_from(count).unwrap_or(usize::MAX), call.out);
    Ok(())
}

pub fn slowlog_reset(call: &mut Call) {
    call.node.slowlog.reset();
    call.out.ok();
}

pub fn function_flush(call: &mut Call, args: &mut Args) -> Result<()> {
    let _ = args.flag("sync") || args.flag("async");
    args.end().map_err(|_| Error::err("FUNCTION FLUSH only supports SYNC|ASYNC option"))?;
    call.out.ok();
    Ok(())
}
