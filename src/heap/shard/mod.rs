//! Shards: the pages from which spans and large blocks are cut. A shard knows nothing of threads or of small blocks.

mod chunks;
mod growing;
mod idle;
mod pages;
pub mod recent;
mod shards;

pub use growing::Need;
pub use idle::Depth;
pub use pages::Claim;
pub use shards::{Locked, ORPHANED, Shards, State};
