//! What a server's INFO says about whether it can be one end of a copy.
//!
//! Many servers that lack the data answer without an error, and list no keys. Only INFO tells them from an empty one.

use super::wait::Obstacle;
use crate::cli::endpoint::info_field;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Source,
    Target,
}

pub struct Database {
    pub number: u32,
    pub keys: u64,
    pub has_field_expiries: bool,
}

/// A reply to INFO.
#[derive(Default)]
pub struct Info(pub String);

impl Info {
    pub fn field(&self, name: &str) -> Option<&str> {
        info_field(&self.0, name)
    }

    fn is_on(&self, name: &str) -> bool {
        self.field(name) == Some("1")
    }

    fn number(&self, name: &str) -> u64 {
        self.field(name).and_then(|digits| digits.parse().ok()).unwrap_or(0)
    }

    /// That of the Redis whose commands it has.
    pub fn major_version(&self) -> u32 {
        self.field("redis_version").and_then(|version| version.split('.').next()?.parse().ok()).unwrap_or(0)
    }

    pub fn is_zmesh(&self) -> bool {
        self.field("zmesh_version").is_some()
    }

    /// How many of a node's peers are in this state.
    pub fn peers_in(&self, state: &str) -> usize {
        let is_in_state = |line: &str| line.split(',').any(|part| part.strip_prefix("state=") == Some(state));
        self.0.lines().filter(|line| line.starts_with("peer") && is_in_state(line)).count()
    }

    /// Fails if no wait would make it fit. Otherwise gives what to wait for, if anything.
    pub fn obstacle(&self, role: Role) -> Result<Option<Obstacle>, &'static str> {
        if self.field("redis_mode").or(self.field("server_mode")) == Some("sentinel") {
            return Err("it is a Sentinel, which holds no data; give the primary that SENTINEL MASTERS lists");
        }
        if self.is_on("cluster_enabled") {
            return Err("it is in cluster mode, which zmesh copy does not speak");
        }
        if self.is_on("forgotten") {
            return Err("it was forgotten by its mesh, and its data is out of date; use another node");
        }
        let is_arriving = self.is_on("filling") || self.is_on("catching_up");
        Ok(match role {
            _ if self.is_on("loading") || self.is_on("async_loading") => Some(Obstacle::Loading),
            _ if self.field("master_link_status") == Some("down") => Some(Obstacle::OutOfStep),
            // A node that cannot reach its peers soon stops saying this, so a long wait would end in old data.
            Role::Source if is_arriving => Some(Obstacle::OutOfStep),
            Role::Target if is_arriving => Some(Obstacle::CatchingUp),
            _ if self.peers_in("catching-up") + self.peers_in("merging") > 0 => Some(Obstacle::CatchingUp),
            Role::Source if !self.0.lines().any(|line| line.eq_ignore_ascii_case("# Keyspace")) => {
                return Err("its INFO does not list its databases; give the server itself, and not a proxy");
            }
            _ => None,
        })
    }

    /// Fails if what was read or written since `earlier` may be gone.
    pub fn check_since(&self, earlier: &Self, role: Role) -> Result<(), String> {
        if self.field("run_id") != earlier.field("run_id") {
            return Err("it restarted or was replaced during the copy; run the copy again".into());
        }
        let count = self.number("evicted_keys");
        // CONFIG RESETSTAT starts the count again.
        let evicted = count.checked_sub(earlier.number("evicted_keys")).unwrap_or(count);
        if role == Role::Target && evicted > 0 {
            let keys = self.databases().iter().map(|db| db.keys).fold(0, u64::saturating_add);
            return Err(format!(
                "it evicted {evicted} keys during the copy, and holds {keys}; raise its maxmemory, and copy again"
            ));
        }
        Ok(())
    }

    pub fn may_evict(&self) -> bool {
        self.number("maxmemory") > 0 && self.field("maxmemory_policy") != Some("noeviction")
    }

    /// Those that have keys.
    pub fn databases(&self) -> Vec<Database> {
        let read = |line: &str| {
            let (number, parts) = line.strip_prefix("db")?.split_once(':')?;
            let count = |name| parts.split(',').find_map(|part| part.strip_prefix(name)?.parse::<u64>().ok());
            let has_field_expiries = count("subexpiry=").or(count("keys_with_volatile_items=")) > Some(0);
            Some(Database { number: number.parse().ok()?, keys: count("keys=")?, has_field_expiries })
        };
        self.0.lines().filter_map(read).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_lacks_its_data_is_waited_for_or_refused() {
        use Obstacle::*;
        let obstacles = |line: &str| {
            let info = Info(format!("{line}\r\n# Keyspace\r\n"));
            [Role::Source, Role::Target].map(|role| info.obstacle(role).map_err(|_| ()))
        };
        assert_eq!(obstacles("peer0:node=b,state=connected"), [Ok(None); 2]);
        assert_eq!(obstacles("loading:1\r\nmaster_link_status:down"), [Ok(Some(Loading)); 2]);
        assert_eq!(obstacles("peer0:node=b,state=merging,lag_ms=0"), [Ok(Some(CatchingUp)); 2]);
        assert_eq!(obstacles("catching_up:1"), [Ok(Some(OutOfStep)), Ok(Some(CatchingUp))]);
        for line in ["server_mode:sentinel", "cluster_enabled:1", "forgotten:1"] {
            assert_eq!(obstacles(line), [Err(()); 2], "{line}");
        }
        assert!(Info("redis_version:7.0.0".into()).obstacle(Role::Source).is_err());
    }

    #[test]
    fn only_a_restart_or_a_new_eviction_at_the_target_spoils_a_copy() {
        let is_sound =
            |now: &str, role| Info(now.into()).check_since(&Info("run_id:a\nevicted_keys:5".into()), role).is_ok();
        assert!(
            is_sound("run_id:a\nevicted_keys:5", Role::Target) && is_sound("run_id:a\nevicted_keys:0", Role::Target)
        );
        assert!(is_sound("run_id:a\nevicted_keys:6", Role::Source));
        assert!(
            !is_sound("run_id:a\nevicted_keys:6", Role::Target) && !is_sound("run_id:a\nevicted_keys:2", Role::Target)
        );
        assert!(!is_sound("run_id:b\nevicted_keys:5", Role::Source));
    }
}
