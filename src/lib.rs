//! A drop-in `malloc` for Linux, with bucket, buddy, slab and pool heaps.
//!
//! The Rust API is what this page lists. The layers below are public only so that the tests, benchmarks
//! and fuzzers can reach them, and may change in any release. Each uses only those before it.

#[doc(hidden)]
pub mod os;

#[doc(hidden)]
pub mod host;

#[doc(hidden)]
pub mod config;

#[doc(hidden)]
pub mod tuning;

#[doc(hidden)]
pub mod fault;

#[doc(hidden)]
pub mod structures;

#[doc(hidden)]
pub mod arena;

#[doc(hidden)]
pub mod strategy;

#[doc(hidden)]
pub mod heap;

#[doc(hidden)]
pub mod checks;

#[doc(hidden)]
pub mod report;

#[doc(hidden)]
pub mod process;

#[doc(hidden)]
pub mod courses;

mod abi;

pub use abi::Polymalloc;
#[doc(inline)]
pub use process::api::{size_statistics, statistics, strategy, write_profile, write_report};
#[doc(inline)]
pub use report::{Kind, SizeStatistics, Statistics};
