//! One thread's registers, in the form that both `ptrace` and core dumps give.

#[cfg(target_arch = "x86_64")]
pub mod cpu {
    pub const NAME: &str = "x86-64";
    pub const MACHINE: u16 = 62;
    pub const GENERAL: usize = 27;
    pub const STACK_POINTER: usize = 19;
    pub const PROGRAM_COUNTER: usize = 16;
    /// The numbers of the registers for the call that the thread is in, and for its result.
    pub const SYSTEM_CALL: Option<[usize; 2]> = Some([15, 10]);
    /// The set that has the thread pointer, and its place there.
    pub const THREAD_POINTER: (u32, usize) = (1, 21);
    /// The other sets that may hold a pointer: `NT_PRFPREG` and `NT_X86_XSTATE`.
    pub const OTHER_SETS: [u32; 2] = [2, 0x202];
    /// What a function may use below the stack pointer.
    pub const RED_ZONE: usize = 128;
    /// The bits of an address. A program may keep a tag in the others.
    pub const ADDRESS_BITS: u32 = 47;
    /// Whether thread-locals lie below the thread pointer, and the C library's record of the thread at it.
    pub const LOCALS_DESCEND: bool = true;
}

#[cfg(target_arch = "aarch64")]
pub mod cpu {
    pub const NAME: &str = "aarch64";
    pub const MACHINE: u16 = 183;
    pub const GENERAL: usize = 34;
    pub const STACK_POINTER: usize = 31;
    pub const PROGRAM_COUNTER: usize = 32;
    pub const SYSTEM_CALL: Option<[usize; 2]> = None;
    pub const THREAD_POINTER: (u32, usize) = (0x401, 0);
    /// `NT_PRFPREG` and `NT_ARM_TLS`.
    pub const OTHER_SETS: [u32; 2] = [2, 0x401];
    pub const RED_ZONE: usize = 0;
    pub const ADDRESS_BITS: u32 = 48;
    pub const LOCALS_DESCEND: bool = false;
}

/// All but its numbers and its name are empty if its registers could not be read.
#[derive(Clone, Default, PartialEq)]
pub struct Thread {
    pub id: u32,
    /// Its number in its own namespace.
    pub own_id: u32,
    pub name: String,
    pub general: Vec<u64>,
    pub vectors: Vec<u64>,
    pub stack_pointer: usize,
    pub program_counter: usize,
    pub thread_pointer: usize,
    pub is_in_system_call: bool,
    /// It is known to use nothing below its stack pointer.
    pub is_at_call: bool,
}

impl Thread {
    /// `NT_PRSTATUS`.
    pub const GENERAL_SET: u32 = 1;

    /// Takes in one set of registers.
    pub fn learn(&mut self, set: u32, words: &[u64]) {
        let word = |index: usize| words.get(index).map_or(0, |&word| word as usize);
        if set == cpu::THREAD_POINTER.0 {
            self.thread_pointer = word(cpu::THREAD_POINTER.1);
        }
        if set == Self::GENERAL_SET {
            self.general = words.into();
            (self.stack_pointer, self.program_counter) =
                (word(cpu::STACK_POINTER), word(cpu::PROGRAM_COUNTER));
            self.is_in_system_call = cpu::SYSTEM_CALL.is_some_and(|[call, _]| word(call) as isize >= 0);
        } else if cpu::OTHER_SETS.contains(&set) {
            self.vectors.extend(words.iter().filter(|&&word| word != 0));
        }
    }

    /// Whether it was stopped between two instructions of this code. In the allocator's, a block may then be live that
    /// nothing points to yet.
    pub fn is_running_in(&self, code: &std::ops::Range<usize>) -> bool {
        !self.is_in_system_call && code.contains(&self.program_counter)
    }
}
