//! A size class: small blocks of one size, and the spans in which they lie side by side.

use super::units::{CACHE_WAY, LINE};

/// The number of a size class. Bin 0 stands for "none".
pub type Bin = u16;

/// Testing whether an offset in a span is that of a block would take a division. Instead we multiply by
/// `magic = 2^32 / size + 1`, modulo 2^32. Block `i` gives `i * excess`, where `excess` is the little by
/// which `size * magic` passes 2^32, and any other offset gives at least `magic`. So one comparison
/// says both "this is the start of a block" and "it is one of the span's". The high half is `i`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    pub bin: Bin,
    size: u32,
    magic: u32,
    capacity: u16,
    span_kib: u16,
}

impl Class {
    /// Spans of `span_len` bytes that hold `capacity` blocks of `size` bytes, a multiple of 16.
    pub const fn new(bin: Bin, size: usize, capacity: usize, span_len: usize) -> Self {
        let magic = ((1 << 32) / size + 1) as u32;
        Self { bin, size: size as u32, magic, capacity: capacity as u16, span_kib: (span_len >> 10) as u16 }
    }

    /// What a program may use of a block, given the distance between blocks. A line beyond a multiple of 4 KiB is only
    /// there to stagger them.
    #[inline(always)]
    pub const fn usable(size: usize) -> usize {
        if size > CACHE_WAY && size % CACHE_WAY == LINE { size - LINE } else { size }
    }

    /// The class in one word, which is not zero.
    pub fn pack(self) -> u64 {
        u64::from(self.magic) << 34
            | u64::from(self.span_kib) << 24
            | u64::from(self.capacity) << 13
            | u64::from(self.size / 16)
    }

    #[inline]
    pub fn unpack(bin: Bin, word: u64) -> Self {
        let (capacity, span_kib) = ((word >> 13) as u16 & 0x7ff, (word >> 24) as u16 & 0x3ff);
        Self { bin, size: (word as u32 & 0x1fff) * 16, magic: (word >> 34) as u32, capacity, span_kib }
    }

    /// Whether the products of blocks all stay below those of other offsets.
    pub const fn is_exact(&self) -> bool {
        (self.capacity as u64 * self.excess() as u64) < self.magic as u64
    }

    #[inline]
    const fn excess(&self) -> u32 {
        self.size.wrapping_mul(self.magic)
    }

    #[inline]
    pub const fn magic(&self) -> u32 {
        self.magic
    }

    /// The product of the block that would follow the last.
    #[inline]
    pub const fn limit(&self) -> u32 {
        self.capacity as u32 * self.excess()
    }

    #[inline]
    pub const fn size(&self) -> usize {
        self.size as usize
    }

    #[inline]
    pub const fn capacity(&self) -> usize {
        self.capacity as usize
    }

    #[inline]
    pub const fn span_len(&self) -> usize {
        (self.span_kib as usize) << 10
    }

    /// Tries every offset of a span: exactly the starts of the blocks must pass.
    #[cfg(test)]
    pub fn assert_finds_only_blocks(&self) {
        assert!(self.is_exact() && self.span_len() - self.capacity() * self.size() < super::PAGE, "{self:?}");
        assert!((1..=self.span_len() / self.size()).contains(&self.capacity()), "{self:?}");
        for offset in 0..self.span_len() {
            let product = offset * self.magic as usize;
            let (index, passes) = (product >> 32, (product as u32) < self.limit());
            let is_block = offset % self.size() == 0 && offset / self.size() < self.capacity();
            assert!(passes == is_block && (!passes || index * self.size() == offset), "{self:?} at {offset}");
        }
    }
}
