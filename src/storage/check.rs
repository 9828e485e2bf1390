//! `zmesh check`: a recovery into a scratch store, without the repairs. It passes exactly if a start would.

use std::fmt;
use std::sync::Arc;

use super::disk::Disk;
use super::error::{Result, StorageError};
use super::folder::{Folder, SEGMENTS};
use super::identity::{Identity, load_peers};
use super::recovery::recover;
use crate::store::{Layout, Store};
use crate::types;

/// What a sound directory holds.
#[derive(Debug)]
pub struct Summary {
    pub identity: Option<Identity>,
    pub snapshot_bytes: Option<u64>,
    pub segments: usize,
    pub log_bytes: u64,
    pub merge_files: usize,
    /// What a crash left, and what the next start does about it.
    pub repairs: Vec<String>,
}

pub fn check(disk: Arc<dyn Disk>) -> Result<Summary> {
    let folder = Folder::new(disk.clone());
    let identity = Identity::read(&folder)?;
    load_peers(disk)?;
    let found = recover(&folder, &Store::new(Layout::default(), types::ALL), &mut |_, _| {})?;
    if identity.is_none() && found.snapshot.is_none() && found.segments.is_empty() {
        return Err(StorageError::NoData { path: folder.path("") });
    }
    let torn = found.segments.last().filter(|_| found.torn_bytes > 0).map(|last| {
        let (path, bytes, offset) = (&last.file.path, found.torn_bytes, found.end - last.base);
        format!("{path} has a torn tail of {bytes} bytes at offset {offset}; the next start cuts it off")
    });
    let unfinished = found
        .unfinished
        .iter()
        .map(|&number| format!("{} is unfinished; the next start removes it", folder.path(&SEGMENTS.name(number))));
    Ok(Summary {
        identity,
        snapshot_bytes: found.snapshot.as_ref().map(|snapshot| snapshot.size),
        segments: found.segments.len(),
        log_bytes: found.segments.first().map_or(0, |first| found.end - first.base),
        merge_files: found.merges.len(),
        repairs: torn.into_iter().chain(unfinished).collect(),
    })
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(
            out,
            "node:        {}",
            self.identity.as_ref().map_or("none yet", |identity| identity.node_id.as_str())
        )?;
        writeln!(out, "snapshot:    {}", self.snapshot_bytes.map_or("none".into(), |bytes| format!("{bytes} bytes")))?;
        writeln!(out, "log:         {} bytes", self.log_bytes)?;
        writeln!(out, "segments:    {}", self.segments)?;
        writeln!(out, "merge files: {}", self.merge_files)?;
        self.repairs.iter().try_for_each(|repair| writeln!(out, "note:        {repair}"))?;
        write!(out, "The directory is sound.")
    }
}
