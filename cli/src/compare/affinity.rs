//! Pins a program to one core.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{io, mem};

use anyhow::{Context, Result};

/// An affinity mask that holds exactly one core.
#[derive(Clone, Copy)]
pub struct Core(libc::cpu_set_t);

impl Core {
    /// The last core that this process may use. The first tends to take more interrupts.
    pub fn last_allowed() -> Result<Self> {
        // SAFETY: a `cpu_set_t` is plain integers, and all zero is the empty set.
        let [mut allowed, mut one]: [libc::cpu_set_t; 2] = unsafe { mem::zeroed() };
        // SAFETY: the size is that of the set.
        if unsafe { libc::sched_getaffinity(0, size_of_val(&allowed), &mut allowed) } != 0 {
            return Err(io::Error::last_os_error()).context("cannot read the CPU affinity");
        }
        // SAFETY: every index is below the number of bits in the set.
        let last = (0..8 * size_of_val(&allowed)).rfind(|&index| unsafe { libc::CPU_ISSET(index, &allowed) });
        let last = last.context("the CPU affinity is empty")?;
        // SAFETY: the index was found in a set of the same size.
        unsafe { libc::CPU_SET(last, &mut one) };
        Ok(Self(one))
    }

    /// The command's threads and descendants inherit the mask.
    pub fn pin(self, command: &mut Command) {
        // SAFETY: the closure makes one system call, with a set and its size.
        unsafe {
            command.pre_exec(move || match libc::sched_setaffinity(0, size_of_val(&self.0), &self.0) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            })
        };
    }
}
