//! The objects that were loaded last, reached without a walk past all the others.
//!
//! `dl_iterate_phdr` always starts at the program. glibc from 2.35 on also tells which entry of its list holds an
//! address, and the entries are linked both ways.

use std::ffi::c_char;
use std::iter;

use super::object::Object;
use super::unwind::Finder;
use crate::os::futex;

/// The public part of `struct link_map`.
#[repr(C)]
struct Link {
    base: usize,
    path: *const c_char,
    dynamic: usize,
    next: Option<&'static Link>,
    previous: Option<&'static Link>,
}

/// The end of the loader's list. It is good while the list is locked.
#[derive(Clone, Copy)]
pub struct Newest {
    first: &'static Link,
    pub count: usize,
}

impl Newest {
    /// The rank of the first of them. Their true places in the list are not known, and this is above any.
    pub const RANK: usize = 1 << 30;

    /// The last `count` objects of the list that has the object at `near`, less the program.
    ///
    /// # Safety
    /// The caller holds the lock of that list for as long as it uses the result.
    pub unsafe fn find(near: usize, count: usize) -> Option<Self> {
        let count = Some(count).filter(|&count| count > 0)?;
        // SAFETY: the address is that of an entry of the locked list.
        let near = unsafe { (Finder::new().placement(near)?.link_map as *const Link).as_ref() };
        let last = iter::successors(near, |link| link.next).last();
        let backwards = iter::successors(last, |link| link.previous).filter(|link| link.previous.is_some());
        let (first, count) = backwards.zip(1..=count).last()?;
        let newest = Self { first, count };
        (newest.objects(0).count() == count).then_some(newest)
    }

    /// Whether they start with this object.
    pub fn start_with(self, object: &Object) -> bool {
        object.dynamic().is_some_and(|section| section.start == self.first.dynamic)
    }

    /// Those from `rank` on. They end early at one whose headers cannot be found.
    pub fn objects(self, rank: usize) -> impl Iterator<Item = Object> {
        let links = iter::successors(Some(self.first), |link| link.next).zip(Self::RANK..);
        links.skip(rank.saturating_sub(Self::RANK)).map_while(|(link, rank)| link.object(rank))
    }
}

impl Link {
    fn object(&self, rank: usize) -> Option<Object> {
        let start = Finder::new().placement(self.dynamic)?.start;
        // SAFETY: the kernel has just read the page, which stays while the list is locked, as the path does.
        let object = (start.is_multiple_of(4096) && futex::differs(start, 0))
            .then(|| unsafe { Object::mapped_at(start, rank, self.path) })??;
        (object.base == self.base && object.dynamic()?.start == self.dynamic).then_some(object)
    }
}
