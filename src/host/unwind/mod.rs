//! Walks the calling thread's stack from inside `malloc`.
//!
//! libgcc's unwinder and `backtrace` take locks that the caller may already hold, allocate, and decode
//! DWARF anew for every frame. This one reads the same tables, so it needs no frame pointers, but it
//! takes no lock, allocates nothing, and remembers what it decoded.

mod object;
mod rule;

use std::arch::asm;
use std::ops::Range;

use crate::os::mapped::MappedVec;
use crate::os::memory::PAGE;
use crate::os::syscall::{Errno, syscall};
use object::{Finder, Object};
use rule::{Rule, SavedRbp, Top};

const CACHE_BITS: u32 = 12;

pub struct Unwinder {
    finder: Finder,
    /// Direct-mapped by `pc`.
    cache: MappedVec<Cached>,
}

#[derive(Clone, Copy)]
struct Cached {
    pc: usize,
    /// Tells the object from another that was loaded at its address before.
    index: usize,
    rule: Rule,
}

/// The registers that a walk needs, as they were in one frame.
#[derive(Clone, Copy)]
struct Frame {
    pc: usize,
    rsp: usize,
    rbp: usize,
}

impl Unwinder {
    /// Fails with `ENOSYS` before glibc 2.35, and with `ENOEXEC` if the linker left out the index of the
    /// unwind records, as `gcc -static` has it do.
    pub fn new() -> Result<Self, Errno> {
        let finder = Finder::new().ok_or(Errno(libc::ENOSYS))?;
        finder.own_object().filter(|object| object.index != 0).ok_or(Errno(libc::ENOEXEC))?;
        let cache = MappedVec::filled(1 << CACHE_BITS, Cached { pc: 0, index: 0, rule: Rule::LAST })?;
        Ok(Self { finder, cache })
    }

    /// The addresses of the shared library that this code is in, or `None` if it is in the program.
    pub fn own_library(&self) -> Option<Range<usize>> {
        let addresses = self.finder.own_object()?.addresses;
        // SAFETY: this only reads the auxiliary vector, in which Linux always has that entry.
        let program = unsafe { libc::getauxval(libc::AT_ENTRY) } as usize;
        (!addresses.contains(&program)).then_some(addresses)
    }

    /// Fills `callers` with an address inside each call on the stack, innermost first, and returns their
    /// number. Calls from frames that lie wholly below the stack address `floor` are left out.
    #[inline(never)]
    pub fn walk(&mut self, floor: usize, callers: &mut [usize]) -> usize {
        let mut frame = Frame { pc: 0, rsp: 0, rbp: 0 };
        // SAFETY: only copies registers. The outputs are named, so that none of them is `rbp`.
        unsafe {
            asm!(
                "lea rax, [rip]",
                "mov rcx, rsp",
                "mov rdx, rbp",
                out("rax") frame.pc,
                out("rcx") frame.rsp,
                out("rdx") frame.rbp,
                options(nomem, nostack, preserves_flags),
            );
        }
        let mut stack = Stack { readable_page: frame.rsp / PAGE };
        let mut object = None;
        let mut depth = 0;
        while let Some(slot) = callers.get_mut(depth) {
            if !object.as_ref().is_some_and(|object: &Object| object.addresses.contains(&frame.pc)) {
                object = self.finder.object_at(frame.pc);
            }
            let rule = object.as_ref().map_or(Rule::FRAME_POINTER, |object| self.rule(object, frame.pc));
            let Some(caller) = frame.caller(rule, &mut stack) else { break };
            frame = caller;
            if frame.rsp > floor {
                *slot = frame.pc;
                depth += 1;
            }
        }
        depth
    }

    fn rule(&mut self, object: &Object, pc: usize) -> Rule {
        let cached = &mut self.cache[crate::os::hash::mix(pc) >> (usize::BITS - CACHE_BITS)];
        if (cached.pc, cached.index) != (pc, object.index) {
            // SAFETY: a frame of this thread returns to `pc`, so the object stays loaded.
            let rule = unsafe { object.record(pc) }.and_then(|record| Rule::at(pc, record));
            *cached = Cached { pc, index: object.index, rule: rule.unwrap_or(Rule::FRAME_POINTER) };
        }
        cached.rule
    }
}

impl Frame {
    fn caller(self, rule: Rule, stack: &mut Stack) -> Option<Self> {
        let top = match rule.top {
            Top::Unknown => return None,
            Top::FromRsp(distance) => self.rsp.checked_add_signed(distance as isize)?,
            Top::FromRbp(distance) => self.rbp.checked_add_signed(distance as isize)?,
            Top::StoredNearRbp(distance) => stack.read(self.rbp.checked_add_signed(distance as isize)?)?,
        };
        // Callers lie at higher addresses. This also ends a walk that has gone astray in a loop.
        if top <= self.rsp {
            return None;
        }
        let rbp = match rule.rbp {
            SavedRbp::Unchanged => self.rbp,
            SavedRbp::FromTop(distance) => stack.read(top.checked_add_signed(distance.into())?)?,
            SavedRbp::AtRbp => stack.read(self.rbp)?,
        };
        // After a call that never returns, the return address may already be in the next function.
        let pc = stack.read(top - 8)?.checked_sub(1)?;
        Some(Self { pc, rsp: top, rbp })
    }
}

/// Reads words that ought to be on the stack. Hand-written unwind records can be wrong and a frame
/// pointer is a guess, so each new page is checked first: a bad frame ends the walk, not the program.
struct Stack {
    readable_page: usize,
}

impl Stack {
    fn read(&mut self, address: usize) -> Option<usize> {
        if address < PAGE || !address.is_multiple_of(8) {
            return None;
        }
        if address / PAGE != self.readable_page {
            // SAFETY: the kernel copies the signal set in, failing with EFAULT if it cannot, and only then
            // refuses the meaningless first argument. Nothing changes.
            let probe = unsafe { syscall(libc::SYS_rt_sigprocmask, [usize::MAX, address, 0, 8]) };
            if probe != Err(Errno(libc::EINVAL)) {
                return None;
            }
            self.readable_page = address / PAGE;
        }
        let word;
        // SAFETY: the page is readable. The word belongs to no Rust value, hence assembly.
        unsafe {
            asm!("mov {}, [{}]", out(reg) word, in(reg) address, options(readonly, nostack, preserves_flags))
        };
        Some(word)
    }
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    use super::*;

    fn ours(unwinder: &mut Unwinder) -> Vec<usize> {
        let mut callers = vec![0; 256];
        let depth = unwinder.walk(0, &mut callers);
        callers[..depth].iter().map(|pc| pc + 1).collect()
    }

    fn glibcs() -> Vec<usize> {
        let mut callers = vec![0; 256];
        // SAFETY: the buffer has room for 256 addresses.
        let depth = unsafe { libc::backtrace(callers.as_mut_ptr().cast(), 256) };
        callers[..depth as usize].to_vec()
    }

    /// Calls `leaf` under `depth` frames of random shapes: small, larger than a page, and realigned.
    #[inline(never)]
    fn descend(depth: usize, random: &mut fastrand::Rng, leaf: &mut dyn FnMut()) {
        #[repr(align(128))]
        struct Aligned(#[expect(dead_code)] u8);
        #[inline(never)]
        fn holding<T>(make: fn() -> T, next: &mut dyn FnMut()) {
            let local = make();
            black_box(&local);
            next();
            black_box(&local);
        }
        let shape = random.u8(..3);
        let next = &mut || if depth == 0 { leaf() } else { descend(depth - 1, random, leaf) };
        match shape {
            0 => holding(|| 0u8, next),
            1 => holding(|| [0u8; 9000], next),
            _ => holding(|| Aligned(0), next),
        }
    }

    #[test]
    fn walks_agree_with_glibcs_backtrace() {
        let mut unwinder = Unwinder::new().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for depth in 0..30 {
            descend(depth, &mut random, &mut || {
                let (ours, theirs) = (ours(&mut unwinder), glibcs());
                // The two innermost calls, to the walker and to its wrapper, differ.
                let shared = theirs.len() - 2;
                assert!(shared > depth && ours.len().abs_diff(theirs.len()) <= 1);
                assert_eq!(ours[ours.len() - shared..], theirs[2..]);
            });
        }
    }

    #[test]
    fn a_frame_pointer_into_nowhere_ends_the_walk() {
        for rbp in [0, 12, 4096, 0x7fff_ffff_f000, usize::MAX - 23, usize::MAX - 7] {
            let frame = Frame { pc: 1, rsp: 8, rbp };
            assert!(frame.caller(Rule::FRAME_POINTER, &mut Stack { readable_page: 0 }).is_none(), "{rbp:#x}");
        }
    }
}
