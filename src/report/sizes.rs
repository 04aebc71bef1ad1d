//! The accounts of each block size.

use super::census::{Finding, free_bytes, lent_bytes};
use super::statistics::{Kind, SizeStatistics};
use crate::heap::ExtentKind;
use crate::os::mapped::MappedVec;
use crate::os::syscall::Errno;

/// Ordered by kind, and then by size.
pub type Sizes = MappedVec<SizeStatistics>;

pub fn count(sizes: &mut Sizes, finding: Finding) -> Result<(), Errno> {
    match finding {
        Finding::Extent(extent) => {
            let (kind, size, blocks) = match extent.kind {
                ExtentKind::Span { block_size, lent, .. } => (Kind::Span, block_size, lent),
                ExtentKind::Large => (Kind::Large, extent.len.next_power_of_two(), 1),
                ExtentKind::Mapping => (Kind::Mapping, extent.len.next_power_of_two(), 1),
                ExtentKind::Free { .. } => return Ok(()),
            };
            let row = row(sizes, kind, size)?;
            row.extents += 1;
            row.blocks += blocks;
            row.in_use += lent_bytes(extent);
            row.free += free_bytes(extent);
        }
        Finding::Cached { block_size, blocks } => {
            let row = row(sizes, Kind::Span, block_size)?;
            row.blocks = row.blocks.saturating_sub(blocks);
            row.in_use = row.in_use.saturating_sub(blocks * block_size);
            row.cached += blocks * block_size;
        }
    }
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
