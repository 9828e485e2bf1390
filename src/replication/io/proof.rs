//! How two nodes show each other that they know the peer secret, without sending it.
//!
//! Each end draws a nonce, and each proof covers both, so none can be used twice. It also covers its end's role and
//! hello, so none can be sent back to its maker. The dialler goes first: a stranger who dials learns only a nonce.

use std::sync::Arc;

use ring::hmac;
use ring::rand::{SystemRandom, generate};
use rustls::ClientConfig;
use subtle::ConstantTimeEq;

use crate::config::Secret;
use crate::replication::wire::Hello;

/// What a node needs in order to link.
#[derive(Clone, Default)]
pub struct Credentials {
    pub secret: Option<Secret>,
    pub tls: Option<Arc<ClientConfig>>,
}

#[derive(Clone, Copy)]
pub enum Role {
    Dialler,
    Listener,
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn nonce() -> String {
    hex(&generate::<[u8; 16]>(&SystemRandom::new()).expect("the system gives random numbers").expose())
}

/// What both proofs of one handshake rest on.
pub struct Exchange<'a> {
    pub secret: &'a Secret,
    /// The listener's nonce.
    pub challenge: &'a [u8],
    /// The dialler's.
    pub nonce: &'a [u8],
}

impl Exchange<'_> {
    pub fn prove(&self, role: Role, hello: &Hello) -> String {
        let mut mac = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, self.secret.expose().as_bytes()));
        let (role, words) = (["zmesh dialler", "zmesh listener"][role as usize], hello.words());
        for part in [role.as_bytes(), self.challenge, self.nonce].into_iter().chain(words.iter().map(String::as_bytes))
        {
            mac.update(&(part.len() as u64).to_le_bytes());
            mac.update(part);
        }
        hex(mac.sign().as_ref())
    }

    pub fn is_proved(&self, role: Role, hello: &Hello, proof: &[u8]) -> bool {
        self.prove(role, hello).as_bytes().ct_eq(proof).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crdt::{MemberId, NodeName, Origin};

    #[test]
    fn a_proof_fits_only_its_own_secret_nonces_role_and_hello() {
        let origin = Origin { node: NodeName::new("a").unwrap(), incarnation: 1 };
        let hello = Hello { version: 1, origin, member: MemberId(7), writes: 1, is_mixed: false, dismisses: false };
        let [secret, other] = ["one", "two"].map(|text| Secret::new(text).unwrap());
        let exchange = Exchange { secret: &secret, challenge: b"ab", nonce: b"c" };
        let proof = exchange.prove(Role::Dialler, &hello).into_bytes();
        // Worked out from docs/formats.md with another HMAC. Earlier releases expect these.
        assert_eq!(proof, b"783e8a1ce241f0d9b71e70e63b2fc73e4bfce40a9fa08285aa5eebc637c03d66");
        assert_eq!(
            exchange.prove(Role::Listener, &hello),
            "b62539d0d267538d870dd5d33997788ec66f7bf3d4b49c8a76285b701e6f3cee"
        );
        assert!(exchange.is_proved(Role::Dialler, &hello, &proof));
        assert!(!exchange.is_proved(Role::Listener, &hello, &proof));
        assert!(!exchange.is_proved(Role::Dialler, &Hello { member: MemberId(8), ..hello.clone() }, &proof));
        assert!(!exchange.is_proved(Role::Dialler, &hello, b""));
        for (secret, challenge, nonce) in [(&other, "ab", "c"), (&secret, "a", "bc"), (&secret, "ab", "d")] {
            let exchange = Exchange { secret, challenge: challenge.as_bytes(), nonce: nonce.as_bytes() };
            assert!(!exchange.is_proved(Role::Dialler, &hello, &proof));
        }
    }
}
