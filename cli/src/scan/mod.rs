//! Which blocks of a heap can be reached, and from where.
//!
//! A scan is conservative: any aligned word that could point into a live block is taken to. One pass over the memory
//! makes a graph of those pointers. `lost.rs` and `retained.rs` both answer from that graph.

mod census;
mod dominators;
mod finder;
mod graph;
mod kinds;
mod lost;
mod mend;
mod names;
mod paint;
mod pass;
mod progress;
mod reader;
mod retained;
mod review;
mod roots;
mod sharing;

pub use pass::{Options, Scan};
