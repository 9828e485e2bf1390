//! The integration tests. They are modules of one program, because linking each on its own takes longer than the
//! tests do. `harness` starts the real processes that they drive.

mod access;
mod backups;
mod blocking;
mod cli;
mod clients;
mod clocks;
mod cluster;
mod compose;
mod conflicts;
mod copy;
mod crashes;
mod deployment;
mod differential;
mod examples;
mod expiry;
mod fixture;
mod full_disk;
mod growth;
mod harness;
mod limits;
mod membership;
mod merge_memory;
mod monitoring;
mod partitions;
mod persistence;
mod protocol;
mod pubsub;
mod redis_conf;
mod reference;
mod scripts;
mod tls;
mod transactions;
