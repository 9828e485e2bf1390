//! JSON as Lua values, with lua-cjson's words for what is wrong with it.

use mlua::{Result, Value};

use super::{MAX_DEPTH, Settings, Switch};
use crate::number::parse_f64_loosely;
use crate::script::native::{Native, fail};

pub fn decode(call: &Native, settings: &Settings) -> Result<Value> {
    let text = call.text(0)?.as_bytes();
    if let [0, _, ..] | [_, 0, ..] = text[..] {
        return fail("JSON parser does not support UTF-16 or UTF-32");
    }
    let mut decoder = Decoder { call, settings, text: &text, at: 0, token_at: 0 };
    let first = decoder.token()?;
    let value = decoder.value(first, 1)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => decoder.unexpected("the end", &other),
    }
}

enum Token {
    Scalar(Value),
    Mark(u8),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    call: &'a Native<'a>,
    settings: &'a Settings,
    text: &'a [u8],
    at: usize,
    /// Where the last token starts, or where it went wrong.
    token_at: usize,
}

impl Decoder<'_> {
    fn unexpected<T>(&self, wanted: &str, token: &Token) -> Result<T> {
        let found = match token {
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::End => "T_END",
            Token::Invalid(why) => why,
        };
        fail(format_args!("Expected {wanted} but found {found} at character {}", self.token_at + 1))
    }

    fn value(&mut self, first: Token, depth: i64) -> Result<Value> {
        let (close, wanted) = match first {
            Token::Scalar(value) => return Ok(value),
            Token::Mark(b'[') => (b']', "comma or array end"),
            Token::Mark(b'{') => (b'}', "comma or object end"),
            other => return self.unexpected("value", &other),
        };
        if depth > self.settings.decode_max_depth.get().min(MAX_DEPTH) {
            return fail(format_args!("Found too many nested data structures ({depth}) at character {}", self.at));
        }
        let table = self.call.lua.create_table()?;
        for index in 1.. {
            self.call.check(0)?;
            let (key, first) = match self.token()? {
                Token::Mark(mark) if mark == close && index == 1 => break,
                first if close == b']' => (Value::Integer(index), first),
                Token::Scalar(key @ Value::String(_)) => match self.token()? {
                    Token::Mark(b':') => (key, self.token()?),
                    other => return self.unexpected("colon", &other),
                },
                other => return self.unexpected("object key string", &other),
            };
            table.raw_set(key, self.value(first, depth + 1)?)?;
            match self.token()? {
                Token::Mark(b',') => {}
                Token::Mark(mark) if mark == close => break,
                other => return self.unexpected(wanted, &other),
            }
        }
        Ok(Value::Table(table))
    }

    fn token(&mut self) -> Result<Token> {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_at = self.at;
        let (token, length) = match self.text[self.at..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(mark), 1),
            [b't', b'r', b'u', b'e', ..] => (Token::Scalar(Value::Boolean(true)), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Scalar(Value::Boolean(false)), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Scalar(Value::NULL), 4),
            [b'"', ..] => return self.string(),
            _ => self.number(),
        };
        self.at += length;
        Ok(token)
    }

    /// The longest number at the start, as `strtod` finds it.
    fn number(&self) -> (Token, usize) {
        const MAX_TRAILING: usize = 16;
        let rest = &self.text[self.at..];
        let word =
            &rest[..rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count()];
        let is_standard = match word.strip_prefix(b"-").unwrap_or(word) {
            [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
            digits => digits.first().is_some_and(u8::is_ascii_digit),
        };
        let is_allowed = is_standard || self.settings.decode_invalid_numbers.get() == Switch::On;
        let read = |length: usize| match &word[..length] {
            nan if nan.eq_ignore_ascii_case(b"nan") || nan.eq_ignore_ascii_case(b"-nan") => Some((f64::NAN, length)),
            digits => Some((parse_f64_loosely(digits)?, length)),
        };
        match (1..=word.len()).rev().take(MAX_TRAILING).find_map(read) {
            Some((number, length)) if is_allowed && word[0] != b'.' => (Token::Scalar(Value::Number(number)), length),
            _ if matches!(word, [b'-' | b'0'..=b'9', ..]) => (Token::Invalid("invalid number"), 0),
            _ => (Token::Invalid("invalid token"), 0),
        }
    }

    fn string(&mut self) -> Result<Token> {
        let mut bytes = Vec::new();
        self.at += 1;
        let why = loop {
            let (byte, length) = match self.text[self.at..] {
                [] | [0, ..] => break "unexpected end of string",
                [b'"', ..] => {
                    self.at += 1;
                    return self.call.string(&bytes).map(Token::Scalar);
                }
                [b'\\', b'u', ..] => {
                    let Some(letter) = self.unicode_escape() else { break "invalid unicode escape code" };
                    bytes.extend(letter.encode_utf8(&mut [0; 4]).bytes());
                    self.at += 6 * letter.len_utf16();
                    continue;
                }
                [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => (byte, 2),
                [b'\\', b'b', ..] => (8, 2),
                [b'\\', b't', ..] => (b'\t', 2),
                [b'\\', b'n', ..] => (b'\n', 2),
                [b'\\', b'f', ..] => (12, 2),
                [b'\\', b'r', ..] => (b'\r', 2),
                [b'\\', ..] => break "invalid escape code",
                [byte, ..] => (byte, 1),
            };
            bytes.push(byte);
            self.at += length;
        };
        self.token_at = self.at;
        Ok(Token::Invalid(why))
    }

    /// One `\uXXXX`, or two that are a surrogate pair.
    fn unicode_escape(&self) -> Option<char> {
        let units = self.text[self.at..].chunks_exact(6).map_while(|escape| {
            let mut digits = escape.strip_prefix(b"\\u")?.iter();
            digits.try_fold(0, |sum, &digit| Some(sum << 4 | char::from(digit).to_digit(16)? as u16))
        });
        char::decode_utf16(units).next()?.ok()
    }
}
