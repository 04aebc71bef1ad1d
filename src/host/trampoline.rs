//! Exported functions that choose, at the call, which function to be.
//!
//! A trampoline saves the argument registers, asks a Rust function for an address, restores them and jumps
//! there. It leaves no frame behind, so the target may take any integer, floating-point, stack or variadic
//! arguments, return anything, and throw. Only vector arguments wider than 128 bits are not kept.

use std::arch::naked_asm;

/// The body of a naked function that jumps to wherever `$choose(&Call)` says.
macro_rules! trampoline {
    ($choose:path, $tag:expr, $default:path) => {
        std::arch::naked_asm!(
            "2: push r11",
            "lea r11, [rip + 2b]",
            "push r11",
            "lea r11, [rip + {default}]",
            "push r11",
            "push {tag}",
            "lea r11, [rip + {choose}]",
            "jmp {dispatch}",
            default = sym $default,
            tag = const $tag,
            choose = sym $choose,
            dispatch = sym $crate::host::trampoline::dispatch,
        )
    };
}
pub(crate) use trampoline;

/// How the code of every trampoline starts.
pub const FIRST_WORD: usize = usize::from_le_bytes([0x41, 0x53, 0x4c, 0x8d, 0x1d, 0xf7, 0xff, 0xff]);

/// A call that has reached a trampoline, as it lies on the stack.
#[repr(C)]
pub struct Call {
    /// By their numbers in machine code. The places of `rsp` and `r11` are not filled.
    registers: [usize; 16],
    /// The trampoline's `$tag`.
    pub tag: usize,
    /// The trampoline's `$default`.
    pub default: usize,
    /// The trampoline itself.
    pub entry: usize,
    r11: usize,
    pub return_address: usize,
}

/// Completes the [`Call`], passes it to the function in `r11`, and jumps to the answer.
///
/// # Safety
/// Only [`trampoline!`] may come here.
#[unsafe(naked)]
pub unsafe extern "C" fn dispatch() {
    naked_asm!(
        ".irp r, r15, r14, r13, r12, r11, r10, r9, r8, rdi, rsi, rbp, rsp, rbx, rdx, rcx, rax",
        "push \\r",
        ".endr",
        "mov rdi, rsp",
        // Eight vector registers, and a word that aligns the stack.
        "sub rsp, 136",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups [rsp + 16 * \\n], xmm\\n",
        ".endr",
        "call r11",
        "mov r11, rax",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups xmm\\n, [rsp + 16 * \\n]",
        ".endr",
        "add rsp, 136",
        // The first `rbp` only drops the place of `rsp`.
        ".irp r, rax, rcx, rdx, rbx, rbp, rbp, rsi, rdi, r8, r9, r10",
        "pop \\r",
        ".endr",
        // r11 to r15, and the four words that the trampoline pushed.
        "add rsp, 72",
        "jmp r11",
    )
}

/// What [`Call::source`] may know about the address space.
pub trait Memory {
    /// The word at `address`, or `None` if it cannot be read.
    fn word_at(&self, address: usize) -> Option<usize>;
    fn has_code_at(&self, address: usize) -> bool;
}

const CALL_RELATIVE: u8 = 0xe8;
const RSP: u8 = 4;
const R11: u8 = 11;

fn displacement(bytes: &[u8]) -> Option<usize> {
    match *bytes {
        [] => Some(0),
        [byte] => Some(byte as i8 as usize),
        [a, b, c, d] => Some(i32::from_le_bytes([a, b, c, d]) as usize),
        _ => None,
    }
}

impl Call {
    /// Whether the linker joined the caller straight to the trampoline, as it does within one object.
    pub fn is_direct(&self) -> bool {
        // Five bytes back stays on the caller's page.
        self.return_address % 4096 >= 5 && {
            // SAFETY: the page of a return address holds code, which can be read.
            let code = unsafe { ((self.return_address - 5) as *const [u8; 5]).read() };
            self.relative_target(&code) == Some(self.entry)
        }
    }

    /// An address in the last code known to have run before the trampoline.
    ///
    /// The return address will not do: after a tail call it belongs to the caller's caller. So this decodes
    /// the call instruction before it, and follows that through the linker's jump stubs. It gives `None`
    /// when the instruction went through a register that has since been overwritten.
    pub fn source(&self, memory: &impl Memory) -> Option<usize> {
        const MAX_STUBS: usize = 4;
        let (mut source, mut next) = (self.return_address, self.callee(memory)?);
        for _ in 0..MAX_STUBS {
            if next == self.entry {
                break;
            }
            source = next;
            let Some(target) = stub_target(next, memory) else { break };
            next = target;
        }
        Some(source)
    }

    /// Machine code cannot be read backwards, so try each length and take the one that leads to code.
    fn callee(&self, memory: &impl Memory) -> Option<usize> {
        let code = memory.word_at(self.return_address - 8)?.to_le_bytes();
        let indirect = (0..7).filter_map(|start| self.indirect_target(&code[start..], memory));
        self.relative_target(&code[3..]).into_iter().chain(indirect).find(|&at| memory.has_code_at(at))
    }

    fn relative_target(&self, instruction: &[u8]) -> Option<usize> {
        let [CALL_RELATIVE, offset @ ..] = instruction else { return None };
        Some(self.return_address.wrapping_add(displacement(offset)?))
    }

    /// The target of `call REGISTER` or `call [BASE + INDEX * SCALE + OFFSET]`, if this is exactly one.
    fn indirect_target(&self, instruction: &[u8], memory: &impl Memory) -> Option<usize> {
        let (rex, operand, rest) = match instruction {
            [rex @ 0x41..=0x43, 0xff, operand, rest @ ..] => (*rex, *operand, rest),
            [0xff, operand, rest @ ..] => (0, *operand, rest),
            _ => return None,
        };
        let (mode, is_call, base) = (operand >> 6, operand >> 3 & 7 == 2, operand & 7);
        let base_register = |low: u8| self.register(low | (rex & 1) << 3);
        let offset_bytes = [0, 1, 4, 0][usize::from(mode)];
        let (start, offset, offset_bytes) = match (mode, base, rest) {
            _ if !is_call => return None,
            (3, _, _) => return rest.is_empty().then(|| base_register(base)),
            (0, 5, _) => (self.return_address, rest, 4),
            (_, RSP, [scaled, offset @ ..]) => {
                let index = scaled >> 3 & 7 | (rex & 2) << 2;
                let index = if index == RSP { 0 } else { self.register(index) << (scaled >> 6) };
                match (mode, scaled & 7) {
                    (0, 5) => (index, offset, 4),
                    (_, base) => (base_register(base).wrapping_add(index), offset, offset_bytes),
                }
            }
            (_, RSP, []) => return None,
            _ => (base_register(base), rest, offset_bytes),
        };
        if offset.len() != offset_bytes {
            return None;
        }
        memory.word_at(start.wrapping_add(displacement(offset)?))
    }

    fn register(&self, number: u8) -> usize {
        match number {
            RSP => (&raw const self.return_address).addr() + 8,
            R11 => self.r11,
            _ => self.registers[usize::from(number)],
        }
    }
}

/// Where the code at `address` goes, if it is only `jmp [rip + OFFSET]`, as an entry of the PLT is.
fn stub_target(address: usize, memory: &impl Memory) -> Option<usize> {
    const ENDBR64: u32 = 0xfa1e_0ff3;
    let start = if memory.word_at(address)? as u32 == ENDBR64 { address + 4 } else { address };
    let (length, offset) = match memory.word_at(start)?.to_le_bytes() {
        [0xff, 0x25, offset @ .., _, _] => (6, offset),
        [0xf2, 0xff, 0x25, offset @ .., _] => (7, offset),
        _ => return None,
    };
    let target = memory.word_at((start + length).wrapping_add(displacement(&offset)?))?;
    memory.has_code_at(target).then_some(target)
}

#[cfg(test)]
mod tests {
    use super::*;

    const RETURN: usize = 0x5000;
    const CALLEE: usize = 0x7000;

    /// The call instruction, and one word that points at the callee.
    struct Scene {
        code: [u8; 8],
        pointer_at: usize,
    }

    impl Memory for Scene {
        fn word_at(&self, address: usize) -> Option<usize> {
            let code = (address == RETURN - 8).then(|| usize::from_le_bytes(self.code));
            code.or((address == self.pointer_at).then_some(CALLEE))
        }

        fn has_code_at(&self, address: usize) -> bool {
            address == CALLEE
        }
    }

    fn source(instruction: &[u8], registers: &[(usize, usize)], pointer_at: usize) -> Option<usize> {
        let mut call =
            Call { registers: [1; 16], tag: 0, default: 0, entry: 2, r11: 1, return_address: RETURN };
        registers.iter().for_each(|&(number, value)| call.registers[number] = value);
        let mut code = [0x90; 8];
        code[8 - instruction.len()..].copy_from_slice(instruction);
        call.source(&Scene { code, pointer_at })
    }

    #[test]
    fn every_form_of_call_leads_to_its_callee() {
        let check = |name, instruction: &[u8], registers: &[_], pointer_at| {
            assert_eq!(source(instruction, registers, pointer_at), Some(CALLEE), "{name}");
        };
        check("call +0x2000", &[0xe8, 0, 0x20, 0, 0], &[], 0);
        check("call rbx", &[0xff, 0xd3], &[(3, CALLEE)], 0);
        check("call r12", &[0x41, 0xff, 0xd4], &[(12, CALLEE)], 0);
        check("call rbx, after a byte like a prefix", &[0x41, 0xff, 0xd3], &[(3, CALLEE)], 0);
        check("call [rax]", &[0xff, 0x10], &[(0, 0x900)], 0x900);
        check("call [rbp - 8]", &[0xff, 0x55, 0xf8], &[(5, 0x908)], 0x900);
        check("call [rbx + 0x100]", &[0xff, 0x93, 0, 1, 0, 0], &[(3, 0x800)], 0x900);
        check("call [rip + 0x10]", &[0xff, 0x15, 0x10, 0, 0, 0], &[], RETURN + 0x10);
        check("call [r12 + r13 * 8 + 8]", &[0x43, 0xff, 0x54, 0xec, 8], &[(12, 0x8e8), (13, 2)], 0x900);
        check("call [rax * 8 + 0x800]", &[0xff, 0x14, 0xc5, 0, 8, 0, 0], &[(0, 0x20)], 0x900);
    }

    #[test]
    fn an_overwritten_register_or_another_instruction_leads_nowhere() {
        assert_eq!(source(&[0xff, 0xd0], &[(0, 42)], 0), None);
        assert_eq!(source(&[0xff, 0xe3], &[(3, CALLEE)], 0), None);
    }
}
