//! The tuned numbers, each with its reason. Amounts are bytes unless their name says otherwise.

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

// ---- Threads ----

/// Each thread has a shard to itself, up to this many, and gets an owner at once. Each costs a few pages a size.
pub const SHARDS: usize = 64;
/// But a shard takes a chunk or two, and an owner a span of every size. So under `ulimit -v` there is one of each for
/// this much, however busy the threads are. The program needs the rest.
pub const ADDRESSES_PER_THREAD: usize = 64 * MIB;
/// Any further thread gets an owner once it has made this many calls within [`QUIET_MS`]. A call that finds the
/// common owner locked counts for more.
pub const BUSY_CALLS: u32 = 512;
pub const CONTENDED_CALL: u32 = 32;
/// A tag has room for twice as many.
pub const MOST_OWNERS: usize = 4096;
/// libc frees a few blocks in a thread that is past its destructors. Those must not earn it a slot.
pub const FREES_BEFORE_SLOT: u8 = 8;
/// How long a thread waits for one that forks or that grows its shard, which may itself be waiting for the first.
pub const PATIENCE_MS: u64 = 20;

// ---- Small blocks ----

/// Above this a page has less than one word of blocks, too few for a cursor.
pub const MOST_BY_CURSOR: usize = 256;
/// From here up, a block costs too much memory to be fetched for a stack before it is wanted.
pub const FETCHED_SINGLY: usize = 2 * KIB;
/// A size that has this much in spans of one owner may get longer ones, which change state less often. One that
/// has less waits longer before it uses a short span again.
pub const HOT_SIZE: usize = 128 * KIB;
/// A stack starts with room for this much, and grows to this many blocks.
pub const FIRST_STACK: usize = 16 * KIB;
pub const STACK_DEPTH: usize = 256;
/// While a burst is freed in no order, it has room for this much.
pub const DRAINING_STACK: usize = 512;
/// All the stacks of one owner have this many entries among them: a quarter of a MiB of addresses.
pub const STACK_ENTRIES: usize = 16 * 1024;
/// What one owner's stacks may hold, and all owners' together, unless that leaves each less than the least.
pub const MOST_CACHED: usize = 8 * MIB;
pub const ALL_CACHED: usize = 32 * MIB;
pub const LEAST_CACHED: usize = 256 * KIB;
/// And no more than this fraction of `POLYMALLOC_LIMIT`.
pub const CACHE_SHARE_OF_LIMIT: usize = 512;
/// Within the same bounds, an owner that frees spans and wants them again keeps this much of them empty.
pub const MOST_EMPTY: usize = 4 * MIB;
/// An owner borrows from one that has this much more in spans with room than it is likely to need.
pub const WORTH_BORROWING: usize = 512 * KIB;
/// It gets a span of its own for every so many spans' worth that it borrows.
pub const BORROWED_SPANS: usize = 16;

// ---- The countdown ----

/// What a call costs beside its bytes, so that the countdown runs out for small blocks too.
pub const CALL_COST: usize = 2 * KIB;
/// The mean countdown of a busy thread: some 500 calls, against a tick's 20 ns.
pub const LONGEST_COUNTDOWN: usize = MIB;
/// But a thread that goes quiet must notice. At a hundred calls a second it does so within three seconds.
pub const LONGEST_WAIT: usize = 300 * CALL_COST;
/// A thread whose ticks are this far apart is quiet, and looks at the clock on nearly every call.
pub const QUIET_MS: u64 = 20;

// ---- Giving memory back ----

/// Memory that stays idle through one whole period goes back.
pub const PERIOD_MS: u64 = 750;
/// Purge an owner or a shard early once it has grown by this fraction, and by the least, without reusing its room.
pub const TURNOVER_SHARE: usize = 16;
pub const LEAST_TURNOVER: usize = 4 * MIB;
/// What may stay idle in any case: in the arena, and between the blocks of one shard.
pub const ARENA_FLOOR: usize = 4 * MIB;
pub const SHARD_FLOOR: usize = 512 * KIB;
/// The most that a program earns, beside what it has in use, by wanting memory again that has just gone back.
pub const MOST_EARNED: usize = 256 * MIB;
/// Of that, what a shard may keep as whole chunks, beside as much as it uses.
/// The rest waits in the arena, for any shard.
pub const MOST_KEPT: usize = 32 * MIB;
/// A shard or an owner that has freed this fraction of what it still uses, and taken next to nothing, is shrinking.
pub const SHRINKING: usize = 4;
/// A shard that has freed this many times what it still uses gives back its holes without waiting.
pub const END_OF_BURST: usize = 8;
/// Holes are worth the loss of a huge page once they are this fraction of it, or of a shard's spans.
pub const WORTH_SPLITTING: usize = 4;
/// A stretch of free addresses is worth one more of the process's limited mappings from here up.
pub const WORTH_UNMAPPING: usize = 16 * MIB;
/// A shard reports its growth in steps of this size, so that the process's one count is seldom written.
pub const QUOTA_STEP: usize = 128 * KIB;

// ---- Addresses ----

/// A loan passes over this many foreign mappings in the window. Then the rest is taken to be reserved.
pub const MOST_OBSTACLES: usize = 16;

// ---- Large blocks ----

/// A shard keeps freed blocks that are barely written, each up to this size and all together up to this much.
pub const LARGEST_RECENT: usize = 4 * MIB;
pub const MOST_RECENT: usize = 32 * MIB;
/// From here up, a block that `realloc` doubles is placed as a large one. It fills seven eighths of a page, and
/// growing in place costs less than copying that.
pub const LEAST_GROWING: usize = 14 * KIB;
/// Above this, the page that staggering takes is at most a sixteenth of a block.
pub const LEAST_DENSE_STAGGERED: usize = 240 * KIB;
/// A larger block gets a mapping of its own: `realloc` moves it without copying, and it leaves no hole.
pub const OWN_MAPPING: usize = 32 * MIB;
/// But a program that frees such blocks and wants more gets them from the arena, up to this size.
pub const LARGEST_REUSED: usize = 512 * MIB;
/// A `malloc` in this range of sizes, with no evidence yet, is guessed to be written, but for its two ends:
/// that is where a buffer or a stack that is barely used is touched. The top bounds the cost of a wrong guess.
pub const GUESSED: std::ops::RangeInclusive<usize> = 8 * MIB..=128 * MIB;
/// Half of `vm.max_map_count`.
pub const MOST_MAPPINGS: usize = 32 * 1024;

// ---- Huge pages ----

/// A shard's dense blocks get huge pages once they have grown by this much, so that small programs pay nothing.
pub const HUGE_AFTER: usize = 4 * MIB;
/// A chunk with less than this fraction free is worth the huge page that it has missed or lost.
pub const FILLED: usize = 16;
/// Each edge between huge and small pages is a mapping to the kernel.
pub const MOST_HUGE_EDGES: isize = 8192;
/// Blocks up to here leave hardly a page of their span unwritten. Larger ones must show that they are written.
pub const ALWAYS_DENSE: usize = 5 * KIB;
/// One block of each size is examined for this much new memory, which bounds the cost of a wrong guess.
pub const EXAMINE_EVERY: usize = 2 * MIB;
/// Reused memory counts for this fraction of that: it costs nothing new.
pub const REUSE_SHARE: usize = 16;
/// Until a size has any record it is examined sooner.
pub const EXAMINE_FIRST: usize = 128 * KIB;
/// From here up, a `calloc` that may be barely written has the kernel zero its pages.
pub const LAZY_ZERO: usize = 128 * KIB;
