//! Which of a process's pages it has written. Reading the others would take long, and would give it memory.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use polymalloc_layers::os::memory::page_size;

use crate::symbols::Region;

/// Shared memory keeps its contents where a process has no page of it, as after `fork`. So this much is read anyway.
const MOST_SHARED: usize = 1 << 20;

/// Its `pagemap`. gVisor has none.
pub struct Pages(Option<File>);

impl Pages {
    pub fn of(directory: &Path) -> Self {
        Self(File::open(directory.join("pagemap")).ok())
    }

    /// Those that are in memory or in swap. Of a private mapping of a file, those that are no longer the file's.
    pub fn written(&self, region: &Region, addresses: Range<usize>) -> Vec<Range<usize>> {
        if region.shared && region.writable && region.range().len() <= MOST_SHARED {
            return vec![addresses];
        }
        let pages = addresses.start / page_size() * page_size()..addresses.end.next_multiple_of(page_size());
        let found = self.0.as_ref().and_then(|table| {
            by_search(table, pages.clone(), !region.shared).or_else(|| by_entry(table, pages, !region.shared))
        });
        match found {
            Some(found) => {
                found.iter().map(|it| it.start.max(addresses.start)..it.end.min(addresses.end)).collect()
            }
            None => {
                Vec::from_iter((region.writable || region.readable && !region.is_file()).then_some(addresses))
            }
        }
    }
}

fn append(found: &mut Vec<Range<usize>>, next: Range<usize>) {
    match found.last_mut() {
        Some(last) if last.end == next.start => last.end = next.end,
        _ => found.push(next),
    }
}

/// With `PAGEMAP_SCAN` of Linux 6.7, which passes over terabytes of reserved addresses at once.
fn by_search(table: &File, pages: Range<usize>, is_private: bool) -> Option<Vec<Range<usize>>> {
    const PAGEMAP_SCAN: u32 = 0xc060_6610;
    const FILE: u64 = 1 << 2;
    const PRESENT_OR_SWAPPED: u64 = 3 << 3;
    /// `struct pm_scan_arg`.
    #[derive(Default)]
    #[repr(C)]
    struct Search {
        size: usize,
        flags: u64,
        addresses: [usize; 2],
        stopped_at: usize,
        results: [usize; 2],
        most_pages: u64,
        inverted: u64,
        all_of: u64,
        any_of: u64,
        reported: u64,
    }
    let (mut found, mut results, mut at) = (Vec::new(), [[0usize; 3]; 256], pages.start);
    let unwanted = if is_private { FILE } else { 0 };
    while at < pages.end {
        let mut search = Search {
            size: size_of::<Search>(),
            addresses: [at, pages.end],
            results: [results.as_mut_ptr().expose_provenance(), results.len()],
            inverted: unwanted,
            all_of: unwanted,
            any_of: PRESENT_OR_SWAPPED,
            ..Search::default()
        };
        // SAFETY: the kernel writes only `search`, and as many results as it was told there is room for.
        let count = unsafe { libc::ioctl(table.as_raw_fd(), PAGEMAP_SCAN as _, &raw mut search) };
        results.get(..usize::try_from(count).ok()?)?.iter().for_each(|it| append(&mut found, it[0]..it[1]));
        at = Some(search.stopped_at.max(found.last().map_or(0, |it| it.end))).filter(|&next| next > at)?;
    }
    Some(found)
}

fn by_entry(table: &File, pages: Range<usize>, is_private: bool) -> Option<Vec<Range<usize>>> {
    const FILE: u64 = 1 << 61;
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    const WINDOW: usize = 4096;
    let (mut found, size) = (Vec::new(), page_size());
    for start in pages.clone().step_by(WINDOW * size) {
        let mut entries = vec![0u64; WINDOW.min((pages.end - start) / size)];
        table.read_exact_at(object::pod::bytes_of_slice_mut(&mut entries), (start / size * 8) as u64).ok()?;
        for (page, entry) in (start..).step_by(size).zip(entries) {
            if entry & PRESENT_OR_SWAPPED != 0 && !(is_private && entry & FILE != 0) {
                append(&mut found, page..page + size);
            }
        }
    }
    Some(found)
}

#[cfg(test)]
mod tests {
    use polymalloc_layers::os::{Mapping, memory};

    use super::*;

    #[test]
    fn both_ways_find_exactly_the_pages_that_were_written() {
        let Pages(Some(table)) = Pages::of("/proc/self".as_ref()) else { return };
        let (size, mut random, mut expected) = (page_size(), fastrand::Rng::with_seed(1), Vec::new());
        let mapping = Mapping::new(6000 * size).unwrap();
        let all = mapping.start().addr()..mapping.start().addr() + mapping.bytes();
        memory::advise_huge(all.start, all.len(), false);
        for page in all.clone().step_by(size).filter(|_| random.u8(..3) == 0) {
            // SAFETY: the page is in the mapping.
            unsafe { mapping.start().with_addr(page).write_volatile(1) };
            append(&mut expected, page..page + size);
        }
        assert_eq!(by_entry(&table, all.clone(), true).as_ref(), Some(&expected));
        assert!(by_search(&table, all, true).is_none_or(|found| found == expected));
    }
}
