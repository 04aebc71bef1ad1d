//! Reads a copy of the kernel's vDSO that has an inaccessible page on each side.

use super::{Definition, Name, Object};
use crate::os::{Mapping, memory, process};
use std::{ptr, slice};

const CLOCK_GETTIME: Name = Name::new(crate::os::arch::VDSO_CLOCK);

struct Image {
    _mapping: Mapping,
    bytes: &'static mut [u8],
}

impl Image {
    fn of_vdso() -> Self {
        let start = process::auxiliary(libc::AT_SYSINFO_EHDR);
        // SAFETY: the kernel maps a whole file there.
        let vdso = unsafe { Object::mapped_at(start, 0, ptr::null()) }.unwrap();
        let (original, page) = (vdso.bytes(start, usize::MAX), memory::page_size());
        let len = original.len().next_multiple_of(page);
        let mapping = Mapping::new(len + 2 * page).unwrap();
        // SAFETY: all of these pages are the mapping's.
        let bytes = unsafe {
            for fence in [0, page + len] {
                assert_eq!(libc::mprotect(mapping.start().add(fence).cast(), page, libc::PROT_NONE), 0);
            }
            slice::from_raw_parts_mut(mapping.start().add(page), original.len())
        };
        bytes.copy_from_slice(original);
        Self { _mapping: mapping, bytes }
    }

    fn object(&self) -> Object {
        // SAFETY: the copy starts on a page, and no test keeps the object for longer.
        unsafe { Object::mapped_at(self.bytes.as_ptr().addr(), 0, ptr::null()) }.unwrap()
    }

    fn offset(&self, address: usize) -> usize {
        address - self.bytes.as_ptr().addr()
    }

    fn add_to_word(&mut self, offset: usize, amount: usize) {
        let word = self.bytes[offset..].first_chunk_mut().unwrap();
        *word = usize::from_ne_bytes(*word).wrapping_add(amount).to_ne_bytes();
    }
}

#[test]
fn an_unrelocated_object_that_is_linked_at_the_top_of_memory_is_read_in_place() {
    const TOP: usize = 0xffff_ffff_ff70_0000;
    const TABLES: [usize; 4] = [4, 5, 6, 0x6fff_fef5];
    let mut image = Image::of_vdso();
    let object = image.object();
    let function = object.definition(CLOCK_GETTIME).unwrap().address;

    let entries = (object.dynamic().unwrap().start + 8..).step_by(16).zip(object.entries());
    let tables = entries.filter(|(_, [tag, _])| TABLES.contains(tag)).map(|(value, _)| value);
    let segments = object.segments.iter().map(|segment| (&raw const segment.p_vaddr).addr());
    let symbols = object.symbols().symbols.iter().map(|symbol| &symbol.st_value);
    let values = symbols.filter(|&&value| value as usize == function - object.base);
    let words: Vec<_> =
        tables.chain(segments).chain(values.map(|value| ptr::from_ref(value).addr())).collect();
    words.into_iter().for_each(|word| image.add_to_word(image.offset(word), TOP));

    assert_eq!(image.object().base, object.base.wrapping_sub(TOP));
    assert_eq!(image.object().definition(CLOCK_GETTIME).map(|found| found.address), Some(function));
}

#[test]
fn damaged_tables_never_lead_outside_the_object() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut image = Image::of_vdso();
    let (original, inside) = (image.bytes.to_vec(), image.bytes.as_ptr_range());
    let tables_start = image.offset(image.object().segments.as_ptr_range().end.addr());
    let tables_end = image.offset(image.object().dynamic().unwrap().end);
    let mut found = 0;
    for _ in 0..5000 {
        image.bytes.copy_from_slice(&original);
        for _ in 0..random.usize(1..30) {
            let amount = random.usize(..) >> random.usize(..64);
            image.add_to_word(random.usize(tables_start..tables_end - 8) / 4 * 4, amount);
        }
        let object = image.object();
        _ = (object.needed().count(), object.is_called(b"libc.so.6"), object.references().count());
        assert!(object.definition(Name::new(b"no_such_name")).is_none());
        if let Some(Definition { address, size, .. }) = object.definition(CLOCK_GETTIME) {
            assert!(inside.start.addr() <= address && address + size <= inside.end.addr());
            found += 1;
        }
    }
    assert!((500..4500).contains(&found), "{found} of 5000 copies still had the name");
}
