//! Loom's atomics, made fit for the library's code.
//!
//! - They can be made in a `const`: each is only an address, behind which the execution puts loom's.
//! - Loom takes a `SeqCst` access for an `AcqRel` one, and honours only a `SeqCst` fence. So a fence goes
//!   between a `SeqCst` write and that thread's next `SeqCst` access. Weakening either removes it.
//! - Loom leaves a store unordered with another thread's exchange, so a store is made as an exchange.

#![allow(dead_code, reason = "the library need not use every operation")]

use crate::execution::EXECUTION;
use loom::sync::atomic::AtomicUsize as Modelled;
use standard::rc::Rc;
pub use standard::sync::atomic::Ordering::{self, SeqCst};

fn fence_if_due(order: Ordering) {
    let thread = loom::thread::current().id();
    let take = |unfenced: &mut Vec<_>| unfenced.extract_if(.., |other| *other == thread).count() > 0;
    if order == SeqCst && EXECUTION.with_borrow_mut(|execution| take(&mut execution.unfenced)) {
        loom::sync::atomic::fence(SeqCst);
    }
}

fn write<T>(order: Ordering, access: impl FnOnce() -> T) -> T {
    fence_if_due(order);
    let result = access();
    if order == SeqCst {
        let thread = loom::thread::current().id();
        EXECUTION.with_borrow_mut(|execution| execution.unfenced.push(thread));
    }
    result
}

macro_rules! atomics {
    ($($name:ident($int:ty)),*) => {$(
        pub struct $name($int);

        impl $name {
            pub const fn new(value: $int) -> Self {
                assert!(value == 0, "modelled atomics start at zero");
                Self(value)
            }

            pub fn address(&self) -> usize {
                &raw const self.0 as usize
            }

            fn modelled(&self) -> Rc<Modelled> {
                EXECUTION.with_borrow_mut(|execution| execution.atomic(self.address()))
            }

            pub fn load(&self, order: Ordering) -> $int {
                fence_if_due(order);
                self.modelled().load(order) as _
            }

            pub fn store(&self, value: $int, order: Ordering) {
                let exchange = if order == SeqCst { Ordering::Release } else { order };
                write(order, || self.modelled().swap(value as _, exchange));
            }

            pub fn compare_exchange(
                &self,
                old: $int,
                new: $int,
                order: Ordering,
                failure: Ordering,
            ) -> Result<$int, $int> {
                let result = write(order, || self.modelled().compare_exchange(old as _, new as _, order, failure));
                result.map(|value| value as _).map_err(|value| value as _)
            }

            pub fn fetch_update(
                &self,
                order: Ordering,
                failure: Ordering,
                mut update: impl FnMut($int) -> Option<$int>,
            ) -> Result<$int, $int> {
                let mut old = self.load(failure);
                loop {
                    match self.compare_exchange(old, update(old).ok_or(old)?, order, failure) {
                        Err(now) => old = now,
                        done => return done,
                    }
                }
            }

            atomics!(@exchanges $int: swap fetch_add fetch_sub fetch_max fetch_or fetch_and fetch_xor);
        }
    )*};
    (@exchanges $int:ty: $($method:ident)*) => {$(
        pub fn $method(&self, value: $int, order: Ordering) -> $int {
            write(order, || self.modelled().$method(value as _, order)) as _
        }
    )*};
}

atomics!(AtomicU8(u8), AtomicU16(u16), AtomicU32(u32), AtomicU64(u64), AtomicUsize(usize));
