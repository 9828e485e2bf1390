//! CONFIG and its subcommands.

use crate::command::Args;
use crate::command::call::{Call, Flow};
use crate::config::{Directive, SetError};
use crate::error::{Error, Result, excerpt};
use crate::net::descriptors;
use crate::pattern;

pub fn get(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let (patterns, mut settings) = (args.collect::<Vec<_>>(), call.node.config().get_all());
    settings.retain(|(name, _)| patterns.iter().any(|wanted| pattern::matches(wanted, name.as_bytes(), true)));
    call.out.map(settings.len());
    for (name, value) in settings {
        call.out.bulk(name);
        call.out.bulk(value);
    }
    Ok(Flow::Done)
}

pub fn set(call: &mut Call, args: &mut Args) -> Result<Flow> {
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
        if seen.contains(&"maxmemory") || seen.contains(&"maxmemory-policy") {
            call.node.review_limit(config, &call.state.client);
        }
        if seen.contains(&"requirepass") || seen.contains(&"peer-secret") {
            config.doubts_of_secrets().iter().for_each(|doubt| tracing::warn!("{doubt}"));
        }
        Ok(())
    })?;
    call.state.config = call.node.config();
    call.out.ok();
    Ok(Flow::Done)
}

pub fn reset_statistics(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.node.stats.reset();
    call.node.store.reset_counts();
    call.out.ok();
    Ok(Flow::Done)
}
