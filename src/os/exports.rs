//! Finds a symbol that any loaded object exports, even one opened with `RTLD_LOCAL`.
//!
//! `dlsym` cannot see into such an object without `dlopen`, which allocates. This search serves
//! callers that have just run out of memory, so it reads the objects' GNU hash tables itself.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::NonNull;
use libc::{Elf64_Sym, dl_phdr_info};

const DT_NULL: usize = 0;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const SHN_UNDEF: u16 = 0;

/// The address of the first definition of `name`, in the order that the objects were loaded.
pub fn find(name: &CStr) -> Option<NonNull<c_void>> {
    struct Search<'a> {
        name: &'a CStr,
        found: Option<NonNull<c_void>>,
    }

    unsafe extern "C" fn visit(object: *mut dl_phdr_info, _size: usize, search: *mut c_void) -> c_int {
        // SAFETY: `search` is the one below, and the loader keeps `object` mapped during this call.
        unsafe {
            let search = &mut *search.cast::<Search>();
            search.found = Exports::of(&*object).and_then(|exports| exports.get(search.name));
            search.found.is_some().into()
        }
    }

    let mut search = Search { name, found: None };
    // SAFETY: `visit` takes its last argument for a `Search`, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    search.found
}

/// The dynamic symbols of one loaded object.
struct Exports {
    base: usize,
    names: *const c_char,
    symbols: *const Elf64_Sym,
    hash_table: *const u32,
}

impl Exports {
    /// # Safety
    /// `object` describes an object that is loaded.
    unsafe fn of(object: &dl_phdr_info) -> Option<Self> {
        let base = object.dlpi_addr as usize;
        // SAFETY: the loader gives the count of the program headers with their address.
        let headers = unsafe { core::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()) };
        let dynamic = headers.iter().find(|header| header.p_type == libc::PT_DYNAMIC)?;
        let first = (base + dynamic.p_vaddr as usize) as *const [usize; 2];
        let address_of = |wanted| {
            // SAFETY: the dynamic section is a list of tag and value pairs that ends at `DT_NULL`.
            let entries = (0..).map(|index| unsafe { *first.add(index) });
            let [_, value] =
                entries.take_while(|[tag, _]| *tag != DT_NULL).find(|[tag, _]| *tag == wanted)?;
            // The loader turns these offsets into addresses, except in a read-only section (the vDSO's).
            Some(if value < base { base + value } else { value })
        };
        Some(Self {
            base,
            names: address_of(DT_STRTAB)? as _,
            symbols: address_of(DT_SYMTAB)? as _,
            hash_table: address_of(DT_GNU_HASH)? as _,
        })
    }

    /// The table is four words of header, a Bloom filter, the first symbol of each bucket, and then
    /// each symbol's hash, whose lowest bit marks the end of a bucket.
    ///
    /// # Safety
    /// The object is still loaded.
    unsafe fn get(&self, name: &CStr) -> Option<NonNull<c_void>> {
        let hash =
            name.to_bytes().iter().fold(5381u32, |sum, &byte| sum.wrapping_mul(33).wrapping_add(byte.into()));
        // SAFETY: every index comes from the table, which the loader trusts in the same way.
        unsafe {
            let word = |index: usize| *self.hash_table.add(index) as usize;
            let (bucket_count, first_hashed) = (word(0), word(1));
            let buckets = 4 + 2 * word(2);
            let mut index = word(buckets + (hash as usize).checked_rem(bucket_count)?);
            if index == 0 {
                return None;
            }
            loop {
                let symbol = &*self.symbols.add(index);
                if symbol.st_shndx != SHN_UNDEF
                    && CStr::from_ptr(self.names.add(symbol.st_name as usize)) == name
                {
                    return NonNull::new((self.base + symbol.st_value as usize) as *mut c_void);
                }
                if word(buckets + bucket_count + index - first_hashed) & 1 == 1 {
                    return None;
                }
                index += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::find;

    #[test]
    fn finds_what_dlsym_finds() {
        for name in [c"getpid", c"qsort", c"opendir", c"dl_iterate_phdr"] {
            // SAFETY: the name is a C string.
            let expected = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
            assert_eq!(find(name).map(|address| address.as_ptr()), Some(expected), "{name:?}");
        }
    }

    #[test]
    fn a_name_that_nobody_defines_is_not_found() {
        for name in [c"", c"getpi", c"getpid_", c"no_object_defines_this"] {
            assert_eq!(find(name), None, "{name:?}");
        }
    }
}
