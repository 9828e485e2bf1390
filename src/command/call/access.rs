//! Who a connection is, and so whether it may do more than introduce itself.

use crate::command::{Spec, flag};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::node::Node;
use crate::node::clients::Client;
use crate::resp::Reply;

/// The most input, and the most unsent output, of a client that has yet to be let in.
pub const STRANGER_BUFFER: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It stays so if a password is set later, as in Redis.
    Admitted,
    NeedsPassword,
    /// From another machine, in protected mode. It can only be a peer that proves itself.
    Outsider,
}

impl Standing {
    pub fn of(client: &Client, config: &Config) -> Self {
        if config.requirepass.is_some() {
            Self::NeedsPassword
        } else if config.protected_mode && !client.address.ip().to_canonical().is_loopback() {
            Self::Outsider
        } else {
            Self::Admitted
        }
    }

    /// Fails if the command is not open to it.
    #[inline]
    pub fn check(self, spec: &Spec) -> Result<()> {
        match self {
            Self::Admitted => Ok(()),
            Self::NeedsPassword if spec.has(flag::NO_AUTH) => Ok(()),
            Self::NeedsPassword => Err(Error::coded("NOAUTH Authentication required.")),
            Self::Outsider if spec.has(flag::FOR_OUTSIDERS) => Ok(()),
            Self::Outsider => Err(denied()),
        }
    }
}

/// Tells an outsider why its connection is about to be closed.
pub fn deny(node: &Node, out: &mut Reply) {
    node.stats.rejected_connections.add(1);
    out.error(&denied());
}

#[cold]
fn denied() -> Error {
    Error::coded(
        "DENIED zmesh is running in protected mode, because protected-mode is yes and no password is set. In this mode \
         it takes connections only from the loopback interface, and from peers that know its peer-secret. Set \
         requirepass, or, if nobody else can reach this port, set protected-mode no.",
    )
}
