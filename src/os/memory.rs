//! Anonymous memory from the kernel. Addresses and lengths are multiples of [`PAGE`].

use super::syscall::{Errno, syscall};
use std::ops::Range;

/// The kernel's page.
pub const PAGE: usize = 4096;
/// The kernel's transparent huge page.
pub const HUGE_PAGE: usize = 2 << 20;
/// Addresses that the kernel does not choose for itself under any layout. They lie above a
/// sanitizer's shadow and the mappings of an unlimited stack, and below those of the legacy layout.
pub const QUIET_ADDRESSES: Range<usize> = 0x1600_0000_0000..0x2a00_0000_0000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapError {
    /// Something else lies at that address.
    Occupied,
    /// The kernel has no more to give.
    Refused,
}

fn mmap(address: usize, len: usize, flags: i32) -> Result<usize, Errno> {
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | flags) as usize;
    // SAFETY: without MAP_FIXED, a new mapping replaces nothing.
    unsafe { syscall(libc::SYS_mmap, [address, len, protection, flags, usize::MAX, 0]) }
}

/// Maps `len` zeroed bytes anywhere, and returns their address.
pub fn map(len: usize) -> Option<usize> {
    mmap(0, len, 0).ok()
}

/// Maps `len` zeroed bytes at a multiple of `align`, a power of two.
pub fn map_aligned(len: usize, align: usize) -> Option<usize> {
    let slack = align.saturating_sub(PAGE);
    let start = map(len.checked_add(slack)?)?;
    let aligned = start.next_multiple_of(align);
    // SAFETY: both ends are ours and unused. If they cannot be unmapped, only address space is lost.
    unsafe {
        unmap(start, aligned - start);
        unmap(aligned + len, start + slack - aligned);
    }
    Some(aligned)
}

/// Maps `len` zeroed bytes at exactly `address`.
pub fn map_at(address: usize, len: usize) -> Result<(), MapError> {
    match mmap(address, len, libc::MAP_FIXED_NOREPLACE) {
        Ok(mapped) if mapped == address => Ok(()),
        Ok(elsewhere) => {
            // SAFETY: a kernel before 4.17 took the address as a hint; what it gave is ours and unused.
            unsafe { unmap(elsewhere, len) };
            Err(MapError::Occupied)
        }
        Err(Errno(libc::EEXIST)) => Err(MapError::Occupied),
        Err(_) => Err(MapError::Refused),
    }
}

/// Unmaps a range. This fails if it would split a mapping when the process has too many.
///
/// # Safety
/// The range is the caller's, and is not used again.
pub unsafe fn unmap(address: usize, len: usize) -> bool {
    // SAFETY: the caller gives the range up.
    len == 0 || unsafe { syscall(libc::SYS_munmap, [address, len]) }.is_ok()
}

/// Resizes a mapping, moving it if need be. On failure it is as it was.
///
/// # Safety
/// The range is the caller's, and on success is used only through the address returned.
pub unsafe fn remap(address: usize, len: usize, new_len: usize) -> Option<usize> {
    // SAFETY: the caller owns the range.
    unsafe { syscall(libc::SYS_mremap, [address, len, new_len, libc::MREMAP_MAYMOVE as usize]) }.ok()
}

/// Gives back the whole pages inside `range`, which read as zero afterwards. This fails on locked
/// memory, and then any of them may or may not have been zeroed.
///
/// # Safety
/// The range is the caller's, and its contents are not wanted.
pub unsafe fn discard(range: Range<usize>) -> bool {
    let (start, end) = (range.start.next_multiple_of(PAGE), range.end / PAGE * PAGE);
    // SAFETY: the caller gives the contents up.
    start >= end
        || unsafe { syscall(libc::SYS_madvise, [start, end - start, libc::MADV_DONTNEED as usize]) }.is_ok()
}

/// Gives back those pages of `words` that hold nothing but zeros.
pub fn discard_zeros(words: &mut [u64]) {
    // SAFETY: a page of words has no invalid values.
    let (_, pages, _) = unsafe { words.align_to_mut::<Page>() };
    for run in pages.split_mut(|page| page.0.iter().fold(0, |any, word| any | word) != 0) {
        let range = run.as_mut_ptr_range();
        // SAFETY: we borrow these pages, and they read the same afterwards.
        unsafe { discard(range.start as usize..range.end as usize) };
    }
}

#[repr(C, align(4096))]
struct Page([u64; PAGE / 8]);

/// Asks the kernel (6.1 and later) to replace the small pages at `address` with huge ones now.
pub fn make_huge(address: usize, len: usize) {
    // SAFETY: this changes no contents.
    let _ = unsafe { syscall(libc::SYS_madvise, [address, len, libc::MADV_COLLAPSE as usize]) };
}

/// Asks the kernel to back a range with huge pages, or not to. It is free to ignore that.
pub fn advise_huge(address: usize, len: usize, huge: bool) {
    let advice = if huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
    // SAFETY: this advice changes no contents.
    let _ = unsafe { syscall(libc::SYS_madvise, [address, len, advice as usize]) };
}
