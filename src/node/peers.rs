//! Which addresses a node dials: those configured, with the changes that CRDT.PEER made, which are kept in its `dir`.

use super::Node;
use crate::config::Address;
use crate::crdt::members::Join;
use crate::crdt::{MemberId, NodeName};
use crate::error::{Error, Result};
use crate::replication::DialState;
use crate::storage::{self, PeerChanges};

const MAX_ADDRESSES: usize = 128;

impl Node {
    pub fn peer_addresses(&self) -> Vec<Address> {
        let (config, changes) = (self.config(), self.peer_changes.lock());
        let mut addresses: Vec<_> = config.peers.iter().chain(&changes.added).cloned().collect();
        addresses.retain(|address| !changes.removed.contains(address));
        addresses.sort();
        addresses.dedup();
        addresses
    }

    /// Whether it dials any address but its own.
    pub(super) fn expects_peers(&self) -> bool {
        let dials = self.running.get().map(|running| running.links.dials()).unwrap_or_default();
        self.peer_addresses().into_iter().any(|address| !dials.contains(&(address, DialState::Myself)))
    }

    pub fn add_peer(&self, address: Address) -> Result<()> {
        if self.peer_addresses().len() >= MAX_ADDRESSES {
            return Err(Error::err(format_args!("a node dials at most {MAX_ADDRESSES} addresses")));
        }
        self.change_peers(&address, |changes| changes.added.push(address.clone()))
    }

    pub fn remove_peer(&self, address: Address) -> Result<()> {
        if !self.peer_addresses().contains(&address) {
            return Err(Error::err(format_args!(
                "this node does not dial {address}; CRDT.PEER LIST shows what it dials"
            )));
        }
        let is_configured = self.config().peers.contains(&address);
        self.change_peers(&address, |changes| changes.removed.extend(is_configured.then(|| address.clone())))
    }

    fn change_peers(&self, address: &Address, change: impl FnOnce(&mut PeerChanges)) -> Result<()> {
        let mut held = self.peer_changes.lock();
        let others = |list: &[Address]| list.iter().filter(|&other| other != address).cloned().collect();
        let mut changes = PeerChanges { added: others(&held.added), removed: others(&held.removed) };
        change(&mut changes);
        storage::save_peers(self.disk.clone(), &changes).map_err(Error::err)?;
        *held = changes;
        drop(held);
        self.apply_config();
        Ok(())
    }

    /// The id to ban in order to forget the member with this name, or with this id where several have one name.
    pub fn member_to_forget(&self, word: &[u8]) -> Result<MemberId> {
        let (members, word) = (self.store.members(), str::from_utf8(word).unwrap_or_default());
        let is_meant = |join: &&Join| join.origin.node.as_str() == word || join.id.to_string() == word;
        let mut ids: Vec<MemberId> = members.present().iter().filter(is_meant).map(|join| join.id).collect();
        let is_own = word == self.identity.node_id.as_str() || ids.contains(&self.identity.member_id);
        let peers = self.running()?.links.view().peers.clone();
        ids.retain(|&id| id != self.identity.member_id);
        ids.sort();
        ids.dedup();
        let is_away = |id: &&MemberId| peers.iter().all(|peer| peer.id != **id || !peer.state.is_in_reach());
        let away: Vec<MemberId> = ids.iter().filter(is_away).copied().collect();
        let is_cloned = |id| members.present().iter().filter(|join| join.id == id).count() > 1;
        match (&ids[..], &away[..]) {
            (&[id], []) if is_cloned(id) => Err(Error::err(
                "two members run from copies of one dir, and would both be forgotten; rename or stop one, and restart the other",
            )),
            ([], _) if is_own => Err(Error::err("a node cannot forget itself; run this on one that stays")),
            ([], _) => {
                let former = NodeName::new(word).and_then(|name| members.under(&name).max().map(|join| join.id));
                former.ok_or_else(|| Error::err("no member has that node id; INFO crdt lists them"))
            }
            (&[id], _) | (_, &[id]) => Ok(id),
            _ => Err(Error::err("several members have that node id; give the id of one, which INFO crdt lists")),
        }
    }

    /// Logs that a connection was refused. Whoever is refused tries again and again, so not every time.
    pub fn log_refusal(&self, from: &str, refusal: &dyn std::fmt::Display) {
        const INTERVAL_MS: u64 = 10_000;
        let (now_ms, mut last_ms) = (crate::time::steady_ms(), self.refusal_logged_ms.lock());
        if last_ms.is_none_or(|last_ms| now_ms - last_ms >= INTERVAL_MS) {
            *last_ms = Some(now_ms);
            tracing::warn!("refused {from}: {}", refusal.to_string().trim_start_matches("ERR "));
        }
    }
}
