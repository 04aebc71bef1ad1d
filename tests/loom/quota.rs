//! The count of bytes in use, and its limit.

#[allow(dead_code, reason = "the arena uses the rest")]
#[path = "../../src/arena/quota.rs"]
mod real;

use crate::execution::{check, together};
use real::Quota;
use standard::rc::Rc;

type Limited = (Quota, Option<usize>);

fn limited_to(limit: Option<usize>) -> Rc<Limited> {
    Rc::new((Quota::new(), limit))
}

fn take<const LEN: usize>((quota, limit): &Limited) -> bool {
    quota.take(LEN, *limit, || Some(())).is_some()
}

fn be_refused<const LEN: usize>((quota, limit): &Limited) -> bool {
    quota.take(LEN, *limit, || None::<()>).is_some()
}

#[test]
fn exactly_those_requests_succeed_that_fit_the_limit() {
    check(2, || {
        let quota = limited_to(Some(8));
        let taken = together(&quota, [take::<4>; 3]);
        assert_eq!(taken.iter().filter(|&&taken| taken).count(), 2);
        assert_eq!((quota.0.used(), quota.0.peak()), (8, 8));
    });
}

#[test]
fn what_is_given_back_or_refused_by_the_kernel_is_not_counted() {
    fn take_and_give(quota: &Limited) -> bool {
        take::<2>(quota).then(|| quota.0.give(2)).is_some()
    }
    check(2, || {
        let quota = limited_to(Some(8));
        assert_eq!(together(&quota, [take::<1>, take_and_give, be_refused::<4>]), [true, true, false]);
        assert_eq!(quota.0.used(), 1);
    });
}

#[test]
fn a_request_that_the_kernel_refuses_is_no_peak() {
    check(2, || {
        let quota = limited_to(None);
        together(&quota, [take::<1>, be_refused::<{ 1 << 62 }>]);
        assert_eq!(quota.0.peak(), 1);
    });
}
