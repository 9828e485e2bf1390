//! A transaction that is still being put together.

use crate::command::{Spec, flag};
use crate::config::Config;
use crate::error::Error;
use crate::resp::{OwnedRequest, Reply, Request};

/// The commands since MULTI.
#[derive(Default)]
pub struct Queue {
    commands: Vec<(&'static Spec, OwnedRequest)>,
    bytes: usize,
    is_doomed: bool,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether one was refused, so that EXEC will run none.
    pub fn is_doomed(&self) -> bool {
        self.is_doomed
    }

    pub fn commands(&self) -> impl Iterator<Item = (&'static Spec, Request<'_>)> {
        self.commands.iter().map(|(spec, request)| (*spec, request.as_request()))
    }

    pub fn needs_interpreter(&self) -> bool {
        self.commands.iter().any(|(spec, _)| spec.has(flag::NEEDS_LUA))
    }

    pub fn push(&mut self, spec: &'static Spec, request: Request, config: &Config, out: &mut Reply) {
        if !self.is_doomed {
            let request = request.to_owned();
            self.bytes += request.bytes() + size_of::<(&Spec, OwnedRequest)>();
            if self.bytes > config.client_query_buffer_limit {
                self.doom();
                return out.error(&Error::err("the transaction is larger than client-query-buffer-limit"));
            }
            self.commands.push((spec, request));
        }
        out.simple("QUEUED");
    }

    pub fn doom(&mut self) {
        *self = Self { is_doomed: true, ..Self::default() };
    }
}
