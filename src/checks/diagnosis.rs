//! What is said about a fault after its first line.

use super::stack::Stack;
use super::stderr;
use crate::fault::{self, Call, Fault};
use crate::host::loader::Loader;
use crate::host::program;
use crate::os::mapped::Bytes;
use crate::os::syscall::Errno;

/// A block as the program knows it.
#[derive(Clone, Copy)]
pub struct History {
    pub pointer: usize,
    pub size: usize,
    pub allocated: Stack,
    pub freed: Option<Stack>,
}

pub struct Diagnosis {
    pub block: Option<History>,
    /// The byte that was wrongly touched or pointed to.
    pub byte: Option<usize>,
    pub found: Stack,
}

impl Diagnosis {
    /// Stops the program. The first line names `address`.
    #[cold]
    pub fn stop(&self, fault: Fault, call: Call, address: usize) -> ! {
        stderr::claim();
        fault.announce(call, address, self.block.as_ref().map(|block| block.size));
        self.print();
        fault::abort()
    }

    /// Prints as much as there is memory for.
    #[cold]
    pub fn print(&self) {
        let mut text = Bytes::new();
        let _ = self.write(&mut text);
        stderr::print_details(&text);
    }

    fn write(&self, text: &mut Bytes) -> Result<(), Errno> {
        if let Some(History { pointer, size, .. }) = self.block {
            write!(text, "  The block is {size} bytes at {pointer:#x}.")?;
            if let Some(byte) = self.byte {
                write!(text, " The bad byte is at offset {}.", byte.wrapping_sub(pointer) as isize)?;
            }
            text.push(b'\n')?;
        }
        write_stack(text, "Found", &self.found)?;
        let Some(block) = &self.block else { return Ok(()) };
        block.freed.iter().try_for_each(|freed| write_stack(text, "Freed", freed))?;
        write_stack(text, "Allocated", &block.allocated)
    }
}

/// Each call is its object's path and the address that `addr2line` takes. The library's own are left out.
fn write_stack(text: &mut Bytes, what: &str, stack: &Stack) -> Result<(), Errno> {
    writeln!(text, "  {what} in thread {}:", stack.thread)?;
    let (program, mut number) = (program::path(), 0);
    for &call in stack.calls.iter().take_while(|&&call| call != 0) {
        let mut write_call = |loader: &Loader| {
            let object = loader.holder(call);
            if object.is_some_and(|object| object.rank != 0 && object.is_ours()) {
                return Ok(());
            }
            write!(text, "    #{number} ")?;
            number += 1;
            let Some(object) = object else { return writeln!(text, "{call:#x}") };
            let path = if object.rank == 0 && !program.is_empty() { &program } else { object.path() };
            path.iter().try_for_each(|&byte| text.push(if byte.is_ascii_control() { b'?' } else { byte }))?;
            writeln!(text, "+{:#x}", call.wrapping_sub(object.base))
        };
        Loader::hold(&mut write_call).transpose()?;
    }
    if number == 0 { writeln!(text, "    (no stack)") } else { Ok(()) }
}
