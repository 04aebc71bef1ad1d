//! A `Vec` in memory straight from the kernel, so that describing the heap does not change it.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::{fmt, slice};

use super::Mapping;
use super::memory::page_size;
use super::segments::Zeroable;
use super::syscall::Errno;

/// The first `len` items in the mapping are initialised.
pub struct MappedVec<T: Copy> {
    mapping: Mapping,
    len: usize,
    items: PhantomData<T>,
}

/// Text or a path.
pub type Bytes = MappedVec<u8>;

impl<T: Copy> MappedVec<T> {
    pub const fn new() -> Self {
        Self { mapping: Mapping::EMPTY, len: 0, items: PhantomData }
    }

    pub fn filled(len: usize, item: T) -> Result<Self, Errno> {
        let mut filled = Self::new();
        filled.reserve(len)?;
        (0..len).try_for_each(|_| filled.push(item))?;
        Ok(filled)
    }

    /// Its pages become resident only as they are used.
    pub fn zeroed(len: usize) -> Result<Self, Errno>
    where
        T: Zeroable,
    {
        let mut zeroed = Self::new();
        // SAFETY: the type allows it.
        unsafe { zeroed.extend_with_zeros(len) }.map(|()| zeroed)
    }

    /// # Safety
    /// All zero is a valid item, and the vector has never been truncated.
    pub unsafe fn extend_with_zeros(&mut self, more: usize) -> Result<(), Errno> {
        self.reserve(more).map(|()| self.len += more)
    }

    #[inline]
    pub fn push(&mut self, item: T) -> Result<(), Errno> {
        self.extend(&[item])
    }

    pub fn extend(&mut self, items: &[T]) -> Result<(), Errno> {
        self.reserve(items.len())?;
        // SAFETY: there is room after `len`, and `items` cannot borrow from `self`.
        unsafe { self.start().add(self.len).as_ptr().copy_from_nonoverlapping(items.as_ptr(), items.len()) };
        self.len += items.len();
        Ok(())
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    fn reserve(&mut self, more: usize) -> Result<(), Errno> {
        let needed = (self.len + more) * size_of::<T>();
        if needed > self.mapping.bytes() {
            self.mapping.grow_to(needed.next_power_of_two().max(page_size())).ok_or(Errno(libc::ENOMEM))?;
        }
        Ok(())
    }

    fn start(&self) -> NonNull<T> {
        NonNull::new(self.mapping.start().cast()).unwrap_or(NonNull::dangling())
    }
}

impl Bytes {
    /// Appends formatted text. `write!` calls this, so a failure keeps its cause.
    pub fn write_fmt(&mut self, text: fmt::Arguments) -> Result<(), Errno> {
        struct Sink<'a>(&'a mut Bytes);
        impl fmt::Write for Sink<'_> {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                self.0.extend(text.as_bytes()).map_err(|_| fmt::Error)
            }
        }
        fmt::write(&mut Sink(self), text).map_err(|_| Errno(libc::ENOMEM))
    }
}

impl<T: Copy> Default for MappedVec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Copy> Deref for MappedVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` items are initialised.
        unsafe { slice::from_raw_parts(self.start().as_ptr(), self.len) }
    }
}

impl<T: Copy> DerefMut for MappedVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the first `len` items are initialised, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start().as_ptr(), self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_survive_growth_as_in_a_vec() {
        let mut random = fastrand::Rng::with_seed(2);
        let (mut mapped, mut model) = (MappedVec::new(), Vec::new());
        for _ in 0..300 {
            let items: Vec<[u32; 3]> = (0..random.usize(..700)).map(|_| [random.u32(..); 3]).collect();
            mapped.extend(&items).unwrap();
            model.extend(items);
            let len = (model.len() + 100).saturating_sub(random.usize(..300));
            mapped.truncate(len);
            model.truncate(len);
            assert!(*mapped == *model);
        }
    }
}
