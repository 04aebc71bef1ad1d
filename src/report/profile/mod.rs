//! The sampled heap profile. The heap picks the blocks; this remembers who allocated them.

mod mailbox;
pub mod pace;
mod samples;
mod sites;
mod table;

use std::ops::Range;

use crate::host::unwind::Unwinder;
use crate::os::mapped::MappedVec;
use crate::os::syscall::Errno;
pub use mailbox::{LEASE_MS, Mailbox};
use samples::Samples;
use sites::DEEPEST;
pub use sites::{Site, Sites};

pub struct Profile {
    unwinder: Unwinder,
    /// Not on the stack, of which the program may have little left.
    callers: MappedVec<usize>,
    /// The shared library's addresses, whose frames say nothing about the program.
    library: Range<usize>,
    samples: Samples,
}

impl Profile {
    /// With `keeps_totals`, a stack is remembered after its last block has been freed.
    pub fn new(keeps_totals: bool) -> Result<Self, Errno> {
        let unwinder = Unwinder::new()?;
        // Without the C symbols, this code is part of someone else's library.
        let library = unwinder.own_library().filter(|_| cfg!(feature = "c-abi")).unwrap_or(0..0);
        Ok(Self {
            unwinder,
            callers: MappedVec::filled(DEEPEST, 0)?,
            library,
            samples: Samples::new(keeps_totals),
        })
    }

    /// Records a block that stands for `weight` bytes. Frames below the address `floor` are the heap's.
    pub fn allocated(
        &mut self,
        address: usize,
        size: usize,
        weight: usize,
        floor: usize,
        round: u64,
    ) -> Result<(), Errno> {
        let depth = self.unwinder.walk(floor, &mut self.callers);
        let own = self.callers[..depth].iter().take_while(|pc| self.library.contains(pc)).count();
        self.samples.allocated(address, size, weight, &self.callers[own..depth], round)
    }

    /// Returns whether the block was sampled.
    pub fn freed(&mut self, address: usize) -> bool {
        self.samples.freed(address)
    }

    pub fn live(&self) -> usize {
        self.samples.live()
    }

    pub fn sites(&self) -> &Sites {
        &self.samples.sites
    }

    pub fn publish(&self, mailbox: &Mailbox) {
        mailbox.publish(&self.samples);
    }
}
