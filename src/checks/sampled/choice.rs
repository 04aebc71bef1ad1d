//! Which request is guarded, and in which slot. This is what bounds the time, the memory and the mappings.

use super::pool::{Guards, Notes, SLOT_BYTES, SLOTS, State};
use crate::heap::{Local, Request};
use crate::os::memory;
use std::sync::atomic::Ordering::Relaxed;

/// One call in this many is chosen, but no more often than once in `MS_APART` on average, and `BURST` at once. A
/// guarded block takes two system calls and a page fault, so it is the second bound that limits the cost.
const CALLS_APART: f32 = 1000.0;
const MS_APART: u64 = 2;
const BURST: u64 = 8;

/// The most that is resident. Each live block also takes two of the process's mappings.
const OPEN_BYTES: usize = 2 << 20;
const MOST_LIVE: usize = SLOTS / 4 * 3;

impl Guards {
    /// Whether to guard a request that has run its thread's countdown out. Every size has the same chance.
    /// A block that is aligned to a page is never chosen: its owner may map over it, or change its protection.
    #[inline]
    pub fn chooses(&self, local: &Local, request: Request, now_ms: impl Fn() -> u64) -> bool {
        request.size <= SLOT_BYTES
            && request.align < memory::page_size()
            && local.has_slot()
            && local.random() as f32 * local.chance_of_draw(request.size) * CALLS_APART < u32::MAX as f32
            && {
                let now = now_ms();
                let later = |next: u64| {
                    (next <= now).then(|| next.max(now.saturating_sub(BURST * MS_APART)) + MS_APART)
                };
                self.next_ms.fetch_update(Relaxed, Relaxed, later).is_ok()
            }
    }

    /// The slot that has been free for longest. Blocks that live for ever must not fill the pool, so the fuller it
    /// is, the fewer one place may have. The last part goes to places that are known to free, and
    /// ever more seldom to others.
    pub(super) fn vacant_slot(&self, notes: &Notes, site: usize, size: usize, luck: usize) -> Option<usize> {
        let blocks = || (0..SLOTS).map(|slot| self.block(slot));
        let (mut open, mut live, mut from_site) = (0, 0, 0);
        for block in blocks().filter(|block| block.state == State::Live) {
            (open, live) = (open + block.pages().len(), live + 1);
            from_site += usize::from(notes.uses[block.slot].site == site);
        }
        let room = OPEN_BYTES.saturating_sub(open).min(MOST_LIVE.saturating_sub(live) * memory::page_size());
        let is_known_to_free =
            || blocks().any(|it| it.state == State::Freed && notes.uses[it.slot].site == site);
        let needs = size.max(1).next_multiple_of(memory::page_size());
        let fits = needs * (1 + 8 * from_site) <= room
            && (is_worth_the_risk(needs, room, luck) || is_known_to_free());
        let vacant = blocks().filter(|block| fits && matches!(block.state, State::Unused | State::Freed));
        vacant.map(|block| block.slot).min_by_key(|&slot| notes.uses[slot].freed_at)
    }
}

/// Whether to guard a block that may never be freed. The last room is for blocks of one page: a larger one could take
/// it all at a stroke, and nothing would be guarded again.
fn is_worth_the_risk(needs: usize, room: usize, luck: usize) -> bool {
    luck % (OPEN_BYTES / 4) + 8 * (needs - memory::page_size()) < room
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_leaks_leave_room_whatever_their_luck() {
        let page = memory::page_size();
        for needs in (2 * page..=SLOT_BYTES).step_by(page) {
            let mut room = OPEN_BYTES;
            while needs <= room && is_worth_the_risk(needs, room, 0) {
                room -= needs;
            }
            assert!((3 * needs..=OPEN_BYTES / 2).contains(&room), "blocks of {needs} bytes left {room}");
            assert!(is_worth_the_risk(page, room, 0));
        }
    }
}
