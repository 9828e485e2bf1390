//! Who is at the other end of a link, and whether to link with it.
//!
//! The dialler sends `CRDT.LINK version node-id incarnation member-id`. The reply is the other end's four words, or an
//! error. Both speak the lower of their versions. With a secret, the dialler
//! first gets a nonce with `CRDT.LINK CHALLENGE`, and adds its own nonce and its [proof](crate::replication::proof); the reply
//! adds the other end's. Last come *remarks*, which version 1 passes over.

use crate::crdt::{MemberId, NodeName, Origin};
use crate::store::Store;

const WRITES: &str = "writes=";
const IS_MIXED: &str = "mixed";
const DISMISSES: &str = "forgotten";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The newest version that the node knows.
    pub version: u32,
    pub origin: Origin,
    pub member: MemberId,
    /// The version that its mesh writes.
    pub writes: u32,
    /// Whether it knows of a member that has only version 1.
    pub is_mixed: bool,
    /// In a reply, that its mesh has forgotten the dialler. Unlike an error, this shows who says so, with a proof.
    pub dismisses: bool,
}

impl Hello {
    /// What the node with this store says of itself.
    pub fn of(store: &Store) -> Self {
        let (origin, member) = (store.writer().origin.clone(), store.writer().member);
        let is_mixed = store.members().outdated(&origin.node).next().is_some();
        Self { version: store.version_known(), origin, member, writes: store.version(), is_mixed, dismisses: false }
    }

    pub fn words(&self) -> [String; 4] {
        let Self { version, origin: Origin { node, incarnation }, member, .. } = self;
        [version.to_string(), node.to_string(), format!("{incarnation:016x}"), format!("{:032x}", member.0)]
    }

    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let flags = [self.is_mixed.then_some(IS_MIXED), self.dismisses.then_some(DISMISSES)];
        [format!("{WRITES}{}", self.writes)].into_iter().chain(flags.into_iter().flatten().map(String::from))
    }

    /// Words that are no known remark, such as a proof, are passed over.
    pub fn parse<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Result<Self, Refusal> {
        let mut words = words.into_iter();
        let mut word = || str::from_utf8(words.next()?).ok();
        let mut parse = || {
            let version = word()?.parse().ok().filter(|&version| version >= 1)?;
            let origin = Origin { node: NodeName::new(word()?)?, incarnation: u64::from_str_radix(word()?, 16).ok()? };
            let member = MemberId(u128::from_str_radix(word()?, 16).ok()?);
            Some(Self { version, origin, member, writes: 1, is_mixed: false, dismisses: false })
        };
        let mut hello = parse().ok_or(Refusal::Malformed)?;
        for remark in words.filter_map(|word| str::from_utf8(word).ok()) {
            hello.writes = remark.strip_prefix(WRITES).and_then(|writes| writes.parse().ok()).unwrap_or(hello.writes);
            hello.is_mixed |= remark == IS_MIXED;
            hello.dismisses |= remark == DISMISSES;
        }
        if hello.writes <= hello.version { Ok(hello) } else { Err(Refusal::Malformed) }
    }
}

/// Why a link is not made. The text is an error reply, and reads well in the log of either end.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("ERR not a zmesh handshake")]
    Malformed,
    #[error("SELF that address is this node itself")]
    Myself,
    #[error("ERR two live nodes are named {0}; give one of them another node-id")]
    NameTaken(NodeName),
    #[error("ERR node {0} was forgotten; wipe its dir to let it join again")]
    Forgotten(NodeName),
    #[error("ERR node {0} knows only protocol version 1, and this mesh has moved on to version 2; upgrade {0}")]
    Outdated(NodeName),
    #[error(
        "ERR node {node} has moved on to protocol version 2, and this mesh has members of version 1; upgrade those \
         ({outdated}), or wipe {node} and let it dial one that is up"
    )]
    MovedOn { node: NodeName, outdated: String },
    #[error("ERR links are paused; CRDT.RESUME undoes that")]
    Paused,
    #[error("ERR too many links or origins")]
    Full,
    #[error("ERR the dialled node has no peer-secret or requirepass, and the dialling one has; give both the same")]
    NoSecret,
    #[error(
        "NOAUTH the dialled node needs proof of its peer-secret, or else of its requirepass; give both nodes the same"
    )]
    Unproved,
    #[error("WRONGPASS the two nodes have different values of peer-secret, or of requirepass where that is unset")]
    WrongSecret,
    #[error("ERR the dialled node links only over TLS, with a certificate; set tls-replication, and dial its tls-port")]
    NoCertificate,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hello_survives_as_words_and_a_bad_one_is_refused() {
        let origin = Origin { node: NodeName::new("eu-1").unwrap(), incarnation: u64::MAX };
        let hello = Hello { version: 2, origin, member: MemberId(7), writes: 2, is_mixed: true, dismisses: true };
        let words = hello.words();
        let all: Vec<_> = words.iter().cloned().chain(["a proof".into()]).chain(hello.remarks()).collect();
        assert_eq!(Hello::parse(all.iter().map(String::as_bytes).chain([&b"later"[..]])), Ok(hello));
        for index in 0..words.len() {
            let mut bad = words.clone();
            bad[index] = "x\r\ny".into();
            assert_eq!(Hello::parse(bad.iter().map(String::as_bytes)), Err(Refusal::Malformed));
        }
    }
}
