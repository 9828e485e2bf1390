//! The node's figures for Prometheus, read afresh for each scrape. No label holds a key or a value.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

use crate::command::COMMANDS;
use crate::node::batons::{Rule, Whereabouts};
use crate::node::stats::{CommandStats, Counter};
use crate::node::{Node, Running, memory};
use crate::replication::{DialState, PeerView};
use crate::store::Gate;

struct Page(Registry);

impl Page {
    /// Adds a counter if the name ends in `_total`, and else a gauge. Each row has a value for each of the labels.
    fn family<const N: usize>(
        &self,
        (name, help): (&str, &str),
        labels: [&str; N],
        rows: impl IntoIterator<Item = ([String; N], f64)>,
    ) -> Result<()> {
        let options = Opts::new(name, help).namespace("zmesh");
        if name.ends_with("_total") {
            let family = CounterVec::new(options, &labels)?;
            rows.into_iter().for_each(|(labels, value)| family.with_label_values(&labels).inc_by(value));
            self.0.register(Box::new(family))
        } else {
            let family = GaugeVec::new(options, &labels)?;
            rows.into_iter().for_each(|(labels, value)| family.with_label_values(&labels).set(value));
            self.0.register(Box::new(family))
        }
    }

    fn figures<const N: usize>(&self, figures: [(&str, &str, u64); N]) -> Result<()> {
        figures.into_iter().try_for_each(|(name, help, value)| self.family((name, help), [], [([], value as f64)]))
    }
}

pub fn render(node: &Node) -> Result<String> {
    let page = Page(Registry::new());
    process(node, &page)?;
    commands(node, &page)?;
    if let Ok(running) = node.running() {
        data(node, running, &page)?;
        mesh(node, running, &page)?;
        batons(&node.rules(), &page)?;
    }
    TextEncoder.encode_to_string(&page.0.gather())
}

fn process(node: &Node, page: &Page) -> Result<()> {
    let (config, stats) = (node.config(), &node.stats);
    let identity = [node.identity.node_id.to_string(), env!("CARGO_PKG_VERSION").into()];
    page.family(("info", "Always 1."), ["node", "version"], [(identity, 1.0)])?;
    page.family(
        ("certificate_expiry_timestamp_seconds", "When the certificate in a setting's file ends."),
        ["setting"],
        node.tls().lifetimes.into_iter().map(|lifetime| ([lifetime.setting], lifetime.ends as f64)),
    )?;
    page.figures([
        ("uptime_seconds", "Time since the start.", node.started.elapsed().as_secs()),
        ("ready", "1 if clients should be sent here.", node.readiness().is_ok().into()),
        (
            "memory_used_bytes",
            "Allocated memory that counts against maxmemory.",
            memory::used().saturating_sub(memory::not_data()),
        ),
        (
            "memory_transit_bytes",
            "The rest: snapshots in transit, links' buffers, a backlog in memory.",
            memory::not_data(),
        ),
        ("memory_resident_bytes", "Resident memory.", memory::resident().unwrap_or(0)),
        ("memory_max_bytes", "maxmemory, or 0.", config.maxmemory),
        ("clients", "Connected clients.", node.clients.list().len() as u64),
        ("clients_max", "maxclients.", config.maxclients as u64),
        ("connections_total", "Connections that were accepted.", stats.connections.get()),
        (
            "connections_rejected_total",
            "Those refused by maxclients or protected mode.",
            stats.rejected_connections.get(),
        ),
        ("client_received_bytes_total", "Input from clients.", stats.total(|thread| &thread.bytes_in)),
        ("client_sent_bytes_total", "Output to clients.", stats.total(|thread| &thread.bytes_out)),
        ("error_replies_total", "Replies that were errors.", stats.error_replies.get()),
    ])
}

fn commands(node: &Node, page: &Page) -> Result<()> {
    let by_command = |named, unit: f64, counter: fn(&CommandStats) -> &Counter| {
        let counts =
            COMMANDS.iter().map(|spec| (spec.name, node.stats.total(|thread| counter(&thread.commands[spec.index]))));
        page.family(
            named,
            ["command"],
            counts.filter(|row| row.1 > 0).map(|(name, count)| ([name.into()], count as f64 / unit)),
        )
    };
    by_command(("commands_total", "Commands that ran."), 1.0, |stats| &stats.calls)?;
    by_command(("command_seconds_total", "Time spent in commands."), 1e9, |stats| &stats.nanos)
}

fn data(node: &Node, running: &Running, page: &Page) -> Result<()> {
    // None while a script holds the store.
    let censuses = node
        .enter(Gate::Shared)
        .filter(|_| !node.scripts.has_long())
        .map_or_else(Vec::new, |txn| txn.censuses().collect());
    let keys = censuses.into_iter().map(|(db, census)| ([db.to_string()], census.keys as f64));
    page.family(("keys", "Keys in each database that has any."), ["db"], keys)?;
    let status = running.storage.status();
    page.figures([
        ("expired_keys_total", "Expired keys that this node erased.", node.store.expired_keys()),
        ("evicted_keys_total", "Keys that this node evicted.", node.store.evicted_keys()),
        ("log_failing", "1 while the disk makes the node refuse writes.", status.write_error.is_some().into()),
        ("log_bytes", "The size of the log.", status.log_bytes),
        ("snapshot_failing", "1 if the last snapshot failed.", status.save_error.is_some().into()),
        ("snapshot_bytes", "The size of the snapshot.", status.snapshot_bytes),
        ("snapshot_timestamp_seconds", "When the last snapshot began, or else the start.", status.last_save_ms / 1000),
    ])
}

fn mesh(node: &Node, running: &Running, page: &Page) -> Result<()> {
    let view = running.links.view();
    let by_peer = |name, help, figure: fn(&PeerView) -> Option<f64>| {
        let rows = view.peers.iter().filter_map(|peer| Some(([peer.node.to_string()], figure(peer)?)));
        page.family((name, help), ["peer"], rows)
    };
    by_peer("peer_up", "1 if the peer is linked, or heard through others.", |peer| {
        Some(peer.state.is_in_reach().into())
    })?;
    by_peer("peer_lag_seconds", "How long it has lacked a write that this node has.", |peer| {
        Some(peer.lag_ms as f64 / 1e3)
    })?;
    by_peer("peer_skew_seconds", "How far its wall clock is ahead.", |peer| Some(peer.skew_ms? as f64 / 1e3))?;
    by_peer("peer_skewed", "1 if that is past max-clock-skew.", |peer| Some(peer.is_skewed.into()))?;
    by_peer("peer_digest_equal", "The last comparison of digests.", |peer| peer.is_equal.map(f64::from))?;
    by_peer("peer_holds_markers", "1 if markers wait for it.", |peer| Some(peer.holds_markers.into()))?;
    by_peer("peer_version", "The newest version that it knows.", |peer| Some(peer.version.into()))?;
    page.family(
        ("wall_clock_lead_seconds", "How far the wall clock is ahead of the node's time."),
        [],
        [([], view.lead_ms as f64 / 1e3)],
    )?;
    let failing = running.links.dials().into_iter().filter(|(_, state)| matches!(state, DialState::Failing(_)));
    let counters = view.counters;
    page.figures([
        ("paused", "1 after CRDT.PAUSE.", running.links.is_paused().into()),
        ("mesh_version", "The version that the mesh writes.", node.store.version().into()),
        ("shared_names", "Names that several members have.", view.namesakes.len() as u64),
        ("dials_failing", "Addresses with which no link can be made.", failing.count() as u64),
        ("markers", "Removed increments that are still remembered.", node.store.marker_count() as u64),
        ("link_sent_bytes_total", "Output on all links.", counters.bytes_sent),
        ("link_received_bytes_total", "Input on all links.", counters.bytes_received),
        ("ops_sent_total", "Ops passed to peers.", counters.ops_sent),
        ("ops_applied_total", "Ops taken from peers.", counters.ops_applied),
        ("state_merges_total", "Snapshots taken from peers.", counters.state_merges),
        ("digest_mismatches_total", "Comparisons of digests that failed.", counters.digest_mismatches),
        ("messages_dropped_total", "Published messages that a lagging peer missed.", counters.messages_dropped),
    ])
}

fn batons(rules: &[Rule], page: &Page) -> Result<()> {
    let holders = rules.iter().map(|rule| ([rule.pattern.clone(), rule.holder.to_string()], 1.0));
    page.family(
        ("baton_holder", "Always 1, for the node that has or claims the baton."),
        ["pattern", "holder"],
        holders,
    )?;
    let by_rule = |name, help, figure: fn(&Rule) -> f64| {
        page.family((name, help), ["pattern"], rules.iter().map(|rule| ([rule.pattern.clone()], figure(rule))))
    };
    by_rule("baton_away", "1 if it cannot be had, since a node is not in reach.", |rule| {
        (rule.whereabouts == Whereabouts::Away).into()
    })?;
    by_rule("baton_arrivals_total", "How often it came to this node.", |rule| rule.figures.openings as f64)?;
    by_rule("baton_waiting", "Commands that wait for it now.", |rule| rule.figures.waiting as f64)?;
    by_rule("baton_waits_total", "Commands that have waited for it.", |rule| rule.figures.waits as f64)?;
    by_rule("baton_wait_seconds_total", "How long they waited.", |rule| rule.figures.wait_micros as f64 / 1e6)?;
    by_rule("baton_timeouts_total", "Those that got TRYAGAIN.", |rule| rule.figures.timeouts as f64)
}
