//! The integration tests. They are modules of one program, because linking each on its own takes longer than the
//! tests do. `harness` starts the real processes that they drive.

mod backups;
mod blocking;
mod cli;
mod clients;
mod clocks;
mod cluster;
mod compose;
mod conflicts;
mod crashes;
mod differential;
mod examples;
mod expiry;
mod fixture;
mod full_disk;
mod growth;
mod harness;
mod membership;
mod partitions;
mod persistence;
mod protocol;
mod pubsub;
mod reference;
mod scripts;
mod transactions;
