//! The arena's pages: making them resident for use, and giving them back.
//!
//! Where a block goes is not decided here. Whoever places blocks claims the pages under them and
//! releases those that fall wholly free, so every strategy gives memory back in the same way.

use super::budget::Budget;
use super::huge::HugePages;
use super::ledger::{Ledger, PageState};
use super::space::Space;
use super::{Options, PAGE, mark};
use crate::fault::Call;
use crate::os::memory::{self, HUGE_PAGE};
use crate::os::process::now_ms;
use std::ops::Range;

const PER_HUGE_PAGE: usize = HUGE_PAGE / PAGE;

pub struct Pages {
    pub(super) space: Space,
    pub(super) ledger: Ledger,
    budget: Budget,
    pub(super) options: Options,
    in_use: usize,
    /// All the bytes that have ever gone back.
    pub(super) given_back: usize,
    pub(super) huge: HugePages,
}

/// Pages to offsets.
fn bytes(pages: &Range<usize>) -> Range<usize> {
    pages.start * PAGE..pages.end * PAGE
}

impl Pages {
    pub const fn new() -> Self {
        Self {
            space: Space::UNPLACED,
            ledger: Ledger::EMPTY,
            budget: Budget::NEW,
            options: Options::DEFAULT,
            in_use: 0,
            given_back: 0,
            huge: HugePages::NEVER,
        }
    }

    fn addresses(&self, pages: &Range<usize>) -> Range<usize> {
        self.space.base() + pages.start * PAGE..self.space.base() + pages.end * PAGE
    }

    fn all(&self) -> Range<usize> {
        0..self.space.len() / PAGE
    }

    pub fn idle(&self) -> usize {
        self.ledger.idle() * PAGE
    }

    /// See [`Space::grow`].
    pub fn grow(
        &mut self,
        len: usize,
        align: usize,
        mut prepare: impl FnMut(usize) -> Option<()>,
    ) -> Option<Range<usize>> {
        let offsets = self.space.grow(len, align, |end| {
            self.ledger.reserve(end / PAGE)?;
            self.huge.reserve(end)?;
            prepare(end)
        })?;
        self.huge.mapped(self.space.base(), offsets.clone());
        self.ledger.add(offsets.start / PAGE..offsets.end / PAGE);
        Some(offsets)
    }

    /// Puts free pages in use, and returns the addresses among them that may be other than zero.
    #[inline]
    pub fn claim(&mut self, pages: Range<usize>) -> Option<Range<usize>> {
        if self.ledger.unmapped() > 0 {
            self.map_again(pages.clone())?;
        }
        if self.options.poison {
            self.poison(pages.clone());
        }
        let (clean, dirty) = self.ledger.claim(pages.clone());
        let (len, fresh) = (pages.len() * PAGE, clean * PAGE);
        self.in_use += len;
        self.budget.claimed(len, fresh, self.in_use, self.ledger.idle() * PAGE, now_ms);
        if fresh > 0 {
            // A heap that wants back what it has just given up is likely to want it all.
            let growth = if self.budget.has_given_back() { 8 * fresh } else { fresh };
            self.huge.claimed(self.space.base(), bytes(&pages), growth, self.in_use);
        }
        Some(self.addresses(if self.options.poison { &pages } else { &dirty }))
    }

    #[inline]
    pub fn release(&mut self, pages: Range<usize>) {
        self.in_use -= pages.len() * PAGE;
        self.budget.released(pages.len() * PAGE);
        self.ledger.release(pages);
        let allowance = self.budget.allowance();
        if self.options.purge_at_once {
            self.purge_any(0);
        } else if self.idle() > allowance {
            self.purge_excess(allowance);
        }
    }

    pub fn can_decay(&self) -> bool {
        self.budget.can_decay(self.idle())
    }

    /// Gives back what has gone unneeded for a period, if one has passed.
    pub fn decay(&mut self, period_ms: Option<u64>) {
        let unneeded = self.budget.close_period(period_ms, self.in_use, self.idle(), now_ms());
        self.purge_down_to(self.idle() - unneeded);
    }

    #[cold]
    fn purge_excess(&mut self, allowance: usize) {
        let (before, margin) = (self.idle(), (allowance / 4).min(8 << 20));
        self.purge_whole(allowance - margin);
        if self.idle() > allowance - margin / 2 {
            self.purge_any(allowance - 2 * margin);
        }
        let refused = if self.idle() > allowance - margin / 2 { self.idle() } else { 0 };
        self.budget.purged(before - self.idle(), refused, now_ms());
    }

    /// Gives back idle pages until at most `keep` bytes of them are left.
    pub fn purge_down_to(&mut self, keep: usize) {
        self.purge_whole(keep);
        self.purge_any(keep);
    }

    /// Purges only huge pages that are wholly free, from the top down. Purging part of one would break it up.
    fn purge_whole(&mut self, keep: usize) {
        let mut end = self.all().end;
        while self.idle() > keep
            && let Some(page) = self.ledger.idle_below(end)
        {
            let top = (page + 1).next_multiple_of(PER_HUGE_PAGE);
            let wanted = (self.idle() - keep).div_ceil(HUGE_PAGE).min(top / PER_HUGE_PAGE);
            let is_free =
                |&n: &usize| self.ledger.are_free(top - (n + 1) * PER_HUGE_PAGE..top - n * PER_HUGE_PAGE);
            let count = (0..wanted).take_while(is_free).count();
            self.purge(top - count * PER_HUGE_PAGE..top);
            end = top - count.max(1) * PER_HUGE_PAGE;
        }
    }

    /// Purges runs of any length, from the top down.
    fn purge_any(&mut self, keep: usize) {
        let mut end = self.all().end;
        while self.idle() > keep
            && let Some(page) = self.ledger.idle_below(end)
        {
            // Clean neighbours go too, since a huge page made them resident along with the rest.
            let lowest = (page + 1).saturating_sub((self.idle() - keep).div_ceil(PAGE));
            let reach = lowest / PER_HUGE_PAGE * PER_HUGE_PAGE..(page + 1).next_multiple_of(PER_HUGE_PAGE);
            let run = self.ledger.free_around(page, reach);
            end = run.start;
            self.purge(run);
        }
    }

    /// Gives back every free page, and the tables that describe them.
    pub fn trim(&mut self) {
        let mut at = 0;
        while let Some(page) = (at..self.all().end).find(|&page| self.ledger.are_free(page..page + 1)) {
            let run = self.ledger.free_around(page, page..self.all().end);
            at = run.end;
            self.purge(run);
        }
    }

    fn purge(&mut self, pages: Range<usize>) {
        if pages.is_empty() {
            return;
        }
        if self.options.poison {
            self.expect_unwritten(pages.clone(), Call::Free);
        }
        // SAFETY: the ledger says that the pages are free, and we hold its lock.
        if unsafe { self.space.discard(bytes(&pages)) } {
            let len = self.ledger.cleaned(pages.clone()) * PAGE;
            self.given_back += len;
            self.huge.purged(self.space.base(), bytes(&pages), len);
        } else if self.options.poison {
            for (run, _) in self.ledger.runs(pages).filter(|(_, state)| *state == PageState::Idle) {
                // SAFETY: the pages are free. The failed call may have zeroed some of them.
                unsafe { mark::poison(self.addresses(&run)) };
            }
        }
    }

    /// Unmaps the huge pages that are wholly free, so that their addresses count against no limit.
    pub fn unmap_free(&mut self) {
        for first in self.all().step_by(PER_HUGE_PAGE) {
            let pages = first..first + PER_HUGE_PAGE;
            let address = self.addresses(&pages).start;
            // SAFETY: the ledger says that the pages are free, and `claim` maps them again.
            if self.ledger.are_free(pages.clone()) && unsafe { memory::unmap(address, HUGE_PAGE) } {
                self.given_back += self.ledger.cleaned(pages.clone()) * PAGE;
                self.ledger.set_mapped(pages, false);
            }
        }
    }

    #[cold]
    fn map_again(&mut self, pages: Range<usize>) -> Option<()> {
        for first in (pages.start / PER_HUGE_PAGE * PER_HUGE_PAGE..pages.end).step_by(PER_HUGE_PAGE) {
            if self.ledger.state(first) == PageState::Unmapped {
                let address = self.space.base() + first * PAGE;
                memory::map_at(address, HUGE_PAGE).ok()?;
                self.huge.mapped(self.space.base(), first * PAGE..first * PAGE + HUGE_PAGE);
                self.ledger.set_mapped(first..first + PER_HUGE_PAGE, true);
            }
        }
        Some(())
    }

    /// Checks free pages that are about to be used, and leaves them all poisoned.
    #[cold]
    fn poison(&self, pages: Range<usize>) {
        self.expect_unwritten(pages.clone(), Call::Malloc);
        for (run, _) in self.ledger.runs(pages).filter(|(_, state)| *state == PageState::Clean) {
            // SAFETY: the pages are free, and we hold the ledger's lock.
            unsafe { mark::poison(self.addresses(&run)) };
        }
    }

    /// Stops the program if any free page among `pages` has been written to.
    fn expect_unwritten(&self, pages: Range<usize>, call: Call) {
        for (run, state) in self.ledger.runs(pages) {
            if matches!(state, PageState::Idle | PageState::Clean) {
                // SAFETY: the pages are mapped and free, and we hold the ledger's lock.
                unsafe { mark::expect_unwritten(self.addresses(&run), state == PageState::Idle, call) };
            }
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        for (run, state) in self.ledger.runs(self.all()) {
            if !matches!(state, PageState::Unmapped | PageState::NotOurs) {
                // SAFETY: we mapped these, and the blocks in them end with their arena.
                unsafe { memory::unmap(self.addresses(&run).start, run.len() * PAGE) };
            }
        }
    }
}
