//! What this node tells the other members of itself, so that `zmesh status` on any one shows all.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{Node, Running, memory};
use crate::replication::Profile;

const INTERVAL: Duration = Duration::from_millis(400);
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
/// Counting keys is slow while many are expired. So it rests this many times as long.
const REST: u32 = 50;
/// An idle node's memory changes by less, and then it sends nothing.
const MEMORY_STEP: u64 = 100 << 10;

impl Node {
    /// Where other machines are likeliest to reach it.
    pub fn address(&self) -> String {
        let config = self.config();
        let port = if config.port == 0 { config.tls_port } else { config.port };
        let rank = |ip: &std::net::IpAddr| (ip.is_loopback(), ip.is_unspecified(), ip.is_ipv6());
        match config.bind.iter().map(|bind| bind.ip).min_by_key(rank) {
            Some(ip) if !ip.is_unspecified() => SocketAddr::new(ip, port).to_string(),
            _ => {
                let host = rustix::system::uname().nodename().to_string_lossy().replace(|c| !Profile::allows(c), "");
                format!("{host}:{port}")
            }
        }
    }

    /// Returns when that should be done again.
    pub(super) fn renew_profile(&self, running: &Running) -> Instant {
        let began = Instant::now();
        if running.links.view().peers.is_empty() {
            return began;
        }
        running.links.set_profile(Profile {
            address: self.address().as_str().into(),
            release: env!("CARGO_PKG_VERSION").into(),
            keys: self.store.estimate_keys(self.now().millis()) as u64,
            memory: memory::used().next_multiple_of(MEMORY_STEP),
        });
        Instant::now() + (began.elapsed() * REST).clamp(INTERVAL, LONGEST_INTERVAL)
    }
}
