//! The sampled heap profile. The heap picks the blocks; this remembers who allocated them.

mod samples;
mod table;

use std::ops::Range;

use crate::host::file;
use crate::host::unwind::Unwinder;
use crate::os::mapped::{Bytes, MappedVec};
use crate::os::syscall::Errno;
use samples::Samples;

/// A deeper stack loses its outermost calls.
const DEEPEST: usize = 128;

pub struct Profile {
    unwinder: Unwinder,
    /// Not on the stack, of which the program may have little left.
    callers: MappedVec<usize>,
    /// The shared library's addresses, whose frames say nothing about the program.
    library: Range<usize>,
    samples: Samples,
}

impl Profile {
    pub fn new() -> Result<Self, Errno> {
        let unwinder = Unwinder::new()?;
        // Without the C symbols, this code is part of someone else's library.
        let library = unwinder.own_library().filter(|_| cfg!(feature = "c-abi")).unwrap_or(0..0);
        Ok(Self { unwinder, callers: MappedVec::filled(DEEPEST, 0)?, library, samples: Samples::new() })
    }

    /// Records a block that stands for `weight` bytes. Frames below the address `floor` are the heap's.
    pub fn allocated(&mut self, address: usize, size: usize, weight: usize, floor: usize) {
        let depth = self.unwinder.walk(floor, &mut self.callers);
        let own = self.callers[..depth].iter().take_while(|pc| self.library.contains(pc)).count();
        // Without memory for the tables the sample is lost, which is better than failing the allocation.
        let _ = self.samples.allocated(address, size, weight, &self.callers[own..depth]);
    }

    pub fn freed(&mut self, address: usize) {
        self.samples.freed(address);
    }

    pub fn write(&self, text: &mut Bytes) -> Result<(), Errno> {
        self.samples.write(text)?;
        text.extend(b"\nMAPPED_LIBRARIES:\n")?;
        match file::read(b"/proc/self/maps", text) {
            // Without `/proc` the amounts and bare addresses are still worth having.
            Err(Errno(libc::ENOENT | libc::EACCES)) => Ok(()),
            outcome => outcome,
        }
    }
}
