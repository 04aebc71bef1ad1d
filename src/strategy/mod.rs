//! The four ways to manage a heap, behind one trait.
//!
//! A strategy says which size class serves a request, which free block goes next, and where in a chunk spans
//! and large blocks go. Each file tells its algorithm at the top.

mod bucket;
mod buddy;
mod chosen;
mod classes;
mod forest;
mod placement;
mod pool;
mod rules;
mod slab;

pub use chosen::{Chosen, MIN_ALIGN};
pub use classes::{BINS, MAX_SMALL, MAX_SPAN, Scale};
pub use placement::Placement;
pub use rules::{Reuse, Strategy};
