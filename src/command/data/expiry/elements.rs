//! The expiry of single fields and members: HEXPIRE and its kin, and the same for sets and sorted sets. A command's group
//! says which type it is for, and the rest of its name how it measures time.

use super::Timing;
use crate::command::{Args, Group};
use crate::error::{Error, Result, excerpt};
use crate::number::parse_i64;
use crate::resp::{Reply, Request};
use crate::store::{Event, Intent, Kind, Txn};
use crate::types::set::ruled;
use crate::types::{HASH, SET, ZSET, hash};

/// Redis's limit.
const MAX_DEADLINE: i64 = (1 << 46) - 1;

// The replies for one element, other than a time.
const ABSENT: i64 = -2;
const LASTING: i64 = -1;
const REFUSED: i64 = 0;
const DONE: i64 = 1;
const REMOVED: i64 = 2;

/// One type's words and events.
struct Family {
    kind: Kind,
    /// What it calls its elements, with a capital.
    elements: &'static str,
    expire: Event,
    persist: Event,
    remove: Event,
}

const HASHES: Family =
    Family { kind: HASH, elements: "Fields", expire: Event::Hexpire, persist: Event::Hpersist, remove: Event::Hdel };
const SETS: Family =
    Family { kind: SET, elements: "Members", expire: Event::Sexpire, persist: Event::Spersist, remove: Event::Srem };
const ZSETS: Family =
    Family { kind: ZSET, elements: "Members", expire: Event::Zexpire, persist: Event::Zpersist, remove: Event::Zrem };

/// The elements of one key.
#[derive(Clone, Copy)]
struct Subject<'a> {
    family: &'static Family,
    key: &'a [u8],
}

impl<'a> Subject<'a> {
    /// Reads the key, and checks its type.
    fn parse(args: &mut Args<'a>, txn: &Txn) -> Result<Self> {
        let family = match args.spec().group {
            Group::Hash => &HASHES,
            Group::Set => &SETS,
            _ => &ZSETS,
        };
        let key = args.bytes()?;
        txn.of_family(key, family.kind)?;
        if ruled::exists(txn, key) {
            return Err(Error::err("the members of a set that has a kind cannot expire"));
        }
        Ok(Self { family, key })
    }

    /// Reads FIELDS or MEMBERS, a count and that many names. `is_setting` chooses between Redis's two complaints.
    fn parse_names(self, args: &mut Args<'a>, is_setting: bool) -> Result<Request<'a>> {
        let word = self.family.elements;
        if !args.flag(word) {
            let word = word.to_uppercase();
            return Err(Error::err(format_args!("Mandatory argument {word} is missing or not at the right position")));
        }
        let Some(count @ 1..) = args.next().and_then(parse_i64) else {
            return Err(match is_setting {
                true => Error::err(format_args!("Parameter `num{word}` should be greater than 0")),
                false => Error::err(format_args!("Number of {} must be a positive integer", word.to_lowercase())),
            });
        };
        args.several(args.len()).filter(|names| names.len() as i64 == count).ok_or_else(|| {
            Error::err(format_args!("The `num{}` parameter must match the number of arguments", word.to_lowercase()))
        })
    }

    /// Nothing if the element is absent.
    fn deadline(self, txn: &Txn, name: &[u8]) -> Option<Option<u64>> {
        txn.element_deadline(txn.element(self.key, self.family.kind, name))
    }

    /// Gives an element that exists a deadline, or removes it if that has come.
    fn expire(self, txn: &mut Txn, name: &[u8], deadline: u64) -> Result<i64> {
        let element = txn.element(self.key, self.family.kind, name);
        if deadline <= txn.now_ms() {
            return txn.remove(element, self.family.remove).map(|_| REMOVED);
        }
        txn.expire_element(element, Some(deadline), self.family.expire);
        Ok(DONE)
    }

    fn persist(self, txn: &mut Txn, name: &[u8]) -> i64 {
        match self.deadline(txn, name) {
            None => ABSENT,
            Some(None) => LASTING,
            Some(Some(_)) => {
                txn.expire_element(txn.element(self.key, self.family.kind, name), None, self.family.persist);
                DONE
            }
        }
    }
}

fn timing(args: &Args) -> Timing {
    match &args.spec().name[1..] {
        "expire" | "ttl" => Timing::Seconds,
        "pexpire" | "pttl" => Timing::Millis,
        "expireat" | "expiretime" => Timing::UnixSeconds,
        _ => Timing::UnixMillis,
    }
}

fn parse_deadline(timing: Timing, args: &mut Args, txn: &Txn) -> Result<u64> {
    let time = args.bytes()?;
    if parse_i64(time).is_some_and(|time| time < 0) {
        return Err(Error::err("invalid expire time, must be >= 0"));
    }
    let deadline = timing.deadline(time, 0..=MAX_DEADLINE, args, txn)?;
    txn.check_version("fields and members that expire").map(|()| deadline)
}

pub fn expire(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (subject, new) = (Subject::parse(args, txn)?, parse_deadline(timing(args), args, txn)?);
    let condition = ["nx", "xx", "gt", "lt"].into_iter().find(|name| args.flag(name));
    let names = subject.parse_names(args, true)?;
    let is_allowed = |old: Option<u64>| match condition {
        Some("nx") => old.is_none(),
        Some("xx") => old.is_some(),
        Some("gt") => old.is_some_and(|old| new > old),
        Some(_) => old.is_none_or(|old| new < old),
        None => true,
    };
    out.array(names.len());
    for name in names.iter() {
        out.integer(match subject.deadline(txn, name) {
            None => ABSENT,
            Some(old) if is_allowed(old) => subject.expire(txn, name, new)?,
            Some(_) => REFUSED,
        });
    }
    Ok(())
}

pub fn ttl(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (subject, (start, unit)) = (Subject::parse(args, txn)?, timing(args).scale(txn));
    let names = subject.parse_names(args, false)?;
    let time = |deadline: u64| deadline.saturating_sub(start).div_ceil(unit).try_into().unwrap_or(i64::MAX);
    out.array(names.len());
    for name in names.iter() {
        out.integer(subject.deadline(txn, name).map_or(ABSENT, |deadline| deadline.map_or(LASTING, time)));
    }
    Ok(())
}

pub fn persist(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let subject = Subject::parse(args, txn)?;
    let names = subject.parse_names(args, false)?;
    out.array(names.len());
    names.iter().for_each(|name| out.integer(subject.persist(txn, name)));
    Ok(())
}

/// Replies with each field's value, and then lets `change` at it if it exists.
fn get_and(
    Subject { key, .. }: Subject,
    fields: Request,
    txn: &mut Txn,
    out: &mut Reply,
    change: impl Fn(&mut Txn, &[u8]) -> Result<()>,
) -> Result<()> {
    // A field that is named again and again could make the reply too large, and an error must change nothing.
    let hash = hash::read(txn, key)?;
    out.check_room(fields.iter().filter_map(|field| hash?.get(field)).map(|value| value.len()).sum())?;
    out.array(fields.len());
    for field in fields.iter() {
        let value = hash::read(txn, key)?.and_then(|hash| hash.get(field));
        let exists = value.is_some();
        out.bulk_or_null(value);
        if exists {
            change(txn, field)?;
        }
    }
    Ok(())
}

pub fn hgetdel(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let subject = Subject::parse(args, txn)?;
    let remove = |txn: &mut Txn, field: &[u8]| hash::remove(txn, subject.key, field, Event::Hdel).map(drop);
    get_and(subject, subject.parse_names(args, false)?, txn, out, remove)
}

pub fn hgetex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let subject = Subject::parse(args, txn)?;
    let timing = args.clone().keyword().and_then(|option| Timing::named(&option));
    let (mut timed, persists) = (args.clone(), args.flag("persist"));
    if timing.is_some() {
        args.several(2);
        timed.next();
    }
    if args.len() < 2 {
        return Err(args.wrong_arity());
    }
    let fields = subject.parse_names(args, false)?;
    let deadline = timing.map(|timing| parse_deadline(timing, &mut timed, txn)).transpose()?;
    get_and(subject, fields, txn, out, |txn, field| {
        match deadline {
            Some(deadline) => _ = subject.expire(txn, field, deadline)?,
            None if persists => _ = subject.persist(txn, field),
            None => {}
        }
        Ok(())
    })
}

/// The options of HSETEX.
#[derive(Default)]
struct Setting {
    must_exist: Option<bool>,
    keeps_deadlines: bool,
    deadline: Option<u64>,
}

impl Setting {
    /// Reads them up to the first field.
    fn parse(args: &mut Args, txn: &Txn) -> Result<Self> {
        let mut setting = Self::default();
        let only_one = |options: &str| Error::err(format_args!("Only one of {options} arguments can be specified"));
        while !args.flag("fields") {
            let word = args.next().ok_or_else(|| args.wrong_arity())?;
            let option = crate::command::Keyword::new(word);
            match (&*option, Timing::named(&option)) {
                (b"fnx" | b"fxx", _) if setting.must_exist.is_some() => return Err(only_one("FXX or FNX")),
                (b"fnx" | b"fxx", _) => setting.must_exist = Some(*option == *b"fxx"),
                (b"keepttl", _) | (_, Some(_)) if setting.keeps_deadlines || setting.deadline.is_some() => {
                    return Err(only_one("EX, PX, EXAT, PXAT or KEEPTTL"));
                }
                (b"keepttl", _) => setting.keeps_deadlines = true,
                (_, Some(timing)) => setting.deadline = Some(parse_deadline(timing, args, txn)?),
                _ => return Err(Error::err(format_args!("unknown argument: {}", excerpt(word, 128)))),
            }
        }
        if args.len() < 2 {
            return Err(args.wrong_arity());
        }
        let count = args.at_least(1, "invalid number of fields")?;
        if Some(args.len()) == count.checked_mul(2) { Ok(setting) } else { Err(args.wrong_arity()) }
    }
}

pub fn hsetex(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, Setting { must_exist, keeps_deadlines, deadline }) = (args.bytes()?, Setting::parse(args, txn)?);
    let hash = hash::read(txn, key)?;
    let exists = |field| hash.is_some_and(|hash| hash.get(field).is_some());
    let is_allowed = must_exist.is_none_or(|must_exist| args.pairs().all(|(field, _)| exists(field) == must_exist));
    out.count(is_allowed.into());
    if !is_allowed {
        return Ok(());
    }
    let intent = if keeps_deadlines { Intent::Amend } else { Intent::Assign };
    for (field, value) in args.pairs() {
        hash::assign(txn, key, field, value, intent, Event::Hset)?;
    }
    let Some(deadline) = deadline else { return Ok(()) };
    if deadline <= txn.now_ms() {
        return args.pairs().try_for_each(|(field, _)| hash::remove(txn, key, field, Event::Hdel).map(drop));
    }
    args.pairs().for_each(|(field, _)| txn.carry_deadline(txn.element(key, HASH, field), deadline, Event::Hexpire));
    txn.announce(key, Event::Hexpire);
    Ok(())
}
