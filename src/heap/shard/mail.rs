//! Runs that came back to a shard while its lock was held. The holder frees them before it lets go, so a thread
//! that frees does not wait for one that has been preempted.
//!
//! They are linked through the table of records, where each run has a place that nothing else uses.

use super::pages::Return;
use crate::arena::{PageMap, Record, Run};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The count of runs has these low bits, which bounds the holder's work.
const COUNT_BITS: u32 = 8;
const FULL: usize = (1 << COUNT_BITS) - 1;
/// Runs are multiples of this, so a start and a length have 31 bits each.
const UNIT: usize = 1 << 10;

/// The address of the last run's record, above the count.
pub struct Mail(AtomicUsize);

fn record_at<'a>(address: usize) -> Option<&'a Record> {
    // SAFETY: it is zero, or a place in the table of records, which stays mapped.
    unsafe { std::ptr::with_exposed_provenance::<Record>(address).as_ref() }
}

impl Mail {
    /// Returns false if it is full.
    ///
    /// # Safety
    /// The run is the caller's, and no span lies there.
    #[cold]
    pub unsafe fn post(&self, map: &PageMap, run: Run, why: Return) -> bool {
        let address = map.space.addresses(run.start).record(Run { len: 1 << map.granule_shift(), ..run });
        let Some(record) = record_at(address) else { return false };
        record.previous.store((run.start / UNIT) << 33 | (run.len / UNIT) << 2 | why as usize, Relaxed);
        let push = |last: usize| {
            record.next.store(last >> COUNT_BITS, Relaxed);
            (last & FULL < FULL).then_some(address << COUNT_BITS | ((last & FULL) + 1))
        };
        self.0.fetch_update(Release, Relaxed, push).is_ok()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    /// Each run is the caller's once the iterator has given it.
    pub fn collect(&self) -> impl Iterator<Item = (Run, Return)> + use<> {
        let mut next = self.0.swap(0, Acquire) >> COUNT_BITS;
        std::iter::from_fn(move || {
            let record = record_at(next)?;
            let packed = record.previous.load(Relaxed);
            next = record.next.load(Relaxed);
            let why = *[Return::Freed, Return::Purged].get(packed % 4).unwrap_or(&Return::Refused);
            Some((Run { start: (packed >> 33) * UNIT, len: (packed >> 2) % (1 << 31) * UNIT }, why))
        })
    }
}
