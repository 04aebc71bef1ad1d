//! First fit in 5000 bytes (Rutgers CS214).

use std::cell::{Cell, UnsafeCell};

use parking_lot::Mutex;

use crate::structures::first_fit::{FirstFit, Refusal};

/// The size of the block, headers included.
pub const FIRST_FIT_BLOCK_SIZE: usize = 5000;

/// All zeros when new, so a static one takes no room in the library.
#[repr(C, align(16))]
pub struct Block {
    bytes: UnsafeCell<[u8; FIRST_FIT_BLOCK_SIZE]>,
    marks: Mutex<[u64; FirstFit::words(FIRST_FIT_BLOCK_SIZE)]>,
}

// SAFETY: headers and free bytes are touched only under the lock, and the rest only by their owners.
unsafe impl Sync for Block {}

impl Block {
    #[expect(clippy::new_without_default, reason = "only statics are made")]
    pub const fn new() -> Self {
        Self { bytes: UnsafeCell::new([0; _]), marks: Mutex::new([0; _]) }
    }

    pub fn allocate(&self, size: usize) -> Result<*mut u8, Refusal> {
        self.with_list(|mut list| list.allocate(size)).map(|offset| self.start().wrapping_add(offset))
    }

    /// `None` if `pointer` lies outside the block.
    pub fn free(&self, pointer: *mut u8) -> Option<Result<(), Refusal>> {
        let offset = pointer.addr().wrapping_sub(self.start().addr());
        (offset < FIRST_FIT_BLOCK_SIZE).then(|| self.with_list(|mut list| list.free(offset)))
    }

    fn start(&self) -> *mut u8 {
        self.bytes.get().cast()
    }

    fn with_list<T>(&self, work: impl FnOnce(FirstFit) -> T) -> T {
        // SAFETY: cells have the layout of their bytes, and allow the callers' own pointers beside them.
        let cells = unsafe { &*self.bytes.get().cast::<[Cell<u8>; FIRST_FIT_BLOCK_SIZE]>() };
        work(FirstFit::open(cells, &mut *self.marks.lock()))
    }
}
