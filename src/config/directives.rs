//! The table of directives, from which the [`Config`] struct itself is made.
//!
//! A row's doc comment is also its text in `--help`. Tests keep `config/zmesh.conf` and `docs/configuration.md` in
//! step with the table.

use std::path::PathBuf;
use std::time::Duration;

use super::notifications::{Letters, Notifications};
use super::output::{ByClass, OutputLimits};
use super::secret::{Secret, SecretFor};
use super::syntax::*;
use super::{Address, Bind};
use crate::store::Policy;

/// One row of the table.
pub struct Directive {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    /// The default, as an operator would write it.
    pub default: &'static str,
    pub help: &'static str,
    /// Whether CONFIG SET may change it.
    pub mutable: bool,
    /// Whether its value may be several words.
    pub is_list: fn() -> bool,
    /// Its value's shape, such as `SIZE` or `yes|no`.
    pub form: fn() -> String,
    /// Parses and stores a value. `repeated` says that the same source has set this directive before.
    pub(super) set: fn(&mut Config, text: &str, repeated: bool) -> Result<(), String>,
    pub(super) print: fn(&Config) -> String,
}

impl Directive {
    /// The directive with this name or alias, in any letter case.
    pub fn find(name: &str) -> Option<&'static Self> {
        DIRECTIVES.iter().find(|directive| directive.names().any(|known| known.eq_ignore_ascii_case(name)))
    }

    pub fn is_secret(&self) -> bool {
        (self.form)() == SecretFor::FORM
    }

    /// Its name, then its aliases.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }
}

macro_rules! directives {
    ($(
        $(#[doc = $help:literal])+
        $field:ident: $type:ty {
            name: $name:literal $(| $alias:literal)*,
            default: $default:literal,
            syntax: $syntax:expr,
            mutable: $mutable:literal $(,)?
        }
    )*) => {
        /// A node's settings.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $($(#[doc = $help])+ pub $field: $type,)*
        }

        impl Default for Config {
            fn default() -> Self {
                Self { $($field: $syntax.parse($default).expect("the table's defaults parse"),)* }
            }
        }

        /// Every directive, in the order of `--help`.
        pub static DIRECTIVES: &[Directive] = &[$(Directive {
            name: $name,
            aliases: &[$($alias),*],
            default: $default,
            help: concat!($($help),+).trim_ascii(),
            mutable: $mutable,
            is_list: || Syntax::<$type>::is_list(&$syntax),
            form: || Syntax::<$type>::form(&$syntax),
            set: |config, text, repeated| {
                let value = $syntax.parse(text)?;
                if repeated || Syntax::<$type>::is_partial(&$syntax) {
                    $syntax.repeat(&mut config.$field, value);
                } else {
                    config.$field = value;
                }
                Ok(())
            },
            print: |config| $syntax.print(&config.$field),
        }),*];
    };
}

directives! {
    /// The node's name, unique in its mesh. If empty, the one stored in dir, or else a generated one.
    node_id: Option<String> { name: "node-id", default: "", syntax: NodeName, mutable: false }

    /// The TCP port for both clients and peers. With 0, only tls-port is open.
    port: u16 { name: "port", default: "6379", syntax: Integer(0, 65535), mutable: false }

    /// The addresses to listen on. A leading - makes one optional.
    bind: Vec<Bind> { name: "bind", default: "127.0.0.1", syntax: Binds, mutable: false }

    /// The directory for the node's id, log and snapshots. It is locked while in use.
    dir: PathBuf { name: "dir", default: "./zmesh-data", syntax: Directory, mutable: false }

    /// A node to dial. Repeat it for each one.
    peers: Vec<Address> { name: "peer" | "peers", default: "", syntax: Peers, mutable: false }

    /// The password that clients must give. If empty, none.
    requirepass: Option<Secret> { name: "requirepass", default: "", syntax: SecretFor::Clients, mutable: true }

    /// A file that holds requirepass. It is read at the start.
    requirepass_file: Option<PathBuf> { name: "requirepass-file", default: "", syntax: OptionalFile, mutable: false }

    /// What linked nodes must prove that they know. If empty, requirepass serves.
    peer_secret: Option<Secret> { name: "peer-secret", default: "", syntax: SecretFor::Peers, mutable: true }

    /// A file that holds peer-secret. It is read at the start.
    peer_secret_file: Option<PathBuf> { name: "peer-secret-file", default: "", syntax: OptionalFile, mutable: false }

    /// Without a password, whether to refuse other machines, except peers that prove peer-secret.
    protected_mode: bool { name: "protected-mode", default: "yes", syntax: YES_NO, mutable: true }

    /// The TLS port for both clients and peers. With 0, none.
    tls_port: u16 { name: "tls-port", default: "0", syntax: Integer(0, 65535), mutable: false }

    /// The node's certificate chain, in PEM form.
    tls_cert_file: Option<PathBuf> { name: "tls-cert-file", default: "", syntax: OptionalFile, mutable: true }

    /// That certificate's private key.
    tls_key_file: Option<PathBuf> { name: "tls-key-file", default: "", syntax: OptionalFile, mutable: true }

    /// The authorities by which clients' and peers' certificates are verified.
    tls_ca_cert_file: Option<PathBuf> { name: "tls-ca-cert-file", default: "", syntax: OptionalFile, mutable: true }

    /// A directory of such files.
    tls_ca_cert_dir: Option<PathBuf> { name: "tls-ca-cert-dir", default: "", syntax: OptionalFile, mutable: true }

    /// The certificate chain to dial peers with. If empty, tls-cert-file.
    tls_client_cert_file: Option<PathBuf> {
        name: "tls-client-cert-file", default: "", syntax: OptionalFile, mutable: true,
    }

    /// That certificate's private key.
    tls_client_key_file: Option<PathBuf> { name: "tls-client-key-file", default: "", syntax: OptionalFile, mutable: true }

    /// Whether a client on tls-port must show a certificate.
    tls_auth_clients: ClientAuth { name: "tls-auth-clients", default: "yes", syntax: CLIENT_AUTH, mutable: true }

    /// Whether every link uses TLS, with a verified certificate at each end.
    tls_replication: bool { name: "tls-replication", default: "no", syntax: YES_NO, mutable: false }

    /// The versions of TLS to speak.
    tls_protocols: [bool; 2] { name: "tls-protocols", default: "TLSv1.2 TLSv1.3", syntax: TlsVersions, mutable: true }

    /// The HTTP port for metrics and health checks, on the addresses of bind. With 0, none.
    metrics_port: u16 { name: "metrics-port", default: "0", syntax: Integer(0, 65535), mutable: false }

    /// Whether every write goes to the log on disk. With no, only snapshots are kept.
    appendonly: bool { name: "appendonly", default: "yes", syntax: YES_NO, mutable: false }

    /// When the log is synced: once a second, before every reply, or when the system chooses.
    appendfsync: Fsync { name: "appendfsync", default: "everysec", syntax: FSYNC, mutable: true }

    /// Take a snapshot after so many seconds, if there were so many changes. Empty for never.
    save: Vec<(u64, u64)> { name: "save", default: "3600 1 300 100 60 10000", syntax: SavePoints, mutable: true }

    /// How much of the log is kept for absent peers. A peer that missed more gets a state merge.
    repl_backlog_size: u64 { name: "repl-backlog-size", default: "256mb", syntax: Size(0), mutable: true }

    /// How far a wall clock may be from the other members' before it is reported, and their time is taken.
    max_clock_skew: Duration { name: "max-clock-skew", default: "60s", syntax: Time, mutable: true }

    /// How long an expired key is kept, hidden, while a member is away. One that it may have seen waits for it.
    expire_grace: Duration { name: "expire-grace", default: "1h", syntax: Time, mutable: true }

    /// How long a member may stay away before this node forgets it, as `CRDT.PEER FORGET` does. With 0, for ever.
    forget_after: Duration { name: "forget-after", default: "0", syntax: Time, mutable: true }

    /// How long a command on an exclusive key waits for its baton, before it gets `TRYAGAIN`.
    exclusive_timeout: Duration { name: "exclusive-timeout", default: "2s", syntax: Time, mutable: true }

    /// The number of threads that serve clients. With 0, one for each core, at most 8.
    threads: usize { name: "io-threads", default: "0", syntax: Integer(0, 128), mutable: false }

    /// How much the node logs.
    loglevel: LogLevel { name: "loglevel", default: "notice", syntax: LOG_LEVEL, mutable: true }

    /// The file that messages are appended to. If empty, standard output.
    logfile: Option<PathBuf> { name: "logfile", default: "", syntax: OptionalFile, mutable: false }

    /// Whether each message is a line of text or a JSON object.
    log_format: LogFormat { name: "log-format", default: "text", syntax: LOG_FORMAT, mutable: false }

    /// Whether the node goes into the background once it is ready.
    daemonize: bool { name: "daemonize", default: "no", syntax: YES_NO, mutable: false }

    /// A file that holds the process id while the node runs.
    pidfile: Option<PathBuf> { name: "pidfile", default: "", syntax: OptionalFile, mutable: false }

    /// The memory past which clients' writes that add data evict keys, or are refused. With 0, no limit.
    maxmemory: u64 { name: "maxmemory", default: "0", syntax: Size(0), mutable: true }

    /// Which keys are evicted at maxmemory. A key that one node evicts is deleted on all.
    maxmemory_policy: Option<Policy> { name: "maxmemory-policy", default: "noeviction", syntax: POLICY, mutable: true }

    /// How many keys are compared to find one to evict. Fewer than 12 count as 12.
    maxmemory_samples: usize { name: "maxmemory-samples", default: "5", syntax: Integer(1, 64), mutable: true }

    /// Under an LFU policy, how much more slowly the count of a key's uses grows as it rises.
    lfu_log_factor: u32 { name: "lfu-log-factor", default: "10", syntax: Integer(0, INT_MAX), mutable: true }

    /// The minutes after which that count falls by one. With 0, never.
    lfu_decay_time: u32 { name: "lfu-decay-time", default: "1", syntax: Integer(0, INT_MAX), mutable: true }

    /// The most keys that are remembered for clients' caches. Past that some are invalidated. With 0, any number.
    tracking_table_max_keys: usize {
        name: "tracking-table-max-keys", default: "1000000", syntax: Integer(0, LONG_MAX), mutable: true,
    }

    /// The most clients that may be connected at once.
    maxclients: usize { name: "maxclients", default: "10000", syntax: Integer(1, u32::MAX as u64), mutable: true }

    /// The largest argument of a request, the largest string, and the largest reply that a count can ask for.
    proto_max_bulk_len: usize { name: "proto-max-bulk-len", default: "512mb", syntax: Size(1 << 20), mutable: true }

    /// The most input that is held for one client before it is disconnected.
    client_query_buffer_limit: usize {
        name: "client-query-buffer-limit", default: "1gb", syntax: Size(1 << 20), mutable: true,
    }

    /// How much a normal or a pubsub client may leave unread: at all, and for so many seconds. With 0, no limit.
    client_output_buffer_limit: OutputLimits {
        name: "client-output-buffer-limit",
        default: "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60",
        syntax: ByClass,
        mutable: true,
    }

    /// How long a connection may take over TLS, its password or a peer's handshake. With 0, for ever.
    handshake_timeout: Duration { name: "handshake-timeout", default: "10s", syntax: Time, mutable: true }

    /// Seconds of silence before TCP probes a client's connection. With 0, never.
    tcp_keepalive: u64 { name: "tcp-keepalive", default: "300", syntax: Integer(0, INT_MAX), mutable: true }

    /// Seconds after which an idle client is disconnected. With 0, never.
    timeout: u64 { name: "timeout", default: "0", syntax: Integer(0, INT_MAX), mutable: true }

    /// Which changes to keys are published, in Redis's letters. Peers' writes count too.
    notify_keyspace_events: Notifications { name: "notify-keyspace-events", default: "", syntax: Letters, mutable: true }

    /// Microseconds after which a command is noted in the slow log. If negative, none is.
    slowlog_log_slower_than: Option<Duration> {
        name: "slowlog-log-slower-than", default: "10000", syntax: Microseconds, mutable: true,
    }

    /// How many commands the slow log keeps.
    slowlog_max_len: usize { name: "slowlog-max-len", default: "128", syntax: Integer(0, LONG_MAX), mutable: true }

    /// Milliseconds that a script may run before other clients are told BUSY. With 0, they wait.
    busy_reply_threshold: u64 {
        name: "busy-reply-threshold" | "lua-time-limit", default: "5000", syntax: Integer(0, LONG_MAX), mutable: true,
    }

    /// The most memory that Lua may hold on one thread. It also bounds a script's reply and its writes.
    lua_memory_limit: usize { name: "lua-memory-limit", default: "512mb", syntax: Size(1 << 20), mutable: true }

    /// The number of databases. It is always 16, so that every node has the same ones; a lower number counts as 16.
    databases: usize { name: "databases", default: "16", syntax: Databases, mutable: false }

    /// The most members in a sorted set that is stored packed.
    zset_max_listpack_entries: usize {
        name: "zset-max-listpack-entries" | "zset-max-ziplist-entries",
        default: "128",
        syntax: Integer(0, LONG_MAX),
        mutable: true,
    }

    /// The longest member in a sorted set that is stored packed.
    zset_max_listpack_value: usize {
        name: "zset-max-listpack-value" | "zset-max-ziplist-value", default: "64", syntax: Size(0), mutable: true,
    }

    /// The most members in a set that is stored packed.
    set_max_listpack_entries: usize {
        name: "set-max-listpack-entries", default: "128", syntax: Integer(0, LONG_MAX), mutable: true,
    }

    /// The longest member in a set that is stored packed.
    set_max_listpack_value: usize { name: "set-max-listpack-value", default: "64", syntax: Size(0), mutable: true }

    /// The most members in a set of integers that is stored as numbers, up to 4096.
    set_max_intset_entries: usize {
        name: "set-max-intset-entries", default: "512", syntax: Integer(0, LONG_MAX), mutable: true,
    }

    /// The most fields in a hash that is stored packed.
    hash_max_listpack_entries: usize {
        name: "hash-max-listpack-entries" | "hash-max-ziplist-entries",
        default: "512",
        syntax: Integer(0, LONG_MAX),
        mutable: true,
    }

    /// The longest field or value in a hash that is stored packed.
    hash_max_listpack_value: usize {
        name: "hash-max-listpack-value" | "hash-max-ziplist-value", default: "64", syntax: Size(0), mutable: true,
    }

    /// Has no effect, as lists are laid out in another way. It is here for the files and tools that set it with its kin.
    list_max_listpack_size: i32 {
        name: "list-max-listpack-size" | "list-max-ziplist-size",
        default: "-2",
        syntax: Integer(i32::MIN as i64, INT_MAX),
        mutable: true,
    }
}

impl Config {
    pub fn policy_name(&self) -> String {
        POLICY.print(&self.maxmemory_policy)
    }
}
