//! Pages of one bucket size each, mapped on demand and unmapped as soon as they are empty (IIIT-Delhi).
//!
//! ```text
//! bucket 1024   [ metadata ...... ][ 1024 ][ 1024 ][ 1024 ]
//! bucket 4080   [ metadata ][ 4080 ....................... ]
//! larger        [ metadata ][ as many pages as it takes ... ][ ... ]
//! ```
//!
//! Three objects in four of the course's test have a page to themselves, and so cost an `mmap`, a fault
//! and a `munmap`. That is what the `bucket` strategy improves on.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, DefaultHasher};

use super::BadFree;
use crate::os::Mapping;
use crate::os::memory::PAGE;
use crate::structures::slab::Slab;

const METADATA: usize = size_of::<Metadata>();
const SMALLEST: usize = 16;
/// Buckets whose pages hold several objects: 16 to 1024.
const SHARED_BUCKETS: usize = 7;

/// The start of a page, for the program to read.
#[repr(C)]
struct Metadata {
    bucket_size: usize,
    free_bytes: usize,
}

fn write_metadata(page: &Mapping, bucket_size: usize, free_bytes: usize) {
    // SAFETY: the mapping is page-aligned, and no object lies in its first 16 bytes.
    unsafe { page.start().cast::<Metadata>().write(Metadata { bucket_size, free_bytes }) };
}

/// A page with one object: bucket 2048, bucket 4080, or the start of something larger.
struct SolePage {
    memory: Mapping,
    object_at: usize,
}

struct SharedPage {
    memory: Mapping,
    bucket_size: usize,
    /// Object `i` lies at `(i + 1) * bucket_size`.
    objects: Slab<{ PAGE / SMALLEST / 64 }>,
    /// Its index in `Buckets::open`, while it has room.
    place: usize,
}

fn capacity(bucket_size: usize) -> usize {
    PAGE / bucket_size - 1
}

fn bucket_of(bucket_size: usize) -> usize {
    (bucket_size / SMALLEST).ilog2() as usize
}

/// Pages by their address. A pointer is looked up before its page is read, since that may be unmapped.
type Pages<T> = HashMap<usize, T, BuildHasherDefault<DefaultHasher>>;

#[derive(Default)]
pub struct Buckets {
    sole: Pages<SolePage>,
    shared: Pages<SharedPage>,
    /// For each bucket, the pages with room. Capacity is kept for all of them, so freeing never allocates.
    open: [Vec<usize>; SHARED_BUCKETS],
}

impl Buckets {
    pub fn allocate(&mut self, size: usize) -> Option<*mut u8> {
        match size {
            0 => None,
            1..=1024 => self.allocate_shared(size.next_power_of_two().max(SMALLEST)),
            1025..=2048 => self.allocate_sole(PAGE, 2048),
            _ => self.allocate_sole(size.checked_add(METADATA)?.checked_next_multiple_of(PAGE)?, METADATA),
        }
    }

    fn allocate_sole(&mut self, length: usize, object_at: usize) -> Option<*mut u8> {
        self.sole.try_reserve(1).ok()?;
        let memory = Mapping::new(length)?;
        let start = memory.start();
        write_metadata(&memory, length - object_at, 0);
        self.sole.insert(start.addr(), SolePage { memory, object_at });
        Some(start.wrapping_add(object_at))
    }

    fn allocate_shared(&mut self, bucket_size: usize) -> Option<*mut u8> {
        let open = &mut self.open[bucket_of(bucket_size)];
        if open.is_empty() {
            self.shared.try_reserve(1).ok()?;
            open.try_reserve(self.shared.len() + 1).ok()?;
            let (memory, objects) = (Mapping::new(PAGE)?, Slab::new(capacity(bucket_size)));
            open.push(memory.start().addr());
            self.shared.insert(open[0], SharedPage { memory, bucket_size, objects, place: 0 });
        }
        let page = self.shared.get_mut(open.last()?)?;
        let object = page.objects.take()?;
        if page.objects.is_full() {
            open.pop();
        }
        write_metadata(&page.memory, bucket_size, page.objects.free_count() * bucket_size);
        Some(page.memory.start().wrapping_add((object + 1) * bucket_size))
    }

    pub fn free(&mut self, pointer: *mut u8) -> Result<(), BadFree> {
        let (start, offset) = (pointer.addr() & !(PAGE - 1), pointer.addr() % PAGE);
        match self.sole.get(&start) {
            Some(page) if page.memory.start().wrapping_add(page.object_at) != pointer => {
                return Err(BadFree::NotAllocated);
            }
            Some(_) => drop(self.sole.remove(&start)),
            None => self.free_shared(start, offset)?,
        }
        Ok(())
    }

    fn free_shared(&mut self, start: usize, offset: usize) -> Result<(), BadFree> {
        let page = self.shared.get_mut(&start).ok_or(BadFree::Unmapped)?;
        let bucket_size = page.bucket_size;
        if offset == 0 || !offset.is_multiple_of(bucket_size) {
            return Err(BadFree::NotAllocated);
        }
        if !page.objects.put(offset / bucket_size - 1) {
            return Err(BadFree::AlreadyFree);
        }
        let (free_count, open) = (page.objects.free_count(), &mut self.open[bucket_of(bucket_size)]);
        write_metadata(&page.memory, bucket_size, free_count * bucket_size);
        if free_count == 1 {
            page.place = open.len();
            open.push(start);
        } else if free_count == capacity(bucket_size) {
            let place = page.place;
            self.shared.remove(&start);
            open.swap_remove(place);
            if let Some(moved) = open.get(place).and_then(|moved| self.shared.get_mut(moved)) {
                moved.place = place;
            }
        }
        Ok(())
    }
}
