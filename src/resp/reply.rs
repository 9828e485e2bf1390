//! Replies, encoded straight into a connection's output.
//!
//! A command names the shape of its reply (a map, a double) and the buffer spells it in the protocol that the client
//! chose. Lengths and positions count the bytes that are not yet sent.

use std::io::Write;

use crate::error::{Error, Result};
use crate::number::write_f64;

const DEFAULT_LIMIT: usize = 1 << 30;
/// A buffer that grew past this is given back once it is sent.
const KEPT_SIZE: usize = 256 * 1024;
/// The numbers below this have at most eight digits.
const SHORT: u32 = 100_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// The place of a header whose length is not yet known. Nested ones are finished innermost first.
#[must_use]
pub struct Deferred(usize);

#[derive(Debug)]
pub struct Reply {
    bytes: Vec<u8>,
    sent: usize,
    protocol: Protocol,
    limit: usize,
}

impl Default for Reply {
    fn default() -> Self {
        Self::new(Protocol::Resp2)
    }
}

/// The buffer.
impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), sent: 0, protocol, limit: DEFAULT_LIMIT }
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.sent
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    /// Takes back what was added since [`len`](Self::len) returned `len`.
    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(self.sent + len);
    }

    /// Drops the first `count` bytes, which have been sent.
    pub fn advance(&mut self, count: usize) {
        self.sent += count.min(self.len());
        // Moving no more than was sent keeps the cost linear.
        if self.sent >= self.len() {
            self.bytes.drain(..std::mem::take(&mut self.sent));
            if self.bytes.is_empty() && self.bytes.capacity() > KEPT_SIZE {
                self.bytes = Vec::new();
            }
        }
    }

    /// Sets the size at which a command gives up, if its reply can be much larger than the data behind it.
    ///
    /// The buffer itself drops nothing: the reply to a write is never lost.
    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    #[inline]
    pub fn overflowed(&self) -> bool {
        self.len() > self.limit
    }

    /// Fails if `more` bytes would take the buffer past its limit.
    #[inline]
    pub fn check_room(&self, more: usize) -> Result<()> {
        if self.len().saturating_add(more) > self.limit { Err(Error::ReplyTooLarge) } else { Ok(()) }
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
    }
}

/// Single values.
impl Reply {
    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line. CR and LF become spaces.
    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', |bytes| bytes.extend_from_slice(text.as_ref()));
    }

    /// An error line. CR and LF become spaces.
    pub fn error(&mut self, error: &Error) {
        self.line(b'-', |bytes| drop(write!(bytes, "{error}")));
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(count) => self.count(count),
            Err(_) => self.number_line(b':', value),
        }
    }

    /// An integer that counts something.
    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        self.bytes.reserve(value.len() + 32);
        self.header(b'$', value.len());
        self.raw(value);
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// A bulk string of the short text that `write` appends.
    #[inline]
    pub fn bulk_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        // There is room for two digits, which a float's length mostly takes. The shorter text is the cheaper to move.
        let header = self.bytes.len();
        self.raw(b"$00\r\n");
        write(&mut self.bytes);
        let length = self.bytes.len() - header - 5;
        self.raw(b"\r\n");
        if (10..100).contains(&length) {
            self.bytes[header + 1..header + 3].copy_from_slice(&[b'0' + length as u8 / 10, b'0' + length as u8 % 10]);
        } else {
            self.bytes.remove(header + 1);
            self.finish(Deferred(header - self.sent), b'$', length);
        }
    }

    #[inline]
    pub fn null(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub fn null_array(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"*-1\r\n") }
    }

    #[inline]
    pub fn double(&mut self, value: f64) {
        // Most scores are small whole numbers. Adding 2^52 leaves such a number in the low bits.
        let whole = (value + (1_u64 << 52) as f64).to_bits() as u32;
        if f64::from(whole).to_bits() == value.to_bits() && whole < SHORT && !self.is_resp3() {
            let (line, digits) = short_line(whole);
            let header = u32::from_le_bytes([b'$', b'0' + digits as u8, b'\r', b'\n']);
            return self.frame(u128::from(header) | line << 32, digits + 6);
        }
        self.any_double(value);
    }

    #[inline(never)]
    fn any_double(&mut self, value: f64) {
        self.double_with(|bytes| write_f64(bytes, value));
    }

    /// A double in the spelling that `write` appends.
    #[inline]
    pub fn double_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        if self.is_resp3() {
            self.bytes.push(b',');
            write(&mut self.bytes);
            self.raw(b"\r\n");
        } else {
            self.bulk_with(write);
        }
    }

    #[inline]
    pub fn double_or_null(&mut self, value: Option<f64>) {
        match value {
            Some(value) => self.double(value),
            None => self.null(),
        }
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.count(value.into()),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// Text for people to read, in a `format` such as `txt`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: impl AsRef<[u8]>) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.as_ref().len() + 4);
        for part in [format, &b":"[..], text.as_ref(), b"\r\n"] {
            self.raw(part);
        }
    }

    pub fn big_number(&mut self, digits: impl AsRef<[u8]>) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(digits),
            Protocol::Resp3 => self.line(b'(', |bytes| bytes.extend_from_slice(digits.as_ref())),
        }
    }

    fn line(&mut self, kind: u8, write: impl FnOnce(&mut Vec<u8>)) {
        self.bytes.push(kind);
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.bytes[start..].iter_mut().filter(|byte| b"\r\n".contains(byte)).for_each(|byte| *byte = b' ');
        self.raw(b"\r\n");
    }

    #[inline(always)]
    fn header(&mut self, kind: u8, number: usize) {
        match number {
            0..10 => self.raw(&[kind, b'0' + number as u8, b'\r', b'\n']),
            10..100 => self.raw(&[kind, b'0' + number as u8 / 10, b'0' + number as u8 % 10, b'\r', b'\n']),
            _ => self.long_header(kind, number),
        }
    }

    #[inline(never)]
    fn long_header(&mut self, kind: u8, number: usize) {
        if number >= SHORT as usize {
            return self.number_line(kind, number);
        }
        let (line, digits) = short_line(number as u32);
        self.frame(u128::from(kind) | line << 8, digits + 3);
    }

    /// Appends the `length` lowest bytes of `frame`. Copying all and cutting back needs no call.
    #[inline(always)]
    fn frame(&mut self, frame: u128, length: usize) {
        let end = self.bytes.len() + length;
        self.raw(&frame.to_le_bytes());
        self.bytes.truncate(end);
    }

    #[inline(never)]
    fn number_line(&mut self, kind: u8, number: impl itoa::Integer) {
        self.bytes.push(kind);
        self.raw(itoa::Buffer::new().format(number).as_bytes());
        self.raw(b"\r\n");
    }
}

/// Headers of aggregates, whose items follow.
impl Reply {
    #[inline]
    pub fn array(&mut self, items: usize) {
        self.header(b'*', items);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.array(2 * pairs) }
    }

    pub fn set(&mut self, items: usize) {
        self.header(if self.is_resp3() { b'~' } else { b'*' }, items);
    }

    pub fn push(&mut self, items: usize) {
        self.header(if self.is_resp3() { b'>' } else { b'*' }, items);
    }

    /// An array of pairs, which RESP2 runs together. Each starts with [`pair`](Self::pair).
    pub fn pairs(&mut self, pairs: usize) {
        self.array(if self.is_resp3() { pairs } else { 2 * pairs });
    }

    #[inline]
    pub fn pair(&mut self) {
        if self.is_resp3() {
            self.array(2);
        }
    }

    /// Leaves room for a header, which one of the `finish` methods writes after the items.
    #[inline]
    pub fn defer(&mut self) -> Deferred {
        let position = Deferred(self.len());
        self.raw(b"*0\r\n");
        position
    }

    pub fn finish_array(&mut self, header: Deferred, items: usize) {
        self.finish(header, b'*', items);
    }

    pub fn finish_map(&mut self, header: Deferred, pairs: usize) {
        if self.is_resp3() { self.finish(header, b'%', pairs) } else { self.finish(header, b'*', 2 * pairs) }
    }

    pub fn finish_set(&mut self, header: Deferred, items: usize) {
        self.finish(header, if self.is_resp3() { b'~' } else { b'*' }, items);
    }

    #[inline(always)]
    fn finish(&mut self, header: Deferred, kind: u8, number: usize) {
        let at = self.sent + header.0;
        self.bytes[at] = kind;
        if number < 10 {
            self.bytes[at + 1] = b'0' + number as u8;
        } else {
            self.widen(at + 1, number);
        }
    }

    /// Writes a number of several digits in the place of one digit.
    fn widen(&mut self, at: usize, number: usize) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        let end = self.bytes.len();
        self.bytes.resize(end + digits.len() - 1, 0);
        self.bytes.copy_within(at + 1..end, at + digits.len());
        self.bytes[at..][..digits.len()].copy_from_slice(digits);
    }
}

/// The digits of a number below [`SHORT`] and a line's end, first byte lowest, and the number of digits.
///
/// The number is split into halves, pairs and digits side by side in one word. A loop and a copy cost three times that.
#[inline(always)]
fn short_line(number: u32) -> (u128, usize) {
    let halves = u64::from(number / 10_000) | u64::from(number % 10_000) << 32;
    let hundreds = (halves * 10_486) >> 20 & 0x7f_0000_007f;
    let pairs = hundreds | (halves - hundreds * 100) << 16;
    let tens = (pairs * 103) >> 10 & 0x000f_000f_000f_000f;
    let digits = tens | (pairs - tens * 10) << 8;
    let zeros = (digits | 1 << 56).trailing_zeros() / 8;
    let line = u128::from(digits | u64::from_le_bytes([b'0'; 8])) | u128::from(u16::from_le_bytes(*b"\r\n")) << 64;
    (line >> (8 * zeros), 8 - zeros as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks what `write` gives in each protocol, with `|` for a line's end.
    #[track_caller]
    fn check(write: impl Fn(&mut Reply), resp2: &str, resp3: &str) {
        for (protocol, expected) in [(Protocol::Resp2, resp2), (Protocol::Resp3, resp3)] {
            let mut reply = Reply::new(protocol);
            write(&mut reply);
            assert_eq!(str::from_utf8(reply.as_bytes()).unwrap(), expected.replace('|', "\r\n"));
        }
    }

    #[test]
    fn each_protocol_has_its_spelling() {
        check(|out| [0, 42, 100, -1].into_iter().for_each(|n| out.integer(n)), ":0|:42|:100|:-1|", ":0|:42|:100|:-1|");
        check(|out| out.bulk("a\r\n"), "$3|a||", "$3|a||");
        check(Reply::null, "$-1|", "_|");
        check(Reply::null_array, "*-1|", "_|");
        check(|out| out.double(1.5), "$3|1.5|", ",1.5|");
        check(|out| out.double(1234567.125), "$11|1234567.125|", ",1234567.125|");
        check(|out| out.boolean(true), ":1|", "#t|");
        check(|out| out.verbatim(b"txt", "hi"), "$2|hi|", "=6|txt:hi|");
        check(|out| out.big_number("12"), "$2|12|", "(12|");
        check(|out| out.map(2), "*4|", "%2|");
        check(|out| out.set(2), "*2|", "~2|");
        check(|out| out.push(2), "*2|", ">2|");
    }

    #[test]
    fn text_of_every_length_is_framed() {
        for length in 0..130 {
            let text: String = ('a'..='z').cycle().take(length).collect();
            let expected = format!("${length}|{text}|");
            check(|out| out.bulk(&text), &expected, &expected);
            check(|out| out.bulk_with(|bytes| bytes.extend(text.bytes())), &expected, &expected);
        }
    }

    #[test]
    fn numbers_of_every_length_are_framed() {
        let mut random = fastrand::Rng::with_seed(1);
        let edges = (0..12).flat_map(|power| [10_i64.pow(power) - 1, 10_i64.pow(power), -10_i64.pow(power)]);
        let any = std::iter::repeat_with(|| random.i64(0..1 << 34) >> random.u32(..30)).take(20_000);
        for number in (0..10_000).map(|half| half * 10_001).chain(edges).chain(any) {
            let (integer, length) = (format!(":{number}|"), number.to_string().len());
            check(|out| out.integer(number), &integer, &integer);
            check(|out| out.double(number as f64), &format!("${length}|{number}|"), &format!(",{number}|"));
        }
        check(|out| out.double(-0.0), "$2|-0|", ",-0|");
    }

    #[test]
    fn text_cannot_end_its_line() {
        check(|out| out.error(&Error::err("a\r\n+OK")), "-ERR a  +OK|", "-ERR a  +OK|");
        check(|out| out.simple("a\nb"), "+a b|", "+a b|");
    }

    #[test]
    fn deferred_headers_nest() {
        let write = |out: &mut Reply| {
            let (outer, inner) = (out.defer(), out.defer());
            out.ok();
            out.finish_set(inner, 1234);
            out.finish_map(outer, 5);
        };
        check(write, "*10|*1234|+OK|", "%5|~1234|+OK|");
    }

    #[test]
    fn positions_count_unsent_bytes() {
        let mut reply = Reply::default();
        reply.simple("abcdef");
        reply.advance(2);
        let mark = reply.len();
        reply.ok();
        reply.truncate(mark);
        assert_eq!(reply.as_bytes(), b"bcdef\r\n");
        reply.advance(4);
        assert_eq!(reply.as_bytes(), b"f\r\n");
    }

    #[test]
    fn the_limit_is_reported_and_drops_nothing() {
        let mut reply = Reply::default();
        reply.set_limit(8);
        reply.ok();
        assert_eq!((reply.overflowed(), reply.check_room(3)), (false, Ok(())));
        assert_eq!(reply.check_room(usize::MAX), Err(Error::ReplyTooLarge));
        reply.ok();
        assert_eq!((reply.overflowed(), reply.len()), (true, 10));
    }
}
