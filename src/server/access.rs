//! Who a connection is, and so whether it may do more than introduce itself.

use super::session::State;
use crate::command::{Handler, ServerCommand, Spec, flag};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::node::Node;
use crate::node::clients::Client;
use crate::resp::Reply;

/// The most input, and the most unsent output, of a client that has yet to be let in.
pub const STRANGER_BUFFER: usize = 1 << 20;

const DENIED: &str = "DENIED zmesh is running in protected mode, because protected-mode is yes and no password is set. In \
    this mode it takes connections only from the loopback interface, and from peers that know its peer-secret. Set \
    requirepass, or, if nobody else can reach this port, set protected-mode no.";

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
}

/// Tells an outsider why its connection is about to be closed.
pub fn deny(node: &Node, out: &mut Reply) {
    node.stats.rejected_connections.add(1);
    out.error(&Error::coded(DENIED));
}

impl State {
    #[inline]
    pub fn is_admitted(&self) -> bool {
        self.standing == Standing::Admitted
    }

    /// Whoever is not admitted has `handshake-timeout` to become so.
    pub fn set_standing(&mut self, standing: Standing) {
        self.standing = standing;
        self.client.set_deadline((!self.is_admitted()).then_some(self.config.handshake_timeout));
    }

    /// Judges a connection anew that is not admitted, since the settings have changed.
    pub fn review_standing(&mut self) {
        let standing = Standing::of(&self.client, &self.config);
        if !self.is_admitted() && standing != self.standing {
            self.set_standing(standing);
        }
    }

    #[inline]
    pub fn check_access(&self, spec: &Spec) -> Result<()> {
        match self.standing {
            Standing::Admitted => Ok(()),
            Standing::NeedsPassword if spec.has(flag::NO_AUTH) => Ok(()),
            Standing::NeedsPassword => Err(Error::coded("NOAUTH Authentication required.")),
            Standing::Outsider if matches!(spec.handler, Handler::Server(ServerCommand::CrdtLink)) => Ok(()),
            Standing::Outsider => Err(Error::coded(DENIED)),
        }
    }

    /// There is one user. Without `requirepass` it takes any password.
    pub fn authenticate(&mut self, user: &[u8], password: &[u8]) -> Result<()> {
        if !(self.config.requirepass.as_ref().is_none_or(|secret| secret.matches(password)) && user == b"default") {
            return Err(Error::coded("WRONGPASS invalid username-password pair or user is disabled."));
        }
        self.set_standing(Standing::Admitted);
        Ok(())
    }
}
