//! The integration tests. They are modules of one program, because linking each on its own takes longer than the
//! tests do. `harness` starts the real processes that they drive.

mod cli;
mod cluster;
mod compose;
mod conflicts;
mod harness;
mod partitions;
