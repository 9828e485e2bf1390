//! The front end: it accepts connections, and runs their commands on the node.
//!
//! Each connection belongs to one of a few workers. A worker runs the requests that have arrived on all its connections,
//! and only then writes the log and their replies. So many commands share one log write.

mod admission;
mod affinity;
mod batch;
mod connection;
mod hold;
mod http;
mod listen;
mod metrics;
mod relief;
mod session;
mod worker;
mod workers;

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use self::connection::Arrival;
use crate::config::Config;
use crate::net::descriptors;
use crate::net::tls::Tls;
use crate::node::{Node, StopOptions};

/// Clients that come during a short recovery wait for it, and are not told LOADING.
const QUIET_RECOVERY: Duration = Duration::from_millis(300);
const POLICE_INTERVAL: Duration = Duration::from_millis(100);
/// How long a stop that met another waits before it tries again.
const STOP_RETRY: Duration = Duration::from_millis(100);

/// How far a start has come.
pub enum Stage {
    /// The node has its ports and its directory.
    Opened,
    Recovered,
}

/// Where clients connect.
struct Port {
    listener: TcpListener,
    is_tls: bool,
}

impl Port {
    fn describe(&self) -> Option<String> {
        Some(format!("{}{}", self.listener.local_addr().ok()?, if self.is_tls { " (TLS)" } else { "" }))
    }
}

/// Runs a node until SHUTDOWN, SIGTERM, SIGINT or, if asked, the end of its standard input.
pub fn run(
    config: Config,
    stops_with_stdin: bool,
    reached: impl FnMut(Stage) -> Result<(), String>,
) -> Result<(), String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| format!("cannot start: {error}"))?;
    let result = runtime.block_on(serve(config, stops_with_stdin, reached));
    // A recovery that was interrupted must not be waited for.
    runtime.shutdown_background();
    result
}

async fn serve(
    config: Config,
    stops_with_stdin: bool,
    mut reached: impl FnMut(Stage) -> Result<(), String>,
) -> Result<(), String> {
    let hear = |kind| signal(kind).map_err(|error| format!("cannot handle signals: {error}"));
    let (mut terminate, mut interrupt) = (hear(SignalKind::terminate())?, hear(SignalKind::interrupt())?);
    // A limit on file size must show as a failed write, and a closed terminal must not end the node.
    let _ignored = [hear(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?, hear(SignalKind::hangup())?];

    let config = fit_clients(config);
    listen::check_ports(&config)?;
    let tls = Tls::load(&config)?;
    let plain = listen::bind(&config, "port", config.port)?;
    let secure = listen::bind(&config, "tls-port", config.tls_port)?;
    let monitors = listen::bind(&config, "metrics-port", config.metrics_port)?;
    let plain = plain.into_iter().map(|listener| Port { listener, is_tls: false });
    let ports: Vec<_> = plain.chain(secure.into_iter().map(|listener| Port { listener, is_tls: true })).collect();
    let node = Node::open(config, tls).map_err(|error| error.to_string())?;
    let workers = Arc::new(workers::Workers::start(&node).map_err(|error| format!("cannot start a thread: {error}"))?);
    let (name, dir) = (&node.identity.node_id, node.config().dir.clone());
    tracing::info!("zmesh {} is node {name}, with its data in {dir:?}", env!("CARGO_PKG_VERSION"));
    reached(Stage::Opened)?;
    monitors.into_iter().for_each(|listener| drop(tokio::spawn(http::serve(listener, node.clone()))));
    tokio::spawn(police(node.clone()));
    if stops_with_stdin {
        tokio::spawn(stop_with_stdin(node.clone()));
    }

    let (recovering, (recovered, is_recovered)) = (node.clone(), tokio::sync::watch::channel(false));
    let mut recovery = tokio::task::spawn_blocking(move || recovering.recover());
    let addresses: Vec<_> = ports.iter().filter_map(Port::describe).collect();
    for Port { listener, is_tls } in ports {
        let (workers, mut is_recovered) = (workers.clone(), is_recovered.clone());
        tokio::spawn(async move {
            let _ = tokio::time::timeout(QUIET_RECOVERY, is_recovered.changed()).await;
            listen::accept(listener, |stream| admit(&workers, Arrival { stream, is_tls })).await;
        });
    }
    loop {
        let signal = tokio::select! {
            result = &mut recovery, if !*recovered.borrow() => {
                result.map_err(|error| error.to_string())??;
                recovered.send_replace(true);
                reached(Stage::Recovered)?;
                tracing::info!("Ready to accept connections on {}", addresses.join(" and "));
                continue;
            }
            () = node.stopped.notified() => break,
            _ = terminate.recv() => "SIGTERM",
            _ = interrupt.recv() => "SIGINT",
        };
        tracing::info!("stopping on {signal}");
        tokio::spawn(node.clone().stop(StopOptions::default()));
    }
    tracing::info!("stopped");
    Ok(())
}

fn fit_clients(config: Config) -> Config {
    let (wanted, most) = (config.maxclients, descriptors::make_room(config.maxclients));
    if most < wanted {
        tracing::warn!("maxclients is lowered from {wanted} to {most} to fit the limit on open files; raise ulimit -n");
    }
    Config { maxclients: wanted.min(most), ..config }
}

/// A crowd that comes at once could take every descriptor before the workers had turned the first away.
fn admit(workers: &Arc<workers::Workers>, mut arrival: Arrival) {
    if descriptors::is_reserved(&arrival.stream) {
        workers.node.stats.rejected_connections.add(1);
        let _ = arrival.stream.write_all(connection::FULL);
    } else {
        connection::start(workers, arrival);
    }
}

/// The system closes a pipe however its writer ends, even by SIGKILL. Nobody may then be left to end the node, so it
/// stops even if it cannot save.
async fn stop_with_stdin(node: Arc<Node>) {
    let _ = tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink())).await;
    tracing::info!("stopping, since standard input has closed");
    // Another stop may be under way, and may fail.
    while node.clone().stop(StopOptions { force: true, ..StopOptions::default() }).await.is_err() {
        tokio::time::sleep(STOP_RETRY).await;
    }
}

/// Here, where neither a recovery nor a script holds it up.
async fn police(node: Arc<Node>) {
    loop {
        tokio::time::sleep(POLICE_INTERVAL).await;
        node.clients.police(&node.config());
        node.scripts.review();
    }
}
