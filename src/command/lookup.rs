//! Finds a request's row in the table, or says why there is none.

use super::{COMMANDS, Spec};
use crate::error::{Error, Result, excerpt};
use crate::resp::Request;

/// Redis 8.2's commands and subcommands that zmesh lacks.
const UNSUPPORTED: &str = "\
    pfdebug pfselftest xackdel xdelex \
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrem vsetattr vsim \
    fcall fcall_ro function|delete function|dump function|kill function|load function|restore function|stats \
    asking cluster readonly readwrite failover psync replconf replicaof slaveof sync waitaof \
    dump migrate restore restore-asking swapdb acl debug latency lolwut module \
    config|rewrite memory|doctor memory|malloc-stats memory|purge memory|stats script|debug";

/// The most bytes of a user's words that an error quotes.
const QUOTED: usize = 128;
const SLOT_BITS: u32 = 11;
const EMPTY: u16 = u16::MAX;

/// A hash table of the rows that are not subcommands. It is nearly empty, so a search seldom takes a second step.
static SLOTS: [u16; 1 << SLOT_BITS] = {
    let mut slots = [EMPTY; 1 << SLOT_BITS];
    let mut row = 0;
    while row < COMMANDS.len() {
        let mut slot = first_slot(COMMANDS[row].name.as_bytes());
        while slots[slot] != EMPTY {
            slot = (slot + 1) % slots.len();
        }
        slots[slot] = row as u16;
        row += 1 + COMMANDS[row].subcommand_count;
    }
    slots
};

/// Hashes a name's length and a few of its letters, whatever their case.
#[inline]
const fn first_slot(name: &[u8]) -> usize {
    let [first, second, .., last] = *name else { return 0 };
    let letters = u32::from_le_bytes([first, second, name[name.len() / 2], last]) | 0x2020_2020;
    (letters.wrapping_add(name.len() as u32 * 31).wrapping_mul(0x9e37_79b1) >> (32 - SLOT_BITS)) as usize
}

/// The command called `name`, in any letter case.
#[inline]
pub fn find(name: &[u8]) -> Option<&'static Spec> {
    let mut slot = first_slot(name);
    loop {
        let spec = COMMANDS.get(usize::from(SLOTS[slot]))?;
        if spec.name.as_bytes().eq_ignore_ascii_case(name) {
            return Some(spec);
        }
        slot = (slot + 1) % SLOTS.len();
    }
}

impl Spec {
    pub fn subcommands(&self) -> &'static [Spec] {
        &COMMANDS[self.index + 1..][..self.subcommand_count]
    }
}

pub(super) fn find_subcommand(command: &Spec, name: &[u8]) -> Option<&'static Spec> {
    command.subcommands().iter().find(|spec| spec.name.as_bytes()[command.name.len() + 1..].eq_ignore_ascii_case(name))
}

/// The row that `request` names, whatever the number of its arguments.
#[inline]
pub fn lookup(request: Request) -> Result<&'static Spec> {
    let command = request.get(0).and_then(find).ok_or_else(|| unknown_command(request))?;
    if command.subcommand_count > 0
        && let Some(name) = request.get(1)
    {
        return find_subcommand(command, name).ok_or_else(|| unknown_subcommand(command, name));
    }
    Ok(command)
}

/// The row that `request` names, if the number of its arguments fits.
#[inline]
pub fn resolve(request: Request) -> Result<&'static Spec> {
    let spec = lookup(request)?;
    spec.check_arity(request)?;
    Ok(spec)
}

/// What a request that fits no row asks for, as `name` or `name|subcommand`.
pub fn missing_name(request: Request) -> String {
    let words = if request.get(0).and_then(find).is_some() { 2 } else { 1 };
    request.iter().take(words).map(|word| excerpt(word, QUOTED)).collect::<Vec<_>>().join("|")
}

/// Whether it is one of Redis's commands that zmesh lacks.
pub fn is_unsupported(name: &str) -> bool {
    UNSUPPORTED.split(' ').any(|known| known.eq_ignore_ascii_case(name))
}

#[cold]
fn unknown_command(request: Request) -> Error {
    let name = excerpt(request.get(0).unwrap_or_default(), QUOTED);
    if is_unsupported(&name) && !name.contains('|') {
        return Error::err(format_args!("unknown command '{name}', which is not supported by zmesh"));
    }
    let mut quoted = String::new();
    for word in request.iter().skip(1) {
        let Some(room @ 1..) = QUOTED.checked_sub(quoted.len()) else { break };
        quoted += &format!("'{}' ", excerpt(word, room));
    }
    Error::err(format_args!("unknown command '{name}', with args beginning with: {quoted}"))
}

#[cold]
fn unknown_subcommand(command: &Spec, name: &[u8]) -> Error {
    let name = excerpt(name, QUOTED);
    let why =
        if is_unsupported(&format!("{}|{name}", command.name)) { ", which is not supported by zmesh" } else { "" };
    Error::err(format_args!("unknown subcommand '{name}'{why}. Try {} HELP.", command.name.to_uppercase()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::OwnedRequest;

    #[test]
    fn every_row_is_found_by_its_name_in_any_case() {
        for (index, spec) in COMMANDS.iter().enumerate() {
            for name in [spec.name.to_owned(), spec.name.to_uppercase()] {
                let request = OwnedRequest::from_iter(name.split('|'));
                assert_eq!(lookup(request.as_request()).map(|found| found.index), Ok(index), "{name}");
            }
            assert!(!is_unsupported(spec.name), "{}", spec.name);
        }
    }
}
