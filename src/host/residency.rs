//! Asks the kernel which memory is resident.

use std::ops::Range;

use super::file;
use crate::os::mapped::Bytes;
use crate::os::memory::page_size;
use crate::os::syscall::syscall;

/// One system call asks about this many pages of 4 KiB, or as many bytes in larger ones: qemu-user writes a flag
/// for each of its host's pages, whatever the program's are.
const WINDOW: usize = 1024;

/// Counts resident bytes. It asks about many pages at a time, so ranges in address order are cheap.
pub struct Residency {
    /// The pages that `flags` describes.
    known: Range<usize>,
    flags: [u8; WINDOW],
}

impl Residency {
    pub fn new() -> Self {
        Self { known: 0..0, flags: [0; WINDOW] }
    }

    /// How much of `addresses`, which must be mapped, is resident.
    pub fn of(&mut self, addresses: Range<usize>) -> usize {
        let pages = addresses.start / page_size()..addresses.end.div_ceil(page_size());
        let (mut resident, window) = (0, WINDOW * 4096 / page_size());
        for page in pages.clone() {
            // A whole window fails if it reaches past the mapping.
            let known = self.known.contains(&page)
                || self.ask(page..page + window)
                || self.ask(page..pages.end.min(page + window));
            if known && self.flags[page - self.known.start] & 1 == 1 {
                resident +=
                    addresses.end.min((page + 1) * page_size()) - addresses.start.max(page * page_size());
            }
        }
        resident
    }

    fn ask(&mut self, pages: Range<usize>) -> bool {
        let arguments =
            [pages.start * page_size(), pages.len() * page_size(), self.flags.as_mut_ptr() as usize];
        // SAFETY: the kernel writes one flag for each page, and there are at most `WINDOW`.
        let answered = unsafe { syscall(libc::SYS_mincore, arguments) }.is_ok();
        self.known = if answered { pages } else { 0..0 };
        answered
    }
}

impl Default for Residency {
    fn default() -> Self {
        Self::new()
    }
}

/// The process's resident set, in bytes.
#[derive(Clone, Copy)]
pub struct ResidentSet {
    pub anonymous: usize,
    /// Mapped files and shared memory.
    pub files: usize,
}

impl ResidentSet {
    /// `None` without `/proc`.
    pub fn read() -> Option<Self> {
        let mut text = Bytes::new();
        file::read(b"/proc/self/statm", &mut text).ok()?;
        Self::parse(&text)
    }

    /// From the text of a process's `statm`.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut pages = str::from_utf8(text).ok()?.split_ascii_whitespace().skip(1).map(str::parse::<usize>);
        let (all, files) = (pages.next()?.ok()?, pages.next()?.ok()?);
        Some(Self { anonymous: all.saturating_sub(files) * page_size(), files: files * page_size() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::mapped::MappedVec;

    #[test]
    fn only_pages_in_memory_count() {
        let memory = MappedVec::filled(8 * page_size(), 1u8).unwrap();
        let start = memory.as_ptr() as usize;
        // SAFETY: the pages are this test's own, and zeroes are valid bytes.
        let status =
            unsafe { libc::madvise((start + 2 * page_size()) as _, 3 * page_size(), libc::MADV_DONTNEED) };
        assert_eq!(status, 0);
        let mut residency = Residency::new();
        assert_eq!(residency.of(start..start + 8 * page_size()), 5 * page_size());
        assert_eq!(residency.of(start + 2 * page_size() - 100..start + 5 * page_size() + 24), 124);
    }
}
