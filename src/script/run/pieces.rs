//! A command's reply as the pieces of a Lua value, by Redis's rules.

use crate::number::{parse_f64_loosely, parse_i64};
use crate::script::native::COUNTED;

/// A key that Rust code uses in a table. Lua holds each as a string, so that none is hashed again.
#[derive(Clone, Copy)]
pub enum Name {
    Keys,
    Arguments,
    Err,
    Counted,
    Ok,
    Double,
    BigNumber,
    Verbatim,
    Format,
    String,
    Map,
    Set,
}

impl Name {
    /// In the order of the variants.
    pub const TEXTS: [&str; 12] = [
        "KEYS",
        "ARGV",
        "err",
        COUNTED,
        "ok",
        "double",
        "big_number",
        "verbatim_string",
        "format",
        "string",
        "map",
        "set",
    ];
}

#[derive(Clone, Copy)]
pub enum Scalar<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    Text(&'a [u8]),
}

/// A value, or the head of one whose items follow.
#[derive(Clone, Copy)]
pub enum Piece<'a> {
    Plain(Scalar<'a>),
    /// A table with one field.
    Tagged(Name, Scalar<'a>),
    Error(&'a [u8]),
    Verbatim {
        format: &'a [u8],
        text: &'a [u8],
    },
    List(usize),
    Map(usize),
    Set(usize),
}

impl<'a> Piece<'a> {
    /// Takes a piece from the front of `bytes`, which a command of this node wrote.
    #[inline]
    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let end = bytes.iter().position(|&byte| byte == b'\r')?;
        let (kind, line) = bytes[..end].split_first()?;
        *bytes = &bytes[end + 2..];
        let integer = parse_i64(line);
        let length = integer.and_then(|length| usize::try_from(length).ok());
        Some(match (kind, length) {
            // A counter that merged past 64 bits is still a number.
            (b':', _) => {
                let number = integer.map(|integer| integer as f64).or_else(|| parse_f64_loosely(line));
                Self::Plain(Scalar::Number(number.unwrap_or(0.0)))
            }
            (b'+', _) => Self::Tagged(Name::Ok, Scalar::Text(line)),
            (b'-', _) => Self::Error(line),
            (b'_', _) => Self::Plain(Scalar::Nil),
            (b'#', _) => Self::Plain(Scalar::Boolean(line == b"t")),
            (b',', _) => Self::Tagged(Name::Double, Scalar::Number(parse_f64_loosely(line).unwrap_or(f64::NAN))),
            (b'(', _) => Self::Tagged(Name::BigNumber, Scalar::Text(line)),
            (b'%', _) => Self::Map(length.unwrap_or(0)),
            (b'~', _) => Self::Set(length.unwrap_or(0)),
            (_, None) => Self::Plain(Scalar::Boolean(false)),
            (b'$' | b'=', Some(length)) => {
                let text = &bytes[..length];
                *bytes = &bytes[length + 2..];
                match kind {
                    b'$' => Self::Plain(Scalar::Text(text)),
                    _ => Self::Verbatim { format: &text[..3], text: &text[4..] },
                }
            }
            (_, Some(length)) => Self::List(length),
        })
    }

    /// About how much of Lua's memory it takes, without the items that follow.
    #[inline]
    pub fn bytes(self) -> Option<usize> {
        match self {
            Self::Plain(Scalar::Text(text)) | Self::Tagged(_, Scalar::Text(text)) | Self::Verbatim { text, .. } => {
                Some(text.len())
            }
            Self::List(length) | Self::Map(length) | Self::Set(length) => Some(length * 16),
            Self::Plain(_) | Self::Tagged(..) | Self::Error(_) => None,
        }
    }
}
