//! A place in a document. Whatever is wrong there is reported with its path, such as `$.e[2][1]`.

use std::fmt;

use super::{Json, Primitive, Text};
use crate::error::{Error, Result};

/// How much of a field's name a path shows.
const NAME_CHARS: usize = 64;

#[derive(Clone, Copy)]
enum Step<'a> {
    Index(usize),
    Name(&'a str),
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub json: &'a Json,
    from: Option<(&'a Node<'a>, Step<'a>)>,
}

impl<'a> Node<'a> {
    pub fn root(json: &'a Json) -> Self {
        Self { json, from: None }
    }

    pub fn fault(&self, what: impl fmt::Display) -> Error {
        Error::err(format_args!("invalid document at {self}: {what}"))
    }

    pub fn items(&self) -> Result<impl ExactSizeIterator<Item = Node<'_>>> {
        let Json::Array(items) = self.json else { return Err(self.fault("expected an array")) };
        Ok(items.iter().enumerate().map(move |(index, json)| Node { json, from: Some((self, Step::Index(index))) }))
    }

    pub fn fields(&self) -> Result<impl Iterator<Item = (&Text, Node<'_>)>> {
        let Json::Object(fields) = self.json else { return Err(self.fault("expected an object")) };
        Ok(fields.iter().map(move |(name, json)| (name, Node { json, from: Some((self, Step::Name(name))) })))
    }

    /// The field with this name, if there is one. It may be repeated only with the same value.
    pub fn optional(&self, name: &str) -> Result<Option<Node<'_>>> {
        let mut found = self.fields()?.filter(|(field, _)| ***field == *name).map(|(_, node)| node);
        let first = found.next();
        match found.find(|other| first.is_some_and(|first| first.json != other.json)) {
            Some(other) => Err(other.fault("given twice")),
            None => Ok(first),
        }
    }

    pub fn field(&self, name: &str) -> Result<Node<'_>> {
        self.optional(name)?.ok_or_else(|| self.fault(format_args!("\"{name}\" is missing")))
    }

    pub fn primitive(&self) -> Result<Primitive> {
        match self.json {
            Json::Primitive(primitive) => Ok(primitive.clone()),
            _ => Err(self.fault("expected a string, a number, true, false or null")),
        }
    }

    pub fn text(&self) -> Result<&'a Text> {
        if let Json::Primitive(Primitive::Text(text)) = self.json {
            Ok(text)
        } else {
            Err(self.fault("expected a string"))
        }
    }

    pub fn count(&self) -> Result<u64> {
        let count = if let Json::Primitive(Primitive::Integer(number)) = self.json {
            u64::try_from(*number).ok()
        } else {
            None
        };
        count.ok_or_else(|| self.fault("expected a whole number from 0 to 18446744073709551615"))
    }

    /// An array of two items or, if `most` allows, three. `form` shows what it should look like.
    pub fn entry(&self, most: usize, form: &str) -> Result<(Node<'_>, Node<'_>, Option<Node<'_>>)> {
        let mut items = self.items().into_iter().flatten();
        match (items.next(), items.next(), items.next(), items.next()) {
            (Some(first), Some(second), third, None) if third.is_none() || most > 2 => Ok((first, second, third)),
            _ => Err(self.fault(format_args!("expected {form}"))),
        }
    }
}

impl fmt::Display for Node<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let is_plain = |name: &str| {
            (1..NAME_CHARS).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        match self.from {
            None => f.write_str("$"),
            Some((parent, Step::Index(index))) => write!(f, "{parent}[{index}]"),
            Some((parent, Step::Name(name))) if is_plain(name) => write!(f, "{parent}.{name}"),
            Some((parent, Step::Name(name))) => {
                write!(f, "{parent}[{:?}]", name.chars().take(NAME_CHARS).collect::<String>())
            }
        }
    }
}
