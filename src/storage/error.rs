//! What can go wrong with the files. An error that stops a start names the file and the way out.

use std::io;

/// The way out of most damage.
const REBUILD: &str = "Nothing was changed. Restore the directory from a backup; or, if this node has peers, move the \
                       directory aside and start on an empty one, which the peers fill";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StorageError {
    #[error("cannot {action} {path}: {reason}")]
    Io { action: &'static str, path: String, reason: String },

    #[error("{path} is damaged at offset {offset}: {what}. {REBUILD}{}", or(salvage))]
    Damaged { path: String, offset: u64, what: String, salvage: Option<String> },

    #[error("{path} is missing: {evidence}. {REBUILD}{}", or(salvage))]
    Missing { path: String, evidence: String, salvage: Option<String> },

    #[error("{path} has format version {version} (at offset 8), and this zmesh reads up to {known}. Run a newer zmesh")]
    NewerVersion { path: String, version: u32, known: u32 },

    #[error("{path} is not valid: {what}. Correct the file, or delete it to start without what it holds")]
    BadText { path: String, what: String },

    #[error(
        "{path} belongs to Redis, and zmesh does not read its files. Give zmesh a directory of its own with --dir, \
         and bring the data over from a running Redis with `zmesh copy`"
    )]
    RedisFiles { path: String },

    #[error("{path} looks like a backup. Rename it to snapshot.zmesh to restore it, or move it away to start empty")]
    Misnamed { path: String },

    #[error("{path} is in use by another zmesh process. Stop that one, or choose another directory with --dir")]
    Locked { path: String },

    #[error("a node id is 1 to 64 letters, digits, dots, dashes and underscores")]
    BadNodeId,

    #[error("{path} holds no zmesh snapshot or log")]
    NoData { path: String },

    #[error("the snapshot that a peer sent is refused: {reason}")]
    BadTransfer { reason: String },

    #[error("the log in {path} ends before the snapshot, and a new snapshot has to replace both")]
    LogBehindSnapshot { path: String },

    #[error("the log is closed")]
    Closed,
}

fn or(salvage: &Option<String>) -> String {
    salvage.as_ref().map(|salvage| format!("; or {salvage}")).unwrap_or_default()
}

impl StorageError {
    pub(super) fn io(action: &'static str, path: &str, error: &io::Error) -> Self {
        Self::Io { action, path: path.into(), reason: error.to_string() }
    }

    /// Leaves out the advice, for damage that a running node repairs by itself.
    pub(super) fn while_running(self) -> Self {
        match self {
            Self::Damaged { path, offset, what, .. } => {
                Self::Io { action: "read", path, reason: format!("at offset {offset}, {what}") }
            }
            other => other,
        }
    }

    /// Adds a way out of damage that needs neither a backup nor a peer.
    pub(super) fn with_salvage(mut self, advice: impl FnOnce(u64) -> String) -> Self {
        if let Self::Damaged { offset, salvage: salvage @ None, .. } = &mut self {
            *salvage = Some(advice(*offset));
        }
        self
    }
}

pub(super) type Result<T, E = StorageError> = std::result::Result<T, E>;
