//! A span's two bitmaps: its owner's thread, the holder of its lock and other threads, all at once.

#[allow(dead_code, reason = "the heap uses the rest")]
#[path = "../../src/heap/small/bitmap.rs"]
mod real;

use crate::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};
use crate::execution::{Counter, check, together};
use real::{Bitmaps, Tag, Word};
use standard::rc::Rc;

/// Four blocks, all live at first, and the contents of the first.
struct Span {
    tag: AtomicU16,
    words: [AtomicU64; 2],
    contents: Counter,
}

impl Span {
    fn new(is_stacked: bool) -> Rc<Self> {
        let words = [AtomicU64::new(0), AtomicU64::new(0)];
        let span = Rc::new(Self { tag: AtomicU16::new(0), words, contents: Counter::default() });
        span.tag.store(Tag::of_new_span(3, is_stacked).0, Relaxed);
        span
    }

    fn bitmaps(&self) -> Bitmaps<'_> {
        Bitmaps { tag: &self.tag, own: &self.words[..1], shared: &self.words[1..], capacity: 4 }
    }

    fn word(&self) -> Word<'_> {
        self.bitmaps().words().next().unwrap()
    }

    fn free_blocks(&self) -> Vec<usize> {
        (0..4).filter(|&index| self.word().free() >> index & 1 == 1).collect()
    }
}

#[test]
fn a_block_freed_during_a_merge_is_merged_or_reported() {
    for was_known in [false, true] {
        check(4, move || {
            let span = Span::new(false);
            if was_known {
                span.bitmaps().set_known();
            }
            let merge = |span: &Span| {
                span.bitmaps().merge();
                span.words[0].load(Relaxed) == 1
            };
            let [is_merged, is_reported] = together(&span, [merge, |span| span.word().put_shared(1)]);
            assert!(is_merged || is_reported);
            span.bitmaps().set_known();
            assert_eq!(span.free_blocks(), [0]);
        });
    }
}

#[test]
fn a_block_freed_as_its_span_leaves_the_lists_is_seen_or_reported() {
    for is_stacked in [false, true] {
        check(4, move || {
            let span = Span::new(is_stacked);
            span.bitmaps().set_known();
            let unlist = |span: &Span| {
                span.bitmaps().set_unknown();
                span.bitmaps().spare_count() == 1
            };
            let [is_seen, is_reported] = together(&span, [unlist, |span| span.word().put_shared(1)]);
            assert!(is_seen || is_reported);
        });
    }
}

#[test]
fn one_of_the_last_two_frees_reports_the_empty_span() {
    check(4, || {
        let span = Span::new(false);
        span.word().flip_own(0b1100);
        span.bitmaps().set_known();
        let reports = together(&span, [|span| span.word().put_shared(1), |span| span.word().put_shared(2)]);
        assert!(reports.contains(&true) && span.bitmaps().spare_count() == 4);
    });
}

/// The owner's thread has passed its test of the tag, so the borrower's flag does not stop it.
#[test]
fn a_borrowed_block_stays_live_whatever_its_owner_frees_meanwhile() {
    fn owner(span: &Span) -> u64 {
        span.contents.increment();
        span.word().put_own(1);
        0
    }
    fn borrower(span: &Span) -> u64 {
        let (_, bits) = span.bitmaps().take_shared(1).unwrap();
        if bits == 1 {
            span.contents.increment();
        }
        bits
    }
    fn stranger(span: &Span) -> u64 {
        span.word().put_shared(0b1000);
        0
    }
    check(3, || {
        let span = Span::new(false);
        span.word().flip_own(0b10);
        let [_, borrowed, _] = together(&span, [owner, borrower, stranger]);
        let expected = Vec::from_iter([0, 1, 3].into_iter().filter(|index| borrowed != 1 << index));
        assert_eq!((span.free_blocks(), expected.len()), (expected, 2));
        span.bitmaps().merge();
        assert_eq!(span.words[0].load(Relaxed), 0b1011 ^ borrowed);
    });
}

#[test]
fn a_borrowed_block_that_is_freed_during_a_merge_ends_free() {
    check(4, || {
        let span = Span::new(false);
        span.word().flip_own(1);
        assert_eq!(span.bitmaps().take_shared(1), Some((0, 1)));
        together(&span, [|span| span.bitmaps().merge(), |span| _ = span.word().put_shared(1)]);
        span.bitmaps().set_known();
        assert_eq!(span.free_blocks(), [0]);
    });
}

/// The holder of the lock may give the block's page back, or the whole span.
#[test]
fn whoever_sees_a_block_spare_comes_after_its_last_use() {
    fn purge(span: &Span) {
        if span.word().spare() == 1 {
            span.contents.increment();
        }
    }
    let frees: [fn(&Span); 2] = [
        |span| {
            span.contents.increment();
            span.word().flip_own(1);
        },
        |span| {
            span.contents.increment();
            span.word().put_shared(1);
        },
    ];
    for free in frees {
        check(4, move || _ = together(&Span::new(false), [free, purge]));
    }
}
