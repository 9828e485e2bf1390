//! A place in a document. Whatever is wrong there is reported with its path, such as `$.e[2][1]`.

use std::cell::OnceCell;
use std::fmt;

use super::{Json, Primitive, Text};
use crate::error::{Error, Result};

/// How much of a field's name a path shows.
const NAME_CHARS: usize = 64;
const INEXACT: &str = "an integer past 64 bits would lose digits; put it in quotes";

#[derive(Clone, Copy)]
enum Step<'a> {
    Index(usize),
    Name(&'a str),
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub json: &'a Json,
    from: Option<(&'a Node<'a>, Step<'a>)>,
    /// Takes the first thing that is allowed, and was most likely not meant.
    doubt: &'a OnceCell<String>,
}

/// Whether `found` is most likely a slip for the field `name`: in another case or style, or a letter or two away.
fn is_near(found: &str, name: &str) -> bool {
    const MOST_EXTRA_BYTES: usize = 16;
    if found.len() > name.len() + MOST_EXTRA_BYTES {
        return false;
    }
    let [found, name] = [found, name].map(|word| {
        let mut letters: Vec<char> =
            word.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
        letters.dedup();
        String::from_iter(letters)
    });
    strsim::osa_distance(&found, &name) <= (name.len() / 4).min(2)
}

/// Whether a field holds removals under another word than `name`, which is what its document calls them.
fn is_other_word(found: &str, json: &Json, name: &str) -> bool {
    const WORDS: [&str; 14] = [
        "r",
        "rm",
        "rem",
        "remove",
        "removes",
        "removed",
        "removals",
        "del",
        "delete",
        "deletes",
        "deleted",
        "revoked",
        "tombstone",
        "tombstones",
    ];
    let has_members = matches!(json, Json::Array(items) if !items.is_empty())
        || matches!(json, Json::Object(fields) if !fields.is_empty());
    has_members && WORDS.contains(&name) && WORDS.iter().any(|word| word.eq_ignore_ascii_case(found))
}

impl<'a> Node<'a> {
    pub fn root(json: &'a Json, doubt: &'a OnceCell<String>) -> Self {
        Self { json, from: None, doubt }
    }

    fn child<'b>(&'b self, json: &'b Json, step: Step<'b>) -> Node<'b> {
        Node { json, from: Some((self, step)), doubt: self.doubt }
    }

    pub fn doubt(&self, what: &str) {
        self.doubt.get_or_init(|| format!("at {self}: {what}"));
    }

    pub fn fault(&self, what: impl fmt::Display) -> Error {
        Error::err(format_args!("invalid document at {self}: {what}"))
    }

    pub fn items(&self) -> Result<impl ExactSizeIterator<Item = Node<'_>>> {
        let Json::Array(items) = self.json else { return Err(self.fault("expected an array")) };
        Ok(items.iter().enumerate().map(move |(index, json)| self.child(json, Step::Index(index))))
    }

    pub fn fields(&self) -> Result<impl Iterator<Item = (&Text, Node<'_>)>> {
        let Json::Object(fields) = self.json else { return Err(self.fault("expected an object")) };
        Ok(fields.iter().map(move |(name, json)| (name, self.child(json, Step::Name(name)))))
    }

    /// The field with this name, if there is one. It may be repeated only with the same value.
    pub fn exactly(&self, name: &str) -> Result<Option<Node<'_>>> {
        let mut found = self.fields()?.filter(|(field, _)| ***field == *name).map(|(_, node)| node);
        let first = found.next();
        match found.find(|other| first.is_some_and(|first| first.json != other.json)) {
            Some(other) => Err(other.fault("given twice")),
            None => Ok(first),
        }
    }

    /// A field that has this name, or else one that has nearly that.
    pub fn like(&self, name: &str) -> Result<Option<Node<'_>>> {
        match self.exactly(name)? {
            None => {
                let is_like =
                    |(field, node): &(&Text, Node)| is_near(field, name) || is_other_word(field, node.json, name);
                Ok(self.fields()?.find(is_like).map(|(_, node)| node))
            }
            found => Ok(found),
        }
    }

    /// As [`Self::exactly`], but a near miss is an error. As an extra field, what it holds would be lost in silence.
    pub fn optional(&self, name: &str) -> Result<Option<Node<'_>>> {
        match self.like(name)? {
            Some(near @ Node { from: Some((_, Step::Name(found))), .. }) if found != name => {
                Err(near.fault(format_args!("there is no such field; did you mean \"{name}\"?")))
            }
            found => Ok(found),
        }
    }

    /// Fails if there is a number anywhere within that would not come back as it was written.
    pub fn check_exact(&self) -> Result<()> {
        match self.json {
            Json::Primitive(_) => Ok(()),
            Json::Array(_) => self.items()?.try_for_each(|item| item.check_exact()),
            Json::Object(_) => self.fields()?.try_for_each(|(_, field)| field.check_exact()),
            Json::Inexact => Err(self.fault(INEXACT)),
        }
    }

    pub fn field(&self, name: &str) -> Result<Node<'_>> {
        self.optional(name)?.ok_or_else(|| self.fault(format_args!("\"{name}\" is missing")))
    }

    pub fn primitive(&self) -> Result<Primitive> {
        match self.json {
            Json::Primitive(primitive) => Ok(primitive.clone()),
            Json::Inexact => Err(self.fault(INEXACT)),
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
