//! The accounts of each block size.

use super::census::{free_bytes, live_bytes};
use super::statistics::{Kind, SizeStatistics};
use crate::heap::{Extent, ExtentKind};
use crate::os::mapped::MappedVec;
use crate::os::syscall::Errno;

/// Ordered by kind, and then by size.
pub type Sizes = MappedVec<SizeStatistics>;

pub fn count(sizes: &mut Sizes, extent: Extent) -> Result<(), Errno> {
    let (kind, size, blocks) = match extent.kind {
        ExtentKind::Span { block_size, live, .. } => (Kind::Span, block_size, live),
        ExtentKind::Large { size, .. } => (Kind::Large, size.next_power_of_two(), 1),
        ExtentKind::Mapping => (Kind::Mapping, extent.len.next_power_of_two(), 1),
        ExtentKind::Free { .. } => return Ok(()),
    };
    let row = row(sizes, kind, size)?;
    row.extents += 1;
    row.blocks += blocks;
    row.in_use += live_bytes(extent);
    row.free += free_bytes(extent);
    Ok(())
}

fn row(sizes: &mut Sizes, kind: Kind, size: usize) -> Result<&mut SizeStatistics, Errno> {
    let index = sizes.partition_point(|row| (row.kind, row.size) < (kind, size));
    if sizes.get(index).is_none_or(|row| (row.kind, row.size) != (kind, size)) {
        let empty = SizeStatistics { kind, size, extents: 0, blocks: 0, in_use: 0, cached: 0, free: 0 };
        sizes.push(empty)?;
        let last = sizes.len() - 1;
        sizes.copy_within(index..last, index + 1);
        sizes[index] = empty;
    }
    Ok(&mut sizes[index])
}
