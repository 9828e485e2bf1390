//! CRDT.LINK: the listening end of the handshake between nodes.

use crate::command::Args;
use crate::command::call::access::Standing;
use crate::command::call::{Call, Flow, Visitor};
use crate::error::{Error, Result};
use crate::replication::proof::{self, Exchange, Role};
use crate::replication::{Hello, Refusal};

pub fn link(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let secret = call.state.config.link_secret().cloned();
    let outcome = if call.state.config.tls_replication && !call.state.has_certificate {
        Err(Refusal::NoCertificate)
    } else if args.flag("challenge") {
        secret.ok_or(Refusal::NoSecret).map(|_| {
            call.out.bulk(call.state.challenge.insert(proof::nonce()));
            // Any other has had its deadline since it connected.
            if call.state.is_admitted() {
                call.state.client.set_deadline(Some(call.state.config.handshake_timeout));
            }
            Flow::Done
        })
    } else {
        let mine = call.node.running()?.links.hello();
        let words: Vec<&[u8]> = args.collect();
        Hello::parse(words.iter().copied()).and_then(|hello| {
            let mut rest = words.iter().copied().skip(hello.words().len());
            let proof = match (&secret, call.state.challenge.take(), rest.next().zip(rest.next())) {
                (None, ..) if call.state.standing == Standing::Outsider => return Err(Refusal::Unproved),
                (None, ..) => None,
                (Some(secret), Some(challenge), Some((nonce, proof))) => {
                    let exchange = Exchange { secret, challenge: challenge.as_bytes(), nonce };
                    if !exchange.is_proved(Role::Dialler, &hello, proof) {
                        return Err(Refusal::WrongSecret);
                    }
                    Some(exchange.prove(Role::Listener, &mine))
                }
                (Some(_), ..) => return Err(Refusal::Unproved),
            };
            Ok(Flow::Link(Visitor { hello, proof }))
        })
    };
    outcome.map_err(|refusal| {
        call.node.log_refusal(&call.state.client.address.to_string(), &refusal);
        Error::coded(refusal.to_string())
    })
}
