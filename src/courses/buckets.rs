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

use std::borrow::Borrow;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::mem::ManuallyDrop;

use super::BadFree;
use crate::os::Mapping;
use crate::os::memory;
use crate::structures::slab::Slab;

/// The course's page. Where the kernel's is larger, each of these has one of the kernel's to itself.
const PAGE: usize = 4096;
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

/// A page of bucket 2048 or 4080, which holds one object and is known by that object's address.
///
/// Most pages are these, so the record is one word: a larger one would show in the course's RSS.
#[derive(PartialEq, Eq, Hash)]
struct SolePage(usize);

impl Borrow<usize> for SolePage {
    fn borrow(&self) -> &usize {
        &self.0
    }
}

impl Drop for SolePage {
    fn drop(&mut self) {
        // SAFETY: the page is ours, and its only object has gone.
        unsafe { memory::unmap(self.0 & !(PAGE - 1), PAGE) };
    }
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

type Hasher = BuildHasherDefault<DefaultHasher>;

/// Every page in use. A pointer is looked up here before its page is touched, since that may be unmapped.
#[derive(Default)]
pub struct Buckets {
    sole: HashSet<SolePage, Hasher>,
    large: HashMap<usize, Mapping, Hasher>,
    shared: HashMap<usize, SharedPage, Hasher>,
    /// For each bucket, the pages with room. Capacity is kept for all of them, so freeing never allocates.
    open: [Vec<usize>; SHARED_BUCKETS],
}

impl Buckets {
    pub fn allocate(&mut self, size: usize) -> Option<*mut u8> {
        match size {
            0 => None,
            1..=1024 => self.allocate_shared(size.next_power_of_two().max(SMALLEST)),
            1025..=2048 => self.allocate_sole(2048),
            2049..=4080 => self.allocate_sole(4080),
            _ => self.allocate_large(size.checked_add(METADATA)?.checked_next_multiple_of(PAGE)?),
        }
    }

    fn allocate_sole(&mut self, bucket_size: usize) -> Option<*mut u8> {
        self.sole.try_reserve(1).ok()?;
        let page = ManuallyDrop::new(Mapping::new(PAGE)?);
        write_metadata(&page, bucket_size, 0);
        let object = page.start().wrapping_add(PAGE - bucket_size);
        self.sole.insert(SolePage(object.addr()));
        Some(object)
    }

    fn allocate_large(&mut self, length: usize) -> Option<*mut u8> {
        self.large.try_reserve(1).ok()?;
        let pages = Mapping::new(length)?;
        let start = pages.start();
        write_metadata(&pages, length - METADATA, 0);
        self.large.insert(start.addr(), pages);
        Some(start.wrapping_add(METADATA))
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
        if self.sole.remove(&pointer.addr()) || offset == METADATA && self.large.remove(&start).is_some() {
            return Ok(());
        }
        let is_sole = |object_at| self.sole.contains(&(start + object_at));
        if is_sole(METADATA) || is_sole(2048) || self.large.contains_key(&start) {
            return Err(BadFree::NotAllocated);
        }
        self.free_shared(start, offset)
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
