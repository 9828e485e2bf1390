//! Finds requests in the bytes that a connection has read.
//!
//! The scanner resumes where it stopped, so its time is linear in the input however that is split over reads. It only
//! notes where words lie, and its memory follows the bytes that have arrived, never a length that they claim.

use bytes::{Buf, BytesMut};

use super::request::{OwnedRequest, Request, Span};
use crate::number::parse_i64;

/// The longest inline request or length line.
const MAX_LINE: usize = 64 * 1024;
/// The room that a read gets when the buffer has to grow.
const READ_SIZE: usize = 16 * 1024;
/// A buffer that grew past this is given back once it is nearly empty.
const KEPT_SIZE: usize = 256 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The most bytes in one word.
    pub max_bulk: usize,
    /// The most words in one request.
    pub max_args: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self { max_bulk: 512 << 20, max_args: i32::MAX as usize };
    /// For a client that has yet to give its password. These limits have errors of their own.
    pub const UNAUTHENTICATED: Self = Self { max_bulk: 16 * 1024, max_args: 10 };
}

/// Input after which the next request cannot be found. The text is the error reply, less its code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: too big inline request")]
    LongInline,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: NUL byte in inline request")]
    NulInInline,
    #[error("Protocol error: too big mbulk count string")]
    LongCount,
    #[error("Protocol error: invalid multibulk length")]
    InvalidCount,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("Protocol error: too big bulk count string")]
    LongLength,
    #[error("Protocol error: expected '$', got '{}'", if .0.is_ascii_graphic() { char::from(*.0) } else { ' ' })]
    NotBulk(u8),
    #[error("Protocol error: invalid bulk length")]
    InvalidLength,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("Protocol error: invalid CRLF in request")]
    NoLineEnd,
    #[error("it sent an HTTP request, as a web page or a misled server might")]
    Http,
}

/// Whether a line opens an HTTP request, whatever its method, or is its host header.
fn is_http(line: &[u8]) -> bool {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let is_target =
        |word: &[u8]| word.starts_with(b"/") || word == b"*" || memchr::memmem::find(word, b"://").is_some();
    match (words.next().unwrap_or_default(), words.next(), words.next_back()) {
        (first, ..) if first.eq_ignore_ascii_case(b"post") || first.eq_ignore_ascii_case(b"host:") => true,
        (method, Some(target), Some([b'H', b'T', b'T', b'P', b'/', _, b'.', _])) => {
            method == b"CONNECT" || is_target(target)
        }
        _ => false,
    }
}

/// A complete request.
struct Found {
    /// Where it lies in the buffer.
    bytes: Span,
    /// Where its words lie in `Requests::spans`.
    spans: Span,
    /// The words of an inline request, which quoting makes differ from its bytes.
    inline: Option<Box<OwnedRequest>>,
}

/// How far the request after the complete ones has been scanned.
#[derive(Default)]
struct Partial {
    /// Where it starts in the buffer.
    start: usize,
    /// How many of its bytes are scanned.
    scanned: usize,
    /// How many bytes after those are known to hold no line end.
    searched: usize,
    /// The words still to come, or zero before the count is read.
    missing: usize,
}

/// A connection's input: the bytes read, and the requests found in them.
#[derive(Default)]
pub struct Requests {
    buffer: BytesMut,
    /// The most bytes that this buffer has held.
    peak: usize,
    /// Whether it was made large enough for several long requests.
    is_wide: bool,
    found: Vec<Found>,
    /// How many of `found` are consumed. They are dropped together, before the next read or scan.
    consumed: usize,
    /// The words of `found` and then of `partial`, each measured from the start of its request.
    spans: Vec<Span>,
    partial: Partial,
}

impl Requests {
    pub fn new() -> Self {
        Self::default()
    }

    /// The buffer to append input to, with room for a read.
    pub fn buffer(&mut self) -> &mut BytesMut {
        self.drop_consumed();
        if self.peak > KEPT_SIZE && self.buffer.len() < READ_SIZE {
            self.buffer = BytesMut::from(&self.buffer[..]);
            (self.peak, self.is_wide) = (0, false);
            self.spans.shrink_to_fit();
            self.found.shrink_to_fit();
        }
        if self.buffer.capacity() - self.buffer.len() < READ_SIZE / 4 {
            self.make_room();
        }
        &mut self.buffer
    }

    /// Making room moves the request that is half read. So a client that goes on sending long ones gets a buffer
    /// that holds several, and few of them are moved or take two reads.
    fn make_room(&mut self) {
        let has_sent_long = (2 * READ_SIZE..KEPT_SIZE / 2).contains(&self.peak) && self.buffer.len() < self.peak;
        if has_sent_long && !self.is_wide {
            let held = std::mem::replace(&mut self.buffer, BytesMut::with_capacity(KEPT_SIZE));
            self.buffer.extend_from_slice(&held);
            self.is_wide = true;
        }
        self.buffer.reserve(READ_SIZE);
    }

    /// The bytes read and not consumed.
    pub fn buffered(&self) -> usize {
        self.buffer.len() - self.consumed_bytes()
    }

    /// The memory that the buffer takes.
    pub fn capacity(&self) -> usize {
        self.buffer.capacity().max(self.peak)
    }

    /// The bytes not consumed, and the notes of where words lie, which for empty words are the larger part.
    pub fn footprint(&self) -> usize {
        self.buffered()
            + size_of_val(&self.spans[self.found[..self.consumed].last().map_or(0, |last| last.spans.end)..])
    }

    /// The number of complete requests that are not consumed.
    #[inline]
    pub fn len(&self) -> usize {
        self.found.len() - self.consumed
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// One of the [`len`](Self::len) complete requests. It has at least one word.
    #[inline]
    pub fn get(&self, index: usize) -> Request<'_> {
        let Found { bytes, spans, inline } = &self.found[self.consumed + index];
        match inline {
            Some(words) => words.as_request(),
            None => Request { bytes: &self.buffer[bytes.start..bytes.end], spans: &self.spans[spans.start..spans.end] },
        }
    }

    /// Drops the first `count` requests.
    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.consumed += count.min(self.len());
    }

    /// The bytes after the last consumed request, unchanged even if they were scanned along with it.
    pub fn into_rest(mut self) -> BytesMut {
        self.buffer.advance(self.consumed_bytes());
        self.buffer
    }

    /// Finds requests until `max_requests` are waiting or the input runs out.
    ///
    /// Those before an error stay available. The faulty input is kept too, so a scan under wider limits may pass it.
    pub fn scan(&mut self, limits: Limits, max_requests: usize) -> Result<(), ProtocolError> {
        self.drop_consumed();
        while self.found.len() < max_requests {
            if self.partial.scanned == 0 && self.partial.searched == 0 {
                self.scan_usual(limits, max_requests);
                if self.found.len() == max_requests {
                    break;
                }
            }
            let complete = match self.buffer.get(self.partial.start) {
                None => false,
                Some(b'*') => self.scan_multibulk(limits)?,
                Some(_) => self.scan_inline()?,
            };
            if !complete {
                break;
            }
        }
        Ok(())
    }

    /// Takes the requests that are whole, faultless and of short words, as nearly all are, with no note of its progress
    /// in each. It is tried once on a request, so the time stays linear.
    fn scan_usual(&mut self, limits: Limits, max_requests: usize) {
        let Self { buffer, found, spans, partial, .. } = self;
        while found.len() < max_requests {
            let (input, first) = (&buffer[partial.start..], spans.len());
            let Some(size) = usual_request(input, limits, spans) else { return spans.truncate(first) };
            let bytes = Span { start: partial.start, end: partial.start + size };
            found.push(Found { bytes, spans: Span { start: first, end: spans.len() }, inline: None });
            partial.start = bytes.end;
        }
    }

    /// Returns whether the request is complete.
    fn scan_multibulk(&mut self, limits: Limits) -> Result<bool, ProtocolError> {
        let partial = &mut self.partial;
        let input = &self.buffer[partial.start..];
        let blame = |usual, special| if limits == Limits::UNAUTHENTICATED { special } else { usual };
        if partial.missing == 0 {
            let Some((count, size)) = length_line(input, &mut partial.searched, ProtocolError::LongCount)? else {
                return Ok(false);
            };
            let count = count.filter(|&count| count <= i32::MAX.into()).ok_or(ProtocolError::InvalidCount)?.max(0);
            if count as usize > limits.max_args {
                return Err(blame(ProtocolError::InvalidCount, ProtocolError::UnauthenticatedCount));
            }
            (partial.missing, partial.scanned) = (count as usize, size);
        }
        while partial.missing > 0 {
            let rest = &input[partial.scanned..];
            let Some((length, size)) = length_line(rest, &mut partial.searched, ProtocolError::LongLength)? else {
                return Ok(false);
            };
            if rest[0] != b'$' {
                return Err(ProtocolError::NotBulk(rest[0]));
            }
            let length = length.and_then(|length| usize::try_from(length).ok()).ok_or(ProtocolError::InvalidLength)?;
            if length > limits.max_bulk {
                return Err(blame(ProtocolError::InvalidLength, ProtocolError::UnauthenticatedLength));
            }
            match rest[size..].get(length..) {
                Some([b'\r', b'\n', ..]) => {}
                Some([_, _, ..]) => return Err(ProtocolError::NoLineEnd),
                _ => return Ok(false),
            }
            let start = partial.scanned + size;
            self.spans.push(Span { start, end: start + length });
            partial.scanned = start + length + 2;
            partial.missing -= 1;
        }
        self.finish(None);
        Ok(true)
    }

    fn scan_inline(&mut self) -> Result<bool, ProtocolError> {
        let input = &self.buffer[self.partial.start..];
        let Some(end) = find(b'\n', input, &mut self.partial.searched, ProtocolError::LongInline)? else {
            return Ok(false);
        };
        if input[..end].contains(&0) {
            return Err(ProtocolError::NulInInline);
        }
        let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
        if is_http(line) {
            return Err(ProtocolError::Http);
        }
        let words = crate::words::split(line).ok_or(ProtocolError::UnbalancedQuotes)?;
        self.partial.scanned = end + 1;
        self.finish((!words.is_empty()).then(|| Box::new(words.into_iter().collect())));
        Ok(true)
    }

    /// Ends the partial request. One without words is skipped.
    #[inline]
    fn finish(&mut self, inline: Option<Box<OwnedRequest>>) {
        let bytes = Span { start: self.partial.start, end: self.partial.start + self.partial.scanned };
        let spans = Span { start: self.found.last().map_or(0, |last| last.spans.end), end: self.spans.len() };
        if inline.is_some() || spans.start < spans.end {
            self.found.push(Found { bytes, spans, inline });
        }
        self.partial = Partial { start: bytes.end, ..Partial::default() };
    }

    fn consumed_bytes(&self) -> usize {
        self.found[..self.consumed].last().map_or(0, |last| last.bytes.end)
    }

    fn drop_consumed(&mut self) {
        self.peak = self.peak.max(self.buffer.len());
        let bytes = self.found.get(self.consumed).map_or(self.partial.start, |next| next.bytes.start);
        if bytes == 0 {
            return;
        }
        let spans = self.found[..self.consumed].last().map_or(0, |last| last.spans.end);
        self.found.drain(..std::mem::take(&mut self.consumed));
        self.spans.drain(..spans);
        for found in &mut self.found {
            found.bytes = Span { start: found.bytes.start - bytes, end: found.bytes.end - bytes };
            found.spans = Span { start: found.spans.start - spans, end: found.spans.end - spans };
        }
        self.partial.start -= bytes;
        // Clearing lets the next read reuse memory that is still in the cache.
        if bytes == self.buffer.len() { self.buffer.clear() } else { self.buffer.advance(bytes) }
    }
}

/// Notes the words of such a request, and returns its size.
#[inline(always)]
fn usual_request(input: &[u8], limits: Limits, spans: &mut Vec<Span>) -> Option<usize> {
    let (count, mut at) = short_line(b'*', input).filter(|&(count, _)| count > 0 && count <= limits.max_args)?;
    for _ in 0..count {
        let (length, size) = short_line(b'$', input.get(at..)?).filter(|&(length, _)| length <= limits.max_bulk)?;
        let word = Span { start: at + size, end: at + size + length };
        at = word.end + 2;
        if input.get(word.end..at)? != b"\r\n" {
            return None;
        }
        spans.push(word);
    }
    Some(at)
}

/// The number of up to three digits on a line of this `kind`, and the line's size.
#[inline(always)]
fn short_line(kind: u8, input: &[u8]) -> Option<(usize, usize)> {
    // No request ends sooner after the start of such a line.
    let line: &[u8; 6] = input.first_chunk()?;
    let digit = |at: usize| Some(usize::from(line[at].wrapping_sub(b'0'))).filter(|&digit| digit < 10);
    // What is left of a line of one digit is that digit.
    let head = u32::from_le_bytes(*line.first_chunk()?) ^ u32::from_le_bytes([kind, b'0', b'\r', b'\n']);
    if head.rotate_right(8) < 10 {
        return Some((head.rotate_right(8) as usize, 4));
    }
    let two = digit(1).filter(|&first| first > 0 && line[0] == kind)? * 10 + digit(2)?;
    match line[3..5] == *b"\r\n" {
        true => Some((two, 5)),
        false => Some((two * 10 + digit(3)?, 6)).filter(|_| line[4..] == *b"\r\n"),
    }
}

/// Reads a line such as `$12\r\n`, once it is all there. Returns its number, if it holds one, and its size.
#[inline(always)]
fn length_line(
    input: &[u8],
    searched: &mut usize,
    too_long: ProtocolError,
) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    let line = match input.first().filter(|kind| matches!(kind, b'*' | b'$')).and_then(|&kind| short_line(kind, input))
    {
        Some((number, size)) => (Some(number as i64), size),
        None => match find(b'\r', input, searched, too_long)? {
            Some(end) if end + 1 < input.len() => {
                (input.get(1..end).filter(|_| input[end + 1] == b'\n').and_then(parse_i64), end + 2)
            }
            _ => return Ok(None),
        },
    };
    *searched = 0;
    Ok(Some(line))
}

/// Finds the `end` of a line, without looking again at the bytes already `searched`.
fn find(end: u8, input: &[u8], searched: &mut usize, too_long: ProtocolError) -> Result<Option<usize>, ProtocolError> {
    let window = &input[..input.len().min(MAX_LINE + 1)];
    let position = memchr::memchr(end, &window[*searched..]).map(|offset| *searched + offset);
    *searched = position.unwrap_or(window.len());
    if *searched > MAX_LINE { Err(too_long) } else { Ok(position) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds `input` in pieces, consuming a few requests at a time. Returns them, and the error that ended the input.
    fn scan(input: &[u8], limits: Limits, mut piece: impl FnMut() -> usize) -> (Vec<OwnedRequest>, Option<String>) {
        let (mut requests, mut found, mut rest) = (Requests::new(), Vec::new(), input);
        loop {
            requests.buffer().extend_from_slice(rest.split_off(..piece().min(rest.len())).unwrap());
            let result = requests.scan(limits, 3);
            if requests.is_empty() && (rest.is_empty() || result.is_err()) {
                return (found, result.err().map(|error| error.to_string()));
            }
            let count = requests.len().min(2);
            found.extend((0..count).map(|index| requests.get(index).to_owned()));
            requests.consume(count);
        }
    }

    #[test]
    fn requests_are_found_however_the_input_is_split() {
        let long = "x".repeat(123);
        let input = format!(
            "*2\r\n$3\r\nGET\r\n$2\r\n\r\n\r\n\r\n*0\r\n*-5\r\nset 'a b' c\r\nping\n*2\r\n$0\r\n\r\n$123\r\n{long}\r\n"
        );
        let words: [&[&str]; 4] = [&["GET", "\r\n"], &["set", "a b", "c"], &["ping"], &["", &long]];
        let expected: Vec<_> = words.iter().cycle().take(12).map(|words| OwnedRequest::from_iter(*words)).collect();
        for piece in 1..=3 * input.len() {
            assert_eq!(
                scan(input.repeat(3).as_bytes(), Limits::DEFAULT, || piece),
                (expected.clone(), None),
                "{piece}"
            );
        }
    }

    #[test]
    fn broken_input_gets_its_error_after_the_requests_before_it() {
        let long = "1".repeat(MAX_LINE + 1);
        for (input, error) in [
            ("*x\r\n", "invalid multibulk length"),
            ("*3000000000\r\n", "invalid multibulk length"),
            ("*1\r\nfoo\r\n", "expected '$', got 'f'"),
            ("*1\r\n\r\n", "expected '$', got ' '"),
            ("*1\r\n$-1\r\n", "invalid bulk length"),
            ("*1\r\n$01\r\n", "invalid bulk length"),
            ("*1\r\n$01\r\na\r\n", "invalid bulk length"),
            ("*1\r\n$:\r\n0123456789\r\n", "invalid bulk length"),
            ("*1\r\n*1\r\na\r\n", "expected '$', got '*'"),
            ("*1\r\n$2000000000\r\n", "invalid bulk length"),
            ("*1\r\n$1\r\nabc", "invalid CRLF in request"),
            ("get \"a\r\n", "unbalanced quotes in request"),
            ("get \0\r\n", "NUL byte in inline request"),
            (&long, "too big inline request"),
            (&format!("*{long}"), "too big mbulk count string"),
            (&format!("*1\r\n${long}"), "too big bulk count string"),
        ] {
            for piece in [1, usize::MAX] {
                let expected = (vec![OwnedRequest::from_iter(["ping"])], Some(format!("Protocol error: {error}")));
                assert_eq!(scan(format!("ping\r\n{input}").as_bytes(), Limits::DEFAULT, || piece), expected);
            }
        }
    }

    #[test]
    fn garbage_scans_the_same_whole_or_in_pieces() {
        let parts = ["*", "$", "1", "2", "\r\n", "\r", "\n", "-", "a", "*2\r\n", "$1\r\na\r\n", "$1\r\na\r\n", " "];
        for seed in 0..5000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let input: String = (0..12).map(|_| parts[random.usize(..parts.len())]).collect();
            let whole = scan(input.as_bytes(), Limits::DEFAULT, || usize::MAX);
            assert_eq!(scan(input.as_bytes(), Limits::DEFAULT, || random.usize(1..5)), whole, "seed {seed}");
        }
    }

    #[test]
    fn input_refused_before_the_password_passes_after_it() {
        for (input, error) in [
            ("*11\r\n", ProtocolError::UnauthenticatedCount),
            ("*1\r\n$16385\r\n", ProtocolError::UnauthenticatedLength),
        ] {
            let mut requests = Requests::new();
            requests.buffer().extend_from_slice(input.as_bytes());
            assert_eq!(requests.scan(Limits::UNAUTHENTICATED, 1), Err(error));
            assert_eq!(requests.scan(Limits::DEFAULT, 1), Ok(()));
        }
    }

    #[test]
    fn memory_follows_the_bytes_held() {
        let mut requests = Requests::new();
        requests.buffer().extend_from_slice(format!("*1\r\n$1000000\r\n{}\r\n", "x".repeat(1_000_000)).as_bytes());
        requests.buffer().extend_from_slice(b"\r\n\r\n*2000000000\r\n$500000000\r\n");
        requests.scan(Limits::DEFAULT, 9).unwrap();
        requests.consume(1);
        assert!(requests.buffer().capacity() <= 2 * READ_SIZE && requests.spans.capacity() < 9);
        assert_eq!(requests.buffered(), 25);
    }

    #[test]
    fn several_long_requests_fit_in_one_read() {
        let value = "x".repeat(50_000);
        let input = format!("*1\r\n$50000\r\n{value}\r\n").repeat(100);
        let (mut requests, mut rest, mut reads) = (Requests::new(), input.as_bytes(), 0);
        while !rest.is_empty() {
            let buffer = requests.buffer();
            buffer.extend_from_slice(rest.split_off(..rest.len().min(buffer.capacity() - buffer.len())).unwrap());
            reads += 1;
            requests.scan(Limits::DEFAULT, 9).unwrap();
            assert!((0..requests.len()).all(|index| requests.get(index).get(0) == Some(value.as_bytes())));
            requests.consume(9);
        }
        assert!(reads < 30 && requests.capacity() <= KEPT_SIZE, "{reads} reads");
    }

    #[test]
    fn the_rest_is_what_followed_the_consumed_requests() {
        let mut requests = Requests::new();
        requests.buffer().extend_from_slice(b"link\r\n\n'a'\n*1");
        requests.scan(Limits::DEFAULT, 9).unwrap();
        requests.consume(1);
        assert_eq!(requests.into_rest(), b"\n'a'\n*1"[..]);
    }
}
