//! Names the fault behind a trap, or behind a bad pointer into the pool.

use super::pool::{Guarded, Guards, State};
use crate::checks::diagnosis::{Diagnosis, History};
use crate::checks::poison::{self, POISON};
use crate::checks::stack::Stack;
use crate::fault::{Call, Fault};
use crate::host::unwind::{Frame, Unwinder};
use crate::os::signal::Trap;
use crate::strategy::MIN_ALIGN;

impl Guards {
    /// The live, undamaged block at `pointer`. If there is none, stops the program.
    pub(super) fn live(&self, pointer: usize, call: Call, frame: Frame) -> Guarded {
        let nearest = self.nearest(pointer);
        let (fault, byte) = match nearest {
            Some(block) if block.pointer == pointer && block.state == State::Live => {
                // SAFETY: the pages of a live block are open.
                match block.sides().into_iter().find_map(|side| unsafe { poison::first_other(side, POISON) })
                {
                    None => return block,
                    Some(byte) => {
                        (if byte < pointer { Fault::Underflow } else { Fault::Overflow }, Some(byte))
                    }
                }
            }
            _ if !pointer.is_multiple_of(MIN_ALIGN) => (Fault::Misaligned, Some(pointer)),
            Some(block) if block.state == State::Live => (Fault::Interior, Some(pointer)),
            _ => (Fault::Freed, None),
        };
        self.diagnosis(nearest, byte, frame).stop(fault, call, pointer)
    }

    /// Stops the program if the trap is at a guard or a freed block.
    pub fn judge(&self, trap: &Trap) {
        let Some(block) = self.holds(trap.address).then(|| self.nearest(trap.address)).flatten() else {
            return;
        };
        let (is_write, is_past) = (trap.is_write, trap.address >= block.pointer);
        let fault = match (block.state == State::Live, is_past) {
            // The program has protected its own block.
            (true, _) if block.pages().contains(&trap.address) => return,
            (true, true) if is_write => Fault::Overflow,
            (true, true) => Fault::ReadPastEnd,
            (true, false) if is_write => Fault::Underflow,
            (true, false) => Fault::ReadBeforeStart,
            (false, _) if is_write => Fault::WriteAfterFree,
            (false, _) => Fault::ReadAfterFree,
        };
        let found = Stack::at_trap(trap, Unwinder::new().ok().as_mut());
        Diagnosis { block: Some(self.history(block)), byte: Some(trap.address), found }.stop(
            fault,
            Call::Access,
            trap.address,
        )
    }

    pub(super) fn diagnosis(&self, block: Option<Guarded>, byte: Option<usize>, frame: Frame) -> Diagnosis {
        let found = Stack::above(frame, Unwinder::new().ok().as_mut());
        Diagnosis { block: block.map(|block| self.history(block)), byte, found }
    }

    fn history(&self, block: Guarded) -> History {
        let stacks = self.notes.take().and_then(|mut notes| Some(notes.get()?.stacks[block.slot]));
        let [allocated, freed] = stacks.unwrap_or_default();
        History {
            pointer: block.pointer,
            size: block.size,
            allocated,
            freed: Some(freed).filter(|it| it.thread != 0),
        }
    }
}
