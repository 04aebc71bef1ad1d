//! The objects that the dynamic loader has loaded, read from their own ELF tables.
//!
//! `dlopen` and `dlsym` would be shorter, but they allocate, and they free the message that the program
//! may just have got from `dlerror`.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{iter, mem, slice};

use libc::{Elf64_Phdr, Elf64_Sym, dl_phdr_info};

use crate::os::memory::PAGE;

const DT_NEEDED: usize = 1;
const DT_PLTRELSZ: usize = 2;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
const DT_SONAME: usize = 14;
const DT_JMPREL: usize = 23;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_RELACOUNT: usize = 0x6fff_fff9;

const STT_GNU_IFUNC: u8 = 10;
const R_X86_64_64: u32 = 1;
const R_X86_64_GLOB_DAT: u32 = 6;
const R_X86_64_JUMP_SLOT: u32 = 7;

#[repr(C)]
struct Relocation {
    offset: usize,
    kind: u32,
    symbol: u32,
    addend: isize,
}

/// Proof that this thread holds the loader's list, so that no object comes or goes.
pub struct Loader {
    /// Changes whenever an object is loaded or unloaded.
    pub generation: u64,
}

impl Loader {
    /// Runs `work` under the loader's lock, which is recursive.
    pub fn hold<T>(mut work: impl FnMut(&Loader) -> T) -> Option<T> {
        let mut result = None;
        iterate(|info| {
            result = Some(work(&Loader { generation: info.dlpi_adds + info.dlpi_subs }));
            false
        });
        result
    }

    /// Visits the program, then the preloads, then the rest in the order of their loading.
    pub fn for_each_object(&self, mut visit: impl FnMut(Object)) {
        iterate(|info| {
            visit(Object::new(info));
            true
        });
    }
}

fn iterate<F: FnMut(&dl_phdr_info) -> bool>(mut go_on: F) {
    unsafe extern "C" fn step<F: FnMut(&dl_phdr_info) -> bool>(
        info: *mut dl_phdr_info,
        _size: usize,
        go_on: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid record, and the closure that `iterate` gave it.
        c_int::from(!unsafe { (*go_on.cast::<F>())(&*info) })
    }
    // SAFETY: `step::<F>` matches the closure, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(step::<F>), (&raw mut go_on).cast()) };
}

/// The program or a shared library.
///
/// It points into the object's image: use it only under a [`Loader`] of the generation that made it.
#[derive(Clone, Copy)]
pub struct Object {
    base: usize,
    path: *const c_char,
    segments: &'static [Elf64_Phdr],
    strings: usize,
    symbols: usize,
    soname: Option<usize>,
}

// SAFETY: the pointers lead to tables that no thread changes.
unsafe impl Send for Object {}

impl Object {
    fn new(info: &dl_phdr_info) -> Self {
        // SAFETY: the loader keeps the program headers for as long as the object.
        let segments = unsafe { slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
        let (base, path) = (info.dlpi_addr as usize, info.dlpi_name);
        let object = Self { base, path, segments, strings: 0, symbols: 0, soname: None };
        Self {
            strings: object.table(DT_STRTAB).unwrap_or(0),
            symbols: object.table(DT_SYMTAB).unwrap_or(0),
            soname: object.tagged(DT_SONAME).next(),
            ..object
        }
    }

    fn segments(&self, kind: u32, flags: u32) -> impl Iterator<Item = Range<usize>> + use<> {
        let base = self.base;
        self.segments.iter().filter(move |s| s.p_type == kind && s.p_flags & flags == flags).map(move |s| {
            let start = base.wrapping_add(s.p_vaddr as usize);
            start..start + s.p_memsz as usize
        })
    }

    /// The values of the dynamic section's entries with this tag.
    fn tagged(&self, tag: usize) -> impl Iterator<Item = usize> + use<> {
        let entries = self.segments(libc::PT_DYNAMIC, 0).next().map_or(&[][..], |section| {
            // SAFETY: the dynamic section is a mapped array of tag and value pairs.
            unsafe { slice::from_raw_parts(section.start as *const [usize; 2], section.len() / 16) }
        });
        entries.iter().take_while(|entry| entry[0] != 0).filter(move |entry| entry[0] == tag).map(|e| e[1])
    }

    fn table(&self, tag: usize) -> Option<usize> {
        // The loader adds the base in place, unless the section is read-only as the vDSO's is.
        self.tagged(tag).next().map(|at| if at < self.base { self.base + at } else { at })
    }

    fn string(&self, offset: usize) -> &'static [u8] {
        // SAFETY: offsets come from the object's own tables, and its strings end in a NUL.
        unsafe { CStr::from_ptr((self.strings + offset) as *const c_char) }.to_bytes()
    }

    fn symbol(&self, index: u32) -> &'static Elf64_Sym {
        // SAFETY: indices come from the object's own hash and relocation tables.
        unsafe { &*(self.symbols as *const Elf64_Sym).add(index as usize) }
    }

    pub fn has_code_at(&self, address: usize) -> bool {
        self.segments(libc::PT_LOAD, libc::PF_X).any(|code| code.contains(&address))
    }

    /// The word at `address`, if all of it is in this object.
    pub fn word_at(&self, address: usize) -> Option<usize> {
        let last = address.checked_add(7)?;
        let inside = self.segments(libc::PT_LOAD, libc::PF_R).any(|s| s.start <= address && last < s.end);
        // SAFETY: the eight bytes lie in a readable segment.
        inside.then(|| unsafe { (address as *const usize).read_unaligned() })
    }

    /// The names of the libraries that this object was linked against, in link order.
    pub fn needed(&self) -> impl Iterator<Item = &'static [u8]> + use<> {
        let object = *self;
        self.tagged(DT_NEEDED).map(move |offset| object.string(offset))
    }

    /// Whether this is the library that an entry of [`Object::needed`] means.
    pub fn is_called(&self, needed: &[u8]) -> bool {
        let file_name = |path: &[u8]| path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1);
        if let Some(soname) = self.soname {
            return self.string(soname) == needed;
        }
        // SAFETY: the loader gives every object a path, empty for the program.
        let path = unsafe { CStr::from_ptr(self.path) }.to_bytes();
        path[file_name(path)..] == needed[file_name(needed)..]
    }

    /// The function that this object exports as `name`.
    pub fn definition(&self, name: &[u8]) -> Option<Definition> {
        let defines = |index: &u32| {
            let symbol = self.symbol(*index);
            symbol.st_shndx != 0 && self.string(symbol.st_name as usize) == name
        };
        // SAFETY: a hash table's own header and chains give the indices.
        let word = |table: usize, index: u32| unsafe { *(table as *const u32).add(index as usize) };
        let index = if let Some(table) = self.table(DT_GNU_HASH) {
            // Four words of header, a Bloom filter, the buckets, and then each symbol's hash, odd at the
            // end of a chain.
            let (buckets, first_symbol, heads) = (word(table, 0), word(table, 1), 4 + 2 * word(table, 2));
            let hash = name.iter().fold(5381u32, |hash, &b| hash.wrapping_mul(33).wrapping_add(b.into()));
            let head = word(table, heads + hash.checked_rem(buckets)?);
            let goes_on = |index: u32| word(table, heads + buckets + index - first_symbol) & 1 == 0;
            iter::successors((head != 0).then_some(head), |&i| goes_on(i).then_some(i + 1)).find(defines)
        } else {
            // The older table is rare enough to use only for its count of symbols.
            (1..word(self.table(DT_HASH)?, 1)).find(defines)
        };
        let symbol = self.symbol(index?);
        let address = self.base + symbol.st_value as usize;
        Some(Definition { address, is_resolver: symbol.st_info & 0xf == STT_GNU_IFUNC })
    }

    /// Visits each word that the loader fills with the address of a named symbol.
    pub fn for_each_slot(&self, mut visit: impl FnMut(&[u8], Slot)) {
        // Relocations that name no symbol come first, and are most of them.
        let nameless = self.tagged(DT_RELACOUNT).next().unwrap_or(0);
        for (table, size, skip) in [(DT_RELA, DT_RELASZ, nameless), (DT_JMPREL, DT_PLTRELSZ, 0)] {
            let (Some(table), Some(size)) = (self.table(table), self.tagged(size).next()) else { continue };
            // SAFETY: the dynamic section gives the table's place and size.
            let all =
                unsafe { slice::from_raw_parts(table as *const Relocation, size / size_of::<Relocation>()) };
            for relocation in all.iter().skip(skip) {
                let address = self.base + relocation.offset;
                let is_address =
                    matches!(relocation.kind, R_X86_64_64 | R_X86_64_GLOB_DAT | R_X86_64_JUMP_SLOT);
                if is_address && relocation.addend == 0 && address.is_multiple_of(8) {
                    let name = self.string(self.symbol(relocation.symbol).st_name as usize);
                    visit(name, Slot { address, only_called: relocation.kind == R_X86_64_JUMP_SLOT });
                }
            }
        }
    }

    /// Points one of this object's slots at `target`, as lazy binding does. Does nothing if the slot is
    /// read-only and the kernel keeps it so.
    ///
    /// # Safety
    /// The loader has finished relocating this object, and `target` is the function that it means to call.
    pub unsafe fn rebind(&self, slot: Slot, target: usize) {
        let page = slot.address & !(PAGE - 1);
        let read_only = self
            .segments(libc::PT_GNU_RELRO, 0)
            .any(|s| (s.start & !(PAGE - 1)..s.end & !(PAGE - 1)).contains(&page));
        // SAFETY: the page holds only relocated data, which stays readable throughout.
        let protect = |access| unsafe { libc::mprotect(page as *mut c_void, PAGE, access) == 0 };
        if !read_only || protect(libc::PROT_READ | libc::PROT_WRITE) {
            // SAFETY: the slot is an aligned word, and now writable.
            unsafe { AtomicUsize::from_ptr(slot.address as *mut usize) }.store(target, Relaxed);
            if read_only {
                protect(libc::PROT_READ);
            }
        }
    }
}

/// An exported function.
#[derive(Clone, Copy)]
pub struct Definition {
    address: usize,
    is_resolver: bool,
}

impl Definition {
    /// The first bytes of its code, which is in `object`.
    pub fn first_word(self, object: &Object) -> Option<usize> {
        object.word_at(self.address)
    }

    /// Where its code starts.
    pub fn entry(self) -> usize {
        if !self.is_resolver {
            return self.address;
        }
        // SAFETY: an indirect function's symbol is a resolver that takes nothing and returns the address.
        unsafe { mem::transmute::<usize, extern "C" fn() -> usize>(self.address)() }
    }
}

/// A word through which an object reaches a symbol. It lives as long as its [`Object`].
#[derive(Clone, Copy)]
pub struct Slot {
    address: usize,
    /// The object only jumps through it, and never sees or compares its value.
    pub only_called: bool,
}

impl Slot {
    pub fn target(self) -> usize {
        // SAFETY: the slot is an aligned word in its object's data.
        unsafe { (self.address as *const usize).read_volatile() }
    }
}

/// The word at any address, or `None` where reading it would fault.
pub fn peek(address: usize) -> Option<usize> {
    let mut word = 0usize;
    let into = libc::iovec { iov_base: (&raw mut word).cast(), iov_len: 8 };
    let from = libc::iovec { iov_base: address as *mut c_void, iov_len: 8 };
    // SAFETY: the kernel checks the source, and writes only `word`.
    (unsafe { libc::process_vm_readv(libc::getpid(), &into, 1, &from, 1, 0) } == 8).then_some(word)
}
