//! Stores that exchange ops and snapshots directly, with no protocol between them.

mod attempts;
mod damage;
mod decoding;
mod merging;
pub mod rig;
mod scan;
mod threads;
mod voiding;
