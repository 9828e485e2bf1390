//! INFO. Fields have Redis's names where they mean the same.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering;

use crate::command::call::{Call, Flow};
use crate::command::{Args, COMMANDS, Keyword};
use crate::error::Result;
use crate::net::lifetime::Lifetime;
use crate::node::batons::Rule;
use crate::node::pubsub::Topic;
use crate::node::{Loading, Node, memory};
use crate::replication::{Profile, Stage};
use crate::resp::REDIS_VERSION;
use crate::store::{Figures, Txn};

#[derive(Default)]
struct Text(String);

impl Text {
    fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn flag(&mut self, name: &str, value: bool) {
        self.field(name, u8::from(value));
    }

    fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let unit = [(30, 'G'), (20, 'M'), (10, 'K')].into_iter().find(|(bits, _)| bytes >> bits > 0);
        let human = unit
            .map_or(format!("{bytes}B"), |(bits, unit)| format!("{:.2}{unit}", bytes as f64 / (1u64 << bits) as f64));
        self.field(format_args!("{name}_human"), human);
    }
}

struct Section {
    title: &'static str,
    /// Whether INFO without arguments shows it.
    is_default: bool,
    write: fn(&Node, &Txn, &mut Text),
}

const SECTIONS: &[Section] = &[
    Section { title: "Server", is_default: true, write: server },
    Section { title: "Clients", is_default: true, write: clients },
    Section { title: "Memory", is_default: true, write: memory },
    Section { title: "Persistence", is_default: true, write: persistence },
    Section { title: "Stats", is_default: true, write: stats },
    Section { title: "Replication", is_default: true, write: replication },
    Section { title: "CRDT", is_default: true, write: crdt },
    Section { title: "CPU", is_default: true, write: cpu },
    Section { title: "Commandstats", is_default: false, write: commandstats },
    Section { title: "Errorstats", is_default: true, write: errorstats },
    Section { title: "Latencystats", is_default: false, write: latencystats },
    Section { title: "Cluster", is_default: true, write: |_, _, text| text.flag("cluster_enabled", false) },
    Section { title: "Keyspace", is_default: true, write: keyspace },
];

pub fn info(call: &mut Call, args: &mut Args) -> Result<Flow> {
    let wanted: Vec<_> = args.map(Keyword::new).collect();
    let is_named = |name: &str| wanted.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let (all, defaults) = (is_named("all") || is_named("everything"), wanted.is_empty() || is_named("default"));
    let (node, mut text) = (call.node, Text::default());
    let txn = call.txn()?;
    // Inside a transaction, the previous command's keys are still locked.
    txn.lock(0, [], crate::store::Access::Read);
    let is_wanted = |section: &&Section| all || (defaults && section.is_default) || is_named(section.title);
    for Section { title, write, .. } in SECTIONS.iter().filter(is_wanted) {
        let _ = write!(text.0, "{}# {title}\r\n", if text.0.is_empty() { "" } else { "\r\n" });
        write(node, txn, &mut text);
    }
    call.out.verbatim(b"txt", text.0);
    Ok(Flow::Done)
}

fn server(node: &Node, _: &Txn, text: &mut Text) {
    let (config, uptime) = (node.config(), node.started.elapsed().as_secs());
    text.field("redis_version", REDIS_VERSION);
    text.field("zmesh_version", env!("CARGO_PKG_VERSION"));
    text.field("redis_mode", "standalone");
    text.field("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    text.field("arch_bits", usize::BITS);
    text.field("process_id", std::process::id());
    text.field("run_id", format_args!("{:040x}", node.incarnation));
    text.field("tcp_port", config.port);
    text.field("server_time_usec", node.now_micros());
    text.field("uptime_in_seconds", uptime);
    text.field("uptime_in_days", uptime / 86_400);
    text.field("io_threads", config.thread_count());
    for (index, Lifetime { setting, ends }) in node.tls().lifetimes.into_iter().enumerate() {
        text.field(format_args!("certificate{index}"), format_args!("setting={setting},expires={ends}"));
    }
}

fn clients(node: &Node, _: &Txn, text: &mut Text) {
    let clients = node.clients.list();
    text.field("connected_clients", clients.len());
    text.field("maxclients", node.config().maxclients);
    text.field("blocked_clients", clients.iter().filter(|client| client.is_blocked()).count());
    text.field("pubsub_clients", clients.iter().filter(|client| client.details.lock().is_subscriber()).count());
    text.field("tracking_clients", node.events.tracking.client_count());
    text.field("total_blocking_keys", node.events.blocking.waiters.key_count());
    text.field("total_watched_keys", node.events.watches.key_count());
}

fn memory(node: &Node, _: &Txn, text: &mut Text) {
    let used = memory::used().max(1);
    let peak = memory::peak().max(used);
    text.size("used_memory", used);
    text.size("used_memory_peak", peak);
    text.field("used_memory_peak_perc", format_args!("{:.2}%", used as f64 * 100.0 / peak as f64));
    text.field("mem_not_counted_for_evict", memory::not_data());
    if let Some(resident) = memory::resident() {
        text.size("used_memory_rss", resident);
        text.field("mem_fragmentation_ratio", format_args!("{:.2}", resident as f64 / used as f64));
        text.field("mem_fragmentation_bytes", resident as i64 - used as i64);
    }
    let (scripts, lua_bytes) = node.scripts.usage();
    text.size("used_memory_lua", lua_bytes as u64);
    text.field("number_of_cached_scripts", scripts);
    text.size("maxmemory", node.config().maxmemory);
    text.field("maxmemory_policy", node.config().policy_name());
    text.field("mem_allocator", "mimalloc");
}

fn persistence(node: &Node, _: &Txn, text: &mut Text) {
    text.flag("loading", node.is_loading());
    text.flag("aof_enabled", node.config().appendonly);
    let Ok(running) = node.running() else {
        let Loading { done, total } = *node.loading.lock();
        text.field("loading_total_bytes", total);
        text.field("loading_loaded_bytes", done);
        return text.field("loading_loaded_perc", format_args!("{:.2}", done as f64 * 100.0 / total.max(1) as f64));
    };
    let is_saving = node.is_saving.load(Ordering::Acquire);
    let (status, outcome) = (running.storage.status(), |has_failed| if has_failed { "err" } else { "ok" });
    text.field("rdb_changes_since_last_save", status.changes_since_save);
    text.flag("rdb_bgsave_in_progress", is_saving || status.saving);
    text.field("rdb_last_save_time", status.last_save_ms / 1000);
    text.field("rdb_last_bgsave_status", outcome(status.save_error.is_some()));
    text.field("rdb_saves", status.saves);
    text.flag("aof_rewrite_in_progress", is_saving || status.saving);
    text.flag("aof_rewrite_scheduled", false);
    text.field("aof_last_bgrewrite_status", outcome(status.save_error.is_some()));
    text.field("aof_last_write_status", outcome(status.write_error.is_some()));
    text.field("aof_current_size", status.log_bytes);
    text.field("aof_base_size", status.snapshot_bytes);
    text.field("aof_segments", status.segments);
}

fn stats(node: &Node, _: &Txn, text: &mut Text) {
    let (stats, pubsub) = (&node.stats, &node.events.pubsub);
    text.field("total_connections_received", stats.connections.get());
    text.field("total_commands_processed", stats.commands());
    text.field("instantaneous_ops_per_sec", stats.rate());
    text.field("total_net_input_bytes", stats.total(|thread| &thread.bytes_in));
    text.field("total_net_output_bytes", stats.total(|thread| &thread.bytes_out));
    text.field("rejected_connections", stats.rejected_connections.get());
    text.field("expired_keys", node.store.expired_keys());
    text.field("evicted_keys", node.store.evicted_keys());
    text.field("keyspace_hits", stats.total(|thread| &thread.hits));
    text.field("keyspace_misses", stats.total(|thread| &thread.misses));
    text.field("pubsub_channels", pubsub.name_count(Topic::Channel));
    text.field("pubsub_patterns", pubsub.name_count(Topic::Pattern));
    text.field("pubsubshard_channels", pubsub.name_count(Topic::ShardChannel));
    text.field("tracking_total_keys", node.events.tracking.key_count());
    text.field("tracking_total_prefixes", node.events.tracking.prefix_count());
    text.field("total_forks", 0);
    text.field("total_error_replies", stats.error_replies.get());
}

fn replication(_: &Node, _: &Txn, text: &mut Text) {
    text.field("role", "master");
    text.field("connected_slaves", 0);
    // As in a Redis that never had a replica.
    text.field("master_repl_offset", 0);
}

fn crdt(node: &Node, _: &Txn, text: &mut Text) {
    text.field("node_id", &node.identity.node_id);
    text.field("address", node.address());
    let Ok(running) = node.running() else { return };
    let (store, view) = (&node.store, running.links.view());
    // Each node's newest write, in milliseconds. CRDT.CLOCK gives the clock exactly.
    let mut newest = std::collections::BTreeMap::new();
    for stamp in store.clock().stamps() {
        let held = newest.entry(store.origins().get(stamp.origin).node).or_default();
        *held = stamp.time.max(*held);
    }
    let clock: Vec<_> =
        newest.iter().map(|(node, time)| format!("{node}={}.{:04}", time.millis(), time.step())).collect();
    let list = |names: &[crate::crdt::NodeName]| names.iter().map(|name| name.as_str()).collect::<Vec<_>>().join(",");
    text.field("member_id", node.identity.member_id);
    text.field("version", store.version_known());
    text.field("mesh_version", store.version());
    text.field("members_to_upgrade", list(&view.to_upgrade));
    text.field("origin", &store.writer().origin);
    text.field("clock", clock.join(","));
    text.field("origins", store.origins().count());
    text.flag("paused", running.links.is_paused());
    text.flag("filling", node.is_filling());
    text.flag("catching_up", node.stage() < Stage::Serving);
    text.flag("forgotten", node.is_forgotten());
    text.field("wall_clock_lead_ms", view.lead_ms);
    text.field("stamp_lead_ms", store.time_of(store.writer().id).millis().saturating_sub(node.now().millis()));
    text.field("members", view.peers.len() + 1);
    text.field("connected_peers", view.peers.iter().filter(|peer| peer.state.is_linked()).count());
    for (index, peer) in view.peers.iter().enumerate() {
        let skew = peer.skew_ms.map_or("unknown".into(), |skew| skew.to_string());
        let digest = peer.is_equal.map_or("unknown", |is_equal| if is_equal { "equal" } else { "different" });
        let (node, state, lag, version, id) = (&peer.node, peer.state.name(), peer.lag_ms, peer.version, peer.id);
        let profile = peer.profile.as_deref().map_or(String::new(), |Profile { address, release, keys, memory }| {
            format!(",address={address},release={release},keys={keys},memory={memory}")
        });
        text.field(
            format_args!("peer{index}"),
            format_args!(
                "node={node},state={state},lag_ms={lag},skew_ms={skew},digest={digest},version={version},id={id}{profile}"
            ),
        );
    }
    let names = |is_listed: fn(&crate::replication::PeerView) -> bool| {
        view.peers.iter().filter(|peer| is_listed(peer)).map(|peer| peer.node.as_str()).collect::<Vec<_>>().join(",")
    };
    text.field("skewed_peers", names(|peer| peer.is_skewed));
    text.field("shared_names", list(&view.namesakes));
    for (index, Rule { pattern, holder, whereabouts, figures }) in node.rules().into_iter().enumerate() {
        let (baton, Figures { waiting, openings, waits, wait_micros, timeouts }) = (whereabouts.name(), figures);
        text.field(
            format_args!("exclusive{index}"),
            format_args!(
                "pattern={pattern},holder={holder},baton={baton},arrivals={openings},waiting={waiting},waits={waits},\
                 wait_usec={wait_micros},timeouts={timeouts}"
            ),
        );
    }
    text.field("markers", store.marker_count());
    text.field("markers_held_by", names(|peer| peer.holds_markers));
    let counters = view.counters;
    text.field("bytes_sent", counters.bytes_sent);
    text.field("bytes_received", counters.bytes_received);
    text.field("ops_sent", counters.ops_sent);
    text.field("ops_applied", counters.ops_applied);
    text.field("ops_repeated", counters.ops_repeated);
    text.field("state_merges", counters.state_merges);
    text.field("snapshots_sent", counters.snapshots_sent);
    text.field("transfers_resumed", counters.transfers_resumed);
    text.field("digest_checks", counters.digest_checks);
    text.field("digest_mismatches", counters.digest_mismatches);
    text.field("messages_dropped", counters.messages_dropped);
}

fn cpu(_: &Node, _: &Txn, text: &mut Text) {
    // The fields after the command's name, which may hold anything, in the kernel's ticks.
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let ticks =
        stat.rsplit(')').next().unwrap_or_default().split(' ').skip(12).filter_map(|field| field.parse::<f64>().ok());
    for (name, ticks) in ["used_cpu_user", "used_cpu_sys"].into_iter().zip(ticks) {
        text.field(name, format_args!("{:.6}", ticks / rustix::param::clock_ticks_per_second() as f64));
    }
}

fn commandstats(node: &Node, _: &Txn, text: &mut Text) {
    for spec in COMMANDS.iter() {
        let calls = node.stats.total(|thread| &thread.commands[spec.index].calls);
        let micros = node.stats.total(|thread| &thread.commands[spec.index].nanos) / 1000;
        let rejected = node.stats.total(|thread| &thread.commands[spec.index].rejected);
        let failed = node.stats.total(|thread| &thread.commands[spec.index].failed);
        if calls + rejected > 0 {
            let each = micros as f64 / calls.max(1) as f64;
            text.field(
                format_args!("cmdstat_{}", spec.name),
                format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

fn latencystats(node: &Node, _: &Txn, text: &mut Text) {
    for spec in COMMANDS.iter() {
        let Some(nanos) = node.stats.percentiles(spec.index, [50.0, 99.0, 99.9]) else { continue };
        let [p50, p99, p999] = nanos.map(|nanos| nanos as f64 / 1000.0);
        text.field(
            format_args!("latency_percentiles_usec_{}", spec.name),
            format_args!("p50={p50:.3},p99={p99:.3},p99.9={p999:.3}"),
        );
    }
}

fn errorstats(node: &Node, _: &Txn, text: &mut Text) {
    for (code, count) in node.stats.errors() {
        text.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn keyspace(_: &Node, txn: &Txn, text: &mut Text) {
    for (db, census) in txn.censuses() {
        let (keys, expiring, with_terms) = (census.keys, census.expiring, txn.count_with_terms(db));
        let more = if with_terms > 0 { format!(",subexpiry={with_terms}") } else { String::new() };
        text.field(format_args!("db{db}"), format_args!("keys={keys},expires={expiring},avg_ttl=0{more}"));
    }
}
