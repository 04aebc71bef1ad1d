//! A shadow model of the process heap, for `tests/heap.rs` and the fuzzer. Any bytes are a valid program.

use polymalloc::config;
use polymalloc::heap::ExtentKind;
use polymalloc::process;
use std::ops::Range;

/// What to do; two bytes that choose a block or an alignment; a scale and two more bytes for the size.
pub type Operation = [u8; 6];

/// Past this many live bytes or blocks a model only frees.
const MOST_BYTES: usize = 96 << 20;
const MOST_BLOCKS: usize = 20_000;
const LONGEST_BURST: usize = 600;
/// A block is stamped in full up to here, and beyond that in patches.
const STAMPED: usize = 4096;

/// Bytes that are never zero, and that do not repeat within 251.
static PATTERN: [u8; STAMPED + 251] = {
    let (mut bytes, mut index) = ([0; _], 0);
    while index < bytes.len() {
        bytes[index] = (index % 251) as u8 + 1;
        index += 1;
    }
    bytes
};

#[derive(Clone, Copy, Debug)]
pub struct Block {
    start: usize,
    /// All that `usable_size` allows.
    len: usize,
    tag: usize,
}

impl Block {
    fn patches(self) -> impl Iterator<Item = Range<usize>> {
        let middle = (STAMPED..self.len).step_by(STAMPED.max(self.len / 16)).map(|at| at..at + 32);
        let ends = [0..STAMPED, self.len.saturating_sub(64)..self.len];
        middle.chain(ends).map(move |patch| patch.start..patch.end.min(self.len))
    }

    fn pattern(self, patch: &Range<usize>) -> &'static [u8] {
        &PATTERN[(self.tag + patch.start) % 251..][..patch.len()]
    }

    fn bytes(&self, offsets: &Range<usize>) -> &[u8] {
        // SAFETY: the block is live, and callers stay within it.
        unsafe { std::slice::from_raw_parts((self.start + offsets.start) as *const u8, offsets.len()) }
    }

    fn stamp(self) {
        for patch in self.patches() {
            let to = (self.start + patch.start) as *mut u8;
            // SAFETY: the block is live, and the patch lies in it.
            unsafe { to.copy_from_nonoverlapping(self.pattern(&patch).as_ptr(), patch.len()) };
        }
    }

    fn expect_stamp(self, first_bytes: usize) {
        for patch in self.patches().filter(|patch| patch.start < first_bytes) {
            let patch = patch.start..patch.end.min(first_bytes);
            assert!(self.bytes(&patch) == self.pattern(&patch), "{self:x?} changed in {patch:x?}");
        }
    }

    fn expect_zeros(self, size: usize) {
        static ZEROS: [u8; STAMPED] = [0; _];
        // Reading all of a very large block would take most of the time.
        for at in (0..size).step_by(if size > 4 << 20 { size / 16 } else { STAMPED }) {
            let offsets = at..size.min(at + STAMPED);
            assert!(self.bytes(&offsets) == &ZEROS[..offsets.len()], "{self:x?} is not zero in {offsets:x?}");
        }
    }
}

/// Mostly small, seldom up to 64 MiB, and often within a byte of a round number.
fn size_from(scale: u8, fraction: u16) -> usize {
    let bits = match usize::from(scale) {
        scale @ 0..208 => 1 + scale % 13,
        scale @ 208..252 => 14 + scale % 6,
        scale => 20 + scale % 4 * 2,
    };
    match fraction % 4 {
        0 => ((usize::from(fraction >> 13) + 1) << bits >> 3) + usize::from(fraction >> 2) % 2,
        _ => usize::from(fraction) << bits >> 16,
    }
}

fn expect_no_memory(pointer: *mut u8) {
    assert_eq!((pointer as usize, std::io::Error::last_os_error().raw_os_error()), (0, Some(libc::ENOMEM)));
}

/// Whether a request of a modest size failed, as it may only under a limit.
fn hit_the_limit(pointer: *mut u8) -> bool {
    if pointer.is_null() {
        expect_no_memory(pointer);
        assert!(config::get().limit.is_some(), "a request failed with no limit set");
    }
    pointer.is_null()
}

/// Some live blocks. Dropping it checks and frees them.
pub struct Shadow {
    live: Vec<Block>,
    bytes: usize,
}

impl Default for Shadow {
    /// The list may come from the heap under test, so it must never have to grow at the limit.
    fn default() -> Self {
        Self { live: Vec::with_capacity(MOST_BLOCKS + LONGEST_BURST), bytes: 0 }
    }
}

impl Shadow {
    pub fn apply(&mut self, [what, low, high, scale, fraction @ ..]: Operation) {
        let (choice, fraction) = (usize::from(u16::from_le_bytes([low, high])), u16::from_le_bytes(fraction));
        let size = size_from(scale, fraction);
        // Up to a page half of the time, and otherwise mostly up to 512 KiB.
        let align = 1 << (choice % if high < 128 { 13 } else { 20 } + if high == 255 { 7 } else { 0 });
        let is_full = self.bytes > MOST_BYTES || self.live.len() > MOST_BLOCKS;
        match what {
            _ if is_full => (0..self.live.len().div_ceil(2)).for_each(|_| self.free(choice)),
            0..56 => self.add(process::allocate(size), size, 1, false),
            56..80 => self.add(process::allocate_zeroed(size), size, 1, true),
            80..96 => self.add(process::allocate_aligned(size, align), size, align, false),
            96..108 => self.add(process::allocate_aligned_zeroed(size, align), size, align, true),
            108..112 => {
                let count = (choice % LONGEST_BURST).min((1 << 20) / (size + 1));
                (0..count).for_each(|_| self.add(process::allocate(size), size, 1, false));
            }
            112..116 => {
                (0..usize::from(fraction) % LONGEST_BURST).for_each(|index| self.free(choice * index))
            }
            116..144 => self.resize(choice, |_| size),
            144..176 => {
                self.resize(choice, |len| len * (usize::from(scale) + 64) / 160 + usize::from(low % 2))
            }
            176..254 => self.free(choice),
            254 => _ = process::trim(),
            255 => self.ask_too_much(choice, (usize::MAX >> (scale % 16)) - usize::from(fraction), align),
        }
    }

    fn add(&mut self, pointer: *mut u8, size: usize, align: usize, zeroed: bool) {
        if hit_the_limit(pointer) {
            return;
        }
        // SAFETY: the block is ours.
        let len = unsafe { process::usable_size(pointer) };
        let block = Block { start: pointer as usize, len, tag: self.live.len() };
        assert!(
            block.len >= size && block.start.is_multiple_of(align.max(16)),
            "{block:x?}: {size} at {align}"
        );
        if zeroed {
            block.expect_zeros(size);
        }
        block.stamp();
        self.keep(block);
    }

    fn keep(&mut self, block: Block) {
        self.bytes += block.len;
        self.live.push(block);
    }

    fn take(&mut self, choice: usize) -> Option<Block> {
        let block = self.live.swap_remove(choice.checked_rem(self.live.len())?);
        self.bytes -= block.len;
        block.expect_stamp(block.len);
        Some(block)
    }

    fn free(&mut self, choice: usize) {
        // SAFETY: the block has left the model. Null is ignored.
        unsafe { process::free(self.take(choice).map_or(0, |block| block.start) as *mut u8) };
    }

    fn resize(&mut self, choice: usize, new_size: impl FnOnce(usize) -> usize) {
        let Some(old) = self.take(choice) else { return };
        let size = new_size(old.len).max(1);
        // SAFETY: the block has left the model, and comes back only if this fails.
        let pointer = unsafe { process::resize(old.start as *mut u8, size) };
        if hit_the_limit(pointer) {
            return self.keep(old);
        }
        Block { start: pointer as usize, ..old }.expect_stamp(size);
        self.add(pointer, size, 1, false);
    }

    /// `size` is beyond the address space.
    fn ask_too_much(&mut self, choice: usize, size: usize, align: usize) {
        expect_no_memory(process::allocate_aligned(size, align));
        expect_no_memory(process::allocate_aligned_zeroed(size, align));
        if let Some(block) = self.take(choice) {
            // SAFETY: the block is ours, and stays so.
            expect_no_memory(unsafe { process::resize(block.start as *mut u8, size) });
            self.keep(block);
        }
    }
}

impl Drop for Shadow {
    fn drop(&mut self) {
        while !self.live.is_empty() && !std::thread::panicking() {
            self.free(0);
        }
    }
}

/// Checks the heap's invariants, and that the models' blocks are whole, apart, and in memory that the
/// heap counts as in use. No other thread may allocate meanwhile.
pub fn audit(models: &[Shadow]) {
    assert_eq!(process::heap().verify(), Ok(()));
    let mut blocks: Vec<Block> = models.iter().flat_map(|model| model.live.iter().copied()).collect();
    blocks.sort_by_key(|block| block.start);
    blocks.iter().for_each(|block| block.expect_stamp(block.len));
    for pair in blocks.windows(2) {
        assert!(pair[0].start + pair[0].len.max(1) <= pair[1].start, "{pair:x?} overlap");
    }
    // A guarded block has pages of its own, outside the heap.
    blocks.retain(|block| !process::is_guarded(block.start));
    let mut covered = 0;
    process::heap().survey(&mut |extent| {
        if !matches!(extent.kind, ExtentKind::Free { .. }) {
            let from = &blocks[blocks.partition_point(|block| block.start < extent.address)..];
            covered +=
                from.partition_point(|block| block.start + block.len.max(1) <= extent.address + extent.len);
        }
    });
    assert_eq!(covered, blocks.len(), "a live block lies in free memory");
}

/// How many blocks of the arena the whole process has live.
pub fn live_in_arena() -> usize {
    // A block in quarantine is live, as far as the heap knows.
    if polymalloc::config::get().check == polymalloc::config::Check::Full {
        process::trim();
    }
    let mut live_in_all = 0;
    process::heap().survey(&mut |extent| match extent.kind {
        ExtentKind::Span { live, .. } => live_in_all += live,
        ExtentKind::Large { .. } => live_in_all += 1,
        _ => {}
    });
    live_in_all
}
