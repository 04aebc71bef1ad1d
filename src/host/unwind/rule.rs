//! Boils a function's DWARF unwind record down to what a walk on x86-64 needs.

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameOffset, LittleEndian, Register, RegisterRule, UnwindContext,
    UnwindContextStorage, UnwindExpression, UnwindSection, UnwindTableRow, X86_64,
};

use super::object::Record;

/// How to get from a frame to its caller's, at one instruction.
#[derive(Clone, Copy)]
pub struct Rule {
    pub top: Top,
    pub rbp: SavedRbp,
}

/// Where the frame ends (DWARF's canonical frame address). The return address lies just below.
#[derive(Clone, Copy)]
pub enum Top {
    /// The walk ends here: a thread's first function, a signal frame, or a rule that we cannot follow.
    Unknown,
    FromRsp(i32),
    FromRbp(i32),
    /// Stored at this distance from `rbp`, by a function that realigns its stack.
    StoredNearRbp(i32),
}

/// Where the caller's `rbp` is.
#[derive(Clone, Copy)]
pub enum SavedRbp {
    Unchanged,
    FromTop(i16),
    AtRbp,
}

/// Room on the stack for gimli's work: 17 registers, and one remembered state beside the first and current.
struct OnStack;

impl UnwindContextStorage<usize> for OnStack {
    type Rules = [(Register, RegisterRule<usize>); 17];
    type Stack = [UnwindTableRow<usize, Self>; 3];
}

impl Rule {
    pub const LAST: Self = Self { top: Top::Unknown, rbp: SavedRbp::Unchanged };
    /// The guess for code without a record, such as a JIT compiler's output.
    pub const FRAME_POINTER: Self = Self { top: Top::FromRbp(16), rbp: SavedRbp::AtRbp };

    /// `None` if the record does not cover `pc`.
    #[inline(never)]
    pub fn at(pc: usize, record: Record) -> Option<Self> {
        let section = EhFrame::new(record.bytes, LittleEndian);
        let bases = BaseAddresses::default().set_eh_frame(record.bytes.as_ptr() as u64);
        let entry =
            section.fde_from_offset(&bases, EhFrameOffset(record.entry), EhFrame::cie_from_offset).ok()?;
        let mut context = UnwindContext::<usize, OnStack>::new_in();
        let row = entry.unwind_info_for_address(&section, &bases, &mut context, pc as u64).ok()?;
        Some(Self::from_row(row, record.bytes).unwrap_or(Self::LAST))
    }

    fn from_row(row: &UnwindTableRow<usize, OnStack>, section: &[u8]) -> Option<Self> {
        const RBP_PLUS: u8 = gimli::DW_OP_breg6.0;
        const LOAD: u8 = gimli::DW_OP_deref.0;
        let code =
            |expression: UnwindExpression<usize>| section.get(expression.offset..)?.get(..expression.length);

        if row.register(X86_64::RA)? != RegisterRule::Offset(-8) {
            return None;
        }
        let top = match *row.cfa() {
            CfaRule::RegisterAndOffset { register: X86_64::RSP, offset } => {
                Top::FromRsp(offset.try_into().ok()?)
            }
            CfaRule::RegisterAndOffset { register: X86_64::RBP, offset } => {
                Top::FromRbp(offset.try_into().ok()?)
            }
            CfaRule::RegisterAndOffset { .. } => return None,
            CfaRule::Expression(expression) => match *code(expression)? {
                // The distance is one byte of LEB128: seven bits, signed.
                [RBP_PLUS, distance @ ..0x80, LOAD] => {
                    Top::StoredNearRbp(i32::from((distance << 1) as i8 >> 1))
                }
                _ => return None,
            },
        };
        let rbp = match row.register(X86_64::RBP) {
            Some(RegisterRule::Offset(offset)) => SavedRbp::FromTop(offset.try_into().ok()?),
            Some(RegisterRule::Expression(expression)) if code(expression)? == [RBP_PLUS, 0] => {
                SavedRbp::AtRbp
            }
            _ => SavedRbp::Unchanged,
        };
        Some(Self { top, rbp })
    }
}
