//! Buffer pools that are created as sizes are asked for (Xinu).

use std::fmt;

use super::BadFree;
use crate::os::Mapping;
use crate::structures::pool::{Buffers, Choice, Offer, Rules};

/// The most pools.
pub const NBPOOLS: usize = 20;
/// The smallest buffer.
pub const BP_MINB: usize = 8;
/// The largest buffer.
pub const BP_MAXB: usize = 8192;
/// The buffers in a pool.
pub const BP_MAXN: usize = 2048;

const RULES: Rules = Rules { max_pools: NBPOOLS, max_buffer: BP_MAXB, doubling: true };
const ALIGNMENT: usize = 16;

struct Pool {
    memory: Mapping,
    buffer_size: usize,
    buffers: Buffers,
    links: Vec<u16>,
    /// The size that each buffer was asked for with, or 0 if it is free.
    asked: Vec<u16>,
    allocated_bytes: usize,
}

impl Pool {
    fn new(buffer_size: usize) -> Option<Self> {
        Some(Self {
            memory: Mapping::new(BP_MAXN * buffer_size.next_multiple_of(ALIGNMENT))?,
            buffer_size,
            buffers: Buffers::new(BP_MAXN as u16),
            links: vec![0; BP_MAXN],
            asked: vec![0; BP_MAXN],
            allocated_bytes: 0,
        })
    }

    fn stride(&self) -> usize {
        self.buffer_size.next_multiple_of(ALIGNMENT)
    }

    fn allocate(&mut self, size: usize) -> Option<*mut u8> {
        let buffer = usize::from(self.buffers.take(&self.links[..])?);
        self.asked[buffer] = size as u16;
        self.allocated_bytes += size;
        Some(self.memory.start().wrapping_add(buffer * self.stride()))
    }

    fn free(&mut self, offset: usize) -> Result<(), BadFree> {
        let buffer = offset / self.stride();
        if !offset.is_multiple_of(self.stride()) || buffer >= self.buffers.touched() {
            return Err(BadFree::NotAllocated);
        }
        if self.asked[buffer] == 0 {
            return Err(BadFree::AlreadyFree);
        }
        self.allocated_bytes -= usize::from(std::mem::take(&mut self.asked[buffer]));
        self.buffers.put(buffer as u16, &mut self.links[..]);
        Ok(())
    }
}

/// Its `Display` is the course's snapshot.
#[derive(Default)]
pub struct Pools(Vec<Pool>);

impl Pools {
    pub fn allocate(&mut self, size: usize) -> Option<*mut u8> {
        if !(1..=BP_MAXB).contains(&size) {
            return None;
        }
        let need = size.next_multiple_of(4).max(BP_MINB);
        let offers = self
            .0
            .iter()
            .map(|pool| Offer { buffer_size: pool.buffer_size, available: !pool.buffers.is_full() });
        match RULES.choose(size, need, offers) {
            Choice::Use(id) => self.0[id].allocate(size),
            Choice::Create(buffer_size) => {
                self.0.push(Pool::new(buffer_size)?);
                self.0.last_mut()?.allocate(size)
            }
            Choice::Refuse => None,
        }
    }

    pub fn free(&mut self, pointer: *mut u8) -> Result<(), BadFree> {
        let owner = self.0.iter_mut().find_map(|pool| Some((pool.memory.offset_of(pointer)?, pool)));
        let (offset, pool) = owner.ok_or(BadFree::Foreign)?;
        pool.free(offset)
    }
}

impl fmt::Display for Pools {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (id, pool) in self.0.iter().enumerate() {
            let (size, bytes, buffers) = (pool.buffer_size, pool.allocated_bytes, pool.buffers.in_use());
            writeln!(
                out,
                "pool_id={id}, buffer_size={size}, total_buffers={BP_MAXN}, allocated_bytes={bytes}, \
                 allocated_buffers={buffers}, fragmented_bytes={}",
                buffers * size - bytes
            )?;
        }
        Ok(())
    }
}
