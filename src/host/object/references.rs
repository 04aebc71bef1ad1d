//! The places where an object uses a symbol, and pointing one at another definition.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::image::{Object, Plain};
use super::symbols::{self, Definition, Name};
use crate::os::arch::relocation;
use crate::os::memory::page_size;
use crate::os::syscall::syscall;

const DT_PLTRELSZ: usize = 2;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
const DT_JMPREL: usize = 23;
const DT_RELACOUNT: usize = 0x6fff_fff9;

const WORD: usize = size_of::<usize>();

#[repr(C)]
struct Relocation {
    offset: usize,
    kind: u32,
    symbol: u32,
    addend: usize,
}

// SAFETY: it is made of integers alone.
unsafe impl Plain for Relocation {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A word that holds the symbol's address.
    Address,
    /// A word that the object only jumps through, and that may be filled in at the first call.
    Jump,
    /// The program's own copy of a library's variable, which the loader initialises from the library's.
    Copy,
}

/// A place in an object's data where it uses a symbol.
pub struct Reference {
    pub kind: Kind,
    place: Range<usize>,
    addend: usize,
    /// The string table, from the name on.
    name: &'static [u8],
}

impl Reference {
    pub fn name(&self) -> &'static [u8] {
        symbols::string(self.name).unwrap_or_default()
    }

    /// The address that it has for the symbol now. A copy has none, and gives 0.
    pub fn target(&self) -> usize {
        self.word().map_or(0, |word| word.load(Relaxed).wrapping_sub(self.addend))
    }

    fn word(&self) -> Option<&AtomicUsize> {
        // SAFETY: the place is an aligned word of its object's data. Lazy binding may be storing to it.
        (self.kind != Kind::Copy).then(|| unsafe { AtomicUsize::from_ptr(self.place.start as *mut usize) })
    }
}

impl Object {
    fn relocations(&self, start: usize, size: usize) -> Option<&'static [Relocation]> {
        self.table(self.tagged(start).next()?).get(..self.tagged(size).next()? / size_of::<Relocation>())
    }

    /// Each place in its data that the loader fills in from a named symbol.
    pub fn references(&self) -> impl Iterator<Item = Reference> + use<> {
        // Relocations that name no symbol come first, and are most of them.
        let nameless = self.tagged(DT_RELACOUNT).next().unwrap_or(0);
        let named = self.relocations(DT_RELA, DT_RELASZ).and_then(|all| all.get(nameless..));
        let (object, exports) = (*self, self.symbols());
        let all = named.into_iter().chain(self.relocations(DT_JMPREL, DT_PLTRELSZ)).flatten();
        all.filter_map(move |relocation| {
            let start = object.base.wrapping_add(relocation.offset);
            let symbol = exports.symbols.get(relocation.symbol as usize)?;
            let (kind, len) = match relocation.kind {
                relocation::COPY => (Kind::Copy, symbol.st_size as usize),
                _ if !start.is_multiple_of(WORD) => return None,
                relocation::ADDRESS | relocation::GLOBAL_DATA => (Kind::Address, WORD),
                relocation::JUMP_SLOT => (Kind::Jump, WORD),
                _ => return None,
            };
            let name = exports.strings.get(symbol.st_name as usize..)?;
            let is_data = object.rest_of_segment(start, libc::PF_R | libc::PF_W).len() >= len;
            is_data.then(|| Reference { kind, place: start..start + len, addend: relocation.addend, name })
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
        let (place, sealed) = (&reference.place, self.sealed());
        let pages = sealed.start.max(place.start / page_size() * page_size())..sealed.end.min(place.end);
        let protect = |access: libc::c_int| {
            // SAFETY: the pages hold only relocated data, which stays readable throughout.
            pages.is_empty()
                || unsafe { syscall(libc::SYS_mprotect, [pages.start, pages.len(), access as usize]) }.is_ok()
        };
        if !protect(libc::PROT_READ | libc::PROT_WRITE) {
            return;
        }
        match reference.word() {
            Some(word) => word.store(definition.entry().wrapping_add(reference.addend), Relaxed),
            // SAFETY: the place is writable now, and no thread reads a copy yet.
            None => unsafe {
                (place.start as *mut u8)
                    .copy_from(definition.address as *const u8, place.len().min(definition.size))
            },
        }
        protect(libc::PROT_READ);
    }
}
