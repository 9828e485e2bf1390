//! A request: a command's name and its arguments, as bytes.
//!
//! [`Request`] borrows them from where they arrived, so running a command copies nothing. [`OwnedRequest`] keeps one
//! for later.

use std::fmt;

/// Where one word lies in its request's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) spans: &'a [Span],
}

impl<'a> Request<'a> {
    /// The number of words, the command's name included.
    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.bytes[span.start..span.end])
    }

    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + DoubleEndedIterator + Clone + use<'a> {
        self.spans.iter().map(move |span| &self.bytes[span.start..span.end])
    }

    /// The memory that the words take, with what frames them.
    #[inline]
    pub fn bytes(self) -> usize {
        let ends = self.spans.first().zip(self.spans.last());
        ends.map_or(0, |(first, last)| last.end.saturating_sub(first.start)) + size_of_val(self.spans)
    }

    /// The first `count` words and the others, if there are that many.
    #[inline]
    pub fn split_at(self, count: usize) -> Option<(Self, Self)> {
        let (first, others) = self.spans.split_at_checked(count)?;
        Some((Self { spans: first, ..self }, Self { spans: others, ..self }))
    }

    pub fn to_owned(self) -> OwnedRequest {
        let bytes = Vec::with_capacity(self.iter().map(<[u8]>::len).sum());
        let mut owned = OwnedRequest { bytes, spans: Vec::with_capacity(self.len()) };
        self.iter().for_each(|word| owned.push(word));
        owned
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_list().entries(self.iter().map(String::from_utf8_lossy)).finish()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OwnedRequest {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedRequest {
    #[inline]
    pub fn as_request(&self) -> Request<'_> {
        Request { bytes: &self.bytes, spans: &self.spans }
    }

    /// The memory that the words take.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.len() + size_of_val(self.spans.as_slice())
    }

    #[inline]
    pub fn push(&mut self, word: &[u8]) {
        self.push_with(|bytes| bytes.extend_from_slice(word));
    }

    /// Adds the word that `write` appends.
    #[inline]
    pub fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.spans.push(Span { start, end: self.bytes.len() });
    }

    /// Drops the words and keeps their room.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }
}

impl<W: AsRef<[u8]>> FromIterator<W> for OwnedRequest {
    fn from_iter<I: IntoIterator<Item = W>>(words: I) -> Self {
        let mut request = Self::default();
        words.into_iter().for_each(|word| request.push(word.as_ref()));
        request
    }
}

#[cfg(test)]
mod tests {
    use super::OwnedRequest;

    #[test]
    fn a_part_of_a_request_can_be_kept() {
        let owned = OwnedRequest::from_iter(["set", "", "value"]);
        let (name, arguments) = owned.as_request().split_at(1).unwrap();
        assert_eq!((name.get(0), name.get(1)), (Some(&b"set"[..]), None));
        assert_eq!(arguments.to_owned(), OwnedRequest::from_iter(["", "value"]));
        assert!(arguments.split_at(3).is_none());
    }
}
