//! Statistics, the heap map and the profile.
//!
//! Everything here lives in memory straight from the kernel, so that looking at the heap does not change
//! it, and works from inside `malloc`.

mod census;
mod destination;
mod json;
mod profile;
mod records;
mod runs;
mod sizes;
mod snapshot;
mod statistics;
mod table;
mod watch;
mod xml;

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::config;
use crate::host::residency::Residency;
use crate::os::mapped::Bytes;
use crate::os::syscall::Errno;
pub use census::Census;
use census::Finding;
use sizes::Sizes;
use snapshot::Snapshot;
pub use statistics::{Kind, SizeStatistics, Statistics};
pub use watch::{write_profile as write_profile_to, write_report as write_report_to};

/// The strategy of the process heap: `bucket`, `buddy`, `slab` or `pool`.
pub fn strategy() -> &'static str {
    config::get().strategy.name()
}

/// The heap's accounts now. This walks the heap, and other threads wait meanwhile if they need more memory.
///
/// ```
/// # #[global_allocator]
/// # static ALLOCATOR: polymalloc::Polymalloc = polymalloc::Polymalloc;
/// let before = polymalloc::statistics().in_use;
/// let block = std::hint::black_box(vec![1u8; 1 << 20]);
/// assert_eq!(polymalloc::statistics().in_use - before, block.len());
/// ```
pub fn statistics() -> Statistics {
    let (mut residency, mut resident) = (Residency::new(), 0);
    let census = Census::take_with(&mut |finding| {
        if let Finding::Extent(extent) = finding {
            resident += residency.of(extent.address..extent.address + extent.len);
        }
    });
    Statistics { resident, ..census.totals }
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
    Ok(census_by_size().map_err(io_error)?.1.to_vec())
}

/// Writes a JSON report of the heap now, whole or not at all. `%p` in `path` is the process id.
///
/// ```
/// let error = polymalloc::write_report("/no/such/folder/heap.json").unwrap_err();
/// assert_eq!(error.kind(), std::io::ErrorKind::NotFound);
/// ```
pub fn write_report(path: impl AsRef<Path>) -> io::Result<()> {
    write_report_to(path.as_ref().as_os_str().as_bytes()).map_err(io_error)
}

/// Writes a heap profile for pprof, in the same way. Fails as [`io::ErrorKind::Unsupported`] unless the
/// program was started with `POLYMALLOC_PROFILE` set, which turns sampling on.
pub fn write_profile(path: impl AsRef<Path>) -> io::Result<()> {
    write_profile_to(path.as_ref().as_os_str().as_bytes()).map_err(io_error)
}

fn io_error(error: Errno) -> io::Error {
    io::Error::from_raw_os_error(error.0)
}

pub fn census_by_size() -> Result<(Census, Sizes), Errno> {
    let (mut sizes, mut outcome) = (Sizes::new(), Ok(()));
    let census =
        Census::take_with(&mut |finding| outcome = outcome.and_then(|()| sizes::count(&mut sizes, finding)));
    outcome.map(|()| (census, sizes))
}

/// The text of `malloc_stats`.
pub fn table_now() -> Result<Bytes, Errno> {
    let mut text = Bytes::new();
    table::write(&mut text, &[("now", &Snapshot::take()?)]).map(|()| text)
}

/// The text of `malloc_info`.
pub fn xml_now() -> Result<Bytes, Errno> {
    let ((census, sizes), mut text) = (census_by_size()?, Bytes::new());
    xml::write(&mut text, &census, &sizes).map(|()| text)
}
