//! The server's own scanner and reply buffer against the codec of the `redis-protocol` crate.

use fastrand::Rng;
use redis_protocol::resp2::types::{OwnedFrame as Frame2, Resp2Frame};
use redis_protocol::resp3::types::{OwnedFrame as Frame3, VerbatimStringFormat};
use redis_protocol::{resp2, resp3};
use zmesh::error::Error;
use zmesh::number::write_f64;
use zmesh::resp::{Deferred, Limits, OwnedRequest, Protocol, Reply, Requests};

use crate::seeds::{self, pick};

const MAX_DEPTH: usize = 3;

/// Mostly small, and often where a length gains a digit.
fn any_length(rng: &mut Rng) -> usize {
    if rng.u8(..8) == 0 { pick(rng, &[9, 10, 11, 99, 100, 101]) } else { rng.usize(..4) }
}

/// Rich in the bytes that frame RESP, and now and then longer than a read.
fn any_bytes(rng: &mut Rng) -> Vec<u8> {
    let length = if rng.u16(..500) == 0 { rng.usize(1000..70_000) } else { any_length(rng) };
    (0..length).map(|_| if rng.bool() { pick(rng, b"\r\n$*-01 ") } else { rng.u8(..) }).collect()
}

fn any_text(rng: &mut Rng) -> String {
    (0..any_length(rng)).map(|_| pick(rng, &['a', 'é', ' ', '+', '\r', '\n'])).collect()
}

fn encode(words: &[Vec<u8>]) -> Vec<u8> {
    let frame = Frame2::Array(words.iter().cloned().map(Frame2::BulkString).collect());
    let mut bytes = vec![0; frame.encode_len(false)];
    resp2::encode::encode(&mut bytes, &frame, false).unwrap();
    bytes
}

#[test]
fn requests_that_the_crate_encodes_scan_to_their_words_however_they_are_split() {
    seeds::for_each(1000, |rng| {
        let sent: Vec<Vec<_>> =
            (0..rng.usize(1..12)).map(|_| (0..any_length(rng).max(1)).map(|_| any_bytes(rng)).collect()).collect();
        let input: Vec<u8> = sent.iter().flat_map(|words| encode(words)).collect();
        let longest_read = pick(rng, &[1, 7, 300, input.len()]);
        let (mut requests, mut rest, mut found) = (Requests::new(), &input[..], Vec::new());
        loop {
            let read = rest.split_off(..rng.usize(1..=longest_read).min(rest.len())).unwrap();
            requests.buffer().extend_from_slice(read);
            requests.scan(Limits::DEFAULT, rng.usize(1..8)).unwrap();
            if rest.is_empty() && requests.is_empty() {
                break;
            }
            // A batch may end before it has run all that were found.
            let count = rng.usize(..=requests.len());
            found.extend((0..count).map(|index| requests.get(index).to_owned()));
            requests.consume(count);
        }
        assert_eq!(found, sent.iter().map(OwnedRequest::from_iter).collect::<Vec<_>>());
        assert_eq!(requests.buffered(), 0);
    });
}

/// What a reply must decode to in each protocol.
struct Meant {
    resp2: Frame2,
    resp3: Frame3,
}

impl Meant {
    const NULL: Self = Self { resp2: Frame2::Null, resp3: Frame3::Null };

    fn status(data: Vec<u8>) -> Self {
        Self { resp2: Frame2::SimpleString(data.clone()), resp3: Frame3::SimpleString { data, attributes: None } }
    }

    fn integer(data: i64) -> Self {
        Self { resp2: Frame2::Integer(data), resp3: Frame3::Number { data, attributes: None } }
    }

    fn bulk(data: Vec<u8>) -> Self {
        Self { resp2: Frame2::BulkString(data.clone()), resp3: Frame3::BlobString { data, attributes: None } }
    }

    /// RESP2 has one array for every aggregate.
    fn aggregate(items: Vec<Self>, in_resp3: impl FnOnce(Vec<Frame3>) -> Frame3) -> Self {
        let (resp2, resp3) = items.into_iter().map(|item| (item.resp2, item.resp3)).unzip();
        Self { resp2: Frame2::Array(resp2), resp3: in_resp3(resp3) }
    }
}

fn array(data: Vec<Frame3>) -> Frame3 {
    Frame3::Array { data, attributes: None }
}

fn write_any(rng: &mut Rng, out: &mut Reply, depth: usize) -> Meant {
    if rng.usize(..MAX_DEPTH + 1) > depth { write_aggregate(rng, out, depth + 1) } else { write_single(rng, out) }
}

fn write_single(rng: &mut Rng, out: &mut Reply) -> Meant {
    let on_one_line = |text: String| text.replace(['\r', '\n'], " ");
    match rng.u8(..13) {
        0 => {
            out.ok();
            Meant::status(b"OK".into())
        }
        1 => {
            let text = any_text(rng);
            out.simple(&text);
            Meant::status(on_one_line(text).into())
        }
        2 => {
            let text = any_text(rng);
            out.error(&Error::err(&text));
            let data = format!("ERR {}", on_one_line(text));
            Meant { resp2: Frame2::Error(data.clone()), resp3: Frame3::SimpleError { data, attributes: None } }
        }
        3 => {
            let value = if rng.bool() { rng.i64(..) >> rng.u32(..64) } else { pick(rng, &[i64::MIN, -1, i64::MAX]) };
            out.integer(value);
            Meant::integer(value)
        }
        4 => {
            let count = any_length(rng);
            out.count(count);
            Meant::integer(count as i64)
        }
        5 => {
            let bytes = rng.bool().then(|| any_bytes(rng));
            out.bulk_or_null(bytes.as_ref());
            bytes.map_or(Meant::NULL, Meant::bulk)
        }
        6 => {
            let bytes = any_bytes(rng);
            out.bulk_with(|buffer| buffer.extend(&bytes));
            Meant::bulk(bytes)
        }
        7 => {
            out.null_array();
            Meant::NULL
        }
        8 => {
            out.double_or_null(None);
            Meant::NULL
        }
        9 => write_double(rng, out),
        10 => {
            let data = rng.bool();
            out.boolean(data);
            Meant { resp2: Frame2::Integer(data.into()), resp3: Frame3::Boolean { data, attributes: None } }
        }
        11 => {
            let (data, format) = (any_bytes(rng), VerbatimStringFormat::Text);
            out.verbatim(b"txt", &data);
            let resp2 = Frame2::BulkString(data.clone());
            Meant { resp2, resp3: Frame3::VerbatimString { data, format, attributes: None } }
        }
        _ => {
            let data = rng.i128(..).to_string().into_bytes();
            out.big_number(&data);
            Meant { resp2: Frame2::BulkString(data.clone()), resp3: Frame3::BigNumber { data, attributes: None } }
        }
    }
}

fn write_double(rng: &mut Rng, out: &mut Reply) -> Meant {
    let drawn = Some(f64::from_bits(rng.u64(..))).filter(|value| !value.is_nan()).unwrap_or_default();
    let plain = f64::from(rng.i32(..)) / 8.0;
    let data = pick(rng, &[drawn, plain, 0.0, f64::INFINITY, f64::NEG_INFINITY]);
    out.double_or_null(Some(data));
    // RESP2 sends it as text, which a client must be able to read back.
    let mut text = Vec::new();
    write_f64(&mut text, data);
    assert_eq!(str::from_utf8(&text).unwrap().parse(), Ok(data));
    Meant { resp2: Frame2::BulkString(text), resp3: Frame3::Double { data, attributes: None } }
}

/// A key of a map or a member of a set, which `index` makes distinct.
fn write_key(rng: &mut Rng, out: &mut Reply, index: usize) -> Meant {
    let key = [format!("{index}:").into_bytes(), any_bytes(rng)].concat();
    out.bulk(&key);
    Meant::bulk(key)
}

fn write_aggregate(rng: &mut Rng, out: &mut Reply, depth: usize) -> Meant {
    let count = any_length(rng);
    // The items of a long one are single, so that the whole stays small.
    let depth = if count > 4 { MAX_DEPTH } else { depth };
    let mut items = Vec::new();
    match rng.u8(..5) {
        0 => {
            let header = Header::begin(rng, out, count, Reply::array);
            items.extend((0..count).map(|_| write_any(rng, out, depth)));
            header.end(out, Reply::finish_array);
            Meant::aggregate(items, array)
        }
        1 => {
            let header = Header::begin(rng, out, count, Reply::set);
            items.extend((0..count).map(|index| write_key(rng, out, index)));
            header.end(out, Reply::finish_set);
            Meant::aggregate(items, |members| Frame3::Set { data: members.into_iter().collect(), attributes: None })
        }
        2 => {
            let header = Header::begin(rng, out, count, Reply::map);
            items.extend((0..count).flat_map(|index| [write_key(rng, out, index), write_any(rng, out, depth)]));
            header.end(out, Reply::finish_map);
            Meant::aggregate(items, |items| {
                let data = items.chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect();
                Frame3::Map { data, attributes: None }
            })
        }
        3 => {
            out.push(count);
            items.extend((0..count).map(|_| write_any(rng, out, depth)));
            Meant::aggregate(items, |data| Frame3::Push { data, attributes: None })
        }
        _ => {
            out.pairs(count);
            for _ in 0..count {
                out.pair();
                items.extend([write_single(rng, out), write_single(rng, out)]);
            }
            Meant::aggregate(items, |items| array(items.chunks(2).map(|pair| array(pair.into())).collect()))
        }
    }
}

/// An aggregate's header, written before its items or after them.
struct Header {
    deferred: Option<Deferred>,
    count: usize,
}

impl Header {
    fn begin(rng: &mut Rng, out: &mut Reply, count: usize, write: fn(&mut Reply, usize)) -> Self {
        if rng.bool() {
            return Self { deferred: Some(out.defer()), count };
        }
        write(out, count);
        Self { deferred: None, count }
    }

    fn end(self, out: &mut Reply, finish: fn(&mut Reply, Deferred, usize)) {
        if let Some(deferred) = self.deferred {
            finish(out, deferred, self.count);
        }
    }
}

#[test]
fn the_crate_decodes_every_kind_of_reply_to_the_value_meant() {
    seeds::for_each(1000, |rng| {
        for protocol in [Protocol::Resp2, Protocol::Resp3] {
            // The reply follows one that is partly sent, so that its places in the buffer are shifted.
            let mut out = Reply::new(protocol);
            out.bulk(any_bytes(rng));
            out.advance(rng.usize(..=out.len()));
            let start = out.len();
            let meant = write_any(rng, &mut out, 0);
            let bytes = &out.as_bytes()[start..];
            match protocol {
                Protocol::Resp2 => assert_eq!(resp2::decode::decode(bytes).unwrap(), Some((meant.resp2, bytes.len()))),
                Protocol::Resp3 => {
                    assert_eq!(resp3::decode::complete::decode(bytes).unwrap(), Some((meant.resp3, bytes.len())));
                }
            }
        }
    });
}
