//! Model checks of the library's concurrent code: loom runs each test under many interleavings.
//!
//! Each module compiles a source file of the library, unchanged, as its `real`. In this crate the name
//! `std` stands for the crate itself, which is the standard library with loom's atomics, and
//! `os::futex` is a model of the kernel's.

extern crate self as std;
extern crate std as standard;

mod atomic;
mod bitmap;
mod execution;
mod futex;
mod lock;
mod mappings;
mod pause;
mod pools;
mod quota;
mod stacks;
mod table;
mod vacancies;

use polymalloc::{arena, strategy, structures, tuning};
use standard::*;

mod sync {
    pub(crate) use crate::atomic;
}

mod os {
    pub(crate) use crate::futex;
    pub use polymalloc::os::*;

    pub mod process {
        /// Loom's threads are not the kernel's.
        pub fn is_single_threaded() -> bool {
            false
        }
    }
}
