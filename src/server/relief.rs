//! Keeping one client's long command or script from holding up the others on its thread.
//!
//! A watchdog looks at the workers every few milliseconds while any is busy. If one's thread has been in the same batch
//! since the last look, a spare thread takes the worker over. The old one ends its batch, and is a spare itself.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::worker::Worker;
use crate::node::memory;
use crate::script::{self, Local, Scripts};

const LOOK: Duration = Duration::from_millis(4);
/// The watchdog sleeps once so many looks have found nothing going on.
const IDLE_LOOKS: u32 = 8;
/// The most threads that are still in a batch after their relief.
const MAX_RELIEVED: usize = 64;
const MAX_SPARES: usize = 2;
pub const TIDY_INTERVAL: Duration = Duration::from_millis(500);

pub struct Relief {
    workers: Vec<Arc<Worker>>,
    crew: Mutex<Crew>,
    called: Condvar,
    watchdog: OnceLock<Thread>,
    is_asleep: AtomicBool,
}

#[derive(Default)]
struct Crew {
    /// The workers that no thread serves.
    vacant: Vec<usize>,
    spares: usize,
    relieved: usize,
}

/// Gives back what the calling thread no longer needs.
pub fn tidy_thread() {
    Local::drop_if_flushed();
    memory::release();
}

impl Relief {
    /// Starts a thread for each worker, and the watchdog.
    pub fn start(workers: Vec<Arc<Worker>>, scripts: Arc<Scripts>) -> io::Result<()> {
        let crew = Crew { vacant: (0..workers.len()).collect(), ..Crew::default() };
        let relief = Arc::new(Self {
            workers,
            crew: crew.into(),
            called: Condvar::new(),
            watchdog: OnceLock::new(),
            is_asleep: false.into(),
        });
        relief.workers.iter().try_for_each(|_| relief.hire(&mut relief.crew.lock()))?;
        thread::Builder::new().name("relief".into()).spawn(move || relief.watch(&scripts)).map(drop)
    }

    fn hire(self: &Arc<Self>, crew: &mut Crew) -> io::Result<()> {
        let relief = self.clone();
        thread::Builder::new().name("clients".into()).stack_size(script::STACK_BYTES).spawn(move || relief.work())?;
        crew.spares += 1;
        Ok(())
    }

    fn work(&self) {
        let mut crew = self.crew.lock();
        loop {
            if let Some(index) = crew.vacant.pop() {
                crew.spares -= 1;
                drop(crew);
                self.workers[index].serve(|| self.rouse());
                crew = self.crew.lock();
                crew.relieved -= 1;
                crew.spares += 1;
            } else if self.called.wait_for(&mut crew, TIDY_INTERVAL).timed_out() && crew.vacant.is_empty() {
                if crew.spares > MAX_SPARES {
                    crew.spares -= 1;
                    return;
                }
                parking_lot::MutexGuard::unlocked(&mut crew, tidy_thread);
            }
        }
    }

    #[inline]
    fn rouse(&self) {
        if self.is_asleep.load(Ordering::SeqCst) {
            self.watchdog.get().inspect(|watchdog| watchdog.unpark());
        }
    }

    fn watch(self: &Arc<Self>, scripts: &Scripts) {
        self.watchdog.get_or_init(thread::current);
        let (mut tickets, mut idle_looks) = (vec![0; self.workers.len()], 0);
        loop {
            thread::sleep(LOOK);
            scripts.review();
            idle_looks += 1;
            for (index, worker) in self.workers.iter().enumerate() {
                let (ticket, before) = (worker.ticket(), tickets[index]);
                if ticket != before || ticket % 2 == 1 {
                    (tickets[index], idle_looks) = (ticket, 0);
                }
                if ticket == before && ticket % 2 == 1 {
                    self.relieve(index, ticket);
                }
            }
            if idle_looks >= IDLE_LOOKS {
                self.is_asleep.store(true, Ordering::SeqCst);
                while self.workers.iter().map(|worker| worker.ticket()).eq(tickets.iter().copied()) {
                    thread::park();
                }
                self.is_asleep.store(false, Ordering::SeqCst);
            }
        }
    }

    fn relieve(self: &Arc<Self>, index: usize, ticket: u64) {
        let crew = &mut *self.crew.lock();
        let has_spare = crew.relieved < MAX_RELIEVED && (crew.spares > crew.vacant.len() || self.hire(crew).is_ok());
        if has_spare && self.workers[index].take_ticket(ticket) {
            crew.relieved += 1;
            crew.vacant.push(index);
            self.called.notify_one();
        }
    }
}
