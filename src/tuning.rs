//! The tuned numbers, each with its reason. Amounts are bytes unless their name says otherwise.

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

// ---- Threads ----

/// Each thread has a shard to itself, up to this many. One that is in use costs a few pages a size.
pub const SHARDS: usize = 64;
/// But each takes a chunk or two, so under `ulimit -v` there is one shard for this much. The program needs the rest.
pub const ADDRESSES_PER_SHARD: usize = 64 * MIB;
/// Caches of ended threads that keep their blocks for the next new thread, which makes brief threads cheap.
pub const PARKED_CACHES: usize = 8;
/// libc frees a few blocks in a thread that is past its destructors. Those must not earn it a cache.
pub const FREES_BEFORE_CACHE: u8 = 8;
/// How long `fork` and the other threads wait for each other. Either may hold a lock that the other needs.
pub const FORK_PATIENCE_MS: u64 = 20;

// ---- Thread caches ----

/// What one cache may hold, and all together, unless that leaves each less than the least.
pub const MOST_CACHED: usize = 8 * MIB;
pub const ALL_CACHED: usize = 32 * MIB;
pub const LEAST_CACHED: usize = 256 * KIB;
/// One cache holds at most this fraction of `POLYMALLOC_LIMIT`.
pub const CACHE_SHARE_OF_LIMIT: usize = 512;
/// A stack starts this small, so that a thread which allocates little costs little.
pub const FIRST_STACK: usize = 512;
/// A batch is large enough to spread the cost of a lock.
pub const BATCH: usize = 32 * KIB;
pub const BATCH_BLOCKS: usize = 1024;
/// Other shards' blocks are of no use to the thread, so it gathers fewer.
pub const OUTBOUND: usize = 8 * KIB;
/// A size that is freed in bursts and wanted again gets a stack that holds a burst.
pub const CYCLE: usize = 256 * KIB;
pub const CYCLE_BLOCKS: std::ops::RangeInclusive<usize> = 64..=8192;
/// Such a stack is emptied once in this many ticks, some 300,000 calls, to put its blocks in order again.
pub const TICKS_IN_ORDER: u16 = 1024;
/// Blocks further apart than this are in different spans.
pub const FAR: usize = 256 * KIB;
/// A shard that gets this much back in no order, with nothing taken, is at the end of a burst.
pub const DRAINING: usize = 4 * MIB;
/// Each cached block may then keep a span resident, so caches keep one block for this much of the burst.
pub const BURST_PER_BLOCK: usize = MIB;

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
/// A shard that cuts new runs for this fraction of what it has in use, or for the least, has passed its holes
/// over. They age then, without waiting for the period.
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
/// A shard that has freed this fraction of what it still uses, and taken next to nothing, is shrinking.
pub const SHRINKING: usize = 4;
/// A shard that has freed this many times what it still uses gives back its holes without waiting.
pub const END_OF_BURST: usize = 8;
/// Holes are worth the loss of a huge page once they are this fraction of it, or of a shard's spans.
pub const WORTH_SPLITTING: usize = 4;
/// A stretch of free addresses is worth one more of the process's limited mappings from here up.
pub const WORTH_UNMAPPING: usize = 16 * MIB;
/// The free room in one size's spans from which other shards borrow before they grow.
pub const WORTH_BORROWING: usize = 256 * KIB;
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
/// Spans with less than this fraction free are worth the huge pages that they have missed or lost.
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
/// The new blocks that a refill may mark, and so make resident, while few of their size are in use.
pub const FEW_NEW: usize = KIB;
