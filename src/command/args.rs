//! A cursor over a command's arguments, which turns them into values or into Redis's errors.

use std::ops::Deref;

use super::Spec;
use crate::error::{Error, Result};
use crate::number::{parse_f64, parse_i64};
use crate::resp::Request;
use crate::store::DATABASES;

/// The arguments not yet read. As an iterator it yields them as they are.
#[derive(Clone)]
pub struct Args<'a> {
    spec: &'static Spec,
    name: &'a [u8],
    rest: Request<'a>,
}

impl<'a> Args<'a> {
    /// Starts after the name of the command, and of its subcommand.
    #[inline]
    pub fn new(spec: &'static Spec, request: Request<'a>) -> Self {
        let mut args = Self { spec, name: b"", rest: request };
        args.name = args.next().unwrap_or_default();
        if spec.is_subcommand {
            args.name = args.next().unwrap_or_default();
        }
        args
    }

    pub fn spec(&self) -> &'static Spec {
        self.spec
    }

    /// The name of the command, or of its subcommand, in the letter case that the client used.
    pub fn called(&self) -> impl std::fmt::Display + use<'a> {
        self.name.escape_ascii()
    }

    pub fn bad_subcommand(&self) -> Error {
        let (command, name) = (self.spec.split_name().unwrap_or_default().0.to_uppercase(), self.called());
        Error::err(format_args!("unknown subcommand or wrong number of arguments for '{name}'. Try {command} HELP."))
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        self.next().ok_or(Error::Syntax)
    }

    /// The next `count` arguments, if there are that many.
    pub fn several(&mut self, count: usize) -> Option<Request<'a>> {
        let (taken, rest) = self.rest.split_at(count)?;
        self.rest = rest;
        Some(taken)
    }

    /// The remaining arguments, two at a time.
    #[inline]
    pub fn pairs(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone + use<'a> {
        let mut rest = self.clone();
        std::iter::from_fn(move || rest.next().zip(rest.next()))
    }

    /// As [`pairs`](Self::pairs), where one left over is an error of arity.
    #[inline]
    pub fn whole_pairs(&self) -> Result<impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a>> {
        if self.len() % 2 == 1 { Err(self.wrong_arity()) } else { Ok(self.pairs()) }
    }

    /// The next argument in lower case, to match against the names of options.
    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword> {
        self.next().map(Keyword::new)
    }

    /// Skips the next argument if it is `name` in any letter case, and says whether it was.
    #[inline]
    pub fn flag(&mut self, name: &str) -> bool {
        self.rest.get(0).is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes())) && self.next().is_some()
    }

    #[inline]
    pub fn integer(&mut self) -> Result<i64> {
        parse_i64(self.bytes()?).ok_or(Error::NotInteger)
    }

    /// An integer from `min` to `max`.
    pub fn integer_in(&mut self, min: i64, max: i64) -> Result<i64> {
        let value = self.integer()?;
        if !(min..=max).contains(&value) {
            return Err(Error::err(format_args!("value is out of range, value must between {min} and {max}")));
        }
        Ok(value)
    }

    /// A count of at least `min`. Anything else is the error `complaint`.
    pub fn at_least(&mut self, min: usize, complaint: &str) -> Result<usize> {
        let count = parse_i64(self.bytes()?).and_then(|count| usize::try_from(count).ok());
        count.filter(|&count| count >= min).ok_or_else(|| Error::err(complaint))
    }

    /// A count that may be zero.
    pub fn non_negative(&mut self) -> Result<usize> {
        self.at_least(0, "value is out of range, must be positive")
    }

    /// The number of a database.
    pub fn database(&mut self) -> Result<u8> {
        let number = self.integer_in(i32::MIN.into(), i32::MAX.into())?;
        u8::try_from(number).ok().filter(|&db| db < DATABASES).ok_or(Error::NoSuchDb)
    }

    #[inline]
    pub fn float(&mut self) -> Result<f64> {
        parse_f64(self.bytes()?).ok_or(Error::NotFloat)
    }

    /// Fails if an argument is left.
    #[inline]
    pub fn end(&self) -> Result<()> {
        if self.is_done() { Ok(()) } else { Err(Error::Syntax) }
    }

    pub fn wrong_arity(&self) -> Error {
        Error::arity(self.spec.name)
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (first, rest) = self.rest.split_at(1)?;
        self.rest = rest;
        first.get(0)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.rest.len(), Some(self.rest.len()))
    }
}

impl ExactSizeIterator for Args<'_> {}

/// A word in lower case. It is cut short at a length that no option's name reaches.
pub struct Keyword {
    bytes: [u8; 16],
    len: usize,
}

impl Keyword {
    #[inline]
    pub fn new(word: &[u8]) -> Self {
        let mut bytes = [0; 16];
        bytes.iter_mut().zip(word).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
        Self { bytes, len: word.len().min(bytes.len()) }
    }
}

impl Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
