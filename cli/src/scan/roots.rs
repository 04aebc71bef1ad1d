//! Where pointers into the heap may lie, outside it: in all that the program has written, but for dead stack.

use std::ops::Range;

use polymalloc_layers::os::memory::page_size;

use super::census::Census;
use super::paint::Paint;
use crate::inspect::{HIGHEST, Object, Subject, Thread, cpu};
use crate::symbols::{Maps, Region};

/// The C library's record of a thread is no longer than this.
pub const THREAD_RECORD: usize = 2304;
/// A collector may close its pages for a while. More than this that is closed is taken for a reservation.
const MOST_CLOSED: usize = 1 << 30;
/// `PF_FORKNOEXEC`.
const FORKED: u64 = 0x40;

pub struct Roots {
    pub maps: Maps,
    pub threads: Vec<Thread>,
    /// The part of each thread's stack that is in use, where that can be told.
    pub stacks: Vec<Option<Range<usize>>>,
    /// In order and apart.
    pub ranges: Vec<Range<usize>>,
}

impl Roots {
    pub fn find(
        subject: &dyn Subject,
        maps: Maps,
        objects: &[Object],
        mut threads: Vec<Thread>,
        census: &Census,
    ) -> Self {
        let mut paint = Paint::new();
        maps.0.iter().filter(|it| may_hold_pointers(it)).for_each(|it| paint.set(it.range(), Some(0)));
        census.territory.iter().for_each(|own| paint.set(own.clone(), None));

        // The C library's wrappers are calls, so their callers keep nothing in vector registers or below the stack.
        let is_libc = |it: &&Object| {
            ["libc.so", "libc-2", "libpthread", "ld-musl"].iter().any(|name| it.region.is_called(name))
        };
        let libc: Vec<_> = objects.iter().filter(is_libc).map(Object::code).collect();
        for thread in threads.iter_mut().filter(|thread| thread.is_in_system_call) {
            if libc.iter().any(|code| code.contains(&thread.program_counter)) {
                (thread.is_at_call, thread.vectors) = (true, Vec::new());
            }
        }

        let mut pointers: Vec<_> = threads.iter().map(|thread| thread.stack_pointer).collect();
        pointers.sort_unstable();
        let threads_in = |it: &Region| {
            pointers.partition_point(|&at| at < it.range().end)
                - pointers.partition_point(|&at| at < it.range().start)
        };
        let mut stack_of = |thread: &Thread| {
            let region = maps.at(thread.stack_pointer as u64).filter(|region| threads_in(region) == 1)?;
            let is_threads = is_guarded(&maps, region)
                && (thread.stack_pointer..region.range().end).contains(&thread.thread_pointer);
            (is_threads || region.path == *"[stack]").then_some(())?;
            let floor =
                thread.stack_pointer.saturating_sub(if thread.is_at_call { 0 } else { cpu::RED_ZONE });
            paint.set(region.range().start..floor, None);
            Some(floor..region.range().end)
        };
        let stacks = threads.iter().map(&mut stack_of).collect();

        if let Some(id_offset) = threads.iter().find_map(|thread| id_offset(subject, thread)) {
            for region in maps.0.iter().filter(|region| is_guarded(&maps, region) && threads_in(region) == 0)
            {
                ended_thread(subject, region, id_offset)
                    .into_iter()
                    .flatten()
                    .for_each(|dead| paint.set(dead, None));
            }
        }
        let ranges = paint.within(0..HIGHEST).map(|(range, _)| range).collect();
        Self { maps, threads, stacks, ranges }
    }

    /// The writable memory outside the heap that was not there `before`. This is much quicker than [`Self::find`].
    pub fn fresh(maps: &Maps, before: &Maps, census: &Census) -> Vec<Range<usize>> {
        let mut paint = Paint::new();
        let is_known = |it: &Region| before.at(it.addresses.start) == Some(it);
        for region in maps.0.iter().filter(|it| it.writable && !is_known(it) && may_hold_pointers(it)) {
            paint.set(region.range(), Some(0));
            before.within(region.range()).filter(|it| it.writable).for_each(|it| paint.set(it.range(), None));
        }
        census.territory.iter().for_each(|own| paint.set(own.clone(), None));
        paint.within(0..HIGHEST).map(|(range, _)| range).collect()
    }
}

fn may_hold_pointers(region: &Region) -> bool {
    let path = region.path.to_string_lossy();
    let is_memory = ["/dev/shm/", "/dev/zero", "/dev/hugepages"].iter().any(|it| path.starts_with(it));
    let is_device = path.starts_with("/dev/") && !is_memory;
    let is_constant =
        region.is_file() && !region.writable && (region.executable || region.shared || !region.readable);
    let is_reserved = !region.readable && region.range().len() > MOST_CLOSED;
    !(is_device || is_constant || is_reserved || path.starts_with("[v") || path.starts_with("anon_inode:"))
}

/// Whether it is laid out as the C library lays out a thread's stack: anonymous, and just above a guard.
fn is_guarded(maps: &Maps, region: &Region) -> bool {
    let below = maps.at(region.addresses.start.wrapping_sub(1));
    region.writable && !region.is_file() && below.is_some_and(|below| !below.writable && !below.is_file())
}

/// Where in glibc's record of a thread its id lies. A living thread shows that.
fn id_offset(subject: &dyn Subject, thread: &Thread) -> Option<usize> {
    let record = subject
        .heap()
        .remote
        .bytes(thread.thread_pointer as u64, THREAD_RECORD)
        .filter(|_| cpu::LOCALS_DESCEND)?;
    let offset =
        8 * record.as_chunks::<8>().0.iter().position(|word| word[..4] == thread.own_id.to_ne_bytes())?;
    Some(offset)
}

/// glibc keeps the stack of a thread that has ended, with its record at the top. Returns the parts that are dead. Until
/// the thread is joined its record holds its result, and afterwards only the table of its thread-locals.
fn ended_thread(subject: &dyn Subject, region: &Region, id_offset: usize) -> Option<[Range<usize>; 2]> {
    const JOINED: i32 = -1;
    let (Range { start, end }, mut words) = (region.range(), vec![0; page_size() / 8]);
    let top = end.checked_sub(page_size())?;
    (!subject.written(region, top..end).is_empty()).then(|| subject.heap().remote.words(top, &mut words))?;
    // The record's first and third words point to itself, and the second to that table.
    let index = (0..words.len() - 2).find(|&at| [words[at], words[at + 2]] == [(top + 8 * at) as u64; 2])?;
    let record = top + 8 * index;
    match *words.get(index + id_offset / 8)? as i32 {
        // `fork` clears the ids of the threads that it leaves behind, and their blocks are no fault of the child.
        0 if subject.flags() & FORKED == 0 => Some([start..record, 0..0]),
        JOINED => Some([start..record, record + 16..end]),
        _ => None,
    }
}
