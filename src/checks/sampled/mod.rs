//! `POLYMALLOC_CHECK=sampled`: a few blocks lie against a page that cannot be touched, and cannot be touched
//! themselves once freed. The CPU does the checking.
//!
//! ```text
//! | guard | slot 0 | guard | slot 1 | guard | ...
//! ```
//!
//! Only the pages under a live block are open. The rest of those pages is poison, which `free` checks.

mod calls;
mod choice;
mod pool;
mod verdict;

pub use pool::Guards;
