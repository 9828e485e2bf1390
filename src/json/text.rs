//! From a file's bytes to a document: any Unicode encoding that editors save, and single quotes as well as double.

use std::borrow::Cow;

use super::{Json, exactness};
use crate::error::{Error, Result};

/// The largest document. Nesting is limited to 127 levels, by the parser.
pub const MAX_BYTES: usize = 32 << 20;

pub fn parse(bytes: &[u8]) -> Result<Json> {
    if bytes.len() > MAX_BYTES {
        return Err(Error::err(format_args!("the document is larger than {} MB; merge it in parts", MAX_BYTES >> 20)));
    }
    let text = decode(bytes)?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
    let strict: Cow<[u8]> = match text.contains('\'') {
        true => requote(text).map(|(_, byte)| byte).collect(),
        false => text.as_bytes().into(),
    };
    let mut json = serde_json::from_slice(&strict).map_err(|error| {
        let lines = strict.split_inclusive(|&byte| byte == b'\n').take(error.line().saturating_sub(1));
        let offset = lines.map(<[u8]>::len).sum::<usize>() + error.column().saturating_sub(1);
        let offset = requote(text).nth(offset).map_or(text.len(), |(offset, _)| offset);
        let reason = error.to_string();
        let reason = reason.rsplit_once(" at line ").map_or(&reason[..], |(reason, _)| reason);
        let reason = match (reason, text.get(offset..).and_then(|rest| rest.chars().next())) {
            ("recursion limit exceeded", _) => "nested more than 127 deep".into(),
            ("expected value", Some(found)) => format!("expected a value, found {found:?}"),
            _ => reason.to_owned(),
        };
        fault(&text.as_bytes()[..offset], &reason)
    })?;
    exactness::mark(&mut json, &strict);
    Ok(json)
}

/// An error at the place that follows `before`. Columns count characters.
fn fault(before: &[u8], reason: &str) -> Error {
    let before = before.strip_prefix("\u{feff}".as_bytes()).unwrap_or(before);
    let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
    let column =
        1 + before.iter().rev().take_while(|&&byte| byte != b'\n').filter(|&&byte| byte & 0xc0 != 0x80).count();
    Error::err(format_args!("invalid JSON at line {line} column {column}: {reason}"))
}

/// A document starts with an ASCII character, so its zero bytes show UTF-16 even without a byte-order mark.
fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => u16::from_be_bytes,
        _ => {
            let text = str::from_utf8(bytes).map(Cow::Borrowed);
            return text.map_err(|error| fault(&bytes[..error.valid_up_to()], "the text is neither UTF-8 nor UTF-16"));
        }
    };
    let ((units, odd), mut text) = (bytes.as_chunks(), String::new());
    for character in char::decode_utf16(units.iter().map(|&pair| unit(pair))) {
        let character = character.map_err(|_| fault(text.as_bytes(), "half of a UTF-16 surrogate pair"))?;
        text.push(character);
    }
    if odd.is_empty() { Ok(text.into()) } else { Err(fault(text.as_bytes(), "the UTF-16 text is cut short")) }
}

/// The text's bytes with every string in double quotes, each with the offset that it came from.
fn requote(text: &str) -> impl Iterator<Item = (usize, u8)> {
    let (bytes, mut quote, mut is_escaped) = (text.as_bytes(), None, false);
    bytes.iter().enumerate().flat_map(move |(offset, &byte)| {
        let rewritten = match (quote, byte) {
            _ if std::mem::take(&mut is_escaped) => [Some(byte), None],
            (Some(_), b'\\') => {
                is_escaped = true;
                [(bytes.get(offset + 1) != Some(&b'\'')).then_some(byte), None]
            }
            (Some(b'\''), b'"') => [Some(b'\\'), Some(byte)],
            (None, b'"' | b'\'') => (quote = Some(byte), [Some(b'"'), None]).1,
            (Some(open), _) if open == byte => (quote = None, [Some(b'"'), None]).1,
            _ => [Some(byte), None],
        };
        rewritten.into_iter().flatten().map(move |byte| (offset, byte))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text_of(bytes: &[u8]) -> String {
        parse(bytes).map_or_else(|error| error.to_string(), |json| String::from_utf8(json.to_bytes()).unwrap())
    }

    #[test]
    fn every_encoding_reads_alike() {
        let (document, clean) = ("{\r\n \"é😀\": [1.0, \"\\u00e9\"]\r\n}\r\n", "{\"é😀\":[1,\"é\"]}");
        for text in [document.to_owned(), format!("\u{feff}{document}")] {
            assert_eq!(text_of(text.as_bytes()), clean);
            assert_eq!(text_of(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), clean);
            assert_eq!(text_of(&text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>()), clean);
        }
    }

    #[test]
    fn either_quote_may_hold_the_other() {
        assert_eq!(
            text_of(br#"['it\'s', "it's", 'a "b"', 'c\\', "d\\", 'e\"']"#),
            r#"["it's","it's","a \"b\"","c\\","d\\","e\""]"#
        );
    }

    #[test]
    fn integers_of_64_bits_stay_exact() {
        let extremes = "[18446744073709551615,-9223372036854775808,9007199254740993]";
        assert_eq!(text_of(extremes.as_bytes()), extremes);
    }

    #[test]
    fn an_error_names_its_line_and_column() {
        assert_eq!(
            text_of("[\n'é\"\"', x]".as_bytes()),
            "ERR invalid JSON at line 2 column 8: expected a value, found 'x'"
        );
        assert_eq!(text_of(b"[\"\xff\"]"), "ERR invalid JSON at line 1 column 3: the text is neither UTF-8 nor UTF-16");
        assert_eq!(text_of(b""), "ERR invalid JSON at line 1 column 1: EOF while parsing a value");
    }

    #[test]
    fn nesting_and_size_are_limited() {
        let nested = |depth| [vec![b'['; depth], vec![b']'; depth]].concat();
        assert!(parse(&nested(127)).is_ok());
        assert!(text_of(&nested(100_000)).ends_with("column 128: nested more than 127 deep"));
        assert!(text_of(&vec![b' '; MAX_BYTES + 1]).contains("larger than 32 MB"));
    }
}
