//! The Rust API for looking at the process's heap.

use super::instance::heap;
use super::watch;
use crate::config;
use crate::report::{self, SizeStatistics, Statistics};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The strategy of the process heap: `bucket`, `buddy`, `slab` or `pool`.
pub fn strategy() -> &'static str {
    config::get().strategy.name()
}

/// The heap's accounts now. This walks the heap, while other threads run on.
///
/// ```
/// # #[global_allocator]
/// # static ALLOCATOR: polymalloc::Polymalloc = polymalloc::Polymalloc;
/// let before = polymalloc::statistics().in_use;
/// let block = std::hint::black_box(vec![1u8; 1 << 20]);
/// assert_eq!(polymalloc::statistics().in_use - before, block.len());
/// ```
pub fn statistics() -> Statistics {
    report::statistics(heap())
}

/// The accounts of each block size, ordered by kind and then by size.
///
/// ```
/// # #[global_allocator]
/// # static ALLOCATOR: polymalloc::Polymalloc = polymalloc::Polymalloc;
/// let boxes = std::hint::black_box(vec![Box::new([0u8; 128]); 500]);
/// let sizes = polymalloc::size_statistics()?;
/// assert!(sizes.iter().any(|row| row.kind == polymalloc::Kind::Span && row.blocks >= boxes.len()));
/// # std::io::Result::Ok(())
/// ```
pub fn size_statistics() -> io::Result<Vec<SizeStatistics>> {
    Ok(report::census_by_size(heap())?.1.to_vec())
}

/// Writes a JSON report of the heap now, whole or not at all. `%p` in `path` is the process id.
///
/// ```
/// let error = polymalloc::write_report("/no/such/folder/heap.json").unwrap_err();
/// assert_eq!(error.kind(), std::io::ErrorKind::NotFound);
/// ```
pub fn write_report(path: impl AsRef<Path>) -> io::Result<()> {
    watch::write_report(path.as_ref().as_os_str().as_bytes()).map_err(io::Error::from)
}

/// Writes a heap profile for pprof, in the same way. Fails as [`io::ErrorKind::Unsupported`] unless the
/// program was started with `POLYMALLOC_PROFILE` set, which turns sampling on.
pub fn write_profile(path: impl AsRef<Path>) -> io::Result<()> {
    watch::write_profile(path.as_ref().as_os_str().as_bytes()).map_err(io::Error::from)
}
