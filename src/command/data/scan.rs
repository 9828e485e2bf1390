//! SCAN, SSCAN, HSCAN and ZSCAN. The store's cursors keep the promise that what stays is returned; this is the syntax.

use super::set::{in_order, is_intset};
use crate::command::{Args, Group};
use crate::error::{Error, Result};
use crate::number::write_f64;
use crate::pattern;
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::{hash, set, zset};

struct Options<'a> {
    pattern: &'a [u8],
    count: usize,
    kind: Option<&'a [u8]>,
    has_values: bool,
}

impl<'a> Options<'a> {
    fn parse(args: &mut Args<'a>, over_keys: bool) -> Result<Self> {
        let mut options = Self { pattern: b"*", count: 10, kind: None, has_values: true };
        while let Some(option) = args.keyword() {
            match &*option {
                b"match" => options.pattern = args.bytes()?,
                b"count" => {
                    options.count = args.integer()?.try_into().ok().filter(|&count| count > 0).ok_or(Error::Syntax)?
                }
                b"type" if over_keys => options.kind = Some(args.bytes()?),
                b"novalues" if args.spec().group == Group::Hash => options.has_values = false,
                b"novalues" => return Err(Error::err("NOVALUES option can only be used in HSCAN")),
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }
}

/// The items of one reply. They are encoded apart, because the cursor comes before them and is known after.
struct Page<'a> {
    pattern: &'a [u8],
    has_values: bool,
    items: Reply,
    count: usize,
}

impl<'a> Page<'a> {
    fn new(pattern: &'a [u8]) -> Self {
        Self { pattern, has_values: true, items: Reply::default(), count: 0 }
    }

    /// Adds `name` if it matches, and says whether it did.
    fn add(&mut self, name: &[u8]) -> bool {
        let matches = pattern::matches(self.pattern, name, false);
        if matches {
            self.items.bulk(name);
            self.count += 1;
        }
        matches
    }

    fn add_pair(&mut self, name: &[u8], write_value: impl FnOnce(&mut Reply)) {
        if self.add(name) && self.has_values {
            write_value(&mut self.items);
            self.count += 1;
        }
    }

    fn reply(self, cursor: u64, out: &mut Reply) {
        out.array(2);
        out.bulk(itoa::Buffer::new().format(cursor));
        out.array(self.count);
        out.raw(self.items.as_bytes());
    }
}

/// Reads a cursor as C's `strtoul` does: empty is zero, and a negative one wraps around.
fn parse_cursor(args: &mut Args) -> Result<u64> {
    let parse = |digits| str::from_utf8(digits).ok()?.parse().ok();
    let cursor = match args.bytes()? {
        [] => Some(0),
        [b'-', digits @ ..] => parse(digits).map(u64::wrapping_neg),
        digits => parse(digits),
    };
    cursor.ok_or_else(|| Error::err("invalid cursor"))
}

pub fn scan(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (cursor, options) = (parse_cursor(args)?, Options::parse(args, true)?);
    let mut page = Page::new(options.pattern);
    let next = txn.walk().scan(cursor, options.count, |key, kind| {
        if options.kind.is_none_or(|wanted| wanted.eq_ignore_ascii_case(kind.name().as_bytes())) {
            page.add(key);
        }
    });
    page.reply(next, out);
    Ok(())
}

/// Scans the collection that `open` finds. `step` gets it, the cursor and the count, and returns the next cursor.
fn scan_key<C>(
    args: &mut Args,
    out: &mut Reply,
    open: impl FnOnce(&[u8]) -> Result<Option<C>>,
    step: impl FnOnce(C, u64, usize, &mut Page) -> u64,
) -> Result<()> {
    let (key, cursor) = (args.bytes()?, parse_cursor(args)?);
    let Some(collection) = open(key)? else {
        Page::new(b"").reply(0, out);
        return Ok(());
    };
    let options = Options::parse(args, false)?;
    let mut page = Page { has_values: options.has_values, ..Page::new(options.pattern) };
    let next = step(collection, cursor, options.count, &mut page);
    page.reply(next, out);
    Ok(())
}

pub fn sscan(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let open = |key: &[u8]| set::read(txn, key);
    scan_key(args, out, open, |set, cursor, count, page| {
        if !set.is_integers() && is_intset(set.iter(), set.count(), txn) {
            in_order(|| set.iter(), set.count(), txn, |member| _ = page.add(member));
            return 0;
        }
        set.scan(cursor, count, |member| _ = page.add(member))
    })
}

pub fn hscan(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let open = |key: &[u8]| hash::read(txn, key);
    scan_key(args, out, open, |hash, cursor, count, page| {
        hash.scan(cursor, count, |(field, value)| page.add_pair(field, |out| out.bulk(value)))
    })
}

pub fn zscan(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let open = |key: &[u8]| zset::read(txn, key);
    scan_key(args, out, open, |zset, cursor, count, page| {
        zset.scan(cursor, count, |(member, score)| {
            page.add_pair(member, |out| out.bulk_with(|text| write_f64(text, score)))
        })
    })
}
