//! CLIENT TRACKING, and the subcommands that go with it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::command::Args;
use crate::command::call::caching::{Caching, Mode};
use crate::command::call::{Call, Flow};
use crate::error::{Error, Result, excerpt};
use crate::node::clients::Client;
use crate::node::events::tracking::Tracker;

/// Every write is compared with every prefix.
const MAX_PREFIXES: usize = 1024;
const MAX_PREFIX_BYTES: usize = 64 << 10;

#[derive(Default)]
struct Options<'a> {
    redirect: Option<Arc<Client>>,
    prefixes: Vec<&'a [u8]>,
    broadcasts: bool,
    opts_in: bool,
    opts_out: bool,
    skips_own_writes: bool,
}

impl<'a> Options<'a> {
    fn parse(call: &Call, args: &mut Args<'a>) -> Result<Self> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match &*option {
                b"redirect" if !args.is_done() && options.redirect.is_some() => {
                    return Err(Error::err("A client can only redirect to a single other client"));
                }
                b"redirect" => {
                    let missing = || Error::err("The client ID you want redirect to does not exist");
                    options.redirect = Some(call.node.clients.get(args.integer()? as u64).ok_or_else(missing)?);
                }
                b"prefix" => options.prefixes.push(args.bytes()?),
                b"bcast" => options.broadcasts = true,
                b"optin" => options.opts_in = true,
                b"optout" => options.opts_out = true,
                b"noloop" => options.skips_own_writes = true,
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    /// The mode that they ask for, if a client in the `present` one may have it.
    fn mode(&self, present: Option<Mode>) -> Result<Mode> {
        let switch = |modes: &str| {
            format!(
                "You can't switch {modes} before disabling tracking for this client, and then re-enabling it with a \
                 different mode."
            )
        };
        match (self.broadcasts, self.opts_in, self.opts_out, present) {
            (false, ..) if !self.prefixes.is_empty() => {
                Err(Error::err("PREFIX option requires BCAST mode to be enabled"))
            }
            (broadcasts, .., Some(present)) if broadcasts != (present == Mode::Broadcast) => {
                Err(Error::err(switch("BCAST mode on/off")))
            }
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err(Error::err("OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true, _) => Err(Error::err("You can't specify both OPTIN mode and OPTOUT mode")),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                Err(Error::err(switch("OPTIN/OPTOUT mode")))
            }
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    fn check_prefixes(&self, present: &BTreeSet<Vec<u8>>) -> Result<()> {
        if present.len() + self.prefixes.len() > MAX_PREFIXES
            || self.prefixes.iter().any(|new| new.len() > MAX_PREFIX_BYTES)
        {
            return Err(Error::err(format_args!("a client can track at most {MAX_PREFIXES} prefixes, of 64 KB each")));
        }
        for (index, new) in self.prefixes.iter().enumerate() {
            let existing = present.iter().map(|other| (&other[..], "an existing"));
            let mut others =
                existing.chain(self.prefixes[index + 1..].iter().map(|&other| (other, "another provided")));
            if let Some((other, which)) = others.find(|(other, _)| other.starts_with(new) || new.starts_with(other)) {
                let (new, other) = (excerpt(new, 128), excerpt(other, 128));
                return Err(Error::err(format_args!(
                    "Prefix '{new}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not overlap."
                )));
            }
        }
        Ok(())
    }
}

fn turn_on(call: &mut Call, mut options: Options) -> Result<()> {
    let present = call.state.caching.as_deref();
    let (mode, mut prefixes) = (
        options.mode(present.map(|caching| caching.mode))?,
        present.map(|caching| caching.prefixes.clone()).unwrap_or_default(),
    );
    options.check_prefixes(&prefixes)?;
    if mode == Mode::Broadcast && options.prefixes.is_empty() {
        options.prefixes.push(b"");
    }
    prefixes.extend(options.prefixes.iter().map(|prefix| prefix.to_vec()));
    let redirect = options.redirect.map(|target| (Arc::downgrade(&target), target.id));
    let tracker = Arc::new(Tracker { client: call.state.client.clone(), redirect, is_redirect_broken: false.into() });
    let skips_own_writes = options.skips_own_writes;
    call.node.events.tracking.enrol(tracker.clone(), options.prefixes.into_iter());
    call.state.caching = Some(Box::new(Caching { tracker, mode, prefixes, skips_own_writes, has_opted: false }));
    Ok(())
}

pub fn tracking(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let (switch, options) = (args.keyword(), Options::parse(call, args)?);
    match switch.as_deref() {
        Some(b"on") => turn_on(call, options)?,
        Some(b"off") => call.state.stop_tracking(call.node),
        _ => return Err(Error::Syntax),
    }
    call.out.ok();
    Ok(Flow::Done)
}

pub fn caching(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let caching = call.state.caching.as_deref_mut().ok_or_else(|| {
        Error::err(
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        )
    })?;
    let (answer, mode, name) = match args.keyword().as_deref() {
        Some(b"yes") => ("YES", Mode::OptIn, "OPTIN"),
        Some(b"no") => ("NO", Mode::OptOut, "OPTOUT"),
        _ => return Err(Error::Syntax),
    };
    if caching.mode != mode {
        return Err(Error::err(format_args!(
            "CLIENT CACHING {answer} is only valid when tracking is enabled in {name} mode."
        )));
    }
    caching.has_opted = true;
    call.out.ok();
    Ok(Flow::Done)
}

pub fn get_redirect(call: &mut Call, _: &mut Args) -> Result<Flow> {
    call.out.integer(call.state.redirect_id());
    Ok(Flow::Done)
}

pub fn info(call: &mut Call, _: &mut Args) -> Result<Flow> {
    let (caching, out) = (call.state.caching.as_deref(), &mut *call.out);
    let mut flags = vec![if caching.is_some() { "on" } else { "off" }];
    if let Some(Caching { tracker, mode, skips_own_writes, has_opted, .. }) = caching {
        let possible = [
            (*mode == Mode::Broadcast, "bcast"),
            (*mode == Mode::OptIn, "optin"),
            (*mode == Mode::OptIn && *has_opted, "caching-yes"),
            (*mode == Mode::OptOut, "optout"),
            (*mode == Mode::OptOut && *has_opted, "caching-no"),
            (*skips_own_writes, "noloop"),
            (tracker.is_redirect_broken.load(Ordering::Relaxed), "broken_redirect"),
        ];
        flags.extend(possible.into_iter().filter_map(|(is_set, name)| is_set.then_some(name)));
    }
    out.map(3);
    out.bulk("flags");
    out.set(flags.len());
    flags.iter().for_each(|flag| out.bulk(flag));
    out.bulk("redirect");
    out.integer(call.state.redirect_id());
    out.bulk("prefixes");
    out.array(caching.map_or(0, |caching| caching.prefixes.len()));
    caching.iter().flat_map(|caching| &caching.prefixes).for_each(|prefix| out.bulk(prefix));
    Ok(Flow::Done)
}
