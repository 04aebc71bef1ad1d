//! A `Vec` in memory straight from the kernel, so that describing the heap does not change it.

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::{fmt, slice};

use super::memory::{self, PAGE};
use super::syscall::Errno;

/// The first `len` items are initialised. `mapped` bytes are mapped at `items`, or none.
pub struct MappedVec<T: Copy> {
    items: NonNull<T>,
    len: usize,
    mapped: usize,
}

/// Text or a path.
pub type Bytes = MappedVec<u8>;

// SAFETY: the vector owns its items and their mapping.
unsafe impl<T: Copy + Send> Send for MappedVec<T> {}

// SAFETY: a shared vector gives only shared access to its items.
unsafe impl<T: Copy + Sync> Sync for MappedVec<T> {}

impl<T: Copy> MappedVec<T> {
    pub const fn new() -> Self {
        Self { items: NonNull::dangling(), len: 0, mapped: 0 }
    }

    pub fn filled(len: usize, item: T) -> Result<Self, Errno> {
        let mut filled = Self::new();
        filled.reserve(len)?;
        (0..len).try_for_each(|_| filled.push(item))?;
        Ok(filled)
    }

    pub fn push(&mut self, item: T) -> Result<(), Errno> {
        self.extend(&[item])
    }

    pub fn extend(&mut self, items: &[T]) -> Result<(), Errno> {
        self.reserve(items.len())?;
        // SAFETY: there is room after `len`, and `items` cannot borrow from `self`.
        unsafe { self.items.add(self.len).as_ptr().copy_from_nonoverlapping(items.as_ptr(), items.len()) };
        self.len += items.len();
        Ok(())
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    fn reserve(&mut self, more: usize) -> Result<(), Errno> {
        let needed = (self.len + more) * size_of::<T>();
        if needed > self.mapped { self.grow(needed.next_power_of_two().max(PAGE)) } else { Ok(()) }
    }

    #[cold]
    fn grow(&mut self, bytes: usize) -> Result<(), Errno> {
        let address = match self.mapped {
            0 => memory::map(bytes),
            // SAFETY: the mapping is ours, and nothing borrows from it.
            old => unsafe { memory::remap(self.address(), old, bytes) },
        };
        self.items =
            address.and_then(|address| NonNull::new(address as *mut T)).ok_or(Errno(libc::ENOMEM))?;
        self.mapped = bytes;
        Ok(())
    }

    fn address(&self) -> usize {
        self.items.as_ptr() as usize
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
        unsafe { slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T: Copy> DerefMut for MappedVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the first `len` items are initialised, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.items.as_ptr(), self.len) }
    }
}

impl<T: Copy> Drop for MappedVec<T> {
    fn drop(&mut self) {
        // SAFETY: the mapping, if there is one, is ours, and nothing borrows from it any more.
        unsafe { memory::unmap(self.address(), self.mapped) };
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
