//! Buddy and slab: `buddy_slab.h`.

use std::ffi::{c_int, c_void};

use once_cell::sync::OnceCell;
use parking_lot::Mutex;

use super::{free_with, or_null, pass};
use crate::courses::buddy_slab::{BuddySlab, MIN_MEM_CHUNK_SIZE, Policy};
use crate::os::{Line, Mapping};
use crate::process;

/// The policies of `my_setup`.
#[repr(C)]
#[allow(non_camel_case_types)]
pub enum malloc_type {
    MALLOC_BUDDY = 0,
    MALLOC_SLAB = 1,
}

struct Setup {
    allocator: BuddySlab,
    start: usize,
    /// The memory, unless it is the caller's.
    _mapping: Option<Mapping>,
}

static SETUP: OnceCell<Box<Mutex<Setup>>> = OnceCell::new();

/// Starts afresh on `mem_size` bytes at `memory`, which need not be aligned, or on memory of its own if
/// that is NULL. Bad arguments get a line on stderr and change nothing.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub extern "C" fn my_setup(r#type: malloc_type, mem_size: c_int, memory: *mut c_void) {
    route!(my_setup => set_up)
}

extern "C" fn set_up(policy: c_int, size: c_int, memory: *mut c_void) {
    let refuse = |cause| Line::print(format_args!("my_setup({policy}, {size}, {memory:p}): {cause}"));
    let policy = match policy {
        _ if policy == malloc_type::MALLOC_BUDDY as c_int => Policy::Buddy,
        _ if policy == malloc_type::MALLOC_SLAB as c_int => Policy::Slab,
        _ => return refuse(format_args!("the type must be MALLOC_BUDDY (0) or MALLOC_SLAB (1)")),
    };
    let size = usize::try_from(size).unwrap_or(0);
    let Some(allocator) = BuddySlab::new(policy, size) else {
        return refuse(format_args!("the memory must be at least {MIN_MEM_CHUNK_SIZE} bytes"));
    };
    let (start, mapping) = match memory.is_null().then(|| Mapping::new(size)) {
        None => (memory.cast(), None),
        Some(Some(mapping)) => (mapping.start(), Some(mapping)),
        Some(None) => return refuse(format_args!("the system has no memory to map")),
    };
    let setup = Setup { allocator, start: start.expose_provenance(), _mapping: mapping };
    pass(|| {
        if let Err((current, setup)) = SETUP.try_insert(Box::new(Mutex::new(setup))) {
            *current.lock() = setup.into_inner();
        }
    });
}

/// Allocates `size` bytes, or returns NULL when nothing fits or `size` is not positive.
/// Before any `my_setup` it uses the process heap.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub extern "C" fn my_malloc(size: c_int) -> *mut c_void {
    route!(my_malloc => allocate)
}

extern "C" fn allocate(size: c_int) -> *mut c_void {
    or_null(usize::try_from(size).ok().filter(|&size| size > 0).and_then(|size| {
        let Some(setup) = SETUP.get() else { return Some(process::allocate(size)) };
        pass(|| {
            let mut setup = setup.lock();
            Some((setup.allocator.allocate(size)? + setup.start) as *mut u8)
        })
    }))
}

/// Frees what `my_malloc` returned. NULL is ignored.
///
/// # Safety
/// Nothing may use the memory afterwards.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn my_free(ptr: *mut c_void) {
    route!(my_free => free)
}

/// # Safety
/// As for [`my_free`].
unsafe extern "C" fn free(pointer: *mut c_void) {
    free_with("my_free", pointer, |pointer| {
        let Some(setup) = SETUP.get() else {
            // SAFETY: the caller gives the block up, and the heap checks that it is one.
            unsafe { process::free(pointer) };
            return Ok(());
        };
        let mut setup = setup.lock();
        let offset = pointer.addr().wrapping_sub(setup.start);
        setup.allocator.free(offset)
    });
}
