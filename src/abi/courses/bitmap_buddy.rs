//! Bitmap buddy: `bitmap_buddy.h`.

use std::ffi::{c_char, c_int, c_void};
use std::slice;

use parking_lot::Mutex;

use super::{free_with, or_null, pass};
use crate::courses::BadFree;
use crate::courses::bitmap_buddy::{BitmapBuddy, HEADER, MAX_LEVELS};

/// One allocator. `BuddyAllocator_init` fills it in; the rest of its state is in the caller's buffer.
#[repr(C)]
pub struct BuddyAllocator {
    opaque: [u64; 8],
}

/// What a [`BuddyAllocator`] holds.
#[repr(C)]
struct State {
    /// [`READY`] once `BuddyAllocator_init` has succeeded.
    mark: u64,
    geometry: BitmapBuddy,
    memory: *mut u8,
    buffer: Mutex<&'static mut [u8]>,
}

const READY: u64 = u64::from_le_bytes(*b"bitbuddy");
const _: () = assert!(size_of::<State>() <= size_of::<BuddyAllocator>());

/// # Safety
/// `allocator` is null or can be read, and if it was set up then its buffer and memory are still there.
unsafe fn state<'a>(allocator: *mut BuddyAllocator) -> Option<&'a State> {
    // SAFETY: the mark says that `set_up` wrote a `State` here.
    unsafe { (!allocator.is_null() && allocator.cast::<u64>().read() == READY).then(|| &*allocator.cast()) }
}

fn levels(num_levels: c_int) -> Option<u32> {
    u32::try_from(num_levels).ok().filter(|&levels| levels <= MAX_LEVELS)
}

/// The bytes of buffer that `num_levels` levels below the root need, or -1 unless that is from 0 to 27.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub extern "C" fn BuddyAllocator_calcSize(num_levels: c_int) -> c_int {
    route!(BuddyAllocator_calcSize => buffer_size)
}

extern "C" fn buffer_size(num_levels: c_int) -> c_int {
    levels(num_levels).map_or(-1, |levels| BitmapBuddy::buffer_size(levels) as c_int)
}

/// Starts afresh on the `min_bucket_size << num_levels` bytes at `memory`, and returns 0. Returns -1, and
/// changes nothing, if a pointer is NULL, the buffer is too small, a bucket is under 8 bytes, or the memory's
/// size does not fit in an `int`.
///
/// # Safety
/// The buffer and the memory, at any alignment, are the allocator's for as long as it is used.
/// No other thread uses `a` during this call.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn BuddyAllocator_init(
    a: *mut BuddyAllocator,
    num_levels: c_int,
    buffer: *mut c_char,
    buffer_size: c_int,
    memory: *mut c_char,
    min_bucket_size: c_int,
) -> c_int {
    route!(BuddyAllocator_init => set_up)
}

/// # Safety
/// As for [`BuddyAllocator_init`].
unsafe extern "C" fn set_up(
    allocator: *mut BuddyAllocator,
    num_levels: c_int,
    buffer: *mut u8,
    given_size: c_int,
    memory: *mut u8,
    min_bucket_size: c_int,
) -> c_int {
    let (Some(levels), Ok(min_bucket @ HEADER..)) = (levels(num_levels), usize::try_from(min_bucket_size))
    else {
        return -1;
    };
    let any_null = allocator.is_null() || buffer.is_null() || memory.is_null();
    if any_null || given_size < buffer_size(num_levels) || c_int::try_from(min_bucket << levels).is_err() {
        return -1;
    }
    let geometry = BitmapBuddy { levels, min_bucket };
    // SAFETY: the caller gives us the struct, and a buffer that is at least this long.
    unsafe {
        let buffer = slice::from_raw_parts_mut(buffer, BitmapBuddy::buffer_size(levels));
        geometry.clear(buffer);
        allocator.cast::<State>().write(State { mark: READY, geometry, memory, buffer: Mutex::new(buffer) });
    }
    0
}

/// The leftmost free block that holds `size` + 8 bytes, or NULL when there is none or `size` is not positive.
/// The 8 bytes before the result hold the address of the block's buddy.
///
/// # Safety
/// `a` is NULL, zeroed, or set up by `BuddyAllocator_init`.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn BuddyAllocator_malloc(a: *mut BuddyAllocator, size: c_int) -> *mut c_void {
    route!(BuddyAllocator_malloc => allocate)
}

/// # Safety
/// As for [`BuddyAllocator_malloc`].
unsafe extern "C" fn allocate(allocator: *mut BuddyAllocator, size: c_int) -> *mut c_void {
    // SAFETY: the caller's promise.
    or_null(unsafe { state(allocator) }.and_then(|state| {
        let pair = pass(|| state.geometry.allocate(&mut state.buffer.lock(), size.try_into().ok()?))?;
        // SAFETY: both blocks lie in the memory, and the first is now ours and longer than its header.
        unsafe {
            let block = state.memory.add(pair.block);
            block.cast::<*mut u8>().write_unaligned(state.memory.add(pair.buddy));
            Some(block.add(HEADER))
        }
    }))
}

/// Frees a block and merges it upwards. A NULL `ptr` is ignored.
///
/// # Safety
/// As for `BuddyAllocator_malloc`, and nothing may use the block afterwards.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn BuddyAllocator_free(a: *mut BuddyAllocator, ptr: *mut c_void) {
    route!(BuddyAllocator_free => free)
}

/// # Safety
/// As for [`BuddyAllocator_free`].
unsafe extern "C" fn free(allocator: *mut BuddyAllocator, pointer: *mut c_void) {
    free_with("BuddyAllocator_free", pointer, |pointer| {
        // SAFETY: the caller's promise.
        let state = unsafe { state(allocator) }.ok_or(BadFree::Foreign)?;
        state.geometry.free(&mut state.buffer.lock(), pointer.addr().wrapping_sub(state.memory.addr()))
    });
}
