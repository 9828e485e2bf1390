//! The one thread that runs scripts, so that the clients' threads stay free to answer BUSY and SCRIPT KILL.
//!
//! A session that meets a script command moves here whole, runs the rest of its batch, and moves back. So a pipeline of
//! scripts costs one trip. A session that is still waiting when a script becomes busy is taken back, to be told BUSY.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::session::Session;
use crate::command::call::Flow;
use crate::command::{self, COMMANDS};
use crate::node::Node;
use crate::script::{self, Interpreter};

/// How often a waiting session looks whether a script has become busy.
const BUSY_CHECK: Duration = Duration::from_millis(20);

struct Visit {
    session: Session,
    /// Of the session's own thread, for the commands that start tasks.
    runtime: Handle,
    done: oneshot::Sender<(Session, Flow)>,
}

/// Whichever thread empties it has the session.
type Seat = Arc<Mutex<Option<Visit>>>;

#[derive(Clone)]
pub struct ScriptThread {
    node: Arc<Node>,
    queue: mpsc::Sender<Seat>,
}

impl ScriptThread {
    pub fn start(node: &Arc<Node>) -> std::io::Result<Self> {
        let ((queue, seats), (started, has_started)) = (mpsc::channel::<Seat>(), mpsc::channel());
        let (activity, stats) = (node.scripts.clone(), node.stats.add_thread(COMMANDS.len()));
        let serve = move || {
            let mut interpreter = match Interpreter::new(activity, |request| command::lookup(request).is_ok()) {
                Ok(interpreter) => interpreter,
                Err(error) => return drop(started.send(error)),
            };
            drop(started);
            for Visit { mut session, runtime, done } in seats.iter().filter_map(|seat| seat.lock().take()) {
                let (_context, own) = (runtime.enter(), std::mem::replace(&mut session.stats, stats.clone()));
                let flow = session.run(Some(&mut interpreter));
                session.stats = own;
                let _ = done.send((session, flow));
            }
        };
        std::thread::Builder::new().name("scripts".into()).stack_size(script::STACK_BYTES).spawn(serve)?;
        match has_started.recv() {
            Ok(error) => Err(std::io::Error::other(error)),
            Err(mpsc::RecvError) => Ok(Self { node: node.clone(), queue }),
        }
    }

    /// Runs the session's next batch. It fails only if the thread is gone.
    pub async fn run(&self, session: Session) -> std::io::Result<(Session, Flow)> {
        let (done, mut returned) = oneshot::channel();
        let seat = Arc::new(Mutex::new(Some(Visit { session, runtime: Handle::current(), done })));
        self.queue.send(seat.clone()).map_err(|error| std::io::Error::other(error.to_string()))?;
        loop {
            if let Ok(returned) = tokio::time::timeout(BUSY_CHECK, &mut returned).await {
                return returned.map_err(std::io::Error::other);
            }
            if self.node.scripts.is_busy(self.node.config().busy_reply_threshold)
                && let Some(visit) = seat.lock().take()
            {
                return Ok((visit.session, Flow::More));
            }
        }
    }
}
