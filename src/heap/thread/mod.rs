//! Threads: which owner and shard each works in, its countdown, and `fork`.

mod fork;
mod local;
mod mend;
mod pause;
mod registry;
mod slot;
mod threads;

pub use local::{Local, OwnLocal};
pub use threads::{Threads, Visit};
