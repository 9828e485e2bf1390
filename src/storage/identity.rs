//! Who a directory belongs to, and the peers that were added or removed at run time. Both are small text files.

use std::sync::Arc;

use super::disk::Disk;
use super::error::{Result, StorageError};
use super::folder::{Folder, IDENTITY, PEERS};
use crate::config::Address;
use crate::crdt::{MemberId, NodeName};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub node_id: NodeName,
    /// What the mesh knows this directory by, and what FORGET bans.
    pub member_id: MemberId,
}

impl Identity {
    /// Reads the directory's identity, or gives it one. `random` is used for whatever has to be drawn.
    ///
    /// A node id other than the stored one makes a new member: that is how a copied directory seeds a second node.
    pub fn open(disk: Arc<dyn Disk>, configured_node_id: Option<&str>, random: u128) -> Result<Self> {
        let folder = Folder::new(disk);
        folder.refuse_unread_data()?;
        match (Self::read(&folder)?, configured_node_id) {
            (Some(stored), None) => return Ok(stored),
            (Some(stored), Some(node_id)) if stored.node_id.as_str() == node_id => return Ok(stored),
            (Some(stored), Some(node_id)) => {
                tracing::info!("{} was node {}; as {node_id} it is a new member", folder.path(""), stored.node_id);
            }
            (None, _) => {}
        }
        let generated = || format!("node-{:08x}", crc32fast::hash(&random.to_le_bytes()));
        let node_id = configured_node_id.map_or_else(generated, String::from);
        let node_id = NodeName::new(&node_id).ok_or(StorageError::BadNodeId)?;
        folder.write_text(IDENTITY, &format!("node-id {node_id}\nmember-id {random:032x}\n"))?;
        Ok(Self { node_id, member_id: MemberId(random) })
    }

    pub(super) fn read(folder: &Folder) -> Result<Option<Self>> {
        let Some(text) = folder.read_text(IDENTITY)? else { return Ok(None) };
        let identity = match text.split_whitespace().collect::<Vec<_>>()[..] {
            ["node-id", node_id, "member-id", member] if member.len() == 32 => {
                let ids = NodeName::new(node_id).zip(u128::from_str_radix(member, 16).ok().map(MemberId));
                ids.map(|(node_id, member_id)| Self { node_id, member_id })
            }
            _ => None,
        };
        let expected = "expected the lines `node-id NAME` and `member-id` with 32 hexadecimal digits";
        identity.map(Some).ok_or_else(|| folder.bad_text(IDENTITY, expected))
    }
}

/// How the peers differ from the configured ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PeerChanges {
    pub added: Vec<Address>,
    pub removed: Vec<Address>,
}

pub fn load_peers(disk: Arc<dyn Disk>) -> Result<PeerChanges> {
    let folder = Folder::new(disk);
    let mut changes = PeerChanges::default();
    for (index, line) in folder.read_text(PEERS)?.unwrap_or_default().lines().enumerate() {
        let bad = || folder.bad_text(PEERS, format!("line {} is not `add HOST:PORT` or `remove HOST:PORT`", index + 1));
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => {}
            ["add", address] => changes.added.push(address.parse().map_err(|_| bad())?),
            ["remove", address] => changes.removed.push(address.parse().map_err(|_| bad())?),
            _ => return Err(bad()),
        }
    }
    Ok(changes)
}

/// Replaces the stored changes atomically. Calls must not overlap.
pub fn save_peers(disk: Arc<dyn Disk>, changes: &PeerChanges) -> Result<()> {
    let added = changes.added.iter().map(|address| format!("add {address}\n"));
    let removed = changes.removed.iter().map(|address| format!("remove {address}\n"));
    Folder::new(disk).write_text(PEERS, &added.chain(removed).collect::<String>())
}
