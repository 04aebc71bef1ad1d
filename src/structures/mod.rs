//! The allocation algorithms, as safe Rust over offsets and storage that the caller gives.

pub mod bitset;
pub mod buddy;
pub mod first_fit;
pub mod pool;
pub mod runs;
pub mod slab;
