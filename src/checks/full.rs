//! `POLYMALLOC_CHECK=full`: every block is fenced, and once freed it is poisoned and waits in quarantine.
//!
//! The fences are checked when a block is freed or resized, the poison when it leaves the quarantine, and
//! everything at exit.

use super::depot::Depot;
use super::diagnosis::{Diagnosis, History};
use super::family::{Family, Mismatch, Release};
use super::fence::{Fenced, LEAST_OFFSET, State, Trace};
use super::quarantine::{Quarantine, Waiting};
use super::stack::Stack;
use super::tracer::Tracer;
use super::turn::{Held, Later, Turn, patiently};
use crate::arena::Block;
use crate::fault::{self, Call, Fault};
use crate::heap::{ExtentKind, Found, Heap, Local, Request, with_headroom};
use crate::host::unwind::{Frame, Unwinder};
use crate::os::mapped::MappedVec;
use crate::os::{Line, arch, futex, hash, process, thread};
use crate::strategy::MIN_ALIGN;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Duration;

const QUARANTINE_BYTES: usize = 64 << 20;
/// Under a limit, the quarantine has at most this part of it.
const SHARE_OF_LIMIT: usize = 8;
/// A larger block would hold too many addresses, and is freed at once.
const LARGEST_QUARANTINED: usize = 256 << 20;
/// Blocks enter and leave the quarantine in batches, so that threads seldom meet there.
const BATCH: usize = 32;
const BATCH_BYTES: usize = 32 << 10;
const LANES: usize = 64;

/// A call from the program.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub heap: &'a Heap,
    pub local: &'a Local,
    pub call: Call,
    /// The library's outermost frame, or one near it.
    pub frame: Frame,
}

/// What a thread needs to itself for the length of a call. It takes any lane that is free.
struct Lane {
    tracer: Later<Option<Tracer>>,
    /// Freed blocks on their way into the quarantine.
    entering: MappedVec<Waiting>,
    entering_bytes: usize,
}

impl Lane {
    const fn new() -> Self {
        Self { tracer: Later::new(), entering: MappedVec::new(), entering_bytes: 0 }
    }

    #[cold]
    fn start_tracer(&mut self) {
        self.tracer.set(Tracer::new());
    }
}

pub struct Full {
    /// The thread that is checking every block, and needs the others to keep out; or zero.
    inspector: AtomicUsize,
    /// A block may be half made, by a thread that got no lane or that `fork` left behind.
    is_torn: AtomicBool,
    /// A bit for each kind of mismatch that has had its warning.
    warned: AtomicU32,
    depot: Depot,
    quarantine: Turn<Quarantine>,
    lanes: [Turn<Lane>; LANES],
}

/// One call at work.
pub struct Session<'a> {
    full: &'a Full,
    caller: Caller<'a>,
    lane: Option<Held<'a, Lane>>,
}

impl Full {
    #[expect(clippy::new_without_default, reason = "it is made in a static")]
    pub const fn new() -> Self {
        Self {
            inspector: AtomicUsize::new(0),
            is_torn: AtomicBool::new(false),
            warned: AtomicU32::new(0),
            depot: Depot::new(),
            quarantine: Turn::new(Quarantine::new()),
            lanes: [const { Turn::new(Lane::new()) }; LANES],
        }
    }

    #[inline(always)]
    pub fn enter<'a>(&'a self, caller: Caller<'a>) -> Session<'a> {
        let first = hash::mix(thread::id()) >> (usize::BITS - LANES.ilog2());
        caller.local.checks.set(caller.local.checks.get().wrapping_add(1));
        let lane = self.lanes[first].try_take().or_else(|| self.another_lane(first));
        Session { full: self, caller, lane }
    }

    #[cold]
    fn another_lane(&self, first: usize) -> Option<Held<'_, Lane>> {
        while ![0, thread::id()].contains(&self.inspector.load(SeqCst)) && !fault::is_stopping() {
            futex::sleep(Duration::from_millis(1));
        }
        let any = || (0..LANES).find_map(|step| self.lanes[(first + step) % LANES].try_take());
        let lane = if fault::is_stopping() { any() } else { patiently(any) };
        self.is_torn.fetch_or(lane.is_none(), SeqCst);
        lane
    }

    /// Blocks that another thread was moving stay out of use for good.
    ///
    /// # Safety
    /// The caller is the only thread of a new child.
    pub unsafe fn after_fork(&self, local: &Local) {
        self.inspector.store(0, Relaxed);
        // A signal handler has forked, and the thread may yet go back to its lane.
        if local.checks.get() > 0 {
            return self.is_torn.store(true, Relaxed);
        }
        // SAFETY: the caller says so.
        unsafe {
            self.quarantine.inherit(Quarantine::new);
            self.lanes.iter().for_each(|lane| _ = self.is_torn.fetch_or(lane.inherit(Lane::new), Relaxed));
        }
    }
}

impl Drop for Session<'_> {
    #[inline]
    fn drop(&mut self) {
        self.lane = None;
        self.caller.local.checks.set(self.caller.local.checks.get().wrapping_sub(1));
    }
}

impl Session<'_> {
    #[inline(always)]
    fn trace(&mut self) -> Trace {
        let tracer = self.lane.as_mut().and_then(|lane| {
            if lane.tracer.get().is_none() {
                lane.start_tracer();
            }
            lane.tracer.get()?.as_mut()
        });
        let stack = tracer.map_or(0, |tracer| tracer.trace(self.caller.frame, &self.full.depot));
        Trace::new(stack, thread::known_id())
    }

    /// Fences a block from `obtain`, and returns the program's pointer.
    #[inline(always)]
    pub fn allocate(
        &mut self,
        request: Request,
        family: Family,
        obtain: impl Fn(Request) -> Option<Block>,
    ) -> Option<usize> {
        let allocated = self.trace();
        self.fence(request, request.size, family, allocated, &obtain)
    }

    #[inline(always)]
    fn fence(
        &mut self,
        request: Request,
        room: usize,
        family: Family,
        allocated: Trace,
        obtain: &impl Fn(Request) -> Option<Block>,
    ) -> Option<usize> {
        let (Caller { heap, local, .. }, whole) = (self.caller, Fenced::widen(request, room)?);
        let block = obtain(whole).or_else(|| {
            self.drain();
            obtain(whole)
        })?;
        let (found, size) = (heap.starting_at(local, block.address())?, request.size);
        let pointer = block.address() + Fenced::offset_for(request.align);
        // SAFETY: the block is ours.
        unsafe { Fenced { found, pointer, size, family, state: State::Live, allocated }.write(heap) };
        Some(pointer)
    }

    /// Tells `note` of the block, and puts it in quarantine.
    ///
    /// # Safety
    /// Nobody uses the block again.
    #[inline(always)]
    pub unsafe fn free(&mut self, pointer: usize, release: Release, note: impl Fn(&Found)) {
        let (block, freed) = (self.live(pointer), self.trace());
        block.mismatch(release).inspect(|&mismatch| self.warn(&block, mismatch));
        note(&block.found);
        // SAFETY: the caller says so.
        unsafe { self.retire(block, freed) };
    }

    /// # Safety
    /// On success the block is used only through the address returned.
    #[inline(always)]
    pub unsafe fn resize(
        &mut self,
        pointer: usize,
        size: usize,
        family: Family,
        obtain: impl Fn(Request) -> Option<Block>,
        note: impl Fn(&Found),
    ) -> Option<usize> {
        let (old, trace) = (self.live(pointer), self.trace());
        old.mismatch(Release::FREE).inspect(|&mismatch| self.warn(&old, mismatch));
        let (room, request) = (old.room(), Request::plain(size));
        let new = if size <= room && room - size <= room / 2 + 16 {
            None
        } else {
            let mut fence = |room| self.fence(request, room, family, trace, &obtain);
            let roomy = with_headroom(room, size);
            fence(roomy).or_else(|| (roomy > size).then(|| fence(size))?)
        };
        // SAFETY: the block is the caller's, and both blocks hold the bytes that are copied.
        unsafe {
            let Some(new) = new else {
                let stays = Fenced { size, family, allocated: trace, ..old };
                return (size <= room).then(|| stays.write(self.caller.heap)).map(|()| pointer);
            };
            Block::at(new).as_ptr().copy_from_nonoverlapping(Block::at(pointer).as_ptr(), old.size.min(size));
            note(&old.found);
            self.retire(old, trace);
            Some(new)
        }
    }

    /// Exactly what was asked for: the next byte is the fence.
    pub fn usable_size(&self, pointer: usize) -> usize {
        self.live(pointer).size
    }

    /// The live, undamaged block that `pointer` was handed out for. If there is none, stops the program.
    #[inline(always)]
    fn live(&self, pointer: usize) -> Fenced {
        let Caller { heap, local, .. } = self.caller;
        let found = heap
            .starting_at(local, pointer.wrapping_sub(LEAST_OFFSET))
            .or_else(|| heap.around(local, pointer));
        match found.and_then(|found| Fenced::read(heap, found)) {
            Some(block) if block.pointer == pointer && block.state == State::Live => {
                self.expect_whole(&block);
                block
            }
            _ => self.bad_pointer(pointer),
        }
    }

    fn capacity(&self) -> usize {
        let limit = self.caller.heap.policy().limit.get();
        limit.map_or(QUARANTINE_BYTES, |limit| QUARANTINE_BYTES.min(limit / SHARE_OF_LIMIT))
    }

    /// # Safety
    /// Nobody uses the block again.
    #[inline(always)]
    unsafe fn retire(&mut self, mut block: Fenced, freed: Trace) {
        let (Caller { heap, local, .. }, capacity, len) = (self.caller, self.capacity(), block.found.len);
        if fault::is_stopping() {
            return;
        }
        if len > LARGEST_QUARANTINED {
            // SAFETY: the caller says so.
            return unsafe { heap.free(local, block.found) };
        }
        // SAFETY: the caller says so.
        unsafe { block.retire(heap, capacity / 2) };
        // A block that has been emptied holds addresses only, and one that is aligned little else.
        let bytes = if block.state == State::Emptied { capacity / 5 } else { len.min(capacity / 4 * 3) };
        let waiting = Waiting { start: block.found.start(), freed, weight: bytes + size_of::<Waiting>() };
        let Some(lane) = self.lane.as_mut().and_then(|lane| lane.entering.push(waiting).ok().map(|()| lane))
        else {
            return self.discharge(waiting);
        };
        lane.entering_bytes += bytes;
        if lane.entering.len() >= BATCH || lane.entering_bytes >= BATCH_BYTES {
            self.flush(capacity);
        }
    }

    /// Moves our lane's blocks into the quarantine, and frees what is then more than `most` bytes.
    #[inline(never)]
    fn flush(&mut self, most: usize) {
        let mut lane = self.lane.take();
        self.flush_lane(lane.as_deref_mut(), most);
        self.lane = lane;
    }

    fn flush_lane(&self, mut lane: Option<&mut Lane>, most: usize) {
        let mut leaving = [Waiting::default(); 2 * BATCH];
        loop {
            let Some(mut quarantine) = self.full.quarantine.take() else { return };
            let entering = lane.as_ref().map_or(&[][..], |lane| &lane.entering);
            let entered = entering.iter().take_while(|&&block| quarantine.push(block).is_ok()).count();
            let count =
                leaving.iter_mut().map_while(|slot| quarantine.pop_above(most).map(|it| *slot = it)).count();
            // These were last touched a whole quarantine ago, and are the next to leave.
            for next in quarantine.iter().take(count) {
                (0..next.weight.min(256)).step_by(64).for_each(|offset| arch::prefetch(next.start + offset));
            }
            drop(quarantine);
            leaving[..count].iter().chain(&entering[entered..]).for_each(|&block| self.discharge(block));
            if let Some(lane) = lane.take() {
                lane.entering.truncate(0);
                lane.entering_bytes = 0;
            }
            if count < leaving.len() {
                return;
            }
        }
    }

    /// Checks a block that has done its waiting, and gives it to the heap.
    #[inline]
    fn discharge(&self, waiting: Waiting) {
        let Caller { heap, local, .. } = self.caller;
        let found = heap.starting_at(local, waiting.start);
        match found.and_then(|found| Fenced::read(heap, found)) {
            Some(block) if block.state != State::Live => match block.damage() {
                Some(byte) => self.damaged(&block, byte, Some(waiting.freed)),
                // SAFETY: the program has freed the block, and it has left the quarantine.
                None => unsafe { heap.free(local, block.found) },
            },
            None if found.is_some_and(|found| !heap.is_marked(&found)) => {
                self.lost_header(waiting.start, waiting.start + LEAST_OFFSET)
            }
            // Two threads freed it at once.
            _ => self.diagnosis(None, None).stop(Fault::Freed, Call::Free, waiting.start + LEAST_OFFSET),
        }
    }

    /// Empties the quarantine.
    #[cold]
    pub fn drain(&mut self) {
        if !fault::is_stopping() {
            self.flush(0);
            for mut lane in self.full.lanes.iter().filter_map(Turn::try_take) {
                self.flush_lane(Some(&mut lane), 0);
            }
        }
    }

    /// Empties the quarantine, and checks the fences of every live block.
    #[cold]
    pub fn inspect(&mut self, has_unfenced_mappings: bool) {
        let (Caller { heap, local, .. }, full) = (self.caller, self.full);
        // A signal handler may be exiting from inside the heap.
        if local.checks.get() > 1 || local.is_inside() || fault::is_stopping() {
            return;
        }
        self.drain();
        self.lane = None;
        full.inspector.store(thread::id(), SeqCst);
        let mut lanes = [const { None }; LANES];
        if lanes
            .iter_mut()
            .zip(&full.lanes)
            .all(|(held, lane)| lane.take().map(|it| *held = Some(it)).is_some())
        {
            // This also keeps out threads that are ending, and the one that purges.
            heap.before_fork(local, process::is_single_threaded());
            heap.survey(&mut |extent| {
                let (count, step) = match extent.kind {
                    ExtentKind::Span { block_size, capacity, .. } => (capacity, block_size),
                    ExtentKind::Large | ExtentKind::Mapping => (1, 0),
                    ExtentKind::Free { .. } => (0, 0),
                };
                let blocks =
                    (0..count).filter_map(|index| heap.starting_at(local, extent.address + index * step));
                for found in blocks.filter(|found| !heap.is_marked(found) && !full.is_torn.load(SeqCst)) {
                    match Fenced::read(heap, found) {
                        Some(block) => self.expect_whole(&block),
                        None if has_unfenced_mappings && extent.kind == ExtentKind::Mapping => {}
                        None => self.lost_header(found.start(), found.start() + LEAST_OFFSET),
                    }
                }
            });
            heap.after_fork_in_parent(local);
        }
        drop(lanes);
        full.inspector.store(0, SeqCst);
    }

    #[inline(always)]
    fn expect_whole(&self, block: &Fenced) {
        block.damage().inspect(|&byte| self.damaged(block, byte, None));
    }

    #[cold]
    fn damaged(&self, block: &Fenced, byte: usize, freed: Option<Trace>) -> ! {
        let (fault, address) = match block.state {
            State::Live if byte < block.pointer => (Fault::Underflow, block.pointer),
            State::Live => (Fault::Overflow, block.pointer),
            // A neighbour's overflow comes through the header, so this is the block's own user.
            _ => (Fault::WriteAfterFree, byte),
        };
        self.diagnosis(Some(self.history(block, freed)), Some(byte)).stop(fault, self.caller.call, address)
    }

    /// The likeliest cause is a long write past the end of an earlier block.
    #[cold]
    fn lost_header(&self, start: usize, pointer: usize) -> ! {
        let Caller { heap, local, call, .. } = self.caller;
        let earlier = |start: usize| heap.around(local, start - 1).map(|found| found.start());
        let neighbours = std::iter::successors(earlier(start), |&start| earlier(start)).take(1000);
        neighbours
            .filter_map(|start| heap.starting_at(local, start))
            .find_map(|found| Fenced::read(heap, found))
            .inspect(|neighbour| self.expect_whole(neighbour));
        self.diagnosis(None, None).stop(Fault::Underflow, call, pointer)
    }

    #[cold]
    fn bad_pointer(&self, pointer: usize) -> ! {
        let Caller { heap, local, call, .. } = self.caller;
        let found = heap.around(local, pointer);
        let Some(block) = found.and_then(|found| Fenced::read(heap, found)) else {
            match (found, heap.fault_of(local, pointer)) {
                (Some(found), (Fault::Interior, _)) => self.lost_header(found.start(), pointer),
                (_, (fault, size)) => {
                    fault::claim_stderr();
                    fault.announce(call, pointer, size);
                    self.diagnosis(None, None).print();
                    fault::abort()
                }
            }
        };
        let fault = match block.state {
            _ if !pointer.is_multiple_of(MIN_ALIGN) => Fault::Misaligned,
            State::Live => Fault::Interior,
            _ => Fault::Freed,
        };
        let byte = Some(pointer).filter(|&byte| byte != block.pointer);
        self.diagnosis(Some(self.history(&block, None)), byte).stop(fault, call, pointer)
    }

    #[cold]
    fn warn(&self, block: &Fenced, mismatch: Mismatch) {
        let (bit, Fenced { pointer, size, .. }) = (1 << mismatch.kind(), block);
        if self.full.warned.load(Relaxed) & bit == 0 && self.full.warned.fetch_or(bit, Relaxed) & bit == 0 {
            let call = self.caller.call.name();
            Line::print(format_args!("warning: {call}({pointer:#x}): {mismatch} (block of {size} bytes)"));
            process::keeping_errno(|| self.diagnosis(Some(self.history(block, None)), None).print());
        }
    }

    fn diagnosis(&self, block: Option<History>, byte: Option<usize>) -> Diagnosis {
        Diagnosis { block, byte, found: Stack::above(self.caller.frame, Unwinder::new().ok().as_mut()) }
    }

    fn history(&self, block: &Fenced, freed: Option<Trace>) -> History {
        let stack =
            |trace: Trace| Stack { thread: trace.thread(), calls: self.full.depot.calls(trace.stack()) };
        let freed =
            freed.or_else(|| (block.state != State::Live).then(|| self.freeing_of(block.found.start()))?);
        History {
            pointer: block.pointer,
            size: block.size,
            allocated: stack(block.allocated),
            freed: freed.map(stack),
        }
    }

    /// The block may move from a lane to the quarantine meanwhile.
    fn freeing_of(&self, start: usize) -> Option<Trace> {
        let in_lane = |lane: &Lane| lane.entering.iter().find(|block| block.start == start).copied();
        let others = || self.full.lanes.iter().find_map(|lane| in_lane(&*lane.take()?));
        let in_quarantine = || self.full.quarantine.take()?.iter().find(|block| block.start == start);
        let own = self.lane.as_deref().and_then(in_lane);
        let is_inspecting = self.full.inspector.load(Relaxed) == thread::id();
        own.or_else(in_quarantine)
            .or_else(|| (!is_inspecting).then(others)?)
            .or_else(in_quarantine)
            .map(|block| block.freed)
    }
}
