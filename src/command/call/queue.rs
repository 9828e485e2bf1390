//! A transaction that is still being put together.

use crate::command::Spec;
use crate::command::flag::{self, Flags};
use crate::config::Config;
use crate::error::Error;
use crate::resp::{OwnedRequest, Reply, Request};

/// One that has held more is not kept for the next transaction.
const KEPT_BYTES: usize = 2 << 10;

/// The commands since MULTI.
#[derive(Default)]
pub struct Queue {
    /// Each with the number of its words.
    commands: Vec<(&'static Spec, usize)>,
    words: OwnedRequest,
    /// Those that any of them has.
    flags: Flags,
    is_irrevocable: bool,
    is_doomed: bool,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn bytes(&self) -> usize {
        self.words.bytes() + size_of_val(self.commands.as_slice())
    }

    /// Whether one was refused, so that EXEC will run none.
    pub fn is_doomed(&self) -> bool {
        self.is_doomed
    }

    #[inline]
    pub fn commands(&self) -> impl Iterator<Item = (&'static Spec, Request<'_>)> {
        self.commands.iter().scan(self.words.as_request(), |rest, &(spec, count)| {
            let request;
            (request, *rest) = rest.split_at(count)?;
            Some((spec, request))
        })
    }

    /// Whether any of them has any of `flags`.
    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.flags & flags != 0
    }

    /// Whether locks on its keys are not enough.
    #[inline]
    pub fn needs_all(&self) -> bool {
        self.is_irrevocable || self.has(flag::EXCLUSIVE | flag::WALKS)
    }

    #[inline]
    pub fn push(&mut self, spec: &'static Spec, request: Request, config: &Config, out: &mut Reply) {
        if !self.is_doomed {
            request.iter().for_each(|word| self.words.push(word));
            self.commands.push((spec, request.len()));
            self.flags |= spec.flags;
            self.is_irrevocable |= spec.is_irrevocable();
            if self.bytes() > config.client_query_buffer_limit {
                self.doom();
                return out.error(&Error::err("the transaction is larger than client-query-buffer-limit"));
            }
        }
        out.simple("QUEUED");
    }

    pub fn doom(&mut self) {
        *self = Self { is_doomed: true, ..Self::default() };
    }

    /// An empty one, with this one's room unless that is much.
    pub fn emptied(mut self) -> Self {
        if self.bytes() > KEPT_BYTES {
            return Self::default();
        }
        self.commands.clear();
        self.words.clear();
        Self { commands: self.commands, words: self.words, ..Self::default() }
    }
}
