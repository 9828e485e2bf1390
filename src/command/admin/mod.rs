//! The handlers of the commands that inspect or run the node and its mesh, one file a family.

pub mod describe;
pub mod exclusive;
pub mod info;
pub mod introspect;
pub mod mesh;
pub mod node;
pub mod settings;
