//! Shards: the pages from which spans and large blocks are cut. A shard knows nothing of threads or of small blocks.

mod chunks;
mod mail;
mod pages;
pub mod recent;
mod room;
mod shards;

pub use pages::{Claim, Return};
pub use room::Need;
pub use shards::{Locked, Shards};
