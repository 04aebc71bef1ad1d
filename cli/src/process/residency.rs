//! Which of another process's memory is resident.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use polymalloc_layers::os::memory;

use crate::symbols::Region;

/// How many pages one read of the page table asks about.
const WINDOW: usize = 4096;

/// It remembers what it has read, so it serves one pass over a heap.
pub enum Residency {
    /// From `pagemap`, with the entries of the pages that were read last.
    Exact { page_table: File, known: Range<usize>, entries: Vec<u64> },
    /// gVisor has no `pagemap`. Each mapping's resident bytes, from `smaps`, are then taken to be spread evenly.
    ByMapping(Vec<(Range<usize>, usize)>),
}

impl Residency {
    pub fn of(directory: &Path) -> Self {
        match File::open(directory.join("pagemap")) {
            Ok(page_table) => Self::Exact { page_table, known: 0..0, entries: vec![0; WINDOW] },
            Err(_) => Self::from_smaps(&fs::read(directory.join("smaps")).unwrap_or_default()),
        }
    }

    fn from_smaps(text: &[u8]) -> Self {
        let mut mappings: Vec<(Range<usize>, usize)> = Vec::new();
        for line in text.split(|&byte| byte == b'\n') {
            let kib =
                || str::from_utf8(line.strip_prefix(b"Rss:")?.strip_suffix(b"kB")?).ok()?.trim().parse().ok();
            if let Some(Region { addresses, .. }) = Region::parse(line) {
                mappings.push((addresses.start as usize..addresses.end as usize, 0));
            } else if let (Some((addresses, resident)), Some(kib)) = (mappings.last_mut(), kib()) {
                *resident = addresses.len().min(1024usize.saturating_mul(kib));
            }
        }
        Self::ByMapping(mappings)
    }

    /// How much of `addresses` is in memory. A long count is cut short once `is_late`.
    pub fn within(&mut self, addresses: Range<usize>, is_late: impl Fn() -> bool) -> usize {
        let overlap =
            |other: Range<usize>| (addresses.start.max(other.start)..addresses.end.min(other.end)).len();
        match self {
            Self::Exact { page_table, known, entries } => {
                const PRESENT: u64 = 1 << 63;
                let (size, mut resident) = (memory::page_size(), 0);
                for page in addresses.start / size..addresses.end.div_ceil(size) {
                    if !known.contains(&page) {
                        match page_table.read_at(object::pod::bytes_of_slice_mut(entries), 8 * page as u64) {
                            Ok(len @ 8..) if !is_late() => *known = page..page + len / 8,
                            _ => break,
                        }
                    }
                    if entries[page - known.start] & PRESENT != 0 {
                        resident += overlap(page * size..(page + 1) * size);
                    }
                }
                resident
            }
            Self::ByMapping(mappings) => {
                let from = mappings.partition_point(|(mapping, _)| mapping.end <= addresses.start);
                let touched =
                    mappings[from..].iter().take_while(|(mapping, _)| mapping.start < addresses.end);
                let share = |(mapping, resident): &(Range<usize>, usize)| {
                    (overlap(mapping.clone()) as u128 * *resident as u128 / mapping.len().max(1) as u128)
                        as usize
                };
                touched.map(share).sum()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_page_table_a_range_gets_its_share_of_each_mapping() {
        let mut residency = Residency::from_smaps(
            b"10000-20000 rw-p 00000000 00:00 0 \nSize: 64 kB\nRss:      16 kB\nPss: 8 kB\n\
              30000-40000 rw-p 00000000 00:00 0 \nRss:      64 kB\n",
        );
        let ranges = [0x10000..0x20000, 0x18000..0x31000, 0x20000..0x30000];
        assert_eq!(ranges.map(|range| residency.within(range, || false) >> 10), [16, 8 + 4, 0]);
    }
}
