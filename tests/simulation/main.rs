//! Seeded tests of the core against a model that keeps the whole history of writes.
//!
//! A failure prints its seed. `ZMESH_SEED=n` replays that one, and `ZMESH_SEEDS=n` or `ZMESH_SEEDS=a..b` runs more.

mod cell;
mod documents;
mod floats;
mod kinds;
mod mesh;
mod model;
mod oracle;
mod parsers;
mod resp;
mod seeds;
mod store;
mod workload;

/// Much of a run's time goes to small allocations.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
