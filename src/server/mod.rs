//! The front end: it accepts connections, and runs their commands on the node.
//!
//! Each connection lives on one of a few threads. It runs all the requests that one read brought, lets the thread's
//! other connections do the same, and only then writes the log and its replies. So many commands share one log write.

mod call;
mod commands;
mod connection;
mod listen;
mod script_thread;
mod session;
mod workers;

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use crate::config::Config;
use crate::node::{Node, StopOptions};

/// Clients that come during a short recovery wait for it, and are not told LOADING.
const QUIET_RECOVERY: Duration = Duration::from_millis(300);

/// Runs a node until SHUTDOWN, SIGTERM or SIGINT.
pub fn run(config: Config) -> Result<(), String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| format!("cannot start: {error}"))?;
    let result = runtime.block_on(serve(config));
    // A recovery that was interrupted must not be waited for.
    runtime.shutdown_background();
    result
}

async fn serve(config: Config) -> Result<(), String> {
    let hear = |kind| signal(kind).map_err(|error| format!("cannot handle signals: {error}"));
    let (mut terminate, mut interrupt) = (hear(SignalKind::terminate())?, hear(SignalKind::interrupt())?);
    // A limit on file size must show as a failed write, and a closed terminal must not end the node.
    let _ignored = [hear(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?, hear(SignalKind::hangup())?];

    listen::raise_file_limit(config.maxclients);
    let listeners = listen::bind(&config)?;
    let node = Node::open(config).map_err(|error| error.to_string())?;
    let workers = Arc::new(workers::Workers::start(&node).map_err(|error| format!("cannot start a thread: {error}"))?);
    let (name, dir) = (&node.identity.node_id, node.config().dir.clone());
    tracing::info!("zmesh {} is node {name}, with its data in {dir:?}", env!("CARGO_PKG_VERSION"));

    let (recovering, (recovered, is_recovered)) = (node.clone(), tokio::sync::watch::channel(false));
    let mut recovery = tokio::task::spawn_blocking(move || recovering.recover());
    let addresses: Vec<_> =
        listeners.iter().filter_map(|listener| Some(listener.local_addr().ok()?.to_string())).collect();
    for listener in listeners {
        let (workers, mut is_recovered) = (workers.clone(), is_recovered.clone());
        tokio::spawn(async move {
            let _ = tokio::time::timeout(QUIET_RECOVERY, is_recovered.changed()).await;
            listen::accept(listener, &workers).await;
        });
    }
    loop {
        let signal = tokio::select! {
            result = &mut recovery, if !*recovered.borrow() => {
                result.map_err(|error| error.to_string())??;
                recovered.send_replace(true);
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
