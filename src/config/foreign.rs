//! The directives of Redis and Valkey that zmesh lacks, so that a file written for them can start a node.
//!
//! Most tune something that zmesh does not have, and are ignored. The others promise something, and going on without
//! it would open the data or change it.

const IGNORED: &str = "\
    acl-pubsub-default acllog-max-len active-defrag-cycle-max active-defrag-cycle-min active-defrag-cycle-us \
    active-defrag-ignore-bytes active-defrag-max-scan-fields active-defrag-threshold-lower \
    active-defrag-threshold-upper active-expire-effort activedefrag activerehashing always-show-logo \
    aof-disable-auto-gc aof-load-truncated aof-rewrite-cpulist aof-rewrite-incremental-fsync aof-timestamp-enabled \
    aof-use-rdb-preamble aof_rewrite_cpulist appenddirname appendfilename auto-aof-rewrite-min-size \
    auto-aof-rewrite-percentage availability-zone bgsave-cpulist bgsave_cpulist bind-source-addr bio-cpulist \
    bio_cpulist cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down cluster-allow-replica-migration \
    cluster-announce-bus-port cluster-announce-client-ipv4 cluster-announce-client-ipv6 cluster-announce-client-port \
    cluster-announce-client-tls-port cluster-announce-hostname cluster-announce-human-nodename cluster-announce-ip \
    cluster-announce-port cluster-announce-tls-port cluster-blacklist-ttl cluster-config-file \
    cluster-config-save-behavior cluster-databases cluster-link-sendbuf-limit cluster-manual-failover-timeout \
    cluster-migration-barrier cluster-node-timeout cluster-port cluster-preferred-endpoint-type \
    cluster-replica-no-failover cluster-replica-validity-factor cluster-require-full-coverage \
    cluster-slave-no-failover cluster-slave-validity-factor cluster-slot-migration-log-max-len \
    cluster-slot-stats-enabled commandlog-execution-slower-than commandlog-large-reply-max-len \
    commandlog-large-request-max-len commandlog-reply-larger-than commandlog-request-larger-than \
    commandlog-slow-execution-max-len crash-log-enabled crash-memcheck-enabled dbfilename disable-thp \
    dual-channel-replication-enabled dynamic-hz enable-debug-command enable-module-command enable-protected-configs \
    extended-redis-compatibility gopher-enabled hash-seed hide-user-data-from-log hll-sparse-max-bytes hz \
    ignore-warnings import-mode io-threads-do-reads jemalloc-bg-thread latency-monitor-threshold latency-tracking \
    latency-tracking-info-percentiles lazyfree-lazy-eviction lazyfree-lazy-expire lazyfree-lazy-server-del \
    lazyfree-lazy-user-del lazyfree-lazy-user-flush list-compress-depth \
    list-max-ziplist-entries list-max-ziplist-value loadmodule locale-collate log-timestamp-format \
    lua-replicate-commands masterauth masteruser max-new-connections-per-cycle max-new-tls-connections-per-cycle \
    maxmemory-clients maxmemory-eviction-tenacity min-replicas-max-lag min-slaves-max-lag mptcp \
    no-appendfsync-on-rewrite oom-score-adj oom-score-adj-values prefetch-batch-max-size primaryauth primaryuser \
    proc-title-template propagation-error-behavior rdb-del-sync-files rdb-save-incremental-fsync rdb-version-check \
    rdbchecksum rdbcompression rdma-bind rdma-completion-vector rdma-port rdma-rx-size repl-backlog-ttl \
    repl-disable-tcp-nodelay repl-diskless-load repl-diskless-sync repl-diskless-sync-delay \
    repl-diskless-sync-max-replicas repl-mptcp repl-ping-replica-period repl-ping-slave-period repl-timeout \
    replica-announce-ip replica-announce-port replica-announced replica-full-sync-buffer-limit \
    replica-ignore-disk-write-errors replica-ignore-maxmemory replica-lazy-flush replica-priority replica-read-only \
    replica-serve-stale-data sanitize-dump-payload server-cpulist server_cpulist set-proc-title shutdown-on-sigint \
    shutdown-on-sigterm shutdown-timeout slave-announce-ip slave-announce-port slave-ignore-maxmemory \
    slave-lazy-flush slave-priority slave-read-only slave-serve-stale-data slot-migration-max-failover-repl-bytes \
    socket-mark-id stop-writes-on-bgsave-error stream-node-max-bytes stream-node-max-entries supervised \
    syslog-enabled syslog-facility syslog-ident tcp-backlog tls-auth-clients-user tls-auto-reload-interval \
    tls-ciphers tls-ciphersuites tls-cluster tls-dh-params-file tls-prefer-server-ciphers tls-session-cache-size \
    tls-session-cache-timeout tls-session-caching unixsocket unixsocketgroup unixsocketperm";

/// Names, the value that is harmless if there is one, and why any other stops the start.
const REFUSED: [(&str, Option<&str>, &str); 6] = [
    (
        "replicaof slaveof",
        Some("no one"),
        "a zmesh node is no replica, and would take writes on data of its own. Link nodes with \"peer\", and bring \
         Redis's data over with `zmesh copy`",
    ),
    (
        "cluster-enabled",
        Some("no"),
        "zmesh has no cluster mode, and every node holds all keys. Link nodes with \"peer\"",
    ),
    (
        "user aclfile",
        Some(""),
        "zmesh has no ACL, so the users' passwords and limits would not hold. Set one password with \"requirepass\"",
    ),
    ("rename-command", None, "zmesh cannot rename or disable a command, so it would stay open to every client"),
    (
        "min-replicas-to-write min-slaves-to-write",
        Some("0"),
        "a zmesh node takes writes even when it is cut off. Use WAIT for a write that must reach other nodes",
    ),
    (
        "tls-key-file-pass tls-client-key-file-pass",
        Some(""),
        "zmesh cannot read an encrypted key. Decrypt it with `openssl pkey`",
    ),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    REFUSED.iter().map(|row| row.0).chain([IGNORED]).flat_map(|names| names.split(' '))
}

/// How many words a flag may be followed by. A longer value is given in quotes.
pub fn most_words(name: &str) -> usize {
    match name {
        "user" => usize::MAX,
        "replicaof" | "slaveof" | "rename-command" => 2,
        _ => 1,
    }
}

pub(super) fn find(name: &str) -> Option<&'static str> {
    names().find(|known| known.eq_ignore_ascii_case(name))
}

/// Fails unless a node can do without this directive. The error never quotes the value.
pub(super) fn check(name: &str, words: &[String]) -> Result<(), String> {
    match REFUSED.iter().find(|row| row.0.split(' ').any(|known| known == name)) {
        Some((_, harmless, why)) if !harmless.is_some_and(|value| words.join(" ").eq_ignore_ascii_case(value)) => {
            Err(format!("{name} is not supported, and cannot be ignored: {why}"))
        }
        _ => Ok(()),
    }
}
