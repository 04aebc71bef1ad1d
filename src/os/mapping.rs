//! Anonymous memory that is unmapped when dropped.

use super::memory;

pub struct Mapping {
    address: usize,
    len: usize,
}

impl Mapping {
    pub const EMPTY: Self = Self { address: 0, len: 0 };

    /// `len` zeroed bytes at the start of a page.
    pub fn new(len: usize) -> Option<Self> {
        Some(Self { address: memory::map(len)?, len })
    }

    /// The same at a multiple of `align`. `len` is a multiple of the page.
    pub fn aligned(len: usize, align: usize) -> Option<Self> {
        Some(Self { address: memory::map_aligned(len, align)?, len })
    }

    /// Lengthens the mapping with zeros, and may move it. On failure it is as it was.
    #[cold]
    #[must_use]
    pub fn grow_to(&mut self, len: usize) -> Option<()> {
        self.address = match self.len {
            0 => memory::map(len)?,
            // SAFETY: the range is ours, and only raw pointers into it were given out.
            old => unsafe { memory::remap(self.address, old, len)? },
        };
        self.len = len;
        Some(())
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.address as *mut u8
    }

    pub fn offset_of(&self, pointer: *mut u8) -> Option<usize> {
        Some(pointer.addr().wrapping_sub(self.address)).filter(|&offset| offset < self.len)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and only raw pointers into it were given out.
        unsafe { memory::unmap(self.address, self.len) };
    }
}
