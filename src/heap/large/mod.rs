//! Large blocks: runs of a shard's pages, and mappings of their own.

mod mapped;
mod runs;

pub use runs::{Large, large_in_page};
