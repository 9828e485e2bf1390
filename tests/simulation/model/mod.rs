//! What every node must show, computed the slow and plain way. It shares no code with the product.
//!
//! The model never forgets a write. It has no runs, markers, clocks or merges: a node is just the set of ops that it
//! has seen, and its values follow from the one rule.

mod commands;
mod history;
mod kinds;
mod life;
mod values;

pub use history::{Action, Draft, History, Key, Rule, Seen, Setting, Type, View, Write, Writer};
pub use kinds::{SetKind, State, Update};
pub use life::{Belief, Lifetime, millis};
pub use values::{Quarters, Value};
