//! Boils a function's DWARF unwind record down to what a walk needs.

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameOffset, LittleEndian, Register, RegisterRule, UnwindContext,
    UnwindContextStorage, UnwindExpression, UnwindSection, UnwindTableRow,
};

use super::object::Record;
use crate::os::arch::dwarf;

/// How to get from a frame to its caller's, at one instruction.
#[derive(Clone, Copy)]
pub struct Rule {
    pub top: Top,
    pub fp: SavedFp,
    /// Where the return address is, from the top.
    pub return_address: i32,
    /// The low half of its function's address, or zero.
    pub function: u32,
}

/// Where the frame ends (DWARF's canonical frame address).
#[derive(Clone, Copy)]
pub enum Top {
    /// The walk ends here: a thread's first function, a signal frame, or a rule that we cannot follow.
    Unknown,
    FromSp(i32),
    FromFp(i32),
    /// Stored at this distance from the frame pointer, by a function that realigns its stack.
    StoredNearFp(i32),
}

/// Where the caller's frame pointer is.
#[derive(Clone, Copy)]
pub enum SavedFp {
    Unchanged,
    FromTop(i32),
    AtFp,
}

/// Room on the stack for gimli's work: the saved registers, and one remembered state beside the first and current.
struct OnStack;

impl UnwindContextStorage<usize> for OnStack {
    type Rules = [(Register, RegisterRule<usize>); dwarf::MOST_SAVED];
    type Stack = [UnwindTableRow<usize, Self>; 3];
}

impl Rule {
    pub const LAST: Self = Self { top: Top::Unknown, fp: SavedFp::Unchanged, return_address: 0, function: 0 };
    /// The guess for code without a record, such as a JIT compiler's output.
    pub const FRAME_POINTER: Self =
        Self { top: Top::FromFp(16), fp: SavedFp::AtFp, return_address: -8, function: 0 };

    /// `None` if the record does not cover `pc`.
    #[inline(never)]
    pub fn at(pc: usize, record: Record) -> Option<Self> {
        let mut section = EhFrame::new(record.bytes, LittleEndian);
        section.set_vendor(dwarf::VENDOR);
        let bases = BaseAddresses::default().set_eh_frame(record.bytes.as_ptr() as u64);
        let entry =
            section.fde_from_offset(&bases, EhFrameOffset(record.entry), EhFrame::cie_from_offset).ok()?;
        let mut context = UnwindContext::<usize, OnStack>::new_in();
        let row = entry.unwind_info_for_address(&section, &bases, &mut context, pc as u64).ok()?;
        let rule = Self::from_row(row, record.bytes).unwrap_or(Self::LAST);
        Some(Self { function: entry.initial_address() as u32, ..rule })
    }

    fn from_row(row: &UnwindTableRow<usize, OnStack>, section: &[u8]) -> Option<Self> {
        const FP_PLUS: u8 = gimli::DW_OP_breg0.0 + dwarf::FRAME_POINTER.0 as u8;
        const LOAD: u8 = gimli::DW_OP_deref.0;
        let code =
            |expression: UnwindExpression<usize>| section.get(expression.offset..)?.get(..expression.length);

        let RegisterRule::Offset(return_address) = row.register(dwarf::RETURN_ADDRESS)? else { return None };
        let top = match *row.cfa() {
            CfaRule::RegisterAndOffset { register: dwarf::STACK_POINTER, offset } => {
                Top::FromSp(offset.try_into().ok()?)
            }
            CfaRule::RegisterAndOffset { register: dwarf::FRAME_POINTER, offset } => {
                Top::FromFp(offset.try_into().ok()?)
            }
            CfaRule::RegisterAndOffset { .. } => return None,
            CfaRule::Expression(expression) => match *code(expression)? {
                // The distance is one byte of LEB128: seven bits, signed.
                [FP_PLUS, distance @ ..0x80, LOAD] => {
                    Top::StoredNearFp(i32::from((distance << 1) as i8 >> 1))
                }
                _ => return None,
            },
        };
        let fp = match row.register(dwarf::FRAME_POINTER) {
            Some(RegisterRule::Offset(offset)) => SavedFp::FromTop(offset.try_into().ok()?),
            Some(RegisterRule::Expression(expression)) if code(expression)? == [FP_PLUS, 0] => SavedFp::AtFp,
            _ => SavedFp::Unchanged,
        };
        Some(Self { top, fp, return_address: return_address.try_into().ok()?, function: 0 })
    }
}
