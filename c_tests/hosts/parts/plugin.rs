//! A Rust plugin with a heap of its own, and a thread-local that is too large for the loader's reserve.

use std::cell::Cell;
use std::hint::black_box;

#[global_allocator]
static HEAP: polymalloc::Polymalloc = polymalloc::Polymalloc;

thread_local! {
    static SCRATCH: Cell<[u8; 4096]> = const { Cell::new([0; 4096]) };
}

/// Uses blocks of many sizes, and frees them all.
#[unsafe(no_mangle)]
pub extern "C" fn work() {
    SCRATCH.set(black_box([1; 4096]));
    black_box((4..19).map(|bits| vec![SCRATCH.get()[bits]; 1 << bits]).collect::<Vec<_>>());
}

/// A block of sevens that is never freed.
#[unsafe(no_mangle)]
pub extern "C" fn leak(size: usize) -> *mut u8 {
    vec![7; size].leak().as_mut_ptr()
}
