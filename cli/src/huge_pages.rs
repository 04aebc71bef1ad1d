//! The command's own allocator: the system's, with huge pages asked for under large arrays.
//!
//! A scan jumps about in arrays of hundreds of megabytes, and with small pages spends most of its time on the page
//! tables.

use std::alloc::{GlobalAlloc, Layout, System};

use polymalloc_layers::os::memory;

const LARGE: usize = 8 << 20;

struct Advised;

#[global_allocator]
static ALLOCATOR: Advised = Advised;

/// All its pages get the advice, so that its mapping stays in one piece and `realloc` can still move that.
fn advised(block: *mut u8, size: usize) -> *mut u8 {
    if size >= LARGE && !block.is_null() {
        let start = block.addr() / memory::page_size() * memory::page_size();
        memory::advise_huge(start, (block.addr() + size).next_multiple_of(memory::page_size()) - start, true);
    }
    block
}

// SAFETY: each call goes to the system's allocator as it came, and the advice changes no contents.
unsafe impl GlobalAlloc for Advised {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the promise is the same.
        advised(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the promise is the same.
        advised(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the promise is the same.
        advised(unsafe { System.realloc(block, layout, size) }, size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the promise is the same.
        unsafe { System.dealloc(block, layout) }
    }
}
