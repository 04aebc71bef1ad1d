//! An owner's lists of spans. They are behind its lock.

use super::span::{Span, State};
use crate::strategy::BINS;
use std::sync::atomic::Ordering::Relaxed;

/// The spans of one size. The counts only guide choices.
pub struct SizeClass {
    /// By [`State`].
    firsts: [Option<Span>; 3],
    /// The bytes of all its spans.
    pub bytes: usize,
    /// How many spans are on a list.
    pub listed: u32,
    /// The blocks that it has borrowed since it last got a span.
    pub borrowed: u32,
}

#[repr(C)]
pub struct Lists {
    /// The bytes of all spans.
    pub bytes: usize,
    /// The most of them that were not empty, since its thread last left its current spans.
    pub most_used: usize,
    /// What may be empty. It rises when a span is wanted after others were `released`.
    pub allowance: usize,
    pub released: usize,
    /// The next size to give up an empty span for another's sake.
    pub victim: usize,
    pub classes: [SizeClass; BINS],
}

fn next_of(span: Span) -> Option<Span> {
    // SAFETY: links hold the addresses of spans.
    unsafe { Span::at(span.record().next.load(Relaxed)) }
}

impl SizeClass {
    #[inline]
    pub fn first(&self, list: State) -> Option<Span> {
        *self.firsts.get(list as usize)?
    }

    /// The span to take from next.
    #[inline]
    pub fn best(&self) -> Option<Span> {
        self.firsts[0].or(self.firsts[1]).or(self.firsts[2])
    }

    pub fn iter(&self, list: State) -> impl Iterator<Item = Span> + use<> {
        std::iter::successors(self.first(list), |&span| next_of(span))
    }

    /// Takes a span off its list, if it is on one, and puts it first on that of its new state. The first span's
    /// `previous` is left stale, to spare a cache miss.
    #[inline]
    pub fn set_state(&mut self, span: Span, to: State) {
        let (record, next) = (span.record(), next_of(span));
        if let Some(first) = self.firsts.get_mut(span.state() as usize) {
            if *first == Some(span) {
                *first = next;
            // SAFETY: links hold the addresses of spans.
            } else if let Some(previous) = unsafe { Span::at(record.previous.load(Relaxed)) } {
                previous.record().next.store(record.next.load(Relaxed), Relaxed);
                next.inspect(|next| next.record().previous.store(previous.address(), Relaxed));
            }
            self.listed -= 1;
        }
        span.set_state(to);
        if let Some(first) = self.firsts.get_mut(to as usize) {
            let next = first.replace(span);
            record.next.store(next.map_or(0, Span::address), Relaxed);
            next.inspect(|next| next.record().previous.store(span.address(), Relaxed));
            self.listed += 1;
        }
    }
}
