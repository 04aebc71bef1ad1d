//! The program or a shared library, read from its own ELF tables.

use std::ffi::{CStr, c_char};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{iter, mem, slice};

use libc::{Elf64_Phdr, Elf64_Sym, dl_phdr_info};

use crate::os::arch::relocation;
use crate::os::memory::page_size;
use crate::os::syscall::syscall;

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

#[repr(C)]
struct Relocation {
    offset: usize,
    kind: u32,
    symbol: u32,
    addend: usize,
}

/// The name of a symbol, with the hash by which objects index it.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    pub text: &'a [u8],
    pub hash: u32,
}

impl<'a> Name<'a> {
    pub const fn new(text: &'a [u8]) -> Self {
        let (mut hash, mut at) = (5381u32, 0);
        while at < text.len() {
            hash = hash.wrapping_mul(33).wrapping_add(text[at] as u32);
            at += 1;
        }
        Self { text, hash }
    }
}

/// It points into the object's image, so it is good only while the object stays loaded.
#[derive(Clone, Copy)]
pub struct Object {
    /// Its place in the order of loading. The program is 0.
    pub index: usize,
    pub base: usize,
    path: *const c_char,
    segments: &'static [Elf64_Phdr],
    dynamic: &'static [[usize; 2]],
}

/// An object's exports, ready to be searched.
pub struct Symbols {
    base: usize,
    strings: usize,
    symbols: usize,
    gnu_hash: usize,
    old_hash: usize,
}

impl Object {
    pub(super) fn new(index: usize, info: &dl_phdr_info) -> Self {
        // SAFETY: the loader keeps the program headers for as long as the object.
        let segments = unsafe { slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
        let mut object =
            Self { index, base: info.dlpi_addr as usize, path: info.dlpi_name, segments, dynamic: &[] };
        if let Some(section) = object.segments(libc::PT_DYNAMIC, 0).next() {
            // SAFETY: the dynamic section is a mapped array of tag and value pairs.
            object.dynamic = unsafe { slice::from_raw_parts(section.start as *const _, section.len() / 16) };
        }
        object
    }

    /// The addresses of the segments of this kind that have all of these flags.
    pub fn segments(&self, kind: u32, flags: u32) -> impl Iterator<Item = Range<usize>> + use<> {
        let base = self.base;
        self.segments.iter().filter(move |s| s.p_type == kind && s.p_flags & flags == flags).map(move |s| {
            let start = base.wrapping_add(s.p_vaddr as usize);
            start..start + s.p_memsz as usize
        })
    }

    pub fn has_code_at(&self, address: usize) -> bool {
        self.segments(libc::PT_LOAD, libc::PF_X).any(|code| code.contains(&address))
    }

    /// Whether this very code is in it.
    pub fn is_ours(&self) -> bool {
        self.has_code_at(Self::is_ours as *const () as usize)
    }

    /// glibc gives the program none.
    pub fn path(&self) -> &'static [u8] {
        // SAFETY: a path is a C string that the loader keeps for as long as the object.
        if self.path.is_null() { b"" } else { unsafe { CStr::from_ptr(self.path) }.to_bytes() }
    }

    /// The last part of its path.
    pub fn file_name(&self) -> &'static [u8] {
        file_name(self.path())
    }

    fn entries(&self) -> impl Iterator<Item = [usize; 2]> + use<> {
        self.dynamic.iter().copied().take_while(|&[tag, _]| tag != 0)
    }

    fn tagged(&self, wanted: usize) -> impl Iterator<Item = usize> + use<> {
        self.entries().filter_map(move |[tag, value]| (tag == wanted).then_some(value))
    }

    /// glibc adds the base to the dynamic section's addresses, where that is writable. musl never does.
    fn address(&self, entry: usize) -> usize {
        if entry < self.base { self.base + entry } else { entry }
    }

    pub fn symbols(&self) -> Symbols {
        let mut found = Symbols { base: self.base, strings: 0, symbols: 0, gnu_hash: 0, old_hash: 0 };
        for [tag, value] in self.entries() {
            match tag {
                DT_STRTAB => found.strings = self.address(value),
                DT_SYMTAB => found.symbols = self.address(value),
                DT_GNU_HASH => found.gnu_hash = self.address(value),
                DT_HASH => found.old_hash = self.address(value),
                _ => {}
            }
        }
        found
    }

    pub fn definition(&self, name: Name) -> Option<Definition> {
        self.symbols().definition(name)
    }

    /// The names of the libraries that this object was linked against, in link order.
    pub fn needed(&self) -> impl Iterator<Item = &'static [u8]> + use<> {
        let symbols = self.symbols();
        self.tagged(DT_NEEDED).map(move |offset| symbols.string(offset))
    }

    /// Whether an entry of [`Object::needed`] can mean this library.
    pub fn is_called(&self, needed: &[u8]) -> bool {
        match self.tagged(DT_SONAME).next() {
            Some(soname) => self.symbols().string(soname) == needed,
            None => self.file_name() == file_name(needed),
        }
    }

    /// Each place that the loader fills in from a named symbol.
    pub fn references(&self) -> impl Iterator<Item = Reference> + use<> {
        let table = |start, size, skip| -> &'static [Relocation] {
            let (Some(start), Some(size)) = (self.tagged(start).next(), self.tagged(size).next()) else {
                return &[];
            };
            // SAFETY: the dynamic section gives the table's place and size.
            let all =
                unsafe { slice::from_raw_parts(self.address(start) as _, size / size_of::<Relocation>()) };
            all.get(skip..).unwrap_or_default()
        };
        // Relocations that name no symbol come first, and are most of them.
        let nameless = self.tagged(DT_RELACOUNT).next().unwrap_or(0);
        let symbols = self.symbols();
        let all = table(DT_RELA, DT_RELASZ, nameless).iter().chain(table(DT_JMPREL, DT_PLTRELSZ, 0));
        all.filter_map(move |relocation| {
            let address = symbols.base + relocation.offset;
            let kind = match relocation.kind {
                relocation::COPY => Kind::Copy,
                _ if !address.is_multiple_of(size_of::<usize>()) => return None,
                relocation::ADDRESS | relocation::GLOBAL_DATA => Kind::Address,
                relocation::JUMP_SLOT => Kind::Jump,
                _ => return None,
            };
            let symbol = symbols.symbol(relocation.symbol);
            let name = symbols.strings + symbol.st_name as usize;
            Some(Reference { kind, address, addend: relocation.addend, name, size: symbol.st_size as usize })
        })
    }

    /// Whether lazy binding has yet to fill this reference in: until then it leads to the object's own stub.
    pub fn is_unbound(&self, reference: &Reference) -> bool {
        let is_own = || {
            self.definition(Name::new(reference.name())).is_some_and(|own| own.address == reference.target())
        };
        reference.kind == Kind::Jump && self.has_code_at(reference.target()) && !is_own()
    }

    /// The pages that the loader makes read-only once it has relocated them.
    fn sealed(&self) -> Range<usize> {
        self.segments(libc::PT_GNU_RELRO, 0)
            .next()
            .map_or(0..0, |s| s.start / page_size() * page_size()..s.end / page_size() * page_size())
    }

    /// False while another thread's `dlopen` is still at work on it.
    pub fn is_relocated(&self) -> bool {
        const ADD_ZERO: usize = (libc::FUTEX_OP_ADD as usize) << 28;
        let word = self.sealed().start;
        let operation = (libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG) as usize;
        // SAFETY: the kernel atomically adds nothing to the word, and fails if it is read-only.
        self.sealed().is_empty()
            || unsafe { syscall(libc::SYS_futex, [word, operation, 0, 0, word, ADD_ZERO]) }.is_err()
    }

    /// Makes `reference` lead to `definition`, as the loader would have.
    ///
    /// # Safety
    /// The object is relocated, that is the definition which it means, and no other thread is rebinding it.
    pub unsafe fn rebind(&self, reference: &Reference, definition: Definition) {
        let (start, sealed) = (reference.address, self.sealed());
        let end = start + if reference.kind == Kind::Copy { reference.size } else { size_of::<usize>() };
        let pages = sealed.start.max(start / page_size() * page_size())..sealed.end.min(end);
        let protect = |access: libc::c_int| {
            // SAFETY: the pages hold only relocated data, which stays readable throughout.
            pages.is_empty()
                || unsafe { syscall(libc::SYS_mprotect, [pages.start, pages.len(), access as usize]) }.is_ok()
        };
        let is_data = self.segments(libc::PT_LOAD, libc::PF_W).any(|data| data.contains(&start));
        if !is_data || !protect(libc::PROT_READ | libc::PROT_WRITE) {
            return;
        }
        // SAFETY: the place is writable now. Other threads may be reading a word, but not yet a copy.
        unsafe {
            if reference.kind == Kind::Copy {
                (start as *mut u8)
                    .copy_from(definition.address as *const u8, reference.size.min(definition.size));
            } else {
                let target = definition.entry().wrapping_add(reference.addend);
                AtomicUsize::from_ptr(start as *mut usize).store(target, Relaxed);
            }
        }
        protect(libc::PROT_READ);
    }
}

fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

impl Symbols {
    fn string(&self, offset: usize) -> &'static [u8] {
        // SAFETY: offsets come from the object's own tables, and its strings end in a NUL.
        unsafe { CStr::from_ptr((self.strings + offset) as *const c_char) }.to_bytes()
    }

    fn symbol(&self, index: u32) -> &'static Elf64_Sym {
        // SAFETY: indices come from the object's own hash and relocation tables.
        unsafe { &*(self.symbols as *const Elf64_Sym).add(index as usize) }
    }

    /// The function or variable that the object exports as `name`.
    pub fn definition(&self, name: Name) -> Option<Definition> {
        let defines = |index: &u32| {
            let symbol = self.symbol(*index);
            symbol.st_shndx != 0 && self.string(symbol.st_name as usize) == name.text
        };
        // SAFETY: a hash table's own header and chains give the indices.
        let word = |table: usize, index: u32| unsafe { *(table as *const u32).add(index as usize) };
        let index = if self.gnu_hash != 0 {
            // Four words of header, a Bloom filter, the buckets, and then each symbol's hash, odd at the
            // end of a chain.
            let word = |index| word(self.gnu_hash, index);
            let (buckets, first_symbol, heads) = (word(0), word(1), 4 + 2 * word(2));
            let filter = word(4 + ((name.hash / 32) & (2 * word(2)).wrapping_sub(1)));
            if filter >> (name.hash % 32) & 1 == 0 {
                return None;
            }
            let head = word(heads + name.hash.checked_rem(buckets)?);
            let hash = |index: u32| word(heads + buckets + index - first_symbol);
            iter::successors((head != 0).then_some(head), |&i| (hash(i) & 1 == 0).then_some(i + 1))
                .find(|index| hash(*index) | 1 == name.hash | 1 && defines(index))
        } else if self.old_hash != 0 {
            // The counts of buckets and of symbols, the buckets, and then each symbol's successor.
            let word = |index| word(self.old_hash, index);
            let hash = name.text.iter().fold(0u32, |hash, &byte| {
                let hash = (hash << 4).wrapping_add(byte.into());
                (hash ^ (hash >> 24 & 0xf0)) & 0x0fff_ffff
            });
            iter::successors(Some(word(2 + hash.checked_rem(word(0))?)), |&i| Some(word(2 + word(0) + i)))
                .take_while(|&index| index != 0)
                .find(defines)
        } else {
            None
        };
        let symbol = self.symbol(index?);
        Some(Definition {
            address: self.base + symbol.st_value as usize,
            size: symbol.st_size as usize,
            is_resolver: symbol.st_info & 0xf == STT_GNU_IFUNC,
        })
    }
}

/// An exported function or variable.
#[derive(Clone, Copy)]
pub struct Definition {
    pub address: usize,
    pub size: usize,
    is_resolver: bool,
}

impl Definition {
    /// What a reference to it holds.
    pub fn entry(self) -> usize {
        if !self.is_resolver {
            return self.address;
        }
        // SAFETY: an indirect function's symbol is a resolver. On Arm it takes the CPU's features.
        unsafe {
            mem::transmute::<usize, extern "C" fn(u64) -> usize>(self.address)(libc::getauxval(
                libc::AT_HWCAP,
            ))
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A word that holds the symbol's address.
    Address,
    /// A word that the object only jumps through, and that may be filled in at the first call.
    Jump,
    /// The program's own copy of a library's variable, which the loader initialises from the library's.
    Copy,
}

/// A place where an object uses a symbol.
pub struct Reference {
    pub kind: Kind,
    address: usize,
    addend: usize,
    name: usize,
    size: usize,
}

impl Reference {
    pub fn name(&self) -> &'static [u8] {
        // SAFETY: this is an entry of the object's string table.
        unsafe { CStr::from_ptr(self.name as *const c_char) }.to_bytes()
    }

    /// The address that it has for the symbol now. A copy has none, and gives 0.
    pub fn target(&self) -> usize {
        if self.kind == Kind::Copy {
            return 0;
        }
        // SAFETY: the place is an aligned word of its object. Lazy binding may be storing to it.
        unsafe { AtomicUsize::from_ptr(self.address as *mut usize) }.load(Relaxed).wrapping_sub(self.addend)
    }
}
