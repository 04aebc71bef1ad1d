//! Whether allocations are being sampled and how finely, and the way from a sample to the profile.
//!
//! A setting turns sampling on for good. A command turns it on from outside, for as long as it keeps asking.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use super::instance::HEAP;
use super::records;
use crate::arena::{CACHE_WAY, PAGE};
use crate::os::hash::mix;
use crate::os::process;
use crate::os::syscall::Errno;
use crate::report::profile::{LEASE_MS, Mailbox, Profile, pace};

/// All zero is off. Every slow path reads it, and none writes it then.
pub struct Sampling {
    pub mailbox: Mailbox,
    /// The mean bytes between samples, or zero.
    period: AtomicUsize,
    /// The sampled blocks that have not been freed.
    live: AtomicUsize,
    for_good: AtomicBool,
    keeps_totals: AtomicBool,
    /// The command's last beat, and when it was first seen.
    beat: AtomicU64,
    beat_ms: AtomicU64,
    /// When the samples so far will have been paid for.
    paid_ms: AtomicU64,
}

pub static SAMPLING: Sampling = Sampling {
    mailbox: Mailbox::new(),
    period: AtomicUsize::new(0),
    live: AtomicUsize::new(0),
    for_good: AtomicBool::new(false),
    keeps_totals: AtomicBool::new(false),
    beat: AtomicU64::new(0),
    beat_ms: AtomicU64::new(0),
    paid_ms: AtomicU64::new(0),
};

/// How many sampled blocks start early in a page, by a hash of their address. Every large block's `free` asks whether it
/// was sampled, and this spares most of them the lock.
static AT_PAGES: [AtomicU32; 1024] = [const { AtomicU32::new(0) }; _];

fn at_page(address: usize) -> Option<&'static AtomicU32> {
    (address % PAGE < CACHE_WAY).then(|| &AT_PAGES[mix(address) >> (usize::BITS - AT_PAGES.len().ilog2())])
}

impl Sampling {
    /// With `keeps_totals`, a stack is remembered after its last block has been freed.
    pub fn start_for_good(&self, keeps_totals: bool) -> Result<(), Errno> {
        self.keeps_totals.store(keeps_totals, Relaxed);
        self.with_profile(|_| ())?;
        self.for_good.store(true, Relaxed);
        self.period.store(pace::SHORTEST_PERIOD, Relaxed);
        Ok(())
    }

    /// The mean bytes between samples, while sampling is on.
    #[inline]
    pub fn period(&self) -> Option<usize> {
        Some(self.period.load(Relaxed)).filter(|&period| period != 0)
    }

    /// Whether a command has asked, and no tick has seen that yet.
    #[inline]
    pub fn is_awaited(&self) -> bool {
        self.mailbox.beat.load(Relaxed) != 0 && self.period().is_none()
    }

    /// Brings [`Self::period`] up to date, and returns it.
    #[inline]
    pub fn tick(&self) -> Option<usize> {
        if self.mailbox.beat.load(Relaxed) != 0 || self.period().is_some() {
            self.follow();
        }
        self.period()
    }

    #[cold]
    #[inline(never)]
    fn follow(&self) {
        let now = HEAP.now_ms();
        let is_on = self.is_asked(now) || self.for_good.load(Relaxed);
        let debt = self.paid_ms.load(Relaxed).saturating_sub(now);
        let period = if is_on { pace::period(debt, self.live.load(Relaxed)) } else { 0 };
        if self.period.load(Relaxed) != period {
            self.period.store(period, Relaxed);
        }
    }

    fn is_asked(&self, now: u64) -> bool {
        let beat = self.mailbox.beat.load(Relaxed);
        if beat != self.beat.load(Relaxed) {
            self.beat_ms.store(now, Relaxed);
            self.beat.store(beat, Relaxed);
        } else if beat != 0 && now.saturating_sub(self.beat_ms.load(Relaxed)) > LEASE_MS {
            let _ = self.mailbox.beat.compare_exchange(beat, 0, Relaxed, Relaxed);
        }
        self.mailbox.beat.load(Relaxed) != 0
    }

    /// Records a block that stands for `weight` bytes. Frames below the stack address `floor` are the heap's.
    #[cold]
    #[inline(never)]
    pub fn allocated(&self, address: usize, size: usize, weight: usize, floor: usize) {
        let recorded = self.with_profile(|profile| {
            if profile.allocated(address, size, weight, floor, self.mailbox.round.load(Relaxed)).is_ok() {
                at_page(address).map(|count| count.fetch_add(1, Relaxed));
            }
            self.paid_ms.store(self.paid_ms.load(Relaxed).max(HEAP.now_ms()) + 1, Relaxed);
        });
        if let Err(Errno(error)) = recorded {
            self.mailbox.error.store(error as u64, Relaxed);
            self.mailbox.beat.store(0, Relaxed);
        }
        self.follow();
    }

    #[inline]
    pub fn has_live_blocks(&self) -> bool {
        self.live.load(Relaxed) != 0
    }

    /// For a block that may have been sampled, before it is freed or resized.
    #[inline(never)]
    pub fn freed(&self, address: usize) {
        let count = at_page(address);
        if count.is_none_or(|count| count.load(Relaxed) != 0)
            && self.with_profile(|it| it.freed(address)) == Ok(true)
        {
            count.map(|count| count.fetch_sub(1, Relaxed));
        }
    }

    /// Runs `work` under the records' lock, on a profile that is made if need be.
    pub fn with_profile<T>(&self, work: impl FnOnce(&mut Profile) -> T) -> Result<T, Errno> {
        records::with(|records| {
            let profile = match &mut records.profile {
                Some(profile) => profile,
                none => {
                    none.insert(process::keeping_errno(|| Profile::new(self.keeps_totals.load(Relaxed)))?)
                }
            };
            let outcome = work(profile);
            self.live.store(profile.live(), Relaxed);
            profile.publish(&self.mailbox);
            Ok(outcome)
        })
    }
}
